"""SIMD vectors of eight floats, which a kernel computes with as if they were numbers.

The compiler vectorises only an innermost loop without indirection. With this type a kernel can loop
over the sides of eight cells at once, and keep their sums in registers. Each lane gets the bits
that plain floats would, on any processor.

    i = lanes(start)
    total[i] += where(a[i] > 0, u[gather(neighbours, i)], 0.0)

A load takes any type of number, and a store only floats. No index is checked. Operators, `abs`,
`min` and `max` work as usual, and numbers mix with vectors. There is no ``if`` on a vector: use
`where` or `any_lane`.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model
from numpy.typing import NDArray

Vector: TypeAlias = Any
Lanes: TypeAlias = Any

VECTOR = 8
FLOATS, BITS = (ir.VectorType(lane, VECTOR) for lane in (ir.DoubleType(), ir.IntType(1)))
INDEX, LANE = ir.IntType(64), ir.IntType(32)
_WORDS = ir.VectorType(INDEX, VECTOR)

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class _Broadcasting(types.Type):
    """A type that takes one value of its `scalars` for all of its lanes."""

    scalars: Any = ()

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.scalars) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.scalars) else None


class VectorType(_Broadcasting):
    scalars = (types.Float, types.Integer)
    stored = FLOATS


class FlagsType(_Broadcasting):
    scalars = (types.Boolean,)
    stored = BITS


class LanesType(types.Type):
    stored = INDEX


class PlacesType(types.Type):
    stored = ir.ArrayType(INDEX, VECTOR)


_VECTOR, _FLAGS = VectorType("vector"), FlagsType("flags")
_LANES, _PLACES = LanesType("lanes"), PlacesType("places")


@register_model(VectorType)
@register_model(FlagsType)
@register_model(LanesType)
@register_model(PlacesType)
class _DataModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.stored)


@lower_cast(types.Float, VectorType)
@lower_cast(types.Integer, VectorType)
@lower_cast(types.Boolean, FlagsType)
def _broadcast(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    value = context.cast(builder, value, given, types.float64 if wanted == _VECTOR else types.bool_)
    return _assembled(builder, [value] * VECTOR)


def _assembled(builder: Any, values: list[Any]) -> Any:
    """Put a value in each lane."""
    whole = ir.VectorType(values[0].type, VECTOR)(ir.Undefined)
    for lane, value in enumerate(values):
        whole = builder.insert_element(whole, value, LANE(lane))
    return whole


def _typing_rule(function: Any) -> Callable[[Any], None]:
    """Register a rule that gives a signature of `function` for some types of arguments, or None."""

    def register(rule: Any) -> None:
        class Template(AbstractTemplate):
            key = function

            def generic(self, given: Any, named: Any) -> Any:
                return None if named else rule(*given)

        infer_global(function)(Template)

    return register


def _define(function: Any, signature: Any, emit: Callable[..., Any], always: bool = False) -> None:
    """Give `function` a meaning for vectors, or `always` if it has none for other arguments."""

    @_typing_rule(function)
    def infer(*given: Any) -> Any:
        ours = always or any(isinstance(kind, _Broadcasting) for kind in given)
        takes = len(given) == len(signature.args) and all(map(_fits, given, signature.args))
        return signature if ours and takes else None

    lower_builtin(function, *signature.args)(lambda _, builder, __, values: emit(builder, *values))


def _fits(given: Any, wanted: Any) -> bool:
    return given == wanted or isinstance(given, getattr(wanted, "scalars", type(wanted)))


def lanes(start: int) -> Any:
    """In a kernel, the index of the vector that begins at `start`."""


def gather(indices: Any, *where: Any) -> Any:
    """In a kernel, an index that gathers: from a vector, or from some lanes of unsigned `indices`.

    Given a row's length and a stride too, the indices count through rows that lie that far apart.
    """


def padded(values: NDArray[Any]) -> NDArray[Any]:
    """Return a copy with room after each row, so that a vector can start at any entry."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], VECTOR), values.dtype)], axis=-1)


def _is_row(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout in "CF"


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _vector_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _entry(context, builder, signature.args[0], *values[:2])
    lane = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(first, ir.VectorType(lane, VECTOR).as_pointer())


@_typing_rule(operator.getitem)
def _type_load(array: Any, index: Any) -> Any:
    gathers = index == _PLACES and _is_row(array) and array.dtype == types.float64
    return _VECTOR(array, index) if gathers or (index == _LANES and _is_row(array)) else None


@lower_builtin(operator.getitem, types.Array, LanesType)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    loaded = builder.load(_vector_at(context, builder, signature, values), align=1)
    if isinstance(number := signature.args[0].dtype, types.Float):
        return builder.fpext(loaded, FLOATS)
    return (builder.sitofp if getattr(number, "signed", False) else builder.uitofp)(loaded, FLOATS)


@lower_builtin(operator.getitem, types.Array, PlacesType)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Single loads, since the gather instruction of many processors is slower."""
    places = (builder.extract_value(values[1], lane) for lane in range(VECTOR))
    entries = (_entry(context, builder, signature.args[0], values[0], place) for place in places)
    return _assembled(builder, [builder.load(entry) for entry in entries])


@_typing_rule(operator.setitem)
def _type_store(array: Any, index: Any, value: Any) -> Any:
    if index == _LANES and _is_row(array) and array.dtype == types.float64:
        return types.void(array, index, _VECTOR) if _fits(value, _VECTOR) else None
    return None


@lower_builtin(operator.setitem, types.Array, LanesType, VectorType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _vector_at(context, builder, signature, values), align=1)
    return context.get_dummy_value()


@_typing_rule(gather)
def _type_places(indices: Any, index: Any = None, *sizes: Any) -> Any:
    valid = _is_row(indices) and indices.dtype in types.unsigned_domain and index == _LANES
    return _PLACES(indices, index, *[types.uint64] * len(sizes)) if valid else None


@lower_builtin(gather, types.Array, LanesType)
@lower_builtin(gather, types.Array, LanesType, types.uint64, types.uint64)
def _listed_places(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _entry(context, builder, signature.args[0], *values[:2])
    indices = (builder.load(builder.gep(first, [INDEX(lane)])) for lane in range(VECTOR))
    places = [builder.zext(index, INDEX) for index in indices]
    if len(values) > 2:
        row, stride = values[2:]
        gap = builder.sub(stride, row)
        places = [builder.add(at, builder.mul(builder.udiv(at, row), gap)) for at in places]
    return cgutils.pack_array(builder, places)


def _computed_places(builder: Any, vector: Any) -> Any:
    places = builder.fptosi(vector, ir.VectorType(LANE, VECTOR))
    each = (builder.extract_element(places, LANE(lane)) for lane in range(VECTOR))
    return cgutils.pack_array(builder, [builder.zext(place, INDEX) for place in each])


_define(gather, _PLACES(_VECTOR), _computed_places)
_define(lanes, _LANES(types.int64), lambda builder, start: start, always=True)


def splat(number: float) -> Any:
    """In a kernel, a vector with one `number` in every lane."""


def where(flags: Any, one: Any, other: Any) -> Any:
    """In a kernel, `one` in the lanes whose `flags` hold, and `other` in the rest."""


def sqrt(vector: Any) -> Any:
    """In a kernel, the root of each lane."""


def floor(vector: Any) -> Any:
    """In a kernel, the whole number at or below each lane."""


def high_word(vector: Any) -> Any:
    """In a kernel, the upper 32 bits of each lane, which is not negative, as a whole number."""


def from_high_word(vector: Any) -> Any:
    """In a kernel, the floats that have these upper 32 bits, and no others."""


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


def _high_word(builder: Any, vector: Any) -> Any:
    shifted = builder.lshr(builder.bitcast(vector, _WORDS), _WORDS([32] * VECTOR))
    return builder.sitofp(builder.trunc(shifted, ir.VectorType(LANE, VECTOR)), FLOATS)


def _from_high_word(builder: Any, vector: Any) -> Any:
    words = builder.zext(builder.fptosi(vector, ir.VectorType(LANE, VECTOR)), _WORDS)
    return builder.bitcast(builder.shl(words, _WORDS([32] * VECTOR)), FLOATS)


for _name, _emit in _ARITHMETIC.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_function, _VECTOR(_VECTOR, _VECTOR), getattr(ir.IRBuilder, _emit))
for _name, _symbol in _COMPARISONS.items():
    _define(getattr(operator, _name), _FLAGS(_VECTOR, _VECTOR), _compare(_symbol))
for _function in (operator.and_, operator.iand):
    _define(_function, _FLAGS(_FLAGS, _FLAGS), ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    _define(_function, _FLAGS(_FLAGS, _FLAGS), ir.IRBuilder.or_)
_define(operator.invert, _FLAGS(_FLAGS), lambda builder, bits: builder.xor(bits, BITS(True)))
_define(operator.neg, _VECTOR(_VECTOR), ir.IRBuilder.fneg)
_define(min, _VECTOR(_VECTOR, _VECTOR), _extreme("<"))
_define(max, _VECTOR(_VECTOR, _VECTOR), _extreme(">"))
_define(abs, _VECTOR(_VECTOR), _native("fabs"))
_define(sqrt, _VECTOR(_VECTOR), _native("sqrt"))
_define(floor, _VECTOR(_VECTOR), _native("floor"))
_define(high_word, _VECTOR(_VECTOR), _high_word)
_define(from_high_word, _VECTOR(_VECTOR), _from_high_word)
_define(where, _VECTOR(_FLAGS, _VECTOR, _VECTOR), ir.IRBuilder.select, always=True)
_define(splat, _VECTOR(_VECTOR), lambda builder, value: value, always=True)
_define(greatest, types.float64(_VECTOR), _native("vector.reduce.fmax", FLOATS.element))
_define(any_lane, types.boolean(_FLAGS), _any_lane)
