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
from fvkit.hyperbolic._memory import aligned, prefetch, prefetch_at
from fvkit.hyperbolic._native import BLOCK
from fvkit.hyperbolic._stencil import Spans
from fvkit.hyperbolic._waves import Waves

# Values this small are set to zero: a front's tail would otherwise fill with slow subnormals.
_NEGLIGIBLE = 1e-280


class Clock(NamedTuple):
    """The step, and how it is divided."""

    dt: float
    depth: int  # of local steps
    heun: bool


class Limits(NamedTuple):
    """The range to which states are clipped, and the one that new values must stay in."""

    clip_low: float
    clip_high: float
    low: float
    high: float


class Workspace(NamedTuple):
    """What a step keeps between its stages, and then room for each worker."""

    states: Floats  # row after row
    gains: Floats  # through each port
    cells: NDArray[Any]
    faces: Floats
    fluxes: Floats
    inside: Mask

    @classmethod
    def of(cls, layout: Layout, reconstructed: bool) -> "Workspace":
        workers = min(thread_count(), len(layout.extents))
        return cls(
            aligned(layout.entries.size * reconstructed),
            np.zeros(len(layout.ports)),
            new_work(workers),
            aligned(workers, len(ROWS), BLOCK),
            aligned(workers, (2 * layout.most_slots // BLOCK + 2) * BLOCK),
            np.ones(workers, bool),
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
    space: Workspace,
) -> tuple[int, int]:
    """Take the stages from `first` to `last`, counted from the start of a step.

    A step starts from row `current` of the `buffers`, and works in the other. When it is whole the
    rows swap, and it adds to what `entered`. Returns the stage reached, which is before `last` if
    that stage left the range, and the current row.
    """
    stages, workers = 2 if clock.heun else 1 << clock.depth, len(space.inside)
    for count in range(first, last):
        stage, old, new = count % stages, buffers[current], buffers[1 - current]
        u = new if stage else old
        renewed, updated = _due(blocks.extents, stage, clock)
        if len(space.states):
            for worker in prange(workers):
                for index in range(*_share(renewed, np.int64(worker), workers)):
                    block, dt = blocks.extents[index], _step(clock, blocks.extents[index].level)
                    _foresee(blocks.extents[min(index + 1, renewed - 1)], u, blocks, carriage.rates)
                    reconstruct(
                        block, u, dt, blocks.inverse_capacities, sides, carriage, waves, method,
                        space.cells[worker], space.states,
                    )  # fmt: skip
        for worker in prange(workers):
            start, stop = _share(updated, np.int64(worker), workers)
            _advance(
                start, stop, stage, clock, old, new, limits, blocks, spans, weights, waves,
                formula, imposed, space, np.int64(worker),
            )  # fmt: skip
        if not _all(space.inside):
            return count, current
        if stage == stages - 1:
            for port in range(len(entered)):
                entered[port] += space.gains[port]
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
def _share(count: int, worker: int, workers: int) -> tuple[int, int]:
    return count * worker // workers, count * (worker + 1) // workers


@uncounted
def _step(clock: Clock, level: int) -> float:
    return clock.dt / (1 << max(clock.depth - level, 0))


@uncounted
def _foresee(block: Record, u: Floats, blocks: Blocks, rates: Floats) -> None:
    """Fetch what the reconstruction of `block` reads first."""
    prefetch_at(u, blocks.halo_cells[block.first_halo : block.end_halo])
    prefetch(u[block.start : block.stop])
    prefetch(blocks.inverse_capacities[block.start : block.stop])
    prefetch(rates[block.start : block.stop])


@uncounted
def _advance(
    first: int,
    last: int,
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
    space: Workspace,
    worker: int,
) -> None:
    """Update a run of blocks, and note whether all their values are in range, so not NaN."""
    u, rows, fluxes = new if stage else old, space.faces[worker], space.fluxes[worker]
    states, inside = space.states if len(space.states) else u, True
    for index in range(first, last):
        block, coming = blocks.extents[index], blocks.extents[min(index + 1, last - 1)]
        dt, start = _step(clock, block.pace), block.first_slot
        prefetch(space.states[coming.first_row * LANES : coming.end_row * LANES])
        prefetch(u[coming.start : coming.stop])
        while start < block.end_slot:
            port = start >= block.port_slot
            stop = min(start + BLOCK, block.end_slot if port else block.port_slot)
            _gather(states, u if port else states, blocks.pairs[start:stop], port, limits, rows)
            prefetch(weights[0, stop : 2 * stop - start])
            # The boundary Riemann problem is always solved exactly.
            chosen = Formula(GODUNOV, 0.0, 0) if port else formula
            out = fluxes[start - block.first_slot : stop - block.first_slot]
            face_fluxes(rows, start, dt, spans, weights, waves, chosen, out)
            start = stop
        prefetch(blocks.inverse_capacities[coming.start : coming.stop])
        _impose(block, imposed, fluxes, dt / 2 if clock.heun else dt, stage, space.gains)
        prefetch_at(states, blocks.halo_states[coming.first_halo : coming.end_halo])
        prefetch(blocks.pairs[coming.first_slot : coming.end_slot])
        outflows = space.cells[worker].outflow[: block.stop - block.start]
        _sum_outflows(block, blocks.sides, fluxes, outflows)
        prefetch(blocks.sides[coming.first_row * LANES : coming.end_row * LANES])
        prefetch(new[coming.start : coming.stop])
        inside &= _update(
            block, u, old, new, clock.heun and stage > 0, dt, blocks, outflows, limits
        )
    # Numba would drop this store from the body of a `prange`, since its array is in a tuple.
    space.inside[worker] = inside


@uncounted
def _gather(
    near: Floats, far: Floats, pairs: NDArray[Any], port: bool, limits: Limits, rows: Floats
) -> None:
    """Put the states of some slots in the first two `rows`."""
    left, right = rows[0], rows[1]
    for i in range(len(pairs)):
        one, other = pairs[i].left, pairs[i].right
        left[i], right[i] = near[one], near[one] if port and other == WITHIN else far[other]
    if limits.clip_low > -np.inf:
        for i in range(len(pairs)):
            left[i], right[i] = _clip(left[i], limits), _clip(right[i], limits)


@uncounted
def _clip(u: float, limits: Limits) -> float:
    """Rounding must not take u to where the flux is undefined, as u**1.5 is below zero."""
    u = limits.clip_low if u < limits.clip_low else u
    return limits.clip_high if u > limits.clip_high else u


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
def _sum_outflows(block: Record, sides: Indices, fluxes: Floats, outflows: Floats) -> None:
    count = block.end_slot - block.first_slot
    negatives = fluxes[count:]
    for i in range(count):
        negatives[i] = -fluxes[i]
    negatives[count] = 0.0
    places, width = sides[block.first_row * LANES :], block.end_row - block.first_row
    if width == 2:
        _sum_rows(TWO, places, fluxes, outflows)
    elif width == 3:
        _sum_rows(THREE, places, fluxes, outflows)
    elif width == 4:
        _sum_rows(FOUR, places, fluxes, outflows)
    else:
        _sum_rows(range(width), places, fluxes, outflows)


@uncounted
def _sum_rows(rows: Sized, places: Indices, fluxes: Floats, outflows: Floats) -> None:
    for i in range(len(outflows)):
        outflow = fluxes[places[i]]
        for row in range(1, len(rows)):
            outflow += fluxes[places[side_at(row, i)]]
        outflows[i] = outflow


@uncounted
def _update(
    block: Record,
    u: Floats,
    old: Floats,
    new: Floats,
    averaged: bool,
    dt: float,
    blocks: Blocks,
    outflows: Floats,
    limits: Limits,
) -> bool:
    """Euler's step from `u`, which Heun's second stage has `averaged` with the `old` values."""
    u, old, new = u[block.start :], old[block.start :], new[block.start :]
    inverses, inside = blocks.inverse_capacities[block.start :], True
    # In two loops, since `u` may be `new`, and a loop over arrays that overlap is not vectorised.
    for i in range(len(outflows)):
        change = dt * inverses[i] * outflows[i]
        outflows[i] = 0.5 * (old[i] + u[i] - change) if averaged else u[i] - change
    for i in range(len(outflows)):
        value = outflows[i]
        new[i] = 0.0 if abs(value) < _NEGLIGIBLE else value
        inside &= (value >= limits.low) & (value <= limits.high)
    return inside


@uncounted
def _all(flags: Mask) -> bool:
    return bool(flags.all())
