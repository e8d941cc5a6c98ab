"""Loading vectors from arrays, and storing them. No index is checked."""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin
from numpy.typing import NDArray

from fvkit._jit.simd import vector_type as kinds
from fvkit._jit.simd.vector_type import FLOATS, INDEX, LANE, VECTOR, define, typing_rule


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


@typing_rule(operator.getitem)
def _type_load(array: Any, index: Any) -> Any:
    gathers = index == kinds.places and _is_row(array) and array.dtype == types.float64
    return (
        kinds.vector(array, index) if gathers or (index == kinds.run and _is_row(array)) else None
    )


@lower_builtin(operator.getitem, types.Array, kinds.LanesType)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    loaded = builder.load(_vector_at(context, builder, signature, values), align=1)
    if isinstance(number := signature.args[0].dtype, types.Float):
        return builder.fpext(loaded, FLOATS)
    return (builder.sitofp if getattr(number, "signed", False) else builder.uitofp)(loaded, FLOATS)


@lower_builtin(operator.getitem, types.Array, kinds.PlacesType)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Single loads, since the gather instruction of many processors is slower."""
    places = (builder.extract_value(values[1], lane) for lane in range(VECTOR))
    entries = (_entry(context, builder, signature.args[0], values[0], place) for place in places)
    return kinds.assembled(builder, [builder.load(entry) for entry in entries])


@typing_rule(operator.setitem)
def _type_store(array: Any, index: Any, value: Any) -> Any:
    if index == kinds.run and _is_row(array) and array.dtype == types.float64:
        return types.void(array, index, kinds.vector) if kinds.fits(value, kinds.vector) else None
    return None


@lower_builtin(operator.setitem, types.Array, kinds.LanesType, kinds.VectorType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _vector_at(context, builder, signature, values), align=1)
    return context.get_dummy_value()


@typing_rule(gather)
def _type_places(indices: Any, index: Any = None, *sizes: Any) -> Any:
    fits = _is_row(indices) and indices.dtype in types.unsigned_domain and index == kinds.run
    return kinds.places(indices, index, *[types.uint64] * len(sizes)) if fits else None


@lower_builtin(gather, types.Array, kinds.LanesType)
@lower_builtin(gather, types.Array, kinds.LanesType, types.uint64, types.uint64)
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


define(gather, kinds.places(kinds.vector), _computed_places)
define(lanes, kinds.run(types.int64), lambda builder, start: start, always=True)
