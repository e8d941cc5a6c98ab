"""Users' functions, checked and evaluated at any points, with no mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, at_points, brief, call, first, floats, number, variables_of
from fvkit.errors import InputError, check_memory


@dataclass(frozen=True, eq=False)
class PointFunction:
    """A checked function of an (n, dim) array of points and a time."""

    name: str
    read: Callable[[Floats, float], Any]
    timed: bool = False

    def __call__(self, points: Floats, t: float = 0.0) -> Floats:
        return at_points(self.read(points, t), points, self.name, t if self.timed else None)


def point_function(value: Any, dim: int, name: str) -> PointFunction:
    """Take a number, or a function of space and time."""
    if not callable(value):
        if isinstance(value, dict | str) or floats(value, name).ndim:
            raise InputError(f"{name} must be a number or a function here, not {brief(value)}.")
        constant = number(value, name)
        return PointFunction(name, lambda points, t: constant)
    names = tuple(variables_of(value, dim, name, timed=True).values())
    timed = "t" in names
    return PointFunction(name, lambda points, t: call(value, names, points, name, t=t), timed)


def vectorised(
    function: Any, name: str, low: float, high: float, variable: str = "u"
) -> Callable[[Floats], Floats]:
    """Check a function of one variable on [low, high], written for arrays or only for numbers."""
    if not callable(function):
        raise InputError(f"{name} must be one function of {variable}, not {brief(function)}.")
    whole = _takes_arrays(function, np.linspace(low, high, 7))

    def evaluate(u: Any) -> Any:
        try:
            return function(u)
        except Exception as error:
            check_memory(error, f"evaluating {name}")
            where = f"from {low:g} to {high:g}" if whole else f"= {u:.9g}"
            raise InputError(
                f"{name} raised {type(error).__name__} at {variable} {where}: {error}. It must be "
                f"a function of {variable} alone, defined over all the data."
            ) from error

    def values(arguments: Floats) -> Floats:
        u = np.ravel(arguments)
        with np.errstate(all="ignore"):
            raw = evaluate(u.copy()) if whole else list(map(evaluate, u.tolist()))
        result = floats(raw, f"What {name} returns")
        if result.shape != u.shape:
            raise InputError(
                f"{name} must return one number for each {variable}, not {brief(raw)}."
            )
        if (row := first(~np.isfinite(result))) is not None:
            raise InputError(
                f"{name} is {result[row]} at {variable} = {u[row]:.9g}. It must be finite over all "
                "the data."
            )
        return result.reshape(np.shape(arguments))

    return values


def tabulate(function: Any, u: Floats, name: str) -> Floats:
    """Evaluate a function of u once, as `vectorised` does."""
    return vectorised(function, name, u.min(), u.max())(u)


def _takes_arrays(function: Callable[[Any], Any], probe: Floats) -> bool:
    """Whether an array gives what its entries give one by one."""
    with np.errstate(all="ignore"):
        try:
            together = floats(function(probe.copy()), "function")
        except Exception:
            return False
        if together.shape != probe.shape:
            return False
        try:
            apart = np.array([function(u) for u in probe.tolist()], float).reshape(probe.shape)
        except Exception:
            return True
        return np.allclose(together, apart, rtol=0, atol=1e-9 * np.abs(apart).max())
