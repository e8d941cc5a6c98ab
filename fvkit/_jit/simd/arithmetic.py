"""Operators and functions on vectors."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fvkit._jit.simd.vector_type import BITS, FLOATS, VECTOR, define, flags, vector

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def splat(number: float) -> Any:
    """In a kernel, a vector with one `number` in every lane."""


def where(flags: Any, one: Any, other: Any) -> Any:
    """In a kernel, `one` in the lanes whose `flags` hold, and `other` in the rest."""


def sqrt(vector: Any) -> Any:
    """In a kernel, the root of each lane."""


def floor(vector: Any) -> Any:
    """In a kernel, the whole number at or below each lane."""


def greatest(vector: Any) -> Any:
    """In a kernel, the greatest lane, as a number."""


def any_lane(flags: Any) -> Any:
    """In a kernel, whether any of the `flags` holds."""


def _compare(symbol: str) -> Callable[..., Any]:
    """As in Python, only ``!=`` holds for a NaN."""
    method = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, one, other: method(builder, symbol, one, other)


def _extreme(symbol: str) -> Callable[..., Any]:
    """As in Python, the first stands unless the other beats it."""
    beats = _compare(symbol)
    return lambda builder, one, other: builder.select(beats(builder, other, one), other, one)


def _native(name: str, result: Any = FLOATS) -> Callable[..., Any]:
    kind, name = ir.FunctionType(result, [FLOATS]), f"llvm.{name}.v{VECTOR}f64"

    def emit(builder: Any, value: Any) -> Any:
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])

    return emit


def _any_lane(builder: Any, bits: Any) -> Any:
    return cgutils.is_not_null(builder, builder.bitcast(bits, ir.IntType(VECTOR)))


for _name, _emit in _ARITHMETIC.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        define(_function, vector(vector, vector), getattr(ir.IRBuilder, _emit))
for _name, _symbol in _COMPARISONS.items():
    define(getattr(operator, _name), flags(vector, vector), _compare(_symbol))
for _function in (operator.and_, operator.iand):
    define(_function, flags(flags, flags), ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    define(_function, flags(flags, flags), ir.IRBuilder.or_)
define(operator.invert, flags(flags), lambda builder, bits: builder.xor(bits, BITS(True)))
define(operator.neg, vector(vector), ir.IRBuilder.fneg)
define(min, vector(vector, vector), _extreme("<"))
define(max, vector(vector, vector), _extreme(">"))
define(abs, vector(vector), _native("fabs"))
define(sqrt, vector(vector), _native("sqrt"))
define(floor, vector(vector), _native("floor"))
define(where, vector(flags, vector, vector), ir.IRBuilder.select, always=True)
define(splat, vector(vector), lambda builder, value: value, always=True)
define(greatest, types.float64(vector), _native("vector.reduce.fmax", FLOATS.element))
define(any_lane, types.boolean(flags), _any_lane)
