"""Initial and boundary data, read at any points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, at_points, brief, call, floats, number, variables_of
from fvkit.errors import InputError


@dataclass(frozen=True, eq=False)
class Data:
    """A checked function of an (n, dim) array of points and a time."""

    name: str
    read: Callable[[Floats, float], Any]
    timed: bool = False

    def __call__(self, points: Floats, t: float = 0.0) -> Floats:
        return at_points(self.read(points, t), points, self.name, t if self.timed else None)


def data_of(value: Any, dim: int, name: str) -> Data:
    """Take a number, or a function of space and time."""
    if not callable(value):
        if isinstance(value, dict | str) or floats(value, name).ndim:
            raise InputError(f"{name} must be a number or a function here, not {brief(value)}.")
        constant = number(value, name)
        return Data(name, lambda points, t: constant)
    variables = tuple(variables_of(value, dim, name, timed=True).values())
    return Data(name, lambda points, t: call(value, variables, points, name, t=t), "t" in variables)


def data_in_cells(values: Floats, low: Floats, high: Floats, name: str) -> Data:
    """Take `values`, indexed [y, x], as constant in the equal cells of a box."""
    shape = np.array(values.shape[::-1])

    def read(points: Floats, t: float) -> Floats:
        cells = np.clip(((points - low) / (high - low) * shape).astype(int), 0, shape - 1)
        return values[tuple(cells.T[::-1])]

    return Data(name, read)
