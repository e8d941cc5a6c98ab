"""Which blocks work in a substep, in what order, and on which thread.

A block has two jobs: to renew its traces, and to update its values. Large meshes are limited by
memory, so the update comes as soon as the blocks around have their traces, while the block is still
in the cache. Threads take runs of blocks as pieces of the work, and the updates at the borders
between pieces wait for a second phase. A job writes only to its own block, so the result does not
depend on the number of threads.

Blocks far from any water sleep. One that wakes within a step finds its neighbours as they were when
the step began, so it makes the very traces that it would have had, and sleep changes no result.
"""

from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.clock import (
    TOP_LEVEL,
    StepLimits,
    limiting_rate,
    next_substep,
    open_step,
    open_substep,
    set_levels,
    set_update_levels,
)
from fvkit._explicit.blocks.records import Record, Records
from fvkit._jit.compiler import no_refcount
from fvkit._jit.loops import rolled

RECONSTRUCT, UPDATE = range(2)  # a job is twice its block, plus one of these
_HALVINGS, _LEAST_PIECE = 6, 48  # of a thread's share, so that a quick one can help; and in blocks

# `rate`, `speed` and `lane` are the block's part in the clock's. `entered` and `lost` are the
# account of the rain. Water may appear in a `fed` block. `wet` counts down once the block is dry,
# which gives it a step to clear its traces. `alert` falls by one with each block from the water,
# and `told` is how much of it has been passed on. Both levels are the least of any lane.
# Its levels up to `opening` begin a step. It is `graded` once it has its levels for this step, and
# `settled` while its update levels suit the levels in and around it.
STATUS = np.dtype(
    [(name, float) for name in ("rate", "speed", "entered", "lost")]
    + [(name, np.int8) for name in ("lane", "fed", "wet", "alert", "told", "awake", "graded")]
    + [(name, np.int8) for name in ("level", "update_level", "opening", "renews", "updates")]
    + [("settled", np.int8), ("piece", np.int16)],
    align=True,
)


class TaskList(NamedTuple):
    """The jobs of a substep."""

    near_starts: Indices  # block b touches the blocks near[near_starts[b]:near_starts[b + 1]]
    near: Indices
    order: Indices  # all the jobs
    jobs: Indices  # those that are due, by phase
    starts: Indices  # of each piece of the work among them
    ends: Floats  # the share of the jobs that is done by the end of each piece


def new_task_list(near_starts: Indices, near: Indices, threads: int) -> TaskList:
    """Put each block's update after the renewal of the last block that it touches."""
    last = near[near_starts[1:] - 1]
    ranks = np.column_stack([2 * np.arange(len(last)), 2 * last + 1]).ravel()
    order = np.argsort(ranks, kind="stable").astype(np.int32)
    # A border between pieces costs a second trip to memory, so only a thread's last ones are small.
    halvings = np.clip(np.log2(len(last) / (threads * _LEAST_PIECE)), 0, _HALVINGS * (threads > 1))
    own = np.append(1 - 0.5 ** np.arange(1, int(halvings) + 1), 1)
    ends = (np.arange(threads)[:, None] + own).ravel() / threads
    jobs = np.empty((2, len(order)), np.int32)
    return TaskList(near_starts, near, order, jobs, np.zeros((2, len(ends) + 1), np.int64), ends)


@no_refcount
def prepare_substep(
    t: float, target: float, limits: StepLimits, rows: Indices, tasks: TaskList, arrays: Any
) -> float:
    """Set the clock and the tasks. Returns the time to be reached, or `t` if it cannot be.

    The kernel's `arrays` are a named tuple with `clocks`, `status`, `cells` and `sides`.
    """
    clock = arrays.clocks[0]
    rate = limiting_rate(clock)
    dt, reached = next_substep(clock, t, target, rate, limits)
    if not (reached > t and dt * rate <= 1 + 1e-6):
        return t
    if clock.substep == 0:
        open_step(clock, dt, limits)
    open_substep(clock, dt, target - t, reached >= target)
    _schedule(tasks, arrays.status, clock, arrays.cells, rows, arrays.sides)
    return float(reached)


@no_refcount
def _schedule(
    tasks: TaskList, status: Records, clock: Record, cells: Records, rows: Indices, sides: Records
) -> None:
    """List the jobs that are due."""
    starts, near = tasks.near_starts, tasks.near
    _alert(status, starts, near, clock)
    total = np.int64(0)  # a literal would have `_partition` compiled twice
    for block in rolled(len(status)):
        own = status[block]
        waking = own.alert > 0 and not own.awake
        if waking and clock.top:
            _grade(status, starts, near, block, clock, cells)
            if not own.settled:
                own_sides = sides[rows[block] : rows[block + 1]]
                own.level, own.update_level = set_update_levels(cells, block, own_sides)
                own.settled = 1
        own.awake, own.opening = own.alert > 0, TOP_LEVEL if waking else clock.opening
        own.renews = own.awake & (own.level <= own.opening)
        # The outer ring is too far from the water to gain any in this substep.
        own.updates = (own.alert > (clock.top > 0)) & (own.update_level <= clock.closing)
        total += own.renews + own.updates
    _partition(tasks, status, total)


@no_refcount
def _grade(
    status: Records, starts: Indices, near: Indices, block: int, clock: Record, cells: Records
) -> None:
    """Give a block and those that it touches their levels, unless they have them."""
    for j in rolled(starts[block + 1] - starts[block]):
        other = near[starts[block] + j]
        if not status[other].graded and set_levels(clock, cells[other]):
            for k in rolled(starts[other + 1] - starts[other]):
                status[near[starts[other] + k]].settled = 0
        status[other].graded = 1


@no_refcount
def _partition(tasks: TaskList, status: Records, total: int) -> None:
    """Give each piece of the work a run of blocks with its share of the `total` of jobs."""
    near_starts, near, order, jobs, starts, ends = tasks
    piece, assigned, pieces = 0, 0, starts.shape[1] - 1
    for block in rolled(len(status)):
        piece += assigned > total * ends[piece]
        status[block].piece = piece
        assigned += status[block].renews + status[block].updates
    for piece in rolled(pieces):
        starts[0, piece + 1] = 0
    early = late = 0
    for k in rolled(len(order)):
        job = order[k]
        block, kind = job >> 1, job & 1
        if status[block].updates if kind == UPDATE else status[block].renews:
            first, last = near[near_starts[block]], near[near_starts[block + 1] - 1]
            if kind == UPDATE and status[first].piece != status[last].piece:
                jobs[1, late], late = job, late + 1
            else:
                jobs[0, early], early = job, early + 1
                starts[0, status[block].piece + 1] += 1
    for piece in rolled(pieces):
        starts[0, piece + 1] += starts[0, piece]
        starts[1, piece + 1] = late * (piece + 1) // pieces


@no_refcount
def _alert(status: Records, starts: Indices, near: Indices, clock: Record) -> None:
    """Alert the blocks beside the water, and one ring more if they could wake within the step."""
    rings = 2 if clock.top else 1
    for block in rolled(len(status)):
        own = status[block]
        if clock.substep == 0:
            own.alert = own.told = own.awake = own.graded = 0
            own.wet = 2 if own.rate > 0 else max(own.wet - 1, 0)
        if own.wet or own.fed:
            own.alert = rings + 1
    for alert in range(rings + 1, 1, -1):
        for block in rolled(len(status)):
            if status[block].told < alert == status[block].alert:
                status[block].told = alert
                for k in rolled(starts[block + 1] - starts[block]):
                    other = status[near[starts[block] + k]]
                    other.alert = max(other.alert, alert - 1)
