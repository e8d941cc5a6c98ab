"""Time steps: the clock sets each substep, its jobs are scheduled, and the threads do them."""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.clock import (
    StepLimits,
    close_substep,
    limiting_rate,
    look_up,
    next_substep,
)
from fvkit._explicit.blocks.prefetch import look_ahead
from fvkit._explicit.blocks.records import LANES, Records
from fvkit._explicit.blocks.tasks import RECONSTRUCT, TaskList, prepare_substep
from fvkit._explicit.shallow import boundary_faces, update
from fvkit._explicit.shallow.gauges import Gauges, note
from fvkit._explicit.shallow.reconstruction import fetch_water, reconstruct
from fvkit._explicit.shallow.records import Method
from fvkit._explicit.shallow.riemann import inner_fluxes
from fvkit._explicit.shallow.series import SeriesTable, read_series
from fvkit._jit.compiler import compiled, no_refcount
from fvkit._jit.loops import rolled
from fvkit._jit.memory import prefetch_entries
from fvkit._jit.simd import VECTOR
from fvkit._jit.threads import fill_queue, next_item, parallel_for, parallel_kernel

_SAFE = 1 - 1e-9  # of a limit: closer cases are for the stepper to judge


class BlockLists(NamedTuple):
    """Entry k of each array of starts is where the items of block or group k begin."""

    rows: Indices
    halo_starts: Indices
    halo: Indices
    face_starts: Indices
    source_starts: Indices
    group_starts: Indices
    groups: Indices  # the boundary faces of each discharge


class Arrays(NamedTuple):
    """All the records of a run."""

    clocks: Records  # just one
    status: Records
    cells: Records
    forcing: Records  # one for each block, or one for all
    sides: Records
    traces: Records
    boundary: Records
    sources: Records
    soil: Records  # for each block, or empty
    fluxes: Floats  # the discharge out of each side, or empty


class Scratch(NamedTuple):
    """Working space, with a row for each worker."""

    slopes: Records
    riemann_states: Records
    outflows: Records
    new: Records
    cursors: Records
    queue: Indices


@parallel_kernel
def march(
    pool: int,
    t: float,
    target: float,
    count: int,
    limits: StepLimits,
    method: Method,
    lists: BlockLists,
    tasks: TaskList,
    arrays: Arrays,
    scratch: Scratch,
    gauges: Gauges,
    series: SeriesTable,
    reading: bool,
    rain_stiffness: float,
) -> tuple[float, int]:
    """Take up to `count` steps towards `target`, or just one substep if `count` is zero.

    It stops before a substep that is not stable. If it is `reading` the series for itself, it also
    stops where they call for a shorter one. Returns the time and the steps completed.
    """
    taken, clock, dt = 0, arrays.clocks[0], limits.dt
    while True:
        if reading:
            dt = _fed_substep(t, target, limits, method.g, lists, arrays, series, rain_stiffness)
            if dt == 0:
                return t, taken
        fixed = StepLimits(
            dt,
            limits.cfl,
            limits.longest,
            limits.span,
            limits.least_inverse_length,
            limits.most_inverse_length,
        )
        reached = prepare_substep(t, target, fixed, lists.rows, tasks, arrays)
        if reached == t:
            return t, taken
        for phase in rolled(2):
            fill_queue(scratch.queue, tasks.starts.shape[1] - 1)
            job = tasks.jobs[phase], tasks.starts[phase], reached, method, lists, arrays, scratch
            parallel_for(pool, len(scratch.queue), _work, job)
        t = reached
        if close_substep(clock):
            note(gauges, t, arrays.cells)
            taken += 1
        measure(method.g, lists, arrays)
        if taken >= count:
            return t, taken


@no_refcount
def _fed_substep(
    t: float,
    target: float,
    limits: StepLimits,
    g: float,
    lists: BlockLists,
    arrays: Arrays,
    series: SeriesTable,
    rain_stiffness: float,
) -> float:
    """Read the data for the next substep, and return its length: zero, if that proves too long."""
    clock = arrays.clocks[0]
    before = clock.rate, clock.speed, clock.place
    dt, end = next_substep(clock, t, target, limiting_rate(clock), limits)
    rain, wells = read_series(series, t, end, arrays.boundary, arrays.sources, arrays.forcing)
    stiffness = rain_stiffness + g * (rain * limits.most_inverse_length**2 + wells)
    measure(g, lists, arrays)
    if end > t and dt * limiting_rate(clock) <= 1 and (limits.dt or dt**3 * stiffness < _SAFE):
        return float(dt)
    clock.rate, clock.speed, clock.place = before
    return 0.0


@no_refcount
def _work(
    worker: int,
    jobs: Indices,
    starts: Indices,
    reached: float,
    method: Method,
    lists: BlockLists,
    arrays: Arrays,
    scratch: Scratch,
) -> None:
    """Do the jobs in pieces of the work from the queue."""
    clocks, status, cells, forcing, sides, traces, boundary, sources, soil, fluxes = arrays
    clock, rows, exterior = clocks[0], lists.rows, len(status) * LANES
    outflows, new, cursor = scratch.outflows[worker], scratch.new[worker], scratch.cursors[worker]
    piece = next_item(scratch.queue, worker)
    while piece >= 0:
        for at in range(starts[piece], starts[piece + 1]):
            b, coming = jobs[at] >> 1, jobs[min(at + 1, starts[-1] - 1)]
            look_ahead(cursor, jobs[at : starts[-1]], rows, cells, sides, traces)
            cell, force, own = cells[b], forcing[min(b, len(forcing) - 1)], status[b]
            own_sides = sides[rows[b] : rows[b + 1]]
            own_faces = boundary[lists.face_starts[b] : lists.face_starts[b + 1]]
            if coming & 1 == RECONSTRUCT:
                span = lists.halo_starts[coming >> 1 :]
                fetch_water(cells, lists.halo[span[0] : span[1]])
            if jobs[at] & 1 == RECONSTRUCT:
                look_up(clock.planned, cell.level, np.int64(own.opening), new.dt)
                if len(own_faces):
                    boundary_faces.fill_exterior(own_faces, cells, own_sides, sides, method)
                own_traces, slopes = traces[rows[b] : rows[b + 1]], scratch.slopes[worker]
                reconstruct(cells, b, force, own_sides, own_traces, method, new.dt, slopes, cursor)
                continue
            look_up(clock.elapsed, cell.update_level, clock.closing, new.dt)
            work, first = scratch.riemann_states[worker], rows[b]
            for line in rolled(LANES // VECTOR * method.momentum_sources):
                prefetch_entries((force.roughness,), line * VECTOR)
            inner_fluxes(
                cell,
                own_sides,
                traces,
                first,
                exterior,
                method,
                new.dt,
                work,
                outflows,
                fluxes,
                cursor,
            )
            if len(own_faces):
                boundary_faces.boundary_fluxes(
                    own_faces, cell, traces, new.dt, method.g, outflows, fluxes
                )
            update.apply_outflows(cell, outflows, new)
            if method.raining or method.infiltrating:
                look_up(clock.elapsed, cell.level, clock.closing, new.exposure)
            if method.raining:
                update.add_rain(cell, force, new, own)
            if method.infiltrating:
                update.infiltrate(soil[b], method.dry, new)
            own_sources = sources[lists.source_starts[b] : lists.source_starts[b + 1]]
            update.add_point_sources(cell, own_sources, new)
            if method.windy:
                update.add_wind(force, new)
            changed = update.list_changed(cell, new)
            if method.momentum_sources:
                update.apply_momentum_sources(cell, force, method, new, changed)
            update.commit(cell, reached, method.dry, new, changed)
            update.measure_speeds(cell, force, own_sides, method, own)
        piece = next_item(scratch.queue, worker)


@compiled
def measure(g: float, lists: BlockLists, arrays: Arrays) -> None:
    """Tell the clock of the greatest Courant rate and wave speed."""
    clock, status, cells, boundary = arrays.clocks[0], arrays.status, arrays.cells, arrays.boundary
    for group in rolled(len(lists.group_starts) - 1):
        members = lists.groups[lists.group_starts[group] : lists.group_starts[group + 1]]
        boundary_faces.share_discharge(boundary, members, cells, g)
    rate, speed, place = boundary_faces.boundary_speeds(boundary, cells, g)
    for block in rolled(len(status)):
        speed = max(speed, status[block].speed)
        if status[block].rate > rate:
            rate, place = status[block].rate, block * LANES + status[block].lane
    clock.rate, clock.speed, clock.place = rate, speed, place


@compiled
def begin(blocks: Indices, method: Method, rows: Indices, arrays: Arrays) -> None:
    """Derive from new water in some `blocks` what a step would have left behind."""
    status, cells, forcing, sides = arrays.status, arrays.cells, arrays.forcing, arrays.sides
    for k in rolled(len(blocks)):
        block = blocks[k]
        force = forcing[min(block, len(forcing) - 1)]
        update.set_drag(cells[block], force, method)
        own = sides[rows[block] : rows[block + 1]]
        update.measure_speeds(cells[block], force, own, method, status[block])
