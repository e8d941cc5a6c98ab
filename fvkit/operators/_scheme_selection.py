"""Which cells can use two-point fluxes, and where their values live."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, choice, frozen, sum_by
from fvkit.errors import warn
from fvkit.mesh import Mesh
from fvkit.mesh._centers import Centers, centers_at, orthogonal_centers
from fvkit.mesh._geometry import HalfFaces, cross, dot, rounding

SCHEMES = ("auto", "tpfa", "hybrid")

# How near to a face a centre may come, as a share of the centroid's distance. Any positive
# distance is consistent, but a tiny one spoils the matrix and the explicit time step.
_MARGINS = {"auto": 0.05, "hybrid": 0.05, "tpfa": 1e-6}


@dataclass(frozen=True, eq=False)
class SchemeGeometry:
    """The geometry of a diffusion scheme, which outlasts changes in the coefficient."""

    mesh: Mesh
    hybrid: Mask
    n_hybrid: int  # on all ranks
    inconsistent: Mask  # cells forced to use two-point fluxes where these are wrong
    shifts: Floats  # from the centroid to the point where the cell's value lives
    halves: HalfFaces
    distances: Floats  # from that point to each half-face
    slips: Floats | None  # from each face's own point to its middle, where they differ

    @cached_property
    def points(self) -> Floats:
        return frozen(self.mesh.centroids + self.shifts)

    @property
    def scheme(self) -> str:
        if self.n_hybrid == self.mesh._total_cells:
            return "hybrid"
        return "mixed" if self.n_hybrid else "tpfa"

    def arms(self, halves: Indices) -> Floats:
        """From the centroids to the points where the values on half-faces live."""
        arms = self.halves.arms[halves]
        if self.slips is None:
            return arms
        return arms - self.slips[halves, None] * tangents(self.halves.normals[halves])

    def boundary_points(self) -> Floats:
        """Where the values on the boundary faces live."""
        faces = self.mesh.boundary_faces
        halves = self.mesh._topology.face_halves[faces, 0]
        return self.mesh._midpoints(faces) + (self.arms(halves) - self.halves.arms[halves])

    def warn_if_inconsistent(self) -> None:
        mesh = self.mesh
        if count := mesh._cell_map.sum(self.inconsistent):
            warn(
                f'scheme="tpfa" is inconsistent in {count:,} of {mesh._total_cells:,} cells, such '
                f"as {mesh._cell_map.at_greatest(self.inconsistent, mesh._cell_at)}: they are "
                "skewed, obtuse or not aligned with the anisotropy, and the error will not vanish "
                'on refinement. Use scheme="auto".'
            )


def select_scheme(
    mesh: Mesh,
    conductivity: Floats,
    scheme: str,
    varying: bool = False,
    also_hybrid: Mask | None = None,
) -> SchemeGeometry:
    """Keep two-point fluxes wherever they are consistent.

    If the conductivity is `varying`, the choice holds however each cell's value is scaled.
    """
    choice(scheme, "scheme", SCHEMES)
    cells, halves = mesh._topology.cells, mesh._half_faces()
    centers = orthogonal_centers(mesh, halves)
    askew = _askew(mesh, halves, conductivity)
    # On a Voronoi mesh the faces' values live at the generators' feet, not at their middles.
    at_feet = mesh._generators is not None and mesh._comm.all(
        mesh.dim == 1 or (not askew.any() and _feet_serve(mesh, halves, centers))
    )
    if mesh._generators is not None and not at_feet:
        centers = centers_at(mesh, halves, np.zeros_like(centers.shifts))

    unfit = np.zeros(mesh.n_cells, bool) if also_hybrid is None else also_hybrid.copy()
    unfit |= scheme == "hybrid"
    unfit[cells[askew if at_feet else askew | (centers.slips != 0)]] = True
    heights = dot(halves.arms, halves.normals)
    margin = _MARGINS["tpfa" if mesh.dim == 1 else scheme]  # in 1D the user chose the centres
    _flag_close_centers(mesh, unfit, centers, heights, margin, conductivity, varying)

    forced = scheme == "tpfa"
    return SchemeGeometry(
        mesh,
        hybrid=np.zeros_like(unfit) if forced else unfit,
        n_hybrid=0 if forced else int(mesh._cell_map.sum(unfit)),
        inconsistent=unfit & forced,
        shifts=np.where(unfit[:, None], 0.0, centers.shifts),
        halves=halves,
        distances=_distances(mesh, halves, unfit, centers.distances, heights),
        slips=centers.slips if at_feet and mesh.dim == 2 else None,
    )


def tangents(normals: Floats) -> Floats:
    return np.column_stack([-normals[:, 1], normals[:, 0]])


def _askew(mesh: Mesh, halves: HalfFaces, conductivity: Floats) -> Mask:
    """Flag the half-faces where K n is not along n."""
    if conductivity.ndim == 1:
        return np.zeros(len(halves.areas), bool)
    driven = np.einsum("hij,hj->hi", conductivity[mesh._topology.cells], halves.normals)
    tolerance = 1e-11 + 4 * rounding(mesh.points) / halves.areas
    return np.abs(cross(halves.normals, driven)) > tolerance * dot(halves.normals, driven)


def _feet_serve(mesh: Mesh, halves: HalfFaces, centers: Centers) -> bool:
    """Whether neighbours share their feet, and each cell's feet determine a gradient well."""
    first, second = mesh._topology.face_halves[mesh.face_cells[:, 1] >= 0].T
    tolerance = 1e-10 * mesh._geometry.diameters[mesh._topology.cells[first]]
    gaps = np.abs(centers.slips[first] + centers.slips[second])
    nx, ny = halves.normals.T
    xx, xy, yy = (
        np.add.reduceat(halves.areas * centers.distances * part, mesh.cell_offsets[:-1])
        for part in (nx * nx, nx * ny, ny * ny)
    )
    shared = (gaps <= 4 * tolerance + 32 * rounding(mesh.points)).all()
    return bool(shared and (xx * yy - xy * xy > 1e-3 * mesh.volumes**2).all())


def _flag_close_centers(
    mesh: Mesh,
    unfit: Mask,
    centers: Centers,
    heights: Floats,
    margin: float,
    conductivity: Floats,
    varying: bool,
) -> None:
    """Add to `unfit` the cells whose centre is on a face or beyond it.

    Such a cell is spared if its neighbour there is a two-point cell of the same material whose
    centre is further still, which is Delaunay's condition.
    """
    cells = mesh._topology.cells
    clearance = centers.distances - margin * np.abs(heights)
    close = np.flatnonzero(clearance <= 0)
    twins = mesh._topology.twins(close)
    own, other = cells[close], cells[twins]
    same = np.all(conductivity[own] == conductivity[other], axis=tuple(range(1, conductivity.ndim)))
    spared = (twins >= 0) & (clearance[close] + clearance[twins] > 0) & same & (not varying)
    unfit[own[~spared]] = True
    owners = mesh._cell_map.subset(own)
    while owners.any(spreading := mesh._cell_map.update_ghosts(unfit)[other] & ~unfit[own]):
        unfit[own[spreading]] = True


def _distances(
    mesh: Mesh, halves: HalfFaces, unfit: Mask, from_centers: Floats, heights: Floats
) -> Floats:
    distances = from_centers.copy()
    chosen, owners = mesh._topology.halves_of(np.flatnonzero(unfit))
    # The centroid of a non-convex cell can be on the line of one of its faces, or beyond it.
    floors = 0.1 * mesh.volumes[unfit] / sum_by(owners, halves.areas[chosen])
    distances[chosen] = np.maximum(np.abs(heights[chosen]), floors[owners])
    return distances
