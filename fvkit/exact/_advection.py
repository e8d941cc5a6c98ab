"""Linear transport by the method of characteristics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, at_points, brief, call, choice, floats, variables_of
from fvkit._functions import point_function
from fvkit.errors import InputError
from fvkit.exact._inputs import by_time, coordinates, span
from fvkit.exact._paths import origins
from fvkit.exact._piecewise import fit


def advection(
    velocity: Callable[..., Any] | ArrayLike,
    initial: Callable[..., Any] | float,
    *,
    form: Literal["conservative", "advective"] = "conservative",
    periodic: ArrayLike | None = None,
) -> Callable[..., Floats]:
    """The solution of ``u_t + div(a u) = 0``, or of ``u_t + a · grad u = 0``, in 1D or 2D.

    If the path ``dX/dt = a(X, t)`` through x started at y, the advective solution is ``u0(y)``,
    and the conservative one is ``u0(y) det(dy/dx)``.

    Parameters
    ----------
    velocity : float, pair or callable
        a: a constant, or a vectorised function of any of x, y and t. A pair makes the problem 2D.
        It must be smooth in space.
    initial : callable or float
        u0, a vectorised function of space. It may jump.
    form : {"conservative", "advective"}
        Which of the two equations. They agree if a has no divergence.
    periodic : (a, b) or ((a, b), (c, d)), optional
        The interval or box whose data and velocity repeat. By default, space has no bounds.

    Returns
    -------
    callable
        u(x, t) or u(x, y, t).
    """
    choice(form, "form", ("conservative", "advective"))
    function = velocity if callable(velocity) else lambda: velocity
    dim = _dimension(function)
    variables = tuple(variables_of(function, dim, "velocity", timed=True).values())
    box = None if periodic is None else _box(periodic, dim)
    flow = _VelocityField(function, variables, dim, box)
    if not flow.variables:
        flow.velocity(np.zeros((1, dim)), 0.0)
    data = point_function(initial, dim, "initial")

    def values(*axes: Floats, t: Floats) -> Floats:
        if t.size == 0:
            return np.empty(t.shape)
        points = np.column_stack([axis.ravel() for axis in axes])
        feet, jacobians = flow.origins(points, t.ravel(), form == "conservative")
        return (data(flow.wrapped(feet)) * jacobians).reshape(t.shape)[()]

    def on_line(x: ArrayLike, t: ArrayLike) -> Floats:
        x, t = coordinates(x=x, t=t)
        return values(x, t=t)

    def on_plane(x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Floats:
        x, y, t = coordinates(x=x, y=y, t=t)
        return values(x, y, t=t)

    return on_line if dim == 1 else on_plane


@dataclass(frozen=True, eq=False)
class _VelocityField:
    function: Callable[..., Any]
    variables: tuple[str, ...]
    dim: int
    box: Floats | None  # the lower corner, then the upper

    def wrapped(self, points: Floats) -> Floats:
        if self.box is None:
            return points
        low, high = self.box
        return points - (high - low) * np.floor((points - low) / (high - low))

    def velocity(self, points: Floats, t: float) -> Floats:
        points = self.wrapped(points)
        result = call(self.function, self.variables, points, "velocity", t=t)
        if self.dim == 2 and not _is_pair(result):
            raise InputError(
                f"velocity must give two components in 2D, as in (-y, x), not {brief(result)}."
            )
        parts = result if self.dim == 2 else [result]
        return np.column_stack([at_points(part, points, "velocity") for part in parts])

    def origins(self, points: Floats, t: Floats, compressed: bool) -> tuple[Floats, Floats]:
        feet, jacobians = points.copy(), np.ones(len(points))
        if {"x", "y"}.isdisjoint(self.variables):
            return points - self._drift(t), jacobians
        for time, rows in by_time(t):
            if time > 0:
                feet[rows], jacobians[rows] = origins(self.velocity, points[rows], time, compressed)
        return feet, jacobians

    def _drift(self, t: Floats) -> Floats:
        """Integrate a velocity that is the same everywhere, and may jump in time."""
        origin = np.zeros((1, self.dim))
        if not self.variables or t.max() == 0:
            return t[:, None] * self.velocity(origin, 0.0)

        def distance(axis: int) -> Floats:
            def speeds(times: Floats) -> Floats:
                with np.errstate(all="ignore"):
                    results = [self.function(time) for time in times.tolist()]
                column = [result[axis] for result in results] if self.dim == 2 else results
                return at_points(column, times[:, None], "velocity")

            return fit(speeds, 0.0, t.max(), "velocity").integral()(t) * (t > 0)

        self.velocity(origin, t.max())  # names the fault in a function that cannot be used
        return np.column_stack([distance(axis) for axis in range(self.dim)])


def _is_pair(value: Any) -> bool:
    return (isinstance(value, tuple | list) or np.ndim(value) > 0) and len(value) == 2


def _dimension(velocity: Callable[..., Any]) -> int:
    variables = variables_of(velocity, 2, "velocity", timed=True).values()
    if "y" in variables:
        return 2
    return 2 if _is_pair(call(velocity, variables, np.zeros((3, 2)), "velocity", t=0.0)) else 1


def _box(periodic: Any, dim: int) -> Floats:
    ends = floats(periodic, "periodic")
    if ends.shape != ((2,) if dim == 1 else (2, 2)):
        example = "(a, b)" if dim == 1 else "((a, b), (c, d))"
        raise InputError(
            f"periodic must be the domain that repeats, {example} for this {dim}D velocity, not "
            f"{brief(periodic)}."
        )
    return np.transpose([span(axis, "periodic") for axis in ends.reshape(dim, 2).tolist()])
