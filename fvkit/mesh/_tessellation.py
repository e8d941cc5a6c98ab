"""Connected cells in space, and the measures of them that are computed when first asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, frozen
from fvkit.mesh._geometry import CellGeometry, HalfFaces, measure_half_faces
from fvkit.mesh._ordering import locality_order
from fvkit.mesh._repair.joining import NO_REPAIRS, Repairs
from fvkit.mesh._search import CellTree, build_tree
from fvkit.mesh._topology import Topology


@dataclass(frozen=True, eq=False)
class Tessellation:
    """Meshes that differ only in their groups or data share one, and so share its measures."""

    points: Floats
    topology: Topology
    geometry: CellGeometry
    repairs: Repairs = NO_REPAIRS

    @cached_property
    def centroids(self) -> Floats:
        centroids = self.points.take(self.topology.vertices[self.topology.offsets[:-1]], axis=0)
        centroids += self.geometry.shifts
        return frozen(centroids)

    @cached_property
    def face_areas_and_normals(self) -> tuple[Floats, Floats]:
        faces = self.half_faces(self.topology.face_halves[:, 0])
        return frozen(faces.areas), frozen(faces.normals)

    @cached_property
    def boundary_areas(self) -> Floats:
        return frozen(self.half_faces(self.topology.face_halves[self.topology.boundary, 0]).areas)

    @cached_property
    def face_vertices(self) -> Indices:
        return frozen(self.topology.ends(self.topology.face_halves[:, 0]))

    @cached_property
    def face_centers(self) -> Floats:
        return frozen(self.midpoints(slice(None)))

    @cached_property
    def order(self) -> Indices:
        return frozen(locality_order(self.centroids))

    @cached_property
    def tree(self) -> CellTree:
        return build_tree(self.points, self.topology, self.order, self.geometry.diameters)

    def half_faces(self, halves: Indices | None = None) -> HalfFaces:
        """Measure some half-faces, or all of them."""
        if halves is None:
            halves = np.arange(len(self.topology.vertices), dtype=np.int32)
        return measure_half_faces(self.points, self.topology, self.geometry, halves)

    def midpoints(self, faces: Indices | slice) -> Floats:
        """The centres of some faces, without computing and keeping those of all."""
        ends = self.topology.ends(self.topology.face_halves[faces, 0])
        return (self.points.take(ends[:, 0], 0) + self.points.take(ends[:, -1], 0)) / 2

    def faces_along(self, ends: Indices) -> tuple[Indices, Mask]:
        """Return the sorted faces that rows of point indices cover, and which rows cover any."""
        ends = np.asarray(ends, np.int64).reshape(-1, self.topology.dim)
        valid = np.flatnonzero(((ends >= 0) & (ends < len(self.points))).all(axis=1))
        faces, rows = self.repairs.faces_along(self.points, self.topology, ends[valid])
        matched = np.zeros(len(ends), bool)
        matched[valid[rows]] = True
        return np.unique(faces).astype(np.intp), matched
