"""Pressure and saturation in turn.

With mobilities λ = k_r / μ, the water's flux through a face is Q f(s) + G w(s), where Q is the
total flux, f = λ_w / (λ_w + λ_o), w = λ_o f and G = (ρ_w − ρ_o) |σ| n·K g. The terms are swept one
after the other, each with Godunov's flux, which gives counter-current flow where w turns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, place, sum_by
from fvkit._boundary import ScalarBoundary
from fvkit.conditions import NoFlow, Well
from fvkit.errors import InputError, StepError
from fvkit.hyperbolic._native import Native, make_native
from fvkit.hyperbolic._scheme import Scheme
from fvkit.hyperbolic._stencil import Ports, build_graph
from fvkit.hyperbolic._sweep import Solution, Sweep
from fvkit.hyperbolic._waves import Flux
from fvkit.mesh._geometry import dot
from fvkit.operators._diffusion import cell_vectors, network_for
from fvkit.operators._layout import Layout
from fvkit.operators._network import Network
from fvkit.operators._steady import Loads, solve_steady
from fvkit.operators._wells import WellField
from fvkit.stepping import Budget, State
from fvkit.stepping._budget import close_budget
from fvkit.stepping._loop import Schedule
from fvkit.stepping._stepper import Plan, plan_steps, refuse_unstable

_FRONT_MOVE = 0.25  # cells that a front across the mesh may advance between pressure solves
_LEAST_STEPS = 100  # when data varies in time
_STRAY = 1e-8  # a saturation further than this out of its bounds is not rounding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Flood(State):
    """A state of `TwoPhase`, with the fields `saturation`, `pressure` and `velocity` (total).

    Its `budget` is that of the water.

    Attributes
    ----------
    water_cut : float
        The water's share of all that now leaves through wells and the boundary.
    recovery : float
        The share of the oil at the start that has been produced.
    """

    water_cut: float
    recovery: float


@dataclass(frozen=True, eq=False)
class Reservoir:
    """The checked inputs of `TwoPhase`. Pairs are for water and oil."""

    layout: Layout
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
    def buoyant(self) -> bool:
        return bool(self.gravity.any()) and self.density[0] != self.density[1]

    def compile(self) -> tuple[Native, Native, Native | None]:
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
        natives = make_native(total, name), make_native(fraction, name)
        s = np.linspace(*self.bounds, 1025)
        mobility, f = (native(s) for native in natives)
        sound = (mobility > 0) & (np.diff(f, prepend=0) >= -1e-12) & (f <= 1 + 1e-12)
        sound[[0, -1]] &= (np.abs(f[[0, -1]] - [0, 1]) <= 1e-12) | (not self.buoyant)
        if not sound.all():
            raise InputError(
                f"{name} is not physical at s = {s[np.argmin(sound)]:.4g}. As s grows, the "
                "water's must rise from zero and the oil's fall to zero; never may both be zero."
            )
        return *natives, make_native(counterflow, name) if self.buoyant else None

    def loads(self, t: float) -> Loads:
        outside, inflows = self.boundary.outside(t), self.boundary.inflows(t)
        return self.wells.loads(outside, inflows, np.zeros(len(self.initial)), t)

    def weights(self, network: Network, densities: Floats) -> Floats:
        """What the weight of the fluid adds to the drop in pressure along each link."""
        layout, mesh = self.layout, self.layout.mesh
        cells, second = mesh._topology.cells, mesh._topology.face_halves[:, 1]
        reach = layout.arms(np.arange(len(cells))) - layout.shifts[cells]
        by_half = densities[cells] * (reach @ self.gravity)
        by_half[second[(second >= 0) & (network.links[second] < mesh.n_faces)]] *= -1
        bias = sum_by(network.links, by_half, len(network.tails))
        levels = self.wells.by_link(
            lambda well: (np.asarray(well.well.position) - layout.points[well.cells]) @ self.gravity
        )
        bias[len(bias) - len(levels) :] = densities[self.wells.cells] * levels
        return bias

    def buoyancy(self) -> Floats:
        """G at each face, with the permeabilities of its two cells in series."""
        mesh, halves = self.layout.mesh, self.layout.halves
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


class FloodStepper:
    """Steps a `Reservoir`. The pressure is solved again whenever the water has moved enough."""

    smooth = False

    def __init__(self, reservoir: Reservoir, schedule: Schedule) -> None:
        self._reservoir, self._schedule = reservoir, schedule
        self.mesh = mesh = reservoir.layout.mesh
        self.points = mesh.centroids
        self.wells: Sequence[Well] = [well.well for well in reservoir.wells.completions]
        self.state: Callable[..., State] = self._flood
        self._mobility, self._fraction, counterflow = reservoir.compile()
        cells = reservoir.wells.cells
        closed = np.pad(reservoir.boundary.conditions.where(NoFlow), (0, len(cells)))
        ports = Ports(cells, np.zeros_like(closed), closed)
        self._solution = Solution.of(mesh, reservoir.initial, len(closed))
        self._solution.set_outside(np.full(len(closed), reservoir.injected))
        self._nothing = np.zeros(len(closed))

        def sweep(native: Native, rates: Floats, chosen: Any = None) -> Sweep:
            graph = build_graph(mesh, reservoir.pore_volumes, ports, chosen)
            part = Sweep(graph, Flux((native,), (None,)), reservoir.scheme, compressible=False)
            part.carry(rates[None])
            part.cover(*reservoir.bounds, _STRAY)
            return part

        self._sweeps = [sweep(self._fraction, np.zeros(mesh.n_faces + len(cells)))]
        if counterflow is not None:
            inner = np.pad(mesh.face_cells[:, 1] >= 0, (0, len(cells)))
            self._sweeps.append(sweep(counterflow, reservoir.buoyancy(), inner))
        self._solve_pressure(0.0, 0.0)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        plan = self._plan(t, target)
        for _ in range(8 if self._reservoir.timed else 0):
            self._solve_pressure(t, t + plan.step / 2, only_if_changed=True)
            if plan.step <= self._limit:
                break
            plan = self._plan(t, target)
        for sweep in self._sweeps:
            if not sweep.advance(self._solution, plan.step, 1, self._nothing):
                s = self._solution.read(rejected=True)
                cell = np.argmax(
                    np.nan_to_num(np.abs(s - np.mean(self._reservoir.bounds)), nan=np.inf)
                )
                raise StepError(
                    f"After t = {t:.6g} the saturation left its bounds: it is {s[cell]:.9g} "
                    f"in cell {cell} at {place(self.mesh.centroids[cell])}."
                )
        t = plan.take(1)
        moved = np.abs(self._solution.read() - self._solved_for).sum() / np.ptp(
            self._reservoir.bounds
        )
        front = self.mesh.n_cells ** (1 - 1 / self.mesh.dim)
        # The weight of the fluids drives the flow too, and lagging it further would be unstable.
        sinking = (
            len(self._sweeps) > 1
            and (t + plan.step - self._solved_at) * self._sweeps[1].rates.max() > 1
        )
        if t == target or moved > _FRONT_MOVE * front or sinking:
            self._solve_pressure(t, t - 1e-9 * plan.step)
        return t, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return {
            "saturation": self._saturation(cells),
            "pressure": self._pressure[cells].copy(),
            "velocity": self._velocity[cells].copy(),
        }

    def at_well(self, well: Well) -> dict[str, float]:
        wells = self._reservoir.wells
        completion = next(known for known in wells.completions if known.well is well)
        outflows = wells.split(self._outflows)[completion.name]
        cells, shares = wells.mixture(well, self._outflows)
        s, bore = (
            self._saturation(cells),
            self._pressure[cells] + wells.split(self._bias)[completion.name],
        )
        if completion.indices is not None:
            bore = bore - outflows / (completion.indices * self._mobility(self._solved_for[cells]))
        return {
            "saturation": float(shares @ s),
            "water_cut": float(shares @ self._fraction(s)) if outflows.sum() > 0 else 0.0,
            "pressure": float(completion.shares @ bore),
            "rate": -float(outflows.sum()),
        }

    def budget(self) -> Budget:
        reservoir, entered = self._reservoir, self._solution.entered
        contents = (reservoir.pore_volumes * s for s in (reservoir.initial, self._solution.read()))
        through_faces = entered[: len(self.mesh.boundary_faces)]
        return close_budget(
            reservoir.boundary.conditions, through_faces, reservoir.wells.split(entered), *contents
        )

    def _flood(self, **common: Any) -> Flood:
        reservoir, mesh = self._reservoir, self.mesh
        hosts = np.concatenate([mesh.face_cells[mesh.boundary_faces, 0], reservoir.wells.cells])
        produced = np.maximum(self._outflows, 0)
        water = produced @ self._fraction(self._saturation(hosts))
        oil = reservoir.pore_volumes @ (1 - reservoir.initial)
        return Flood(
            **common,
            water_cut=float(water / produced.sum()) if produced.any() else 0.0,
            recovery=float(common["budget"].storage / oil) if oil else 0.0,
        )

    def _saturation(self, cells: Indices | slice) -> Floats:
        return np.clip(self._solution.read(cells), *self._reservoir.bounds)  # of rounding alone

    def _plan(self, t: float, target: float) -> Plan:
        dt = self._schedule.dt
        if dt is not None:
            refuse_unstable(
                dt, self._limit, self.mesh, self._fastest_cell, t, ", or make it smaller"
            )
            return plan_steps(t, target, dt, exact=True)
        longest = self._schedule.until / _LEAST_STEPS if self._reservoir.timed else np.inf
        return plan_steps(
            t, target, min(self._reservoir.scheme.cfl * self._limit, longest), exact=False
        )

    def _solve_pressure(self, t: float, data_time: float, only_if_changed: bool = False) -> None:
        reservoir, mesh = self._reservoir, self.mesh
        loads = reservoir.loads(data_time)
        data = np.concatenate([loads.outside, loads.inflow, reservoir.boundary.exchange(data_time)])
        if only_if_changed and np.array_equal(data, self._data):
            return
        s = self._saturation(slice(None))
        mobility = self._mobility(s)
        network = network_for(
            reservoir.layout, (reservoir.permeability.T * mobility).T, reservoir.boundary, data_time
        )
        network = reservoir.wells.added_to(network, mobility[reservoir.wells.cells])
        self._bias: Floats = np.zeros(len(network.tails))
        if reservoir.gravity.any():
            water, oil = reservoir.density
            self._bias = reservoir.weights(network, oil + (water - oil) * self._fraction(s))
        steady = solve_steady(
            mesh, network, replace(loads, bias=self._bias), reservoir.boundary.inflow.integrated
        )

        flux, self._outflows = steady.flux[: mesh.n_faces], steady.flux[network.outer]
        self._pressure, self._velocity = (
            steady.values[: mesh.n_cells],
            cell_vectors(reservoir.layout, flux),
        )
        self._sweeps[0].carry(
            np.concatenate([flux, self._outflows[len(mesh.boundary_faces) :]])[None]
        )
        rates = np.max([sweep.rates for sweep in self._sweeps], axis=0)
        self._fastest_cell = int(mesh._order[np.argmax(rates)])
        self._limit: float = 1 / float(rates.max()) if rates.any() else np.inf
        self._solved_for, self._solved_at = s, t
        self._data: Floats = data
