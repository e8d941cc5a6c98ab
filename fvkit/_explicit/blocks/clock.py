"""The length of each step, and which cells take part in it.

A step is made of up to ``2**top`` substeps, each as long as a global step would be. A cell of level
k renews its traces every ``2**k`` substeps. The flux through a face is a function of two traces, so
it is constant until one of them is renewed. Both cells add it up for just that long, which
conserves exactly (after Osher and Sanders, 1983). So a cell's water is brought up to date at its
`update_level`, the least of its own and its neighbours', and is current whenever a slope needs it.

Levels allow for the fastest wave anywhere, so no front can surprise a slow cell. If the waves get
faster within a step, its remaining substeps get shorter. A global step is the case ``top = 0``.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Record, Records
from fvkit._jit.compiler import compiled, no_refcount
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.simd import gather, where
from fvkit._mpi import IndexMap

TOP_LEVEL = 5
_SLACK = 1 + 1e-6  # for rounding
_LEEWAY = 1.05  # by which the waves may gain on a step before it is cut short

# `rate` is the greatest Courant number for a unit step, which the cell at `place` has, and `speed`
# is that of the fastest wave. The levels follow from the `first_rate` of the step, and from the
# `reference` inverse length, at which that wave had that rate. In this substep, levels up to
# `opening` begin a step of their own, and those up to `closing` end one. For each level, that step
# has a `planned` length, which the time `elapsed` in it never exceeds.
CLOCK = np.dtype(
    [(name, float) for name in ("rate", "speed", "first_rate", "reference", "dt")]
    + [(name, np.int64) for name in ("place", "substep", "top", "opening", "closing")]
    + [(name, float, TOP_LEVEL + 1) for name in ("planned", "elapsed")]
)


class StepLimits(NamedTuple):
    """How steps are chosen."""

    dt: float  # of a substep; or zero, for the share `cfl` of the limit, and at most `longest`
    cfl: float
    longest: float
    span: float  # the longest step of several substeps; zero for global steps
    least_inverse_length: float  # of any cell
    most_inverse_length: float


@compiled
def limiting_rate(clock: Record) -> float:
    """The inverse of the longest substep that is stable on every level."""
    return float(max(clock.rate, clock.speed * clock.reference) if clock.substep else clock.rate)


@compiled
def next_substep(
    clock: Record, t: float, target: float, rate: float, limits: StepLimits
) -> tuple[float, float]:
    """Return its length and the time that it reaches. It leaves no sliver before `target`."""
    left, cfl, longest = target - t, limits.cfl, limits.longest
    if clock.substep:  # the cells have shared out their water for substeps no longer than the last
        cfl, longest = min(_LEEWAY * cfl, 1.0), min(longest, clock.dt * (1 + 1e-8))
    dt = limits.dt or left / max(np.ceil(left * max(rate / cfl, 1 / longest) - 1e-9), 1.0)
    return (left, target) if left <= dt * (1 + 1e-7) else (dt, t + dt)


@compiled
def open_step(clock: Record, dt: float, limits: StepLimits) -> int:
    """Plan a step whose first substep is `dt`, and return its number of substeps."""
    clock.first_rate, clock.top = clock.rate, 0
    if clock.speed > 0:
        clock.reference = min(clock.rate / clock.speed, limits.most_inverse_length)
        clock.top = _doublings(min(clock.reference / limits.least_inverse_length, limits.span / dt))
    return int(1 << clock.top)


@no_refcount
def _doublings(ratio: float) -> int:
    count = 0
    for level in range(1, TOP_LEVEL + 1):
        count += ratio * _SLACK >= 1 << level
    return count


@no_refcount
def set_levels(clock: Record, cell: Record) -> bool:
    """Give the cells of a block their levels for this step, and say whether any has changed.

    None depends on any other cell's.
    """
    reference, rate, changed = clock.reference, clock.first_rate, False
    for i in range(LANES):
        allowed = _doublings(min(reference / cell.inverse_length[i], rate / cell.least_rate[i]))
        level = min(allowed, cell.ceiling[i])
        changed |= level != cell.level[i]
        cell.level[i] = level
    return changed


@no_refcount
def set_update_levels(cells: Records, block: int, sides: Records) -> tuple[int, int]:
    """Give the cells of a block their update levels. Returns its least level of each kind."""
    cell, least_level, least_update = cells[block], TOP_LEVEL, TOP_LEVEL
    for i in rolled(LANES):
        update = cell.level[i]
        for row in rolled(len(sides)):
            place = sides[row].neighbour[i]
            update = min(update, cells[place // LANES].level[place % LANES])
        cell.update_level[i] = update
        least_level, least_update = min(least_level, cell.level[i]), min(least_update, update)
    return least_level, least_update


@no_refcount
def open_substep(clock: Record, dt: float, left: float, arrives: bool) -> None:
    """Begin a substep, with the time `left` to the target."""
    last = arrives or clock.substep + 1 == 1 << clock.top
    clock.dt, clock.opening = dt, _aligned(clock.substep)
    clock.closing = TOP_LEVEL if last else _aligned(clock.substep + 1)
    for level in rolled(clock.opening + 1):
        count = 1 << min(level, clock.top)
        clock.planned[level] = min(count * dt, left) * _SLACK if count > 1 else dt
        clock.elapsed[level] = 0.0
    for level in rolled(TOP_LEVEL + 1):
        clock.elapsed[level] += dt


@no_refcount
def close_substep(clock: Record) -> bool:
    """End a substep. Returns whether that ends the step, so that all cells are at one time."""
    clock.substep = 0 if clock.closing == TOP_LEVEL else clock.substep + 1
    return bool(clock.substep == 0)


@no_refcount
def _aligned(substep: int) -> int:
    """The highest level whose steps begin with this substep."""
    level = 0
    while level < TOP_LEVEL and not substep >> level & 1:
        level += 1
    return level


@no_refcount
def look_up(times: Floats, levels: Indices, highest: int, dt: Floats) -> None:
    """Set `dt` to the time for each lane's level, or to zero above the `highest` level."""
    for i in vectors(LANES):
        dt[i] = where(levels[i] <= highest, times[gather(levels, i)], 0.0)


def expected_gain(inverse_length: Floats, ceilings: Floats, cells: IndexMap) -> float:
    """By how much levels would divide the work, if the waves were equally fast everywhere."""
    allowed = np.floor(np.log2(_SLACK * cells.max(inverse_length) / inverse_length))
    levels = np.minimum(allowed, ceilings)
    return float(cells.count(len(levels)) / cells.sum(0.5**levels))
