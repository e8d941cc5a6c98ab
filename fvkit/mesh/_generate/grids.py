"""Intervals and rectangles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, count, first, floats, frozen, number
from fvkit.errors import MeshError
from fvkit.mesh._assembly import flag, refuse_too_many
from fvkit.mesh._mesh import Mesh


def interval(
    start: ArrayLike,
    stop: float | None = None,
    n: int | None = None,
    periodic: bool = False,
    *,
    centers: ArrayLike | None = None,
) -> Mesh:
    """Make a 1D mesh, as ``interval(start, stop, n)`` or ``interval(nodes)``.

    Parameters
    ----------
    start : float or array_like
        The left end, or all the nodes in increasing order.
    stop : float, optional
        The right end.
    n : int, optional
        The number of equal cells.
    periodic : bool
        Whether the two ends are one face.
    centers : array_like, optional
        A point inside each cell, at which two-point fluxes take its value. By default, the middle.

    Returns
    -------
    Mesh
        With the face groups "left" and "right", unless it is periodic.
    """
    if stop is None and n is None:
        nodes = _increasing(floats(start, "nodes"), "nodes")
    else:
        n = count(n, "n")
        refuse_too_many(n)
        nodes = _spaced((start, stop), n, "The interval")
    lower = np.arange(len(nodes) - 1)
    ends = {"left": [0], "right": [len(nodes) - 1]}
    mesh = Mesh(nodes, np.column_stack([lower, lower + 1]), face_groups=ends)
    mesh = _wrapped(mesh, "left", "right") if flag(periodic, "periodic") else mesh
    if centers is None:
        return mesh
    points = np.ravel(floats(centers, "centers"))
    if points.shape != lower.shape:
        raise MeshError(f"centers must have a point for each of the {len(lower):,} cells.")
    margin = 1e-6 * np.diff(nodes)
    if (k := first(~((points > nodes[:-1] + margin) & (points < nodes[1:] - margin)))) is not None:
        raise MeshError(
            f"centers[{k}] is {points[k]:.9g}, which is not inside its cell, from "
            f"{nodes[k]:.9g} to {nodes[k + 1]:.9g}."
        )
    return mesh._with(generators=frozen(points[:, None].copy()))


def rectangle(
    x: tuple[float, float],
    y: tuple[float, float],
    shape: tuple[int, int],
    periodic: bool | tuple[bool, bool] = False,
) -> Mesh:
    """Make a Cartesian grid, with cells numbered along x first.

    Parameters
    ----------
    x, y : (float, float)
        The extent along each axis.
    shape : (int, int)
        The number of cells along x and along y.
    periodic : bool or (bool, bool)
        Whether opposite sides are joined: both pairs, or along x and along y.

    Returns
    -------
    Mesh
        With the face groups "left", "right", "bottom" and "top", bar those that are joined.
    """
    nx, ny = (count(n, "shape") for n in _pair(shape, "shape"))
    refuse_too_many(nx * ny)
    xs, ys = np.meshgrid(_spaced(_pair(x, "x"), nx, "x"), _spaced(_pair(y, "y"), ny, "y"))
    grid = np.arange(xs.size).reshape(xs.shape)
    corners = [grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]]
    sides = {"left": grid[:, 0], "right": grid[:, -1], "bottom": grid[0], "top": grid[-1]}
    mesh = Mesh(
        np.column_stack([xs.ravel(), ys.ravel()]),
        np.stack(corners, axis=-1).reshape(-1, 4),
        face_groups={name: np.column_stack([row[:-1], row[1:]]) for name, row in sides.items()},
    )
    flags = (periodic, periodic) if isinstance(periodic, int | np.bool_) else periodic
    along_x, along_y = (flag(joined, "periodic") for joined in _pair(flags, "periodic"))
    if along_x:
        mesh = _wrapped(mesh, "left", "right")
    return _wrapped(mesh, "bottom", "top") if along_y else mesh


def _wrapped(mesh: Mesh, low: str, high: str) -> Mesh:
    # The high side is kept, so that the joined faces point along the axis like the others.
    mesh = mesh._joined(mesh.face_groups[high], mesh.face_groups[low])
    others = {name: faces for name, faces in mesh.face_groups.items() if name not in (low, high)}
    return mesh._with(face_groups=others)


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise MeshError(f"{name} must be a pair of values, not {brief(value)}.")
    return value[0], value[1]


def _spaced(ends: tuple[Any, Any], n: int, name: str) -> Floats:
    low, high = (number(end, f"{name}'s end") for end in ends)
    if low >= high:
        raise MeshError(f"{name} must run from low to high, not from {low:g} to {high:g}.")
    return np.linspace(low, high, n + 1)


def _increasing(nodes: Floats, name: str) -> Floats:
    if nodes.ndim != 1 or len(nodes) < 2:
        raise MeshError(f"{name} must be a list of at least two positions, not {brief(nodes)}.")
    if (index := first(~(np.diff(nodes) > 0))) is not None:
        raise MeshError(
            f"{name} must increase, but node {index + 1} is {nodes[index + 1]:g} "
            f"after {nodes[index]:g}."
        )
    return nodes
