"""Work that threads share out as they go, since cores are seldom equally quick or equally free.

Each worker claims short runs from its own part of the items, which so tend to stay in its cache.
When that is done, it helps with the others' parts.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fvkit._arguments import Indices
from fvkit._jit.compiler import no_refcount
from fvkit._jit.memory import CACHE_LINE, aligned

# A row has what is left of a worker's part, the length of a run, and the run that it has claimed.
_NEXT, _END, _RUN, _HELD, _HELD_END = range(5)
_RUNS = 32  # in each part


def new_queue(workers: int) -> Indices:
    """Return a row for each worker, on a cache line of its own."""
    return aligned(workers, CACHE_LINE // 8, dtype=np.int64)


@no_refcount
def fill_queue(queue: Indices, count: int) -> None:
    """Put the items from 0 to `count` in the `queue`, before the threads start."""
    workers = len(queue)
    for worker in range(workers):
        queue[worker, _NEXT] = count * worker // workers
        queue[worker, _END] = count * (worker + 1) // workers
        queue[worker, _RUN] = 1 + (count // (workers * _RUNS) if workers > 1 else count)


@no_refcount
def next_item(queue: Indices, worker: int) -> int:
    """Take an item, or -1 if none is left."""
    own = queue[worker]
    if own[_HELD] == own[_HELD_END]:
        _claim(queue, np.int64(worker), own)
        if own[_HELD] == own[_HELD_END]:
            return -1
    own[_HELD] += 1
    return int(own[_HELD] - 1)


@no_refcount
def _claim(queue: Indices, worker: int, own: Indices) -> None:
    for turn in range(len(queue)):
        part = queue[(worker + turn) % len(queue)]
        first = _fetch_and_add(part, part[_RUN])
        if first < part[_END]:
            own[_HELD], own[_HELD_END] = first, min(first + part[_RUN], part[_END])
            return


def _atomic_addition(context: Any, array: Any, amount: Any) -> Any:
    """Add to the first entry of an array as one indivisible step, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = context.make_array(array)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", entry, arguments[1], "monotonic")

    return types.int64(array, types.int64), generate


_fetch_and_add: Any = intrinsic(_atomic_addition)
