"""Direct solvers: LDLᵀ by QDLDL, and LU by SuperLU."""

import mmap
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._linalg.products import vectorised
from fvkit.errors import SolverError, check_memory, out_of_memory

Solve = Callable[[Floats], Floats]

_SUPERNODAL_FROM = 30_000  # entries
_LONG_FROM = 50_000  # entries; fewer are factored in well under a second
_FREEING_SECONDS = 2.0
_POLL_SECONDS = 0.05  # on Windows, a signal does not end a wait
# What QDLDL says when it cannot order the matrix or return the factors, and SuperLU when its count
# of the bytes that it lacks overflows.
_FAILED_ALLOCATIONS = ("AMD computation -1", "Unable to convert", "called with invalid arguments")


def factor(
    matrix: sparse.csr_array, symmetric: bool, reused: bool = False, on_diagonal: bool = False
) -> Solve:
    """Return a function that solves with `matrix`. One that is `reused` is prepared further.

    Pivots that stay `on_diagonal` halve the fill, but are safe only for a preconditioner.
    """
    lu = partial(_lu, on_diagonal=on_diagonal)
    try:
        return interruptibly(partial(_cholesky, reused=reused) if symmetric else lu, matrix)
    except (RuntimeError, ValueError, MemoryError, SystemError) as error:
        task = f"factoring a matrix of {matrix.shape[0]:,} unknowns"
        check_memory(error, task)
        if any(words in str(error) for words in _FAILED_ALLOCATIONS):
            raise out_of_memory(task) from error
        raise SolverError(
            "The linear system is singular to working precision. Look for a region that the "
            "coefficients cut off, or for a contrast of more than about 1e14."
        ) from error


def _cholesky(matrix: sparse.csr_array, reused: bool) -> Solve:
    import qdldl

    upper = sparse.csc_matrix(sparse.tril(matrix, format="csr").T)
    factors = qdldl.Solver(upper, upper=True)
    # The L of a diagonal matrix, as with no diffusivity, has no entries to make blocks of.
    in_blocks = reused and upper.nnz > max(_SUPERNODAL_FROM, upper.shape[0])
    return _supernodal(factors) if in_blocks else factors.solve


def _lu(matrix: sparse.csr_array, on_diagonal: bool) -> Solve:
    from scipy.sparse.linalg import splu

    if on_diagonal:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, 1, options={"SymmetricMode": True}).solve
    return splu(matrix.tocsc()).solve


def interruptibly(factor: Callable[[sparse.csr_array], Solve], matrix: sparse.csr_array) -> Solve:
    """Return ``factor(matrix)``, and keep Ctrl-C working. Its native calls must release the GIL.

    Python acts on a signal only in the main thread, and only between native calls. So the long call
    goes to another thread, and the main one waits. If it is interrupted, the result is thrown away.
    """
    if matrix.nnz < _LONG_FROM or not _has_room_for_a_thread():
        return factor(matrix)
    results: list[Solve] = []
    errors: list[Exception] = []
    ready, in_use = threading.Event(), threading.Lock()

    def work() -> None:
        try:
            results.append(factor(matrix))
        except Exception as error:
            errors.append(error)
        ready.set()
        with in_use:  # SuperLU leaks its factors unless the thread that made them frees them
            results.clear()

    def solve(rhs: Floats) -> Floats:
        return results[0](rhs)

    def free() -> None:
        """At exit too, where SuperLU would set an error if its thread still held factors."""
        in_use.release()
        if ready.is_set() and thread is not threading.current_thread():
            thread.join(_FREEING_SECONDS)

    thread = threading.Thread(target=work, name="fvkit factors", daemon=True)
    in_use.acquire()
    weakref.finalize(solve, free)
    thread.start()
    while not ready.wait(_POLL_SECONDS):
        pass
    if errors:
        raise errors.pop()
    return solve


def _has_room_for_a_thread() -> bool:
    """`Thread.start` waits for ever on a thread that runs out of memory as it begins."""
    try:
        mmap.mmap(-1, 2**24).close()
    except OSError:
        return False
    return True


def _supernodal(factorisation: Any) -> Solve:
    """Prepare the factors of a `qdldl.Solver` for many quick solves.

    Runs of columns of L share their rows. Taking each run as one dense block saves reading an index
    for every entry, which is most of the cost of a sparse triangular solve.
    """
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
