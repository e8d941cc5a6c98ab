"""Keeps Ctrl-C working while a library factors a matrix.

Python acts on a signal only in the main thread, and only between native calls. So the long call
goes to another thread, and the main one waits. If it is interrupted, the result is thrown away.
"""

import threading
import weakref
from collections.abc import Callable

from scipy import sparse

from fvkit._arguments import Floats

Solve = Callable[[Floats], Floats]

_LONG_FROM = 50_000  # entries; fewer are factored in well under a second
_POLL_SECONDS = 0.05  # on Windows, a signal does not end a wait


def interruptibly(factor: Callable[[sparse.csr_array], Solve], matrix: sparse.csr_array) -> Solve:
    """Return ``factor(matrix)``. The native calls in `factor` must release the GIL."""
    if matrix.nnz < _LONG_FROM:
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

    in_use.acquire()
    weakref.finalize(solve, in_use.release).atexit = False
    threading.Thread(target=work, name="fvkit factors", daemon=True).start()
    while not ready.wait(_POLL_SECONDS):
        pass
    if errors:
        raise errors.pop()
    return solve
