"""Points and weights for means over cells and faces."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.mesh._geometry import cross
from fvkit.mesh._mesh import Mesh

_GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18

# The six-point rule of degree 4 for triangles (Strang and Fix, 1973), in barycentric coordinates.
_TRIANGLE_POINTS = np.vstack(
    [a + (1 - 3 * a) * np.eye(3) for a in (0.4459484909159649, 0.09157621350977074)]
)
_TRIANGLE_WEIGHTS = np.repeat([0.22338158967801147, 0.10995174365532187], 3)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule that is exact to degree 4 on each of several cells or faces, its owners."""

    points: Floats
    weights: Floats  # they sum to 1 for each owner
    owners: Indices

    def mean(self, values: Floats) -> Floats:
        """Average `values` at the points. A constant comes back exactly."""
        bases, sums = np.zeros((2, self.owners.max() + 1))
        _add_up(np.array(values, float), self.weights, self.owners, bases, sums)
        with np.errstate(invalid="ignore"):
            return np.asarray(bases + sums)


@compiled
def _add_up(values: Floats, weights: Floats, owners: Indices, bases: Floats, sums: Floats) -> None:
    for point, owner in enumerate(owners):
        bases[owner] = values[point]
    for point, owner in enumerate(owners):
        sums[owner] += weights[point] * (values[point] - bases[owner])


def face_quadrature(mesh: Mesh, faces: Indices) -> Quadrature:
    """Gauss's rule on `faces`."""
    ends = mesh.points[mesh.face_vertices[faces]]
    return _on_segments(ends[:, 0], ends[:, -1])


def cell_quadrature(mesh: Mesh, cells: Indices) -> Quadrature:
    """A rule on `cells` that keeps the symmetries of each."""
    starts = mesh.cell_offsets[cells]
    if mesh.dim == 1:
        return _on_segments(*(mesh.points[mesh.cell_vertices[starts + end]] for end in (0, 1)))
    sizes = mesh.cell_offsets[cells + 1] - starts
    points, weights, owners = [], [], []
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        centroids = mesh.centroids[cells[rows], None]
        corners = mesh.points[mesh.cell_vertices[starts[rows, None] + np.arange(size)]] - centroids
        offsets, shares = {3: _on_triangles, 4: _on_quadrilaterals}.get(size, _on_fans)(corners)
        points.append((centroids + offsets).reshape(-1, 2))
        weights.append((shares / shares.sum(axis=1, keepdims=True)).ravel())
        owners.append(np.repeat(rows, shares.shape[1]))
    return Quadrature(np.concatenate(points), np.concatenate(weights), np.concatenate(owners))


def _on_segments(starts: Floats, ends: Floats) -> Quadrature:
    points = starts[:, None] + _GAUSS_POINTS[:, None] * (ends - starts)[:, None]
    owners = np.repeat(np.arange(len(starts)), len(_GAUSS_POINTS))
    return Quadrature(points.reshape(len(owners), -1), np.tile(_GAUSS_WEIGHTS, len(starts)), owners)


def _on_triangles(corners: Floats) -> tuple[Floats, Floats]:
    return _TRIANGLE_POINTS @ corners, np.tile(_TRIANGLE_WEIGHTS, (len(corners), 1))


def _on_quadrilaterals(corners: Floats) -> tuple[Floats, Floats]:
    s, t = (axis.ravel() for axis in np.meshgrid(_GAUSS_POINTS, _GAUSS_POINTS))
    shapes = np.column_stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    along_s = np.column_stack([t - 1, 1 - t, t, -t]) @ corners
    along_t = np.column_stack([s - 1, -s, s, 1 - s]) @ corners
    weights = np.outer(_GAUSS_WEIGHTS, _GAUSS_WEIGHTS).ravel()
    return shapes @ corners, weights * cross(along_s, along_t)


def _on_fans(corners: Floats) -> tuple[Floats, Floats]:
    following = np.roll(corners, -1, axis=1)
    points = _TRIANGLE_POINTS[:, :2] @ np.stack([corners, following], axis=2)
    weights = cross(corners, following)[..., None] * _TRIANGLE_WEIGHTS
    return points.reshape(len(corners), -1, 2), weights.reshape(len(corners), -1)
