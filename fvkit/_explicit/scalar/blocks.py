"""A graph cut into blocks of cells, each of which takes its step within the processor's cache.

A block has a lane for each cell, and as many rows of sides as its most-sided cell, so a vector of
lanes goes through its sides together. A spare side looks at its own cell and carries nothing. A
block also has a slot for every face of its cells: first the inner faces, then the exchanges. A
face between two blocks has a slot in each, and both compute the same flux.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.scalar.multirate import MultirateLevels
from fvkit._explicit.scalar.stencil import CellGraph, Stencil
from fvkit._jit.compiler import compiled
from fvkit._jit.memory import aligned
from fvkit._jit.simd import padded
from fvkit.mesh._ordering import inverse

LANES = 288  # not a power of two, or all rows would compete for the same sets of the cache
WITHIN = np.iinfo(np.uint32).max  # the state beyond this exchange is the one on its near side

Record: TypeAlias = Any

# The ranges of a block's cells, rows, slots and halo; its first exchange; and its two levels.
_EXTENT = (
    "start stop first_row end_row first_slot exchange_slot end_slot first_halo end_halo "
    "first_exchange level update_level"
)
EXTENT = np.dtype([(name, np.int64) for name in _EXTENT.split()])


class Blocks(NamedTuple):
    """Connectivity. Indices are unsigned, so that the kernels need not test for negative ones."""

    extents: NDArray[Any]
    pairs: Indices  # for each slot, two entries of the solution; or two sides, if states are made
    outer: Indices  # for each exchange, an entry of the solution, or `WITHIN`
    sides: Indices  # row after row: a place among the block's fluxes, their negatives and a zero
    inverse_capacities: Floats
    halo_cells: Indices  # beyond the block's border, to be fetched ahead of time
    halo_states: Indices


class Sides(NamedTuple):
    """The geometry of a linear reconstruction, row after row."""

    neighbours: Indices
    fits: Floats  # first by axis; cells in a row have only the one `axis`
    arms: Floats
    axis: int
    exposed: Mask  # on the boundary, with no state imposed
    triangular: Mask  # for each cell


@dataclass(frozen=True, eq=False)
class ScalarBlocks:
    """Where the parts of a graph lie among its blocks."""

    graph: CellGraph
    cells: Indices  # the graph's number for each cell
    faces: Indices  # the graph's number for each slot
    extents: NDArray[Any]
    entries: Indices  # of the stencil's sides, row after row; -1 for a spare side
    flux_places: Indices
    halo: Indices  # the sides that look into a block from outside, numbered as in the stencil

    @cached_property
    def exchanges(self) -> Indices:
        """Which of all the exchanges each one is, in the order of the blocks."""
        n_inner = self.graph.stencil.n_inner
        return self.graph.exchanges[self.faces[self.faces >= n_inner] - n_inner]

    @cached_property
    def slot_sources(self) -> tuple[Indices, Indices]:
        """The source of each slot's weight, padded, and the slots of closed faces."""
        closed = np.flatnonzero(np.isin(self.faces, self.graph.closed))
        return padded(self.graph.sources[self.faces].astype(np.intp)), closed

    @property
    def most_slots(self) -> int:
        return int((self.extents["end_slot"] - self.extents["first_slot"]).max())

    def blocks(self, reconstructed: bool) -> Blocks:
        """Tie the slots to the cells' values, or to the states that are `reconstructed`."""
        stencil = self.graph.stencil
        cells = self.places[np.column_stack([stencil.left, stencil.right])]
        states, outer = cells.copy(), cells[stencil.n_inner :, 1].copy()
        if reconstructed:
            used, extras = np.flatnonzero(self.entries >= 0), cells[stencil.n_faces :]
            outer[stencil.n_faces - stencil.n_inner :][extras[:, 0] == extras[:, 1]] = WITHIN
            states.ravel()[self._face_sides[used]] = used
        states[stencil.n_inner :, 1] = 0  # a vector of inner slots may reach into the exchanges'
        return Blocks(
            extents=self.extents,
            pairs=padded(states.T.take(self.faces, axis=1)),
            outer=outer[self.faces[self.faces >= stencil.n_inner] - stencil.n_inner],
            sides=self.flux_places.astype("u2" if self.most_slots < 2**15 else "u4"),
            inverse_capacities=padded(stencil.inverse_capacities[self.cells]),
            halo_cells=cells.ravel()[self.halo],
            halo_states=states.ravel()[self.halo],
        )

    def sides(self) -> Sides:
        """Measure the sides."""
        stencil, slopes, extents = self.graph.stencil, self.graph.slopes(), self.extents
        starts = np.repeat(extents["start"], extents["end_row"] - extents["first_row"])
        own = (starts[:, None] + np.arange(LANES)).astype(np.uint32).ravel()
        used, faces = self.entries >= 0, stencil.sides[self.entries] >> 1
        neighbours = np.where(used, self.places[slopes.neighbours[self.entries]], own)
        exposed = (
            used & (neighbours == own) & (faces >= stencil.n_inner) & (faces < stencil.n_faces)
        )
        axes = self.graph.axes
        fits, arms = aligned(2, len(axes), len(used))
        for place, axis in enumerate(axes):
            np.multiply(slopes.weights[:, axis][self.entries], used, out=fits[place])
            np.multiply(slopes.arms[:, axis][self.entries], used, out=arms[place])
        triangular = padded(np.diff(stencil.offsets)[self.cells] == 3)
        return Sides(neighbours, fits, arms, axes[0], exposed, triangular)

    def outwards(self, weights: Floats) -> Floats:
        """Arrange each row of `weights` by side, with the sign of what leaves the cell."""
        signed = np.zeros((len(weights), 2 * weights.shape[1] + 1))
        signed[:, :-1:2], signed[:, 1::2] = weights, -weights
        out = aligned(len(weights), len(self.entries))
        return signed.take(self._face_sides, axis=1, out=out, mode="wrap")

    @cached_property
    def _face_sides(self) -> Indices:
        return np.append(self.graph.stencil.sides.astype(np.int32), np.int32(-1))[self.entries]

    @cached_property
    def places(self) -> Indices:
        """The place in the solution of each of the graph's cells, and then of the outer states."""
        beyond = len(self.cells) + np.arange(self.graph.exchanges.max(initial=-1) + 1)
        return np.concatenate([inverse(self.cells), beyond]).astype(np.uint32)


def lay_out(graph: CellGraph, levels: MultirateLevels) -> ScalarBlocks:
    """Cut `graph` into blocks whose cells share both of their levels, the quickest first."""
    ranks = levels.levels + levels.update_levels
    cells = np.argsort(ranks, kind="stable").astype(np.int32)
    ends = np.cumsum(np.bincount(ranks))
    runs = zip([0, *ends], ends, strict=False)
    starts = np.concatenate([np.arange(start, end, LANES) for start, end in runs])
    widths = np.maximum.reduceat(np.diff(graph.stencil.offsets)[cells], starts)
    widths = np.maximum(widths.astype(int), 2)  # which limiters along an axis take for granted
    extents = np.zeros(len(starts), EXTENT)
    extents["start"], extents["stop"] = starts, [*starts[1:], len(cells)]
    extents["first_row"], extents["end_row"] = np.cumsum(widths) - widths, np.cumsum(widths)
    extents["level"] = levels.levels[cells[starts]]
    extents["update_level"] = levels.update_levels[cells[starts]]
    entries = np.full((widths.sum(), LANES), -1, np.int32)
    flux_places = np.zeros_like(entries)
    faces, halo = np.empty((2, len(graph.stencil.sides)), np.int32)
    slots = np.full(len(graph.stencil.left), -1, np.int32)
    _fill(graph.stencil, cells, inverse(cells), slots, extents, entries, flux_places, faces, halo)
    faces, halo = faces[: extents["end_slot"][-1]].copy(), halo[: extents["end_halo"][-1]].copy()
    return ScalarBlocks(graph, cells, faces, extents, entries.ravel(), flux_places.ravel(), halo)


@compiled
def _fill(
    stencil: Stencil,
    cells: Indices,
    places: Indices,
    slots: Indices,
    extents: NDArray[Any],
    entries: Indices,
    flux_places: Indices,
    faces: Indices,
    halo: Indices,
) -> None:
    """Hand out the slots and the sides. `slots` keeps the last one that each face was given."""
    slot = exchanges = outside = 0
    for block in extents:
        block.first_slot, block.first_exchange, block.first_halo = slot, exchanges, outside
        for outer in (False, True):
            block.exchange_slot = slot
            for cell in cells[block.start : block.stop]:
                for entry in range(stencil.offsets[cell], stencil.offsets[cell + 1]):
                    face = stencil.sides[entry] >> 1
                    if (face >= stencil.n_inner) == outer and slots[face] < block.first_slot:
                        slots[face], faces[slot] = slot, face
                        slot += 1
        block.end_slot, count = slot, slot - block.first_slot
        exchanges += slot - block.exchange_slot
        for lane, cell in enumerate(cells[block.start : block.stop]):
            for row in range(block.first_row, block.end_row):
                entry, place = stencil.offsets[cell] + row - block.first_row, 2 * count
                if entry < stencil.offsets[cell + 1]:
                    side, entries[row, lane] = stencil.sides[entry], entry
                    place = slots[side >> 1] - block.first_slot + (side & 1) * count
                    other = stencil.left[side >> 1] if side & 1 else stencil.right[side >> 1]
                    if other < len(cells) and not block.start <= places[other] < block.stop:
                        halo[outside] = side ^ 1
                        outside += 1
                flux_places[row, lane] = place
        block.end_halo = outside
