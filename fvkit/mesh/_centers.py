"""The points between which two-point fluxes are taken."""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.mesh._geometry import HalfFaces, dot, rounding
from fvkit.mesh._mesh import Mesh

# Misalignment, relative to the size of the cell, that is taken for rounding.
_ALIGNED = 1e-10


class Centers(NamedTuple):
    """A centre for each cell, and how it sits towards each of the cell's half-faces."""

    shifts: Floats  # from the centroid
    distances: Floats  # to the face along its normal; negative when the centre is beyond it
    slips: Floats  # along the face, from the centre's foot to the middle; zero within rounding


def orthogonal_centers(mesh: Mesh, halves: HalfFaces) -> Centers:
    """Choose the generators of a Voronoi mesh, or else circumcentres wherever they exist."""
    if mesh._generators is not None:
        return centers_at(mesh, halves, mesh._generators - mesh.centroids)
    shifts = np.zeros((mesh.n_cells, mesh.dim))
    if mesh.dim == 2:
        _circumcenters(mesh.cell_offsets, halves, _tolerances(mesh), shifts)
    return centers_at(mesh, halves, shifts)


def centers_at(mesh: Mesh, halves: HalfFaces, shifts: Floats) -> Centers:
    """Describe centres that are at the given `shifts` from the centroids."""
    if mesh.dim == 1:
        distances = dot(halves.arms - shifts[mesh._topology.cells], halves.normals)
        return Centers(shifts, distances, np.zeros(len(distances)))
    centers = Centers(shifts, np.empty(len(halves.areas)), np.zeros(len(halves.areas)))
    _project(mesh.cell_offsets, halves, _tolerances(mesh), centers)
    return centers


def _tolerances(mesh: Mesh) -> Floats:
    return _ALIGNED * mesh._geometry.diameters + 4 * rounding(mesh.points)


@compiled
def _project(offsets: Indices, halves: HalfFaces, tolerances: Floats, centers: Centers) -> None:
    (_, normals, arms), (shifts, distances, slips) = halves, centers
    for cell in range(len(shifts)):
        for half in range(offsets[cell], offsets[cell + 1]):
            x, y = arms[half, 0] - shifts[cell, 0], arms[half, 1] - shifts[cell, 1]
            distances[half] = x * normals[half, 0] + y * normals[half, 1]
            slip = normals[half, 0] * y - normals[half, 1] * x
            if abs(slip) > tolerances[cell]:  # pages of zeros that stay unwritten take no memory
                slips[half] = slip


@compiled
def _circumcenters(offsets: Indices, halves: HalfFaces, tolerances: Floats, shifts: Floats) -> None:
    """Intersect the perpendicular bisectors of each cell; keep the centroid if they miss."""
    _, normals, arms = halves
    for cell in range(len(shifts)):
        xx = xy = yy = along_x = along_y = 0.0
        for half in range(offsets[cell], offsets[cell + 1]):
            tx, ty = -normals[half, 1], normals[half, 0]
            along = tx * arms[half, 0] + ty * arms[half, 1]
            xx, xy, yy = xx + tx * tx, xy + tx * ty, yy + ty * ty
            along_x, along_y = along_x + along * tx, along_y + along * ty
        determinant = xx * yy - xy * xy
        if determinant < 1e-12:
            continue
        x = (yy * along_x - xy * along_y) / determinant
        y = (xx * along_y - xy * along_x) / determinant
        miss = 0.0
        for half in range(offsets[cell], offsets[cell + 1]):
            slip = normals[half, 0] * (arms[half, 1] - y) - normals[half, 1] * (arms[half, 0] - x)
            miss = max(miss, abs(slip))
        if miss <= tolerances[cell] or offsets[cell + 1] - offsets[cell] == 3:
            shifts[cell, 0], shifts[cell, 1] = x, y
