"""A Cartesian mesh as an array of points, with a ghost layer for the feet of characteristics."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.errors import InputError
from fvkit.mesh import Mesh

# What each point holds. Beyond an open side, the velocity along it is a mirror image, and the
# extras add what the water that crosses the side carries.
SURFACE, U, V, EXTRA_U, EXTRA_V, BED, SLOPE_X, SLOPE_Y = range(8)
GHOSTS = (4, 2)  # the width of the ghost layer, along x and along y


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a mesh, in rows along x."""

    mesh: Mesh
    cells: Indices  # (ny, nx)
    places: Indices  # of each cell, in the flattened rows
    spacing: tuple[float, float]
    periodic: tuple[bool, bool]

    def padded(self, values: Floats) -> Floats:
        """Arrange a value for each cell, and continue it into the ghost layer."""
        array = values[self.cells]
        for axis, width in enumerate(GHOSTS):
            widths = [(0, 0), (width, width)] if axis == 0 else [(width, width), (0, 0)]
            array = np.pad(array, widths, mode="wrap" if self.periodic[axis] else "symmetric")
        return array

    def slope(self, values: Floats, axis: int) -> Floats:
        """Return the derivative along an axis, for each cell."""
        array, step = values[self.cells], self.spacing[axis]
        slopes = np.asarray(np.gradient(array, step, axis=1 - axis))
        if self.periodic[axis]:
            slopes = (np.roll(array, -1, 1 - axis) - np.roll(array, 1, 1 - axis)) / (2 * step)
        return slopes.ravel()[self.places]


def inside(points: Floats) -> Floats:
    """Return a view of a padded array without its ghost layer."""
    return points[GHOSTS[1] : -GHOSTS[1], GHOSTS[0] : -GHOSTS[0]]


def grid_of(mesh: Mesh) -> Grid:
    """Find the rows and columns of a mesh of equal rectangles, in whatever order it has them."""
    refusal = InputError(
        "mesh must be a full grid of equal rectangles along the axes, such as fv.rectangle makes. "
        "For any other mesh, use fv.ShallowWater, and for a channel, fv.Massau."
    )
    if mesh.dim != 2 or (np.diff(mesh.cell_offsets) != 4).any():
        raise refusal
    corners = mesh.points[mesh.cell_vertices].reshape(-1, 4, 2)
    low, extent = corners.min(axis=(0, 1)), np.ptp(corners, axis=(0, 1))
    nx, ny = shape = np.rint(extent / np.ptp(corners[0], axis=0)).astype(int)
    lattice = (corners - low) / extent * shape
    square = np.allclose(mesh.volumes, extent.prod() / mesh.n_cells, rtol=1e-5, atol=0)
    if nx * ny != mesh.n_cells or not square or np.abs(lattice - np.rint(lattice)).max() > 1e-6:
        raise refusal
    if (np.ptp(np.rint(lattice), axis=1) != 1).any():
        raise refusal
    if nx < GHOSTS[0] or ny < GHOSTS[1]:
        raise InputError(
            f"mesh has {nx} by {ny} cells, but needs at least {GHOSTS[0]} by {GHOSTS[1]}."
        )
    column, row = lattice.mean(axis=1).astype(int).T
    places = row * nx + column
    across = (np.abs(mesh.face_normals[mesh.boundary_faces]) > 0.5).sum(axis=0)
    if across[0] not in (0, 2 * ny) or across[1] not in (0, 2 * nx):
        raise refusal
    dx, dy = (extent / shape).tolist()
    cells = np.argsort(places).reshape(ny, nx)
    return Grid(mesh, cells, places, (dx, dy), (not across[0], not across[1]))
