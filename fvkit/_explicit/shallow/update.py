"""The new water in a block: fluxes and sources, then friction and rotation, then the next step."""

import numpy as np

from fvkit._explicit.blocks.records import LANES, TINY, Record, Records, kahan_add
from fvkit._explicit.shallow.records import WIND_DEPTH, Method, scratch
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.simd import (
    VECTOR,
    Vector,
    any_lane,
    floor,
    from_high_word,
    greatest,
    high_word,
    lanes,
    splat,
    sqrt,
    where,
)

# The new depth and momentum of one block. `dt` is the time that each lane catches up, which may be
# zero. Rain falls for the time `exposure`, at the end of a cell's own step: before that,
# evaporation could take water that is promised to the sides.
NEW_STATE = scratch("dt exposure depth x y drag turn per_depth implicit")
# A flow into one cell, which has last `added` that depth. `entered` is a sum, and `lost` the part
# of it that rounding has dropped. Its stiffness is g times its `rate` and its `gain`.
POINT_SOURCE = np.dtype(
    [("place", np.int64), *((name, float) for name in ("rate", "gain", "added", "entered", "lost"))]
)
RADIANS = 0.5  # by which the Coriolis force may turn the water in one step
_LANE_NUMBERS = np.arange(float(VECTOR))


@no_refcount
def apply_outflows(cell: Record, outflows: Record, new: Record) -> None:
    """Find the `new` depth and momentum."""
    for i in vectors(LANES):
        ratio, h = new.dt[i] * cell.inverse_volume[i], cell.depth[i]
        depth = h - ratio * outflows.volume[i]
        new.depth[i] = where(depth < 0, 0.0, depth)  # by rounding alone; a NaN is kept
        new.x[i] = h * cell.u[i] - ratio * outflows.x[i]
        new.y[i] = h * cell.v[i] - ratio * outflows.y[i]


@no_refcount
def add_rain(cell: Record, forcing: Record, new: Record, account: Record) -> None:
    """Add the rain, and sum its volume."""
    volume = 0.0
    for i in range(LANES):
        if cell.inverse_volume[i] > 0:
            depth = _add_depth(new, i, new.exposure[i] * forcing.rain[i])
            volume += cell.owned[i] * depth / cell.inverse_volume[i]
    kahan_add(account, volume)


@no_refcount
def add_point_sources(cell: Record, sources: Records, new: Record) -> None:
    """Add the flows into single cells, and sum their volumes."""
    for index in rolled(len(sources)):
        source = sources[index]
        i = source.place % LANES
        source.added = _add_depth(new, i, new.dt[i] * source.rate * cell.inverse_volume[i])
        kahan_add(source, source.added / cell.inverse_volume[i])


@no_refcount
def infiltrate(soil: Record, dry: float, new: Record) -> None:
    """Green and Ampt's law, by the midpoint rule (Li, Stevens and Simons, 1976)."""
    for i in range(LANES):
        steady, before = new.exposure[i] * soil.conductivity[i], soil.infiltrated[i]
        half, square = before - 0.5 * steady, 2 * steady * (soil.suction[i] + before)
        root = np.sqrt(half * half + square)
        most = square / (root + half) if half > 0 else root - half
        taken = soil.taken[i] = -_add_depth(new, i, -most if new.depth[i] > dry else 0.0)
        if taken:
            taken += soil.lost[i]
            soil.infiltrated[i] = before + taken
            soil.lost[i] = taken - (soil.infiltrated[i] - before)


@no_refcount
def add_wind(forcing: Record, new: Record) -> None:
    """Add the momentum that the wind gives."""
    for i in vectors(LANES):
        time = new.dt[i] * min(new.depth[i] * (1 / WIND_DEPTH), 1.0)
        new.x[i] += time * forcing.wind_x[i]
        new.y[i] += time * forcing.wind_y[i]


@no_refcount
def _add_depth(new: Record, i: int, depth: float) -> float:
    """Add still water, or take what there is along with its momentum. Returns the depth added."""
    held = new.depth[i]
    if depth < 0:
        depth = max(depth, -held)
        kept = (held + depth) / max(held, TINY)
        new.x[i] *= kept
        new.y[i] *= kept
    new.depth[i] = held + depth
    return depth


@no_refcount
def list_changed(cell: Record, new: Record) -> int:
    """List the vectors that are due and have water, before or after. Returns their number."""
    count = 0
    for k in rolled(LANES // VECTOR):
        i, new.starts[count] = lanes(k * VECTOR), k * VECTOR
        count += any_lane((new.dt[i] > 0) & (new.depth[i] + cell.depth[i] != 0))
    return count


@no_refcount
def apply_momentum_sources(
    cell: Record, forcing: Record, method: Method, new: Record, count: int
) -> None:
    """Apply friction and the Coriolis force by the trapezoidal rule, which turns without growth.

    Friction leans to the implicit end as it gets stiff, so thin water goes straight to the speed at
    which it balances the slope, and is never turned back.
    """
    for k in rolled(count):
        i = lanes(new.starts[k])
        new.drag[i] = _drag(forcing.roughness[i], new.depth[i], method)
    for k in rolled(count):
        i = lanes(new.starts[k])
        dt, h, u, v = new.dt[i], max(new.depth[i], method.dry), cell.u[i], cell.v[i]
        drag, per_depth = new.drag[i], 1 / h
        turn = new.turn[i] = 0.5 * dt * forcing.coriolis[i] if method.rotating else 0.0
        x, y, speed = new.x[i], new.y[i], sqrt(u * u + v * v)
        swifter = max(speed, sqrt(x * x + y * y) * per_depth)
        explicit = 0.5 / (1 + dt * max(drag, cell.drag[i]) * swifter * per_depth)
        braking, turning = explicit * dt * cell.drag[i] * speed, turn * cell.depth[i]
        x, y = x - braking * u + turning * v, y - braking * v - turning * u
        new.x[i], new.y[i], new.implicit[i] = x, y, (1 - explicit) * dt * drag
        cell.drag[i], new.per_depth[i] = drag, per_depth
    for k in rolled(count):
        i = lanes(new.starts[k])
        x, y, per_depth, turn = new.x[i], new.y[i], new.per_depth[i], new.turn[i]
        free = sqrt((x * x + y * y) / (1 + turn * turn)) * per_depth
        slowing = 0.5 + sqrt(0.25 + new.implicit[i] * free * per_depth)
        scale = 1 / (slowing * slowing + turn * turn)
        new.x[i], new.y[i] = scale * (slowing * x + turn * y), scale * (slowing * y - turn * x)


@no_refcount
def set_drag(cell: Record, forcing: Record, method: Method) -> None:
    """Set the drag coefficients, as a step would have left them."""
    for i in vectors(LANES):
        cell.drag[i] = _drag(forcing.roughness[i], cell.depth[i], method)


@inlined
def _drag(roughness: Vector, depth: Vector, method: Method) -> Vector:
    if not method.manning:
        return roughness
    # The inverse cube root, by Newton's method from a third of the exponent.
    h = max(depth, method.dry)
    root = from_high_word(0x553EF0FF - floor((high_word(h) + 0.5) * (1 / 3)))
    for _ in range(4):
        root += root * (1 - h * root * root * root) * (1 / 3)
    return roughness * root


@no_refcount
def commit(cell: Record, t: float, dry: float, new: Record, count: int) -> None:
    """Make the `new` water the cell's at time `t`, and bring the maps up to date."""
    for k in rolled(count):
        i = lanes(new.starts[k])
        h, due = new.depth[i], new.dt[i] > 0
        per_depth = where(h > dry, 1 / h, 0.0)
        u, v = new.x[i] * per_depth, new.y[i] * per_depth
        u, v = where(abs(u) < TINY, 0.0, u), where(abs(v) < TINY, 0.0, v)
        # What is left in a cell that all but drains is a ratio of two errors.
        speed, top = sqrt(u * u + v * v), cell.top_speed[i]
        if any_lane(speed > top):
            kept = where(speed > top, top / speed, 1.0)
            u, v, speed = kept * u, kept * v, kept * speed
        cell.depth[i] = where(due, h, cell.depth[i])
        cell.u[i], cell.v[i] = where(due, u, cell.u[i]), where(due, v, cell.v[i])
        cell.max_depth[i] = max(cell.max_depth[i], where(due, h, 0.0))
        cell.max_speed[i] = max(cell.max_speed[i], where(due, speed, 0.0))
        cell.max_hazard[i] = max(cell.max_hazard[i], where(due, h * speed, 0.0))
        arrival = where(due & (h > cell.arrival_depth[i]), t, np.inf)
        cell.arrival_time[i] = min(cell.arrival_time[i], arrival)


@no_refcount
def measure_speeds(
    cell: Record, forcing: Record, sides: Records, method: Method, status: Record
) -> None:
    """Note the block's fastest wave, and its greatest Courant number for a unit step.

    That rate is zero if the block is dry, and infinite if a value is not finite.
    """
    speeds, rates, starts = splat(0.0), splat(0.0), splat(0.0)
    for k in rolled(LANES // VECTOR):
        start = k * VECTOR
        i, swept, around = lanes(start), splat(0.0), splat(TINY)
        h, u, v = cell.depth[i], cell.u[i], cell.v[i]
        if not any_lane(h != 0):
            continue
        for row in rolled(len(sides)):
            side = sides[row]
            swept += side.length[i] * abs(u * side.nx[i] + v * side.ny[i])
            around += side.length[i]
        speed, wet = swept / around + sqrt(method.g * h), h > method.dry
        rate = speed * cell.inverse_length[i]
        least = cell.least_rate[i]
        if method.momentum_sources and any_lane(wet & (least > rate)):
            # Friction holds a film to its terminal speed.
            least *= sqrt(min(h * cell.inverse_length[i] / max(cell.drag[i], TINY), 1.0))
            if method.rotating:
                least = max(least, abs(forcing.coriolis[i]) / RADIANS)
            least = where(cell.least_rate[i] > rate, least, 0.0)
        rate = where(rate < np.inf, where(wet, max(rate, least), 0.0), np.inf)
        starts, rates = where(rate > rates, start, starts), max(rates, rate)
        speeds = max(speeds, where(wet, speed, 0.0))
    status.rate, status.speed = greatest(rates), greatest(speeds)
    places = starts + _LANE_NUMBERS[lanes(0)]
    status.lane = -greatest(where(rates == status.rate, -places, -LANES))
    if status.rate > 0:
        status.wet = 2
