"""Explicit time steps for long waves. Each follows from the fastest wave at its start."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, frozen
from fvkit._explicit.blocks.clock import StepLimits, limiting_rate, next_substep, open_step
from fvkit._explicit.blocks.levels import local_steps_pay
from fvkit._explicit.shallow.flows import Flows
from fvkit._explicit.shallow.gauges import new_gauges, take_readings
from fvkit._explicit.shallow.parts import Parts
from fvkit._explicit.shallow.problem import ShallowProblem
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._explicit.shallow.watched import WatchedFaces
from fvkit._forcing.time_data import LEAST_STEPS, next_time, sample_times
from fvkit._intervals import Instant, Interval, When
from fvkit._mpi import SERIAL_MAP
from fvkit._results.budget import budget_of
from fvkit._results.inundation import MAPS, Inundation, same_water
from fvkit.errors import StepError
from fvkit.mesh._interpolation import Sampler
from fvkit.stepping import Budget, State
from fvkit.stepping._stepper import (
    Readings,
    Schedule,
    StateDict,
    Stepper,
    plan_steps,
    refuse_unstable,
)


class ShallowStepper(Stepper):
    """Steps a `ShallowProblem`."""

    rate: float  # the inverse of the longest stable substep
    may_be_missing = ("max_hazard", "outlets")

    def __init__(self, problem: ShallowProblem, schedule: Schedule) -> None:
        self._problem, self._dt = problem, schedule.dt
        super().__init__(problem.static.mesh, schedule, wells=problem.exchanges.wells)
        # Heights are taken from the main body of water, so that a far datum costs no digits.
        cells, bed = self.mesh._cell_map, problem.static.bed
        datum = cells.at_greatest(problem.depth, lambda cell: bed[cell] + problem.depth[cell])
        self.solver = ShallowSolver(problem.static, problem.method, float(datum))
        by_cell = ("depth", "velocity", "initial", "rain", "arrival_depth", *MAPS)
        self.index_maps = dict.fromkeys(by_cell, cells)
        self.index_maps |= {
            "faces": problem.boundary.conditions.index_map,
            "springs": SERIAL_MAP.concatenate(*(b.index_map for b in problem.exchanges.blocks)),
        }
        self._initial, self._timed = problem.depth, bool(problem.time_data)
        self._arrays: dict[str, Floats] = {}  # read since the last step, so that states share them
        velocity = problem.velocity * (problem.depth > problem.method.dry)[:, None]
        speed = np.sqrt(np.einsum("ij,ij->i", velocity, velocity))
        self._inherited: StateDict = {}
        self.solver.fill(
            velocity,
            depth=problem.depth,
            max_depth=problem.depth,
            max_speed=speed,
            max_hazard=problem.depth * speed,
            arrival_time=np.inf,
            arrival_depth=problem.depth + problem.arrival_rise,
        )
        self._parts = Parts(problem, self.solver)
        self.index_maps |= self._parts.index_maps
        for function in problem.time_data.functions:
            if function.is_series:  # a record that is too short fails now
                function.function(np.array([schedule.start, schedule.until]))
        problem.time_data.warn_if_unresolved(schedule.start, schedule.until, schedule.dt)
        self._gusty = bool(problem.wind and problem.wind.velocity.variables)
        self._rain_step: Interval | None = None
        self._rain_owed: Floats = np.zeros(len(problem.rain.sites.indices))
        if len(self._rain_owed) > 1:
            self.index_maps["rain_owed"] = cells
        self._local = not self._dt and self._wants_local_steps()
        self._horizon = schedule.start  # up to which `_longest` suits the data
        self._flows = Flows(problem, self.solver, schedule.start, not self._local)
        self._showery = bool(problem.rain.variables) and not self._flows.has_rain
        self._rain_limit = 0.0
        self._load_rain(schedule.start)
        self._load_wind(schedule.start)
        self._load_flows(schedule.start)
        self._longest = problem.cfl * self._source_step
        self._take_limit(schedule.start)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        if self._timed and not self._dt and target > self._horizon:
            self._horizon, self._longest = target, self._longest_for_data(t, target)
        target = target if self._dt else next_time(self._problem.time_data.breaks, t, target)
        self._arrays, taken = {}, 0
        max_steps = min(max_steps, len(self.solver.gauges.times) or max_steps)
        while not taken or self.solver.clock["substep"]:
            t, more = self._try_until_stable(t, target, max(max_steps - taken, 1))
            taken += more
        if planned := self._rain_step:
            self._settle_rain(planned, t)
        return t, taken

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        depth = self.solver.read("depth", cells)
        velocity = np.column_stack(
            [self.solver.read(name, cells) for name in "uv"[: self.mesh.dim]]
        )
        if isinstance(cells, slice):
            self._arrays |= {"depth": depth, "velocity": velocity}
        surface = self._problem.static.bed[cells] + depth
        carried = self._parts.tracers.fields(cells) if self._parts.tracers else {}
        return {"depth": depth, "surface": surface, "velocity": velocity} | carried

    def gauge(self, cells: Indices, most: int) -> Callable[[], Readings] | None:
        solver, bed = self.solver, self._problem.static.bed[cells, None]
        if not solver.is_unaided or solver.mesh._comm.size > 1:
            return None
        solver.gauges = new_gauges(solver.layout.places[cells], most)

        def take() -> Readings:
            times, water = take_readings(solver.gauges)
            depth, velocity = water[..., 0], water[..., 1 : 1 + self.mesh.dim]
            return times, {"depth": depth, "surface": bed + depth, "velocity": velocity}

        return take

    def usable(self, sampler: Sampler, fields: dict[str, Floats]) -> Mask:
        return same_water(sampler, self._problem.static.bed[sampler.cells, None], fields["depth"])

    def watch(self, faces: Indices) -> None:
        self._watched = WatchedFaces(faces, self.solver, self._parts.tracers)
        self.solver.after_substep.append(self._watched.after_substep)

    def crossed(self) -> dict[str, Floats]:
        return self._watched.crossed()

    def passed(self) -> dict[str, float]:
        return self._parts.passed()

    def inherit(self, state: State) -> None:
        """Keep the maps, the tracers and the wetness of the soil."""
        solver, rise = self.solver, self._problem.arrival_rise
        maps = {name: state.fields[name] for name in MAPS if name in state.fields}
        for name in maps.keys() - {"arrival_time"}:
            maps[name] = np.maximum(maps[name], solver.read(name))
        memory = state._resumption.memory if state._resumption else {}
        if "initial" in memory:
            arrival_depth = memory.get("arrival_depth", memory["initial"] + rise)
        else:  # where the water has not arrived, its greatest depth is within `rise` of the first
            deepest = maps.get("max_depth", self._initial)
            arrival_depth = np.where(deepest > rise, deepest + rise, rise)
        self._inherited = {"arrival_depth": arrival_depth}
        solver.fill(self.fields(slice(None))["velocity"], **maps, **self._inherited)
        self._parts.inherit(state)

    def state_dict(self) -> StateDict:
        if "depth" not in self._arrays:
            self.fields(slice(None))
        for name in (name for name in MAPS if name not in self._arrays):
            self._arrays[name] = frozen(self.mesh._cell_map.update_ghosts(self.solver.read(name)))
        owed = {"rain_owed": self._rain_owed} if self.mesh._comm.any(self._rain_owed.any()) else {}
        return self._arrays | {
            **owed,
            **self._inherited,
            **self._parts.state_dict(),
            "initial": self._initial,
            **self.solver.accounts(),
            "rate": np.array([self.rate]),
            "plan": np.array([self._horizon, self._longest]),
        }

    def restore(self, saved: StateDict, t: float) -> None:
        self._arrays, self._initial = {}, saved["initial"]
        self._inherited = {name: saved[name] for name in saved.keys() & {"arrival_depth"}}
        water = {
            "arrival_depth": self._initial + self._problem.arrival_rise,
            "max_hazard": saved["depth"] * np.linalg.norm(saved["velocity"], axis=1),
        }
        kept = saved.keys() & {"velocity", "depth", "arrival_depth", *MAPS}
        self.solver.fill(**water | {name: saved[name] for name in kept})
        self._parts.restore(saved)
        self.solver.set_accounts(saved)
        self.solver.measure()
        self.rate, self._rain_owed = (
            float(saved["rate"][0]),
            saved.get("rain_owed", self._rain_owed),
        )
        if "plan" in saved:
            self._horizon, self._longest = map(float, saved["plan"])

    def budget(self) -> Budget:
        problem, volumes = self._problem, self.mesh.volumes
        entered, rained = self.solver.entered()
        water = budget_of(
            problem.exchanges,
            entered,
            others=({"rain": rained} if problem.method.raining else {}) | self._parts.soil_budget(),
            before=volumes * self._initial,
            after=volumes * self.solver.read("depth"),
        )
        tracers = self._parts.tracers
        return replace(water, _carried=tracers.budgets()) if tracers else water

    def state(self, **parts: Any) -> State:
        saved, bed, mesh = self.state_dict(), self._problem.static.bed, self.mesh
        maps = {"bed": bed} | {name: saved[name] for name in MAPS}
        maps |= {"max_surface": bed + saved["max_depth"], **self._parts.soil_fields()}
        rate, cell = float(self.solver.clock["rate"]), None
        if rate:
            cell = mesh._comm.from_owner(self.solver.fastest_cell, mesh.global_cells.item)
        parts |= {"fields": parts["fields"] | maps}
        return Inundation(**parts, stable_step=1 / rate if rate else np.inf, limiting_cell=cell)

    def _automatic(self, longest: float) -> float:
        return min(self._problem.cfl / self.rate, longest) if self.rate else longest

    def _wants_local_steps(self) -> bool:
        if self._problem.local_steps is not None:
            return bool(self._problem.local_steps)
        return local_steps_pay(self.mesh, self.solver.gain_from_levels)

    def _try_until_stable(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        """Take whole steps, or one substep if the data must be read for each."""
        longest = self._longest
        while True:
            plan_steps(t, target, self._dt or self._automatic(longest), False)  # or refuse
            limits = self._limits(longest)
            if self._timed and longest == self._longest and self._kernel_can_read():
                reached, taken = self._march_reading(t, target, max_steps, limits)
                if reached > t:
                    return reached, taken
            if self._timed:
                limits, length = self._load_substep(t, target, limits)
                if length > self._source_step and not self._dt:
                    longest = max(self._problem.cfl * self._source_step, length / 4)
                    continue
            reached, taken = self.solver.march(t, target, 0 if self._timed else max_steps, limits)
            self._take_limit(reached)
            if reached > t:
                return reached, taken
            if self._dt:
                cell, remedy = self.solver.fastest_cell, ", or make it smaller"
                refuse_unstable(self._dt, 1 / self.rate, self.mesh, cell, t, remedy)
            # The data has made the waves faster, so try again with the step that they allow.
            longest = min(longest, self._automatic(target - t) / 1.1)

    def _kernel_can_read(self) -> bool:
        """Whether the next substep needs no data but series."""
        begins = not self.solver.clock["substep"]
        formulas = self._flows.has_formulas or (begins and (self._showery or self._gusty))
        return self.solver.is_unaided and not formulas

    def _march_reading(
        self, t: float, target: float, max_steps: int, limits: StepLimits
    ) -> tuple[float, int]:
        if not self.solver.clock["substep"]:
            self.solver.clock["rate"] = self.rate  # which a look at other data may have changed
        count = 1 if self._showery or self._gusty else max_steps
        reached, taken = self.solver.march_reading(t, target, count, limits, self._rain_limit)
        self._take_limit(reached)
        return reached, taken

    def _limits(self, longest: float) -> StepLimits:
        # Rain and wind are read once for a whole step, so what bounds a substep bounds that too.
        span = longest if self._problem.method.raining or self._gusty else np.inf
        span = span if self._local else 0.0
        inverse_lengths = self.solver.inverse_length_range
        return StepLimits(self._dt or 0.0, self._problem.cfl, longest, span, *inverse_lengths)

    def _take_limit(self, t: float) -> None:
        """Take from the clock the rate that limits the next substep."""
        self.rate = limiting_rate(self.solver.clock)
        if not self.rate < np.inf:
            cell = self.mesh._comm.from_owner(self.solver.fastest_cell, self.mesh._cell_at)
            raise StepError(
                f"The water is no longer finite at t = {t:.6g}, in {cell}. "
                "Look there for a wrong unit in the data."
            )

    def _load_substep(
        self, t: float, target: float, limits: StepLimits
    ) -> tuple[StepLimits, float]:
        """Fix the next substep and read its data. Also returns how long that data is to hold."""
        clock = self.solver.clock
        dt, end = next_substep(clock, t, target, self.rate, limits)
        self._load_flows(Interval(t, end, dt).middle)
        length = dt
        if (self._showery or self._gusty) and not clock["substep"]:
            if (count := open_step(clock, dt, limits)) > 1:
                end = min(t + count * dt, target)
                length = end - t
            if self._showery:
                self._load_rain(Interval(t, end, length))
            if self._gusty:
                self._load_wind(Interval(t, end, length).middle)
        return limits._replace(dt=dt), length

    def _load_flows(self, t: float | Instant) -> None:
        """Take the data of the boundary and the point sources at time `t`."""
        self._flow_limit = self._flows.load(t)
        self._parts.load(t)
        self.solver.measure()

    def _load_wind(self, t: When) -> None:
        if wind := self._problem.wind:
            for axis, stress in zip("xy", wind.stress(t), strict=False):
                self.solver.force(f"wind_{axis}", stress)

    def _load_rain(self, t: float | Interval) -> None:
        if self._flows.has_rain:
            return
        self._rain = self._problem.rain(t)
        if isinstance(t, Interval):
            self._rain_step, self._rain = t, self._rain + self._rain_owed / t.length
        self._rain_limit = self.solver.set_rain(self._rain)

    def _settle_rain(self, planned: Interval, end: float) -> None:
        """If faster waves cut a step short, its rain was the mean of too long a time."""
        if abs(end - planned.end) <= 1e-13 * end:
            self._rain_owed = np.zeros_like(self._rain_owed)
        else:
            taken = Interval(planned.start, end, end - planned.start)
            excess = self._problem.rain(taken) - self._rain
            self._rain_owed = self._rain_owed + excess * taken.length

    @property
    def _source_step(self) -> float:
        """The longest step that the sources allow."""
        cubed = self._rain_limit + self._flow_limit  # as inverse cubes of the step
        return float(cubed ** (-1 / 3)) if cubed else np.inf

    def _longest_for_data(self, t: float, target: float) -> float:
        """A step that cannot skip a flood, even while there is no water to slow it."""
        problem, longest, rate = self._problem, target / LEAST_STEPS, self.rate
        if self.mesh._cell_map.any(self.solver.read("depth") <= problem.method.dry):
            for sample in map(float, sample_times(target, 256, t)):
                self._load_rain(sample)
                self._load_flows(sample)
                self._take_limit(t)
                longest = min(longest, problem.cfl * self._source_step)
                if self.rate > 2 * rate:  # a lesser rise is met when it comes
                    longest = self._automatic(longest)
            self.rate = rate
        return longest
