"""Time steps: the clock sets each substep, the agenda lists its jobs, and the threads do them."""

from typing import NamedTuple

from fvkit._arguments import Indices
from fvkit._explicit.shallow.boundary_faces import (
    cross_ports,
    fill_ghosts,
    share_discharge,
    survey_ports,
)
from fvkit._explicit.shallow.clock import (
    Pace,
    close_substep,
    limiting_rate,
    look_up,
    next_substep,
    open_step,
    open_substep,
)
from fvkit._explicit.shallow.prefetch import aim, fetch_water
from fvkit._explicit.shallow.reconstruction import reconstruct
from fvkit._explicit.shallow.records import LANES, Method, Records
from fvkit._explicit.shallow.riemann import cross_sides
from fvkit._explicit.shallow.tasks import RENEW, Agenda, draw_up
from fvkit._explicit.shallow.update import (
    add_rain,
    add_springs,
    apply_losses,
    resist,
    set_drag,
    settle,
    survey,
)
from fvkit._jit.compiler import compiled, fingerprinted, no_refcount
from fvkit._jit.threads import parallel_for, parallel_kernel
from fvkit._jit.work_stealing import fill_queue, next_item


class Lists(NamedTuple):
    """Entry k of each array of starts is where the items of block or group k begin."""

    rows: Indices
    fringe_starts: Indices
    fringe: Indices
    port_starts: Indices
    spring_starts: Indices
    group_starts: Indices
    groups: Indices  # the ports of each discharge


class Room(NamedTuple):
    """Working space, with a row for each worker."""

    crossing: Records
    losses: Records
    fresh: Records
    errands: Records
    queue: Indices


@parallel_kernel
def march(
    pool: int,
    t: float,
    target: float,
    count: int,
    pace: Pace,
    method: Method,
    lists: Lists,
    agenda: Agenda,
    clocks: Records,
    status: Records,
    cells: Records,
    forcing: Records,
    sides: Records,
    traces: Records,
    ports: Records,
    springs: Records,
    room: Room,
) -> tuple[float, int]:
    """Take up to `count` steps towards `target`, or just one substep if `count` is zero.

    It stops before a substep that is not stable. Returns the time and the steps completed.
    """
    taken = 0
    while True:
        reached = _prepare(t, target, pace, lists.rows, agenda, clocks, status, cells, sides)
        if reached == t:
            return t, taken
        for phase in range(2):
            fill_queue(room.queue, agenda.starts.shape[1] - 1)
            parallel_for(pool, len(room.queue), _work, (
                agenda.jobs[phase], agenda.starts[phase], reached, method, lists, clocks, status,
                cells, forcing, sides, traces, ports, springs, room,
            ))  # fmt: skip
        t, taken = reached, taken + close_substep(clocks[0])
        measure(method.g, lists, clocks, status, cells, ports)
        if taken >= count:
            return t, taken


@no_refcount
def _work(
    worker: int,
    jobs: Indices,
    starts: Indices,
    reached: float,
    method: Method,
    lists: Lists,
    clocks: Records,
    status: Records,
    cells: Records,
    forcing: Records,
    sides: Records,
    traces: Records,
    ports: Records,
    springs: Records,
    room: Room,
) -> None:
    """Do the jobs in pieces of the work from the queue."""
    clock, rows, first_ghost = clocks[0], lists.rows, len(status) * LANES
    lost, new, errand = room.losses[worker], room.fresh[worker], room.errands[worker]
    piece = next_item(room.queue, worker)
    while piece >= 0:
        for turn in range(starts[piece], starts[piece + 1]):
            b, coming = jobs[turn] >> 1, jobs[min(turn + 1, starts[-1] - 1)]
            aim(errand, coming >> 1, rows, cells, sides, traces)
            cell, force, own = cells[b], forcing[min(b, len(forcing) - 1)], status[b]
            own_sides = sides[rows[b] : rows[b + 1]]
            own_ports = ports[lists.port_starts[b] : lists.port_starts[b + 1]]
            if coming & 1 == RENEW:
                span = lists.fringe_starts[coming >> 1 :]
                fetch_water(cells, lists.fringe[span[0] : span[1]])
            if jobs[turn] & 1 == RENEW:
                look_up(clock.planned, cell.level, own.opening, new.dt)
                fill_ghosts(own_ports, cells, own_sides, sides, method)
                reconstruct(
                    cells,
                    b,
                    force,
                    own_sides,
                    traces[rows[b] : rows[b + 1]],
                    method,
                    new.dt,
                    errand,
                )
                continue
            look_up(clock.elapsed, cell.pace, clock.closing, new.dt)
            cross_sides(
                cell, own_sides, traces, rows[b], first_ghost, method, room.crossing[worker], lost,
                errand,
            )  # fmt: skip
            cross_ports(own_ports, cell, traces, new.dt, method.g, lost)
            apply_losses(cell, lost, new)
            if method.raining:
                look_up(clock.elapsed, cell.level, clock.closing, new.exposure)
                add_rain(cell, force, new, own)
            add_springs(cell, springs[lists.spring_starts[b] : lists.spring_starts[b + 1]], new)
            if method.resisted:
                resist(cell, force, method, new)
            settle(cell, reached, method.dry, new)
            survey(cell, own_sides, method, own)
        piece = next_item(room.queue, worker)


@no_refcount
def _prepare(
    t: float,
    target: float,
    pace: Pace,
    rows: Indices,
    agenda: Agenda,
    clocks: Records,
    status: Records,
    cells: Records,
    sides: Records,
) -> float:
    """Set the clock and the agenda. Returns the time to be reached, or `t` if it cannot be."""
    clock = clocks[0]
    rate = limiting_rate(clock)
    dt, reached = next_substep(clock, t, target, rate, pace)
    if not (reached > t and dt * rate <= 1 + 1e-6):
        return t
    if clock.substep == 0:
        open_step(clock, dt, pace)
    open_substep(clock, dt, target - t, reached >= target)
    draw_up(agenda, status, clock, cells, rows, sides)
    return float(reached)


@compiled
@fingerprinted
def measure(
    g: float, lists: Lists, clocks: Records, status: Records, cells: Records, ports: Records
) -> None:
    """Tell the clock of the greatest Courant rate and wave speed."""
    for group in range(len(lists.group_starts) - 1):
        members = lists.groups[lists.group_starts[group] : lists.group_starts[group + 1]]
        share_discharge(ports, members, cells, g)
    rate, speed, place = survey_ports(ports, cells, g)
    for block in range(len(status)):
        speed = max(speed, status[block].speed)
        if status[block].rate > rate:
            rate, place = status[block].rate, block * LANES + status[block].lane
    clocks[0].rate, clocks[0].speed, clocks[0].place = rate, speed, place


@compiled
@fingerprinted
def begin(
    blocks: Indices,
    method: Method,
    rows: Indices,
    status: Records,
    cells: Records,
    forcing: Records,
    sides: Records,
) -> None:
    """Derive from new water in some `blocks` what a step would have left behind."""
    for block in blocks:
        set_drag(cells[block], forcing[min(block, len(forcing) - 1)], method)
        own = sides[rows[block] : rows[block + 1]]
        survey(cells[block], own, method, status[block])
