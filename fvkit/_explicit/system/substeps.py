"""Time steps: the clock sets each substep, its jobs are scheduled, and the threads do them."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.clock import StepLimits, close_substep, look_up
from fvkit._explicit.blocks.prefetch import set_cursor
from fvkit._explicit.blocks.records import Record, Records
from fvkit._explicit.blocks.tasks import RECONSTRUCT, TaskList, prepare_substep
from fvkit._explicit.system.fluxes import apply_fluxes, count_boundary_fluxes, hll, set_outside
from fvkit._explicit.system.reconstruction import extrapolate, gather_rows, predict, renew
from fvkit._explicit.system.records import Arrays, BoundaryArrays, Method, Scratch
from fvkit._explicit.system.speeds import measure_block
from fvkit._jit.compiler import compiled, no_refcount
from fvkit._jit.loops import rolled
from fvkit._jit.table_callbacks import call_tables
from fvkit._jit.threads import fill_queue, next_item, parallel_for, parallel_kernel

_SURGE = 3  # a step fails if the waves that it made would have had this Courant number in it


@parallel_kernel
def march(
    pool: int,
    t: float,
    target: float,
    count: int,
    limits: StepLimits,
    method: Method,
    tasks: TaskList,
    arrays: Arrays,
    boundary: BoundaryArrays,
    scratch: Scratch,
) -> tuple[float, int]:
    """Take up to `count` steps towards `target`, or just one substep if `count` is zero.

    It stops before a substep that is not stable. Returns the time and the steps completed.
    """
    taken = 0
    while True:
        reached = prepare_substep(t, target, limits, arrays.rows, tasks, arrays)
        if reached == t:
            return t, taken
        for phase in rolled(2):
            fill_queue(scratch.queue, tasks.starts.shape[1] - 1)
            job = tasks.jobs[phase], tasks.starts[phase], method, arrays, boundary, scratch
            parallel_for(pool, len(scratch.queue), _work, job)
        t, taken = reached, taken + close_substep(arrays.clocks[0])
        measure(arrays.clocks[0], arrays.status, boundary.fastest)
        if taken >= count:
            return t, taken


@no_refcount
def _work(
    worker: int,
    jobs: Indices,
    starts: Indices,
    method: Method,
    arrays: Arrays,
    boundary: BoundaryArrays,
    scratch: Scratch,
) -> None:
    """Do the jobs in pieces of the work from the queue."""
    clock, rows, n, cursor = arrays.clocks[0], arrays.rows, method.unknowns, scratch.cursors[worker]
    around, fluxes = scratch.around[worker], scratch.fluxes[worker]
    spare, steps = scratch.spare[worker], scratch.steps[worker]
    piece = next_item(scratch.queue, worker)
    while piece >= 0:
        for at in range(starts[piece], starts[piece + 1]):
            b, coming = jobs[at] >> 1, jobs[min(at + 1, starts[-1] - 1)] >> 1
            set_cursor(cursor, coming, rows, arrays.values, arrays.sides, arrays.traces)
            cursor.start[3] = arrays.cells[coming:].ctypes.data
            cursor.stop[3] = cursor.start[3] + arrays.cells.itemsize
            cell, values = arrays.cells[b], arrays.values[b]
            conserved = values[method.first_unknown :]
            own, status = slice(rows[b], rows[b + 1]), arrays.status[b]
            sides, traces = arrays.sides[own], arrays.traces[own]
            speeds = fluxes if method.riemann else arrays.speeds[own]  # only HLL needs them kept
            renewing = jobs[at] & 1 == RECONSTRUCT
            if method.second_order or not renewing:
                tables, count = (arrays.values, n) if renewing else (arrays.traces, len(traces[0]))
                for row in rolled(len(sides)):
                    places = sides[row].neighbour if renewing else sides[row].twin
                    gather_rows(tables, places, count, around[row], cursor)
                set_outside(boundary, b, values, sides, method, not renewing, around)
            if renewing:
                look_up(clock.planned, cell.level, status.opening, steps)
                if method.second_order:
                    extrapolate(cell, values, sides, around, n, cursor)
                    predict(
                        cell,
                        conserved,
                        values,
                        sides,
                        traces,
                        steps,
                        method,
                        around,
                        fluxes,
                        spare,
                        cursor,
                    )
                for row in rolled(len(sides)):
                    if not method.second_order:
                        renew(values, n, steps, traces[row])
                    if not method.riemann:
                        renew(speeds[row], 2, steps, traces[row, n + method.coefficients :])
                continue
            look_up(clock.elapsed, cell.update_level, clock.closing, steps)
            for row in rolled(len(sides)):
                normal = sides[row].nx
                if method.riemann:
                    call_tables(method.riemann, traces[row], around[row], normal, fluxes[row])
                else:
                    hll(traces[row], around[row], normal, method, spare, fluxes[row])
            count_boundary_fluxes(boundary, b, sides, steps, fluxes)
            apply_fluxes(cell, conserved, sides, fluxes, steps, 1.0, n, conserved, cursor)
            measure_block(
                cell, conserved, values, sides, method, arrays.scales, spare, speeds, status
            )
        piece = next_item(scratch.queue, worker)


@compiled
def measure(clock: Record, status: Records, outside: Floats) -> None:
    """Tell the clock of the greatest Courant rate and wave speed, here or `outside`."""
    rate = speed = 0.0
    for block in rolled(len(status)):
        rate, speed = max(rate, status[block].rate), max(speed, status[block].speed)
    clock.rate = np.inf if rate * clock.dt > _SURGE else max(rate, outside[0])
    clock.speed = max(speed, outside[1])


@compiled
def begin(blocks: Indices, method: Method, arrays: Arrays, fluxes: Floats, spare: Floats) -> None:
    """Derive from new unknowns in some `blocks` what a step would have left behind."""
    for b in blocks:
        own = slice(arrays.rows[b], arrays.rows[b + 1])
        cell, values = arrays.cells[b], arrays.values[b]
        conserved = values[method.first_unknown :]
        sides, speeds = arrays.sides[own], fluxes if method.riemann else arrays.speeds[own]
        measure_block(
            cell, conserved, values, sides, method, arrays.scales, spare, speeds, arrays.status[b]
        )
