"""The values that the scalar kernels advance, their update, and the range that they must keep."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.blocks import Record
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.memory import aligned
from fvkit._jit.simd import VECTOR, Vector
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse

# Values this small are set to zero: a front's tail would otherwise fill with slow subnormals.
_NEGLIGIBLE = 1e-280


class Solution:
    """The cells' values in the order of the blocks, then the states beyond the exchanges."""

    def __init__(self, mesh: Mesh, values: Floats, n_exchanges: int) -> None:
        # The values, and a row for the next. A vector can start at any entry.
        self.buffers = aligned(2, (mesh.n_cells + n_exchanges) // VECTOR * VECTOR + 2 * VECTOR)
        self.current = 0
        self.entered: Floats = np.zeros(n_exchanges)  # through each exchange, since the start
        self.watched: Indices | None = None  # sorted faces, and what has `crossed` them
        self.crossed: Floats = np.empty(0)
        self._index_map = mesh._cell_map
        self._set_order(mesh._order)
        self.write(values)

    def read(self, cells: Indices | slice = slice(None), rejected: bool = False) -> Floats:
        """Return values in the mesh's order: the present ones, or those of a `rejected` step."""
        return self.own(rejected).take(self._places[cells])

    def own(self, spare: bool = False) -> Floats:
        """A view of the cells' values in their `order` here, or of the row for the next."""
        return self.buffers[self.current ^ spare, : len(self.order)]

    def write(self, values: Floats) -> None:
        np.asarray(values, float).take(self.order, out=self.own(), mode="clip")

    def update_ghosts(self) -> None:
        """Give the ghosts their owners' values in the row being made. Synchronise first."""
        values, (sent, received) = self.buffers[1 - self.current], self._index_map.borders
        values[self._places[received]] = self._index_map.exchange_ghosts(values[self._places[sent]])

    def set_outside(self, states: Floats, exchanges: Indices | slice = slice(None)) -> None:
        self.buffers[:, len(self.order) :][:, : len(states)][:, exchanges] = states[exchanges]

    def watch(self, faces: Indices) -> None:
        self.watched, self.crossed = faces, np.zeros(len(faces))

    def take_crossed(self) -> Floats:
        """Return what has crossed the watched faces since the last call."""
        crossed, self.crossed = self.crossed, np.zeros_like(self.crossed)
        return crossed

    def undoer(self) -> Callable[[], None]:
        """Return a function that brings back the present values, and what has entered."""
        order, entered, crossed = self.order, self.entered.copy(), self.crossed
        values = self.own().copy()

        def undo() -> None:
            self.entered, self.crossed = entered, crossed
            self.write(values[inverse(order)])

        return undo

    def rearrange(self, order: Indices) -> None:
        """Keep the mesh's cells in this order from now on."""
        values = self.read()
        self._set_order(order)
        self.write(values)

    def _set_order(self, order: Indices) -> None:
        # NumPy would convert shorter integers at every use.
        self.order, self._places = order.astype(np.intp), inverse(order).astype(np.intp)


class Limits(NamedTuple):
    """The range to which states are clipped, and the one that new values must stay in."""

    clip_low: float
    clip_high: float
    low: float
    high: float


@inlined
def clip(u: Vector, limits: Limits) -> Vector:
    """Rounding must not take u to where the flux is undefined, as u**1.5 is below zero."""
    return min(max(u, limits.clip_low), limits.clip_high)


@no_refcount
def update(
    block: Record,
    old: Floats,
    new: Floats,
    dt: float,
    inverse_capacities: Floats,
    outflows: Floats,
    limits: Limits,
    again: bool,
    averaged: bool,
) -> bool:
    """Euler's step from the `old` values, or `again` from the `new` ones in a later stage.

    Heun's second stage is `averaged` with the old values. Returns whether all are in range.
    """
    old, new, inverses = old[block.start :], new[block.start :], inverse_capacities[block.start :]
    inside = True
    if not again:
        for i in range(len(outflows)):
            inside &= _store(new, i, old[i] - dt * inverses[i] * outflows[i], limits)
        return inside
    for i in range(len(outflows)):
        change = dt * inverses[i] * outflows[i]
        value = 0.5 * (old[i] + new[i] - change) if averaged else new[i] - change
        inside &= _store(new, i, value, limits)
    return inside


@no_refcount
def _store(new: Floats, i: int, value: float, limits: Limits) -> bool:
    new[i] = 0.0 if abs(value) < _NEGLIGIBLE else value
    return (value >= limits.low) & (value <= limits.high)  # which a NaN is not
