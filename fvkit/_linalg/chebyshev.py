"""Functions of a sparse matrix, applied to a vector as series of Chebyshev polynomials.

The eigenvalues must be real, from zero to a known bound. The error is then no more than that of the
scalar series, so it is known before any work is done (Tal-Ezer, 1989).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import no_refcount, thread_count
from fvkit._jit.memory import aligned, prefetch_entries
from fvkit._jit.simd import VECTOR, gather, lanes
from fvkit._jit.threads import fill_queue, new_queue, next_item, parallel_for, parallel_kernel

_NEGLIGIBLE = 1e-15  # a coefficient, beside the greatest value of its function
_BLOCK = 256  # rows
_WORK_A_CALL = 50_000_000  # entries, so that Ctrl-C is answered


def series_of(functions: Callable[[Floats], Floats], bound: float, most: int) -> Floats | None:
    """Fit each row of `functions` from 0 to `bound`, or return None if `most` terms are too few."""
    size = 32
    while size < 4 * most:
        values = functions(bound * np.sin(np.pi / 2 * np.arange(size + 1) / size) ** 2)
        series = np.fft.rfft(np.hstack([values, values[:, -2:0:-1]])).real / size
        series[:, 0] /= 2
        needed = np.abs(series) > _NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True)
        count = np.flatnonzero(needed.any(axis=0)).max(initial=1) + 1
        if count < 0.8 * size:
            return series[:, :count] if count <= most else None
        size *= 2
    return None


class Recurrence(NamedTuple):
    """The matrix ``2 (1 - 2 B / bound)``, which takes each polynomial of B to the next.

    Beside the diagonal, a block of rows has layers, each with one entry from every row.
    """

    diagonal: Floats
    starts: Indices  # of each block's layers
    columns: Indices  # layer after layer
    entries: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array, bound: float) -> "Recurrence":
        size, own = matrix.shape[0], matrix.diagonal()
        rest, padding = sparse.csr_array(matrix - sparse.diags_array(own)), (0, -size % _BLOCK)
        lengths = np.diff(rest.indptr)
        starts = np.cumsum([0, *np.pad(lengths, padding).reshape(-1, _BLOCK).max(axis=1)])
        firsts = np.repeat(starts[:-1], _BLOCK)[:size] * _BLOCK + np.arange(size) % _BLOCK
        places = np.repeat(firsts - _BLOCK * rest.indptr[:-1].astype(int), lengths)
        places += _BLOCK * np.arange(rest.nnz)
        columns, entries = (aligned(starts[-1] * _BLOCK, dtype=kind) for kind in (np.uint32, float))
        columns[places], entries[places] = rest.indices, -4 / bound * rest.data
        diagonal = aligned(size + padding[1])
        diagonal[:size] = 2 - 4 / bound * own
        return cls(diagonal, starts, columns, entries)

    def apply(self, series: Floats, vector: Floats, wanted: Mask) -> Floats:
        """Sum both rows of the `series` on a `vector`: the second only where it is `wanted`."""
        size, padding = len(vector), (0, self.diagonal.size - len(vector))
        blocks = np.pad(wanted, padding).reshape(-1, _BLOCK).any(axis=1)
        terms, sums = aligned(2, 2, self.diagonal.size)
        terms[0, :size] = vector / 2
        sums[:] = 2 * series[:, :1] * terms[0]
        rest = sums, blocks, new_queue(thread_count())
        # The first step has no factor of two, and no term before it.
        _add_terms(size)(self, series[:, 1:2].copy(), terms[1], terms[0], *rest)
        terms[0] *= 2
        chunk = 2 * (_WORK_A_CALL // (self.entries.size + size) + 1)
        for first in range(2, series.shape[1], chunk):
            _add_terms(size)(self, series[:, first : first + chunk].copy(), *terms, *rest)
        return sums[:, :size]


@parallel_kernel
def _add_terms(
    pool: int,
    step: Recurrence,
    series: Floats,
    older: Floats,
    last: Floats,
    sums: Floats,
    wanted: Mask,
    queue: Indices,
) -> None:
    """Each new term takes the place of the last but one."""
    for k in range(series.shape[1]):
        new, known = (last, older) if k % 2 else (older, last)
        fill_queue(queue, len(wanted))
        weights = series[0, k], series[1, k]
        parallel_for(pool, len(queue), _advance, (queue, step, weights, new, known, sums, wanted))


@no_refcount
def _advance(
    worker: int,
    queue: Indices,
    step: Recurrence,
    weights: tuple[float, float],
    new: Floats,
    known: Floats,
    sums: Floats,
    wanted: Mask,
) -> None:
    diagonal, columns, entries = step.diagonal, step.columns, step.entries
    block = next_item(queue, worker)
    while block >= 0:
        first, last = step.starts[block], step.starts[block + 1]
        for start in range(0, _BLOCK, VECTOR):
            i = lanes(block * _BLOCK + start)
            prefetch_entries((diagonal, new, known, sums[0]), (block + 1) * _BLOCK + start)
            term = diagonal[i] * known[i] - new[i]
            for layer in range(first, last):
                place = layer * _BLOCK + start
                prefetch_entries((columns, entries), place + (last - first) * _BLOCK)
                term += entries[lanes(place)] * known[gather(columns, lanes(place))]
            new[i] = term
            sums[0][i] += weights[0] * term
            if wanted[block]:
                sums[1][i] += weights[1] * term
        block = next_item(queue, worker)
