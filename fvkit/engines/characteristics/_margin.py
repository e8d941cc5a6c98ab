"""The boundary conditions, as values in the margin of the grid."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, place
from fvkit._boundary import Boundary
from fvkit.conditions import Wall
from fvkit.engines.characteristics._grid import BED, MARGINS, SURFACE, Grid, U, V
from fvkit.engines.massau._sides import Side, side_of
from fvkit.errors import StepError


@dataclass(frozen=True, eq=False)
class _Edge:
    """One of the four edges of the rectangle."""

    axis: int
    inward: int
    slots: Indices  # in order along it

    def layers(self, points: Floats) -> Floats:
        """View a padded array by layers, from the outermost inwards, without the corners."""
        along = MARGINS[1 - self.axis]
        layers = points.swapaxes(0, 1) if self.axis == 0 else points
        return layers[:: self.inward, along:-along]

    def on_faces(self, layers: Floats) -> Floats:
        """Extrapolate from the two outer layers of cells."""
        return 1.5 * layers[MARGINS[self.axis]] - 0.5 * layers[MARGINS[self.axis] + 1]


@dataclass(frozen=True, eq=False)
class Margin:
    """Mirrors the water in a wall, and continues it through the state on an open side."""

    grid: Grid
    boundary: Boundary
    edges: tuple[_Edge, ...]
    sides: tuple[tuple[Indices, Side], ...]  # the open ones
    walls: Mask
    g: float

    @property
    def open_along_x(self) -> bool:
        return any(edge.axis == 0 and not self.walls[edge.slots].all() for edge in self.edges)

    def fill(self, points: Floats, coriolis: Floats, t: float) -> Floats:
        """Fill the margin of `points`, and return the rate of inflow through each face."""
        size = len(self.walls)
        gamma, psi, imposed = np.full(size, -1.0), np.zeros(size), np.full((size, 2), np.nan)
        for slots, side in self.sides:
            gamma[slots], psi[slots] = side.gamma, side.psi(t)
            if side.velocity:
                imposed[slots] = side.velocity(t)
        inflows = np.zeros(size)
        for edge in self.edges:
            layers, at = edge.layers(points), edge.slots
            self._mirror(edge, layers, edge.layers(coriolis))
            if not self.walls[at].all():
                inflows[at] = self._open(edge, layers, gamma[at], psi[at], imposed[at], t)
        self._fill_corners(points[..., :BED])
        return inflows

    def _mirror(self, edge: _Edge, layers: Floats, coriolis: Floats) -> None:
        width = MARGINS[edge.axis]
        outer, inner = layers[width - 1 :: -1], layers[width : 2 * width]
        outer[..., :BED] = inner[..., :BED]
        outer[..., U + edge.axis] *= -1
        # The surface tilts across a current that follows a wall, to balance Coriolis's force.
        force = coriolis[width] * (inner[..., V] if edge.axis == 0 else -inner[..., U])
        gaps = edge.inward * self.grid.spacing[edge.axis] * (2 * np.arange(width)[:, None] + 1)
        outer[..., SURFACE] -= gaps * force / self.g

    def _open(
        self, edge: _Edge, layers: Floats, gamma: Floats, psi: Floats, imposed: Floats, t: float
    ) -> Floats:
        width, normal, tangent = MARGINS[edge.axis], U + edge.axis, V - edge.axis
        face, is_open = edge.on_faces(layers), ~self.walls[edge.slots]
        depth = np.maximum(face[:, SURFACE] - face[:, BED], 0)
        leaving = edge.inward * face[:, normal] - 2 * np.sqrt(self.g * depth)
        entering = gamma * leaving + psi
        u, c = (entering + leaving) / 2, (entering - leaving) / 4
        for slot in edge.slots[is_open & ~(np.abs(u) < c)][:1]:
            mesh = self.grid.mesh
            raise StepError(
                f"The flow is supercritical or dry at t = {t:.6g} on the boundary at "
                f"{place(mesh.face_centers[mesh.boundary_faces[slot]])}. Use fv.ShallowWater."
            )
        outer, inner = layers[width - 1 :: -1], layers[width : 2 * width]
        # Entering water needs a second condition. Unless it is given, the mirror's holds.
        given = imposed[:, 1 - edge.axis]
        for column, value, where in (
            (SURFACE, face[:, BED] + c**2 / self.g, is_open),
            (normal, edge.inward * u, is_open),
            (tangent, given, (u > 0) & ~np.isnan(given)),
        ):
            np.copyto(outer[..., column], 2 * value - inner[..., column], where=where)
        return is_open * u * c**2 / self.g * self.grid.spacing[1 - edge.axis]

    def _fill_corners(self, water: Floats) -> None:
        mx, my = MARGINS
        if self.grid.periodic[0]:
            water[:, :mx], water[:, -mx:] = water[:, -2 * mx : -mx], water[:, mx : 2 * mx]
        if self.grid.periodic[1]:
            water[:my], water[-my:] = water[-2 * my : -my], water[my : 2 * my]
        if not any(self.grid.periodic):
            rows, columns = slice(2 * my - 1, my - 1, -1), slice(2 * mx - 1, mx - 1, -1)
            for view in (water, water[::-1], water[:, ::-1], water[::-1, ::-1]):
                view[:my, :mx] = view[rows, :mx] + view[:my, columns] - view[rows, columns]


def margin_of(grid: Grid, boundary: Boundary, points: Floats, g: float) -> Margin:
    """Bind the conditions, given the padded array of initial values."""
    mesh, edges = grid.mesh, []
    normals, centers = (a[mesh.boundary_faces] for a in (mesh.face_normals, mesh.face_centers))
    initial = np.zeros((len(normals), points.shape[-1]))
    for axis, inward in ((0, 1), (0, -1), (1, 1), (1, -1)):
        if not grid.periodic[axis]:
            slots = np.flatnonzero(inward * normals[:, axis] < -0.5)
            edges.append(edge := _Edge(axis, inward, slots[np.argsort(centers[slots, 1 - axis])]))
            initial[edge.slots] = edge.on_faces(edge.layers(points))
    sides = tuple(
        (at, side_of(patch, mesh, initial[at, BED], initial[at, SURFACE], g))
        for patch in boundary.patches
        if len(at := patch.slots) and not isinstance(patch.condition, Wall)
    )
    return Margin(grid, boundary, tuple(edges), sides, boundary.where(Wall), g)
