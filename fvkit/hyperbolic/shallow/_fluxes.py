"""What crosses the inner sides of a block.

Each cell solves the Riemann problems on all of its own sides. That does every face twice, to the
same bits, but it needs no scattered writes and so vectorises. Momentum fluxes are given less the
pressure of the cell's own water, which makes every term vanish in a lake at rest.
"""

import numpy as np

from fvkit._compiled import compiled, uncounted
from fvkit.hyperbolic.shallow._blocks import LANES, TINY, Method, Record, Records
from fvkit.hyperbolic.shallow._prefetch import fetch_some

HLLC, HLL, RUSANOV, GODUNOV = range(4)
_FORM_DRAG = 0.1  # of a step in the bed. A wall's is 1, which would hold back a moving shoreline

# Room for one block: the water beyond a row of sides, the depths that meet there, and the fluxes.
_BEYOND = ("surface", "depth", "normal", "along", "supply")
_MEETING = ("left", "right", "push", "mass", "normal_flux", "along_flux")
CROSSING = np.dtype([(name, float, LANES) for name in _BEYOND + _MEETING])
# What leaves each cell in unit time: volume, and momentum along x and y.
LOSSES = np.dtype([(name, float, LANES) for name in ("volume", "x", "y")])


@uncounted
def cross_sides(
    cell: Record,
    sides: Records,
    traces: Records,
    first_row: int,
    first_ghost: int,
    method: Method,
    work: Record,
    losses: Record,
    errand: Record,
) -> None:
    """Set the `losses` of a block through its inner `sides`, and to the slope of its surface."""
    for i in range(LANES):
        losses.volume[i] = losses.x[i] = losses.y[i] = 0.0
    for row in range(len(sides)):
        side, trace = sides[row], traces[first_row + row]
        _gather(traces, side, work)
        fetch_some(errand)
        _meet(trace, method.g, work)
        fetch_some(errand)
        if method.flux == GODUNOV:
            _godunov(trace, method.g, work)
        else:
            _hll(trace, method.g, method.flux, work)
        fetch_some(errand)
        _add(cell, side, trace, first_ghost, method.g, work, losses)
        fetch_some(errand)


@compiled
def _gather(traces: Records, side: Record, work: Record) -> None:
    for i in range(LANES):
        place = np.uint64(side.twin[i])
        twin, j = traces[place // np.uint64(LANES)], place % np.uint64(LANES)
        work.surface[i], work.depth[i] = twin.surface[j], twin.depth[j]
        work.normal[i], work.along[i] = twin.normal[j], twin.along[j]
        work.supply[i] = twin.supply[j]


@compiled
def _meet(trace: Record, g: float, work: Record) -> None:
    """Find the depths above the step in the bed, and its push (Chen and Noelle, 2017)."""
    for i in range(LANES):
        surface, depth, beyond = trace.surface[i], trace.depth[i], work.surface[i]
        bed = surface - depth
        sill = min(max(bed, beyond - work.depth[i]), min(surface, beyond))
        left, right = min(surface - sill, depth), min(beyond - sill, work.depth[i])
        # Water that runs into the step is slowed. Otherwise a puddle on a slope,
        # which cannot leave, would gather speed for ever.
        blocked = _FORM_DRAG * (depth - left) ** 2 / max(depth, TINY)
        work.push[i] = g * depth * min(sill - bed, 0.0) + blocked * max(trace.normal[i], 0.0) ** 2
        work.left[i], work.right[i] = left, right
        work.normal[i], work.along[i] = -work.normal[i], -work.along[i]


@compiled
def _hll(trace: Record, g: float, flux: int, work: Record) -> None:
    """Harten, Lax and van Leer's flux (1983), with Einfeldt's speeds (1988) or Rusanov's (1961).

    HLLC carries the velocity along the face with the water (Toro, Spruce and Speares, 1994).
    """
    for i in range(LANES):
        hl, hr, ul, ur = work.left[i], work.right[i], trace.normal[i], work.normal[i]
        vl, vr, cl, cr = trace.along[i], work.along[i], np.sqrt(g * hl), np.sqrt(g * hr)
        ul, ur = ul if hl > 0 else ur, ur if hr > 0 else ul
        u, c = (cl * ul + cr * ur) / max(cl + cr, TINY), np.sqrt(0.5 * g * (hl + hr))
        back, forth = min(min(ul - cl, u - c), 0.0), max(max(ur + cr, u + c), 0.0)
        fastest = max(abs(ul) + cl, abs(ur) + cr)
        back, forth = -fastest if flux == RUSANOV else back, fastest if flux == RUSANOV else forth
        spread = 1 / max(forth - back, TINY)
        # The flux is what leaves the left state, less what leaves the right one.
        out, into = forth * (ul - back) * hl * spread, back * (ur - forth) * hr * spread
        mass, pressure = out - into, 0.5 * g * (hr - hl) * (hr + hl)
        work.mass[i] = mass
        work.normal_flux[i] = out * ul - into * ur - back * spread * pressure
        carried = mass * (vl if mass > 0 else vr)
        work.along_flux[i] = carried if flux == HLLC else out * vl - into * vr


@compiled
def _godunov(trace: Record, g: float, work: Record) -> None:
    for i in range(LANES):
        h, u = riemann_state(work.left[i], trace.normal[i], work.right[i], work.normal[i], g)
        work.mass[i] = h * u
        work.normal_flux[i] = h * u * u + 0.5 * g * (h - work.left[i]) * (h + work.left[i])
        work.along_flux[i] = h * u * (trace.along[i] if u > 0 else work.along[i])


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
        (left, left_slope), (right, right_slope) = _wave(h, hl, g), _wave(h, hr, g)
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
def _wave(h: float, ahead: float, g: float) -> tuple[float, float]:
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


@compiled
def _add(
    cell: Record,
    side: Record,
    trace: Record,
    first_ghost: int,
    g: float,
    work: Record,
    losses: Record,
) -> None:
    for i in range(LANES):
        mass = max(min(work.mass[i], trace.supply[i]), -work.supply[i])
        withheld = work.mass[i] - mass  # which keeps its momentum too
        ul, ur, vl, vr = trace.normal[i], work.normal[i], trace.along[i], work.along[i]
        normal = work.normal_flux[i] + work.push[i] - withheld * (ul if withheld > 0 else ur)
        along = work.along_flux[i] - withheld * (vl if withheld > 0 else vr)
        length, middle = side.length[i], cell.middle[i]
        inner = length if side.neighbour[i] < first_ghost else 0.0
        tilt = 0.5 * g * (trace.depth[i] + middle) * (trace.surface[i] - (cell.bed[i] + middle))
        normal, along = inner * normal + length * tilt, inner * along
        losses.volume[i] += inner * mass
        losses.x[i] += normal * side.nx[i] - along * side.ny[i]
        losses.y[i] += normal * side.ny[i] + along * side.nx[i]
