"""A solute in water whose volume and flow may change, and in cells that may be dry or held.

Each step of the flow is followed by steps of transport: Strang splitting of advection around
sources, decay and dispersion.
"""

import numpy as np

from fvkit._arguments import Floats, Indices, sum_by
from fvkit._coupled.solute import Solute, warn_of_dams
from fvkit._coupled.unsaturated import UnsaturatedZone
from fvkit._coupled.water import FlowStep, Water
from fvkit._explicit.flux_corrected import FluxCorrected, Passage
from fvkit._explicit.scalar.reaction import Reaction
from fvkit._forcing.time_data import LEAST_STEPS, next_time
from fvkit._forcing.wells import Completion
from fvkit._implicit.dispersion import Dispersion
from fvkit._intervals import Instant, Interval
from fvkit._results.budget import Budget, budget_of
from fvkit._results.state import State
from fvkit.conditions import Dirichlet, Neumann, NoFlow
from fvkit.errors import warn
from fvkit.operators._diffusion import cell_vectors
from fvkit.stepping._splitting import strang
from fvkit.stepping._stepper import (
    Plan,
    Schedule,
    StateDict,
    Stepper,
    pack_plan,
    part_of,
    plan_steps,
    prefixed,
    refuse_blow_up,
    unpack_plan,
)

_COURANT = 0.9
_EXPLICIT = 0.995  # the share of the cells that the step suits
# Thicknesses, as shares of the mean.
_DRY = 1e-9  # what a dry cell keeps, so that it has a concentration
_FILM = 1e-3  # below this, dispersion and a source that depends on u fade with the water
_THIN = 0.1  # below this, a cell does not shorten the step
_ZONE = "unsaturated zone"


class SoluteStepper(Stepper):
    """A given `dt` is the flow's step. Transport takes shorter ones where it needs them."""

    def __init__(self, solute: Solute, water: Water, schedule: Schedule) -> None:
        mesh, table, t = solute.mesh, solute.exchanges, schedule.start
        super().__init__(mesh, schedule, wells=table.wells)
        self._solute, self._water, self._t = solute, water, t
        self._advection = FluxCorrected(mesh, solute.order == 2)
        self._dispersion = Dispersion(table, solute.tolerance) if solute.dispersion else None
        outer = np.zeros(len(mesh.boundary_faces), bool)
        self._holds = np.append(outer, table.by_link(lambda block: block.holds))
        self._given = np.append(outer, ~table.lacking("outside")) | solute.flags(Dirichlet)
        self._closed, self._dams = solute.flags(Neumann, NoFlow), solute.flags(NoFlow)
        self._held = sum_by(solute.link_cells, self._holds, mesh.n_cells) > 0
        self._u: Floats = table.with_held(t, solute.initial)
        thickness = water.levels(t)[0]
        self._mean = self._mean_of(thickness)  # of the wet thickness, at the start
        self._before: Floats = self._capacities(t) * self._u
        self._zone = UnsaturatedZone(np.zeros(mesh.n_cells), self._u, self._u)
        self._entered: Floats = np.zeros(len(self._holds))
        self._gained: Floats = self._entered.copy()
        self._latest: Floats = self._entered.copy()  # the rates of the last step
        self._sums: dict[str, Floats] = dict.fromkeys(["source", "decay", _ZONE], np.zeros(2))
        self._crossed: Floats = np.zeros(mesh.n_faces)
        self._watched: Indices = np.empty(0, int)
        self._plan: Plan | None = None
        self._followed: FlowStep | None = None
        self._horizon, self._sampled = t, np.inf
        self.index_maps = water.index_maps | dict.fromkeys(["before", "values"], mesh._cell_map)
        self.index_maps |= prefixed("zone", dict.fromkeys(self._zone._fields, mesh._cell_map))
        self.index_maps |= dict.fromkeys(["entered", "gained", "latest"], table.index_map)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        data, water = self._solute.time_data, self._water
        if target > self._horizon:
            self._horizon = target
            self._sampled = data.longest_step(t, target, self._u) if data else np.inf
        end = next_time(data.breaks, t, target)
        if t >= water.step.end:  # a well's rate and its concentration may jump together
            water.advance(t, end if self.schedule.dt else target)
        if self._followed is not water.step:
            self._follow(water.step)
        longest, self._not_stiff = self._reacting_steps(t)
        if self._plan is None or not self._plan.left or self._plan.step > longest * (1 + 1e-6):
            end = water.step.end if water.step.end <= end + 1e-12 * end else end
            self._plan = self._planned(t, min(end, target), target, longest)
        step, entered = self._plan.next(t), self._entered.copy()
        strang(self._advect, self._mix)(step)
        refuse_blow_up(self._u, self.mesh, t)
        self._latest = (self._entered - entered) / step.length
        self._gained = self._gained + np.maximum(self._entered - entered, 0)
        self._t = self._plan.take(1)
        return self._t, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        found = {"concentration": self._u} | self._water.fields(self._t)
        found |= self._solute.exchanges.by_cell(self._latest)
        return {name: values[cells].copy() for name, values in found.items()}

    def at_well(self, well: Completion) -> dict[str, float]:
        inflows = self._solute.exchanges.split(self._inflows(self._water.step))[well.name]
        return {"concentration": well.mixed(self._u[well.cells], -inflows)}

    def watch(self, faces: Indices) -> None:
        self._watched = faces

    def crossed(self) -> dict[str, Floats]:
        crossed, self._crossed = self._crossed, np.zeros(self.mesh.n_faces)
        return {"discharge": crossed[self._watched]}

    def budget(self) -> Budget:
        listed = (name for name in self._sums if name != _ZONE or self._water.changes)
        return budget_of(
            self._solute.exchanges,
            self._entered,
            others={name: self._sums[name] * (self.mesh.rank == 0) for name in listed},
            gained=self._gained,
            before=self._before,
            after=self._capacities(self._t) * self._u,
        )

    def inherit(self, state: State) -> None:
        if state._resumption and (zone := part_of("zone", state._resumption.memory)):
            self._zone = UnsaturatedZone(**zone)
        elif self._water.changes:
            warn(
                "start does not say what is above the water table, so a rising one will find each "
                "cell's present concentration there. To keep the mass, start from a checkpoint."
            )

    def state_dict(self) -> StateDict:
        return {
            "before": self._before,
            "values": self._u,
            "entered": self._entered.copy(),
            "gained": self._gained,
            "latest": self._latest,
            "sums": np.array(list(self._sums.values())),
            "scales": np.array([self._mean, self._sampled]),
            **prefixed("zone", self._zone._asdict()),
            **self._water.state_dict(),
            **pack_plan(self._plan, self._horizon),
        }

    def restore(self, saved: StateDict, t: float) -> None:
        self._water.restore(saved, t)
        self._t, self._before, self._u = t, saved["before"], saved["values"]
        self._entered, self._gained = saved["entered"].copy(), saved["gained"]
        self._latest, self._zone = saved["latest"], UnsaturatedZone(**part_of("zone", saved))
        self._sums = dict(zip(self._sums, saved["sums"], strict=True))
        self._mean, self._sampled = map(float, saved["scales"])
        self._plan, self._horizon = unpack_plan(saved, t)

    def _mean_of(self, thickness: Floats) -> float:
        """Over the water, so that dry land does not count. With none, a cell's width stands in."""
        mesh, cells = self.mesh, self.mesh._cell_map
        if water := float(cells.sum(mesh.volumes * thickness)):
            return float(cells.sum(mesh.volumes * thickness**2)) / water
        return 1e-3 * cells.max(mesh.volumes) ** (1 / mesh.dim)

    def _capacities(self, t: float, least: float = 0.0) -> Floats:
        thickness, elastic = self._water.levels(t)
        wet = np.maximum(thickness, least * self._mean) + _DRY * self._mean
        return np.asarray(self._solute.pores * wet + elastic)

    def _inflows(self, flow: FlowStep) -> Floats:
        """Of water, through every link."""
        through = np.concatenate([-flow.faces[self.mesh.boundary_faces], flow.links])
        return np.pad(through, (0, len(self._holds) - len(through)))

    def _follow(self, flow: FlowStep) -> None:
        """Work out what stays the same throughout a step of the flow."""
        mesh, solute, (first, second) = self.mesh, self._solute, self.mesh.face_cells.T
        self._followed, self._links = flow, self._inflows(flow)
        self._faces = np.where(second < 0, 0.0, flow.faces)
        forwards, backwards = np.maximum(self._faces, 0), np.maximum(-self._faces, 0)
        self._fed = self._in_cells(np.maximum(self._links, 0))
        self._drawn = np.maximum(-self._links, 0) * ~self._closed
        outflows, inflows = (
            sum_by(first, one, mesh.n_cells) + sum_by(np.maximum(second, 0), other, mesh.n_cells)
            for one, other in ((forwards, backwards), (backwards, forwards))
        )
        self._leaving = outflows + self._in_cells(self._drawn)
        self._net = inflows - outflows + self._in_cells(self._links)
        for values in (self._leaving, self._net):
            mesh._cell_map.update_ghosts(values)
        if warn_of_dams(mesh, flow.faces, self._dams[: len(mesh.boundary_faces)]):
            self._dams = self._dams & False
        if self._dispersion:
            middle = (flow.start + flow.end) / 2 if np.isfinite(flow.end) else self._t
            thickness = self._water.levels(middle)[0]
            tensors = solute.dispersion(cell_vectors(mesh, flow.faces), solute.porosity * thickness)
            fading = np.minimum(thickness / (_FILM * self._mean), 1)
            self._dispersion.set_tensors((tensors.T * fading).T, middle)

    def _in_cells(self, by_link: Floats) -> Floats:
        return sum_by(self._solute.link_cells, by_link, self.mesh.n_cells)

    def _planned(self, t: float, end: float, horizon: float, longest: float) -> Plan:
        solute, cells = self._solute, self.mesh._cell_map
        capacities = np.minimum(self._capacities(t, _THIN), self._capacities(end, _THIN))
        rate = cells.quantile(self._leaving / capacities, _EXPLICIT)
        steps = [longest, horizon / LEAST_STEPS, self._sampled, self.schedule.dt or np.inf]
        steps += [2 * _COURANT / rate if rate else np.inf]
        steps += [0.1 / decay if (decay := cells.max(solute.decay)) else np.inf]
        if self._dispersion:
            return self._dispersion.plan(capacities, t, end, horizon, min(steps))
        return plan_steps(t, end, min(steps), exact=False)

    def _reaction(self, t: float) -> Reaction:
        source = self._solute.source
        return Reaction(self._capacities(t, _THIN if "u" in source.variables else 0.0), source)

    def _reacting_steps(self, t: float) -> tuple[float, float]:
        """The longest step that a source of u allows, and the longest for which it is not stiff."""
        if "u" not in self._solute.source.variables:
            return np.inf, np.inf
        usual, scale = self._horizon / LEAST_STEPS, self.mesh._cell_map.max(np.abs(self._u))
        return self._reaction(t).automatic_step(t, self._u, usual, usual, scale)

    def _advect(self, step: Interval) -> None:
        table, cells, dt = self._solute.exchanges, self._solute.link_cells, step.length
        old, new = self._capacities(step.start), self._capacities(step.end)
        self._hold(old, step.middle)
        # The capacity that the flow does not account for is the unsaturated zone's.
        unexplained = new - old - dt * self._net
        wetted, drained = np.maximum(unexplained, 0), np.maximum(-unexplained, 0)
        if self._water.changes:
            self._zone, released = self._zone.released(wetted)
        else:  # it is only the residual of a steady solve
            released = wetted * self._u
        u = self._u + (released - wetted * self._u) / (old + wetted)
        u[self._held] = self._u[self._held]
        outside = np.where(self._given, table.outside(step), u[cells]) * ~self._closed
        brought = dt * (np.maximum(self._links, 0) * outside + table.rates(step))
        water = Passage(
            faces=dt * self._faces,
            before=old + wetted,
            after=new + drained,
            leaving=dt * self._leaving,
            fed=dt * self._fed,
            brought=self._in_cells(brought),
            held=self._held,
            wet=np.minimum(old, new) > _FILM * self._mean * self._solute.pores,
            order=self._water.step.order,
        )
        values, outgoing, crossed = self._advection.step(u, water)
        entered = brought - dt * self._drawn * outgoing[cells]
        self._zone = self._zone.retaining(drained, values)
        self._book(_ZONE, exchanged := released - drained * values)
        if self._holds.any():
            gains = self._gains(crossed) + self._in_cells(entered) + exchanged
            entered[self._holds] = (new * values - old * self._u - gains)[cells[self._holds]]
        crossed[self.mesh.boundary_faces] = -entered[: len(self.mesh.boundary_faces)]
        self._u, self._entered = values, self._entered + entered
        self._crossed += crossed
        self._hold(new, step.inner_ends[1])

    def _gains(self, crossed: Floats) -> Floats:
        (first, second), size = self.mesh.face_cells.T, self.mesh.n_cells
        return sum_by(np.maximum(second, 0), crossed, size) - sum_by(first, crossed, size)

    def _mix(self, step: Interval) -> None:
        """Sources, decay and dispersion, at the capacities of the middle of the step."""
        capacities, (early, late) = self._capacities(float(step)), step.halves()
        self._react(capacities, step, early)
        if self._dispersion:
            self._u, crossed = self._dispersion.step(self._u, capacities, step)
            self._entered[: len(self.mesh.boundary_faces)] -= crossed[self.mesh.boundary_faces]
            self._crossed += crossed
            self._hold(capacities, step.middle)
        self._react(capacities, step, late)

    def _react(self, capacities: Floats, step: Interval, half: Interval) -> None:
        reaction, decay = self._reaction(float(step)), self._solute.decay
        decays = self.mesh._cell_map.any(decay)
        for name in ("decay", "source", "decay"):
            if name == "source" and reaction.active:
                values = reaction.step(step, half, self._u, step.length > self._not_stiff)[0]
            elif name == "decay" and decays:
                factors = np.exp(-decay * half.length / 2)
                values, self._zone = factors * self._u, self._zone.decayed(factors)
            else:
                continue
            self._book(name, capacities * (values - self._u))
            self._u = values
        self._hold(capacities, step.middle)

    def _hold(self, capacities: Floats, t: Instant) -> None:
        if any(block.holds for block in self._solute.exchanges.blocks):
            values = self._solute.exchanges.with_held(t, self._u)
            cells = self._solute.link_cells[self._holds]
            self._entered[self._holds] += capacities[cells] * (values - self._u)[cells]
            self._u = values

    def _book(self, name: str, amounts: Floats) -> None:
        own = amounts[self.mesh._cell_map.owned]
        sums = self.mesh._comm.sum([np.maximum(own, 0).sum(), np.minimum(own, 0).sum()])
        self._sums[name] = self._sums[name] + sums
