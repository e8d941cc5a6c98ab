"""Time steps over the blocks that hold water or lie beside it.

Large meshes are limited by memory, so a block takes its step as soon as the blocks around it have
their traces, while it is still in the cache. Those that border another thread's share wait for a
second phase. A block writes only its own water, so the result does not depend on the number of
threads.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Indices
from fvkit._compiled import compiled, prange, threaded
from fvkit.hyperbolic.shallow._blocks import LANES, Method, Record, Records
from fvkit.hyperbolic.shallow._fluxes import cross_sides
from fvkit.hyperbolic.shallow._ports import cross_ports, fill_ghosts, share_discharge
from fvkit.hyperbolic.shallow._prefetch import prefetch
from fvkit.hyperbolic.shallow._reconstruction import reconstruct
from fvkit.hyperbolic.shallow._update import (
    add_rain,
    add_springs,
    apply_losses,
    resist,
    set_drag,
    settle,
    survey,
)

# `rate` is the Courant number for a unit step, set by the cell in `lane`. `awake` counts down once
# the block is dry, which gives it a step to clear its traces. Water may appear in a `fed` block.
# `entered` and `lost` are the account of the rain. `waiting` counts the blocks around that have yet
# to set their traces in this step.
STATUS = np.dtype(
    [("rate", float), ("entered", float), ("lost", float)]
    + [(name, np.int64) for name in ("lane", "awake", "fed", "waiting")]
)


class Lists(NamedTuple):
    """Entry k of each array of starts is where the items of block or group k begin."""

    rows: Indices
    port_starts: Indices
    spring_starts: Indices
    near_starts: Indices
    near: Indices
    group_starts: Indices
    groups: Indices  # the ports of each discharge


class Pace(NamedTuple):
    """How steps are chosen."""

    dt: float  # or zero, for the share `cfl` of the limit, and at most `longest`
    cfl: float
    longest: float


class Room(NamedTuple):
    """Working space, with a record for each piece of the work."""

    slopes: Records
    crossing: Records
    losses: Records
    fresh: Records
    ready: Indices  # blocks that can take their step


@threaded
def march(
    t: float,
    target: float,
    count: int,
    pace: Pace,
    method: Method,
    lists: Lists,
    status: Records,
    cells: Records,
    forcing: Records,
    sides: Records,
    traces: Records,
    ports: Records,
    springs: Records,
    room: Room,
) -> tuple[float, int, float, int]:
    """Take up to `count` steps towards `target`, stopping before one that is not stable.

    Returns the time, the steps taken, the greatest Courant rate now, and the place of its cell.
    """
    rows, port_starts, spring_starts = lists.rows, lists.port_starts, lists.spring_starts
    near_starts, near = lists.near_starts, lists.near
    slopes, crossing, losses, fresh, ready = room
    first_ghost, last_forcing, pieces = len(status) * LANES, len(forcing) - 1, len(slopes)
    active, taken = np.empty(len(status), np.int64), 0
    while True:
        for group in range(len(lists.group_starts) - 1):
            members = lists.groups[lists.group_starts[group] : lists.group_starts[group + 1]]
            share_discharge(ports, members, cells, method.g)
        rate, place = fill_ghosts(ports, cells, rows, sides, method)
        rate, place = _fastest(status, rate, place)
        dt, reached = next_step(t, target, rate, pace)
        if taken == count or not (reached > t and dt * rate <= 1 + 1e-6):
            return t, taken, rate, place
        n_active = _list_active(status, near_starts, near, active)
        for phase in range(2):
            for piece in prange(pieces):
                start, stop = _share(np.int64(piece), pieces, n_active)
                due, lost, new = ready[piece], losses[piece], fresh[piece]
                for k in range(start, stop):
                    block, ahead = active[k], active[min(k + 1, stop - 1)]
                    if phase == 0:
                        prefetch(cells[ahead : ahead + 1])
                        prefetch(sides[rows[ahead] : rows[ahead + 1]])
                        first, last = rows[block], rows[block + 1]
                        reconstruct(
                            cells, block, forcing[min(block, last_forcing)], sides[first:last],
                            traces[first:last], dt, method, slopes[piece],
                        )  # fmt: skip
                        prefetch(traces[rows[ahead] : rows[ahead + 1]])
                        others = near[near_starts[block] : near_starts[block + 1]]
                        n_due = _release(status, others, active[start], active[stop - 1], due)
                    else:
                        due[0], n_due = block, int(status[block].waiting > 0)
                    for b in due[:n_due]:
                        cell, own = cells[b], sides[rows[b] : rows[b + 1]]
                        force = forcing[min(b, last_forcing)]
                        cross_sides(
                            cell, own, traces, rows[b], first_ghost, method, crossing[piece], lost
                        )
                        own_ports = ports[port_starts[b] : port_starts[b + 1]]
                        cross_ports(own_ports, cell, traces, dt, method.g, lost)
                        apply_losses(cell, lost, dt, new)
                        if method.raining:
                            add_rain(cell, force, dt, new, status[b])
                        add_springs(cell, springs[spring_starts[b] : spring_starts[b + 1]], dt, new)
                        if method.resisted:
                            resist(cell, force, dt, method, new)
                        settle(cell, reached, method.dry, new)
                        _note(status[b], survey(cell, own, method, new))
        t, taken = reached, taken + 1


@threaded
def begin(
    method: Method,
    rows: Indices,
    status: Records,
    cells: Records,
    forcing: Records,
    sides: Records,
    room: Room,
) -> None:
    """Derive from new water what a step would have left behind."""
    for block in range(len(status)):
        set_drag(cells[block], forcing[min(block, len(forcing) - 1)], method)
        own = sides[rows[block] : rows[block + 1]]
        _note(status[block], survey(cells[block], own, method, room.fresh[0]))


@compiled
def next_step(t: float, target: float, rate: float, pace: Pace) -> tuple[float, float]:
    """Return the step to take and the time that it reaches. It leaves no sliver before `target`."""
    left = target - t
    dt = pace.dt or left / max(np.ceil(left * max(rate / pace.cfl, 1 / pace.longest) - 1e-9), 1.0)
    return (left, target) if left <= dt * (1 + 1e-7) else (dt, t + dt)


@compiled
def _share(piece: int, pieces: int, size: int) -> tuple[int, int]:
    return piece * size // pieces, (piece + 1) * size // pieces


@compiled
def _fastest(status: Records, rate: float, place: int) -> tuple[float, int]:
    for block in range(len(status)):
        if status[block].rate > rate:
            rate, place = status[block].rate, block * LANES + status[block].lane
    return rate, place


@compiled
def _list_active(status: Records, starts: Indices, near: Indices, active: Indices) -> int:
    count = 0
    for block in range(len(status)):
        wanted = status[block].fed
        for entry in range(starts[block], starts[block + 1]):
            wanted += status[near[entry]].awake
        active[count], status[block].waiting = block, int(wanted > 0)
        count += wanted > 0
    for block in active[:count]:
        waiting = 0
        for entry in range(starts[block], starts[block + 1]):
            waiting += status[near[entry]].waiting > 0
        status[block].waiting = waiting
    return count


@compiled
def _release(status: Records, blocks: Indices, first: int, last: int, ready: Indices) -> int:
    """Tell the `blocks` in this share that one more has its traces; list those that are `ready`."""
    count = 0
    for block in blocks:
        if first <= block <= last and status[block].waiting > 0:
            status[block].waiting -= 1
            ready[count] = block
            count += status[block].waiting == 0
    return count


@compiled
def _note(status: Record, fastest: tuple[float, int]) -> None:
    status.rate, status.lane = fastest
    status.awake = 2 if status.rate > 0 else max(status.awake - 1, 0)
