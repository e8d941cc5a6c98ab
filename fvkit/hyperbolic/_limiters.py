"""The linear reconstruction of MUSCL (van Leer, 1979), and its limiters.

Let a cell's value u lie between the least, m, and the greatest, M, of its neighbours', and let its
faces get u + δ. A monotone flux then makes no new extremum if each u + δ is within [m, M] and

    Σ ν_σ max(−δ_σ, 0) ≤ (1 − ν)(M − u),    Σ ν_σ max(δ_σ, 0) ≤ (1 − ν)(u − m),

where ν_σ is the Courant number of the waves that leave through σ, and ν is the cell's own. Every
limiter ends by enforcing this, so the bounds hold up to the first-order time step. In 1D these are
the limits of Sweby's TVD region, and Hancock's step then gives his flux limiters for a linear flux.

Bounds do not ensure the entropy condition. If the flux is not convex, a steep reconstruction beside
a shock that is joined to a fan lets the shock eat into the fan, however fine the mesh (Kurganov,
Petrova and Popov, 2007). So such a flux gets minmod's slopes throughout, since a switch near the
shock only makes that error smaller, and a cell is flat if its neighbours span an inflection.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats
from fvkit._compiled import compiled
from fvkit.hyperbolic._fluxes import interpolate
from fvkit.hyperbolic._stencil import Slopes, Stencil
from fvkit.hyperbolic._waves import Waves

UNLIMITED, BEAM_WARMING, BARTH_JESPERSEN, MINMOD, SUPERBEE, VAN_LEER, ULTRABEE = range(7)


class Reconstruction(NamedTuple):
    """How face values are made."""

    limiter: int
    hancock: bool  # whether they are taken half a step ahead
    upwinded: bool  # whether the numerical flux feels only the waves that leave a cell


@compiled
def reconstruct(
    start: int,
    stop: int,
    u: Floats,
    dt: float,
    stencil: Stencil,
    slopes: Slopes,
    weights: Floats,
    rates: Floats,
    divergences: Floats,
    waves: Waves,
    method: Reconstruction,
    states: Floats,
) -> None:
    """Set the `states` on each side of the cells from `start` to `stop`."""
    offsets, sides, neighbours = stencil.offsets, stencil.sides, slopes.neighbours
    fits, arms, limiter = slopes.weights, slopes.arms, method.limiter
    a, b, pair, linear = weights[0], weights[-1], waves.g != 0, waves.f == 0
    df, dg, values, first, per_unit = (
        waves.slopes[0],
        waves.slopes[1],
        waves.values,
        waves.start,
        waves.per_unit,
    )
    if waves.curved and limiter > MINMOD:
        limiter = MINMOD
    for cell in range(start, stop):
        begin, end, value = offsets[cell], offsets[cell + 1], u[cell]
        gx = gy = down = up = 0.0
        for side in range(begin, end):
            difference = u[neighbours[side]] - value
            gx, gy = gx + fits[side, 0] * difference, gy + fits[side, 1] * difference
            down, up = min(down, difference), max(up, difference)

        ratio = dt * stencil.inverse_capacities[cell]
        centre = value
        if method.hancock and len(divergences):
            centre -= 0.5 * ratio * divergences[cell] * interpolate(values, first, per_unit, value)
        limited = limiter >= BARTH_JESPERSEN
        flat = up == down or (limited and (up == 0 or down == 0))
        if waves.curved and limited and not flat:
            nx, ny = (gx, gy) if pair else (1.0, 0.0)
            flat = _inflects(df, dg, first, per_unit, nx, ny, value + down, value + up)
        if not limited and not flat:
            # With nothing imposed where waves come in, a slope would feed on itself.
            for side in range(begin, end):
                face = sides[side] >> 1
                if stencil.n_inner <= face < stencil.n_faces and neighbours[side] == cell:
                    speed = a[face] * interpolate(df, first, per_unit, value)
                    speed += b[face] * interpolate(dg, first, per_unit, value) if pair else 0.0
                    flat |= speed < -1e-9 * abs(rates[cell] / stencil.inverse_capacities[cell])
        if flat:
            for side in range(begin, end):
                states[sides[side]] = centre
            continue

        fx, fy = 1.0, 0.0
        if not linear:
            fx = interpolate(df, first, per_unit, value)
            fy = interpolate(dg, first, per_unit, value) if pair else 0.0
        scale = 1.0
        if limiter == BARTH_JESPERSEN:
            lowest = highest = 0.0
            for side in range(begin, end):
                change = gx * arms[side, 0] + gy * arms[side, 1]
                lowest, highest = min(lowest, change), max(highest, change)
            # Half is minmod's share. On uneven triangles it would clip linear data too.
            share = 1.0 if not waves.curved else 0.65 if end - begin == 3 else 0.5
            fall, rise = share * down, share * up
            scale = min(fall / min(lowest, fall), rise / max(highest, rise))
        elif limiter != UNLIMITED:
            # The cell has two faces, and the gradient is the mean of the slopes across them.
            axis = 0 if abs(arms[begin, 0]) > abs(arms[begin, 1]) else 1
            one, other = begin, begin + np.uint32(1)
            face = sides[one] >> 1
            leaving = (a[face] * fx + b[face] * fy) * (1.0 - 2.0 * (sides[one] & 1))
            if leaving > 0:
                one, other = other, one
            behind = 2 * fits[one, axis] * (u[neighbours[one]] - value)
            ahead = 2 * fits[other, axis] * (u[neighbours[other]] - value)
            if fits[one, axis] == 0 or fits[other, axis] == 0:
                behind = ahead = (behind + ahead) / 2
            slope = _limited_slope(limiter, behind, ahead, ratio * abs(leaving))
            gx, gy = (slope, 0.0) if axis == 0 else (0.0, slope)
        gx, gy = scale * gx, scale * gy

        ahead_in_time = 0.0
        if method.hancock:
            for side in range(begin, end):
                face, sign = sides[side] >> 1, 1.0 - 2.0 * (sides[side] & 1)
                speed = sign * (a[face] * fx + b[face] * fy)
                ahead_in_time -= 0.5 * ratio * speed * (gx * arms[side, 0] + gy * arms[side, 1])
        if not limited:
            for side in range(begin, end):
                states[sides[side]] = (
                    centre + ahead_in_time + gx * arms[side, 0] + gy * arms[side, 1]
                )
            continue

        fx_low = fx_high = fx
        fy_low = fy_high = fy
        if not linear:
            fx_low = interpolate(df, first, per_unit, value + down)
            fx_high = interpolate(df, first, per_unit, value + up)
            if pair:
                fy_low = interpolate(dg, first, per_unit, value + down)
                fy_high = interpolate(dg, first, per_unit, value + up)
        kept = exported = 0.0
        for side in range(begin, end):
            change = min(max(ahead_in_time + gx * arms[side, 0] + gy * arms[side, 1], down), up)
            states[sides[side]] = change
            face, sign = sides[side] >> 1, 1.0 - 2.0 * (sides[side] & 1)
            at_low = sign * (a[face] * fx_low + b[face] * fy_low)
            at_high = sign * (a[face] * fx_high + b[face] * fy_high)
            speed = max(at_low, at_high, sign * (a[face] * fx + b[face] * fy), 0.0)
            if not method.upwinded:
                speed = (speed + (abs(a[face]) + abs(b[face]) * pair) * waves.steepest) / 2
            kept, exported = kept + speed * max(-change, 0.0), exported + speed * max(change, 0.0)
        room, scale = max(1 - dt * rates[cell], 0.0), 1.0
        if ratio * kept > room * up:
            scale = room * up / (ratio * kept)
        if scale * ratio * exported > -room * down:
            scale = -room * down / (ratio * exported)
        for side in range(begin, end):
            states[sides[side]] = centre + scale * states[sides[side]]


@compiled
def _limited_slope(limiter: int, behind: float, ahead: float, courant: float) -> float:
    """Combine the slopes upwind and downwind of a cell."""
    if limiter == BEAM_WARMING:
        return behind
    small, large = min(abs(behind), abs(ahead)), max(abs(behind), abs(ahead))
    if limiter == MINMOD or small == 0:
        size = small
    elif limiter == SUPERBEE:
        size = min(2 * small, large)
    elif limiter == VAN_LEER:
        size = 2 * small * (large / (small + large))
    else:  # Després and Lagoutière: as far downwind as the bounds will then allow
        size = 2 * abs(ahead) / max(1 - courant, 1e-12)
    return np.copysign(size, ahead)


@compiled
def _inflects(
    df: Floats,
    dg: Floats,
    first: float,
    per_unit: float,
    nx: float,
    ny: float,
    low: float,
    high: float,
) -> bool:
    """Whether the speed along (nx, ny) both rises and falls between two values."""
    rises = falls = previous = 0.0
    for sample in range(7):
        u = low + (high - low) * sample / 6
        speed = nx * interpolate(df, first, per_unit, u) + ny * interpolate(dg, first, per_unit, u)
        if sample:
            rises, falls = rises + max(speed - previous, 0.0), falls + max(previous - speed, 0.0)
        previous = speed
    return min(rises, falls) > 1e-6 * abs(previous)
