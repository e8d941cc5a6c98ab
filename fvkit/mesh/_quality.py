"""Admissibility and quality of a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, frozen, place
from fvkit.mesh._centers import orthogonal_centers
from fvkit.mesh._geometry import HalfFaces, cross, dot, rounding
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._topology import successors

_ANGLE_TOLERANCE = 1e-8  # radians
_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class MeshReport:
    """What `Mesh.check` found.

    A mesh is admissible (Eymard, Gallouët and Herbin, 2000) when its cells are convex and each
    holds a centre such that the line between two neighbours' centres crosses their face at a right
    angle. The centres tried are circumcentres, or centroids for cells that have none, or the
    generators of `Mesh.voronoi`. A Voronoi cell may have a re-entrant corner at its generator,
    from which all its faces are still seen.

    Attributes
    ----------
    centers : ndarray
        The centres, with shape (n_cells, dim).
    nonorthogonality : ndarray
        For each face, the angle in degrees between its normal and the line of centres.
    nonorthogonal_faces : ndarray
        Faces where that angle is more than rounding.
    non_delaunay_faces : ndarray
        Interior faces whose two centres coincide or are in the wrong order.
    outside_cells : ndarray
        Cells whose centre is outside them, such as obtuse triangles.
    nonconvex_cells, degenerate_cells : ndarray
        Cells with a re-entrant corner, and cells with no volume.
    angles : (float, float)
        The smallest and largest corner angle, in degrees.
    """

    mesh: Mesh
    centers: Floats
    nonorthogonality: Floats
    nonorthogonal_faces: Indices
    non_delaunay_faces: Indices
    outside_cells: Indices
    nonconvex_cells: Indices
    degenerate_cells: Indices
    angles: tuple[float, float]

    @property
    def admissible(self) -> bool:
        """Whether no face or cell offends."""
        return len(self.bad_cells) == 0

    @property
    def bad_faces(self) -> Indices:
        """The faces that are not orthogonal or not Delaunay."""
        return np.union1d(self.nonorthogonal_faces, self.non_delaunay_faces)

    @property
    def bad_cells(self) -> Indices:
        """The cells that offend, or that have a face that does."""
        beside = self.mesh.face_cells[self.bad_faces].ravel()
        own = [self.outside_cells, self.nonconvex_cells, self.degenerate_cells]
        return np.unique(np.concatenate([beside, *own]))

    def __repr__(self) -> str:
        mesh = self.mesh
        extent = f"{place(mesh.points.min(axis=0))} to {place(mesh.points.max(axis=0))}"
        rows = {
            "cell groups": _sizes(mesh.cell_groups),
            "face groups": _sizes(mesh.face_groups),
            "boundary faces": _boundary_summary(mesh),
            "cell volumes": f"{mesh.volumes.min():.3g} to {mesh.volumes.max():.3g}",
        }
        if mesh.dim == 2:
            rows["corner angles"] = f"{self.angles[0]:.1f} to {self.angles[1]:.1f} degrees"
            rows["non-orthogonality"] = f"at most {self.nonorthogonality.max():.1f} degrees"
        for label, indices, positions in [
            ("non-orthogonal faces", self.nonorthogonal_faces, mesh.face_centers),
            ("non-Delaunay faces", self.non_delaunay_faces, mesh.face_centers),
            ("centres outside cell", self.outside_cells, mesh.centroids),
            ("non-convex cells", self.nonconvex_cells, mesh.centroids),
            ("degenerate cells", self.degenerate_cells, mesh.centroids),
        ]:
            if len(indices):
                shown = ", ".join(f"#{i} at {place(positions[i])}" for i in indices[:_SHOWN])
                rows[label] = f"{len(indices):,}: {shown}{', ...' * (len(indices) > _SHOWN)}"
        title = f"{mesh.dim}D mesh of {mesh.n_cells:,} cells and {mesh.n_faces:,} faces, {extent}"
        table = (f"  {label:<22}{text}" for label, text in rows.items())
        return "\n".join([title, *table, self._verdict()])

    def _verdict(self) -> str:
        if self.admissible:
            return "Admissible for two-point fluxes."
        if len(self.degenerate_cells):
            return "Not admissible, and no model runs on degenerate cells."
        return (
            f"Not admissible for two-point fluxes at {len(self.bad_cells):,} cells. "
            'The default scheme="auto" stays consistent there.'
        )


def inspect_mesh(mesh: Mesh) -> MeshReport:
    """Check every cell and face."""
    topology, halves = mesh._topology, mesh._half_faces()
    centers = orthogonal_centers(mesh, halves)
    noise = 4 * rounding(mesh.points)
    slack = (_ANGLE_TOLERANCE * mesh._geometry.diameters + noise)[topology.cells]

    first, second = topology.face_halves.T
    interior = second >= 0
    across = centers.distances[first] + centers.distances[second]
    along = np.abs(centers.slips[first] + centers.slips[second])
    # Rounding rotates a short face by more than a long one, which shows at the distant centres.
    swing = noise * np.abs(across) / np.maximum(halves.areas[first], slack[first])
    skewed = interior & (along > slack[first] + swing * (mesh.dim - 1))
    skew = np.where(skewed, np.degrees(np.arctan2(along, np.abs(across))), 0.0)
    exterior = _exterior_angles(mesh, halves)

    def cells_with(flags: Mask) -> Indices:
        return frozen(np.unique(topology.cells[flags]))

    return MeshReport(
        mesh,
        centers=frozen(mesh.centroids + centers.shifts),
        nonorthogonality=frozen(skew),
        nonorthogonal_faces=frozen(np.flatnonzero(skewed)),
        non_delaunay_faces=frozen(np.flatnonzero(interior & ~skewed & (across <= slack[first]))),
        outside_cells=cells_with(centers.distances < -slack),
        nonconvex_cells=cells_with(_reentrant(mesh, halves, exterior, slack)),
        degenerate_cells=frozen(np.flatnonzero(mesh._geometry.degenerate)),
        angles=(180 - float(np.degrees(exterior.max())), 180 - float(np.degrees(exterior.min()))),
    )


def _exterior_angles(mesh: Mesh, halves: HalfFaces) -> Floats:
    """The angle through which the outline turns left at the end of each half-face."""
    following = successors(mesh.cell_offsets, halves.normals)
    return np.arctan2(cross(halves.normals, following) + 0.0, dot(halves.normals, following))


def _reentrant(mesh: Mesh, halves: HalfFaces, exterior: Floats, slack: Floats) -> Mask:
    """Whether each half-face ends in a corner that points inwards, other than at a generator."""
    shorter = np.minimum(halves.areas, successors(mesh.cell_offsets, halves.areas))
    inwards = exterior * shorter < -4 * slack
    if mesh._generators is not None:
        corners = mesh.points[successors(mesh.cell_offsets, mesh.cell_vertices)]
        inwards &= (corners != mesh._generators[mesh._topology.cells]).any(axis=1)
    return inwards


def _sizes(groups: Mapping[str, Indices]) -> str:
    return ", ".join(f"{name} ({len(members):,})" for name, members in groups.items()) or "none"


def _boundary_summary(mesh: Mesh) -> str:
    named = np.concatenate([np.empty(0, int), *mesh.face_groups.values()])
    unnamed = len(np.setdiff1d(mesh.boundary_faces, named))
    return f"{len(mesh.boundary_faces):,}" + f", {unnamed:,} of them in no group" * (unnamed > 0)
