"""The types that Numba is taught, and how a function is given a meaning for them."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

VECTOR = 8
FLOATS, BITS = (ir.VectorType(lane, VECTOR) for lane in (ir.DoubleType(), ir.IntType(1)))
INDEX, LANE = ir.IntType(64), ir.IntType(32)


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


vector, flags = VectorType("vector"), FlagsType("flags")
run, places = LanesType("lanes"), PlacesType("places")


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
    value = context.cast(builder, value, given, types.float64 if wanted == vector else types.bool_)
    return assembled(builder, [value] * VECTOR)


def assembled(builder: Any, values: list[Any]) -> Any:
    """Put a value in each lane."""
    whole = ir.VectorType(values[0].type, VECTOR)(ir.Undefined)
    for lane, value in enumerate(values):
        whole = builder.insert_element(whole, value, LANE(lane))
    return whole


def typing_rule(function: Any) -> Callable[[Any], None]:
    """Register a rule that gives a signature of `function` for some types of arguments, or None."""

    def register(rule: Any) -> None:
        class Template(AbstractTemplate):
            key = function

            def generic(self, given: Any, named: Any) -> Any:
                return None if named else rule(*given)

        infer_global(function)(Template)

    return register


def define(function: Any, signature: Any, emit: Callable[..., Any], always: bool = False) -> None:
    """Give `function` a meaning for vectors, or `always` if it has none for other arguments."""

    @typing_rule(function)
    def infer(*given: Any) -> Any:
        ours = always or any(isinstance(kind, _Broadcasting) for kind in given)
        takes = len(given) == len(signature.args) and all(map(fits, given, signature.args))
        return signature if ours and takes else None

    lower_builtin(function, *signature.args)(lambda _, builder, __, values: emit(builder, *values))


def fits(given: Any, wanted: Any) -> bool:
    return given == wanted or isinstance(given, getattr(wanted, "scalars", type(wanted)))
