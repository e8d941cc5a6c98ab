"""Godunov's first-order step in one pass, for a single flux with at most one turn.

If f falls to its least value at u* and then rises, the flux through a face with a > 0 is

    a max(f(max(u_upstream, u*)), f(min(u_downstream, u*))).

The first term is what a cell offers and the second what the next one admits, as in Lebacque (1996).
So f is evaluated once for each cell, and a side needs just one number from its neighbour. For a
flux that turns the other way, both f and a change sign. The result is that of the staged kernel.
"""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._compiled import compiled, prange, thread_count, threaded, uncounted
from fvkit._memory import aligned, prefetch_at, take
from fvkit._sharing import deal, new_queue, next_item
from fvkit.hyperbolic._blocks import FOUR, LANES, THREE, TWO, Layout, Record, side_at
from fvkit.hyperbolic._native import call_block
from fvkit.hyperbolic._stencil import Stencil
from fvkit.hyperbolic._update import Limits, clip, update
from fvkit.hyperbolic._waves import Waves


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
    port_sides: Indices  # each port's side, counted within its block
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

    layout: Layout
    wiring: Wiring
    listed: Indices  # for each side, the place of its neighbour in the block's list
    space: Space

    @classmethod
    def of(cls, layout: Layout) -> "Direct":
        stencil, extents = layout.graph.stencil, layout.extents
        listed, starts, beyond, port_sides = _wire(
            stencil, extents, layout.entries, layout.faces, layout.places
        )
        room = LANES + int(np.diff(starts).max()) // 8 * 8 + 8
        inverses = stencil.inverse_capacities[layout.cells]
        wiring = Wiring(extents, inverses, starts, beyond, port_sides, room)
        widest = int((extents["end_row"] - extents["first_row"]).max())
        workers = min(thread_count(), len(extents))
        scratch = aligned(workers, 2 * room + max(room, (1 + widest) * LANES))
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
                sides_of_ports[face - stencil.n_inner] = place - block.first_row * LANES
        for port, face in enumerate(faces[block.port_slot : block.end_slot]):
            port_sides[block.first_port + port] = sides_of_ports[face - stencil.n_inner]
        starts[index + 1] = count
    return listed, starts, beyond[:count].copy(), port_sides


@threaded
def march_directly(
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
    queue, scratch, inside = space
    for step in range(count):
        deal(queue, len(wiring.extents))
        for worker in prange(len(scratch)):
            inside[worker] = _advance(
                queue, np.int64(worker), dt, buffers[current], buffers[1 - current], limits,
                wiring, currents, valley, imposed, gains, scratch[worker],
            )  # fmt: skip
        for worker in range(len(scratch)):
            if not inside[worker]:
                return step, current
        for port in range(len(entered)):
            entered[port] += gains[port]
        current = 1 - current
    return count, current


@uncounted
def _advance(
    queue: Indices,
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
    scratch: Floats,
) -> bool:
    """Update blocks from the `queue`, and return whether all their values are in range."""
    room, starts, inverses, inside = wiring.room, wiring.starts, wiring.inverse_capacities, True
    terms, states = scratch[: 2 * room], scratch[2 * room :]
    index = next_item(queue, worker)
    while index >= 0:
        block, coming = wiring.extents[index], min(index + 1, len(starts) - 2)
        beyond = wiring.beyond[starts[index] : starts[index + 1]]
        _list_states(u, block, beyond, limits, states)
        _split(states[: LANES + len(beyond)], valley, terms, terms[room:])

        width, size = block.end_row - block.first_row, block.stop - block.start
        rates = currents.rates[block.first_row * LANES :]
        sources, others = currents.sources[block.first_row * LANES :], states[LANES:]
        for row in range(width):
            start, ahead = row * LANES, (row + width) * LANES
            by_cell = (u, inverses, new)[min(row, 2)][block.stop :]
            out = others[start : start + size]
            take(terms, sources[start:], out, (rates[ahead:], sources[ahead:], by_cell))
        prefetch_at(u, wiring.beyond[starts[coming] : starts[coming + 1]])

        outflows = states[:size]
        shared = rates, terms, terms[room:], others, outflows
        if width == 2:
            _sum_rows(TWO, *shared)
        elif width == 3:
            _sum_rows(THREE, *shared)
        elif width == 4:
            _sum_rows(FOUR, *shared)
        else:
            _sum_rows(range(width), *shared)
        for port in range(block.first_port, block.first_port + block.end_slot - block.port_slot):
            side, lane = wiring.port_sides[port], wiring.port_sides[port] % LANES
            flux = _flux(rates[side], terms[lane], terms[room + lane], others[side])
            gains[port] = -dt * (flux - imposed[port])
            outflows[lane] -= imposed[port]
        inside &= update(block, u, new, dt, inverses, outflows, limits, again=False, averaged=False)
        index = next_item(queue, worker)
    return inside


@uncounted
def _list_states(u: Floats, block: Record, beyond: Indices, limits: Limits, states: Floats) -> None:
    own, others = u[block.start : block.stop], states[LANES:]
    for i in range(len(beyond)):
        others[i] = clip(u[beyond[i]], limits)
    for i in range(len(own)):
        states[i] = clip(own[i], limits)
    for i in range(len(own), LANES):  # so that the flux is asked only where it is defined
        states[i] = states[0]


@uncounted
def _split(states: Floats, valley: Valley, offers: Floats, admissions: Floats) -> None:
    if valley.f:
        call_block(valley.f, states, offers, len(states))
    for i in range(len(states)):
        f = valley.sign * offers[i] if valley.f else states[i]
        # The bottom is found only to rounding, and between equal states the flux must be exact.
        least, falling = min(f, valley.least), states[i] < valley.bottom
        offers[i], admissions[i] = (least, f) if falling else (f, least)


@uncounted
def _sum_rows(
    rows: Sized, rates: Floats, offers: Floats, admissions: Floats, others: Floats, outflows: Floats
) -> None:
    for i in range(len(outflows)):
        outflow = _flux(rates[i], offers[i], admissions[i], others[i])
        for row in range(1, len(rows)):
            side = side_at(row, i)
            outflow += _flux(rates[side], offers[i], admissions[i], others[side])
        outflows[i] = outflow


@uncounted
def _flux(rate: float, offer: float, admission: float, other: float) -> float:
    own = offer if rate > 0 else admission
    return rate * (own if own > other else other)
