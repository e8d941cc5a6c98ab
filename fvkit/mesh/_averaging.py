"""Cell means of functions of data that is finer than the mesh, which a Gauss rule would alias."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.mesh._mesh import Mesh

_SAMPLES_AT_ONCE = 2**20
_MOST_DIVISIONS = {1: 2**16, 2: 2**9}  # by dimension


class Data(Protocol):
    """A raster or a set of points."""

    def _divisions(self, mesh: Mesh, cells: Indices) -> Floats:
        """Return how many parts of each side of a cell resolve the data, or 0 if it is coarse."""


@dataclass(frozen=True)
class _Sampling:
    refining: bool
    data: set[Data] = field(default_factory=set)


_SAMPLING: ContextVar[_Sampling | None] = ContextVar("sampling", default=None)


@contextmanager
def recording(refining: bool = False) -> Iterator[set[Data]]:
    """Collect the data that a user's function calls."""
    token = _SAMPLING.set(sampling := _Sampling(refining))
    try:
        yield sampling.data
    finally:
        _SAMPLING.reset(token)


def record(data: Data) -> bool:
    """Note a call of `data`, and tell whether it comes from `refined_means`.

    Those samples come nearer to the rim than the ones that were found to be covered, so they may
    take the nearest value.
    """
    sampling = _SAMPLING.get()
    if sampling is not None:
        sampling.data.add(data)
    return sampling is not None and sampling.refining


def extents(mesh: Mesh, cells: Indices) -> Floats:
    """Return the width of each cell along each axis."""
    corners, starts = mesh.points[mesh.cell_vertices], mesh.cell_offsets[:-1]
    return (np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts))[cells]


def refined_means(
    function: Callable[[Floats], Floats], data: set[Data], mesh: Mesh, cells: Indices, means: Floats
) -> Floats:
    """Replace `means` by those of the composite midpoint rule, where any `data` is fine."""
    wanted = np.max([each._divisions(mesh, cells) for each in data], axis=0)
    divisions = np.minimum(2 ** np.ceil(np.log2(np.maximum(wanted, 1))), _MOST_DIVISIONS[mesh.dim])
    sizes, means = np.diff(mesh.cell_offsets)[cells], np.array(means)
    kinds = np.column_stack([sizes, divisions.astype(int)])
    with recording(refining=True):
        for size, parts in np.unique(kinds[divisions > 1], axis=0):
            alike = np.flatnonzero((sizes == size) & (divisions == parts))
            batches = min(len(alike), 1 + len(alike) * size * parts**mesh.dim // _SAMPLES_AT_ONCE)
            for rows in np.array_split(alike, batches):
                means[rows] = _midpoint_rule(function, mesh, cells[rows], size, parts)
    return means


def _midpoint_rule(
    function: Callable[[Floats], Floats], mesh: Mesh, cells: Indices, size: int, parts: int
) -> Floats:
    """Return the means over cells that have `size` vertices."""
    centroids = mesh.centroids[cells, None]
    vertices = mesh.cell_vertices[mesh.cell_offsets[cells, None] + np.arange(size)]
    offsets, weights = _midpoints(mesh.points[vertices] - centroids, parts)
    points = (centroids[:, None] + offsets).reshape(-1, mesh.dim)
    values = function(points).reshape(len(cells), size, -1)
    base = values[:, 0, 0]  # so that a constant comes back exactly
    excess = (values - base[:, None, None]).mean(axis=2)
    return np.asarray(base + np.average(excess, axis=1, weights=weights))


def _midpoints(corners: Floats, parts: int) -> tuple[Floats, Floats]:
    """Return points on the simplices between the centroid and each face, and the sizes of those."""
    if corners.shape[2] == 1:
        along = (np.arange(parts)[:, None] + 0.5) / parts
        return corners[:, :, None] * along, np.abs(corners[..., 0])
    pairs = np.indices((parts, parts)).reshape(2, -1).T
    upright, inverted = pairs[pairs.sum(axis=1) < parts], pairs[pairs.sum(axis=1) < parts - 1]
    along = np.vstack([upright + 1 / 3, inverted + 2 / 3]) / parts
    sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)
    return along @ sides, np.linalg.det(sides)
