"""What keeps a kernel from waiting for memory."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import no_refcount

CACHE_LINE = 64  # bytes

Runs = tuple[NDArray[Any], ...]  # arrays that will soon be read from their starts


def aligned(*shape: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % CACHE_LINE)


@no_refcount
def prefetch_at(values: Floats, places: Indices) -> None:
    """Start to load scattered `values`."""
    for i in range(len(places)):
        prefetch_entries((values,), places[i])


def _prefetch_entries(context: Any, arrays: Any, index: Any) -> Any:
    """In a kernel, start to load one entry of each array in a tuple. It may be past the end.

    Only a few dozen lines can be on their way, so call it little and often, within a busy loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for kind, array in zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            data = context.make_array(kind)(context, builder, array).data
            _emit_hint(builder, builder.ptrtoint(builder.gep(data, [arguments[1]]), cgutils.intp_t))
        return context.get_dummy_value()

    return types.void(arrays, types.intp), generate


def _prefetch_address(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_hint(builder, arguments[0])
        return context.get_dummy_value()

    return types.void(types.intp), generate


def _emit_hint(builder: Any, address: Any) -> None:
    pointer, flag = cgutils.voidptr_t, ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    read, locality, data = flag(0), flag(2), flag(1)
    builder.call(function, [builder.inttoptr(address, pointer), read, locality, data])


prefetch_entries: Any = intrinsic(_prefetch_entries)
prefetch_address: Any = intrinsic(_prefetch_address)
