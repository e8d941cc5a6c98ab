"""Godunov's first-order step in one pass, for a single flux with at most one turn.

If f falls to its least value at u* and then rises, the flux through a face with a > 0 is

    a max(f(max(u_upstream, u*)), f(min(u_downstream, u*))).

The first term is what a cell offers and the second what the next one admits, as in Lebacque (1996).
So f is evaluated once for each cell, and a side needs just one number from its neighbour. For a
flux that turns the other way, both f and a change sign. The result is that of the staged kernel.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.scalar.blocks import LANES, Record, ScalarBlocks
from fvkit._explicit.scalar.flux_table import Waves
from fvkit._explicit.scalar.stencil import Stencil
from fvkit._explicit.scalar.update import Limits, clip, update
from fvkit._jit.callbacks import call_block
from fvkit._jit.compiler import compiled, no_refcount, thread_count
from fvkit._jit.memory import Runs, aligned, prefetch_at, prefetch_entries
from fvkit._jit.simd import VECTOR, gather, lanes, padded, splat, where
from fvkit._jit.threads import parallel_for, parallel_kernel
from fvkit._jit.work_stealing import fill_queue, new_queue, next_item


class Valley(NamedTuple):
    """The flux times its `sign` is least at `bottom`, which is minus infinity if it only rises."""

    f: int
    sign: float
    bottom: float
    least: float

    @classmethod
    def of(cls, waves: Waves) -> "Valley | None":
        """The shape of the flux, if it has this one."""
        if waves.g or len(waves.turns) > 1:
            return None
        first, last = waves.values[[0, -1]]
        if len(waves.turns) == 0:
            return cls(waves.f, 1.0 if first <= last else -1.0, -np.inf, -np.inf)
        bottom, value = float(waves.turns[0, 0]), float(waves.turn_values[0, 0])
        sign = 1.0 if value < (first + last) / 2 else -1.0
        return cls(waves.f, sign, bottom, sign * value)


class Wiring(NamedTuple):
    """A block lists its own cells, and then the entries of the solution that it reads `beyond`."""

    extents: NDArray[Any]
    inverse_capacities: Floats
    starts: Indices  # of each block's part of `beyond`
    beyond: Indices
    port_sides: Indices
    room: int  # for the longest list


class Currents(NamedTuple):
    """For each side, row after row."""

    rates: Floats  # a, outwards, times the valley's sign
    sources: Indices  # a place in the block's offers, or in the admissions that follow them


class Space(NamedTuple):
    """A row for each worker."""

    queue: Indices
    scratch: Floats
    inside: Mask


@dataclass(frozen=True, eq=False)
class Direct:
    """The arrays of `march_directly` that do not depend on the velocity."""

    layout: ScalarBlocks
    wiring: Wiring
    listed: Indices  # for each side, the place of its neighbour in the block's list
    space: Space

    @classmethod
    def of(cls, layout: ScalarBlocks) -> "Direct":
        stencil, extents = layout.graph.stencil, layout.extents
        listed, starts, beyond, port_sides = _wire(
            stencil, extents, layout.entries, layout.faces, layout.places
        )
        room = LANES + int(np.diff(starts).max()) // VECTOR * VECTOR + VECTOR
        inverses = stencil.inverse_capacities[layout.cells]
        wiring = Wiring(extents, inverses, starts, padded(beyond), port_sides, room)
        workers = min(thread_count(), len(extents))
        scratch = aligned(workers, 3 * room)
        space = Space(new_queue(workers), scratch, np.ones(workers, bool))
        return cls(layout, wiring, listed.astype("u2" if room < 2**15 else "u4"), space)

    def currents(self, weights: Floats, valley: Valley) -> Currents:
        """Arrange the `weights` of the graph's faces."""
        rates = self.layout.outwards(valley.sign * weights)[0]
        return Currents(rates, self.listed + self.listed.dtype.type(self.wiring.room) * (rates > 0))


@compiled
def _wire(
    stencil: Stencil, extents: NDArray[Any], entries: Indices, faces: Indices, places: Indices
) -> tuple[Indices, Indices, Indices, Indices]:
    listed, beyond = np.zeros(len(entries), np.uint32), np.empty(len(entries), np.uint32)
    starts, count = np.zeros(len(extents) + 1, np.int64), 0
    sides_of_ports = np.empty(len(stencil.left) - stencil.n_inner, np.int64)
    port_sides = np.empty_like(sides_of_ports)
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
                sides_of_ports[face - stencil.n_inner] = place
        for port, face in enumerate(faces[block.port_slot : block.end_slot]):
            port_sides[block.first_port + port] = sides_of_ports[face - stencil.n_inner]
        starts[index + 1] = count
    return listed, starts, beyond[:count].copy(), port_sides


@parallel_kernel
def march_directly(
    pool: int,
    count: int,
    dt: float,
    buffers: Floats,
    current: int,
    limits: Limits,
    wiring: Wiring,
    currents: Currents,
    valley: Valley,
    imposed: Floats,
    entered: Floats,
    gains: Floats,
    space: Space,
) -> tuple[int, int]:
    """Take `count` steps as `march` does, and return the steps taken and the current row."""
    for step in range(count):
        u, new = buffers[current], buffers[1 - current]
        fill_queue(space.queue, len(wiring.extents))
        arguments = dt, u, new, limits, wiring, currents, valley, imposed, gains, space
        parallel_for(pool, len(space.queue), _advance, arguments)
        if not space.inside.all():
            return step, current
        for port in range(len(entered)):
            entered[port] += gains[port]
        current = 1 - current
    return count, current


@no_refcount
def _advance(
    worker: int,
    dt: float,
    u: Floats,
    new: Floats,
    limits: Limits,
    wiring: Wiring,
    currents: Currents,
    valley: Valley,
    imposed: Floats,
    gains: Floats,
    space: Space,
) -> None:
    """Update blocks from the queue, and note whether all their values are in range."""
    room, starts, inverses, inside = wiring.room, wiring.starts, wiring.inverse_capacities, True
    terms, states = space.scratch[worker, : 2 * room], space.scratch[worker, 2 * room :]
    index = next_item(space.queue, worker)
    while index >= 0:
        block, coming = wiring.extents[index], min(index + 1, len(starts) - 2)
        beyond = wiring.beyond[starts[index] : starts[index + 1]]
        _list_states(u, block, beyond, limits, states)
        _split(states[: LANES + len(beyond)], valley, terms, terms[room:])
        prefetch_at(u, wiring.beyond[starts[coming] : starts[coming + 1]])
        outflows = states[: block.stop - block.start]
        ahead = u[block.stop :], new[block.stop :], inverses[block.stop :]
        _sum_outflows(block, currents, terms, terms[room:], outflows, ahead)
        for port in range(block.first_port, block.first_port + block.end_slot - block.port_slot):
            side = wiring.port_sides[port]
            rate, lane = currents.rates[side], side % LANES
            own = terms[lane] if rate > 0 else terms[room + lane]
            gains[port] = -dt * (rate * max(terms[currents.sources[side]], own) - imposed[port])
            outflows[lane] -= imposed[port]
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
def _split(states: Floats, valley: Valley, offers: Floats, admissions: Floats) -> None:
    if valley.f:
        call_block(valley.f, states, offers, len(states))
    for start in range(0, len(states), VECTOR):
        i = lanes(start)
        f = valley.sign * offers[i] if valley.f else states[i]
        # The bottom is found only to rounding, and between equal states the flux must be exact.
        least, falling = min(f, valley.least), states[i] < valley.bottom
        offers[i], admissions[i] = where(falling, least, f), where(falling, f, least)


@no_refcount
def _sum_outflows(
    block: Record,
    currents: Currents,
    offers: Floats,
    admissions: Floats,
    outflows: Floats,
    ahead: Runs,
) -> None:
    size = (block.end_row - block.first_row) * LANES
    for start in range(0, len(outflows), VECTOR):
        prefetch_entries(ahead, start)
        outflow, offer, admission = splat(0.0), offers[lanes(start)], admissions[lanes(start)]
        for row in range(block.first_row, block.end_row):
            side = row * LANES + start
            prefetch_entries((currents.rates, currents.sources), side + size)
            rate, other = (
                currents.rates[lanes(side)],
                offers[gather(currents.sources, lanes(side))],
            )
            outflow += rate * max(other, where(rate > 0, offer, admission))
        outflows[lanes(start)] = outflow
