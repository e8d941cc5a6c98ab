"""Products of vectors and sparse matrices, whose bits do not depend on the number of threads."""

from functools import partial, reduce
from itertools import pairwise
from operator import matmul
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import compiled, prange, threaded
from fvkit._mpi import SERIAL_MAP, IndexMap

_BLOCK_ENTRIES = 250_000
_MOST_BLOCKS = 16  # each takes work in proportion to the number of columns

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
vectorised = partial(compiled, fastmath={"reassoc", "contract"})


def unsigned(indices: Indices) -> Indices:
    """The same indices, in a type for which Numba need not allow for negative ones."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


def inner(a: Floats, b: Floats) -> Any:
    """The scalar product. That of BLAS depends on the number of threads."""
    return np.einsum("i,i->", a, b)


def product_by_blocks(
    first: sparse.csr_array, *others: sparse.csr_array, rows: Mask | None = None
) -> sparse.csr_array:
    """Some `rows` of a product of matrices, by blocks so that each call is short and small."""
    count = min(-(-first.nnz // _BLOCK_ENTRIES), _MOST_BLOCKS) or 1
    blocks = []
    for start, stop in pairwise(np.linspace(0, first.shape[0], count + 1).astype(int)):
        block = first[start:stop] if rows is None else first[start:stop][rows[start:stop]]
        blocks.append(reduce(matmul, others, block))
    return sparse.vstack(blocks, format="csr")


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
