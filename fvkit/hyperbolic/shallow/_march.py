"""Time steps over the blocks that hold water or lie beside it.

A block writes only its own records, so the result does not depend on the number of threads.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Indices
from fvkit._compiled import compiled, prange, threaded
from fvkit.hyperbolic.shallow._blocks import LANES, Method, Record, Records
from fvkit.hyperbolic.shallow._fluxes import cross_sides
from fvkit.hyperbolic.shallow._ports import cross_ports, fill_ghosts, share_discharge
from fvkit.hyperbolic.shallow._reconstruction import reconstruct
from fvkit.hyperbolic.shallow._update import (
    add_rain,
    add_springs,
    apply_losses,
    resist,
    settle,
    survey,
)

# `rate` is the Courant number for a unit step, set by the cell in `lane`. `awake` counts down once
# the block is dry, which gives it a step to clear its traces. Water may appear in a `fed` block.
# `entered` and `lost` are the account of the rain.
STATUS = np.dtype(
    [("rate", float), ("entered", float), ("lost", float)]
    + [(name, np.int64) for name in ("lane", "awake", "fed")]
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
    slopes, crossing, losses, fresh = room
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
        n_active = _list_active(status, lists.near_starts, lists.near, active)
        for piece in prange(pieces):
            for k in range(*_share(np.int64(piece), pieces, n_active)):
                block = active[k]
                first, last = rows[block], rows[block + 1]
                reconstruct(
                    cells, block, forcing[min(block, last_forcing)], sides[first:last],
                    traces[first:last], dt, method, slopes[piece],
                )  # fmt: skip
        for piece in prange(pieces):
            for k in range(*_share(np.int64(piece), pieces, n_active)):
                block = active[k]
                cell, force = cells[block], forcing[min(block, last_forcing)]
                own, lost, new = sides[rows[block] : rows[block + 1]], losses[piece], fresh[piece]
                cross_sides(
                    cell, own, traces, rows[block], first_ghost, method, crossing[piece], lost
                )
                own_ports = ports[port_starts[block] : port_starts[block + 1]]
                cross_ports(own_ports, cell, traces, dt, method.g, lost)
                apply_losses(cell, lost, dt, new)
                if method.raining:
                    add_rain(cell, force, dt, new, status[block])
                add_springs(cell, springs[spring_starts[block] : spring_starts[block + 1]], dt, new)
                if method.resisted:
                    resist(cell, force, dt, method, new)
                settle(cell, reached, method.dry, new)
                _note(status[block], survey(cell, own, method, new))
        t, taken = reached, taken + 1


@threaded
def begin(
    method: Method, rows: Indices, status: Records, cells: Records, sides: Records, room: Room
) -> None:
    """Set the `status` of the initial water."""
    for block in range(len(status)):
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
        wanted, entry = status[block].fed + status[block].awake, starts[block]
        while not wanted and entry < starts[block + 1]:
            wanted, entry = status[near[entry]].awake, entry + 1
        active[count] = block
        count += wanted > 0
    return count


@compiled
def _note(status: Record, fastest: tuple[float, int]) -> None:
    status.rate, status.lane = fastest
    status.awake = 2 if status.rate > 0 else max(status.awake - 1, 0)
