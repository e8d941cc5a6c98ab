"""Time steps for the θ-scheme: given, bounded by stability, or chosen by error control."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._forcing.time_data import sampled_step
from fvkit._implicit.advection_diffusion import AdvectionDiffusion
from fvkit._implicit.theta import ThetaScheme, TimeLevel
from fvkit.conditions import Well
from fvkit.errors import SolverError, StepError, warn
from fvkit.stepping import Budget, State
from fvkit.stepping._loop import Schedule
from fvkit.stepping._stepper import (
    Plan,
    StateDict,
    pack_plan,
    plan_steps,
    refuse_unstable,
    sample_times,
    unpack_plan,
)

_SAFETY = 0.9
_LEAST_STEPS = 100  # from t = 0, when data varies in time, or the step is not under error control
_DEEPEST = 45  # halvings of an output interval


class ImplicitStepper:
    """Steps by the θ-scheme. A `theta` of None is the least, from ½, that keeps the bounds."""

    smooth = True
    state: Callable[..., State] = State

    def __init__(
        self, problem: AdvectionDiffusion, theta: float | None, tolerance: float, schedule: Schedule
    ) -> None:
        self._problem, self._theta, self._tolerance, self._schedule = (
            problem,
            theta,
            tolerance,
            schedule,
        )
        self.mesh, self.points = problem.mesh, problem.geometry.points
        completions = (*problem.wells.completions, *problem.outlets.wells.completions)
        self.wells: Sequence[Well] = [well.well for well in completions]
        self._scheme = ThetaScheme(problem, schedule.start)
        self.level, self._t = self._scheme.start, schedule.start
        self._initial, self._horizon = problem.initial, schedule.start
        self._reach = np.array(self.mesh._cell_map.span(problem.initial))
        self.index_maps = dict.fromkeys(("initial", "stored", "added"), self.mesh._cell_map)
        self.index_maps |= {"values": self._scheme.nodes, "entered": problem.exits}
        self._plan: Plan | None = None
        self._solved_plan: Plan | None = None  # one for which a leap does not pay
        self._trial_step = self._longest = np.inf
        self._warned_of_oscillation = problem.warn_of_oscillation(self._t, problem.initial)
        self._warned_of_bounds = False
        problem.refuse_feedback(self._t)
        if theta is not None and theta < 0.5:
            self._explicit_step(self._t, theta)

    def look_ahead(self, t: float, horizon: float) -> None:
        """Learn roughly how far u will range by the next output time: the scale of its errors."""
        theta = self._theta
        if horizon <= self._horizon:
            return
        self._horizon = horizon
        self._follow_data(t)
        controlled = self._schedule.dt is None and (theta is None or theta >= 0.5)
        if controlled and (t == self._schedule.start or self._problem.timed):
            times = sample_times(horizon, 8 * self._problem.timed, t)[1:]
            self._widen_reach(self._scheme.outlook(self.level, times, horizon - t))

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        problem, dt, theta = self._problem, self._schedule.dt, self._theta
        self.look_ahead(t, target)
        if taken := self._leap(t, target):
            return self._t, taken
        if theta is not None and theta < 0.5:
            self._t = self._planned(t, target, self._explicit_step(t, theta))
        elif dt is not None:
            self._t = self._planned(t, target, dt)
        else:
            self._t = self._controlled(t, target)
        problem.check_diffusivity(self._t, self._cells)
        if problem.varying_network:
            problem.refuse_feedback(self._t)
        if problem.varying_network and not self._warned_of_oscillation:
            self._warned_of_oscillation = problem.warn_of_oscillation(self._t, self._cells)
        return self._t, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return {self._problem.field: self._cells[cells].copy()}

    def at_well(self, well: Well) -> dict[str, float]:
        problem, u, t = self._problem, self._cells, self._t
        if (completion := problem.wells.completion(well)) is None:
            assert problem.carrier is not None
            return {problem.field: problem.carrier.produced(well, u.__getitem__)}
        if completion.indices is None:
            level = completion.mean(u[completion.cells])
            return {problem.field: level, "rate": completion.setting("rate", t)}
        mobility = problem.wells.split(
            problem.well_mobility(t, u) * np.ones(len(problem.wells.cells))
        )
        level, rates = completion.bore(u, t, mobility[completion.name])
        return {problem.field: level, "rate": completion.index_map.sum(rates)}

    def budget(self) -> Budget:
        problem, level = self._problem, self.level
        before = problem.capacities(self._initial, self._initial) * self._initial
        return problem.budget(level.entered, level.added, before, before + level.stored)

    def memory(self) -> StateDict:
        control = np.array([self._trial_step, *self._reach])
        own = {"initial": self._initial, "control": control}
        return own | vars(self.level) | pack_plan(self._plan, self._horizon)

    def restore(self, memory: StateDict, t: float) -> None:
        self.level = TimeLevel(**{name: memory[name] for name in vars(self.level)})
        self._initial, self._t = memory["initial"], t
        self._trial_step, self._reach = float(memory["control"][0]), memory["control"][1:]
        self._plan, self._horizon = unpack_plan(memory, t)
        self._follow_data(t)

    @property
    def _cells(self) -> Floats:
        return self.level.values[: self.mesh.n_cells]

    @cached_property
    def _first_stiffness(self) -> tuple[Floats, Floats]:
        return self._scheme.stiffness(self._schedule.start, self._problem.initial)

    @cached_property
    def _quickest_drain(self) -> float:
        return self.mesh._cell_map.max(self._first_stiffness[0])

    def _follow_data(self, t: float) -> None:
        """Bound the automatic step, or it and its halves could all meet the data in one phase."""
        if self._problem.timed and self._schedule.dt is None and self._horizon > t:
            step, formulas = self._horizon / _LEAST_STEPS, self._problem.formulas(self._cells)
            self._longest = min(
                [step, *(sampled_step(f, t, self._horizon, step) for f in formulas)]
            )

    def _step(self, level: TimeLevel, t: float, dt: float) -> TimeLevel:
        theta = self._theta
        if theta is None:
            theta = 1 - 1 / max(dt * self._quickest_drain, 2)
        return self._scheme.step(level, t, dt, theta)

    def _leap(self, t: float, target: float) -> int:
        """Take many given steps at once if nothing reads those between; return how many."""
        dt, theta = self._schedule.dt, self._theta
        if dt is None or theta is None or theta < 0.5 or self._schedule.stepwise:
            return 0
        if self._plan is None or not self._plan.left:
            self._plan = plan_steps(t, target, dt, exact=True)
        plan = self._plan
        if plan is self._solved_plan:
            return 0
        if (leap := self._scheme.leap(self.level, t, plan.step, theta, plan.left)) is None:
            self._solved_plan = plan
            return 0
        self.level, self._t = leap[0], plan.take(leap[1])
        return leap[1]

    def _planned(self, t: float, target: float, dt: float) -> float:
        if self._plan is None or not self._plan.left or self._plan.step > dt / _SAFETY**0.5:
            self._plan = plan_steps(t, target, dt, exact=self._schedule.dt is not None)
        elif self._problem.varying_network and self._schedule.dt is None:
            self._plan = plan_steps(t, target, dt, exact=False)
        try:
            self.level = self._step(self.level, t, self._plan.step)
        except SolverError as error:
            raise SolverError(
                f"At t = {t:.6g}: {error} Use a smaller dt, or leave it out."
            ) from error
        return self._plan.take(1)

    def _explicit_step(self, t: float, theta: float) -> float:
        """Return a step for θ < ½, which is the one given if that is stable."""
        problem, dt = self._problem, self._schedule.dt
        changing = problem.varying_network or problem.nonlinear
        own, fastest = self._scheme.stiffness(t, self._cells) if changing else self._first_stiffness
        if (changing or t == self._schedule.start) and (
            message := problem.oscillation(t, self._cells)
        ):
            raise StepError(f"theta = {theta:g} is not stable here. {message}")
        drain, (mode, cell) = self.mesh._cell_map.max(own), self.mesh._cell_map.greatest(fastest)
        with np.errstate(divide="ignore"):
            bounded, stable = 1 / np.array([(1 - theta) * drain, (1 - 2 * theta) * mode])
        if dt is None:
            return min(_SAFETY * min(bounded, stable), self._horizon / _LEAST_STEPS, self._longest)
        refuse_unstable(dt, stable, self.mesh, cell, t, ", or use theta >= 0.5")
        if theta == 0 and dt > bounded * (1 + 1e-6) and not self._warned_of_bounds:
            self._warned_of_bounds = True
            warn(f"dt = {dt:.6g} is stable, but u may leave its bounds unless dt <= {bounded:.6g}.")
        return dt

    def _controlled(self, t: float, target: float) -> float:
        """Compare one step with two halves. Steps halve the interval, so that factors recur."""
        problem = self._problem
        if self._plan is None or not self._plan.left:
            later = problem.breaks[problem.breaks > t * (1 + 1e-12)][:1]
            end = float(later[0]) if len(later) and later[0] < target * (1 - 1e-12) else target
            self._plan = Plan(t, end, end - t, 1)
            if end < target:  # a short record may hold a pulse that no sample has met
                self._widen_reach(
                    self._scheme.outlook(self.level, np.array([(t + end) / 2]), end - t)
                )
        while True:
            plan = self._plan = _resized(self._plan, min(self._trial_step, self._longest))
            try:
                level, error = self._try(t, plan.step)
            except SolverError as failure:
                if plan.count >= 2**_DEEPEST:
                    raise SolverError(f"At t = {t:.6g}, with any time step: {failure}") from failure
                self._trial_step = plan.step / 4
                continue
            # The error of a step goes as its square, or as its cube for θ = ½.
            change = (0.8 / max(error, 1e-6)) ** (1 / 3 if self._theta == 0.5 else 1 / 2)
            self._trial_step = plan.step * float(np.clip(change, 1 / 16, 4.01))
            if error <= 1:
                self._trial_step, self.level = max(self._trial_step, plan.step), level
                return plan.take(1)
            if plan.count >= 2**_DEEPEST:
                raise StepError(
                    f"At t = {t:.6g} no time step meets the tolerance. Is u blowing up?"
                )

    def _try(self, t: float, dt: float) -> tuple[TimeLevel, float]:
        """Return the next level, and its error as a share of the tolerance."""
        whole = self._step(self.level, t, dt)
        if self._theta is None and dt * self._quickest_drain <= 2 and not self._problem.timed:
            return whole, 0.0  # second order, with an error below that of the mesh
        halves = self._step(self._step(self.level, t, dt / 2), t + dt / 2, dt / 2)
        u, cells = halves.values[: self.mesh.n_cells], self.mesh._cell_map
        low, high = cells.span(u)
        low, high = min(self._reach[0], low), max(self._reach[1], high)
        allowed = self._tolerance * (high - low) + 1e-12 * max(-low, high) + 1e-300
        error = cells.max(np.abs(u - whole.values[: len(u)])) / allowed
        if error <= 1:
            self._reach = np.array([low, high])
        return halves, float(error)

    def _widen_reach(self, values: Floats) -> None:
        self._reach = np.array(
            [values.min(initial=self._reach[0]), values.max(initial=self._reach[1])]
        )


def _resized(plan: Plan, longest: float) -> Plan:
    """Halve or double the step, as far as `longest` and the steps already taken allow."""
    step, count, done = plan.step, plan.count, plan.done
    while step > longest * (1 + 1e-9) and count < 2**_DEEPEST:
        step, count, done = step / 2, count * 2, done * 2
    while 2 * step <= longest and count > 1 and done % 2 == 0:
        step, count, done = step * 2, count // 2, done // 2
    return Plan(plan.start, plan.end, step, count, done)
