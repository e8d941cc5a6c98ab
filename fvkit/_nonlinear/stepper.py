"""A run of a residual: steps that are given, bounded by stability, or chosen by error control."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._forcing.time_data import LEAST_STEPS, next_time
from fvkit._intervals import Interval
from fvkit._nonlinear.newton import Newton
from fvkit._nonlinear.residual import Rates, Residual
from fvkit._nonlinear.stage import Evaluation
from fvkit._nonlinear.steps import Amounts, Increment, Steps, widened
from fvkit._results.budget import Budget, budget_of, joint_budget
from fvkit.errors import FvkitError, InputError, SolverError, StepError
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
_FIRST = 2.0**-14  # of the time to the next output: the first automatic step
_SLIGHT = 2.0**-20  # likewise: a step in which an unknown may start to vary, with any error
_MOST_HALVINGS = 30  # of a given step


class NewtonStepper(Stepper):
    """Steps a `Residual`. A single unknown may be reported as another `field`."""

    smooth = True
    has_source = True  # as an entry of the budget
    may_be_longer = ("values",)  # they held the faces of hybrid cells too

    def __init__(
        self,
        residual: Residual,
        schedule: Schedule,
        *,
        theta: float = 1.0,
        tolerance: float = 1e-3,
        field: str | None = None,
    ) -> None:
        balances, mesh = residual.balances, residual.mesh
        wells = [well for balance in balances for well in balance.exchanges.wells]
        super().__init__(mesh, schedule, residual.geometry.points, wells)
        self.residual, self._theta, self._tolerance, self._field = residual, theta, tolerance, field
        self._initial = {b.name: b.exchanges.with_held(schedule.start, b.initial) for b in balances}
        self._t = self._horizon = schedule.start
        ranges = np.array([mesh._cell_map.span(u) for u in self._initial.values()])
        self._steps = Steps(
            residual, Newton(residual), residual.guess(self._t, self._initial), ranges
        )
        self._is_balanced = self._is_restored = False
        cells, faces = np.zeros(mesh.n_cells), np.zeros(mesh.n_faces)
        links = [len(mesh.boundary_faces) + len(b.exchanges.cells) for b in balances]
        self.amounts = [Amounts(cells, np.zeros(size), cells, faces) for size in links]
        self._plan: Plan | None = None
        self._trial_step = self._longest = np.inf
        self._prefixes = [f"{name}." * (len(balances) > 1) for name in residual.names]
        self.index_maps = {"unknowns": residual.index_map}
        for prefix, balance in zip(self._prefixes, balances, strict=True):
            self.index_maps |= {
                prefix + key: mesh._cell_map for key in ("initial", "values", "stored", "added")
            }
            self.index_maps[prefix + "entered"] = balance.exchanges.index_map
        # Only a single equation has mapped exchanges.
        self._table = balances[0].exchanges
        self._gained: Floats | None = None
        self._present: tuple[Floats, Rates] | None = None
        if any(block.is_mapped for block in self._table.blocks):
            self._gained, self.index_maps["gained"] = np.zeros(links[0]), self._table.index_map
        residual.time_data.warn_if_unresolved(self._t, schedule.until, schedule.dt, self._initial)

    @property
    def x(self) -> Floats:
        """The vector of unknowns. At the start, whatever stores nothing is solved for."""
        if not self._is_balanced:
            self._balance()
        return self._steps.x

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        dt, data = self.schedule.dt, self.residual.time_data
        if not self._is_balanced:
            self._balance()
        if target > self._horizon:
            self._horizon = target
            self._follow_data(t)
            if data and dt is None:
                self._steps = self._steps.foreseeing(t, target)
        if self._theta < 0.5:
            end = target if dt else next_time(data.breaks, t, target)
            self._plan = plan_steps(t, end, self._explicit_step(t), exact=dt is not None)
        elif dt is None:
            return self._controlled(t, target), 1
        elif self._plan is None or not self._plan.left:
            self._plan = plan_steps(t, target, dt, exact=True)
        self._in_parts(self._plan.next(t))
        self._t = self._plan.take(1)
        return self._t, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        values = self.residual.cells(self.x)
        found = {self._field or name: values[name] for name in self.residual.listed}
        if self._gained is not None:
            found |= self._table.by_cell(self.present_rates().entered)
        return {name: everywhere[cells].copy() for name, everywhere in found.items()}

    def present_rates(self) -> Rates:
        """The terms of the first equation, with the data from before any jump at this time."""
        x, t = self.x, self._t * (1 - 4e-15)
        if self._present is None or self._present[0] is not x:
            self._present = x, self.residual.rates(t, x, self._steps.stage(t).scales)[1][0]
        return self._present[1]

    def budget(self) -> Budget:
        budgets = {}
        for balance, amounts in zip(self.residual.balances, self.amounts, strict=True):
            before = balance.storage.content(self._initial) if balance.storage else 0.0
            budgets[balance.name] = budget_of(
                balance.exchanges,
                amounts.entered,
                amounts.added if self.has_source else None,
                gained=self._gained,
                before=before,
                after=before + amounts.stored,
            )
        if self._field:
            return budgets[self.residual.names[0]]
        return joint_budget({name: budgets[name] for name in self.residual.listed})

    def watch(self, faces: Indices) -> None:
        self._watched = faces

    def crossed(self) -> dict[str, Floats]:
        names = ["discharge"] if len(self.amounts) == 1 else self.residual.names
        found = {
            name: own.crossed[self._watched] for name, own in zip(names, self.amounts, strict=True)
        }
        self.amounts = [own._replace(crossed=0 * own.crossed) for own in self.amounts]
        return found

    def state_dict(self) -> StateDict:
        saved, values = pack_plan(self._plan, self._horizon), self.residual.cells(self._steps.x)
        for k, (prefix, name) in enumerate(zip(self._prefixes, self.residual.names, strict=True)):
            own = {
                "initial": self._initial[name],
                "control": np.array([self._trial_step, *self._steps.ranges[k]]),
                "values": values[name],
                "stored": self.amounts[k].stored,
                "entered": self.amounts[k].entered,
                "added": self.amounts[k].added,
            }
            saved |= {prefix + key: array for key, array in own.items()}
        if self._gained is not None:
            saved["gained"] = self._gained
        beyond_cells = self.mesh._comm.any(self.residual.size > len(values) * self.mesh.n_cells)
        return saved | ({"unknowns": self._steps.x} if self._is_balanced and beyond_cells else {})

    def restore(self, saved: StateDict, t: float) -> None:
        def each(key: str) -> dict[str, Floats]:
            pairs = zip(self.residual.names, self._prefixes, strict=True)
            return {name: saved[prefix + key] for name, prefix in pairs}

        self._initial, control = each("initial"), np.array(list(each("control").values()))
        self._gained = None if self._gained is None else saved["gained"]
        totals = zip(*(each(key).values() for key in ("stored", "entered", "added")), strict=True)
        self.amounts = [Amounts._make([*own, np.zeros(self.mesh.n_faces)]) for own in totals]
        cells = {name: values[: self.mesh.n_cells] for name, values in each("values").items()}
        x = saved["unknowns"] if "unknowns" in saved else self.residual.guess(t, cells)
        self._steps, self._t = replace(self._steps, x=x, ranges=control[:, 1:]), t
        self._is_restored, self._trial_step = True, float(control[0, 0])
        self._is_balanced = "unknowns" in saved or self.mesh._comm.all(
            len(x) == len(cells) * self.mesh.n_cells
        )
        self._plan, self._horizon = unpack_plan(saved, t)
        self._follow_data(t)

    def accept(self, step: Interval, increment: Increment) -> None:
        """Take a step that has been solved for."""
        end = increment.end
        self.residual.check(end.state)
        self._steps = replace(self._steps, x=end.x, ranges=widened(self._steps.ranges, end.state))
        for balance, own in zip(self.residual.balances, increment.amounts, strict=True):
            if held := balance.held:  # its link also gives what such a cell gains
                own.entered[held.links] += own.stored[held.cells]
        if self._gained is not None:
            self._gained = self._gained + np.maximum(increment.amounts[0].entered, 0)
        self.amounts = list(map(Amounts.plus, self.amounts, increment.amounts))

    def _balance(self) -> None:
        residual, steps = self.residual, self._steps
        state = residual.state(self._t, residual.split(steps.x), {})
        residual.check(state)
        steps = replace(steps, ranges=widened(steps.ranges, state))
        # Where that cannot be done, as if a constraint fixes another unknown, the first step does.
        with suppress(SolverError):
            found = steps.balanced(self._t)
            steps = replace(steps, x=found.x, ranges=widened(steps.ranges, found.state))
        self._steps, self._is_balanced = steps, True
        if not self._is_restored:
            self._initial = residual.cells(steps.x)

    def _follow_data(self, t: float) -> None:
        data, horizon = self.residual.time_data, self._horizon
        if data and self.schedule.dt is None and horizon > t:
            straight = data.longest_step(t, horizon, self.residual.cells(self._steps.x))
            self._longest = min(horizon / LEAST_STEPS, straight)

    def _in_parts(self, step: Interval, halvings: int = 0) -> None:
        try:
            increment = self._steps.theta(step, self._theta)
        except SolverError as error:
            if halvings == _MOST_HALVINGS:
                raise _impasse(step.start, error) from error
        else:
            return self.accept(step, increment)
        for half in step.halves():
            self._in_parts(half, halvings + 1)

    def _explicit_step(self, t: float) -> float:
        """Return a step for θ < ½, which is the one given if that is stable."""
        if self.schedule.dt is not None and self.schedule.allow_unstable:
            return self.schedule.dt
        (own, fastest), cells, theta = self._steps.stiffness(t), self.mesh._cell_map, self._theta
        drain, (mode, cell) = cells.max(own), cells.greatest(fastest)
        with np.errstate(divide="ignore"):
            bounded, stable = 1 / np.array([(1 - theta) * drain, (1 - 2 * theta) * mode])
        if self.schedule.dt is None:
            return min(_SAFETY * min(bounded, stable), self._horizon / LEAST_STEPS, self._longest)
        refuse_unstable(self.schedule.dt, stable, self.mesh, cell, t, ", or use theta >= 0.5")
        return self.schedule.dt

    def _controlled(self, t: float, target: float) -> float:
        """Steps halve the interval, so that a preconditioner serves for many."""
        if self._plan is None or not self._plan.left:
            end = next_time(self.residual.time_data.knots, t, target)
            self._plan = Plan(t, end, end - t, 1)
        if is_first := self._trial_step == np.inf:
            self._trial_step = _FIRST * (target - t)
        while True:
            wanted, u = self._plan.resized(self._trial_step), self.residual.cells(self._steps.x)
            longest = self.residual.time_data.bounded(t, wanted.step, self._longest, target, u)
            plan = self._plan = wanted.resized(longest)
            step, last_try = plan.next(t), plan.count >= 2**DEEPEST
            try:
                increment = self._steps.second_order(step)
            except SolverError as failure:
                if last_try:
                    raise _impasse(t, failure) from failure
                self._trial_step = plan.step / 4
                continue
            error = self._error(increment, step.length / target, is_first)
            change = float(
                np.clip((0.8 / max(error, 1e-9)) ** 0.5, 1 / 16, 4.01 if error < 1e-3 else 2.01)
            )
            if error <= 1:
                self.accept(step, increment)
                # A step that a knot has cut short says little about the next.
                kept = self._trial_step if plan.count == 1 and change > 2 else 0.0
                self._trial_step, self._t = max(plan.step * max(change, 1), kept), plan.take(1)
                return self._t
            if last_try:
                raise StepError(
                    f"At t = {t:.6g} no time step meets the tolerance. Is the solution blowing up?"
                )
            self._trial_step = plan.step * change

    def _error(self, increment: Increment, share: float, is_first: bool) -> float:
        """The estimated error over the tolerance, for a step that is this `share` of the time."""
        assert increment.errors is not None
        residual, cells, worst = self.residual, self.mesh._cell_map, 0.0
        before, after = self._steps.ranges, widened(self._steps.ranges, increment.end.state)
        for balance, rows, old, new in zip(
            residual.balances, residual.cell_rows, before, after, strict=True
        ):
            floor = 1e-9 * np.abs(new).max() + 1e-300
            if balance.storage is None or (np.ptp(old) <= floor and share <= _SLIGHT):
                continue
            allowed = self._tolerance * np.ptp(new) + floor
            worst = max(worst, cells.max(np.abs(increment.errors[rows])) / allowed)
            if is_first and np.ptp(old) > floor and share > _SLIGHT**2:
                # A step that damps all that would have grown shows no error.
                moved = cells.max(np.abs(increment.end.x[rows] - self._steps.x[rows]))
                worst = max(worst, (moved / (0.1 * np.ptp(old))) ** 2)
        return float(worst)


def _impasse(t: float, failure: SolverError) -> FvkitError:
    """If the shortest step cannot even read its data, then that is to blame."""
    if isinstance(failure.__cause__, InputError):
        return InputError(f"At t = {t:.6g} the run cannot go on. {failure}")
    return SolverError(f"At t = {t:.6g}, with any time step: {failure}")


def report(residual: Residual, found: Evaluation) -> Budget:
    """The budget of a steady state."""
    pairs = zip(residual.balances, found.rates, strict=True)
    budgets = {b.name: budget_of(b.exchanges, rates.entered, rates.added) for b, rates in pairs}
    return joint_budget({name: budgets[name] for name in residual.listed})
