"""Numerical fluxes, on a block of faces at a time.

Each formula is one loop with no branch over rows of a small buffer, so that it vectorises.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.scalar.flux_table import Waves
from fvkit._explicit.scalar.stencil import FaceSizes
from fvkit._jit.callbacks import call_block
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.simd import VECTOR, Vector, floor, gather, lanes, where

GODUNOV, ENGQUIST_OSHER, RUSANOV, ROE = range(4)
# These get the sizes of the faces.
ROE_UNCORRECTED, ONE_SIDED_LEFT, ONE_SIDED_RIGHT, THREE_POINT, LAX_WENDROFF = range(4, 9)
LAX_WENDROFF_MIDPOINT, RICHTMYER, CUSTOM = range(9, 12)

# The rows of the buffer, by the names under which a user's numerical flux can ask for them.
ROWS = ("left", "right", "f_left", "f_right", "slowest", "fastest", "speed", "grid_speed")
_LEFT, _RIGHT, _F_LEFT, _F_RIGHT, _SLOWEST, _FASTEST, _SPEED, GRID_SPEED = range(len(ROWS))


class Formula(NamedTuple):
    """Which numerical flux to use, if not Godunov's."""

    code: int
    q: float  # the viscosity of a three-point scheme
    address: int  # of a user's own


@no_refcount
def face_fluxes(
    rows: Floats,
    start: int,
    dt: float,
    sizes: FaceSizes,
    weights: Floats,
    waves: Waves,
    formula: Formula | None,
    out: Floats,
) -> None:
    """Find the fluxes in the slots from `start` on, from the states in the first two `rows`.

    With no `formula` they are Godunov's, and the others are not even compiled.
    """
    if formula is None:
        godunov_fluxes(rows, start, weights, waves, out)
        return
    size, stop = len(out), start + len(out)
    code, a = formula.code, weights[0, start:stop]
    _evaluate(rows, start, size, weights, waves, True)
    areas, widths = sizes.areas[start:stop], sizes.widths[start:stop]
    if code == ENGQUIST_OSHER:
        _engquist_osher(rows, start, a, waves, out)
    elif LAX_WENDROFF < code < CUSTOM:
        _through_midpoints(rows, start, code, dt, areas, widths, weights, waves, out)
    elif ROE < code < CUSTOM:
        _classical(rows, code, formula.q, dt, areas, widths, out)
    else:
        _wave_speeds(rows, start, size, weights, waves)
        if code == CUSTOM:
            _custom(rows, formula.address, dt, areas, widths, out)
        else:
            _rusanov(rows, code == ROE, out)


@no_refcount
def godunov_fluxes(rows: Floats, start: int, weights: Floats, waves: Waves, out: Floats) -> None:
    """As `face_fluxes`, by solving each Riemann problem exactly."""
    left, right, a = rows[_LEFT], rows[_RIGHT], weights[0, start : start + len(out)]
    if waves.f == 0:
        for i in range(len(out)):
            out[i] = max(a[i], 0.0) * left[i] + min(a[i], 0.0) * right[i]
    else:
        _evaluate(rows, start, len(out), weights, waves, False)
        _godunov(rows, start, a, waves, out)


@no_refcount
def _evaluate(
    rows: Floats, start: int, size: int, weights: Floats, waves: Waves, weighted: bool
) -> None:
    """Fill in h at both states; or only f, if it is the only function and not to be `weighted`."""
    a, b, g = weights[0, start:], weights[-1, start:], rows[_SPEED]
    for side in range(2):
        u, h = rows[_LEFT + side], rows[_F_LEFT + side]
        if waves.f == 0:
            for i in range(size):
                h[i] = a[i] * u[i]
            continue
        call_block(waves.f, u, h, size)
        if waves.g:
            call_block(waves.g, u, g, size)
            for i in range(size):
                h[i] = a[i] * h[i] + b[i] * g[i]
        elif weighted:
            for i in range(size):
                h[i] *= a[i]


@no_refcount
def _load(
    places: Floats, values: Floats, start: int, a: Floats, pair: bool, at: Floats, value: Floats
) -> None:
    """Copy one row of the tables of extrema or inflection points for a block."""
    if pair:
        places, values = places[start:], values[start:]
        for i in range(len(a)):
            at[i], value[i] = places[i], values[i]
    else:
        place, height = places[0], values[0]
        for i in range(len(a)):
            at[i], value[i] = place, a[i] * height


@no_refcount
def _godunov(rows: Floats, start: int, a: Floats, waves: Waves, out: Floats) -> None:
    """The least h between the states if they rise from left to right, or else the greatest."""
    left, right, f_left, f_right = rows[_LEFT], rows[_RIGHT], rows[_F_LEFT], rows[_F_RIGHT]
    # A single flux gets its weight and its first extremum in one pass.
    folded = 0 if waves.g else min(len(waves.extrema), 1)
    place, value = (waves.extrema[0, 0], waves.extreme_values[0, 0]) if folded else (np.inf, 0.0)
    for i in range(len(out)):
        weight = 1.0 if waves.g else a[i]
        at_ends = _extreme(left[i] < right[i], weight * f_left[i], weight * f_right[i])
        out[i] = _with_extremum(left[i], right[i], at_ends, place, weight * value)
    for extremum in range(folded, len(waves.extrema)):
        if waves.g:
            at, values = waves.extrema[extremum, start:], waves.extreme_values[extremum, start:]
            for i in range(len(out)):
                out[i] = _with_extremum(left[i], right[i], out[i], at[i], values[i])
        else:
            place, value = waves.extrema[extremum, 0], waves.extreme_values[extremum, 0]
            for i in range(len(out)):
                out[i] = _with_extremum(left[i], right[i], out[i], place, a[i] * value)


@no_refcount
def _extreme(least: bool, one: float, other: float) -> float:
    return one if (one < other) == least else other


@no_refcount
def _with_extremum(left: float, right: float, so_far: float, at: float, value: float) -> float:
    return _extreme(left < right, value if (left < at) != (right < at) else so_far, so_far)


@no_refcount
def _engquist_osher(rows: Floats, start: int, a: Floats, waves: Waves, out: Floats) -> None:
    """The mean of h, less half of its variation from the left state to the right."""
    left, right, f_left, f_right = rows[_LEFT], rows[_RIGHT], rows[_F_LEFT], rows[_F_RIGHT]
    at, value, last = rows[_SPEED], rows[GRID_SPEED], rows[_SLOWEST]
    for i in range(len(out)):
        out[i], last[i] = 0.0, f_left[i] if left[i] < right[i] else f_right[i]
    for extremum in range(len(waves.extrema)):
        places, values = waves.extrema[extremum], waves.extreme_values[extremum]
        _load(places, values, start, a, waves.g != 0, at, value)
        for i in range(len(out)):
            reached = value[i] if (left[i] < at[i]) != (right[i] < at[i]) else last[i]
            out[i], last[i] = out[i] + abs(reached - last[i]), reached
    for i in range(len(out)):
        variation = out[i] + abs((f_right[i] if left[i] < right[i] else f_left[i]) - last[i])
        out[i] = 0.5 * (f_left[i] + f_right[i] - np.copysign(variation, right[i] - left[i]))


@no_refcount
def _classical(
    rows: Floats, code: int, q: float, dt: float, areas: Floats, widths: Floats, out: Floats
) -> None:
    left, right, f_left, f_right = rows[_LEFT], rows[_RIGHT], rows[_F_LEFT], rows[_F_RIGHT]
    if code == ROE_UNCORRECTED:
        for i in range(len(out)):
            out[i] = f_left[i] if (f_left[i] < f_right[i]) == (left[i] < right[i]) else f_right[i]
    elif code == THREE_POINT:
        for i in range(len(out)):
            viscosity = q * areas[i] * abs(widths[i]) / dt
            out[i] = 0.5 * (f_left[i] + f_right[i] - viscosity * (right[i] - left[i]))
    elif code == LAX_WENDROFF:
        for i in range(len(out)):
            rise, jump = f_right[i] - f_left[i], right[i] - left[i]
            courant = dt * rise / (jump * areas[i] * abs(widths[i])) if jump != 0 else 0.0
            out[i] = 0.5 * (f_left[i] + f_right[i] - courant * rise)
    else:
        for i in range(len(out)):
            out[i] = f_left[i] if (widths[i] > 0) == (code == ONE_SIDED_LEFT) else f_right[i]


@no_refcount
def _through_midpoints(
    rows: Floats,
    start: int,
    code: int,
    dt: float,
    areas: Floats,
    widths: Floats,
    weights: Floats,
    waves: Waves,
    out: Floats,
) -> None:
    """Lax-Wendroff's flux with h' of the mean state; or Richtmyer's, h of it half a step ahead."""
    left, right, f_left, f_right = rows[_LEFT], rows[_RIGHT], rows[_F_LEFT], rows[_F_RIGHT]
    for i in range(len(out)):
        out[i] = -0.5 * dt * (f_right[i] - f_left[i]) / (areas[i] * abs(widths[i]))
        left[i] = right[i] = 0.5 * (left[i] + right[i]) + (out[i] if code == RICHTMYER else 0.0)
    if code == RICHTMYER:
        _evaluate(rows, start, len(out), weights, waves, True)
        for i in range(len(out)):
            out[i] = f_left[i]
    else:
        _wave_speeds(rows, start, len(out), weights, waves)
        for i in range(len(out)):
            out[i] = 0.5 * (f_left[i] + f_right[i]) + rows[_FASTEST, i] * out[i]


@inlined
def interpolate(table: Floats, waves: Waves, u: Vector) -> Vector:
    """Read one of the tables of the flux at `u`, extending its end intervals."""
    place = (u - waves.start) * waves.per_unit
    below = where(place > 0, floor(min(place, len(table) - 2)), 0.0)
    found = gather(below)
    return table[found] + (place - below) * (table[1:][found] - table[found])


@no_refcount
def _wave_speeds(rows: Floats, start: int, size: int, weights: Floats, waves: Waves) -> None:
    """Fill in the least and greatest h' between the states."""
    left, right, slowest, fastest = rows[_LEFT], rows[_RIGHT], rows[_SLOWEST], rows[_FASTEST]
    a, b = weights[0, start : start + size], weights[-1, start : start + size]
    df, dg = waves.slopes[0], waves.slopes[1]
    for first in range(0, size, VECTOR):
        k = lanes(first)
        one, other = a[k] * interpolate(df, waves, left[k]), a[k] * interpolate(df, waves, right[k])
        if waves.g:
            one += b[k] * interpolate(dg, waves, left[k])
            other += b[k] * interpolate(dg, waves, right[k])
        slowest[k], fastest[k] = min(one, other), max(one, other)
    at, value = rows[_SPEED], rows[GRID_SPEED]
    for inflection in range(len(waves.inflections)):
        places, slopes = waves.inflections[inflection], waves.inflection_slopes[inflection]
        _load(places, slopes, start, a, waves.g != 0, at, value)
        for i in range(size):
            speed = value[i] if (left[i] < at[i]) != (right[i] < at[i]) else slowest[i]
            slowest[i], fastest[i] = min(slowest[i], speed), max(fastest[i], speed)


@no_refcount
def _rusanov(rows: Floats, only_if_sonic: bool, out: Floats) -> None:
    """Rusanov's flux; or Roe's, which takes Rusanov's viscosity where waves go both ways."""
    left, right, f_left, f_right = rows[_LEFT], rows[_RIGHT], rows[_F_LEFT], rows[_F_RIGHT]
    slowest, fastest = rows[_SLOWEST], rows[_FASTEST]
    for i in range(len(out)):
        jump = right[i] - left[i]
        one_way = only_if_sonic & ((slowest[i] >= 0) | (fastest[i] <= 0))
        speed = 0.0 if one_way else max(-slowest[i], fastest[i])
        damping = max(speed * abs(jump), abs(f_right[i] - f_left[i]))
        out[i] = 0.5 * (f_left[i] + f_right[i] - np.copysign(damping, jump))


@no_refcount
def _custom(
    rows: Floats, address: int, dt: float, areas: Floats, widths: Floats, out: Floats
) -> None:
    """Call a user's formula, which works for each unit of area."""
    for row in range(_F_LEFT, _SPEED):
        for i in range(len(out)):
            rows[row, i] /= areas[i]
    for i in range(len(out)):
        rows[_SPEED, i] = max(-rows[_SLOWEST, i], rows[_FASTEST, i])
        rows[GRID_SPEED, i] = abs(widths[i]) / dt
    call_block(address, rows, out, len(out))
    for i in range(len(out)):
        out[i] *= areas[i]
