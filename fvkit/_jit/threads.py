"""Large kernels on several threads.

Numba would compile such a kernel twice, and its threaded version several times as slowly. Here it
is compiled once, and is given the address of one small threaded loop, the pool, to call with jobs.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from fvkit._jit.cache import enable_cache
from fvkit._jit.compiler import by_size, compiled, fingerprinted, prange

_WORD = cgutils.intp_t
_JOB = ir.FunctionType(ir.VoidType(), [_WORD] * 2)  # of a worker and the address of the arguments
_POOL = ir.FunctionType(ir.VoidType(), [_WORD] * 3)  # of a job, the workers and that address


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
    arguments = cgutils.unpack_tuple(
        builder, builder.load(builder.inttoptr(address, packed.as_pointer()))
    )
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
