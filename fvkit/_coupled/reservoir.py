"""The fluids and the rock of two-phase flow, and its pressure equation.

With mobilities λ = k_r / μ, the water's flux through a face is Q f(s) + G w(s), where Q is the
total flux, f = λ_w / (λ_w + λ_o), w = λ_o f and G = (ρ_w − ρ_o) |σ| n·K g.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, sum_by
from fvkit._explicit.scalar.scheme import Scheme
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.wells import WellField
from fvkit._implicit.steady import RightHandSide, solve_steady
from fvkit._jit.callbacks import Callback, make_callback
from fvkit._mpi import IndexMap
from fvkit.errors import InputError
from fvkit.mesh._geometry import dot
from fvkit.operators._diffusion import cell_vectors, driving_gradient, network_for
from fvkit.operators._network import Network
from fvkit.operators._scheme_selection import SchemeGeometry


@dataclass(frozen=True, eq=False)
class Pressure:
    """The total flow for one saturation."""

    values: Floats  # at the centroids
    velocity: Floats
    flux: Floats
    outflows: Floats  # through the boundary faces, and then from the wells' cells
    bores: dict[str, float]  # the pressure in each well


@dataclass(frozen=True, eq=False)
class Reservoir:
    """The checked inputs of `TwoPhase`. Pairs are for water and oil."""

    geometry: SchemeGeometry
    permeability: Floats
    pore_volumes: Floats
    curves: tuple[Callable[[Any], Any], Callable[[Any], Any]]
    viscosity: tuple[float, float]
    density: tuple[float, float]
    gravity: Floats
    initial: Floats
    injected: float
    bounds: tuple[float, float]
    boundary: ScalarBoundary
    wells: WellField
    scheme: Scheme

    @property
    def timed(self) -> bool:
        return self.boundary.timed or self.wells.timed("rate", "head")

    @property
    def exits(self) -> IndexMap:
        """How the boundary faces and then the wells' cells are shared among ranks."""
        return self.boundary.conditions.index_map.concatenate(self.wells.index_map)

    @property
    def buoyant(self) -> bool:
        return bool(self.gravity.any()) and self.density[0] != self.density[1]

    def compile(self) -> tuple[Callback, Callback, Callback | None]:
        """Return the total mobility, f, and w if it is needed."""
        (k_water, k_oil), (mu_water, mu_oil) = self.curves, self.viscosity

        def total(s: Any) -> Any:
            return k_water(s) / mu_water + k_oil(s) / mu_oil

        def fraction(s: Any) -> Any:
            water = k_water(s) / mu_water
            return water / (water + k_oil(s) / mu_oil)

        def counterflow(s: Any) -> Any:
            return fraction(s) * k_oil(s) / mu_oil

        name = "relative_permeability"
        natives = make_callback(total, name), make_callback(fraction, name)
        s = np.linspace(*self.bounds, 1025)
        mobility, f = (native(s) for native in natives)
        sound = (mobility > 0) & (np.diff(f, prepend=0) >= -1e-12) & (f <= 1 + 1e-12)
        sound[[0, -1]] &= (np.abs(f[[0, -1]] - [0, 1]) <= 1e-12) | (not self.buoyant)
        if not sound.all():
            raise InputError(
                f"{name} is not physical at s = {s[np.argmin(sound)]:.4g}. As s grows, the "
                "water's must rise from zero and the oil's fall to zero; never may both be zero."
            )
        return *natives, make_callback(counterflow, name) if self.buoyant else None

    def data(self, t: float) -> Floats:
        """All that may vary in time, to tell whether any of it has."""
        loads = self._loads(t)
        return np.concatenate([loads.outside, loads.inflow, self.boundary.exchange(t)])

    def pressure(self, t: float, mobility: Floats, fraction: Floats) -> Pressure:
        """Solve for the total flow, given each cell's total mobility and f."""
        geometry, mesh, wells = self.geometry, self.geometry.mesh, self.wells
        conductivity = (self.permeability.T * mobility).T
        network = network_for(geometry, conductivity, self.boundary, t)
        network = wells.added_to(network, mobility[wells.cells])
        densities = self.density[1] + (self.density[0] - self.density[1]) * fraction
        gravity_drops = (
            self._weights(network, densities)
            if self.gravity.any()
            else np.zeros(len(network.tails))
        )
        steady = solve_steady(
            mesh,
            network,
            replace(self._loads(t), gravity_drops=gravity_drops),
            self.boundary.inflow.integrated,
        )

        flux, values = steady.flux[: mesh.n_faces], steady.values[: mesh.n_cells]
        velocity, outflows = cell_vectors(mesh, flux), steady.flux[network.outer]
        gradients = densities[:, None] * self.gravity - driving_gradient(conductivity, velocity)
        bores = {}
        for well in wells.completions:
            levels = values[well.cells] + wells.split(gravity_drops)[well.name]
            if well.indices is not None:
                levels -= wells.split(outflows)[well.name] / (well.indices * mobility[well.cells])
            bores[well.name] = well.mean(levels)
        return Pressure(values - dot(gradients, geometry.shifts), velocity, flux, outflows, bores)

    def _loads(self, t: float) -> RightHandSide:
        outside, inflows = self.boundary.outside(t), self.boundary.inflows(t)
        return self.wells.loads(outside, inflows, np.zeros(len(self.initial)), t)

    def _weights(self, network: Network, densities: Floats) -> Floats:
        """What the weight of the fluid adds to the drop in pressure along each link."""
        geometry, mesh = self.geometry, self.geometry.mesh
        cells, second = mesh._topology.cells, mesh._topology.face_halves[:, 1]
        reach = geometry.arms(np.arange(len(cells))) - geometry.shifts[cells]
        by_half = densities[cells] * (reach @ self.gravity)
        by_half[second[(second >= 0) & (network.links[second] < mesh.n_faces)]] *= -1
        gravity_drops = sum_by(network.links, by_half, len(network.tails))
        levels = self.wells.by_link(
            lambda well: (
                (np.asarray(well.well.position) - geometry.points[well.cells]) @ self.gravity
            )
        )
        gravity_drops[len(gravity_drops) - len(levels) :] = densities[self.wells.cells] * levels
        return gravity_drops

    def buoyancy(self) -> Floats:
        """G at each face, with the permeabilities of its two cells in series."""
        mesh, halves = self.geometry.mesh, self.geometry.halves
        local = self.permeability[mesh._topology.cells]
        driven = (
            np.einsum("hij,hj->hi", local, halves.normals)
            if local.ndim == 3
            else local[:, None] * halves.normals
        )
        resistances = np.abs(dot(halves.arms, halves.normals)) / dot(driven, halves.normals)
        pulls = resistances * (driven @ self.gravity) * halves.areas
        first, second = mesh._topology.face_halves.T
        rates = (pulls[first] - pulls[second]) / (resistances[first] + resistances[second])
        return (self.density[0] - self.density[1]) * rates
