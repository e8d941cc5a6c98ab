"""Checks on what users pass in, and the calling of their functions by parameter name."""

import difflib
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvkit.errors import FvkitError, InputError, check_memory

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

_AXES = ("x", "y")
_VARIABLES = (*_AXES, "t", "u")


def number(value: Any, name: str, *, above: float | None = None, least: float = -np.inf) -> float:
    """Return `value` as a finite float that is greater than `above` and at least `least`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {brief(value)}.")
    if above is not None and float(value) <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {value}.")
    if value < least:
        raise InputError(f"{name} must be at least {least:g}, not {value}.")
    return float(value)


def count(value: Any, name: str) -> int:
    """Return `value` as an integer of at least 1."""
    whole = number(value, name, least=1)
    if not whole.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}.")
    return int(whole)


def choice(value: Any, name: str, options: Iterable[Any]) -> None:
    """Refuse a `value` that is not among `options`."""
    options = list(options)
    if not isinstance(value, str | numbers.Real | None) or value not in options:
        raise InputError(f"{name} must be one of {listing(options)}, not {brief(value)}.")


def floats(value: Any, name: str) -> Floats:
    """Return `value` as an array of floats. Masked entries become NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            if np.ma.isMaskedArray(value):
                return np.ma.filled(value.astype(float), np.nan)
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers in a regular array, not {brief(value)}.")


def positions(value: Any, dim: int, name: str) -> Floats:
    """Return one point, or many, as an array of shape (n, dim)."""
    points = floats(value, name)
    if points.size == 0 or (points.ndim <= 1 and (dim == 1 or points.size == dim)):
        points = points.reshape(-1, dim)
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"{name} must have {dim} coordinate{'s' * (dim > 1)} for each point on a {dim}D mesh, "
            f"but its shape is {points.shape}."
        )
    if not np.isfinite(points).all():
        raise InputError(f"{name} has a coordinate that is not finite.")
    return points


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make `array` read-only and return it."""
    array.flags.writeable = False
    return array


def sum_by(keys: Indices, values: NDArray[Any], size: int = 0) -> Floats:
    """Sum the `values` that have each key, into an array of at least `size`."""
    return np.bincount(keys, values, size).astype(float, copy=False)


def first(flags: Mask) -> int | None:
    """The first row that is flagged, if any is."""
    return int(np.argmax(flags)) if flags.any() else None


def among(items: Indices, group: Indices) -> Mask:
    """As `np.isin`, but in a time that does not grow with the sorted `group`."""
    return np.asarray(np.searchsorted(group, items, "right") > np.searchsorted(group, items))


def place(point: Iterable[float]) -> str:
    """Format a position for a message, with enough digits for map coordinates."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"


def brief(value: Any) -> str:
    """Format any value for a message, on one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def listing(names: Iterable[Any]) -> str:
    """Format names for a message."""
    return ", ".join(map(repr, names)) or "none"


def unknown_name(name: Any, kind: str, known: Iterable[str]) -> str:
    """Say that there is no such `kind` of thing, what there is, and what was probably meant."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"there is no {kind} {name!r}. The {kind}s are: {listing(known)}.{hint}"


def variables_of(
    function: Callable[..., Any], dim: int, name: str, timed: bool = False
) -> dict[str, str]:
    """Map each parameter that `function` needs to the variable it stands for: x, y, t or u.

    Parameters with other names take the coordinates in order. A parameter with a default keeps it,
    unless it is a coordinate, or t where the value is `timed`.
    """
    axes = list(_AXES[:dim])
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    if isinstance(function, np.ufunc):
        parameters = [f"_{index}" for index in range(function.nin)]
    else:
        parameters = _needed_parameters(function, axes, timed)
    if "y" in parameters and dim == 1:
        raise InputError(f"{name} is a function of y, but the mesh is 1D.")
    spare = [axis for axis in axes if axis not in parameters]
    others = [parameter for parameter in parameters if parameter not in _VARIABLES]
    if len(others) > len(spare):
        raise InputError(
            f"{name} is a function of ({', '.join(parameters)}), which a {dim}D mesh cannot "
            f"supply. Name its parameters {', '.join(axes)} and t."
        )
    return {p: p if p in _VARIABLES else spare[others.index(p)] for p in parameters}


def _needed_parameters(function: Callable[..., Any], axes: list[str], timed: bool) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return axes
    names: list[str] = []
    for parameter in parameters:
        if parameter.kind is parameter.VAR_POSITIONAL:
            return names or axes
        positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        supplied = parameter.name in axes or (timed and parameter.name == "t")
        if not positional or not (supplied or parameter.default is parameter.empty):
            break
        names.append(parameter.name)
    return names


def call(
    function: Callable[..., Any], variables: Iterable[str], points: Floats, name: str, **given: Any
) -> Any:
    """Call a user's vectorised function at `points`, with t and u from `given`."""
    values = {**dict(zip(_AXES, points.T, strict=False)), **given}
    arguments = []
    for variable in variables:
        if values.get(variable) is None:
            raise InputError(f"{name} cannot depend on {variable} here.")
        # A copy, so that a function that works in place cannot change our arrays.
        arguments.append(values[variable] if variable == "t" else values[variable].copy())
    try:
        with np.errstate(all="ignore"):  # results are checked, with a better message
            return function(*arguments)
    except Exception as error:
        check_memory(error, f"evaluating {name}")
        if isinstance(error, FvkitError):
            raise InputError(f"{name}: {error}") from error
        raise InputError(
            f"{name}: the function raised {type(error).__name__}: {error}. It is given whole "
            "arrays, so use np.where, & and | in place of if, and, or."
        ) from error


def at_points(result: Any, points: Floats, name: str, t: float | None = None) -> Floats:
    """Return what a user's function gave at `points` as one finite value for each."""
    values = floats(result, f"What {name} returns")
    if values.shape not in ((), (len(points),)):
        raise InputError(
            f"{name} must return one value for each point, but gave shape {values.shape} for "
            f"{len(points)} points."
        )
    values = np.broadcast_to(values, len(points))
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        where = place(points[row]) + ("" if t is None else f" and t = {t:.9g}")
        raise InputError(f"{name} must be finite, but is {values[row]} at {where}.")
    return values
