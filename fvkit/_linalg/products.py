"""Products of vectors and sparse matrices, whose bits do not depend on the number of threads."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled, prange, thread_count, threaded
from fvkit._mpi import SERIAL_MAP, IndexMap

_BLOCK_ENTRIES = 100_000
_MOST_BLOCKS = 32  # each takes work in proportion to the number of columns

_Rows = tuple[Indices, Indices, Floats]  # the starts, columns and entries of a CSR matrix

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
vectorised = partial(compiled, fastmath={"reassoc", "contract"})


def unsigned(indices: Indices) -> Indices:
    """The same indices, in a type for which Numba need not allow for negative ones."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


def inner(a: Floats, b: Floats) -> Any:
    """The scalar product. That of BLAS depends on the number of threads."""
    return np.einsum("i,i->", a, b)


def product_by_blocks(
    first: sparse.csr_array, *others: sparse.csr_array, rows: Indices | None = None
) -> sparse.csr_array:
    """Some `rows` of a product of matrices, by blocks so that each call is short and small."""

    def block(chosen: Indices) -> _Rows:
        made = _rows_of(first)
        for other in others:
            made = _product(chosen, made, _rows_of(other), other.shape[1])
            chosen = np.arange(len(chosen), dtype=np.uint32)
        return np.diff(made[0]), made[1].copy(), made[2].copy()  # without the room to spare

    rows = unsigned(np.arange(first.shape[0]) if rows is None else rows)
    count = min(-(-first.nnz // _BLOCK_ENTRIES), _MOST_BLOCKS) or 1
    pool = ThreadPoolExecutor(thread_count())
    try:
        each = pool.map if count > 1 and thread_count() > 1 else map
        blocks = zip(*each(block, np.array_split(rows, count)), strict=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    lengths, columns, entries = map(np.concatenate, blocks)
    starts = np.zeros(len(rows) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    shape = len(rows), others[-1].shape[1]
    return sparse.csr_array((entries, columns.view(np.int32), starts), shape=shape)


def _rows_of(matrix: sparse.csr_array) -> _Rows:
    return unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data


@compiled
def _product(rows: Indices, left: _Rows, right: _Rows, width: int) -> _Rows:
    """Gustavson's method in one pass. SciPy's counts the entries first, and branches on each."""
    (starts, columns, entries), (firsts, sources, weights) = left, right
    most, one = np.uint64(1), np.uint64(1)
    for row in rows:
        for at in range(starts[row], starts[row + one]):
            most += firsts[columns[at] + one] - firsts[columns[at]]
    ends, found, values = (
        np.zeros(len(rows) + 1, np.uint32),
        np.empty(most, np.uint32),
        np.empty(most),
    )
    sums, seen, end = np.zeros(width), np.zeros(width, np.bool_), np.uint64(0)
    for place in range(len(rows)):
        row, begin = rows[place], end
        for at in range(starts[row], starts[row + one]):
            middle, entry = columns[at], entries[at]
            for far in range(firsts[middle], firsts[middle + one]):
                found[end] = column = sources[far]
                sums[column] += entry * weights[far]
                end += np.uint64(not seen[column])
                seen[column] = True
        for at in range(begin, end):
            values[at], sums[found[at]], seen[found[at]] = sums[found[at]], 0.0, False
        ends[place + 1] = end
    return ends, found[:end], values[:end]


def multiply(matrix: sparse.csr_array, vector: Floats, out: Floats, add: bool = False) -> Floats:
    """Put ``matrix @ vector`` in `out`, or `add` it to that."""
    starts, columns = unsigned(matrix.indptr), unsigned(matrix.indices)
    _multiply(len(out))(starts, columns, matrix.data, vector, out, add)
    return out


@threaded
def _multiply(
    starts: Indices, columns: Indices, entries: Floats, vector: Floats, out: Floats, add: bool
) -> None:
    for row in prange(len(out)):
        total = out[row] if add else 0.0
        for at in range(starts[row], starts[row + 1]):
            total += entries[at] * vector[columns[at]]
        out[row] = total


def power_of_two(values: Floats, index_map: IndexMap = SERIAL_MAP) -> float:
    """The next one above the size of all the `values`. Scaling by it changes no digit."""
    low, high = index_map.span(values)
    return float(np.ldexp(1.0, np.frexp(max(high, -low))[1]))
