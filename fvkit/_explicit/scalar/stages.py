"""The explicit time step, in stages: one, Heun's two, or those of local steps.

A stage makes the states on the sides, if there are any, and then updates each block from its own
fluxes. A cell sums its faces in a fixed order, so the result does not depend on the threads.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.scalar.blocks import LANES, WITHIN, Blocks, Record, ScalarBlocks, Sides
from fvkit._explicit.scalar.flux_table import Waves
from fvkit._explicit.scalar.fluxes import ROWS, Formula, face_fluxes, godunov_fluxes
from fvkit._explicit.scalar.limiters import AdvectionWeights, Reconstruction, reconstruct
from fvkit._explicit.scalar.solution import Limits, clip, update
from fvkit._explicit.scalar.stencil import FaceSizes
from fvkit._jit.callbacks import BLOCK
from fvkit._jit.compiler import no_refcount, thread_count
from fvkit._jit.memory import Runs, aligned, prefetch_at, prefetch_entries
from fvkit._jit.simd import VECTOR, gather, lanes, splat
from fvkit._jit.threads import fill_queue, new_queue, next_item, parallel_for, parallel_kernel

_NO_SIDES = Sides(
    neighbours=np.empty(0, np.uint32),
    fits=np.empty((0, 0)),
    arms=np.empty((0, 0)),
    axis=0,
    exposed=np.empty(0, bool),
    triangular=np.empty(0, bool),
)


class Clock(NamedTuple):
    """The step, and how it is divided."""

    dt: float
    depth: int  # of local steps
    heun: bool


class Discretisation(NamedTuple):
    """The flux and the scheme, in the order of the blocks. It changes with velocity and range."""

    weights: Floats
    advection: AdvectionWeights
    waves: Waves
    formula: Formula | None
    method: Reconstruction


class Workspace(NamedTuple):
    """The geometry, what a step keeps between its stages, and scratch space for each worker."""

    blocks: Blocks
    sizes: FaceSizes
    sides: Sides
    states: Floats  # row after row
    outflows: Floats
    faces: Floats
    fluxes: Floats
    inside: Mask
    queue: Indices
    crossed: Floats  # through each slot in the last step; empty unless there are sections

    @classmethod
    def of(cls, layout: ScalarBlocks, sizes: FaceSizes, sloped: bool, graded: bool) -> "Workspace":
        reconstructed = sloped or graded  # for local steps hold the states
        workers = min(thread_count(), len(layout.extents))
        return cls(
            blocks=layout.blocks(reconstructed),
            sizes=FaceSizes(*(s.take(layout.faces, mode="clip") if len(s) else s for s in sizes)),
            sides=layout.sides() if sloped else _NO_SIDES,
            states=aligned(layout.entries.size * reconstructed),
            outflows=aligned(workers, LANES),
            faces=aligned(workers, len(ROWS), BLOCK),
            fluxes=aligned(workers, (2 * layout.most_slots // BLOCK + 2) * BLOCK),
            inside=np.ones(workers, bool),
            queue=new_queue(workers),
            crossed=np.empty(0),
        )


@parallel_kernel
def march(
    pool: int,
    first: int,
    last: int,
    clock: Clock,
    buffers: Floats,
    current: int,
    limits: Limits,
    scheme: Discretisation,
    imposed: Floats,
    entered: Floats,
    gains: Floats,
    space: Workspace,
) -> tuple[int, int]:
    """Take the stages from `first` to `last`, counted from the start of a step.

    A step starts from row `current` of the `buffers`, and works in the other. When it is whole the
    rows swap, and its `gains` are added to what `entered` through each exchange. Returns the stage
    reached, which is before `last` if that stage left the range, and the current row.
    """
    stages, workers = 2 if clock.heun else 1 << clock.depth, len(space.inside)
    for count in range(first, last):
        stage, old, new = count % stages, buffers[current], buffers[1 - current]
        u = new if stage else old
        reconstructed, updated = _due(space.blocks.extents, stage, clock)
        if len(space.states):
            fill_queue(space.queue, reconstructed)
            parallel_for(pool, workers, _reconstruct_blocks, (clock, u, scheme, space))
        fill_queue(space.queue, updated)
        arguments = stage, clock, old, new, limits, scheme, imposed, gains, space
        parallel_for(pool, workers, _advance, arguments)
        if not space.inside.all():
            return count, current
        if stage == stages - 1:
            for exchange in range(len(entered)):
                entered[exchange] += gains[exchange]
            current = 1 - current
    return last, current


@no_refcount
def _due(extents: NDArray[Any], stage: int, clock: Clock) -> tuple[int, int]:
    """How many blocks get new states in this stage, and how many get new values."""
    if stage == 0 or clock.heun:
        return len(extents), len(extents)
    reconstructed = updated = 0
    while updated < len(extents) and stage % (1 << extents[updated].update_level) == 0:
        reconstructed += stage % (1 << extents[updated].level) == 0
        updated += 1
    return reconstructed, updated


@no_refcount
def _step(clock: Clock, level: int) -> float:
    return clock.dt / (1 << max(clock.depth - level, 0))


@no_refcount
def _reconstruct_blocks(
    worker: int, clock: Clock, u: Floats, scheme: Discretisation, space: Workspace
) -> None:
    """Make the states on the sides of blocks from the queue."""
    blocks, inverses = space.blocks, space.blocks.inverse_capacities
    advection, waves, method = scheme.advection, scheme.waves, scheme.method
    index = next_item(space.queue, worker)
    while index >= 0:
        block, coming = _with_next(blocks.extents, index)
        prefetch_at(u, blocks.halo_cells[coming.first_halo : coming.end_halo])
        dt = _step(clock, block.level)
        reconstruct(block, u, dt, inverses, space.sides, advection, waves, method, space.states)
        index = next_item(space.queue, worker)


@no_refcount
def _with_next(extents: NDArray[Any], index: int) -> tuple[Record, Record]:
    return extents[index], extents[min(index + 1, len(extents) - 1)]


@no_refcount
def _advance(
    worker: int,
    stage: int,
    clock: Clock,
    old: Floats,
    new: Floats,
    limits: Limits,
    scheme: Discretisation,
    imposed: Floats,
    gains: Floats,
    space: Workspace,
) -> None:
    """Update blocks from the queue, and note whether all their values are in range, so not NaN."""
    blocks, weights, waves = space.blocks, scheme.weights, scheme.waves
    u, rows, fluxes = new if stage else old, space.faces[worker], space.fluxes[worker]
    states, inside = space.states if len(space.states) else u, True
    inverses, lefts, rights = blocks.inverse_capacities, blocks.pairs[0], blocks.pairs[1]
    index = next_item(space.queue, worker)
    while index >= 0:
        block, coming = _with_next(blocks.extents, index)
        dt, start = _step(clock, block.update_level), block.first_slot
        slots, held = block.end_slot - start, space.states[coming.first_row * LANES :]
        while start < block.end_slot:
            exchange = start >= block.exchange_slot
            stop = min(start + BLOCK, block.end_slot if exchange else block.exchange_slot)
            done, ahead = start - block.first_slot, start + slots
            coming_runs = (
                lefts[ahead:], rights[ahead:], weights[0, ahead:], held[done:], held[slots + done :]
            )  # fmt: skip
            out = fluxes[done : stop - block.first_slot]
            if exchange:  # the boundary Riemann problem is always solved exactly
                outer = blocks.outer[block.first_exchange + start - block.exchange_slot :]
                _gather_exchanges(states, u, lefts[start:stop], outer, limits, rows)
                godunov_fluxes(rows, start, weights, waves, out)
            else:
                _gather(states, lefts[start:stop], rights[start:stop], limits, rows, coming_runs)
                face_fluxes(rows, start, dt, space.sizes, weights, waves, scheme.formula, out)
            start = stop
        span = dt / 2 if clock.heun else dt
        _impose(block, imposed, fluxes, span, stage, gains)
        for slot in range(block.first_slot, min(block.end_slot, len(space.crossed))):
            before = space.crossed[slot] if stage else 0.0
            space.crossed[slot] = before + span * fluxes[slot - block.first_slot]
        prefetch_at(states, blocks.halo_states[coming.first_halo : coming.end_halo])
        outflows = space.outflows[worker, : block.stop - block.start]
        by_cell = old[block.stop :], new[block.stop :], inverses[block.stop :]
        _sum_outflows(block, blocks.sides, fluxes, outflows, by_cell)
        inside &= update(block, old, new, dt, inverses, outflows, limits, stage > 0, clock.heun)
        index = next_item(space.queue, worker)
    space.inside[worker] = inside


@no_refcount
def _gather(
    states: Floats, lefts: Indices, rights: Indices, limits: Limits, rows: Floats, ahead: Runs
) -> None:
    """Put the states of some slots in the first two `rows`."""
    for start in range(0, len(lefts), VECTOR):
        prefetch_entries(ahead, start)
        i = lanes(start)
        rows[0][i] = clip(states[gather(lefts, i)], limits)
        rows[1][i] = clip(states[gather(rights, i)], limits)


@no_refcount
def _gather_exchanges(
    states: Floats, u: Floats, lefts: Indices, outer: Indices, limits: Limits, rows: Floats
) -> None:
    for i in range(len(lefts)):
        rows[0, i] = clip(states[lefts[i]], limits)
        rows[1, i] = rows[0, i] if outer[i] == WITHIN else clip(u[outer[i]], limits)


@no_refcount
def _impose(
    block: Record, imposed: Floats, fluxes: Floats, dt: float, stage: int, gains: Floats
) -> None:
    imposed, gains = imposed[block.first_exchange :], gains[block.first_exchange :]
    fluxes = fluxes[block.exchange_slot - block.first_slot :]
    for exchange in range(block.end_slot - block.exchange_slot):
        fluxes[exchange] -= imposed[exchange]
        gains[exchange] = (gains[exchange] if stage else 0.0) - dt * fluxes[exchange]


@no_refcount
def _sum_outflows(
    block: Record, sides: Indices, fluxes: Floats, outflows: Floats, ahead: Runs
) -> None:
    count = block.end_slot - block.first_slot
    negatives = fluxes[count:]
    for i in range(count):
        negatives[i] = -fluxes[i]
    negatives[count] = 0.0
    size = (block.end_row - block.first_row) * LANES
    for start in range(0, len(outflows), VECTOR):
        prefetch_entries(ahead, start)
        outflow = splat(0.0)
        for row in range(block.first_row, block.end_row):
            side = row * LANES + start
            prefetch_entries((sides,), side + size)
            outflow += fluxes[gather(sides, lanes(side))]
        outflows[lanes(start)] = outflow
