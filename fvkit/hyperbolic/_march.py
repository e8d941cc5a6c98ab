"""The explicit time step, in stages: one, Heun's two, or those of local steps.

A stage makes the states on the sides, if there are any, and then updates each block from its own
fluxes. A cell sums its faces in a fixed order, so the result does not depend on the threads.
"""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._compiled import prange, thread_count, threaded, uncounted
from fvkit._memory import Runs, aligned, prefetch, prefetch_at, prefetch_entries
from fvkit._sharing import deal, new_queue, next_item
from fvkit.hyperbolic._blocks import (
    FOUR,
    LANES,
    THREE,
    TWO,
    WITHIN,
    Blocks,
    Layout,
    Record,
    Sides,
    side_at,
)
from fvkit.hyperbolic._fluxes import GODUNOV, ROWS, Formula, face_fluxes
from fvkit.hyperbolic._limiters import Carriage, Reconstruction, new_work, reconstruct
from fvkit.hyperbolic._native import BLOCK
from fvkit.hyperbolic._stencil import Spans
from fvkit.hyperbolic._update import Limits, clip, update
from fvkit.hyperbolic._waves import Waves


class Clock(NamedTuple):
    """The step, and how it is divided."""

    dt: float
    depth: int  # of local steps
    heun: bool


class Workspace(NamedTuple):
    """What a step keeps between its stages, and then room for each worker."""

    states: Floats  # row after row
    cells: NDArray[Any]
    faces: Floats
    fluxes: Floats
    inside: Mask
    queue: Indices

    @classmethod
    def of(cls, layout: Layout, reconstructed: bool) -> "Workspace":
        workers = min(thread_count(), len(layout.extents))
        return cls(
            aligned(layout.entries.size * reconstructed),
            new_work(workers),
            aligned(workers, len(ROWS), BLOCK),
            aligned(workers, (2 * layout.most_slots // BLOCK + 2) * BLOCK),
            np.ones(workers, bool),
            new_queue(workers),
        )


@threaded
def march(
    first: int,
    last: int,
    clock: Clock,
    buffers: Floats,
    current: int,
    limits: Limits,
    blocks: Blocks,
    spans: Spans,
    sides: Sides,
    weights: Floats,
    carriage: Carriage,
    waves: Waves,
    formula: Formula,
    method: Reconstruction,
    imposed: Floats,
    entered: Floats,
    gains: Floats,
    space: Workspace,
) -> tuple[int, int]:
    """Take the stages from `first` to `last`, counted from the start of a step.

    A step starts from row `current` of the `buffers`, and works in the other. When it is whole the
    rows swap, and its `gains` are added to what `entered` through each port. Returns the stage
    reached, which is before `last` if that stage left the range, and the current row.
    """
    stages, workers = 2 if clock.heun else 1 << clock.depth, len(space.inside)
    for count in range(first, last):
        stage, old, new = count % stages, buffers[current], buffers[1 - current]
        u = new if stage else old
        renewed, updated = _due(blocks.extents, stage, clock)
        if len(space.states):
            deal(space.queue, renewed)
            for worker in prange(workers):
                _renew(np.int64(worker), clock, u, blocks, sides, carriage, waves, method, space)
        deal(space.queue, updated)
        for worker in prange(workers):
            _advance(
                np.int64(worker), stage, clock, old, new, limits, blocks, spans, weights, waves,
                formula, imposed, gains, space,
            )  # fmt: skip
        if not _all(space.inside):
            return count, current
        if stage == stages - 1:
            for port in range(len(entered)):
                entered[port] += gains[port]
            current = 1 - current
    return last, current


@uncounted
def _due(extents: NDArray[Any], stage: int, clock: Clock) -> tuple[int, int]:
    """How many blocks get new states in this stage, and how many get new values."""
    if stage == 0 or clock.heun:
        return len(extents), len(extents)
    renewed = updated = 0
    while updated < len(extents) and stage % (1 << extents[updated].pace) == 0:
        renewed += stage % (1 << extents[updated].level) == 0
        updated += 1
    return renewed, updated


@uncounted
def _step(clock: Clock, level: int) -> float:
    return clock.dt / (1 << max(clock.depth - level, 0))


@uncounted
def _renew(
    worker: int,
    clock: Clock,
    u: Floats,
    blocks: Blocks,
    sides: Sides,
    carriage: Carriage,
    waves: Waves,
    method: Reconstruction,
    space: Workspace,
) -> None:
    """Make the states on the sides of blocks from the queue."""
    index = next_item(space.queue, worker)
    while index >= 0:
        block, coming = _with_next(blocks.extents, index)
        prefetch_at(u, blocks.halo_cells[coming.first_halo : coming.end_halo])
        reconstruct(
            block, u, _step(clock, block.level), blocks.inverse_capacities, sides, carriage, waves,
            method, space.cells[worker], space.states,
        )  # fmt: skip
        index = next_item(space.queue, worker)


@uncounted
def _with_next(extents: NDArray[Any], index: int) -> tuple[Record, Record]:
    return extents[index], extents[min(index + 1, len(extents) - 1)]


@uncounted
def _advance(
    worker: int,
    stage: int,
    clock: Clock,
    old: Floats,
    new: Floats,
    limits: Limits,
    blocks: Blocks,
    spans: Spans,
    weights: Floats,
    waves: Waves,
    formula: Formula,
    imposed: Floats,
    gains: Floats,
    space: Workspace,
) -> None:
    """Update blocks from the queue, and note whether all their values are in range, so not NaN."""
    u, rows, fluxes = new if stage else old, space.faces[worker], space.fluxes[worker]
    states, inside = space.states if len(space.states) else u, True
    inverses = blocks.inverse_capacities
    index = next_item(space.queue, worker)
    while index >= 0:
        block, coming = _with_next(blocks.extents, index)
        dt, start = _step(clock, block.pace), block.first_slot
        slots, held = block.end_slot - start, space.states[coming.first_row * LANES :]
        while start < block.end_slot:
            port = start >= block.port_slot
            stop = min(start + BLOCK, block.end_slot if port else block.port_slot)
            done, ahead = start - block.first_slot, start + slots
            coming_runs = (
                blocks.pairs[ahead:], weights[0, ahead:], held[done:], held[slots + done :]
            )  # fmt: skip
            pairs = blocks.pairs[start:stop]
            _gather(states, u if port else states, pairs, port, limits, rows, coming_runs)
            # The boundary Riemann problem is always solved exactly.
            chosen = Formula(GODUNOV, 0.0, 0) if port else formula
            out = fluxes[done : stop - block.first_slot]
            face_fluxes(rows, start, dt, spans, weights, waves, chosen, out)
            start = stop
        _impose(block, imposed, fluxes, dt / 2 if clock.heun else dt, stage, gains)
        prefetch_at(states, blocks.halo_states[coming.first_halo : coming.end_halo])
        outflows = space.cells[worker].outflow[: block.stop - block.start]
        by_cell = old[block.stop :], new[block.stop :], inverses[block.stop :]
        _sum_outflows(block, blocks.sides, fluxes, outflows, by_cell)
        prefetch(blocks.sides[coming.first_row * LANES : coming.end_row * LANES])
        inside &= update(block, old, new, dt, inverses, outflows, limits, stage > 0, clock.heun)
        index = next_item(space.queue, worker)
    # Numba would drop this store from the body of a `prange`, since its array is in a tuple.
    space.inside[worker] = inside


@uncounted
def _gather(
    near: Floats,
    far: Floats,
    pairs: NDArray[Any],
    port: bool,
    limits: Limits,
    rows: Floats,
    ahead: Runs,
) -> None:
    """Put the states of some slots in the first two `rows`."""
    left, right = rows[0], rows[1]
    whole = 0 if port else len(pairs) - len(pairs) % 8
    for start in range(0, whole, 8):
        for lane in range(8):
            at = np.uint64(start + lane)
            left[at], right[at] = near[pairs[at].left], far[pairs[at].right]
        prefetch_entries(ahead, start)
    for i in range(whole, len(pairs)):
        one, other = pairs[i].left, pairs[i].right
        left[i], right[i] = near[one], near[one] if port and other == WITHIN else far[other]
    if limits.clip_low > -np.inf:
        for i in range(len(pairs)):
            left[i], right[i] = clip(left[i], limits), clip(right[i], limits)


@uncounted
def _impose(
    block: Record, imposed: Floats, fluxes: Floats, dt: float, stage: int, gains: Floats
) -> None:
    imposed, gains = imposed[block.first_port :], gains[block.first_port :]
    fluxes = fluxes[block.port_slot - block.first_slot :]
    for port in range(block.end_slot - block.port_slot):
        fluxes[port] -= imposed[port]
        gains[port] = (gains[port] if stage else 0.0) - dt * fluxes[port]


@uncounted
def _sum_outflows(
    block: Record, sides: Indices, fluxes: Floats, outflows: Floats, ahead: Runs
) -> None:
    count = block.end_slot - block.first_slot
    negatives = fluxes[count:]
    for i in range(count):
        negatives[i] = -fluxes[i]
    negatives[count] = 0.0
    places, width = sides[block.first_row * LANES :], block.end_row - block.first_row
    if width == 2:
        _sum_rows(TWO, places, fluxes, outflows, ahead)
    elif width == 3:
        _sum_rows(THREE, places, fluxes, outflows, ahead)
    elif width == 4:
        _sum_rows(FOUR, places, fluxes, outflows, ahead)
    else:
        _sum_rows(range(width), places, fluxes, outflows, ahead)


@uncounted
def _sum_rows(rows: Sized, places: Indices, fluxes: Floats, outflows: Floats, ahead: Runs) -> None:
    for start in range(0, len(outflows), 8):  # spare lanes come along, and take the first flux
        for lane in range(8):
            i = np.uint64(start + lane)
            outflow = fluxes[places[i]]
            for row in range(1, len(rows)):
                outflow += fluxes[places[side_at(row, start + lane)]]
            outflows[i] = outflow
        prefetch_entries(ahead, start)


@uncounted
def _all(flags: Mask) -> bool:
    return bool(flags.all())
