"""Large kernels on several threads.

Numba would compile such a kernel twice, and its threaded version several times as slowly. Here it
is compiled once, and is given the address of one small threaded loop, the pool, to call with jobs.

The work is shared by stealing, since cores are seldom equally quick or equally free. Each worker
claims short runs from its own part of a queue, whose items so tend to stay in its cache. When that
is done, it helps with the others' parts.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from fvkit._arguments import Indices
from fvkit._jit.cache import enable_cache
from fvkit._jit.compiler import by_size, compiled, fingerprinted, no_refcount, prange
from fvkit._jit.memory import CACHE_LINE, aligned

_WORD = cgutils.intp_t
_JOB = ir.FunctionType(ir.VoidType(), [_WORD] * 2)  # of a worker and the address of the arguments
_POOL = ir.FunctionType(ir.VoidType(), [_WORD] * 3)  # of a job, the workers and that address

# A row of a queue has what is left of a worker's part, the length of a run, and its claimed run.
_NEXT, _END, _RUN, _HELD, _HELD_END = range(5)
_RUNS = 32  # in each part


def parallel_kernel(function: Callable[..., Any]) -> Callable[[int], Callable[..., Any]]:
    """Compile a kernel whose first argument is a thread pool, which ``kernel(size)`` fills in."""
    kernel = compiled(function)
    return by_size(partial(kernel, 0), lambda *arguments: kernel(_pool().address, *arguments))


def _parallel_for(context: Any, pool: Any, workers: Any, job: Any, arguments: Any) -> Any:
    """In a kernel, call ``job(worker, *arguments)`` for each worker: in turn, if `pool` is zero.

    The job can neither return anything nor raise an error.
    """
    called = job.get_call_type(context, (types.intp, *arguments), {})

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        pool, workers, _, packed = values
        entry = _entry_point(target, builder.module, job.dispatcher, called, packed.type)
        address = builder.ptrtoint(cgutils.alloca_once_value(builder, packed), _WORD)
        with builder.if_else(cgutils.is_null(builder, pool)) as (alone, together):
            with alone, cgutils.for_range(builder, workers) as loop:
                builder.call(entry, [loop.index, address])
            with together:
                order = builder.ptrtoint(entry, _WORD), workers, address
                builder.call(builder.inttoptr(pool, _POOL.as_pointer()), order)
        return target.get_dummy_value()

    return types.void(types.intp, types.intp, job, arguments), generate


def _entry_point(target: Any, module: Any, job: Any, signature: Any, packed: Any) -> Any:
    entry = ir.Function(module, _JOB, module.get_unique_name("job"))
    entry.linkage = "internal"
    entry.attributes.add("noinline")
    builder, (worker, address) = ir.IRBuilder(entry.append_basic_block()), entry.args
    loaded = builder.load(builder.inttoptr(address, packed.as_pointer()))
    arguments = cgutils.unpack_tuple(builder, loaded)
    result = job.overloads[signature.args]
    target.add_linking_libs([result.library])
    target.call_internal_no_propagate(builder, result.fndesc, signature, [worker, *arguments])
    builder.ret_void()
    return entry


def _call_job(context: Any, job: Any, worker: Any, address: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], _JOB.as_pointer()), values[1:])
        return target.get_dummy_value()

    return types.void(types.intp, types.intp, types.intp), generate


parallel_for: Any = intrinsic(_parallel_for)
_call: Any = intrinsic(_call_job)


def _run_workers(job: int, workers: int, address: int) -> None:
    for worker in prange(workers):
        _call(job, worker, address)


@cache
def _pool() -> Any:
    function = fingerprinted(_run_workers)
    loop = CFunc(function, ((types.intp,) * 3, types.void), {}, {"parallel": True})
    enable_cache(loop, function)
    loop.compile()
    return loop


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
