"""Many quick solves with one LDLᵀ factorisation.

Runs of columns of L share their rows. Taking each run as one dense block saves reading an index
for every entry, which is most of the cost of a sparse triangular solve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._linalg.products import vectorised


def supernodal_solve(factorisation: Any) -> Callable[[Floats], Floats]:
    """Return a function that solves with the factors of a `qdldl.Solver`."""
    lower, diagonal, order = factorisation.factors()
    starts, rows = lower.indptr.astype(np.int64), lower.indices
    counts = np.diff(starts)
    next_rows = rows[np.minimum(starts[:-2], len(rows) - 1)]
    continues = (counts[:-1] == counts[1:] + 1) & (next_rows == np.arange(1, len(counts)))
    firsts = np.flatnonzero(np.concatenate([[True], ~continues, [True]]))
    # The rows of a block are those of its first column.
    sizes = counts[firsts[:-1]]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    places = np.repeat(starts[firsts[:-1]] - offsets[:-1], sizes) + np.arange(offsets[-1])
    blocks = (array.astype(np.uint64) for array in (firsts, offsets, starts))
    indices = (array.astype(np.uint32) for array in (rows[places], order))
    return partial(_solve, *blocks, *indices, lower.data, 1 / np.ravel(diagonal), sizes.max() + 1)


@vectorised
def _solve(
    firsts: Indices,
    offsets: Indices,
    starts: Indices,
    rows: Indices,
    order: Indices,
    entries: Floats,
    inverse_diagonal: Floats,
    largest: int,
    rhs: Floats,
) -> Floats:
    x, dense, one = rhs[order], np.empty(largest), np.uint64(1)
    for block in range(len(firsts) - 1):
        first, width = firsts[block], firsts[block + 1] - firsts[block]
        at, size = offsets[block], offsets[block + 1] - offsets[block]
        if width == one:
            pivot, start = x[first], starts[first]
            for row in range(size):
                x[rows[at + row]] -= entries[start + row] * pivot
            continue
        dense[0] = x[first]
        for row in range(size):
            dense[row + one] = x[rows[at + row]]
        for column in range(width):
            pivot, start = dense[column], starts[first + column]
            for row in range(size - column):
                dense[column + one + row] -= entries[start + row] * pivot
        for row in range(size):
            x[rows[at + row]] = dense[row + one]
    x *= inverse_diagonal
    for block in range(len(firsts) - 2, -1, -1):
        first, width = firsts[block], firsts[block + 1] - firsts[block]
        at, size = offsets[block], offsets[block + 1] - offsets[block]
        for row in range(size):
            dense[row + one] = x[rows[at + row]]
        for back in range(width):
            column = width - one - back
            total, start = 0.0, starts[first + column]
            for row in range(size - column):
                total += entries[start + row] * dense[column + one + row]
            dense[column] = x[first + column] = x[first + column] - total
    solution = np.empty_like(x)
    solution[order] = x
    return solution
