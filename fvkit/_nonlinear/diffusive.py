"""The flux ``-coefficient * mobility * (grad potential - force)``.

The mesh's linear scheme, two-point or hybrid, gives the flux for a fixed *reference* coefficient.
All that varies is a factor on each face. So the equations of hybrid faces stay linear in the
potential, and regular where the coefficient vanishes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._autodiff.dual import value_of
from fvkit._autodiff.sparse import Gather, LinearMap, Scatter
from fvkit._nonlinear.face_factors import face_factors
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction
from fvkit._nonlinear.quadrature import Layers, PathMean, path_means
from fvkit.mesh._geometry import dot
from fvkit.operators._network import build_network, half_transmissibilities, in_series
from fvkit.operators._scheme_selection import SchemeGeometry

_NEAR_BOUND = 1e-3  # of its range: so near to a bound, an unknown leaves by two-point fluxes alone


class LinearScheme:
    """The fluxes of a fixed coefficient. Its nodes are the inner faces of hybrid cells."""

    def __init__(self, geometry: SchemeGeometry, reference: Floats) -> None:
        self.geometry, self.reference, mesh = geometry, reference, geometry.mesh
        slots = len(mesh.boundary_faces)
        network = self._network = build_network(
            geometry, reference, np.ones(slots, bool), np.zeros(slots)
        )
        self.is_hybrid, n_links = geometry.n_hybrid > 0, len(network.tails)
        self.node_faces = np.flatnonzero(network.heads[: mesh.n_faces] >= mesh.n_cells)
        halves = half_transmissibilities(geometry, reference[mesh._topology.cells])
        first, second = mesh._topology.face_halves.T
        self.two_point = in_series(halves[first], np.where(second >= 0, halves[second], np.inf))
        with np.errstate(invalid="ignore", divide="ignore"):
            self.left_share = np.nan_to_num(
                self.two_point / halves[first], nan=1.0
            )  # of the resistance
        if self.is_hybrid:
            incidence = network.incidence.tocsc()
            incidence.eliminate_zeros()
            self._from_cells = LinearMap(incidence[:, : mesh.n_cells])
            self._from_nodes = LinearMap(incidence[:, mesh.n_cells :])
            self._from_boundary = Scatter(mesh.boundary_faces, n_links)
            weights = sparse.diags_array(network.transmissibilities) + network.coupling
            self._to_nodes = LinearMap(-self._from_nodes.matrix.T @ weights)
            # The mean of a face's two fluxes, so that each cell's row holds its own value.
            halves = Scatter(self.node_faces, mesh.n_faces).matrix @ self._to_nodes.matrix / 2
            self._to_faces = LinearMap(weights[: mesh.n_faces] - halves)

    def drops(self, cells: Any, nodes: Any, boundary: Any) -> Any:
        """The fall of a potential along each link of a hybrid scheme."""
        return self._from_cells(cells) + self._from_nodes(nodes) - self._from_boundary(boundary)

    def fluxes(self, drops: Any) -> tuple[Any, Any]:
        """What crosses each face of a hybrid scheme, and what enters each node."""
        return self._to_faces(drops), self._to_nodes(drops)

    @cached_property
    def by_force(self) -> list[LinearMap]:
        """From each component of a force in the cells to what it adds to the links' drops."""
        mesh, links = self.geometry.mesh, self._network.links
        signs, second = np.ones(len(links)), mesh._topology.face_halves[:, 1]
        signs[second[(second >= 0) & (links[second] < mesh.n_faces)]] = -1
        return self._by_half(signs[:, None] * self._reach, links, len(self._network.tails))

    @cached_property
    def across_by_force(self) -> list[LinearMap]:
        """The same from cell to cell."""
        topology = self.geometry.mesh._topology
        signs = np.where(
            topology.face_halves[topology.faces, 0] == np.arange(len(topology.faces)), 1, -1
        )
        return self._by_half(
            signs[:, None] * self._reach, topology.faces, self.geometry.mesh.n_faces
        )

    @cached_property
    def along_faces(self) -> LinearMap:
        """From the drops to the fall along each face, if all the cells are hybrid."""
        mesh, halves = self.geometry.mesh, self.geometry.halves
        cells, normals = mesh._topology.cells, halves.areas[:, None] * halves.normals
        moments = np.add.reduceat(
            normals[:, :, None] * self._reach[:, None], mesh.cell_offsets[:-1]
        )
        weights = np.linalg.solve(moments[cells], normals[..., None])[..., 0]
        first, second = mesh.face_cells.T
        mean = sum(
            Gather(side, mesh.n_cells).matrix
            for side in (first, np.where(second < 0, first, second))
        )
        edges = mesh.face_areas * mesh.face_normals.T[::-1] * [[-0.5], [0.5]]
        falls = self._by_half(weights, self._network.links, len(self._network.tails))
        parts = (
            sparse.diags_array(e) @ mean @ f.matrix.T for e, f in zip(edges, falls, strict=True)
        )
        return LinearMap(sum(parts))

    @property
    def _reach(self) -> Floats:
        cells = self.geometry.mesh._topology.cells
        return self.geometry.arms(np.arange(len(cells))) - self.geometry.shifts[cells]

    def _by_half(self, weights: Floats, rows: Any, size: int) -> list[LinearMap]:
        mesh = self.geometry.mesh
        places, shape = (rows, mesh._topology.cells), (size, mesh.n_cells)
        return [LinearMap(sparse.csr_array((column, places), shape)) for column in weights.T]


class Diffused(NamedTuple):
    """One term at one state."""

    flux: Any  # through each face
    into_nodes: Any  # which must come to zero
    linear: Any  # the flux of the reference coefficient
    factors: list[Any]  # by which the flux differs from that


@dataclass(frozen=True, eq=False, kw_only=True)
class DiffusiveFlux:
    """A bound `Diffusive`."""

    scheme: LinearScheme
    potential: str | StateFunction
    coefficient: StateFunction | None = None  # unless it is the scheme's reference
    mobility: StateFunction | None = None
    force: StateFunction | None = None
    floored: bool = False  # an iterate may stray to where the coefficient is negative
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the potential, which must be kept
    # A model's own factor for each face, from the state and the linear flux.
    weighting: Callable[[FaceState, Any], Any] | None = None

    @property
    def functions(self) -> list[StateFunction]:
        parts = self.potential, self.coefficient, self.mobility, self.force
        return [part for part in parts if isinstance(part, StateFunction)]

    def __call__(self, state: FaceState, nodes: Any) -> Diffused:
        scheme, (cells, boundary, left, right) = self.scheme, self.potentials(state)
        force = self.force.components(state.t, state.cells) if self.force else []
        falls = left - right
        across = falls + self._pushed(scheme.across_by_force, force) if force else falls
        linear, into_nodes, drops = scheme.two_point * across, nodes, None
        if scheme.is_hybrid:
            drops = scheme.drops(cells, nodes, boundary)
            drops = drops + self._pushed(scheme.by_force, force) if force else drops
            two_point, (linear, into_nodes) = linear, scheme.fluxes(drops)
            if np.isfinite(self.bounds).any():
                linear = two_point + self._within_bounds(state, linear - two_point)
        flux, factors = linear, []
        if self.coefficient:
            factor, sideways = self._factor(state, linear, value_of(falls))
            flux, factors = factor * linear, [factor]
            if sideways is not None:
                flux = flux + sideways * scheme.along_faces(drops)
        if self.mobility:
            upstream = state.upstream(value_of(flux) >= 0, self.mobility.names)
            mobility = self.mobility(state.t, *upstream)
            flux, factor = flux * mobility, [*factors, mobility]
        if self.weighting:
            weights = self.weighting(state, flux)
            flux, factor = flux * weights, [*factors, weights]
        return Diffused(flux, into_nodes, linear, factors)

    def conductance(self, factors: list[Any]) -> Any:
        """Of each face, as a two-point flux."""
        return reduce(mul, factors, self.scheme.two_point)

    def potentials(self, state: FaceState) -> tuple[Any, Any, Any, Any]:
        """In the cells, on the boundary, and to the left and the right of each face."""
        if isinstance(name := self.potential, str):
            return state.cells[name], state.traces[name], state.left[name], state.right[name]
        cells, behind = name(state.t, state.cells), state.maps.behind_boundary.indices
        boundary = name(state.t, state.traces, behind, self._boundary_points)
        return cells, boundary, *state.maps.sides(cells, boundary)

    def slope(self, state: FaceState, name: str) -> Any:
        """At each face, how steeply the potential rises with an unknown, if it does."""
        if isinstance(potential := self.potential, str) or name not in potential.names:
            return float(potential == name)
        cells, nudge = state.cells, 1e-4 * (state.scales[name] or 1)
        rise = potential(state.t, {**cells, name: cells[name] + nudge}) - potential(state.t, cells)
        slopes = np.where(value_of(rise) > 0, rise / nudge, 0.0)
        return (state.maps.left(slopes) + state.maps.right(slopes)) / 2

    def unresolved(self, state: FaceState) -> Mask:
        """Flag the faces at which the two cells' functions differ too much."""
        if self.coefficient is None or self.coefficient.is_uniform:
            return np.zeros(state.maps.mesh.n_faces, bool)
        if self not in state.notes:
            self._across(state)
        return np.asarray(state.notes[self])

    @cached_property
    def _boundary_points(self) -> Floats:
        return self.scheme.geometry.boundary_points()

    @staticmethod
    def _pushed(maps: list[LinearMap], force: list[Any]) -> Any:
        return sum((apply(part) for apply, part in zip(maps, force, strict=True)), 0.0)

    def _within_bounds(self, state: FaceState, extra: Any) -> Any:
        """Limit what hybrid fluxes add to two-point ones, so that no cell passes a bound."""
        name, forwards = str(self.potential), value_of(extra) >= 0
        giver, taker = (state.upstream(side, (name,))[0][name] for side in (forwards, ~forwards))
        room = np.minimum(giver - self.bounds[0], self.bounds[1] - taker)
        return extra * np.clip(room / (_NEAR_BOUND * state.scales[name] or 1.0), 0.0, 1.0)

    def _factor(self, state: FaceState, linear: Any, falls: Floats) -> tuple[Any, Any]:
        """The coefficient over the reference; and for a tensor, what it drives along the face."""
        assert self.coefficient is not None
        factor, left, right = self._across(state)
        if self.coefficient.names and (self.scheme.is_hybrid or self.force):
            # A flux that climbs the potential must not drain a cell whose coefficient vanishes.
            climbs = np.flatnonzero(value_of(linear) * falls < 0)
            forwards = value_of(linear)[climbs] >= 0
            for own, faces in (
                (left.at_start, climbs[forwards]),
                (right.at_end, climbs[~forwards]),
            ):
                most = 2 * value_of(own)[faces]
                if len(faces := faces[(most >= 0) & (most < value_of(factor)[faces])]):
                    factor = np.where(np.isin(np.arange(len(falls)), faces), 2 * own, factor)
        if not self._turns:
            return factor, None
        left, right = self._means(state, self._tangential)
        skews = [
            self._tangential(self.scheme.reference[None, side], slice(None))[0]
            for side in self._cells
        ]
        one, other = (m.mean * r for m, r in zip((left, right), self._references, strict=True))
        return factor, (one + other - factor * sum(skews)) / 2

    def _across(self, state: FaceState) -> tuple[Any, PathMean, PathMean]:
        """The normal part of that factor, and the means of the two sides."""
        assert self.coefficient is not None
        left, right = self._means(state, self._normal)
        if left is right:
            return left.mean, left, right
        factor, state.notes[self] = face_factors(
            left, right, self.scheme.left_share, bool(self.coefficient.names)
        )
        return factor, left, right

    def _means(self, state: FaceState, part: Callable[..., Floats]) -> list[PathMean]:
        """Kirchhoff's mean over the values across each face, of each side's own function."""
        function = self.coefficient
        assert function is not None
        sides = self._cells[: 2 - function.is_uniform]
        references, size = self._references[: len(sides)].ravel(), sides.shape[1]

        def scalar(table: Floats, items: Any) -> Floats:
            faces = items if table.ndim == 2 else np.arange(sides.size)[items] % size
            table = part(table, faces) / references[items]
            floored = self.floored and part == self._normal and table[0].min(initial=0) < 0
            return table * (table[0] >= 0) if floored else table

        if function.is_pointwise:
            found = path_means(
                function, state.t, sides, state.left, state.right, scalar, self._layers
            )
        else:  # it can be read only at the present state
            table = function.table(state.t, state.cells, slopes=False)[:, sides.ravel()]
            found = [PathMean(v, v, v) for v in scalar(table, slice(None)).reshape(sides.shape)]
        return [found[0], found[-1]]

    @cached_property
    def _cells(self) -> Indices:
        first, second = self.scheme.geometry.mesh.face_cells.T.astype(np.intp)
        return np.array([first, np.where(second < 0, first, second)])

    @cached_property
    def _layers(self) -> Layers | None:
        assert self.coefficient is not None
        size = self.scheme.geometry.mesh.n_cells
        return Layers.of(self._cells, size) if self.coefficient.broadcasts else None

    @cached_property
    def _references(self) -> Floats:
        found = (
            self._normal(self.scheme.reference[None, side], slice(None))[0] for side in self._cells
        )
        return np.array([np.where(values > 0, values, 1.0) for values in found])

    @cached_property
    def _turns(self) -> bool:
        return self.scheme.reference.ndim == 3 and bool(
            self.coefficient and self.coefficient.field.variables
        )

    def _normal(self, table: Floats, faces: Any) -> Floats:
        if table.ndim == 2:
            return table
        normals = self.scheme.geometry.mesh.face_normals[faces]
        return np.asarray(dot(dot(table, normals[:, None]), normals))

    def _tangential(self, table: Floats, faces: Any) -> Floats:
        normals = self.scheme.geometry.mesh.face_normals[faces]
        return np.asarray(dot(dot(table, normals[:, None]), normals[:, ::-1] * [-1, 1]))
