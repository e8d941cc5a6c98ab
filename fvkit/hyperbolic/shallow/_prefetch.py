"""A hint that records will soon be needed. Processors do not foresee the blocks' short runs."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fvkit._compiled import compiled
from fvkit.hyperbolic.shallow._blocks import CACHE_LINE, Records


@compiled
def prefetch(records: Records) -> None:
    """Start to load `records` into the second-level cache."""
    start = records.ctypes.data
    for offset in range(0, records.size * records.itemsize, CACHE_LINE):
        _hint(start + offset)  # type: ignore[call-arg]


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
