"""Incomplete factors that change only the diagonal blocks (Pommerell's D-ILU, 1992).

With two-point fluxes on triangles or quadrilaterals, that is block ILU(0).
"""

from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import unsigned, vectorised

_Width = tuple[int, ...]  # as long as a block is wide, so that loops over a block unroll


class IncompleteFactors:
    """Maps a residual to a correction. `blocks` has a column for each cell, with its rows."""

    def __init__(self, matrix: sparse.csr_array, blocks: Indices | None) -> None:
        size = matrix.shape[0]
        blocks = np.arange(size)[None] if blocks is None else blocks
        width, count = blocks.shape
        places = np.full(size, -1)
        places[blocks.T.ravel()] = np.arange(blocks.size)
        # Any other row has a block to itself, which the identity fills.
        others = np.flatnonzero(places < 0)
        places[others] = width * (count + np.arange(len(others)))
        padded, entries = width * (count + len(others)), matrix.tocoo()
        spots = places[entries.row], places[entries.col]
        whole = sparse.csr_array((entries.data, spots), (padded, padded)).tobsr((width, width))
        whole.sort_indices()
        self._width, self._places = (0,) * width, unsigned(places)
        self._parts = _factor(self._width, whole.indptr, whole.indices, whole.data)
        self._work = np.zeros((padded // width, width))

    def __call__(self, rhs: Floats) -> Floats:
        return np.asarray(_solve(self._width, *self._parts, self._places, self._work, rhs))


@compiled
def _factor(
    width: _Width, starts: Indices, columns: Indices, blocks: Floats
) -> tuple[Indices, Indices, Floats, Floats]:
    """The blocks before the diagonal and then those after it, each over its row's pivot."""
    size, n = len(starts) - 1, len(width)
    bounds, pivots = np.zeros((2, size + 1), np.uint32), np.zeros((size, n, n))
    for row in range(size):
        for at in range(starts[row], starts[row + 1]):
            bounds[1, 0] += columns[at] < row
    kept, scaled = np.empty(len(columns), np.uint32), np.empty(blocks.shape, np.float32)
    pivot = np.empty((n, n))
    for row in range(size):
        for i in range(n):
            for j in range(n):
                pivot[i, j] = 0.0
        for at in range(starts[row], starts[row + 1]):
            other = columns[at]
            if other == row:
                for i in range(n):
                    for j in range(n):
                        pivot[i, j] += blocks[at, i, j]
            elif other < row:
                for back in range(bounds[1, other], bounds[1, other + 1]):
                    if kept[back] == row:
                        for i in range(n):
                            for j in range(n):
                                pivot[i, j] -= _entry(n, blocks, at, scaled, back, i, j)
        _invert(n, pivot, pivots[row])
        bounds[0, row + 1], bounds[1, row + 1] = bounds[0, row], bounds[1, row]
        for at in range(starts[row], starts[row + 1]):
            if columns[at] != row:
                side = int(columns[at] > row)
                slot = bounds[side, row + 1]
                kept[slot], bounds[side, row + 1] = columns[at], slot + 1
                for i in range(n):
                    for j in range(n):
                        scaled[slot, i, j] = _entry(n, pivots, row, blocks, at, i, j)
    return bounds, kept, scaled, pivots


@compiled
def _entry(n: int, left: Floats, a: int, right: Floats, b: int, i: int, j: int) -> float:
    """Of the product of two blocks."""
    total = 0.0
    for k in range(n):
        total += left[a, i, k] * right[b, k, j]
    return total


@compiled
def _invert(n: int, block: Floats, inverse: Floats) -> None:
    """By Gauss and Jordan, into zeros. A pivot of zero is taken for 1."""
    for i in range(n):
        inverse[i, i] = 1.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(block[i, k]) > abs(block[best, k]):
                best = i
        scale = 1 / block[best, k] if block[best, k] != 0 else 1.0
        for j in range(n):
            block[best, j], block[k, j] = block[k, j], scale * block[best, j]
            inverse[best, j], inverse[k, j] = inverse[k, j], scale * inverse[best, j]
        for i in range(n):
            share = block[i, k] * (i != k)
            for j in range(n):
                block[i, j] -= share * block[k, j]
                inverse[i, j] -= share * inverse[k, j]


@vectorised
def _solve(
    width: _Width,
    bounds: Indices,
    columns: Indices,
    blocks: Floats,
    pivots: Floats,
    places: Indices,
    work: Floats,
    rhs: Floats,
) -> Floats:
    n, size, x = len(width), len(work), work.ravel()
    entries, inverses, loads = blocks.ravel(), pivots.ravel(), np.zeros(len(x))
    m = np.uint64(n)
    row: Any
    for row in range(len(rhs)):
        loads[places[row]] = rhs[row]
    for step in range(size):
        row = np.uint64(step)
        for i in range(m):
            total = 0.0
            for j in range(m):
                total += inverses[(row * m + i) * m + j] * loads[row * m + j]
            for at in range(bounds[0, row], bounds[0, step + 1]):
                for j in range(m):
                    total -= entries[(at * m + i) * m + j] * x[columns[at] * m + j]
            x[row * m + i] = total
    for step in range(size - 1, -1, -1):
        row = np.uint64(step)
        for i in range(m):
            total = x[row * m + i]
            for at in range(bounds[1, row], bounds[1, step + 1]):
                for j in range(m):
                    total -= entries[(at * m + i) * m + j] * x[columns[at] * m + j]
            x[row * m + i] = total
    solution = np.empty(len(rhs))
    for row in range(len(rhs)):
        solution[row] = x[places[row]]
    return solution
