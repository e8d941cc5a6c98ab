"""Explicit time steps for long waves. Each follows from the fastest wave at its start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, frozen
from fvkit._explicit.shallow.clock import StepLimits, limiting_rate, next_substep, open_step
from fvkit._explicit.shallow.conditions import WaveBoundary
from fvkit._explicit.shallow.records import Method
from fvkit._explicit.shallow.solver import ShallowSolver, StaticData
from fvkit._forcing.wells import WellField
from fvkit._results.budget import close_budget
from fvkit.conditions import Well
from fvkit.errors import StepError
from fvkit.fields import Field
from fvkit.io import TimeSeries
from fvkit.stepping import Budget, State
from fvkit.stepping._loop import Schedule
from fvkit.stepping._stepper import StateDict, plan_steps, refuse_unstable, sample_times

# Data that varies in time gets this many steps, even if there is no water to set a shorter one.
_LEAST_STEPS = 100
# Local steps pay if they should halve the work, on a mesh whose blocks can tell the sizes apart.
_LEAST_GAIN, _LEAST_CELLS = 2, 2000
_MAPS = ("max_depth", "max_speed", "arrival_time")


@dataclass(frozen=True, eq=False)
class ShallowProblem:
    """A checked `ShallowWater`."""

    ground: StaticData
    method: Method
    cfl: float
    depth: Floats
    velocity: Floats
    boundary: WaveBoundary
    rain: Field  # at every cell, or at one if it is the same everywhere
    inflows: WellField
    arrival_rise: float
    local_steps: bool | None

    @property
    def functions(self) -> list[Callable[..., Any]]:
        """The user's functions of time."""
        rates = (completion.well.rate for completion in self.inflows.completions)
        return [*self.boundary.functions, *self.rain.functions, *filter(callable, rates)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _MappedState(State):
    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        if name == "arrival_time":  # infinite where the water has not come
            return self.fields[name][cells]
        return super()._interpolate(name, queries, cells)


class ShallowStepper:
    """Steps a `ShallowProblem`."""

    smooth = False
    rate: float  # the inverse of the longest stable substep

    def __init__(self, problem: ShallowProblem, schedule: Schedule) -> None:
        self._problem, self._dt = problem, schedule.dt
        self.mesh = problem.ground.mesh
        self.points = self.mesh.centroids
        self.wells: Sequence[Well] = [well.well for well in problem.inflows.completions]
        self.state: Callable[..., State] = self._with_maps
        # Heights are taken from the main body of water, so that a far datum costs no digits.
        cells, bed = self.mesh._cell_map, problem.ground.bed
        datum = cells.at_greatest(problem.depth, lambda cell: bed[cell] + problem.depth[cell])
        self.basin = ShallowSolver(problem.ground, problem.method, float(datum))
        self.index_maps = dict.fromkeys(("depth", "velocity", "initial", "rain", *_MAPS), cells)
        self.index_maps |= {
            "faces": problem.boundary.conditions.index_map,
            "springs": problem.inflows.index_map,
        }
        self._initial, self._timed = problem.depth, bool(problem.functions)
        self._arrays: dict[str, Floats] = {}  # read since the last step, so that states share them
        velocity = problem.velocity * (problem.depth > problem.method.dry)[:, None]
        self.basin.fill(
            velocity,
            depth=problem.depth,
            max_depth=problem.depth,
            max_speed=np.sqrt(np.einsum("ij,ij->i", velocity, velocity)),
            arrival_time=np.inf,
            arrival_depth=problem.depth + problem.arrival_rise,
        )
        for function in problem.functions:
            if isinstance(function, TimeSeries):  # a record that is too short fails now
                function(np.array([schedule.start, schedule.until]))
        self._local = not self._dt and self._wants_local_steps()
        self._horizon = schedule.start  # up to which `_longest` suits the data
        self._load_rain(schedule.start)
        self._load_flows(schedule.start)
        self._longest = problem.cfl * self._filling
        self._take_limit(schedule.start)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        if self._timed and not self._dt and target > self._horizon:
            self._horizon, self._longest = target, self._longest_for_data(t, target)
        self._arrays, taken = {}, 0
        while not taken or self.basin.clock["substep"]:
            t, taken = self._try_until_stable(t, target, max_steps)
        return t, taken

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        depth = self.basin.read("depth", cells)
        velocity = np.column_stack([self.basin.read(name, cells) for name in "uv"[: self.mesh.dim]])
        if isinstance(cells, slice):
            self._arrays |= {"depth": depth, "velocity": velocity}
        surface = self._problem.ground.bed[cells] + depth
        return {"depth": depth, "surface": surface, "velocity": velocity}

    def memory(self) -> StateDict:
        if "depth" not in self._arrays:
            self.fields(slice(None))
        for name in (name for name in _MAPS if name not in self._arrays):
            self._arrays[name] = frozen(self.mesh._cell_map.update_ghosts(self.basin.read(name)))
        return self._arrays | {
            "initial": self._initial,
            **self.basin.accounts(),
            "rate": np.array([self.rate]),
            "plan": np.array([self._horizon, self._longest]),
        }

    def restore(self, memory: StateDict, t: float) -> None:
        self._arrays, self._initial = {}, memory["initial"]
        water = {name: memory[name] for name in ("velocity", "depth", *_MAPS)}
        self.basin.fill(**water, arrival_depth=self._initial + self._problem.arrival_rise)
        self.basin.set_accounts(memory)
        self.basin.measure()
        self.rate = float(memory["rate"][0])
        if "plan" in memory:
            self._horizon, self._longest = map(float, memory["plan"])

    def at_well(self, well: Well) -> dict[str, float]:
        found = self._problem.inflows.completion(well)
        assert found is not None
        fields = self.fields(found.cells)
        return {name: found.mean(fields[name]) for name in ("depth", "surface")}

    def budget(self) -> Budget:
        problem, volumes = self._problem, self.mesh.volumes
        through_faces, rained, sprung = self.basin.entered()
        others = problem.inflows.accounts(sprung) | (
            {"rain": rained} if problem.method.raining else {}
        )
        before, after = volumes * self._initial, volumes * self.basin.read("depth")
        return close_budget(problem.boundary.conditions, through_faces, others, before, after)

    def _with_maps(self, fields: Mapping[str, Floats], **parts: Any) -> State:
        memory = self.memory()
        maps = {name: memory[name] for name in _MAPS}
        return _MappedState(fields={**fields, "bed": self._problem.ground.bed, **maps}, **parts)

    def _automatic(self, longest: float) -> float:
        return min(self._problem.cfl / self.rate, longest) if self.rate else longest

    def _wants_local_steps(self) -> bool:
        if self._problem.local_steps is not None:
            return bool(self._problem.local_steps)
        return (
            self.mesh._total_cells >= _LEAST_CELLS and self.basin.gain_from_levels() >= _LEAST_GAIN
        )

    def _try_until_stable(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        """Take whole steps, or one substep if the data must be read for each."""
        longest = self._longest
        while True:
            plan_steps(t, target, self._dt or self._automatic(longest), False)  # or refuse
            pace = self._pace(longest)
            if self._timed:
                pace, length = self._load_substep(t, target, pace)
                if length > self._filling and not self._dt:
                    longest = max(self._problem.cfl * self._filling, length / 4)
                    continue
            reached, taken = self.basin.march(t, target, 0 if self._timed else max_steps, pace)
            self._take_limit(reached)
            if reached > t:
                return reached, taken
            if self._dt:
                cell, remedy = self.basin.fastest_cell, ", or make it smaller"
                refuse_unstable(self._dt, 1 / self.rate, self.mesh, cell, t, remedy)
            # The data has made the waves faster, so try again with the step that they allow.
            longest = min(longest, self._automatic(target - t) / 1.1)

    def _pace(self, longest: float) -> StepLimits:
        # Rain is read once for a whole step, so what bounds a substep must bound that too.
        span = longest if self._problem.method.raining else np.inf
        span = span if self._local else 0.0
        crowdings = self.basin.inverse_length_range
        return StepLimits(self._dt or 0.0, self._problem.cfl, longest, span, *crowdings)

    def _take_limit(self, t: float) -> None:
        """Take from the clock the rate that limits the next substep."""
        self.rate = limiting_rate(self.basin.clock)
        if not self.rate < np.inf:
            cell = self.mesh._comm.from_owner(self.basin.fastest_cell, self.mesh._cell_at)
            raise StepError(
                f"The water is no longer finite at t = {t:.6g}, in {cell}. "
                "Look there for a wrong unit in the data."
            )

    def _load_substep(self, t: float, target: float, pace: StepLimits) -> tuple[StepLimits, float]:
        """Fix the next substep and read its data. Also returns how long that data is to hold."""
        clock = self.basin.clock
        length = dt = next_substep(clock, t, target, self.rate, pace)[0]
        self._load_flows(t + dt / 2)
        if self._problem.rain.functions and not clock["substep"]:
            length = min(dt * open_step(clock, dt, pace), target - t)
            self._load_rain(t + length / 2)
        return pace._replace(dt=dt), length

    def _load_flows(self, t: float) -> None:
        """Take the data of the boundary and the springs at time `t`."""
        problem = self._problem
        for name, values in problem.boundary(t).items():
            self.basin.set_boundary(name, values)
        springs = problem.inflows.by_link(lambda well: well.setting("rate", t) * well.shares)
        self._spring_urgency = self.basin.set_point_sources(springs)
        self.basin.measure()

    def _load_rain(self, t: float) -> None:
        self._rain_urgency = self.basin.set_rain(self._problem.rain(t))

    @property
    def _filling(self) -> float:
        """The longest step that the sources allow."""
        urgency = self._rain_urgency + self._spring_urgency
        return float(urgency ** (-1 / 3)) if urgency else np.inf

    def _longest_for_data(self, t: float, target: float) -> float:
        """A step that cannot leap over a flood, even while there is no water to slow it."""
        problem, longest, rate = self._problem, target / _LEAST_STEPS, self.rate
        for function in problem.functions:
            if isinstance(function, TimeSeries):
                first, last = np.searchsorted(function.times, [t, target], side="right")
                gaps = np.diff(function.times[max(first - 1, 0) : last + 1])
                longest = min(longest, float(np.median(gaps)) / 2) if len(gaps) else longest
        if self.mesh._cell_map.any(self.basin.read("depth") <= problem.method.dry):
            for sample in map(float, sample_times(target, 256, t)):
                self._load_rain(sample)
                self._load_flows(sample)
                self._take_limit(t)
                longest = min(longest, problem.cfl * self._filling)
                if self.rate > 2 * rate:  # a lesser rise is met when it comes
                    longest = self._automatic(longest)
            self.rate = rate
        return longest
