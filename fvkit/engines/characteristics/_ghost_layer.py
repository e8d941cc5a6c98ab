"""The boundary conditions, as values in the ghost layer of the grid.

A side that reflects is a mirror: what it imposes is odd about its value, and the other of surface
and normal velocity is even, but for a slope. That slope comes from the equations. Taken from the
cells inside, it would make short waves grow at every reflection.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, place
from fvkit._forcing.boundary import Boundary
from fvkit.conditions import Level, Radiation, Wall
from fvkit.engines.characteristics._grid import BED, EXTRA_V, GHOSTS, SURFACE, Grid, U, V
from fvkit.engines.massau._sides import Side, side_of
from fvkit.errors import StepError


@dataclass(frozen=True, eq=False)
class Forces:
    """Padded arrays. Friction is drag |u| u / depth**exponent."""

    coriolis: Floats
    drags: Floats
    exponent: float
    g: float


@dataclass(frozen=True, eq=False)
class _Edge:
    """One of the four edges of the rectangle."""

    grid: Grid
    axis: int
    inward: int
    slots: Indices  # in order along it

    def halves(self, points: Floats) -> tuple[Floats, Floats]:
        """View the layers outside and inside, each from the edge on, without the corners."""
        width, along = GHOSTS[self.axis], GHOSTS[1 - self.axis]
        layers = (points.swapaxes(0, 1) if self.axis == 0 else points)[:: self.inward, along:-along]
        return layers[width - 1 :: -1], layers[width : 2 * width]

    def extrapolated(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values on the faces, and their slopes inwards."""
        first, second = self.halves(points)[1][:2]
        return 1.5 * first - 0.5 * second, (second - first) / self.grid.spacing[self.axis]

    def slope_along(self, values: Floats, where: Mask) -> Floats:
        """Differentiate along the edge, within the stretches that are flagged."""
        joined = where & np.roll(where, -1)
        joined[-1] &= self.grid.periodic[1 - self.axis]
        steps = joined * (np.roll(values, -1) - values) / self.grid.spacing[1 - self.axis]
        return (steps + np.roll(steps, 1)) / np.maximum(1, 1 * joined + np.roll(joined, 1))


@dataclass(frozen=True, eq=False)
class GhostLayer:
    """Continues the water beyond the sides. The flags have an entry for each boundary face."""

    grid: Grid
    boundary: Boundary
    forces: Forces
    edges: tuple[_Edge, ...]
    sides: tuple[tuple[Indices, Side], ...]  # all but the walls
    walls: Mask
    levels: Mask
    radiating: Mask
    moment: float  # about a time step, over which the data are differentiated

    def fill(self, points: Floats, t: float) -> Floats:
        """Fill the ghost layer of `points`, and return the rate of inflow through each face."""
        psi, rate, inflows = np.zeros((3, len(self.walls)))
        imposed = np.full((len(psi), 2), np.nan)
        lag = self.moment if t >= self.moment else -self.moment
        for slots, side in self.sides:
            psi[slots] = side.psi(t)
            if side.timed:
                rate[slots] = (psi[slots] - side.psi(t - lag)) / lag
            if side.velocity:
                imposed[slots] = side.velocity(t)
        for edge in self.edges:
            at = edge.slots
            if self.walls[at].all():
                self._fill_wall(edge, points)
            else:
                given = imposed[at, 1 - edge.axis]
                inflows[at] = self._fill_open(edge, points, psi[at], rate[at], given, t)
        self._fill_corners(points[..., :BED])
        return inflows

    def _gaps(self, edge: _Edge) -> Floats:
        """From each layer outside to its image inside."""
        return self.grid.spacing[edge.axis] * (2 * np.arange(GHOSTS[edge.axis])[:, None] + 1)

    def _coriolis(self, edge: _Edge, along: Floats) -> Floats:
        """Coriolis's force inwards, on a current along the edge."""
        coriolis = edge.halves(self.forces.coriolis)[1][0]
        return edge.inward * (1 - 2 * edge.axis) * coriolis * along

    def _fill_wall(self, edge: _Edge, points: Floats) -> None:
        outer, inner = edge.halves(points)
        tilt = self._coriolis(edge, inner[..., V - edge.axis]) / self.forces.g
        outer[..., SURFACE] = inner[..., SURFACE] - self._gaps(edge) * tilt
        outer[..., U + edge.axis] = -inner[..., U + edge.axis]
        outer[..., V - edge.axis] = inner[..., V - edge.axis]

    def _fill_open(
        self, edge: _Edge, points: Floats, psi: Floats, rate: Floats, given: Floats, t: float
    ) -> Floats:
        """Here u is the velocity inwards, and v that along the edge."""
        g, normal, tangent = self.forces.g, U + edge.axis, V - edge.axis
        (outer, inner), (face, slope) = edge.halves(points), edge.extrapolated(points)
        level, radiating = self.levels[edge.slots], self.radiating[edge.slots]
        u, depth = self._on_faces(edge, face, psi, t)
        surface, v, gaps = face[:, BED] + depth, inner[0, :, tangent], self._gaps(edge)
        inner_u, u_slope = edge.inward * inner[..., normal], edge.inward * slope[:, normal]

        # Where the velocity is imposed, psi = 2 u, and the momentum gives the tilt of the surface.
        drag = edge.halves(self.forces.drags)[1][0] * np.hypot(u, v) / depth**self.forces.exponent
        inertia = rate / 2 + u * (u_slope + drag) + v * edge.slope_along(u, ~level & ~radiating)
        tilt = (self._coriolis(edge, inner[..., tangent]) - inertia) / g
        outer_surface, outer_u = inner[..., SURFACE] - gaps * tilt, 2 * u - inner_u

        # Where the level is imposed, psi = 4 c, and the mass gives the stretching of the water.
        rise = psi * rate / (8 * g) + u * (slope[:, SURFACE] - slope[:, BED])
        stretch = -(rise + edge.slope_along(depth * v, level)) / depth
        outer_surface = np.where(level, 2 * surface - inner[..., SURFACE], outer_surface)
        outer_u = np.where(level, inner_u - gaps * stretch, outer_u)

        continued = surface - gaps / 2 * slope[:, SURFACE]
        outer[..., SURFACE] = np.where(radiating, continued, outer_surface)
        outer[..., normal] = edge.inward * np.where(radiating, u - gaps / 2 * u_slope, outer_u)
        # Entering water needs a second condition. Unless v is given, it has no slope.
        mirrored = outer[..., tangent] = inner[..., tangent]
        carried = np.where(u < 0, face[:, tangent], given) - gaps / 2 * slope[:, tangent]
        outer[..., EXTRA_V - edge.axis] = np.where(u == 0, 0, np.nan_to_num(carried - mirrored))
        return u * depth * self.grid.spacing[1 - edge.axis]

    def _on_faces(self, edge: _Edge, face: Floats, psi: Floats, t: float) -> tuple[Floats, Floats]:
        """Return the velocity inwards and the depth, from the condition and the leaving wave."""
        at, g = edge.slots, self.forces.g
        depth = np.maximum(face[:, SURFACE] - face[:, BED], 0)
        leaving = edge.inward * face[:, U + edge.axis] - 2 * np.sqrt(g * depth)
        entering = psi + leaving * np.select([self.levels[at], self.radiating[at]], [1, 0], -1)
        u, c = (entering + leaving) / 2, (entering - leaving) / 4
        if len(unfit := at[~(np.abs(u) < c)]):
            mesh, slot = self.grid.mesh, unfit[0]
            raise StepError(
                f"The flow is supercritical or dry at t = {t:.6g} on the boundary at "
                f"{place(mesh.face_centers[mesh.boundary_faces[slot]])}. Use fv.ShallowWater."
            )
        return u, c**2 / g

    def _fill_corners(self, water: Floats) -> None:
        mx, my = GHOSTS
        if self.grid.periodic[0]:
            water[:, :mx], water[:, -mx:] = water[:, -2 * mx : -mx], water[:, mx : 2 * mx]
        if self.grid.periodic[1]:
            water[:my], water[-my:] = water[-2 * my : -my], water[my : 2 * my]
        if any(self.grid.periodic):
            return
        rows, columns = slice(2 * my - 1, my - 1, -1), slice(2 * mx - 1, mx - 1, -1)
        for vertical, flat in product(self.edges[:2], self.edges[2:]):
            view = water[:: flat.inward, :: vertical.inward]
            beside, below, image = view[rows, :mx], view[:my, columns], view[rows, columns]
            view[:my, :mx] = beside + below - image
            meeting = vertical.slots[:: flat.inward][0], flat.slots[:: vertical.inward][0]
            if self.levels[[*meeting]].all():  # the surface is odd both ways about the corner's
                first, second = view[my - 1 : my + 1, mx : mx + 2, SURFACE].mean(axis=0)
                others = (beside + below + image)[..., SURFACE]
                view[:my, :mx, SURFACE] = 4 * (1.5 * first - 0.5 * second) - others


def ghost_layer_of(grid: Grid, boundary: Boundary, forces: Forces, points: Floats) -> GhostLayer:
    """Bind the conditions, given the padded array of initial values."""
    mesh, edges = grid.mesh, []
    normals, centers = (a[mesh.boundary_faces] for a in (mesh.face_normals, mesh.face_centers))
    initial = np.zeros((len(normals), points.shape[-1]))
    for axis, inward in ((0, 1), (0, -1), (1, 1), (1, -1)):
        if not grid.periodic[axis]:
            slots = np.flatnonzero(inward * normals[:, axis] < -0.5)
            edge = _Edge(grid, axis, inward, slots[np.argsort(centers[slots, 1 - axis])])
            initial[edge.slots] = edge.extrapolated(points)[0]
            edges.append(edge)
    sides = tuple(
        (at, side_of(patch, mesh, initial[at, BED], initial[at, SURFACE], forces.g))
        for patch in boundary.patches
        if len(at := patch.slots) and not isinstance(patch.condition, Wall)
    )
    celerity = np.sqrt(forces.g * (points[..., SURFACE] - points[..., BED]).max())
    return GhostLayer(
        grid=grid,
        boundary=boundary,
        forces=forces,
        edges=tuple(edges),
        sides=sides,
        walls=boundary.where(Wall),
        levels=boundary.where(Level),
        radiating=boundary.where(Radiation),
        moment=float(min(grid.spacing) / celerity / 2),
    )
