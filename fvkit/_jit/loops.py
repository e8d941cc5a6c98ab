"""Loops that the compiler leaves rolled.

It unrolls a `range` of unknown length eightfold. For a nest of short loops over vectors, that
multiplies the time to compile, and slows the code too.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from fvkit._jit.simd import _LANES, INDEX, VECTOR


class LoopType(types.SimpleIteratorType):
    def __init__(self, yields: Any) -> None:
        super().__init__(f"loop({yields})", yields)


@register_model(LoopType)
class _LoopModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("next", types.EphemeralPointer(types.int64)), ("stop", types.int64)]
        super().__init__(manager, kind, members)


@lower_builtin("iternext", LoopType)
@iternext_impl(RefType.UNTRACKED)
def _advance(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    # A loop that holds a convergent call may not be split into a main part and a remainder.
    kind = ir.FunctionType(ir.VoidType(), [])
    nothing = cgutils.get_or_insert_function(builder.module, kind, "llvm.sideeffect")
    builder.call(nothing, [], attrs=("convergent",))
    loop = context.make_helper(builder, signature.args[0], values[0])
    index, step = builder.load(loop.next), VECTOR if signature.args[0].yield_type == _LANES else 1
    result.set_valid(builder.icmp_signed("<", index, loop.stop))
    result.yield_(index)
    builder.store(builder.add(index, INDEX(step), flags=["nsw"]), loop.next)


def _loop_over(yields: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loop = context.make_helper(builder, signature.return_type)
        loop.next, loop.stop = cgutils.alloca_once_value(builder, INDEX(0)), values[0]
        return loop._getvalue()

    return LoopType(yields)(types.int64), generate


def _rolled(context: Any, stop: Any) -> Any:
    """In a kernel, as ``range(stop)``."""
    return _loop_over(types.int64)


def _vectors(context: Any, stop: Any) -> Any:
    """In a kernel, the `lanes` of each vector up to `stop`."""
    return _loop_over(_LANES)


rolled: Any = intrinsic(_rolled)
vectors: Any = intrinsic(_vectors)
