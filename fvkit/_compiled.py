"""How kernels are compiled, cached on disk and spread over threads."""

import os
import threading
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

# Numba's range over threads. It is a plain range in a kernel that is not threaded.
prange: Callable[..., range] = numba.prange

# Below this many items, waking the threads costs more than they save.
_THREADED_FROM = 8_000

# Numba's fallback thread pool aborts the process when two threads enter it at once.
_pool_lock = threading.Lock()
_pool_owner: int | None = None


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` on first use. Arithmetic is strict IEEE, so NaN checks hold."""
    options = {"error_model": "numpy", "nogil": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder to which the cache can be written
        return numba.njit(**options)(function)


def threaded(function: Callable[..., Any]) -> Callable[[int], Callable[..., Any]]:
    """Compile a `prange` kernel; ``kernel(size)`` is the version to call for `size` items."""
    # The disk cache is keyed by name. It sees neither the options nor the files of called kernels.
    name = f"{function.__name__}_{_fingerprint(Path(function.__code__.co_filename).parent)}"
    serial = compiled(_renamed(function, name))
    parallel = compiled(_renamed(function, f"{name}_threaded"), parallel=True)

    def on_threads(*arguments: Any) -> Any:
        global _pool_owner
        # OpenMP does not survive a fork, so the children of a process that used it run serially.
        if _pool_owner not in (None, os.getpid()) or not _pool_lock.acquire(blocking=False):
            return serial(*arguments)
        try:
            _pool_owner = os.getpid()
            return parallel(*arguments)
        finally:
            _pool_lock.release()

    return lambda size: on_threads if size >= _THREADED_FROM else serial


def _renamed(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    twin = FunctionType(function.__code__, function.__globals__, function.__name__)
    twin.__qualname__ = name
    return twin


@cache
def _fingerprint(folder: Path) -> str:
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(folder.glob('*.py')))):08x}"
