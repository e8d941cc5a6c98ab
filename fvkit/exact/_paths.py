"""Where the particles of a velocity field came from, and how much they were squeezed."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from fvkit._arguments import Floats, place
from fvkit.errors import FvkitError, SolverError

Velocity: TypeAlias = Callable[[Floats, float], Floats]  # (n, dim) points and a time to (n, dim)
FlowMap: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]  # points to feet and Jacobians

_TOLERANCE = 1e-13
_MOST_STEPS = 5000
_MANY = 4000  # points, from which interpolating the flow map is quicker than following each
_FOOT_ERROR = 1e-10  # allowed in that interpolation, relative to the extent of the points
_DENSITY_ERROR = 1e-8
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])


def origins(
    velocity: Velocity, points: Floats, t: float, compressed: bool
) -> tuple[Floats, Floats]:
    """Return where `points` were at time 0, and the Jacobian of that map if `compressed`, or 1."""
    travel = t * np.abs(velocity(points, t)).max()
    length = float(np.ptp(points, axis=0).max() or travel or np.abs(points).max() or 1.0)

    def follow(ends: Floats) -> tuple[Floats, Floats]:
        if compressed:
            return _feet_and_jacobians(velocity, ends, t, length)
        return _feet(velocity, ends, t, length), np.ones(len(ends))

    if len(points) > _MANY:
        # An interpolant is trusted only if a sample of the points bears it out.
        sample = points[np.linspace(0, len(points) - 1, 499).astype(int)]
        feet, jacobians = follow(sample)
        for interpolant in _flow_maps(velocity, points, t, length, compressed):
            near_feet, near_jacobians = interpolant(sample)
            close = np.abs(near_feet - feet).max() <= _FOOT_ERROR * length
            if close and np.allclose(near_jacobians, jacobians, _DENSITY_ERROR, _FOOT_ERROR):
                return _in_chunks(interpolant, points)
    return _in_chunks(follow, points)


def _in_chunks(flow_map: FlowMap, points: Floats) -> tuple[Floats, Floats]:
    parts = [flow_map(part) for part in np.array_split(points, 1 + len(points) // _MANY)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _feet(velocity: Velocity, points: Floats, t: float, length: float) -> Floats:
    """Follow the paths back to time 0, by Dormand and Prince's method of order 8."""
    from scipy.integrate import DOP853

    def rate(time: float, shifts: Floats) -> Floats:
        return velocity(points + shifts.reshape(points.shape), time).ravel()

    # Steps are bounded, or a field that rests for a while could be stepped over.
    accuracy = _TOLERANCE * max(length, 1e-2 * np.abs(points).max())
    solver = DOP853(rate, t, np.zeros(points.size), 0, t / 16, rtol=_TOLERANCE, atol=accuracy)
    for _ in range(_MOST_STEPS):
        solver.step()
        if solver.status == "finished":
            return points + solver.y.reshape(points.shape)
        if solver.status == "failed":
            break
    raise SolverError(
        f"The characteristics could be followed back from t = {t:.9g} only to {solver.t:.9g}. "
        "velocity must be smooth in space and must not carry points to infinity. If it is so, ask "
        "for an earlier time."
    )


def _feet_and_jacobians(
    velocity: Velocity, points: Floats, t: float, length: float
) -> tuple[Floats, Floats]:
    """Difference the paths of close neighbours, and draw them in until two orders agree."""
    dim = points.shape[1]
    feet, jacobians = np.empty_like(points), np.empty(len(points))
    rows = np.arange(len(points))
    stencil = np.vstack([np.zeros(dim), *(_STENCIL[:, None] * axis for axis in np.eye(dim))])
    for spacing in 2.0 ** (np.floor(np.log2(length)) - np.arange(12, 31, 3)):
        cloud = points[rows, None] + spacing * stencil
        paths = _feet(velocity, cloud.reshape(-1, dim), t, length).reshape(cloud.shape)
        around = paths[:, 1:].reshape(len(rows), dim, 4, dim)
        near = (around[:, :, 2] - around[:, :, 1]) / (2 * spacing)
        far = (around[:, :, 3] - around[:, :, 0]) / (4 * spacing)
        feet[rows], jacobians[rows] = paths[:, 0], np.linalg.det((4 * near - far) / 3)
        doubt = np.abs(near - far).max(axis=(1, 2))
        rows = rows[doubt > 1e-5 * np.abs(near).max(axis=(1, 2)) + 1e-10]
        if not len(rows):
            return feet, jacobians
    raise SolverError(
        f"The flow is not smooth enough near {place(points[rows[0]])} at t = {t:.9g} to find the "
        "density. Give a smooth velocity, or form='advective' if it has no divergence."
    )


def _flow_maps(
    velocity: Velocity, points: Floats, t: float, length: float, compressed: bool
) -> Iterator[FlowMap]:
    """Yield interpolants of the flow map from ever finer Chebyshev grids round the points."""
    dim = points.shape[1]
    low, widths = points.min(axis=0), np.maximum(np.ptp(points, axis=0), length / 100)
    for size in (32, 128, 512) if dim == 1 else (8, 32, 64, 128):
        nodes = chebyshev.chebpts1(size)
        grid = np.stack(np.meshgrid(*[nodes] * dim, indexing="ij"), axis=-1)
        try:
            series = _feet(velocity, low + widths * (grid.reshape(-1, dim) + 1) / 2, t, length)
        except FvkitError:
            return  # the velocity need not be defined all over the box that holds the points
        series = series.reshape(grid.shape)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1))
        for axis in range(dim):
            series = np.moveaxis(np.tensordot(to_series, series, (1, axis)), 0, axis)
        yield _flow_map(series, low, widths, compressed)


def _flow_map(series: Floats, low: Floats, widths: Floats, compressed: bool) -> FlowMap:
    slopes = [chebyshev.chebder(series, 1, 2 / width, axis) for axis, width in enumerate(widths)]

    def interpolant(points: Floats) -> tuple[Floats, Floats]:
        local = 2 * (points - low) / widths - 1
        bases = [chebyshev.chebvander(z, len(series) - 1) for z in local.T]
        if not compressed:
            return _summed(series, bases), np.ones(len(points))
        gradients = np.stack([_summed(slope, bases) for slope in slopes], axis=1)
        return _summed(series, bases), np.linalg.det(gradients)

    return interpolant


def _summed(series: Floats, bases: list[Floats]) -> Floats:
    first, *others = (basis[:, :size] for basis, size in zip(bases, series.shape, strict=False))
    values = np.tensordot(first, series, 1)
    return np.einsum("pj,pjk->pk", others[0], values) if others else values
