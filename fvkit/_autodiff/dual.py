"""Arrays that carry their derivatives through NumPy's pointwise operations.

Anything else raises a TypeError, so that the caller can fall back on differences.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fvkit._arguments import Floats, Indices

MANY = 20_000  # values, from which speed counts for more than the last bit of a power


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where some entries of a Jacobian are. With no `rows` there is one in each row."""

    rows: Indices | None = None
    columns: Indices | None = None


class Dual(NDArrayOperatorsMixin):
    """A `value`, and the entries of its Jacobian by pattern. Entries in one place add up."""

    __slots__ = ("partials", "rational", "value")

    def __init__(self, value: Any, partials: dict[Pattern, Any], rational: bool = False) -> None:
        self.value, self.partials = value, partials
        self.rational = rational  # something was divided by an unknown, so it may have a pole

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        in_place = options.keys() == {"out"} and options["out"][0] is inputs[0] is self
        if method != "__call__" or ufunc.nout != 1 or ufunc.signature or (options and not in_place):
            return NotImplemented
        name, values = ufunc.__name__, [value_of(operand) for operand in inputs]
        result = _power(*values) if name == "power" else ufunc(*values)
        if name in _STEPS or np.asarray(result).dtype == bool:
            return result
        if not any(getattr(operand, "partials", None) for operand in inputs):
            return Dual(result, {})
        if name in ("maximum", "minimum", "fmax", "fmin"):
            return _where(result == values[0], inputs[0], inputs[1], result)
        if name == "clip":
            return _clip(*inputs)
        rules = _RULES.get(name)
        terms = [
            (rules[k](result, *values) if rules else _difference(ufunc, values, k), operand)
            for k, operand in enumerate(inputs)
            if isinstance(operand, Dual)
        ]
        combined = chain(result, terms)
        combined.rational |= rules is None or _has_pole(name, inputs)
        return combined

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _OF_SHAPE:
            return function(value_of(arguments[0]), *arguments[1:], **options)
        return (
            _FUNCTIONS[function](*arguments, **options)
            if function in _FUNCTIONS
            else NotImplemented
        )

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("This would lose the derivative.")

    def __bool__(self) -> NoReturn:
        raise TypeError("An array is neither true nor false.")

    def __len__(self) -> int:
        return len(self.value)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def copy(self) -> "Dual":
        return self

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)


def value_of(quantity: Any) -> Any:
    return quantity.value if isinstance(quantity, Dual) else quantity


def chain(value: Any, terms: Iterable[tuple[Any, Any]]) -> Dual:
    """The chain rule, from the slope of a `value` by each of its operands."""
    partials: dict[Pattern, Any] = {}
    rational = False
    for slope, operand in terms:
        if not isinstance(operand, Dual):
            continue
        rational |= operand.rational
        for pattern, entries in operand.partials.items():
            if isinstance(entries, float) and entries == 1:
                entries = _by_entry(slope, pattern)
            elif not (isinstance(slope, float) and slope == 1):
                entries = entries * _by_entry(slope, pattern)
            partials[pattern] = partials[pattern] + entries if pattern in partials else entries
    return Dual(value, partials, rational)


def _by_entry(by_row: Any, pattern: Pattern) -> Any:
    return by_row if pattern.rows is None or not np.ndim(by_row) else by_row[pattern.rows]


def _where(condition: Any, one: Any, other: Any, result: Any = None) -> Any:
    """Choose and do not multiply, since the slope of the branch that is dropped may be NaN."""
    condition = value_of(condition)
    result = np.where(condition, value_of(one), value_of(other)) if result is None else result
    duals = [part for part in (one, other) if isinstance(part, Dual)]
    if not duals:
        return result
    left, right = (getattr(part, "partials", {}) for part in (one, other))
    partials = {
        key: np.where(_by_entry(condition, key), left.get(key, 0.0), right.get(key, 0.0))
        for key in left | right
    }
    return Dual(result, partials, any(part.rational for part in duals))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    if isinstance(a, Dual) and not isinstance(low, Dual) and not isinstance(high, Dual):
        result = np.clip(a.value, low, high)
        return _where(result == a.value, a, 0.0, result)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = _where(condition, choice, default)
    return default


def _interp(x: Dual, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Dual:
    slopes = np.concatenate([[0], np.diff(fp) / np.diff(xp), [0]])
    result = np.interp(x.value, xp, fp, left, right)
    return chain(result, [(slopes[np.searchsorted(xp, x.value, "right")], x)])


def _polyval(p: Any, x: Dual) -> Dual:
    return chain(np.polyval(p, x.value), [(np.polyval(np.polyder(p), x.value), x)])


def _power(base: Any, exponent: Any) -> Any:
    """NumPy multiplies only for a square, and takes ten times as long over a cube."""
    if isinstance(exponent, int | float) and exponent in (2, 3, 4) and np.size(base) > MANY:
        square = base * base
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    return np.power(base, exponent)


def _difference(ufunc: np.ufunc, values: list[Any], which: int) -> Floats:
    """For a function with no rule, such as most of SciPy's special ones."""
    at, step = values[which], 6e-6 * (np.abs(values[which]) + 1e-3)
    ahead, behind = (ufunc(*values[:which], at + h, *values[which + 1 :]) for h in (step, -step))
    return np.asarray((ahead - behind) / (2 * step))


def _has_pole(name: str, inputs: tuple[Any, ...]) -> bool:
    if name in ("power", "float_power"):
        return isinstance(inputs[0], Dual) and bool(np.any(value_of(inputs[1]) < 0))
    return name in ("reciprocal", "tan") or (name == "divide" and isinstance(inputs[1], Dual))


_POWER = (lambda r, a, b: b * _power(a, b - 1.0), lambda r, a, b: r * np.log(a))
# The slope by each operand, from the result and the operands.
_RULES: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda r, a, b: 1.0, lambda r, a, b: 1.0),
    "subtract": (lambda r, a, b: 1.0, lambda r, a, b: -1.0),
    "multiply": (lambda r, a, b: b, lambda r, a, b: a),
    "divide": (lambda r, a, b: np.divide(1.0, b), lambda r, a, b: -r / b),
    "power": _POWER,
    "float_power": _POWER,
    "hypot": (lambda r, a, b: a / r, lambda r, a, b: b / r),
    "arctan2": (lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)),
    "logaddexp": (lambda r, a, b: np.exp(a - r), lambda r, a, b: np.exp(b - r)),
    "negative": (lambda r, a: -1.0,),
    "positive": (lambda r, a: 1.0,),
    "absolute": (lambda r, a: np.sign(a),),
    "fabs": (lambda r, a: np.sign(a),),
    "reciprocal": (lambda r, a: -r * r,),
    "square": (lambda r, a: 2 * a,),
    "sqrt": (lambda r, a: 0.5 / r,),
    "cbrt": (lambda r, a: 1 / (3 * r * r),),
    "exp": (lambda r, a: r,),
    "exp2": (lambda r, a: r * np.log(2),),
    "expm1": (lambda r, a: r + 1,),
    "log": (lambda r, a: 1 / a,),
    "log2": (lambda r, a: 1 / (a * np.log(2)),),
    "log10": (lambda r, a: 1 / (a * np.log(10)),),
    "log1p": (lambda r, a: 1 / (1 + a),),
    "sin": (lambda r, a: np.cos(a),),
    "cos": (lambda r, a: -np.sin(a),),
    "tan": (lambda r, a: 1 + r * r,),
    "arcsin": (lambda r, a: 1 / np.sqrt(1 - a * a),),
    "arccos": (lambda r, a: -1 / np.sqrt(1 - a * a),),
    "arctan": (lambda r, a: 1 / (1 + a * a),),
    "sinh": (lambda r, a: np.cosh(a),),
    "cosh": (lambda r, a: np.sinh(a),),
    "tanh": (lambda r, a: 1 - r * r,),
    "arcsinh": (lambda r, a: 1 / np.sqrt(a * a + 1),),
    "arccosh": (lambda r, a: 1 / np.sqrt(a * a - 1),),
    "arctanh": (lambda r, a: 1 / (1 - a * a),),
    "erf": (lambda r, a: 2 / np.sqrt(np.pi) * np.exp(-a * a),),
    "erfc": (lambda r, a: -2 / np.sqrt(np.pi) * np.exp(-a * a),),
    "expit": (lambda r, a: r * (1 - r),),
}
_STEPS = {"sign", "heaviside", "floor", "ceil", "rint", "trunc", "floor_divide"}
_OF_SHAPE = {np.zeros_like, np.ones_like, np.empty_like, np.full_like, np.shape, np.ndim, np.size}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.select: _select,
    np.interp: _interp,
    np.polyval: _polyval,
}
