"""The length of each step, and which cells take part in it.

A step is made of up to ``2**top`` substeps, each as long as a global step would be. A cell of level
k renews its traces every ``2**k`` substeps. The flux through a face is a function of two traces, so
it is constant until one of them is renewed. Both cells add it up for just that long, which
conserves exactly (after Osher and Sanders, 1983). So a cell's water is brought up to date at its
`pace`, the least level of itself and its neighbours, and is current whenever a slope needs it.

Levels allow for the fastest wave anywhere, so no front can surprise a slow cell. If the waves get
faster within a step, its remaining substeps get shorter. A global step is the case ``top = 0``.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._compiled import compiled
from fvkit.hyperbolic.shallow._blocks import LANES, Record, Records

TOP_LEVEL = 5
_SLACK = 1 + 1e-6  # for rounding
_LEEWAY = 1.05  # by which the waves may gain on a step before it is cut short

# `rate` is the greatest Courant number for a unit step, which the cell at `place` has, and `speed`
# is that of the fastest wave. `reference` is their ratio when the levels were set. In this substep,
# levels up to `opening` begin a step of their own, and those up to `closing` end one. For each
# level, that step has a `planned` length, which the time `elapsed` in it never exceeds.
CLOCK = np.dtype(
    [(name, float) for name in ("rate", "speed", "reference", "dt")]
    + [(name, np.int64) for name in ("place", "substep", "top", "opening", "closing")]
    + [(name, float, TOP_LEVEL + 1) for name in ("planned", "elapsed")]
)


class Pace(NamedTuple):
    """How steps are chosen."""

    dt: float  # of a substep; or zero, for the share `cfl` of the limit, and at most `longest`
    cfl: float
    longest: float
    span: float  # the longest step of several substeps; zero for global steps
    least_crowding: float  # of any cell


@compiled
def limiting_rate(clock: Record) -> float:
    """The inverse of the longest substep that is stable on every level."""
    return float(max(clock.rate, clock.speed * clock.reference) if clock.substep else clock.rate)


@compiled
def next_substep(
    clock: Record, t: float, target: float, rate: float, pace: Pace
) -> tuple[float, float]:
    """Return its length and the time that it reaches. It leaves no sliver before `target`."""
    left, cfl, longest = target - t, pace.cfl, pace.longest
    if clock.substep:  # the cells have shared out their water for substeps no longer than the last
        cfl, longest = min(_LEEWAY * cfl, 1.0), min(longest, clock.dt * (1 + 1e-8))
    dt = pace.dt or left / max(np.ceil(left * max(rate / cfl, 1 / longest) - 1e-9), 1.0)
    return (left, target) if left <= dt * (1 + 1e-7) else (dt, t + dt)


@compiled
def top_level(clock: Record, dt: float, pace: Pace) -> int:
    """The highest level for a step that starts now, with a substep of `dt`."""
    if clock.speed == 0:
        return 0
    return int(_doublings(min(clock.rate / (clock.speed * pace.least_crowding), pace.span / dt)))


@compiled
def _doublings(ratio: float) -> int:
    count = 0
    for level in range(1, TOP_LEVEL + 1):
        count += ratio * _SLACK >= 1 << level
    return count


@compiled
def set_levels(clock: Record, cells: Records, rows: Indices, sides: Records) -> None:
    """Give each cell its level and its pace. Neither depends on the order of the cells."""
    rate, speed, n_blocks = clock.rate, clock.speed, len(rows) - 1
    clock.reference = rate / speed
    levels = np.full(len(cells) * LANES, TOP_LEVEL, np.uint8)
    for block in range(n_blocks):
        cell, own = cells[block], levels[block * LANES :]
        for i in range(LANES):
            allowed = _doublings(rate / max(speed * cell.crowding[i], cell.least_rate[i]))
            own[i] = cell.level[i] = cell.pace[i] = min(allowed, cell.ceiling[i])
    for block in range(n_blocks):
        cell = cells[block]
        for row in range(rows[block], rows[block + 1]):
            side = sides[row]
            for i in range(LANES):
                cell.pace[i] = min(cell.pace[i], levels[side.neighbour[i]])


@compiled
def open_substep(clock: Record, dt: float, left: float, arrives: bool) -> None:
    """Begin a substep, with the time `left` to the target."""
    last = arrives or clock.substep + 1 == 1 << clock.top
    clock.dt, clock.opening = dt, _aligned(clock.substep)
    clock.closing = TOP_LEVEL if last else _aligned(clock.substep + 1)
    for level in range(clock.opening + 1):
        count = 1 << min(level, clock.top)
        clock.planned[level] = min(count * dt, left) * _SLACK if count > 1 else dt
        clock.elapsed[level] = 0.0
    for level in range(TOP_LEVEL + 1):
        clock.elapsed[level] += dt


@compiled
def close_substep(clock: Record) -> bool:
    """End a substep. Returns whether that ends the step, so that all cells are at one time."""
    clock.substep = 0 if clock.closing == TOP_LEVEL else clock.substep + 1
    return bool(clock.substep == 0)


@compiled
def _aligned(substep: int) -> int:
    """The highest level whose steps begin with this substep."""
    level = 0
    while level < TOP_LEVEL and not substep >> level & 1:
        level += 1
    return level


@compiled
def look_up(times: Floats, levels: Indices, highest: int, dt: Floats) -> None:
    """Set `dt` to the time for each lane's level, or to zero above the `highest` level."""
    for i in range(LANES):
        dt[i] = 0.0
    for level in range(highest + 1):
        time = times[level]
        for i in range(LANES):
            dt[i] = time if levels[i] == level else dt[i]


def expected_gain(crowding: Floats, ceilings: Floats) -> float:
    """By how much levels would divide the work, if the waves were equally fast everywhere."""
    levels = np.minimum(np.floor(np.log2(_SLACK * crowding.max() / crowding)), ceilings)
    return float(1 / np.mean(0.5**levels))
