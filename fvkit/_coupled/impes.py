"""IMPES: an implicit pressure, and explicit steps of the saturation.

The viscous and the buoyant part of the water's flux are swept one after the other. Each takes
Godunov's flux, which gives counter-current flow where the buoyant part has its extremum.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._coupled.reservoir import Reservoir
from fvkit._explicit.scalar.flux_table import FluxFunction
from fvkit._explicit.scalar.solution import Solution
from fvkit._explicit.scalar.stencil import ExchangeLinks, build_graph
from fvkit._explicit.scalar.sweep import Sweep
from fvkit._forcing.time_data import LEAST_STEPS, next_time
from fvkit._forcing.wells import Completion
from fvkit._intervals import Interval
from fvkit._jit.callbacks import Callback
from fvkit._results.budget import budget_of
from fvkit.conditions import NoFlow
from fvkit.errors import StepError
from fvkit.stepping import Budget, State
from fvkit.stepping._splitting import lie
from fvkit.stepping._stepper import Plan, Schedule, StateDict, Stepper, plan_steps, refuse_unstable

_FRONT_MOVE = 0.25  # cells that a front across the mesh may advance between pressure solves
_ROUNDING = 1e-8  # a saturation further than this out of its bounds is not rounding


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


class ImpesStepper(Stepper):
    """Steps a `Reservoir`. The pressure is solved again whenever the water has moved enough."""

    def __init__(self, reservoir: Reservoir, schedule: Schedule) -> None:
        mesh, exchanges = reservoir.geometry.mesh, reservoir.exchanges
        super().__init__(mesh, schedule, wells=exchanges.wells)
        self._reservoir, self._dt = reservoir, schedule.dt
        self._mobility, self._fraction, counterflow = reservoir.compile()
        cells = exchanges.cells
        closed = np.pad(exchanges.boundary.conditions.where(NoFlow), (0, len(cells)))
        links = ExchangeLinks(cells, np.zeros_like(closed), closed)
        self._solution = Solution(mesh, reservoir.initial, len(closed))
        self._initial, self._horizon, self._longest = reservoir.initial, schedule.start, np.inf
        self.index_maps = dict.fromkeys(("initial", "values", "solved_for"), mesh._cell_map)
        self.index_maps["entered"] = exchanges.index_map
        self._solution.set_outside(np.full(len(closed), reservoir.injected))

        def sweep(callback: Callback, rates: Floats, chosen: Mask | None = None) -> Sweep:
            graph = build_graph(mesh, reservoir.pore_volumes, links, chosen)
            flux = FluxFunction((callback,), (None,))
            part = Sweep(graph, flux, reservoir.scheme, compressible=False)
            part.set_velocity(rates[None])
            part.set_range(*reservoir.bounds, _ROUNDING)
            return part

        self._sweeps = [sweep(self._fraction, np.zeros(mesh.n_faces + len(cells)))]
        if counterflow is not None:
            inner = np.pad(mesh.face_cells[:, 1] >= 0, (0, len(cells)))
            self._sweeps.append(sweep(counterflow, reservoir.buoyancy(), inner))
        self._solve_pressure(self._saturation(), schedule.start, schedule.start)
        reservoir.time_data.warn_if_unresolved(schedule.start, schedule.until, schedule.dt)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        reservoir, plan = self._reservoir, self._plan(t, target)
        # New data gives a new flow, which may need a shorter step, whose mean data differs.
        while reservoir.time_data:
            step = plan.next(t)
            data = reservoir.data(step)
            if self.mesh._comm.any((data != self._data).any()):
                self._solve_pressure(self._saturation(), t, step)
            if plan.step * self._rate <= 1 + 1e-6:
                break
            plan = self._plan(t, target)
        lie(*(partial(self._sweep, sweep) for sweep in self._sweeps))(plan.next(t))
        t, saturation = plan.take(1), self._saturation()
        if t == target or self._pressure_is_stale(saturation, t + plan.step):
            self._solve_pressure(saturation, t, t - 1e-9 * plan.step)
        return t, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return {
            "saturation": self._saturation(cells),
            "pressure": self._pressure.values[cells].copy(),
            "velocity": self._pressure.velocity[cells].copy(),
        }

    def watch(self, faces: Indices) -> None:
        self._solution.watch(faces)

    def crossed(self) -> dict[str, Floats]:
        return {"discharge": self._solution.take_crossed()}

    def at_well(self, well: Completion) -> dict[str, float]:
        outflows = self._reservoir.exchanges.split(self._pressure.outflows)[well.name]
        rate, saturation = -float(well.index_map.sum(outflows)), self._saturation(well.cells)
        return {
            "saturation": well.mixed(saturation, outflows),
            "water_cut": well.mixed(self._fraction(saturation), outflows) if rate < 0 else 0.0,
            "pressure": self._pressure.bores[well.name],
            "rate": rate,
        }

    def budget(self) -> Budget:
        exchanges, volumes = self._reservoir.exchanges, self._reservoir.pore_volumes
        before, after = volumes * self._initial, volumes * self._solution.read()
        return budget_of(exchanges, self._solution.entered, before=before, after=after)

    def state_dict(self) -> StateDict:
        read = self._data_time
        return ({"solved_over": np.array(read)} if isinstance(read, Interval) else {}) | {
            "initial": self._initial,
            "values": self._solution.read(),
            "entered": self._solution.entered.copy(),
            "solved_for": self._solved_for,
            "solved_at": np.array([self._solved_at, float(read)]),
        }

    def restore(self, saved: StateDict, t: float) -> None:
        self._initial, self._solution.entered = saved["initial"], saved["entered"].copy()
        self._solution.write(saved["values"])
        solved_at, read = saved["solved_at"].tolist()
        read = Interval(*saved["solved_over"].tolist()) if "solved_over" in saved else read
        self._solve_pressure(saved["solved_for"], solved_at, read)

    def state(self, **common: Any) -> Flood:
        reservoir, mesh, exchanges = self._reservoir, self.mesh, self._reservoir.exchanges
        hosts = np.concatenate([mesh.face_cells[mesh.boundary_faces, 0], exchanges.cells])
        produced = np.maximum(self._pressure.outflows, 0)
        fractions = self._fraction(self._saturation(hosts))
        water, total = (exchanges.index_map.sum(produced * f) for f in (fractions, 1))
        oil = mesh._cell_map.sum(reservoir.pore_volumes * (1 - self._initial))
        return Flood(
            **common,
            water_cut=float(water / total) if total else 0.0,
            recovery=float(common["budget"].storage / oil) if oil else 0.0,
        )

    def _saturation(self, cells: Indices | slice = slice(None)) -> Floats:
        return np.clip(self._solution.read(cells), *self._reservoir.bounds)  # of rounding alone

    def _plan(self, t: float, target: float) -> Plan:
        limit = 1 / self._rate if self._rate else np.inf
        if self._dt is not None:
            remedy = ", or make it smaller"
            refuse_unstable(self._dt, limit, self.mesh, self._fastest_cell, t, remedy)
            return plan_steps(t, target, self._dt, exact=True)
        if (data := self._reservoir.time_data) and target > self._horizon:
            self._horizon = target
            self._longest = min(target / LEAST_STEPS, data.longest_step(t, target))
        step = min(self._reservoir.scheme.cfl * limit, self._longest)
        return plan_steps(t, next_time(data.breaks, t, target), step, exact=False)

    def _pressure_is_stale(self, saturation: Floats, next_end: float) -> bool:
        change = self.mesh._cell_map.sum(np.abs(saturation - self._solved_for))
        moved = change / np.ptp(self._reservoir.bounds)
        front = self.mesh._total_cells ** (1 - 1 / self.mesh.dim)
        # The weight of the fluids drives the flow too, and lagging it further would be unstable.
        rates = (sweep.graph.index_map.max(sweep.rates) for sweep in self._sweeps[1:])
        sinking = max(rates, default=0.0)
        return moved > _FRONT_MOVE * front or (next_end - self._solved_at) * sinking > 1

    def _solve_pressure(self, saturation: Floats, t: float, data_time: float | Interval) -> None:
        self._solved_for, self._solved_at, self._data_time = saturation, t, data_time
        self._data = self._reservoir.data(data_time)
        mobility, fraction = self._mobility(saturation), self._fraction(saturation)
        pressure = self._reservoir.pressure(data_time, mobility, fraction)
        at_wells = pressure.outflows[len(self.mesh.boundary_faces) :]
        self._sweeps[0].set_velocity(np.concatenate([pressure.flux, at_wells])[None])
        rates = np.max([sweep.rates for sweep in self._sweeps], axis=0)
        graph = self._sweeps[0].graph
        self._rate, fastest = graph.index_map.greatest(rates)
        self._pressure, self._fastest_cell = pressure, graph.cell_of(fastest)

    def _sweep(self, sweep: Sweep, step: Interval) -> None:
        if sweep.advance(self._solution, step.length, 1, np.zeros_like(self._solution.entered)):
            return
        values = self._solution.read(rejected=True)
        distances = np.nan_to_num(np.abs(values - np.mean(self._reservoir.bounds)), nan=np.inf)
        cells, name = self.mesh._cell_map, self.mesh._cell_at
        what = cells.at_greatest(distances, lambda k: f"{values[k]:.9g} in {name(k)}")
        raise StepError(f"After t = {step.start:.6g} the saturation left its bounds: it is {what}.")
