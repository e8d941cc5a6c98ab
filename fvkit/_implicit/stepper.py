"""Time steps for the θ-scheme: given, bounded by stability, or chosen by error control."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from fvkit._arguments import Floats, Indices, number
from fvkit._forcing.time_data import LEAST_STEPS, next_time, sample_times
from fvkit._forcing.wells import Completion
from fvkit._implicit.advection_diffusion import AdvectionDiffusion
from fvkit._implicit.extrapolation import MOST_SPANS, Extrapolation
from fvkit._implicit.theta import ThetaScheme, TimeLevel
from fvkit._intervals import Interval
from fvkit._results.budget import budget_of
from fvkit.errors import InputError, SolverError, StepError, warn
from fvkit.stepping import Budget
from fvkit.stepping._stepper import (
    DEEPEST,
    Plan,
    Schedule,
    StateDict,
    Stepper,
    pack_plan,
    plan_steps,
    refuse_unstable,
    unpack_plan,
)

_SAFETY = 0.9
_RUNG = 4  # between the spans that are factored; a power of two, so that they recur to the bit
_GROWS = _SAFETY / _RUNG**3  # the error below which the next rung will do
_MARGIN = 4  # on errors that last, since those of many steps add up
_LEEWAY = 1.1  # a month of 31 days then takes no more steps than one of 28


class ImplicitStepper(Stepper):
    """Steps by the θ-scheme.

    With θ = 1 and a matrix that does not vary, automatic steps are extrapolated to second order.
    """

    smooth = True
    may_be_missing = ("extrapolated",)

    def __init__(
        self, problem: AdvectionDiffusion, theta: float, tolerance: float, schedule: Schedule
    ) -> None:
        super().__init__(problem.mesh, schedule, problem.geometry.points, problem.exchanges.wells)
        self._problem, self._theta, self._tolerance = problem, theta, tolerance
        self._scheme = ThetaScheme(problem, schedule.start)
        self.level, self._t = self._scheme.start, schedule.start
        self._initial, self._horizon = problem.initial, schedule.start
        self._range = np.array(self.mesh._cell_map.span(problem.initial))
        self.index_maps = dict.fromkeys(("initial", "stored", "added"), self.mesh._cell_map)
        self.index_maps |= {"values": self._scheme.nodes, "entered": problem.exchanges.index_map}
        self._plan: Plan | None = None
        self._solved_plan: Plan | None = None  # one for which the propagator does not pay
        self._trial_step = self._longest = np.inf
        self._extrapolates = theta == 1 and schedule.dt is None and not problem.varying_network
        self._warned_of_oscillation = problem.warn_of_oscillation(self._t, problem.initial)
        self._warned_of_bounds = False
        problem.refuse_feedback(self._t)
        problem.time_data.warn_if_unresolved(
            schedule.start, schedule.until, schedule.dt, problem.initial
        )
        if theta < 0.5:
            self._explicit_step(self._t, theta)

    def _look_ahead(self, t: float, horizon: float) -> None:
        """Learn roughly how far u will range by the next output time: the scale of its errors."""
        theta = self._theta
        if self._extrapolates and self._trial_step == np.inf:
            self._trial_step = _LEEWAY * (horizon - t)
        if horizon <= self._horizon:
            return
        self._horizon = horizon
        self._follow_data(t)
        controlled = self.schedule.dt is None and theta >= 0.5
        if controlled and (t == self.schedule.start or self._problem.time_data):
            times = sample_times(horizon, 8 * bool(self._problem.time_data), t)[1:]
            self._foresee(times, horizon - t)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        problem, dt, theta = self._problem, self.schedule.dt, self._theta
        self._look_ahead(t, target)
        if taken := self._propagate(t, target):
            return self._t, taken
        if theta < 0.5:
            end = target if dt else next_time(problem.time_data.breaks, t, target)
            self._t = self._planned(t, end, self._explicit_step(t, theta))
        elif dt is not None:
            self._t = self._planned(t, target, dt)
        else:
            self._t = (self._extrapolated if self._extrapolates else self._doubled)(t, target)
        if problem.varying_network:
            problem.refuse_feedback(self._t)
        if problem.varying_network and not self._warned_of_oscillation:
            self._warned_of_oscillation = problem.warn_of_oscillation(self._t, self._cells)
        return self._t, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return {self._problem.field: self._cells[cells].copy()}

    def watch(self, faces: Indices) -> None:
        self._scheme.watched = faces

    def crossed(self) -> dict[str, Floats]:
        crossed, self.level = self.level.crossed, replace(self.level, crossed=0.0)
        return {"discharge": crossed + np.zeros(len(self._scheme.watched))}

    def at_well(self, well: Completion) -> dict[str, float]:
        return read_well(self._problem, well, self._t, self._cells, self._problem.bore)

    def budget(self) -> Budget:
        problem, level = self._problem, self.level
        before = problem.capacities * self._initial
        after = before + level.stored
        return budget_of(problem.exchanges, level.entered, level.added, before=before, after=after)

    def state_dict(self) -> StateDict:
        return {
            "initial": self._initial,
            "control": np.array([self._trial_step, *self._range]),
            "values": self.level.values,
            "stored": self.level.stored,
            "entered": self.level.entered,
            "added": self.level.added,
            **pack_plan(self._plan, self._horizon),
            **({"extrapolated": np.ones(1)} if self._extrapolates else {}),
        }

    def restore(self, saved: StateDict, t: float) -> None:
        self.level = TimeLevel(saved["values"], saved["stored"], saved["entered"], saved["added"])
        self._initial, self._t = saved["initial"], t
        self._trial_step, self._range = float(saved["control"][0]), saved["control"][1:]
        # A run that began by doubling its steps goes on in that way, to the same results.
        self._extrapolates &= "extrapolated" in saved or self._trial_step == np.inf
        self._plan, self._horizon = unpack_plan(saved, t)
        self._follow_data(t)

    @property
    def _cells(self) -> Floats:
        return self.level.values[: self.mesh.n_cells]

    @cached_property
    def _first_stiffness(self) -> tuple[Floats, Floats]:
        return self._scheme.stiffness(self.schedule.start)

    def _follow_data(self, t: float) -> None:
        """Bound the automatic step, or it and its halves could all meet the data in one phase."""
        data, horizon = self._problem.time_data, self._horizon
        if data and self.schedule.dt is None and horizon > t:
            straight = data.longest_step(t, horizon, self._cells)
            self._longest = min(horizon / LEAST_STEPS, straight)

    def _step(self, level: TimeLevel, step: Interval) -> TimeLevel:
        return self._scheme.step(level, step, self._theta)

    def _propagate(self, t: float, target: float) -> int:
        """Take many given steps at once if nothing reads those between; return how many."""
        dt, theta = self.schedule.dt, self._theta
        if dt is None or theta < 0.5 or self.schedule.stepwise:
            return 0
        if self._plan is None or not self._plan.left:
            self._plan = plan_steps(t, target, dt, exact=True)
        plan = self._plan
        if plan is self._solved_plan:
            return 0
        if (result := self._scheme.propagate(self.level, t, plan.step, theta, plan.left)) is None:
            self._solved_plan = plan
            return 0
        self.level, self._t = result[0], plan.take(result[1])
        return result[1]

    def _planned(self, t: float, target: float, dt: float) -> float:
        if self._plan is None or not self._plan.left or self._plan.step > dt / _SAFETY**0.5:
            self._plan = plan_steps(t, target, dt, exact=self.schedule.dt is not None)
        elif self._problem.varying_network and self.schedule.dt is None:
            self._plan = plan_steps(t, target, dt, exact=False)
        try:
            self.level = self._step(self.level, self._plan.next(t))
        except SolverError as error:
            raise SolverError(
                f"At t = {t:.6g}: {error} Use a smaller dt, or leave it out."
            ) from error
        return self._plan.take(1)

    def _explicit_step(self, t: float, theta: float) -> float:
        """Return a step for θ < ½, which is the one given if that is stable."""
        problem, dt = self._problem, self.schedule.dt
        if dt is not None and self.schedule.allow_unstable:
            return dt
        changing = problem.varying_network
        own, fastest = self._scheme.stiffness(t) if changing else self._first_stiffness
        if (changing or t == self.schedule.start) and (
            message := problem.oscillation(t, self._cells)
        ):
            raise StepError(f"theta = {theta:g} is not stable here. {message}")
        drain, (mode, cell) = self.mesh._cell_map.max(own), self.mesh._cell_map.greatest(fastest)
        with np.errstate(divide="ignore"):
            bounded, stable = 1 / np.array([(1 - theta) * drain, (1 - 2 * theta) * mode])
        if dt is None:
            return min(_SAFETY * min(bounded, stable), self._horizon / LEAST_STEPS, self._longest)
        refuse_unstable(dt, stable, self.mesh, cell, t, ", or use theta >= 0.5")
        if theta == 0 and dt > bounded * (1 + 1e-6) and not self._warned_of_bounds:
            self._warned_of_bounds = True
            warn(f"dt = {dt:.6g} is stable, but u may leave its bounds unless dt <= {bounded:.6g}.")
        return dt

    def _next_stop(self, t: float, target: float) -> Plan:
        """The plan of the automatic steps, which end at each knot of the data."""
        if self._plan is None or not self._plan.left:
            end = next_time(self._problem.time_data.knots, t, target)
            self._plan = Plan(t, end, end - t, 1)
            if end < target:  # a short record may hold a pulse that no sample has met
                self._foresee(np.array([(t + end) / 2]), end - t)
        return self._plan

    def _extrapolated(self, t: float, target: float) -> float:
        """Equal steps to the next stop. Their span is a rung of a ladder, so that factors recur."""
        end, method = self._next_stop(t, target).end, Extrapolation(self._problem, self._scheme)
        while True:
            step = min(self._trial_step, end - t)
            step = self._problem.time_data.bounded(t, step, self._longest, target, self._cells)
            count = math.ceil((end - t) / step * (1 - 1e-9))
            plan = self._plan = Plan(t, end, (end - t) / count, count)
            rung, last_try = self._rung(plan.step), count >= 2**DEEPEST
            try:
                level, errors = method.step(self.level, plan.next(t), rung / MOST_SPANS)
                allowed, bounds = self._allowed(level)
                error = self._lasting(errors / allowed, rung, target - plan.next(t).end)
            except SolverError as failure:
                if last_try:
                    raise SolverError(f"At t = {t:.6g}, with any time step: {failure}") from failure
                error = _RUNG
            if error <= 1:
                self._trial_step = max(self._trial_step, _RUNG * rung) if error < _GROWS else rung
                self.level, self._range = level, bounds
                return plan.take(1)
            if last_try:
                raise StepError(
                    f"At t = {t:.6g} no time step meets the tolerance. Is u blowing up?"
                )
            self._meet_data(plan.next(t), error)
            self._trial_step = rung / _RUNG ** (1 if error < _RUNG**3 else 2)

    def _lasting(self, errors: Floats, rung: float, left: float) -> float:
        """The greatest of a step's `errors`, in so far as they last until u is next read.

        That is in the time `left`, or at once if there are probes. Backward Euler damps each mode
        of diffusion less than the equation does, but it would smear what a velocity carries.
        """
        cells = self.mesh._cell_map
        error, span, times, enough = cells.max(np.abs(errors)), rung / MOST_SPANS, 1, 1.0
        if left > span and not (self.schedule.stepwise or self._problem.face_flux):
            span = self._rung(left) / MOST_SPANS
            times, enough = int(left / span), _GROWS
        # Once is always due, since the estimate takes the stiffest modes at their full size.
        before, margin = np.inf, 1 if self.schedule.stepwise else _MARGIN
        while times and enough < error < before / 2:
            errors, before, times = self._scheme.damped(errors, span), error, times - 1
            error = min(error, margin * cells.max(np.abs(errors)))
        return float(error)

    def _rung(self, length: float) -> float:
        """The least that is no shorter than `length`. The trial step is always one of them."""
        return self._trial_step * float(_RUNG) ** math.ceil(
            math.log(length / self._trial_step, _RUNG) - 1e-6
        )

    def _doubled(self, t: float, target: float) -> float:
        """Step doubling. Steps halve the interval, so that factors recur."""
        plan = self._next_stop(t, target)
        while True:
            plan = self._plan = plan.resized(min(self._trial_step, self._longest))
            try:
                level, error = self._try(plan.next(t))
            except SolverError as failure:
                if plan.count >= 2**DEEPEST:
                    raise SolverError(f"At t = {t:.6g}, with any time step: {failure}") from failure
                self._trial_step = plan.step / 4
                continue
            # The error of a step goes as its square, or as its cube for θ = ½.
            change = (0.8 / max(error, 1e-6)) ** (1 / 3 if self._theta == 0.5 else 1 / 2)
            self._trial_step = plan.step * float(np.clip(change, 1 / 16, 4.01))
            if error <= 1:
                self._trial_step, self.level = max(self._trial_step, plan.step), level
                return plan.take(1)
            if plan.count >= 2**DEEPEST:
                raise StepError(
                    f"At t = {t:.6g} no time step meets the tolerance. Is u blowing up?"
                )
            self._meet_data(plan.next(t), error)

    def _meet_data(self, step: Interval, error: float) -> None:
        """A step that fails badly may have met a pulse that no sample did, and has no scale yet."""
        if self._problem.time_data and error * self._tolerance > 0.1:
            self._foresee(np.array([float(step.inner_ends[1])]), self._longest)

    def _try(self, step: Interval) -> tuple[TimeLevel, float]:
        """Return the next level, and its error as a share of the tolerance."""
        whole = self._step(self.level, step)
        halves = reduce(self._step, step.halves(), self.level)
        (allowed, bounds), size = self._allowed(halves), self.mesh.n_cells
        error = self.mesh._cell_map.max(np.abs(halves.values - whole.values)[:size]) / allowed
        if error <= 1:
            self._range = bounds
        return halves, float(error)

    def _allowed(self, level: TimeLevel) -> tuple[float, Floats]:
        """The error that a step to this `level` may have, and the range of u with it."""
        low, high = self.mesh._cell_map.span(level.values[: self.mesh.n_cells])
        low, high = min(self._range[0], low), max(self._range[1], high)
        allowed = self._tolerance * (high - low) + 1e-12 * max(-low, high) + 1e-300
        return allowed, np.array([low, high])

    def _foresee(self, times: Floats, length: float) -> None:
        """Widen the range by what the data of these `times` may bring within some `length`."""
        span = self._rung(length) / MOST_SPANS if self._extrapolates else length
        values = self._scheme.outlook(self.level, times, span)
        self._range = np.array(
            [values.min(initial=self._range[0]), values.max(initial=self._range[1])]
        )


def read_well(
    problem: AdvectionDiffusion,
    well: Completion,
    t: float,
    u: Floats,
    bore: Callable[[Completion, float, Floats], tuple[float, Floats]],
) -> dict[str, float]:
    """What a probe reads. `bore` gives the level and the rates of a well with a radius."""
    block = problem.exchanges[well.name]
    if block.discharge is not None:
        return {problem.field: well.mixed(u[well.cells], -block.values("discharge"))}
    if well.indices is None:
        return {problem.field: well.mean(u[well.cells]), "rate": well.setting("rate")(t)}
    level, rates = bore(well, t, u)
    return {problem.field: level, "rate": well.index_map.sum(rates)}


def check_time_options(theta: float, tolerance: float | None) -> None:
    """Check the options of the θ-scheme."""
    if number(theta, "theta", least=0) > 1:
        raise InputError(f"theta must be from 0 to 1, not {theta}.")
    if tolerance is not None:
        number(tolerance, "tolerance", least=1e-12)
