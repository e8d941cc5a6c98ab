"""Diamond fluxes: one unknown for each cell, and exact for a linear field under any tensor.

The gradient along a face is from the values at its ends, each a least-squares fit to the cells
around (Coudière, Vila and Villedieu, 1999). The matrix is not symmetric.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import HalfFaces, dot

_LEAST_RATIO = 0.002  # of a tensor's axes, in the weights of a fit
_MOST_TILT = 10.0  # by which a fit may magnify noise, where its points are nearly in line


@dataclass(frozen=True, eq=False)
class DiamondFlux:
    """Maps values in the cells, and then beyond the boundary faces, to fluxes along the normals."""

    across: sparse.csr_array
    along: sparse.csr_array  # of the values at the vertices
    to_vertices: sparse.csr_array

    def __call__(self, values: Floats) -> Floats:
        return np.asarray(self.across @ values + self.along @ (self.to_vertices @ values))

    def net(self, divergence: sparse.csr_array) -> sparse.csr_array:
        """The matrix that maps the same values to what leaves each cell."""
        across = divergence @ self.across
        return sparse.csr_array(across + (divergence @ self.along) @ self.to_vertices)


@dataclass(frozen=True, eq=False)
class Diamond:
    """The scheme on a mesh, whose boundary has given values in the `fixed` slots."""

    mesh: Mesh
    fixed: Mask

    def flux(self, tensors: Floats, exchange: Floats) -> DiamondFlux:
        """The flux of ``-tensors grad u``. `exchange` has Robin's coefficient for each slot."""
        mesh, (first, second) = self.mesh, self.mesh._topology.face_halves.T
        outer, size = mesh.boundary_faces, mesh.n_cells + len(self.fixed)
        conductance, skew = self._one_sided(tensors)
        near, far = conductance[first], conductance[second]
        far[outer] = exchange * mesh._boundary_areas
        share = far / np.where(near + far > 0, near + far, 1)
        share[outer[self.fixed]] = 1
        sides = mesh.face_cells.copy()
        sides[outer, 1] = np.arange(mesh.n_cells, size)
        across = _differences(share * near, sides, size)
        lateral = share * skew[first] + (1 - share) * np.where(second < 0, 0, skew[second])
        if not lateral.any():
            none = sparse.csr_array((0, size))
            return DiamondFlux(across, sparse.csr_array((mesh.n_faces, 0)), none)
        along = _differences(-lateral, self._ends, len(mesh.points))
        return DiamondFlux(across, along, self._to_vertices(tensors))

    @cached_property
    def divergence(self) -> sparse.csr_array:
        """Sums what leaves each cell through its faces."""
        mesh, topology = self.mesh, self.mesh._topology
        is_first = topology.face_halves[topology.faces, 0] == np.arange(len(topology.faces))
        entries = np.where(is_first, 1.0, -1.0), topology.faces.copy(), topology.offsets.copy()
        return sparse.csr_array(entries, (mesh.n_cells, mesh.n_faces))

    @cached_property
    def _halves(self) -> HalfFaces:
        return self.mesh._half_faces()

    @cached_property
    def _joined(self) -> Indices:
        """A number for each vertex, which its images across periodic seams share."""
        from scipy.sparse.csgraph import connected_components

        (here, there), size = self.mesh._topology.seams(), len(self.mesh.points)
        pairs = np.ones(here.size), (here.ravel(), there.ravel())
        return np.asarray(connected_components(sparse.coo_array(pairs, (size, size)))[1])

    @cached_property
    def _ends(self) -> Indices:
        topology = self.mesh._topology
        return self._joined[topology.ends(topology.face_halves[:, 0])]

    def _one_sided(self, tensors: Floats) -> tuple[Floats, Floats]:
        """Each half-face loses ``conductance * (cell - face) + skew * (end - start)``."""
        (areas, normals, arms), own = self._halves, tensors[self.mesh._topology.cells]
        # The centroid of a cell that is far from convex may lie beyond one of its faces.
        depths = np.maximum(dot(arms, normals), 1e-6 * np.sqrt(dot(arms, arms)))
        if self.mesh.dim == 1:
            return areas * own / depths, np.zeros_like(own)
        tangents = np.column_stack([-normals[:, 1], normals[:, 0]])
        pushed = own[:, None] * normals if own.ndim == 1 else dot(own, normals[:, None])
        normal = np.maximum(dot(pushed, normals), 0)
        skew = normal * dot(arms, tangents) / depths - dot(pushed, tangents)
        return areas * normal / depths, np.where(np.abs(skew) > 1e-9 * normal, skew, 0)

    @cached_property
    def _samples(self) -> tuple[Indices, Indices, Indices, Floats]:
        """For each point of a fit: its vertex, its cell, its column, and where it lies from there.

        A boundary face has its given value at its middle, or else its cell's value opposite.
        """
        mesh, topology = self.mesh, self.mesh._topology
        halves = topology.face_halves[mesh.boundary_faces, 0]
        inner, normals, arms = topology.cells[halves], *(a[halves] for a in self._halves[1:])
        arms = np.where(self.fixed[:, None], arms, dot(arms, normals)[:, None] * normals)
        columns = np.where(self.fixed, mesh.n_cells + np.arange(len(inner)), inner)
        vertices = np.concatenate([topology.vertices, *topology.ends(halves).T])
        cells = np.concatenate([topology.cells, inner, inner])
        offsets = mesh.centroids[cells] - mesh.points[vertices]
        offsets[len(topology.cells) :] += np.concatenate([arms, arms])
        columns = np.concatenate([topology.cells, columns, columns])
        return self._joined[vertices], cells, columns, offsets.T.copy()

    def _to_vertices(self, tensors: Floats) -> sparse.csr_array:
        (vertices, cells, columns, (x, y)), size = self._samples, len(self.mesh.points)
        weights = _nearness(tensors[cells], x, y)
        weights /= sum_by(vertices, weights, size)[vertices]

        def mean(values: Floats) -> Floats:
            return sum_by(vertices, weights * values, size)

        mean_x, mean_y = mean(x), mean(y)
        x, y = x - mean_x[vertices], y - mean_y[vertices]
        xx, xy, yy = mean(x * x), mean(x * y), mean(y * y)
        lever_x, lever_y = yy * mean_x - xy * mean_y, xx * mean_y - xy * mean_x
        determinant = np.maximum(xx * yy - xy * xy, 1e-10 * xx * yy + 1e-100)
        tilts = weights * (lever_x[vertices] * x + lever_y[vertices] * y)
        sizes = sum_by(vertices, np.abs(tilts), size)
        weights -= tilts / np.maximum(determinant, sizes / _MOST_TILT)[vertices]
        weights /= sum_by(vertices, weights, size)[vertices]
        places = vertices.astype(np.int32), columns.astype(np.int32)
        return sparse.csr_array((weights, places), (size, self.mesh.n_cells + len(self.fixed)))


def _nearness(tensors: Floats, x: Floats, y: Floats) -> Floats:
    """The inverse of the time in which u would diffuse over (x, y).

    So a fit follows the strong axis without smearing across it, and leaves out dry cells.
    """
    square = x * x + y * y + 1e-100
    if tensors.ndim == 1:
        return (tensors + 1e-100) / square
    xx, xy, yy = tensors[:, 0, 0], tensors[:, 0, 1], tensors[:, 1, 1]
    trace = xx + yy + 1e-100
    across = (yy * x * x - 2 * xy * x * y + xx * y * y) / trace
    return np.asarray(trace / (across + _LEAST_RATIO * square))


def _differences(weights: Floats, pairs: Indices, size: int) -> sparse.csr_array:
    """Each row is its weight times the first of its pair less the second."""
    rows = np.arange(0, pairs.size + 1, 2, dtype=np.int32)
    entries = np.column_stack([weights, -weights]).ravel(), pairs.astype(np.int32).ravel(), rows
    return sparse.csr_array(entries, (len(pairs), size))
