"""The fluids and the rock of two-phase flow, and its pressure equation.

With mobilities λ = k_r / μ, the water's flux through a face is Q f(s) + G w(s), where Q is the
total flux, f = λ_w / (λ_w + λ_o), w = λ_o f and G = (ρ_w − ρ_o) |σ| n·K g.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fvkit._arguments import Floats, sum_by
from fvkit._explicit.scalar.scheme import Scheme
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.time_data import TimeData
from fvkit._implicit.steady import solve_steady
from fvkit._intervals import When
from fvkit._jit.callbacks import Callback, make_callback
from fvkit.errors import InputError
from fvkit.fields import Field, uniform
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


@dataclass(frozen=True, eq=False, kw_only=True)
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
    exchanges: Exchanges
    scheme: Scheme

    @cached_property
    def time_data(self) -> TimeData:
        return TimeData.of(self.exchanges.data)

    @cached_property
    def _no_source(self) -> Field:
        return uniform(0.0, self.geometry.mesh)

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
        callbacks = make_callback(total, name), make_callback(fraction, name)
        s = np.linspace(*self.bounds, 1025)
        mobility, f = (callback(s) for callback in callbacks)
        sound = (mobility > 0) & (np.diff(f, prepend=0) >= -1e-12) & (f <= 1 + 1e-12)
        sound[[0, -1]] &= (np.abs(f[[0, -1]] - [0, 1]) <= 1e-12) | (not self.buoyant)
        if not sound.all():
            raise InputError(
                f"{name} is not physical at s = {s[np.argmin(sound)]:.4g}. As s grows, the "
                "water's must rise from zero and the oil's fall to zero; never may both be zero."
            )
        return *callbacks, make_callback(counterflow, name) if self.buoyant else None

    def data(self, t: When) -> Floats:
        """All that may vary in time, to tell whether any of it has."""
        table = self.exchanges
        return np.concatenate([table.outside(t), table.rates(t), table.boundary.exchange(t)])

    def pressure(self, t: When, mobility: Floats, fraction: Floats) -> Pressure:
        """Solve for the total flow, given each cell's total mobility and f."""
        geometry, mesh, exchanges = self.geometry, self.geometry.mesh, self.exchanges
        conductivity = (self.permeability.T * mobility).T
        network = network_for(geometry, conductivity, exchanges.boundary, t)
        densities = self.density[1] + (self.density[0] - self.density[1]) * fraction
        gravity_drops = np.zeros(len(network.tails) + len(exchanges.cells))
        if self.gravity.any():
            at_wells = exchanges.by_link(lambda block: self._bore_drops(block.well, densities))
            gravity_drops = np.append(self._gravity_drops(network, densities), at_wells)
        steady = solve_steady(
            network, exchanges, self._no_source, t=t, mobility=mobility, gravity_drops=gravity_drops
        )

        velocity, inflows = cell_vectors(mesh, steady.flux), exchanges.split(steady.entered)
        gradients = densities[:, None] * self.gravity - driving_gradient(conductivity, velocity)
        bores = {}
        for well in exchanges.wells:
            levels = steady.values[well.cells] + self._bore_drops(well, densities)
            if well.indices is not None:
                levels += inflows[well.name] / (well.indices * mobility[well.cells])
            bores[well.name] = well.mean(levels)
        values = steady.values - dot(gradients, geometry.shifts)
        return Pressure(values, velocity, steady.flux, -steady.entered, bores)

    def _gravity_drops(self, network: Network, densities: Floats) -> Floats:
        """What the weight of the fluid adds to the drop in pressure along each link."""
        geometry, mesh = self.geometry, self.geometry.mesh
        cells, second = mesh._topology.cells, mesh._topology.face_halves[:, 1]
        reach = geometry.arms(np.arange(len(cells))) - geometry.shifts[cells]
        by_half = densities[cells] * (reach @ self.gravity)
        by_half[second[(second >= 0) & (network.links[second] < mesh.n_faces)]] *= -1
        return sum_by(network.links, by_half, len(network.tails))

    def _bore_drops(self, well: Any, densities: Floats) -> Floats:
        """The same from each of a well's cells to its bore."""
        arms = np.asarray(well.well.position) - self.geometry.points[well.cells]
        return densities[well.cells] * (arms @ self.gravity)

    def buoyancy(self) -> Floats:
        """G at each face, with the permeabilities of its two cells in series."""
        mesh, halves = self.geometry.mesh, self.geometry.halves
        local = self.permeability[mesh._topology.cells]
        if local.ndim == 3:
            driven = np.einsum("hij,hj->hi", local, halves.normals)
        else:
            driven = local[:, None] * halves.normals
        resistances = np.abs(dot(halves.arms, halves.normals)) / dot(driven, halves.normals)
        drops = resistances * (driven @ self.gravity) * halves.areas
        first, second = mesh._topology.face_halves.T
        rates = (drops[first] - drops[second]) / (resistances[first] + resistances[second])
        return (self.density[0] - self.density[1]) * rates
