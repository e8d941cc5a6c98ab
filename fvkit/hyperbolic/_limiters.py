"""The linear reconstruction of MUSCL (van Leer, 1979), and its limiters.

Let a cell's value u lie between the least, m, and the greatest, M, of its neighbours', and let its
faces get u + δ. A monotone flux then makes no new extremum if each u + δ is within [m, M] and

    Σ ν_σ max(−δ_σ, 0) ≤ (1 − ν)(M − u),    Σ ν_σ max(δ_σ, 0) ≤ (1 − ν)(u − m),

where ν_σ is the Courant number of the waves that leave through σ, and ν is the cell's own. Every
limiter ends by enforcing this, so the bounds hold up to the first-order time step. In 1D these are
the limits of Sweby's TVD region, and Hancock's step then gives his flux limiters for a linear flux.
For ν the waves between m and M suffice. They are known where the flux is convex or concave, and
otherwise the fastest over the whole range stands for them.

Bounds do not ensure the entropy condition. If the flux is not convex, a steep reconstruction beside
a shock that is joined to a fan lets the shock eat into the fan, however fine the mesh (Kurganov,
Petrova and Popov, 2007). So such a flux gets minmod's slopes throughout, since a switch near the
shock only makes that error smaller, and a cell is flat if its neighbours span an inflection.
"""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats
from fvkit._compiled import uncounted
from fvkit._memory import aligned, take
from fvkit.hyperbolic._blocks import FOUR, LANES, THREE, TWO, Record, Sides, side_at
from fvkit.hyperbolic._fluxes import interpolate
from fvkit.hyperbolic._waves import Waves

FLAT, UNLIMITED, BEAM_WARMING, BARTH_JESPERSEN, MINMOD, SUPERBEE, VAN_LEER, ULTRABEE = range(8)

# A block's scratch rows. `down` and `up` reach to the least and greatest neighbour. `fx` and `fy`
# are f' and g', at the cell's value and at those two. `ratio` is the step over the capacity.
_ROWS = "down up gx gy ratio centre sloped fx fx_low fx_high fy fy_low fy_high outflow"
_WORK = np.dtype([(name, np.float64, LANES) for name in _ROWS.split()])


class Reconstruction(NamedTuple):
    """How face values are made."""

    limiter: int
    hancock: bool  # whether they are taken half a step ahead
    upwinded: bool  # whether the numerical flux feels only the waves that leave a cell
    monotone: bool  # and feels no others even where they go both ways


class Carriage(NamedTuple):
    """What carries u, as the cells see it."""

    weights: Floats  # a, or a and b, out through each side
    rates: Floats  # Courant numbers for a unit step
    divergences: Floats  # the sums of a, or nothing if they are all zero


def new_work(workers: int) -> NDArray[Any]:
    """Return scratch rows for each worker, with the speeds of the flux f(u) = u."""
    work = aligned(workers, dtype=_WORK)
    work["fx"] = work["fx_low"] = work["fx_high"] = 1
    return work


@uncounted
def reconstruct(
    block: Record,
    u: Floats,
    dt: float,
    inverse_capacities: Floats,
    sides: Sides,
    carriage: Carriage,
    waves: Waves,
    method: Reconstruction,
    work: Record,
    states: Floats,
) -> None:
    """Set the `states` on the sides of a block."""
    values, inverses = u[block.start : block.stop], inverse_capacities[block.start :]
    width, states = block.end_row - block.first_row, states[block.first_row * LANES :]
    limiter = min(method.limiter, MINMOD) if waves.curved else method.limiter
    for i in range(len(values)):
        work.centre[i], work.ratio[i] = values[i], dt * inverses[i]
    if method.hancock and len(carriage.divergences):
        _compress(len(values), carriage.divergences[block.start :], waves, work)
    by_cell, limited = (u, inverse_capacities, carriage.rates), limiter >= BARTH_JESPERSEN
    if limiter == FLAT or not _fit(
        block, u, sides, carriage.weights, by_cell, limited, work, states
    ):
        for row in range(width):
            state = states[row * LANES :]
            for i in range(len(values)):
                state[i] = work.centre[i]
        return

    if waves.f:  # or else the speeds stay as `new_work` made them
        _read_slopes(
            values, waves.slopes[sides.axis], waves, work, work.fx, work.fx_low, work.fx_high
        )
    if len(carriage.weights) == 2:
        _read_slopes(values, waves.slopes[1], waves, work, work.fy, work.fy_low, work.fy_high)
    if limiter < BARTH_JESPERSEN:
        _flatten_at_inlets(block, sides, carriage, inverses, work)
    elif waves.curved:
        _flatten_at_inflections(values, sides.axis, waves, work)
    if limiter != UNLIMITED and limiter != BARTH_JESPERSEN:
        _limit_along_axis(block, values, sides, carriage.weights, limiter, work, states)
    shared = block, dt, sides, carriage, waves, method, limiter, work, states
    if width == 2:
        _extrapolate(TWO, *shared)
    elif width == 3:
        _extrapolate(THREE, *shared)
    elif width == 4:
        _extrapolate(FOUR, *shared)
    else:
        _extrapolate(range(width), *shared)


@uncounted
def _compress(size: int, divergences: Floats, waves: Waves, work: Record) -> None:
    """Take the half step that the velocity's divergence gives even to a flat cell."""
    for i in range(size):
        u = work.centre[i]
        f = interpolate(waves.values, waves.start, waves.per_unit, u) if waves.f else u
        work.centre[i] = u - 0.5 * work.ratio[i] * divergences[i] * f


@uncounted
def _fit(
    block: Record,
    u: Floats,
    sides: Sides,
    weights: Floats,
    by_cell: tuple[Floats, Floats, Floats],
    limited: bool,
    work: Record,
    out: Floats,
) -> bool:
    """Put the neighbours' values in `out`, and fit gradients. Returns whether any may be used."""
    values, width = u[block.start : block.stop], block.end_row - block.first_row
    first = block.first_row * LANES
    for row in range(width):
        start = first + row * LANES
        neighbours, around = sides.neighbours[start:], out[row * LANES :]
        coming = start + width * LANES  # the next block's rows follow these
        ahead = (
            sides.neighbours[coming:], sides.fits[0, coming:], sides.fits[-1, coming:],
            sides.arms[0, coming:], sides.arms[-1, coming:], weights[0, coming:],
            out[coming - first :], by_cell[min(row, 2)][block.stop :],
        )  # fmt: skip
        take(u, neighbours, around[: len(values)], ahead)
    fit_x, fit_y, planar = sides.fits[0, first:], sides.fits[-1, first:], len(sides.fits) == 2
    shared = values, out, fit_x, fit_y, planar, limited, work
    if width == 2:
        return _fit_rows(TWO, *shared)
    if width == 3:
        return _fit_rows(THREE, *shared)
    if width == 4:
        return _fit_rows(FOUR, *shared)
    return _fit_rows(range(width), *shared)


@uncounted
def _fit_rows(
    rows: Sized,
    values: Floats,
    around: Floats,
    fit_x: Floats,
    fit_y: Floats,
    planar: bool,
    limited: bool,
    work: Record,
) -> bool:
    any_slope = False
    for i in range(len(values)):
        gx = gy = down = up = 0.0
        for row in range(len(rows)):
            side = side_at(row, i)
            difference = around[side] - values[i]
            gx, gy = gx + fit_x[side] * difference, gy + fit_y[side] * difference
            down, up = min(down, difference), max(up, difference)
        sloped = (down < 0) & (up > 0) if limited else down < up
        work.gx[i], work.gy[i], work.down[i], work.up[i] = gx, gy if planar else 0.0, down, up
        work.sloped[i] = sloped
        any_slope |= sloped
    return any_slope


@uncounted
def _read_slopes(
    values: Floats, table: Floats, waves: Waves, work: Record, at: Floats, low: Floats, high: Floats
) -> None:
    first, per_unit = waves.start, waves.per_unit
    if waves.quadratic:  # which spares the look-ups, the one thing here that does not vectorise
        origin, rise = table[0], (table[-1] - table[0]) * per_unit / (len(table) - 1)
        for i in range(len(values)):
            speed = origin + rise * (values[i] - first)
            at[i], low[i], high[i] = speed, speed + rise * work.down[i], speed + rise * work.up[i]
        return
    for i in range(len(values)):
        at[i] = interpolate(table, first, per_unit, values[i])
        low[i] = interpolate(table, first, per_unit, values[i] + work.down[i])
        high[i] = interpolate(table, first, per_unit, values[i] + work.up[i])


@uncounted
def _flatten_at_inlets(
    block: Record, sides: Sides, carriage: Carriage, inverses: Floats, work: Record
) -> None:
    """With nothing imposed where waves come in, an unlimited slope would feed on itself."""
    rates = carriage.rates[block.start :]
    for start in range(block.first_row * LANES, block.end_row * LANES, LANES):
        exposed = sides.exposed[start:]
        a, b = carriage.weights[0, start:], carriage.weights[-1, start:]
        for i in range(block.stop - block.start):
            entering = (a[i] * work.fx[i] + b[i] * work.fy[i]) * inverses[i] < -1e-9 * rates[i]
            work.sloped[i] = 0.0 if exposed[i] & entering else work.sloped[i]


@uncounted
def _flatten_at_inflections(values: Floats, axis: int, waves: Waves, work: Record) -> None:
    df, dg = waves.slopes[0], waves.slopes[1]
    for i in range(len(values)):
        nx, ny = (0.0, work.gx[i]) if axis else (work.gx[i], work.gy[i])
        nx, ny = (nx, ny) if waves.g else (1.0, 0.0)
        low, high = values[i] + work.down[i], values[i] + work.up[i]
        if work.sloped[i] and _inflects(df, dg, waves.start, waves.per_unit, nx, ny, low, high):
            work.sloped[i] = 0.0


@uncounted
def _limit_along_axis(
    block: Record,
    values: Floats,
    sides: Sides,
    weights: Floats,
    limiter: int,
    work: Record,
    around: Floats,
) -> None:
    """Each cell has two faces, and its gradient is the mean of the slopes across them."""
    first = block.first_row * LANES
    a, b = weights[0, first:], weights[-1, first:]
    fit, other_fit = sides.fits[0, first:], sides.fits[0, first + LANES :]
    for i in range(block.stop - block.start):
        leaving = a[i] * work.fx[i] + b[i] * work.fy[i]
        one = 2 * fit[i] * (around[side_at(0, i)] - values[i])
        other = 2 * other_fit[i] * (around[side_at(1, i)] - values[i])
        if (fit[i] == 0) | (other_fit[i] == 0):
            one = other = (one + other) / 2
        behind, ahead = (other, one) if leaving > 0 else (one, other)
        work.gx[i] = _limited_slope(limiter, behind, ahead, work.ratio[i] * abs(leaving))


@uncounted
def _extrapolate(
    rows: Sized,
    block: Record,
    dt: float,
    sides: Sides,
    carriage: Carriage,
    waves: Waves,
    method: Reconstruction,
    limiter: int,
    work: Record,
    states: Floats,
) -> None:
    """Go from the centroids to the faces, and half a step ahead, as far as the bounds allow."""
    first, limited = block.first_row * LANES, limiter >= BARTH_JESPERSEN
    pair, planar = len(carriage.weights) == 2, len(rows) != 2
    arm_x, arm_y = sides.arms[0, first:], sides.arms[-1, first:]
    a, b = carriage.weights[0, first:], carriage.weights[-1, first:]
    rates, triangular = carriage.rates[block.start :], sides.triangular[block.start :]
    # Half is minmod's share. On uneven triangles it would clip linear data too.
    shares = (0.65, 0.5) if waves.curved else (1.0, 1.0)
    # How far to go by the speeds between the neighbours. Never fully, since they are sampled.
    trust = 0.9 if method.monotone and waves.f and not waves.curved else 0.0
    for i in range(block.stop - block.start):
        gx, gy, down, up, ratio = work.gx[i], work.gy[i], work.down[i], work.up[i], work.ratio[i]
        lowest = highest = outflow = 0.0
        for row in range(len(rows)):
            side = side_at(row, i)
            change = _dot(planar, gx, gy, arm_x[side], arm_y[side])
            lowest, highest = min(lowest, change), max(highest, change)
            outflow += _dot(planar, a[side], b[side], work.fx[i], work.fy[i]) * change
        share = shares[0] if triangular[i] else shares[1]
        scale = _least_ratio(-share * down, -lowest, share * up, highest)
        scale = (scale if limiter == BARTH_JESPERSEN else 1.0) * work.sloped[i]
        ahead = -0.5 * ratio * outflow if method.hancock else 0.0
        floor, ceiling = (down, up) if limited else (-np.inf, np.inf)

        kept = exported = leaving = 0.0
        for row in range(len(rows)):
            side = side_at(row, i)
            change = scale * (ahead + _dot(planar, gx, gy, arm_x[side], arm_y[side]))
            change = min(max(change, floor), ceiling)
            at_low = _dot(planar, a[side], b[side], work.fx_low[i], work.fy_low[i])
            at_high = _dot(planar, a[side], b[side], work.fx_high[i], work.fy_high[i])
            at_value = _dot(planar, a[side], b[side], work.fx[i], work.fy[i])
            speed = max(at_low, at_high, at_value, 0.0)
            if not method.upwinded:
                speed = (speed + (abs(a[side]) + abs(b[side]) * pair) * waves.steepest) / 2
            kept, exported = kept + speed * max(-change, 0.0), exported + speed * max(change, 0.0)
            states[side], leaving = change, leaving + speed
        greatest = dt * rates[i]
        room = max(1 - greatest + trust * max(greatest - ratio * leaving, 0.0), 0.0)
        scale = _least_ratio(room * up, ratio * kept, -room * down, ratio * exported)
        for row in range(len(rows)):
            side = side_at(row, i)
            states[side] = work.centre[i] + (scale if limited else 1.0) * states[side]


@uncounted
def _dot(planar: bool, ax: float, ay: float, bx: float, by: float) -> float:
    return ax * bx + ay * by if planar else ax * bx


@uncounted
def _least_ratio(allowed: float, wanted: float, also_allowed: float, also_wanted: float) -> float:
    """The greatest share, up to 1, of two wants that is within what each is allowed."""
    one = allowed / wanted if wanted > allowed else 1.0
    return min(one, also_allowed / also_wanted if also_wanted > also_allowed else 1.0)


@uncounted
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


@uncounted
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
