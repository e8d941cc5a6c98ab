"""Godunov's first-order step in one pass, for a single flux with at most one extremum.

If f falls to its least value at u* and then rises, the flux through a face with a > 0 is

    a max(f(max(u_upstream, u*)), f(min(u_downstream, u*))).

The first term is a cell's demand and the second the next one's supply, as in Lebacque (1996).
So f is evaluated once for each cell, and a side needs just one number from its neighbour. For a
flux with a maximum, both f and a change sign. The result is that of the staged kernel.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.scalar.blocks import LANES, Record, ScalarBlocks
from fvkit._explicit.scalar.flux_table import Waves
from fvkit._explicit.scalar.solution import Limits, clip, update
from fvkit._explicit.scalar.stencil import Stencil
from fvkit._jit.callbacks import call_block
from fvkit._jit.compiler import compiled, no_refcount, thread_count
from fvkit._jit.memory import Runs, aligned, prefetch_at, prefetch_entries
from fvkit._jit.simd import VECTOR, gather, lanes, padded, splat, where
from fvkit._jit.threads import fill_queue, new_queue, next_item, parallel_for, parallel_kernel


class UnimodalFlux(NamedTuple):
    """The flux times its `sign` is least at `sonic`, which is minus infinity if it only rises."""

    f: int
    sign: float
    sonic: float
    least: float

    @classmethod
    def of(cls, waves: Waves) -> "UnimodalFlux | None":
        """The shape of the flux, if it has this one."""
        if waves.g or len(waves.extrema) > 1:
            return None
        first, last = waves.values[[0, -1]]
        if len(waves.extrema) == 0:
            return cls(waves.f, 1.0 if first <= last else -1.0, -np.inf, -np.inf)
        sonic, value = float(waves.extrema[0, 0]), float(waves.extreme_values[0, 0])
        sign = 1.0 if value < (first + last) / 2 else -1.0
        return cls(waves.f, sign, sonic, sign * value)


class Upwinding(NamedTuple):
    """For each side, row after row."""

    rates: Floats  # a, outwards, times the flux's sign
    sources: Indices  # a place in the block's demands, or in the supplies that follow them


class OnePass(NamedTuple):
    """The arrays of `march_one_pass` that do not depend on the velocity.

    A block lists its own cells, and then the entries of the solution that it reads `beyond`.
    """

    extents: NDArray[Any]
    inverse_capacities: Floats
    starts: Indices  # of each block's part of `beyond`
    beyond: Indices
    listed: Indices  # for each side, the place of its neighbour in the block's list
    exchange_sides: Indices
    width: int  # of the longest list
    queue: Indices  # this and the rest have a row for each worker
    scratch: Floats
    inside: Mask

    @classmethod
    def of(cls, layout: ScalarBlocks) -> "OnePass":
        stencil, extents = layout.graph.stencil, layout.extents
        listed, starts, beyond, exchange_sides = _list_neighbours(
            stencil, extents, layout.entries, layout.faces, layout.places
        )
        width = LANES + int(np.diff(starts).max()) // VECTOR * VECTOR + VECTOR
        workers = min(thread_count(), len(extents))
        return cls(
            extents=extents,
            inverse_capacities=stencil.inverse_capacities[layout.cells],
            starts=starts,
            beyond=padded(beyond),
            listed=listed.astype("u2" if width < 2**15 else "u4"),
            exchange_sides=exchange_sides,
            width=width,
            queue=new_queue(workers),
            scratch=aligned(workers, 3 * width),
            inside=np.ones(workers, bool),
        )

    def upwinding(self, outwards: Floats, flux: UnimodalFlux) -> Upwinding:
        """From the weights of the sides."""
        rates = outwards if flux.sign > 0 else -outwards
        _choose_sources(rates, self.listed, self.width, sources := np.empty_like(self.listed))
        return Upwinding(rates, sources)


@compiled
def _choose_sources(rates: Floats, listed: Indices, width: int, sources: Indices) -> None:
    for side in range(len(sources)):
        sources[side] = listed[side] + width * (rates[side] > 0)


@compiled
def _list_neighbours(
    stencil: Stencil, extents: NDArray[Any], entries: Indices, faces: Indices, places: Indices
) -> tuple[Indices, Indices, Indices, Indices]:
    listed, beyond = np.zeros(len(entries), np.uint32), np.empty(len(entries), np.uint32)
    starts, count = np.zeros(len(extents) + 1, np.int64), 0
    by_exchange = np.empty(len(stencil.left) - stencil.n_inner, np.int64)
    exchange_sides = np.empty_like(by_exchange)
    for index, block in enumerate(extents):
        for place in range(block.first_row * LANES, block.end_row * LANES):
            listed[place] = place % LANES  # a spare side looks at its own cell
            if entries[place] < 0:
                continue
            face, far = divmod(np.int64(stencil.sides[entries[place]]), 2)
            other = places[stencil.left[face] if far else stencil.right[face]]
            if block.start <= other < block.stop:
                listed[place] = other - block.start
            else:
                listed[place], beyond[count] = LANES + count - starts[index], other
                count += 1
            if face >= stencil.n_inner:
                by_exchange[face - stencil.n_inner] = place
        for exchange, face in enumerate(faces[block.exchange_slot : block.end_slot]):
            exchange_sides[block.first_exchange + exchange] = by_exchange[face - stencil.n_inner]
        starts[index + 1] = count
    return listed, starts, beyond[:count].copy(), exchange_sides


@parallel_kernel
def march_one_pass(
    pool: int,
    count: int,
    dt: float,
    buffers: Floats,
    current: int,
    limits: Limits,
    space: OnePass,
    upwinding: Upwinding,
    unimodal: UnimodalFlux,
    imposed: Floats,
    entered: Floats,
    gains: Floats,
) -> tuple[int, int]:
    """Take `count` steps as `march` does, and return the steps taken and the current row."""
    for step in range(count):
        u, new = buffers[current], buffers[1 - current]
        fill_queue(space.queue, len(space.extents))
        arguments = dt, u, new, limits, space, upwinding, unimodal, imposed, gains
        parallel_for(pool, len(space.queue), _advance, arguments)
        if not space.inside.all():
            return step, current
        for exchange in range(len(entered)):
            entered[exchange] += gains[exchange]
        current = 1 - current
    return count, current


@no_refcount
def _advance(
    worker: int,
    dt: float,
    u: Floats,
    new: Floats,
    limits: Limits,
    space: OnePass,
    upwinding: Upwinding,
    unimodal: UnimodalFlux,
    imposed: Floats,
    gains: Floats,
) -> None:
    """Update blocks from the queue, and note whether all their values are in range."""
    width, starts, inverses, inside = space.width, space.starts, space.inverse_capacities, True
    terms, states = space.scratch[worker, : 2 * width], space.scratch[worker, 2 * width :]
    index = next_item(space.queue, worker)
    while index >= 0:
        block, coming = space.extents[index], min(index + 1, len(starts) - 2)
        beyond = space.beyond[starts[index] : starts[index + 1]]
        _list_states(u, block, beyond, limits, states)
        _demand_and_supply(states[: LANES + len(beyond)], unimodal, terms, terms[width:])
        prefetch_at(u, space.beyond[starts[coming] : starts[coming + 1]])
        outflows = states[: block.stop - block.start]
        ahead = u[block.stop :], new[block.stop :], inverses[block.stop :]
        _sum_outflows(block, upwinding, terms, terms[width:], outflows, ahead)
        first = block.first_exchange
        for k in range(first, first + block.end_slot - block.exchange_slot):
            side = space.exchange_sides[k]
            rate, lane = upwinding.rates[side], side % LANES
            own = terms[lane] if rate > 0 else terms[width + lane]
            gains[k] = -dt * (rate * max(terms[upwinding.sources[side]], own) - imposed[k])
            outflows[lane] -= imposed[k]
        inside &= update(block, u, new, dt, inverses, outflows, limits, again=False, averaged=False)
        index = next_item(space.queue, worker)
    space.inside[worker] = inside


@no_refcount
def _list_states(u: Floats, block: Record, beyond: Indices, limits: Limits, states: Floats) -> None:
    """Spare lanes get values too, so that the flux is asked only where it is defined."""
    for start in range(0, len(beyond), VECTOR):
        states[lanes(LANES + start)] = clip(u[gather(beyond, lanes(start))], limits)
    for start in range(0, LANES, VECTOR):
        states[lanes(start)] = clip(u[lanes(min(block.start + start, block.stop))], limits)


@no_refcount
def _demand_and_supply(
    states: Floats, unimodal: UnimodalFlux, demands: Floats, supplies: Floats
) -> None:
    if unimodal.f:
        call_block(unimodal.f, states, demands, len(states))
    for start in range(0, len(states), VECTOR):
        i = lanes(start)
        f = unimodal.sign * demands[i] if unimodal.f else states[i]
        # The sonic point is known only to rounding, but equal states must get the exact flux.
        least, falling = min(f, unimodal.least), states[i] < unimodal.sonic
        demands[i], supplies[i] = where(falling, least, f), where(falling, f, least)


@no_refcount
def _sum_outflows(
    block: Record,
    upwinding: Upwinding,
    demands: Floats,
    supplies: Floats,
    outflows: Floats,
    ahead: Runs,
) -> None:
    size = (block.end_row - block.first_row) * LANES
    for start in range(0, len(outflows), VECTOR):
        prefetch_entries(ahead, start)
        outflow, demand, supply = splat(0.0), demands[lanes(start)], supplies[lanes(start)]
        for row in range(block.first_row, block.end_row):
            side = row * LANES + start
            prefetch_entries((upwinding.rates, upwinding.sources), side + size)
            rate = upwinding.rates[lanes(side)]
            other = demands[gather(upwinding.sources, lanes(side))]
            outflow += rate * max(other, where(rate > 0, demand, supply))
        outflows[lanes(start)] = outflow
