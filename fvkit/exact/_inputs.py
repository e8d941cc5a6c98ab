"""Checks on the coordinates and the parameters of a solution."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, brief, floats
from fvkit.errors import InputError


def coordinates(**named: ArrayLike) -> list[Floats]:
    """Return the arguments of a solution as finite arrays of one shape, with t not negative."""
    arrays = {name: floats(value, name) for name, value in named.items()}
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}.")
    if "t" in arrays and (arrays["t"] < 0).any():
        raise InputError(f"t must be at least 0, not {arrays['t'].min():g}.")
    try:
        return list(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise InputError(f"{shapes}. Give them one shape, or shapes that broadcast.") from None


def pair(value: Any, name: str) -> tuple[float, float]:
    """Return `value` as two finite numbers."""
    array = floats(value, name)
    if array.shape != (2,) or not np.isfinite(array).all():
        raise InputError(f"{name} must be a pair of finite numbers, not {brief(value)}.")
    return float(array[0]), float(array[1])


def span(value: Any, name: str) -> tuple[float, float]:
    """Return `value` as the two ends of an interval."""
    low, high = pair(value, name)
    if low >= high:
        raise InputError(f"{name} must be (a, b) with a < b, not {brief(value)}.")
    return low, high


def by_time(t: Floats) -> Iterator[tuple[float, Indices]]:
    """Yield each distinct time in a flat array, with the rows that hold it."""
    order = np.argsort(t, kind="stable")
    times, firsts = np.unique(t[order], return_index=True)
    yield from zip(times.tolist(), np.split(order, firsts[1:]), strict=False)
