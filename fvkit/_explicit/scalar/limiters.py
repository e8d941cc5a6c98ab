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

from typing import NamedTuple

from fvkit._arguments import Floats
from fvkit._explicit.scalar.blocks import LANES, Record, Sides
from fvkit._explicit.scalar.flux_table import Waves
from fvkit._explicit.scalar.fluxes import interpolate
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.memory import prefetch_entries
from fvkit._jit.simd import VECTOR, Lanes, Vector, any_lane, floor, gather, lanes, splat, where

# With FLAT_AT_FACES, only the exchanges inside a cell take the half step that the slope gives.
FLAT, FLAT_AT_FACES, UNLIMITED, BEAM_WARMING = range(4)
BARTH_JESPERSEN, MINMOD, SUPERBEE, VAN_LEER, ULTRABEE = range(4, 9)


class Reconstruction(NamedTuple):
    """How face values are made."""

    limiter: int
    hancock: bool  # whether they are taken half a step ahead
    upwinded: bool  # whether the numerical flux feels only the waves that leave a cell
    monotone: bool  # and feels no others even where they go both ways
    table: Floats  # of a user's φ(r), which stands for the `limiter` unless that is minmod


class AdvectionWeights(NamedTuple):
    """The velocity, as the cells see it."""

    weights: Floats  # a, or a and b, out through each side
    rates: Floats  # Courant numbers for a unit step
    divergences: Floats  # the sums of a, or nothing if they are all zero


class Fit(NamedTuple):
    """A gradient, and how far it is `down` and `up` to the least and greatest neighbour."""

    x: Vector
    y: Vector
    down: Vector
    up: Vector


class Speeds(NamedTuple):
    """f' and g' at one value of u."""

    x: Vector
    y: Vector


class Cells(NamedTuple):
    """A vector of cells. Their sides begin at `first`, and then in every row before `end`."""

    first: int
    end: int
    values: Vector
    inverses: Vector  # of the capacities
    rates: Vector
    triangular: Vector


@no_refcount
def reconstruct(
    block: Record,
    u: Floats,
    dt: float,
    inverse_capacities: Floats,
    sides: Sides,
    advection: AdvectionWeights,
    waves: Waves,
    method: Reconstruction,
    states: Floats,
) -> None:
    """Set the `states` on the sides of a block."""
    limiter = min(method.limiter, MINMOD) if waves.nonconvex else method.limiter
    weights = advection.weights
    for start in range(block.start, block.stop, VECTOR):
        prefetch_entries((u, inverse_capacities, advection.rates), start + LANES)
        first, end = block.first_row * LANES + start - block.start, block.end_row * LANES
        i = lanes(start)
        centre = u[i]
        if method.hancock and len(advection.divergences):
            # The velocity's divergence gives a half step even to a flat cell.
            f = interpolate(waves.values, waves, centre) if waves.f else centre
            centre -= 0.5 * (dt * inverse_capacities[i]) * advection.divergences[i] * f
        if limiter != FLAT:
            rates, triangular = advection.rates[i], sides.triangular[i]
            cells = Cells(first, end, u[i], inverse_capacities[i], rates, triangular)
            fit = _fit(cells, u, sides, weights, states)
            between = (fit.down < 0) & (fit.up > 0)
            sloped = between if limiter >= BARTH_JESPERSEN else fit.down < fit.up
            if any_lane(sloped):
                scale = _slope(
                    cells, fit, sloped, dt, sides, weights, waves, method, limiter, states
                )
                for side in range(first, end, LANES):
                    states[lanes(side)] = centre + scale * states[lanes(side)]
                continue
        for side in range(first, end, LANES):
            states[lanes(side)] = centre


@inlined
def _fit(cells: Cells, u: Floats, sides: Sides, weights: Floats, differences: Floats) -> Fit:
    """Fit gradients to the neighbours' `differences`, which are left on the sides."""
    fit_x, fit_y = sides.fits[0], sides.fits[-1]
    ahead = sides.neighbours, fit_x, fit_y, sides.arms[0], sides.arms[-1], weights[0], differences
    x = y = down = up = splat(0.0)
    for side in range(cells.first, cells.end, LANES):
        prefetch_entries(ahead, side + cells.end - cells.first // LANES * LANES)
        i = lanes(side)
        differences[i] = difference = u[gather(sides.neighbours, i)] - cells.values
        x, y = x + fit_x[i] * difference, y + fit_y[i] * difference
        down, up = min(down, difference), max(up, difference)
    return Fit(x, y if len(sides.fits) == 2 else splat(0.0), down, up)


@inlined
def _slope(
    cells: Cells,
    fit: Fit,
    sloped: Vector,
    dt: float,
    sides: Sides,
    weights: Floats,
    waves: Waves,
    method: Reconstruction,
    limiter: int,
    changes: Floats,
) -> Vector:
    """Set the `changes` from the centres to the sides, and return the share of them to be taken."""
    speeds = _speeds(cells.values, fit, sides.axis, len(weights) == 2, waves)
    if limiter < BARTH_JESPERSEN:
        sloped &= ~_is_inlet(cells, sides, weights, speeds[1])
    elif waves.nonconvex:
        sloped &= ~_inflects(cells.values, fit, sides.axis, waves)
    ratio = dt * cells.inverses
    if limiter > UNLIMITED and limiter != BARTH_JESPERSEN:
        slope = _slope_along_axis(
            cells, ratio, sides, weights, speeds[1], limiter, method.table, changes
        )
        fit = Fit(slope, fit.y, fit.down, fit.up)
    lowest, highest, outflow = _extrapolate(cells, fit, sides, weights, speeds[1], changes)
    scale = where(sloped, 1.0, 0.0)
    if limiter == BARTH_JESPERSEN:
        # Half is minmod's share. On uneven triangles it would clip linear data too.
        share = where(cells.triangular > 0, 0.65, 0.5) if waves.nonconvex else splat(1.0)
        scale *= _least_ratio(-share * fit.down, -lowest, share * fit.up, highest)
    ahead = -0.5 * ratio * outflow if method.hancock else splat(0.0)
    for side in range(cells.first, cells.end, LANES):
        changes[lanes(side)] = scale * (ahead + changes[lanes(side)])
    if limiter == FLAT_AT_FACES:
        for side in range(cells.first, cells.end, LANES):
            i = lanes(side)
            changes[i] = where(sides.arms[0][i] == 0, changes[i], 0.0)
    if limiter < BARTH_JESPERSEN:
        return splat(1.0)
    return _keep_bounds(cells, fit, dt, weights, speeds, waves, method, changes)


@inlined
def _speeds(u: Vector, fit: Fit, axis: int, pair: bool, waves: Waves) -> tuple[Speeds, ...]:
    """At the least neighbour, at the cell, and at the greatest neighbour."""
    one, zero = splat(1.0), splat(0.0)
    x = _read_slopes(waves.slopes[axis], u, fit, waves) if waves.f else (one, one, one)
    y = _read_slopes(waves.slopes[1], u, fit, waves) if pair else (zero, zero, zero)
    return Speeds(x[0], y[0]), Speeds(x[1], y[1]), Speeds(x[2], y[2])


@inlined
def _read_slopes(table: Floats, u: Vector, fit: Fit, waves: Waves) -> tuple[Vector, ...]:
    if waves.quadratic:  # which spares the look-ups
        rise = (table[-1] - table[0]) * waves.per_unit / (len(table) - 1)
        speed = table[0] + rise * (u - waves.start)
        return speed + rise * fit.down, speed, speed + rise * fit.up
    low, high = interpolate(table, waves, u + fit.down), interpolate(table, waves, u + fit.up)
    return low, interpolate(table, waves, u), high


@inlined
def _outwards(weights: Floats, i: Lanes, speeds: Speeds) -> Vector:
    """H' through some sides."""
    along_x = weights[0][i] * speeds.x
    return along_x + weights[1][i] * speeds.y if len(weights) == 2 else along_x


@inlined
def _is_inlet(cells: Cells, sides: Sides, weights: Floats, speeds: Speeds) -> Vector:
    """With nothing imposed where waves come in, an unlimited slope would feed on itself."""
    inflow = splat(0.0)
    for side in range(cells.first, cells.end, LANES):
        i = lanes(side)
        inflow = max(inflow, -sides.exposed[i] * _outwards(weights, i, speeds))
    return inflow * cells.inverses > 1e-9 * cells.rates


@inlined
def _inflects(u: Vector, fit: Fit, axis: int, waves: Waves) -> Vector:
    """Whether the speed along the gradient both rises and falls between the neighbours' values."""
    nx, ny = (splat(0.0), fit.x) if axis else (fit.x, fit.y)
    low, high = u + fit.down, u + fit.up
    rises = falls = previous = splat(0.0)
    for sample in range(7):
        at = low + (high - low) * sample / 6
        speed = interpolate(waves.slopes[0], waves, at)
        if waves.g:
            speed = nx * speed + ny * interpolate(waves.slopes[1], waves, at)
        if sample:
            rises, falls = rises + max(speed - previous, 0.0), falls + max(previous - speed, 0.0)
        previous = speed
    return min(rises, falls) > 1e-6 * abs(previous)


@inlined
def _slope_along_axis(
    cells: Cells,
    ratio: Vector,
    sides: Sides,
    weights: Floats,
    speeds: Speeds,
    limiter: int,
    table: Floats,
    differences: Floats,
) -> Vector:
    """Each cell has two faces, and its gradient is the mean of the slopes across them."""
    i, j, fits = lanes(cells.first), lanes(cells.first + LANES), sides.fits[0]
    one, other = 2 * fits[i] * differences[i], 2 * fits[j] * differences[j]
    at_end, mean = (fits[i] == 0) | (fits[j] == 0), (one + other) / 2
    one, other = where(at_end, mean, one), where(at_end, mean, other)
    leaving = _outwards(weights, i, speeds)
    behind, ahead = where(leaving > 0, other, one), where(leaving > 0, one, other)
    if len(table) and limiter != MINMOD:
        return _tabulated_slope(table, behind, ahead)
    return _limited_slope(limiter, behind, ahead, ratio * abs(leaving))


@inlined
def _tabulated_slope(table: Floats, behind: Vector, ahead: Vector) -> Vector:
    """``φ(behind / ahead) * ahead``."""
    size = where(ahead < 0, -1.0, 1.0) * (abs(behind) + abs(ahead))
    place = (behind / size + 1) * ((len(table) - 1) / 2)
    below = where(place > 0, floor(min(place, len(table) - 2)), 0.0)
    found = gather(below)
    share = table[found] + (place - below) * (table[1:][found] - table[found])
    return where(size == 0, 0.0, size * share)


@inlined
def _limited_slope(limiter: int, behind: Vector, ahead: Vector, courant: Vector) -> Vector:
    """Combine the slopes upwind and downwind of a cell."""
    if limiter == BEAM_WARMING:
        return behind
    small, large = min(abs(behind), abs(ahead)), max(abs(behind), abs(ahead))
    if limiter == MINMOD:
        size = small
    elif limiter == SUPERBEE:
        size = min(2 * small, large)
    elif limiter == VAN_LEER:
        size = 2 * small * (large / (small + large))
    else:  # Després and Lagoutière: as far downwind as the bounds will then allow
        size = 2 * abs(ahead) / max(1 - courant, 1e-12)
    return where(small == 0, 0.0, where(ahead < 0, -size, size))


@inlined
def _extrapolate(
    cells: Cells, fit: Fit, sides: Sides, weights: Floats, speeds: Speeds, changes: Floats
) -> tuple[Vector, Vector, Vector]:
    """Set the `changes` by the gradient. Returns the least, the greatest, and their outflow."""
    lowest = highest = outflow = splat(0.0)
    for side in range(cells.first, cells.end, LANES):
        i = lanes(side)
        changes[i] = change = fit.x * sides.arms[0][i] + fit.y * sides.arms[-1][i]
        lowest, highest = min(lowest, change), max(highest, change)
        outflow += _outwards(weights, i, speeds) * change
    return lowest, highest, outflow


@inlined
def _keep_bounds(
    cells: Cells,
    fit: Fit,
    dt: float,
    weights: Floats,
    speeds: tuple[Speeds, ...],
    waves: Waves,
    method: Reconstruction,
    changes: Floats,
) -> Vector:
    """Clip the `changes` to the neighbours, and return the share of them that the step allows."""
    kept = exported = leaving = splat(0.0)
    for side in range(cells.first, cells.end, LANES):
        i = lanes(side)
        changes[i] = change = min(max(changes[i], fit.down), fit.up)
        speed = max(_outwards(weights, i, speeds[0]), _outwards(weights, i, speeds[2]))
        speed = max(max(speed, _outwards(weights, i, speeds[1])), 0.0)
        if not method.upwinded:
            size = abs(weights[0][i]) + abs(weights[-1][i]) * (len(weights) - 1)
            speed = (speed + size * waves.steepest) / 2
        kept, exported = kept + speed * max(-change, 0.0), exported + speed * max(change, 0.0)
        leaving += speed
    # How far to go by the speeds between the neighbours. Never fully, since they are sampled.
    trust = 0.9 if method.monotone and waves.f and not waves.nonconvex else 0.0
    greatest, ratio = dt * cells.rates, dt * cells.inverses
    margin = max(1 - greatest + trust * max(greatest - ratio * leaving, 0.0), 0.0)
    return _least_ratio(margin * fit.up, ratio * kept, -margin * fit.down, ratio * exported)


@inlined
def _least_ratio(
    allowed: Vector, wanted: Vector, also_allowed: Vector, also_wanted: Vector
) -> Vector:
    """The greatest share, up to 1, of two wants that is within what each is allowed."""
    one = where(wanted > allowed, allowed / wanted, 1.0)
    return min(one, where(also_wanted > also_allowed, also_allowed / also_wanted, 1.0))
