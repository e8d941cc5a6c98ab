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
from fvkit._explicit.shallow.records import TRACE_STRIDE, Method
from fvkit._jit.compiler import compiled, inlined, no_refcount
from fvkit._jit.simd import VECTOR, Lanes, Vector, any_lane, gather, lanes, sqrt, where

HLLC, HLL, RUSANOV, GODUNOV = range(4)
_FORM_DRAG = 0.1  # of a step in the bed. A wall's is 1, which would hold back a moving shoreline
_LEAST_STEP = 0.05  # as a share of the depth: up to this, the hydrostatic reconstruction will do
_STEP_GAIN, _FROUDE_GAIN = 4.0, 10.0  # how soon the energy is kept, as a step or a current grows

# Scratch space for the exact solver, which takes one lane at a time.
RIEMANN_STATES = np.dtype([(name, float, VECTOR) for name in ("hl", "ul", "hr", "ur")])
# What leaves each cell in unit time: volume, and momentum along x and y.
OUTFLOWS = np.dtype([(name, float, LANES) for name in ("volume", "x", "y")])


class Water(NamedTuple):
    """On one side of a face. Both sides' velocities are in the frame of the cell's own."""

    surface: Vector
    depth: Vector
    normal: Vector
    along: Vector
    supply: Vector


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
    work: Record,
    outflows: Record,
    fluxes: Floats,
    cursor: Record,
) -> None:
    """Set the `outflows` of a block through its inner `sides`, and to the slope of its surface.

    The discharge through each side is kept in `fluxes`, unless that is empty.
    """
    g, first = method.g, traces[0]
    for start in range(0, LANES, VECTOR):
        i, volume, x, y = lanes(start), 0.0, 0.0, 0.0
        middle, level = cell.middle[i], cell.bed[i] + cell.middle[i]
        sliding = cell.least_rate[i] / max(cell.inverse_length[i], TINY)
        for row in range(len(sides)):
            fetch_some(cursor)
            side = sides[row]
            own = _water(traces[first_row + row], i, 1.0)
            other = _water(first, gather(side.twin, i, LANES, TRACE_STRIDE), -1.0)
            flux = _face_flux(own, other, sliding * sliding, method, work)
            length, nx, ny = side.length[i], side.nx[i], side.ny[i]
            inner = where(side.neighbour[i] < first_exterior, length, 0.0)
            tilt = 0.5 * g * (own.depth + middle) * (own.surface - level)
            normal, along = inner * flux.normal + length * tilt, inner * flux.along
            volume += inner * flux.mass
            if len(fluxes):
                fluxes[first_row + row][i] = inner * flux.mass
            x, y = x + (normal * nx - along * ny), y + (normal * ny + along * nx)
        outflows.volume[i], outflows.x[i], outflows.y[i] = volume, x, y


@inlined
def _water(trace: Record, at: Lanes, sign: float) -> Water:
    normal, along = sign * trace.normal[at], sign * trace.along[at]
    return Water(trace.surface[at], trace.depth[at], normal, along, trace.supply[at])


@inlined
def _face_flux(own: Water, other: Water, fall: Vector, method: Method, work: Record) -> RiemannFlux:
    """`fall` is g times the greatest drop that pulls on the cell's water."""
    g = method.g
    hl, hr, push = _hydrostatic_reconstruction(own, other, fall, g)
    left, right = own, other
    climbing = (hl < (1 - _LEAST_STEP) * own.depth) & (other.normal > max(own.normal, 0.0))
    climbing |= (hr < (1 - _LEAST_STEP) * other.depth) & (own.normal < min(other.normal, 0.0))
    if any_lane(climbing):
        hl, left = _on_step(own, other, hl, 1.0, g)
        hr, right = _on_step(other, own, hr, -1.0, g)
    if method.flux == GODUNOV:
        flux = _godunov(hl, hr, left, right, g, work)
    else:
        flux = _hll(hl, hr, left, right, g, method.flux)
    mass = max(min(flux.mass, own.supply), -other.supply)
    withheld = flux.mass - mass  # which keeps its momentum too
    normal = flux.normal + push - withheld * where(withheld > 0, left.normal, right.normal)
    along = flux.along - withheld * where(withheld > 0, left.along, right.along)
    # What the water gains on its way up a step is not taken from the cell below.
    normal, along = (
        normal - mass * (left.normal - own.normal),
        along - mass * (left.along - own.along),
    )
    return RiemannFlux(mass, normal, along)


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
    water = Water(low.surface, low.depth, low.normal + sign * faster, v + aside, low.supply)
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
def _hll(hl: Vector, hr: Vector, own: Water, other: Water, g: float, flux: int) -> RiemannFlux:
    """Harten, Lax and van Leer's flux (1983), with Einfeldt's speeds (1988) or Rusanov's (1961).

    HLLC carries the velocity along the face with the water (Toro, Spruce and Speares, 1994).
    """
    ul, ur = where(hl > 0, own.normal, other.normal), where(hr > 0, other.normal, own.normal)
    vl, vr, cl, cr = own.along, other.along, sqrt(g * hl), sqrt(g * hr)
    # Speeds are held times `scale`, the denominator of Roe's mean, which spares a division.
    scale = cl + cr
    if flux == RUSANOV:
        forth = scale * max(abs(ul) + cl, abs(ur) + cr)
        back = -forth
    else:
        u, c = cl * ul + cr * ur, scale * sqrt(0.5 * g * (hl + hr))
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
def _godunov(
    hl: Vector, hr: Vector, own: Water, other: Water, g: float, work: Record
) -> RiemannFlux:
    i = lanes(0)
    work.hl[i], work.ul[i], work.hr[i], work.ur[i] = hl, own.normal, hr, other.normal
    _solve_each(work, g)
    h, u = work.hl[i], work.ul[i]
    normal = h * u * u + 0.5 * g * (h - hl) * (h + hl)
    return RiemannFlux(h * u, normal, h * u * where(u > 0, own.along, other.along))


@no_refcount
def _solve_each(work: Record, g: float) -> None:
    for k in range(VECTOR):
        work.hl[k], work.ul[k] = riemann_state(work.hl[k], work.ul[k], work.hr[k], work.ur[k], g)


@compiled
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
    for _ in range(60):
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


@compiled
def wave_curve(h: float, ahead: float, g: float) -> tuple[float, float]:
    """The velocity lost across a wave from the depth `ahead` to `h`, and its derivative."""
    if h <= ahead:
        return 2 * (np.sqrt(g * h) - np.sqrt(g * ahead)), np.sqrt(g / h)
    root = np.sqrt(0.5 * g * (1 / h + 1 / ahead))
    return (h - ahead) * root, root - 0.25 * g * (1 - ahead / h) / (root * h)


@compiled
def _behind(hl: float, ul: float, h: float, u: float, g: float) -> tuple[float, float]:
    """The state at x = 0, given the states on both sides of the left wave."""
    cl = np.sqrt(g * hl)
    if h > hl:
        return (hl, ul) if h * u >= hl * ul else (h, u)
    if ul >= cl:
        return hl, ul
    critical = (ul + 2 * cl) / 3
    return (h, u) if u <= np.sqrt(g * h) else (critical**2 / g, critical)
