"""How kernels are compiled, cached on disk and spread over threads."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numba
from numba.core import event

from fvkit._display import watched
from fvkit._jit.cache import digest, enable_cache
from fvkit._jit.pipeline import Pipeline
from fvkit.errors import FvkitError

# Numba's range over threads. It is a plain range in a kernel that is not threaded.
prange: Callable[..., range] = numba.prange

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": Pipeline,
}

# Below this many items, waking the threads costs more than they save.
_THREADED_FROM = 4_000

# Numba's fallback thread pool aborts the process when two threads enter it at once.
_pool_lock = threading.Lock()
_pool_is_lost = False
_most_threads: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]

# How long an idle thread of GNU OpenMP spins, a fraction of a millisecond. With the default, which
# is 30 times as long, a kernel slows badly as soon as another program wants one of the cores.
_SPINS = "10000"


def can_keep_kernels() -> bool:
    """Whether all the kernels that are defined so far have a folder that can be written."""
    return all(_announcer.is_cached.values())


def thread_count() -> int:
    """The threads among which work is to be shared. Asking does not start them."""
    return _most_threads


def limit_threads(count: int) -> None:
    """Use at most so many threads from now on."""
    global _most_threads
    _most_threads = min(count, _most_threads)
    _start_pool()
    numba.set_num_threads(min(_most_threads, numba.get_num_threads()))


@cache
def _start_pool() -> None:
    """OpenMP reads its settings once, as it is loaded. The user's own stand."""
    chosen = "GOMP_SPINCOUNT" in os.environ or "OMP_WAIT_POLICY" in os.environ
    if not chosen:
        os.environ["GOMP_SPINCOUNT"] = _SPINS
    try:
        numba.get_num_threads()
    finally:
        if not chosen:
            del os.environ["GOMP_SPINCOUNT"]


def _after_fork() -> None:
    """OpenMP does not survive a fork, so the child of a process that started it runs serially."""
    global _pool_is_lost
    with suppress(ValueError):  # no pool has been started
        numba.threading_layer()
        _pool_is_lost = True


class _Announcer(event.Listener):
    """Explains the wait, once. Numba sends no event for a kernel that it loads from the disk."""

    def __init__(self) -> None:
        self.is_cached: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()  # for each kernel
        self._said = False

    def on_start(self, started: Any) -> None:
        kernel = started.data["dispatcher"]
        if self._said or kernel not in self.is_cached or not watched():
            return
        from tqdm import tqdm

        self._said = True
        outlook = "Later runs load them from the disk."
        if not self.is_cached[kernel]:
            outlook = "To keep them for later runs, set NUMBA_CACHE_DIR to a writable folder."
        tqdm.write(f"fvkit is compiling kernels, which can take a minute. {outlook}", sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing is said, since more kernels may follow."""


_announcer = _Announcer()
event.register("numba:compile", _announcer)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` on first use. Arithmetic is strict IEEE, so NaN checks hold."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _disabled
    function = fingerprinted(function, "_threaded" * options.get("parallel", False))
    kernel = numba.njit(**_OPTIONS | options)(function)
    if not options.get("no_cpython_wrapper"):  # or else its code is kept within its callers'
        _announcer.is_cached[kernel] = enable_cache(kernel, function)
    return kernel


def _disabled(*_: Any, **__: Any) -> NoReturn:
    raise FvkitError(
        "NUMBA_DISABLE_JIT is set, but fvkit's kernels work only when they are compiled. Unset it. "
        "To debug a function of your own, call it directly."
    )


def no_refcount(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, and that only other kernels call.

    It counts no references to its arrays, for which threads would queue.
    """
    return compiled(function, _nrt=False, no_cpython_wrapper=True, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `no_refcount`, for a part of an inner loop, whose vectors must stay in registers."""
    return no_refcount(function, forceinline=True)


def threaded(function: Callable[..., Any]) -> Callable[[int], Callable[..., Any]]:
    """Compile a small `prange` kernel; ``kernel(size)`` is the version to call for `size` items."""
    return by_size(compiled(function), compiled(function, parallel=True))


def by_size(
    serial: Callable[..., Any], parallel: Callable[..., Any]
) -> Callable[[int], Callable[..., Any]]:
    """Return a function that picks the kernel for some number of items."""

    def on_threads(*arguments: Any) -> Any:
        if _pool_is_lost or not _pool_lock.acquire(blocking=False):
            return serial(*arguments)
        try:
            _start_pool()
            return parallel(*arguments)
        finally:
            _pool_lock.release()

    return lambda size: on_threads if size >= _THREADED_FROM and _most_threads > 1 else serial


def fingerprinted(function: Any, suffix: str = "") -> Callable[..., Any]:
    """A copy of `function` under the name by which the disk cache is to know it."""
    code, name, scope = function.__code__, function.__name__, function.__globals__
    twin = FunctionType(code, scope, name, function.__defaults__, function.__closure__)
    twin.__qualname__ = f"{name}_{digest(Path(code.co_filename))[:16]}{suffix}"
    return twin
