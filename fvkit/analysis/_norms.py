"""Norms, errors and total variation, on any mesh."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats, number
from fvkit._mpi import collective
from fvkit.errors import InputError
from fvkit.fields import Rules, bind, cells_of
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.stepping import State


@collective
def norm(mesh: Mesh, values: ArrayLike, p: float | str = 1) -> float:
    """The Lᵖ norm of a field, ``(Σ |K| |u_K|ᵖ)^(1/p)`` over the cells K.

    It is an integral, and is not divided by the size of the domain.

    Parameters
    ----------
    mesh : Mesh
    values : array_like
        A number or a vector for each cell. A vector counts by its length.
    p : float
        At least 1. ``np.inf`` or "max" gives the greatest size.
    """
    sizes = _lengths(_by_cell(mesh, values))
    largest = mesh._cell_map.max(sizes)
    if isinstance(p, numbers.Real | str) and p in (np.inf, "max"):
        return largest
    p = number(p, "p", least=1)
    # Scaled, so that the powers can neither overflow nor vanish.
    total = float(mesh._cell_map.sum(mesh.volumes * (sizes / (largest or 1)) ** p))
    return largest * total ** (1 / p)


@collective
def total_variation(mesh: Mesh, values: ArrayLike) -> float:
    """The total variation of a field, ``Σ |σ| |u_K - u_L|`` over the faces σ between two cells.

    Periodic seams count, and the boundary does not. In 2D this is the variation of the piecewise
    constant function, which exceeds ``∫ |grad u|`` where the faces do not follow the contours.

    Parameters
    ----------
    mesh : Mesh
    values : array_like
        A number or a vector for each cell.
    """
    values = _by_cell(mesh, values)
    inner = mesh.face_cells[:, 1] >= 0
    first, second = mesh.face_cells[inner].T
    jumps = mesh.face_areas[inner] * _lengths(values[first] - values[second])
    return float(mesh._face_map.subset(inner).sum(jumps))


@collective
def error(
    state: State,
    exact: Any,
    p: float | str = 1,
    *,
    field: str | None = None,
    means: bool = False,
    relative: bool = False,
) -> float:
    """The Lᵖ norm of a state's field less a reference.

    Parameters
    ----------
    state : State
    exact : coefficient or State
        A function of x, y and t, which is taken at the state's time, or any other coefficient. Or
        a state at the same time on another mesh, which is interpolated.
    p : float
        At least 1, ``np.inf`` or "max".
    field : str, optional
        The default is the state's first field.
    means : bool
        Compare with the function's mean over each cell, and not its value at ``state.points``.
    relative : bool
        Divide by the norm of the reference.
    """
    values, reference = compared(state, exact, field, means)
    return distance(state.mesh, values, reference, p, relative)


def distance(
    mesh: Mesh, values: Floats, reference: Floats, p: float | str, relative: bool
) -> float:
    """The norm of the difference of two fields."""
    scale = norm(mesh, reference, p) if relative else 1.0
    if scale == 0:
        raise InputError("exact is zero everywhere, so there is no relative error.")
    return norm(mesh, values - reference, p) / scale


def compared(state: State, exact: Any, field: str | None, means: bool) -> tuple[Floats, Floats]:
    """Return a field of `state`, and the reference in the same cells."""
    if not isinstance(state, State):
        raise InputError(f"state must be what run or solve returns, not {brief(state)}.")
    name = next(iter(state.fields)) if field is None else field
    values = state._field(name)
    if not isinstance(exact, State):
        sites = replace(cells_of(state.mesh), points=state.points)
        rules = Rules("scalar" if values.ndim == 1 else "vector", mean=means, variables="t")
        return values, bind(exact, sites, "exact", rules)(state.t)
    if not np.isclose(exact.t, state.t, rtol=1e-9, atol=0):
        raise InputError(
            f"exact is a state at t = {exact.t:.9g}, but the other is at t = {state.t:.9g}. "
            "Run both to the same time."
        )
    if means:
        raise InputError("means=True needs a function. A state is only interpolated.")
    if state.mesh._comm.all(np.array_equal(exact.points, state.points)):
        return values, exact._field(name)
    return values, exact._whole().sample(name, state.points)


def _by_cell(mesh: Mesh, values: ArrayLike) -> Floats:
    size, array = check_mesh(mesh, in_pieces=True).n_cells, floats(values, "values")
    if array.shape not in ((size,), (size, mesh.dim)):
        raise InputError(
            f"values must have a number or a vector for each of the {size:,} cells, "
            f"but its shape is {array.shape}."
        )
    if len(cells := np.nonzero(~np.isfinite(array))[0]):
        raise InputError(f"values is not finite in {cells_of(mesh).describe(cells[0])}.")
    return array


def _lengths(values: Floats) -> Floats:
    return np.abs(values if values.ndim == 1 else np.hypot.reduce(values, axis=1))
