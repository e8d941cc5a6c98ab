"""A V-cycle of algebraic multigrid (Ruge and Stüben, 1987), to precondition conjugate gradients.

PyAMG picks the coarse points. The passes around that are made here, without the copies that take
most of the time and memory of its own set-up. No call is long enough to hold up Ctrl-C.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import compiled
from fvkit._linalg.direct import factor
from fvkit._linalg.gauss_seidel import Smoother, smoother_for
from fvkit._linalg.products import multiply, product_by_blocks, unsigned

_COARSEST = 1_000  # unknowns
_LEAST_COARSENING = 0.9
_STRONG = 0.25  # of the most negative entry in the row; positive ones, of hybrid cells, are weak
_SPLIT_AT_ONCE = 1_000_000  # rows


@dataclass(frozen=True, eq=False)
class _Level:
    smoother: Smoother
    prolongation: sparse.csr_array

    @cached_property
    def restriction(self) -> sparse.csc_array:
        return self.prolongation.T


@dataclass(frozen=True, eq=False)
class AuxiliarySpace:
    """A first coarse level that is known beforehand (Xu, 1996)."""

    eliminated: Mask  # unknowns of which no two are neighbours
    prolongation: sparse.csr_array | None  # to the others; or None, to coarsen them as usual


class Multigrid:
    """Maps a residual to a correction. The map is symmetric and positive definite.

    The `first` prolongation may be given.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        first: sparse.csr_array | None = None,
        coarsest: int = _COARSEST,
    ) -> None:
        self._levels: list[_Level] = []
        if first is not None:
            matrix = self._coarsened(matrix, np.zeros(matrix.shape[0], bool), first)
        while matrix.shape[0] > coarsest:
            coarse, prolongation = _interpolation(matrix)
            if not 0 < coarse.mean() < _LEAST_COARSENING:
                break
            matrix = self._coarsened(matrix, coarse, prolongation)
        self._coarsest, self._solve_coarsest = matrix, factor(matrix, symmetric=False)
        self._diagonals: list[Floats] = []  # as they were made

    def shift(self, added: Floats) -> None:
        """Serve the matrix that it was made for plus a diagonal, which coarse levels get lumped."""
        levels = self._levels
        self._diagonals = self._diagonals or [1 / one.smoother.inverse_diagonal for one in levels]
        for level, diagonal in zip(levels, self._diagonals, strict=True):
            shifted = np.maximum(diagonal + added[level.smoother.rows], diagonal / 4)
            np.divide(1, shifted, out=level.smoother.inverse_diagonal)
            added = level.restriction @ added
        added = np.maximum(added, -0.75 * self._coarsest.diagonal())
        matrix = self._coarsest.copy()
        matrix.setdiag(matrix.diagonal() + added)
        self._solve_coarsest = factor(matrix, symmetric=False, on_diagonal=True)

    def _coarsened(
        self, matrix: sparse.csr_array, coarse: Mask, prolongation: sparse.csr_array
    ) -> sparse.csr_array:
        coarser = product_by_blocks(prolongation.T.tocsr(), matrix, prolongation)
        self._levels.append(_Level(smoother_for(matrix, coarse), prolongation))
        return coarser

    def __call__(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels):
            return self._solve_coarsest(rhs)
        level, x, residual = self._levels[depth], np.empty_like(rhs), np.empty_like(rhs)
        level.smoother.forward(rhs, x, residual)
        coarse = level.restriction @ residual
        del residual
        multiply(level.prolongation, self(coarse, depth + 1), x, add=True)
        level.smoother.backward(rhs, x)
        return x


def _interpolation(matrix: sparse.csr_array) -> tuple[Mask, sparse.csr_array]:
    """Choose the coarse points, and return them with the map from their values to all."""
    starts, columns = unsigned(matrix.indptr), unsigned(matrix.indices)
    strong, *pattern = _strong_entries(starts, columns, matrix.data)
    coarse = _split(sparse.csr_array((np.ones(len(pattern[0]), bool), *pattern), matrix.shape))
    del pattern
    numbers = np.cumsum(coarse, dtype=np.int32) - 1
    weights = _weights(starts, columns, matrix.data, strong, coarse, numbers)
    return coarse, sparse.csr_array(weights, shape=(len(coarse), numbers[-1] + 1))


def _split(graph: sparse.csr_array) -> Mask:
    """Flag coarse points such that strongly joined fine points share one."""
    from pyamg import amg_core

    size = graph.shape[0]
    coarse = np.empty(size, np.int32)
    # PyAMG holds the GIL, so the slow first pass goes by blocks. The second mends their seams.
    for start in range(0, size, _SPLIT_AT_ONCE):
        rows = slice(start, start + _SPLIT_AT_ONCE)
        block = graph if size <= _SPLIT_AT_ONCE else graph[rows, rows]
        back, flags = block.tocsc(), coarse[rows]
        patterns = block.indptr, block.indices, back.indptr, back.indices
        amg_core.rs_cf_splitting(len(flags), *patterns, np.zeros_like(flags), flags)
    amg_core.rs_cf_splitting_pass2(size, graph.indptr, graph.indices, coarse)
    return coarse == 1


@compiled
def _strong_entries(
    starts: Indices, columns: Indices, entries: Floats
) -> tuple[Mask, Indices, Indices]:
    """Flag the strong connections, and return their columns and the starts of their rows too."""
    strong, kept = np.empty(len(entries), np.bool_), np.empty(len(entries) + 1, np.int32)
    kept_starts, count = np.zeros(len(starts), np.int32), 0
    for row in range(len(starts) - 1):
        least = 0.0
        for at in range(starts[row], starts[row + 1]):
            least = min(least, entries[at])
        for at in range(starts[row], starts[row + 1]):
            strong[at] = (entries[at] < _STRONG * least) & (columns[at] != row)
            kept[count] = columns[at]
            count += strong[at]
        kept_starts[row + 1] = count
    return strong, kept[:count], kept_starts


@compiled
def _weights(
    starts: Indices, columns: Indices, entries: Floats, strong: Mask, coarse: Mask, numbers: Indices
) -> tuple[Floats, Indices, Indices]:
    """Classical interpolation, as the arrays of a CSR matrix.

    A fine point takes its value from its strong coarse neighbours. A strong fine neighbour's entry
    is shared out among them by its own negative entries, and the rest goes to the diagonal.
    """
    size = len(coarse)
    firsts = np.zeros(size + 1, np.int32)
    for row in range(size):
        count = 0
        for at in range(starts[row], starts[row + 1]):
            count += strong[at] & coarse[columns[at]]
        firsts[row + 1] = firsts[row] + (1 if coarse[row] else count)
    weights, sources = np.empty(firsts[size]), np.empty(firsts[size], np.int32)
    slots = np.full(size, -1, np.int32)  # where each coarse point was last used
    for row in range(size):
        first = slot = firsts[row]
        if coarse[row]:
            weights[first], sources[first] = 1.0, numbers[row]
            continue
        for at in range(starts[row], starts[row + 1]):
            if strong[at] and coarse[columns[at]]:
                weights[slot], sources[slot] = entries[at], numbers[columns[at]]
                slots[columns[at]] = slot
                slot += 1
        diagonal = 0.0
        for at in range(starts[row], starts[row + 1]):
            other, shared = columns[at], 0.0
            if strong[at]:
                if coarse[other]:
                    continue
                for far in range(starts[other], starts[other + 1]):
                    shared += min(entries[far], 0.0) * (slots[columns[far]] >= first)
            if shared == 0:
                diagonal += entries[at]
                continue
            for far in range(starts[other], starts[other + 1]):
                if slots[columns[far]] >= first:
                    weights[slots[columns[far]]] += entries[at] * (min(entries[far], 0.0) / shared)
        for at in range(first, slot):
            weights[at] = -weights[at] / diagonal if diagonal != 0 else 0.0
    return weights, sources, firsts
