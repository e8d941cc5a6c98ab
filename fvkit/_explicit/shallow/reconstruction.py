"""The water at each side of a cell, half a step ahead (MUSCL-Hancock; van Leer, 1984).

The surface and the depth are both reconstructed, and their difference is the bed at the side, so a
level surface stays level: the scheme is well-balanced (Audusse et al., 2004). Left to itself, that
difference makes sills that dam the water. So it must lie between the cell's mean and a fixed bed at
the face (after Chen and Noelle, 2022).
"""

from typing import NamedTuple, TypeAlias

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.prefetch import fetch_some
from fvkit._explicit.blocks.records import LANES, TINY, Record, Records
from fvkit._explicit.shallow.records import CELL_STRIDE, WIND_DEPTH, Method, scratch
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.loops import rolled
from fvkit._jit.memory import prefetch_entries
from fvkit._jit.simd import VECTOR, Lanes, Vector, any_lane, gather, lanes, splat, sqrt, where

_SHORE = 0.3  # a neighbour with less than this share of a cell's depth counts as its shore
_THINNING = 0.8  # the share of its depth that a cell may lack at a side
_YIELDING = 0.4  # the share by which the depth at a side gives way before the surface does

# The limited gradients; how far the surface falls, and the water deepens, to any neighbour; the
# greatest squared speed around; the velocity half a step ahead; and all that the sides may draw.
SLOPES = scratch(
    "surface_x surface_y depth_x depth_y u_x u_y v_x v_y fall deepening swiftest u v demand"
)

Pair: TypeAlias = tuple[Vector, Vector]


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
    work: Record,
    cursor: Record,
) -> None:
    """Set the `traces` on the `sides` of one block, for the `steps` that its lanes begin.

    A lane whose step is zero is in the middle of a longer one, and keeps its traces.
    """
    cell, count = cells[block], 0
    for k in rolled(LANES // VECTOR):
        work.starts[count] = k * VECTOR
        count += any_lane(steps[lanes(k * VECTOR)] > 0)
    for k in rolled(count):
        i = lanes(work.starts[k])
        slopes, work.swiftest[i] = _fit(cells, cell, sides, i, method, cursor)
        _limit(_narrow(slopes, cell.depth[i]), sides, i, method.second_order, work)
    for k in rolled(count):
        i = lanes(work.starts[k])
        _predict(cell, forcing, i, steps[i], work, method)
    for row in rolled(len(sides)):
        for k in rolled(count):
            fetch_some(cursor)
            i = lanes(work.starts[k])
            _trace(cell, sides[row], traces[row], i, steps[i], work, method)
    for k in rolled(count):
        i = lanes(work.starts[k])
        _limit_outflows(cell, traces, i, steps[i], work.demand[i])


@no_refcount
def fetch_water(cells: Records, places: Indices) -> None:
    """Start to load what a slope needs from these cells."""
    for k in rolled(len(places)):
        cell = cells[places[k] // LANES]
        prefetch_entries((cell.depth, cell.bed, cell.u, cell.v), places[k] % LANES)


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
    for row in rolled(len(sides)):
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
def _limit(slopes: Slopes, sides: Records, i: Lanes, second_order: bool, work: Record) -> None:
    """Keep each side within the range of the neighbours (Barth and Jespersen, 1989)."""
    most = 1.0 if second_order else 0.0
    surface = depth = u = v = splat(-TINY), splat(TINY)
    for row in rolled(len(sides)):
        x, y = sides[row].arm_x[i], sides[row].arm_y[i]
        surface, depth = (
            _widened(surface, slopes.surface, x, y),
            _widened(depth, slopes.depth, x, y),
        )
        u, v = _widened(u, slopes.u, x, y), _widened(v, slopes.v, x, y)
    work.surface_x[i], work.surface_y[i] = _scaled(slopes.surface, surface, most)
    work.depth_x[i], work.depth_y[i] = _scaled(slopes.depth, depth, most)
    work.u_x[i], work.u_y[i] = _scaled(slopes.u, u, most)
    work.v_x[i], work.v_y[i] = _scaled(slopes.v, v, most)
    work.fall[i], work.deepening[i] = slopes.surface.down, slopes.depth.up


@inlined
def _widened(span: Pair, slope: Slope, x: Vector, y: Vector) -> Pair:
    change = slope.x * x + slope.y * y
    return min(span[0], change), max(span[1], change)


@inlined
def _scaled(slope: Slope, span: Pair, most: float) -> Pair:
    lowest, highest = span
    below = slope.down * highest > slope.up * lowest  # is the tighter bound; this spares a division
    scale = min(where(below, slope.down, slope.up) / where(below, lowest, highest), most)
    return scale * slope.x, scale * slope.y


@inlined
def _predict(
    cell: Record, forcing: Record, i: Lanes, dt: Vector, work: Record, method: Method
) -> None:
    """Move the centre half a step ahead, and bound the speed by the Riemann invariants around."""
    g, half = method.g, (0.5 if method.second_order else 0.0) * dt
    h, u, v = cell.depth[i], cell.u[i], cell.v[i]
    # Forcing that is absent is not read, since it would come from memory.
    f = forcing.coriolis[i] if method.rotating else 0.0
    rain = forcing.rain[i] if method.raining else 0.0
    u_x, v_y = work.u_x[i], work.v_y[i]
    spreading = u * work.depth_x[i] + v * work.depth_y[i] + h * (u_x + v_y)
    middle = where(h > method.dry, max(h + half * (rain - spreading), 0.0), h)
    sliding = -dt * g * work.fall[i] * cell.inverse_length[i]
    top_speed = sqrt(work.swiftest[i]) + 2 * sqrt(g * (h + work.deepening[i])) + 4 * sliding
    cell.middle[i] = where(dt > 0, middle, cell.middle[i])
    cell.top_speed[i] = where(dt > 0, top_speed, cell.top_speed[i])
    u, v = (
        u - half * (u * u_x + v * work.u_y[i] + g * work.surface_x[i] - f * v),
        v - half * (u * work.v_x[i] + v * v_y + g * work.surface_y[i] + f * u),
    )
    if method.windy:
        pushed = half / max(h, WIND_DEPTH)
        u, v = u + pushed * forcing.wind_x[i], v + pushed * forcing.wind_y[i]
    if method.momentum_sources:
        braking = half * cell.drag[i] * sqrt(u * u + v * v) / max(h, method.dry)
        kept = 2 / (1 + sqrt(1 + 4 * braking))
        u, v = kept * u, kept * v
    work.u[i], work.v[i], work.demand[i] = u, v, TINY


@inlined
def _trace(
    cell: Record, side: Record, trace: Record, i: Lanes, dt: Vector, work: Record, method: Method
) -> None:
    """Also add to the demand more than any exact Riemann problem could draw through this side."""
    nx, ny, x, y = side.nx[i], side.ny[i], side.arm_x[i], side.arm_y[i]
    h, middle = cell.depth[i], cell.middle[i]
    higher = work.surface_x[i] * x + work.surface_y[i] * y
    higher, deeper = _over_bed(higher, work.depth_x[i] * x + work.depth_y[i] * y, trace.rise[i], h)
    depth = middle + deeper
    surface = (cell.bed[i] + middle) + higher - min(depth, 0.0)
    depth = where(h > method.dry, max(depth, 0.0), 0.0)
    u = work.u[i] + (work.u_x[i] * x + work.u_y[i] * y)
    v = work.v[i] + (work.v_x[i] * x + work.v_y[i] * y)
    normal = u * nx + v * ny
    demand, due = depth * (max(normal, 0.0) + 0.5 * sqrt(method.g * depth)), dt > 0
    trace.surface[i] = where(due, surface, trace.surface[i])
    trace.depth[i] = where(due, depth, trace.depth[i])
    trace.normal[i] = where(due, normal, trace.normal[i])
    trace.along[i] = where(due, v * nx - u * ny, trace.along[i])
    trace.supply[i] = where(due, demand, trace.supply[i])
    work.demand[i] += side.length[i] * demand


@inlined
def _over_bed(higher: Vector, deeper: Vector, rise: Vector, h: Vector) -> Pair:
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
    for row in rolled(len(traces)):
        traces[row].supply[i] *= share
