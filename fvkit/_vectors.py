"""Vectors of eight floats, which a kernel computes with as if they were numbers.

The compiler vectorises only an innermost loop without indirection. With this type a kernel can loop
over the sides of eight cells at once, and keep their sums in registers. Each lane gets the bits
that plain floats would, on any processor.

    i = lanes(start)                       the entries from start to start + 8
    array[i], array[i] = vector            loads any type of number; stores floats
    array[scattered(indices, i)]           gathers floats; so does array[scattered(vector)]
    + - * / abs min max sqrt floor         numbers mix with vectors
    splat(number), greatest(vector)        from a number to a vector, and back
    < <= > >= == != & | ~ where any_lane   there is no `if` on a vector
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

VECTOR = 8

Vector: TypeAlias = Any
Lanes: TypeAlias = Any

_FLOATS, _BITS = (ir.VectorType(lane, VECTOR) for lane in (ir.DoubleType(), ir.IntType(1)))
_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class _Broadcasting(types.Type):
    """A type that takes one value of its `scalars` for all of its lanes."""

    scalars: Any = ()

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.scalars) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.scalars) else None


class _Vector(_Broadcasting):
    scalars = (types.Float, types.Integer)


class _Flags(_Broadcasting):
    scalars = (types.Boolean,)


class _Lanes(types.Type):
    pass


class _Scattered(types.Type):
    pass


_vector, _flags = _Vector("vector"), _Flags("flags")
_lanes, _scattered = _Lanes("lanes"), _Scattered("scattered")
_STORED = {
    _Vector: _FLOATS,
    _Flags: _BITS,
    _Lanes: _INDEX,
    _Scattered: ir.ArrayType(_INDEX, VECTOR),
}
for _class in _STORED:
    register_model(_class)(
        lambda manager, kind: models.PrimitiveModel(manager, kind, _STORED[type(kind)])
    )


def _only_in_kernels(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name} works only in a compiled kernel.")

    function.__name__ = function.__qualname__ = name
    return function


lanes, scattered, splat, greatest = map(
    _only_in_kernels, ("lanes", "scattered", "splat", "greatest")
)
sqrt, floor, where, any_lane = map(_only_in_kernels, ("sqrt", "floor", "where", "any_lane"))


def padded(values: NDArray[Any]) -> NDArray[Any]:
    """Return a copy with room after each row, so that a vector can start at any entry."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], VECTOR), values.dtype)], axis=-1)


def _typing(function: Any) -> Callable[[Any], None]:
    """Register a rule that gives a signature of `function` for some types of arguments, or None."""

    def register(rule: Any) -> None:
        members = {
            "key": function,
            "generic": lambda _, given, named: None if named else rule(*given),
        }
        infer_global(function)(type("_Rule", (AbstractTemplate,), members))

    return register


def _define(function: Any, signature: Any, emit: Callable[..., Any], always: bool = False) -> None:
    """Give `function` a meaning for vectors, or `always` if it has none for other arguments."""

    @_typing(function)
    def infer(*given: Any) -> Any:
        ours = always or any(isinstance(kind, _Broadcasting) for kind in given)
        fits = len(given) == len(signature.args) and all(map(_fits, given, signature.args))
        return signature if ours and fits else None

    lower_builtin(function, *signature.args)(lambda _, builder, __, values: emit(builder, *values))


def _fits(given: Any, wanted: Any) -> bool:
    return given == wanted or isinstance(given, getattr(wanted, "scalars", type(wanted)))


def _compare(symbol: str) -> Callable[..., Any]:
    """As in Python, only ``!=`` holds for a NaN."""
    method = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, one, other: method(builder, symbol, one, other)


def _extreme(symbol: str) -> Callable[..., Any]:
    """As in Python, the first stands unless the other beats it."""
    beats = _compare(symbol)
    return lambda builder, one, other: builder.select(beats(builder, other, one), other, one)


def _native(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind, full_name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.{name}.v{VECTOR}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), [value]
        )

    return emit


def _greatest(builder: Any, vector: Any) -> Any:
    kind, name = (
        ir.FunctionType(_FLOATS.element, [_FLOATS]),
        f"llvm.vector.reduce.fmax.v{VECTOR}f64",
    )
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])


def _as_places(builder: Any, vector: Any) -> Any:
    places = builder.fptosi(vector, ir.VectorType(_LANE, VECTOR))
    each = (builder.extract_element(places, _LANE(lane)) for lane in range(VECTOR))
    return cgutils.pack_array(builder, [builder.zext(place, _INDEX) for place in each])


def _any_lane(builder: Any, flags: Any) -> Any:
    return cgutils.is_not_null(builder, builder.bitcast(flags, ir.IntType(VECTOR)))


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_function, _vector(_vector, _vector), getattr(ir.IRBuilder, _emit))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(getattr(operator, _name), _flags(_vector, _vector), _compare(_symbol))
for _function in (operator.and_, operator.iand):
    _define(_function, _flags(_flags, _flags), ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    _define(_function, _flags(_flags, _flags), ir.IRBuilder.or_)
_define(operator.invert, _flags(_flags), lambda builder, flags: builder.xor(flags, _BITS(True)))
_define(operator.neg, _vector(_vector), ir.IRBuilder.fneg)
_define(min, _vector(_vector, _vector), _extreme("<"))
_define(max, _vector(_vector, _vector), _extreme(">"))
_define(abs, _vector(_vector), _native("fabs"))
_define(sqrt, _vector(_vector), _native("sqrt"))
_define(floor, _vector(_vector), _native("floor"))
_define(scattered, _scattered(_vector), _as_places)
_define(where, _vector(_flags, _vector, _vector), ir.IRBuilder.select, always=True)
_define(any_lane, types.boolean(_flags), _any_lane)
_define(greatest, types.float64(_vector), _greatest)
_define(splat, _vector(_vector), lambda builder, vector: vector, always=True)
_define(lanes, _lanes(types.int64), lambda builder, start: start, always=True)


@lower_cast(types.Float, _Vector)
@lower_cast(types.Integer, _Vector)
@lower_cast(types.Boolean, _Flags)
def _broadcast(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    value = context.cast(builder, value, given, types.float64 if wanted == _vector else types.bool_)
    return _assembled(builder, [value] * VECTOR)


def _assembled(builder: Any, values: list[Any]) -> Any:
    vector = ir.VectorType(values[0].type, VECTOR)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _LANE(lane))
    return vector


def _is_row(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout in "CF"


def _entry(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _vector_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _entry(context, builder, signature.args[0], *values[:2])
    lane = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(first, ir.VectorType(lane, VECTOR).as_pointer())


@_typing(operator.getitem)
def _type_load(array: Any, index: Any) -> Any:
    fits = _is_row(array) and (
        index == _lanes or (index, array.dtype) == (_scattered, types.float64)
    )
    return _vector(array, index) if fits else None


@lower_builtin(operator.getitem, types.Array, _Lanes)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    loaded = builder.load(_vector_at(context, builder, signature, values), align=1)
    if isinstance(number := signature.args[0].dtype, types.Float):
        return builder.fpext(loaded, _FLOATS)
    return (builder.sitofp if getattr(number, "signed", False) else builder.uitofp)(loaded, _FLOATS)


@lower_builtin(operator.getitem, types.Array, _Scattered)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Single loads, since the gather instruction of many processors is slower."""
    places = (builder.extract_value(values[1], lane) for lane in range(VECTOR))
    entries = (_entry(context, builder, signature.args[0], values[0], place) for place in places)
    return _assembled(builder, [builder.load(entry) for entry in entries])


@_typing(operator.setitem)
def _type_store(array: Any, index: Any, value: Any) -> Any:
    fits = index == _lanes and _is_row(array) and array.dtype == types.float64
    return types.void(array, index, _vector) if fits and _fits(value, _vector) else None


@lower_builtin(operator.setitem, types.Array, _Lanes, _Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _vector_at(context, builder, signature, values), align=1)
    return context.get_dummy_value()


@_typing(scattered)
def _type_scattered(indices: Any, index: Any = None, *sizes: Any) -> Any:
    fits = _is_row(indices) and indices.dtype in types.unsigned_domain and index == _lanes
    return _scattered(indices, index, *[types.uint64] * len(sizes)) if fits else None


@lower_builtin(scattered, types.Array, _Lanes)
@lower_builtin(scattered, types.Array, _Lanes, types.uint64, types.uint64)
def _scatter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Given a `row` and a `stride`, the indices count through rows that lie that far apart."""
    indices, start, *sizes = values
    places = []
    for lane in range(VECTOR):
        entry = _entry(
            context, builder, signature.args[0], indices, builder.add(start, _INDEX(lane))
        )
        place = builder.zext(builder.load(entry), _INDEX)
        if sizes:
            row, stride = sizes
            place = builder.add(
                place, builder.mul(builder.udiv(place, row), builder.sub(stride, row))
            )
        places.append(place)
    return cgutils.pack_array(builder, places)
