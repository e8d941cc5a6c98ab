"""What crosses the inner sides of a block.

Each cell solves the Riemann problems on all of its own sides. That does every face twice, to the
same bits, but it needs no scattered writes and so vectorises. Momentum fluxes are given less the
pressure of the cell's own water, which makes every term vanish in a lake at rest.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.blocks.prefetch import fetch_some
from fvkit._explicit.blocks.records import LANES, TINY, Record, Records
from fvkit._explicit.shallow.records import TRACE_STRIDE, Method, scratch
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.simd import VECTOR, Lanes, Vector, any_lane, gather, lanes, sqrt, where

HLLC, HLL, RUSANOV, GODUNOV = range(4)
_FORM_DRAG = 0.1  # of a step in the bed. A wall's is 1, which would hold back a moving shoreline
_LEAST_STEP = 0.05  # as a share of the depth: up to this, the hydrostatic reconstruction will do
_STEP_GAIN, _FROUDE_GAIN = 4.0, 10.0  # how soon the energy is kept, as a step or a current grows

# The Riemann problems on a row of sides: depths, velocities, and celerities on the left, on the
# right and in the mean; the `push` of the step in the bed; and the `supply` beyond. The exact
# solver leaves the state on the face in `cl` and `cr`.
RIEMANN_STATES = scratch("hl hr ul ur vl vr cl cr c push supply")
# What leaves each cell in unit time: volume, and momentum along x and y.
OUTFLOWS = np.dtype([(name, float, LANES) for name in ("volume", "x", "y")])


class Water(NamedTuple):
    """On one side of a face. Both sides' velocities are in the frame of the cell's own."""

    surface: Vector
    depth: Vector
    normal: Vector
    along: Vector


class RiemannFlux(NamedTuple):
    """Through a unit length."""

    mass: Vector
    normal: Vector
    along: Vector


@no_refcount
def inner_fluxes(
    cell: Record,
    sides: Records,
    traces: Records,
    first_row: int,
    first_exterior: int,
    method: Method,
    steps: Floats,
    work: Record,
    outflows: Record,
    fluxes: Floats,
    cursor: Record,
) -> None:
    """Set the `outflows` of a block through its inner `sides`, and to the slope of its surface.

    Only lanes with `steps` need them. The discharge through each side is kept in `fluxes`, unless
    that is empty.
    """
    for i in vectors(LANES):
        outflows.volume[i] = outflows.x[i] = outflows.y[i] = 0.0
    for row in rolled(len(sides)):
        side, trace, count = sides[row], traces[first_row + row], 0
        for k in rolled(LANES // VECTOR):
            fetch_some(cursor)
            i = lanes(k * VECTOR)
            if any_lane(steps[i] > 0):
                work.starts[count] = k * VECTOR
                count += _pose(cell, side, trace, traces[0], i, method.g, work)
            if len(fluxes):
                fluxes[first_row + row][i] = 0.0
        for k in rolled(count):
            fetch_some(cursor)
            i = lanes(work.starts[k])
            flux = (
                _godunov(work, work.starts[k], method.g)
                if method.flux == GODUNOV
                else _hll(work, i, method.g, method.flux)
            )
            inner = where(side.neighbour[i] < first_exterior, side.length[i], 0.0)
            mass = _send(cell, side, trace, i, flux, inner, method.g, work, outflows)
            if len(fluxes):
                fluxes[first_row + row][i] = mass


@inlined
def _pose(
    cell: Record, side: Record, trace: Record, first: Record, i: Lanes, g: float, work: Record
) -> bool:
    """Set the Riemann problems on some sides, if there is water. Returns whether there is."""
    twins = gather(side.twin, i, LANES, TRACE_STRIDE)
    depth, beyond = trace.depth[i], first.depth[twins]
    if not any_lane(cell.middle[i] + depth + beyond != 0):
        return False
    own = Water(trace.surface[i], depth, trace.normal[i], trace.along[i])
    other = Water(first.surface[twins], beyond, -first.normal[twins], -first.along[twins])
    work.supply[i] = first.supply[twins]
    sliding = cell.least_rate[i] / max(cell.inverse_length[i], TINY)
    hl, hr, work.push[i] = _hydrostatic_reconstruction(own, other, sliding * sliding, g)
    left, right = own, other
    climbing = (hl < (1 - _LEAST_STEP) * depth) & (other.normal > max(own.normal, 0.0))
    climbing |= (hr < (1 - _LEAST_STEP) * beyond) & (own.normal < min(other.normal, 0.0))
    if any_lane(climbing):
        hl, left = _on_step(own, other, hl, 1.0, g)
        hr, right = _on_step(other, own, hr, -1.0, g)
    work.hl[i], work.ul[i], work.vl[i], work.cl[i] = hl, left.normal, left.along, sqrt(g * hl)
    work.hr[i], work.ur[i], work.vr[i], work.cr[i] = hr, right.normal, right.along, sqrt(g * hr)
    work.c[i] = sqrt(0.5 * g * (hl + hr))
    return True


@inlined
def _send(
    cell: Record,
    side: Record,
    trace: Record,
    i: Lanes,
    flux: RiemannFlux,
    inner: Vector,
    g: float,
    work: Record,
    outflows: Record,
) -> Vector:
    """Add what the cells can supply of a `flux`, over `inner` lengths. Returns the discharge."""
    ul, vl, middle = work.ul[i], work.vl[i], cell.middle[i]
    mass = max(min(flux.mass, trace.supply[i]), -work.supply[i])
    withheld = flux.mass - mass  # which keeps its momentum too
    normal = flux.normal + work.push[i] - withheld * where(withheld > 0, ul, work.ur[i])
    along = flux.along - withheld * where(withheld > 0, vl, work.vr[i])
    # What the water gains on its way up a step is not taken from the cell below.
    normal, along = normal - mass * (ul - trace.normal[i]), along - mass * (vl - trace.along[i])
    tilt = 0.5 * g * (trace.depth[i] + middle) * (trace.surface[i] - (cell.bed[i] + middle))
    normal, along = inner * normal + side.length[i] * tilt, inner * along
    nx, ny = side.nx[i], side.ny[i]
    outflows.volume[i] += inner * mass
    outflows.x[i] += normal * nx - along * ny
    outflows.y[i] += normal * ny + along * nx
    return inner * mass


@inlined
def _on_step(low: Water, top: Water, h: Vector, sign: float, g: float) -> tuple[Vector, Water]:
    """The `low` water, of which the depth `h` is above a step, as it is drawn on to the `top`.

    It takes the velocity there, up to the critical one, and pays with its depth by Bernoulli's law.
    So a crest passes the weir law's discharge, and not a dam break's, which is 45% less.
    """
    u, v, far_u, far_v = sign * low.normal, low.along, sign * top.normal, top.along
    critical, square = (2 * g * h + (u * u + v * v)) * (1 / 3), far_u * far_u + far_v * far_v
    scale = sqrt(min(critical / max(square, TINY), 1.0))
    step = max((1 - _LEAST_STEP) * low.depth - h, 0.0) / max(low.depth, TINY)
    weight = min(_STEP_GAIN * step, 1.0) * min(_FROUDE_GAIN * square / max(g * h, TINY), 1.0)
    faster = weight * max(scale * far_u - max(u, 0.0), 0.0)
    # A crest that is oblique to the mesh draws the water along its faces too.
    aside = scale * far_v - min(max(scale * far_v, -abs(v)), abs(v))
    aside = min(max(weight * aside, -3 * faster), 3 * faster)
    drop = (faster * (2 * max(u, 0.0) + faster) + aside * (2 * v + aside)) * (0.5 / g)
    water = Water(low.surface, low.depth, low.normal + sign * faster, v + aside)
    return h - min(max(drop, 0.0), h * (1 / 3)), water


@inlined
def _hydrostatic_reconstruction(
    own: Water, other: Water, fall: Vector, g: float
) -> tuple[Vector, Vector, Vector]:
    """Find the depths above the step in the bed, and its force (Chen and Noelle, 2017)."""
    bed = own.surface - own.depth
    sill = min(max(bed, other.surface - other.depth), min(own.surface, other.surface))
    hl, hr = min(own.surface - sill, own.depth), min(other.surface - sill, other.depth)
    # Water that runs into the step is slowed. Otherwise a puddle on a slope,
    # which cannot leave, would gather speed for ever.
    step, speed = own.depth - hl, max(own.normal, 0.0)
    blocked = _FORM_DRAG * (step * step) / max(own.depth, TINY)
    return hl, hr, own.depth * max(g * min(sill - bed, 0.0), -fall) + blocked * (speed * speed)


@inlined
def _hll(work: Record, i: Lanes, g: float, flux: int) -> RiemannFlux:
    """Harten, Lax and van Leer's flux (1983), with Einfeldt's speeds (1988) or Rusanov's (1961).

    HLLC carries the velocity along the face with the water (Toro, Spruce and Speares, 1994).
    """
    hl, hr, ul, ur = work.hl[i], work.hr[i], work.ul[i], work.ur[i]
    ul, ur = where(hl > 0, ul, ur), where(hr > 0, ur, ul)
    vl, vr, cl, cr = work.vl[i], work.vr[i], work.cl[i], work.cr[i]
    # Speeds are held times `scale`, the denominator of Roe's mean, which spares a division.
    scale = cl + cr
    if flux == RUSANOV:
        forth = scale * max(abs(ul) + cl, abs(ur) + cr)
        back = -forth
    else:
        u, c = cl * ul + cr * ur, scale * work.c[i]
        back = min(min(scale * (ul - cl), u - c), 0.0)
        forth = max(max(scale * (ur + cr), u + c), 0.0)
    per_width = 1 / max(scale * (forth - back), TINY * TINY)
    # The flux is what leaves the left state, less what leaves the right one.
    out = forth * (scale * ul - back) * hl * per_width
    into = back * (scale * ur - forth) * hr * per_width
    mass, pressure = out - into, 0.5 * g * (hr - hl) * (hr + hl)
    along = mass * where(mass > 0, vl, vr) if flux == HLLC else out * vl - into * vr
    return RiemannFlux(mass, out * ul - into * ur - back * scale * pressure * per_width, along)


@inlined
def _godunov(work: Record, start: int, g: float) -> RiemannFlux:
    _solve_each(work, start, g)
    i = lanes(start)
    h, u, hl = work.cl[i], work.cr[i], work.hl[i]
    normal = h * u * u + 0.5 * g * (h - hl) * (h + hl)
    return RiemannFlux(h * u, normal, h * u * where(u > 0, work.vl[i], work.vr[i]))


@no_refcount
def _solve_each(work: Record, start: int, g: float) -> None:
    for lane in rolled(VECTOR):
        k = start + lane
        work.cl[k], work.cr[k] = riemann_state(work.hl[k], work.ul[k], work.hr[k], work.ur[k], g)


@no_refcount
def riemann_state(hl: float, ul: float, hr: float, ur: float, g: float) -> tuple[float, float]:
    """The depth and velocity at x = 0 in the exact Riemann problem (see Toro, 2001)."""
    if hl == hr and ul == ur:
        return hl, ul
    cl, cr = np.sqrt(g * hl), np.sqrt(g * hr)
    if hl == 0 or hr == 0 or ur - ul >= 2 * (cl + cr):  # dry in the middle
        if hl > 0 and ul + 2 * cl > 0:
            return _behind(hl, ul, 0.0, ul + 2 * cl, g)
        h, u = _behind(hr, -ur, 0.0, 2 * cr - ur, g) if hr > 0 and ur < 2 * cr else (0.0, 0.0)
        return h, -u
    h = (0.5 * (cl + cr) + 0.25 * (ul - ur)) ** 2 / g  # exact for two rarefactions
    least = min(hl, hr, h)
    for _ in rolled(60):
        (left, left_slope), (right, right_slope) = wave_curve(h, hl, g), wave_curve(h, hr, g)
        change = ((left + right) + (ur - ul)) / (left_slope + right_slope)
        if abs(change) <= 1e-14 * h or (h == least and change > 0):
            break
        h = max(h - change, least)
    u = 0.5 * ((ul + ur) + (right - left))
    if u >= 0:
        return _behind(hl, ul, h, u, g)
    h, u = _behind(hr, -ur, h, -u, g)
    return h, -u


@no_refcount
def wave_curve(h: float, ahead: float, g: float) -> tuple[float, float]:
    """The velocity lost across a wave from the depth `ahead` to `h`, and its derivative."""
    if h <= ahead:
        return 2 * (np.sqrt(g * h) - np.sqrt(g * ahead)), np.sqrt(g / h)
    root = np.sqrt(0.5 * g * (1 / h + 1 / ahead))
    return (h - ahead) * root, root - 0.25 * g * (1 - ahead / h) / (root * h)


@no_refcount
def _behind(hl: float, ul: float, h: float, u: float, g: float) -> tuple[float, float]:
    """The state at x = 0, given the states on both sides of the left wave."""
    cl = np.sqrt(g * hl)
    if h > hl:
        return (hl, ul) if h * u >= hl * ul else (h, u)
    if ul >= cl:
        return hl, ul
    critical = (ul + 2 * cl) / 3
    return (h, u) if u <= np.sqrt(g * h) else (critical**2 / g, critical)
