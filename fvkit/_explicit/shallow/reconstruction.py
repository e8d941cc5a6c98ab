"""The water at each side of a cell, half a step ahead (MUSCL-Hancock; van Leer, 1984).

The surface and the depth are both reconstructed, and their difference is the bed at the side, so a
level surface stays level: the scheme is well-balanced (Audusse et al., 2004). Left to itself, that
difference makes sills that dam the water. So it must lie between the cell's mean and a fixed bed at
the face (after Chen and Noelle, 2022).
"""

from typing import NamedTuple

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.prefetch import fetch_some
from fvkit._explicit.blocks.records import LANES, TINY, Record, Records
from fvkit._explicit.shallow.records import CELL_STRIDE, WIND_DEPTH, Method
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.memory import prefetch_entries
from fvkit._jit.simd import VECTOR, Lanes, Vector, any_lane, gather, lanes, splat, sqrt, where

_SHORE = 0.3  # a neighbour with less than this share of a cell's depth counts as its shore
_THINNING = 0.8  # the share of its depth that a cell may lack at a side
_YIELDING = 0.4  # the share by which the depth at a side gives way before the surface does


class Slope(NamedTuple):
    """A variable's gradient, and how far it may go `down` and `up` at the sides."""

    x: Vector
    y: Vector
    down: Vector
    up: Vector


class Slopes(NamedTuple):
    """Of the four variables."""

    surface: Slope
    depth: Slope
    u: Slope
    v: Slope


@no_refcount
def reconstruct(
    cells: Records,
    block: int,
    forcing: Record,
    sides: Records,
    traces: Records,
    method: Method,
    steps: Floats,
    cursor: Record,
) -> None:
    """Set the `traces` on the `sides` of one block, for the `steps` that its lanes begin.

    A lane whose step is zero is in the middle of a longer one, and keeps its traces.
    """
    cell = cells[block]
    for start in range(0, LANES, VECTOR):
        i = lanes(start)
        dt = steps[i]
        if not any_lane(dt > 0):
            continue
        slopes, swiftest = _fit(cells, cell, sides, i, method, cursor)
        slopes = _limit(_narrow(slopes, cell.depth[i]), sides, i, method.second_order)
        u, v = _predict(cell, forcing, i, dt, slopes, swiftest, method)
        demand = TINY
        for row in range(len(sides)):
            demand += _trace(cell, sides[row], traces[row], i, dt, slopes, u, v, method)
        _limit_outflows(cell, traces, i, dt, demand)


@no_refcount
def fetch_water(cells: Records, places: Indices) -> None:
    """Start to load what a slope needs from these cells."""
    for place in places:
        cell = cells[place // LANES]
        prefetch_entries((cell.depth, cell.bed, cell.u, cell.v), place % LANES)


@inlined
def _fit(
    cells: Records, cell: Record, sides: Records, i: Lanes, method: Method, cursor: Record
) -> tuple[Slopes, Vector]:
    """Also returns the greatest squared speed around.

    A shore lends no velocity, and no more height than friction holds, as at the tail of a sheet
    flow.
    """
    h, u, v, first = cell.depth[i], cell.u[i], cell.v[i], cells[0]
    level, swiftest, zero = cell.bed[i] + h, u * u + v * v, splat(0.0)
    dry, held = method.dry, zero
    if method.momentum_sources:  # twice the friction slope, for each unit of velocity
        held = 2 * cell.drag[i] * sqrt(swiftest) / (method.g * max(h, dry))
    surface = depth = along_x = along_y = Slope(zero, zero, zero, zero)
    for row in range(len(sides)):
        fetch_some(cursor)
        side = sides[row]
        other = gather(side.neighbour, i, LANES, CELL_STRIDE)
        other_h, other_u, other_v = first.depth[other], first.u[other], first.v[other]
        rise, wet = (first.bed[other] + other_h) - level, other_h > dry + _SHORE * h
        x, y = side.fit_x[i], side.fit_y[i]
        lent = max(-held * (u * side.arm_x[i] + v * side.arm_y[i]), 0.0)
        surface = _with_jump(surface, x, y, where(~wet & (h > dry), min(rise, lent), rise))
        depth = _with_jump(depth, x, y, other_h - h)
        along_x = _with_jump(along_x, x, y, where(wet, other_u - u, 0.0))
        along_y = _with_jump(along_y, x, y, where(wet, other_v - v, 0.0))
        swiftest = max(swiftest, other_u * other_u + other_v * other_v)
    return Slopes(surface, depth, along_x, along_y), swiftest


@inlined
def _with_jump(slope: Slope, x: Vector, y: Vector, jump: Vector) -> Slope:
    return Slope(slope.x + x * jump, slope.y + y * jump, min(slope.down, jump), max(slope.up, jump))


@inlined
def _narrow(slopes: Slopes, h: Vector) -> Slopes:
    """Leave thin water a way out: some depth at each side."""
    surface, depth, u, v = slopes
    # On a flat bed the two bounds must agree, or a false slope would appear.
    fall = max(surface.down, -_THINNING * h - abs(surface.down - depth.down))
    depth = Slope(depth.x, depth.y, max(depth.down, -_THINNING * h), depth.up)
    return Slopes(Slope(surface.x, surface.y, fall, surface.up), depth, u, v)


@inlined
def _limit(slopes: Slopes, sides: Records, i: Lanes, second_order: bool) -> Slopes:
    """Keep each side within the range of the neighbours (Barth and Jespersen, 1989)."""
    most = 1.0 if second_order else 0.0
    surface = depth = u = v = splat(-TINY), splat(TINY)
    for row in range(len(sides)):
        side = sides[row]
        surface = _widened(surface, _towards(slopes.surface, side, i))
        depth = _widened(depth, _towards(slopes.depth, side, i))
        u, v = _widened(u, _towards(slopes.u, side, i)), _widened(v, _towards(slopes.v, side, i))
    return Slopes(
        _scaled(slopes.surface, surface, most),
        _scaled(slopes.depth, depth, most),
        _scaled(slopes.u, u, most),
        _scaled(slopes.v, v, most),
    )


@inlined
def _widened(span: tuple[Vector, Vector], change: Vector) -> tuple[Vector, Vector]:
    return min(span[0], change), max(span[1], change)


@inlined
def _scaled(slope: Slope, span: tuple[Vector, Vector], most: float) -> Slope:
    lowest, highest = span
    below = slope.down * highest > slope.up * lowest  # is the tighter bound; this spares a division
    scale = min(where(below, slope.down, slope.up) / where(below, lowest, highest), most)
    return Slope(scale * slope.x, scale * slope.y, slope.down, slope.up)


@inlined
def _towards(slope: Slope, side: Record, i: Lanes) -> Vector:
    return slope.x * side.arm_x[i] + slope.y * side.arm_y[i]


@inlined
def _predict(
    cell: Record,
    forcing: Record,
    i: Lanes,
    dt: Vector,
    slopes: Slopes,
    swiftest: Vector,
    method: Method,
) -> tuple[Vector, Vector]:
    """Move the centre half a step ahead, and bound the speed by the Riemann invariants around."""
    g, half = method.g, (0.5 if method.second_order else 0.0) * dt
    (surface, depth, du, dv), f = slopes, forcing.coriolis[i]
    h, u, v = cell.depth[i], cell.u[i], cell.v[i]
    spreading = u * depth.x + v * depth.y + h * (du.x + dv.y)
    middle = where(h > method.dry, max(h + half * (forcing.rain[i] - spreading), 0.0), h)
    sliding = -dt * g * surface.down * cell.inverse_length[i]
    top_speed = sqrt(swiftest) + 2 * sqrt(g * (h + depth.up)) + 4 * sliding
    cell.middle[i] = where(dt > 0, middle, cell.middle[i])
    cell.top_speed[i] = where(dt > 0, top_speed, cell.top_speed[i])
    u, v = (
        u - half * (u * du.x + v * du.y + g * surface.x - f * v),
        v - half * (u * dv.x + v * dv.y + g * surface.y + f * u),
    )
    if method.windy:
        pushed = half / max(h, WIND_DEPTH)
        u, v = u + pushed * forcing.wind_x[i], v + pushed * forcing.wind_y[i]
    if method.momentum_sources:
        braking = half * cell.drag[i] * sqrt(u * u + v * v) / max(h, method.dry)
        kept = 2 / (1 + sqrt(1 + 4 * braking))
        u, v = kept * u, kept * v
    return u, v


@inlined
def _trace(
    cell: Record,
    side: Record,
    trace: Record,
    i: Lanes,
    dt: Vector,
    slopes: Slopes,
    u: Vector,
    v: Vector,
    method: Method,
) -> Vector:
    """Returns more than any exact Riemann problem could draw through this side."""
    nx, ny, middle = side.nx[i], side.ny[i], cell.middle[i]
    higher, deeper = _towards(slopes.surface, side, i), _towards(slopes.depth, side, i)
    higher, deeper = _over_bed(higher, deeper, trace.rise[i], cell.depth[i])
    depth = middle + deeper
    surface = (cell.bed[i] + middle) + higher - min(depth, 0.0)
    depth = where(cell.depth[i] > method.dry, max(depth, 0.0), 0.0)
    u, v = u + _towards(slopes.u, side, i), v + _towards(slopes.v, side, i)
    normal = u * nx + v * ny
    demand, due = depth * (max(normal, 0.0) + 0.5 * sqrt(method.g * depth)), dt > 0
    trace.surface[i] = where(due, surface, trace.surface[i])
    trace.depth[i] = where(due, depth, trace.depth[i])
    trace.normal[i] = where(due, normal, trace.normal[i])
    trace.along[i] = where(due, v * nx - u * ny, trace.along[i])
    trace.supply[i] = where(due, demand, trace.supply[i])
    return side.length[i] * demand


@inlined
def _over_bed(higher: Vector, deeper: Vector, rise: Vector, h: Vector) -> tuple[Vector, Vector]:
    """Amend the changes of surface and depth, so that the bed changes by a part of its `rise`.

    Deep water keeps its surface, and a film its depth. A level surface is never tilted.
    """
    implied = higher - deeper
    bed, give = _part_of(rise, implied), _YIELDING * h
    deeper = max(deeper + min(max(implied - bed, -give), give), -_THINNING * h)
    higher = _part_of(higher, bed + deeper)
    return higher, higher - bed


@inlined
def _part_of(whole: Vector, wanted: Vector) -> Vector:
    return min(max(wanted, min(whole, 0.0)), max(whole, 0.0))


@inlined
def _limit_outflows(cell: Record, traces: Records, i: Lanes, dt: Vector, demand: Vector) -> None:
    """Preserve positivity: share the cell's water among its sides, so none can overdraw it."""
    share = cell.depth[i] / max(dt * cell.inverse_volume[i] * demand, TINY)
    share = where(dt > 0, min(share, 1 / TINY), 1.0)
    for row in range(len(traces)):
        traces[row].supply[i] *= share
