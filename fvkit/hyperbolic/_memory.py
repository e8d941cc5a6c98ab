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
from fvkit._compiled import uncounted

CACHE_LINE = 64  # bytes


def aligned(*shape: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.__array_interface__["data"][0] % CACHE_LINE)


@uncounted
def prefetch(array: NDArray[Any]) -> None:
    """Start to load a contiguous `array`. Processors do not foresee the blocks' short runs.

    Only a few dozen lines can be on their way, so call it little and often, before a busy loop.
    """
    start = array.ctypes.data
    for offset in range(0, array.size * array.itemsize, CACHE_LINE):
        _hint(start + offset)  # type: ignore[call-arg]


@uncounted
def prefetch_at(values: Floats, places: Indices) -> None:
    """Start to load scattered `values`."""
    start = values.ctypes.data
    for i in range(len(places)):
        _hint(start + np.uint64(8) * places[i])  # type: ignore[call-arg]


@intrinsic
def _hint(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        read, locality, data = flag(0), flag(2), flag(1)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), read, locality, data])
        return context.get_dummy_value()

    return types.void(types.intp), generate
