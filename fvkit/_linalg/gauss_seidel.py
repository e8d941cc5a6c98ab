"""Gauss-Seidel sweeps on several threads.

The rows fall into chunks of a fixed size. Those that touch no other chunk are swept first, each
chunk by one thread, and the seams between them last. That is one order of plain Gauss-Seidel,
whatever the number of threads. Within a chunk the coarse points come first, which smooths better.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import compiled, prange, threaded
from fvkit._linalg.products import unsigned

_CHUNK = 16_384
_FORWARD, _RESIDUAL, _BACKWARD = range(3)


class Smoother(NamedTuple):
    """A matrix with its rows in the order of the sweep, each split at its diagonal.

    The entries are rounded to single precision, and the diagonal makes up for that. So the sums of
    the rows are kept, on which a conductive region inside a tight one depends.
    """

    chunks: Indices  # where each starts, and then the seams, and the end
    rows: Indices
    starts: Indices
    middles: Indices  # the entries before these are of rows that are swept earlier
    columns: Indices
    entries: Floats
    inverse_diagonal: Floats

    def forward(self, rhs: Floats, x: Floats, residual: Floats) -> None:
        """Sweep from zero into `x`, and find the `residual` that is left."""
        self._pass(self.chunks[:-1], _FORWARD, rhs, x, x)
        self._pass(self.chunks[-2:], _FORWARD, rhs, x, x)
        self._pass(self.chunks, _RESIDUAL, rhs, x, residual)

    def backward(self, rhs: Floats, x: Floats) -> None:
        """Improve `x` by a sweep in the opposite order."""
        self._pass(self.chunks[-2:], _BACKWARD, rhs, x, x)
        self._pass(self.chunks[:-1], _BACKWARD, rhs, x, x)

    def _pass(self, chunks: Indices, kind: int, rhs: Floats, x: Floats, out: Floats) -> None:
        _sweep(len(x) if len(chunks) > 2 else 0)(self, chunks, kind, rhs, x, out)


def smoother_for(matrix: sparse.csr_array, coarse: Mask) -> Smoother:
    """Lay out `matrix` for sweeps that take its `coarse` points first."""
    starts, columns = unsigned(matrix.indptr), unsigned(matrix.indices)
    n_chunks = 2 * -(-len(coarse) // (2 * _CHUNK))  # even and equal, so that no thread idles
    chunks, rows, ranks = _sweep_order(starts, columns, coarse, n_chunks)
    return Smoother(chunks, rows, *_split_rows(starts, columns, matrix.data, rows, ranks))


@compiled
def _sweep_order(
    starts: Indices, columns: Indices, coarse: Mask, n_chunks: int
) -> tuple[Indices, Indices, Indices]:
    """Return the bounds of the chunks, the rows in order, and the place of each row."""
    size = len(coarse)
    width = -(-size // n_chunks)
    ranks, ends = np.empty(size, np.uint32), np.zeros(2 * n_chunks + 3, np.int64)
    for chunk in range(n_chunks):
        low, high = chunk * width, min((chunk + 1) * width, size)
        for row in range(low, high):
            on_seam = False
            for at in range(starts[row], starts[row + 1]):
                on_seam |= (columns[at] < low) | (columns[at] >= high)
            ranks[row] = group = 2 * (n_chunks if on_seam else chunk) + (not coarse[row])
            ends[group + 1] += 1
    for group in range(1, len(ends)):
        ends[group] += ends[group - 1]
    chunks, rows = ends[::2].copy(), np.empty(size, np.uint32)
    for row in range(size):
        group = ranks[row]
        rows[ends[group]], ranks[row] = row, ends[group]
        ends[group] += 1
    return chunks, rows, ranks


@compiled
def _split_rows(
    starts: Indices, columns: Indices, entries: Floats, rows: Indices, ranks: Indices
) -> tuple[Indices, Indices, Indices, Floats, Floats]:
    size = len(rows)
    firsts, middles = np.zeros(size + 1, np.uint32), np.empty(size, np.uint32)
    moved, rounded = np.empty(len(entries), np.uint32), np.empty(len(entries), np.float32)
    inverse_diagonal, end = np.empty(size), 0
    for rank in range(size):
        row, front = rows[rank], end
        for at in range(starts[row], starts[row + 1]):
            end += columns[at] != row
        back, diagonal, lost = end - 1, 0.0, 0.0
        for at in range(starts[row], starts[row + 1]):
            if columns[at] == row:
                diagonal = entries[at]
                continue
            earlier = ranks[columns[at]] < rank
            slot = front if earlier else back
            front, back = front + earlier, back - (not earlier)
            moved[slot], rounded[slot] = columns[at], entries[at]
            lost += entries[at] - rounded[slot]
        middles[rank], firsts[rank + 1], inverse_diagonal[rank] = front, end, 1 / (diagonal + lost)
    return firsts, middles, moved[:end], rounded[:end], inverse_diagonal


@threaded
def _sweep(
    matrix: Smoother, chunks: Indices, kind: int, rhs: Floats, x: Floats, out: Floats
) -> None:
    _, rows, starts, middles, columns, entries, inverse_diagonal = matrix
    # From zero, a sweep meets only the earlier rows, and its residual is due to the later ones.
    firsts = middles if kind == _RESIDUAL else starts
    lasts = middles if kind == _FORWARD else starts[1:]
    for chunk in prange(len(chunks) - 1):
        low, high = chunks[chunk], chunks[chunk + 1]
        for step in range(high - low):
            rank = np.uint64(high - 1 - step if kind == _BACKWARD else low + step)
            row, total = rows[rank], 0.0
            for at in range(firsts[rank], lasts[rank]):
                total -= entries[at] * x[columns[at]]
            out[row] = total if kind == _RESIDUAL else (rhs[row] + total) * inverse_diagonal[rank]
