"""Local time steps in powers of two, after Osher and Sanders (1983).

A step of depth d is made of 2**d stages. A cell of level k makes the states on its sides once in
2**k stages, and holds them meanwhile. Its value is updated whenever any state at its faces changes.
Both cells at a face therefore integrate the same flux, which conserves. And a cell's whole step is
the mean of steps from its one set of states, each of which keeps the bounds.

All here is a function of each cell's rate and its neighbours', or a sum over the cells.
"""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.stencil import CellGraph, Stencil
from fvkit._mpi import IndexMap

MAX_DEPTH = 8


@dataclass(frozen=True, eq=False)
class MultirateLevels:
    """How often each cell is computed: once in 2**k stages."""

    levels: Indices  # for its states; neighbours differ by at most one
    update_levels: Indices  # for its value: the least level of the cell and its neighbours

    @classmethod
    def uniform(cls, n_cells: int) -> "MultirateLevels":
        """One step for all."""
        return cls(*np.zeros((2, n_cells), np.int8))

    @classmethod
    def of(cls, graph: CellGraph, rates: Floats, allowed: float) -> "MultirateLevels":
        """Double each cell's step for as long as that keeps its rate within what is `allowed`."""
        # Without the allowance, rounding would scatter cells of just twice the size on two levels.
        slower = allowed * (1 + 1e-13) / np.clip(rates, allowed / 2**MAX_DEPTH, allowed)
        levels = (np.frexp(slower)[1] - 1).astype(np.int8)
        while True:
            update_levels = graph.index_map.update_ghosts(_least_around(graph.stencil, levels))
            if not graph.index_map.any(levels > update_levels + 1):
                return cls(levels, update_levels)
            levels = np.minimum(levels, update_levels + 1)

    def capped(self, depth: int) -> "MultirateLevels":
        """Merge the levels above `depth` into it."""
        return MultirateLevels(self.levels.clip(max=depth), self.update_levels.clip(max=depth))

    def work(self, index_map: IndexMap) -> Floats:
        """For each depth, how many cells act in the mean stage."""
        depths = np.arange(MAX_DEPTH + 1)
        own = np.concatenate([self.levels[index_map.owned], self.update_levels[index_map.owned]])
        counts = index_map.comm.sum(np.bincount(own, minlength=len(depths)))
        return np.asarray((0.5 ** np.minimum.outer(depths, depths) * counts).sum(axis=1) / 2)


def _least_around(stencil: Stencil, levels: Indices) -> Indices:
    left, right = stencil.left[: stencil.n_inner], stencil.right[: stencil.n_inner]
    uneven, least = np.flatnonzero(levels[left] != levels[right]), levels.copy()
    for cells, others in ((left, right), (right, left)):
        np.minimum.at(least, cells[uneven], levels[others[uneven]])
    return least
