"""Explicit time steps for a scalar conservation law.

The step follows from the fastest wave over a range of values: at first that of the initial and
boundary data. A step that leaves the range is undone, and taken again for a wider one.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.flux_table import is_defined
from fvkit._explicit.scalar.local_steps import COURANT_SHARES, Subcycling
from fvkit._explicit.scalar.multirate import MultirateLevels
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.solution import Solution
from fvkit._explicit.scalar.stencil import ExchangeLinks, build_graph
from fvkit._explicit.scalar.stiff_fronts import warn_of_stiff_front
from fvkit._explicit.scalar.sweep import Sweep
from fvkit._forcing.time_data import LEAST_STEPS, TimeData, next_time, sample_times
from fvkit._forcing.wells import Completion
from fvkit._intervals import Interval, When
from fvkit._mpi import SERIAL
from fvkit._results.budget import budget_of
from fvkit.conditions import Dirichlet, Neumann, NoFlow
from fvkit.errors import StepError
from fvkit.stepping import Budget
from fvkit.stepping._splitting import strang
from fvkit.stepping._stepper import (
    Plan,
    Schedule,
    StateDict,
    Stepper,
    pack_plan,
    plan_steps,
    refuse_blow_up,
    refuse_unstable,
    unpack_plan,
)

# A stiff source takes steps of its own, rather than shorten the stable step beyond this share. The
# error of splitting is then below that of the mesh, which cannot resolve the source's layers.
_STIFF_SHARE = 0.25


class _RejectedStepError(Exception):
    """The step must be taken again: its `values` left the range, or the waves became faster."""

    def __init__(self, values: Floats | None = None) -> None:
        self.values = values


class ExplicitStepper(Stepper):
    """Steps an `ExplicitProblem`."""

    def __init__(self, problem: ExplicitProblem, schedule: Schedule) -> None:
        conditions, exchanges = problem.boundary.conditions, problem.exchanges
        super().__init__(conditions.mesh, schedule, wells=exchanges.wells)
        self._problem, mesh = problem, self.mesh
        closed, fixed = conditions.where(Neumann, NoFlow), conditions.where(Dirichlet)
        leaving = exchanges.values("discharge", schedule.start) <= 0
        links = ExchangeLinks(
            exchanges.cells,
            open=np.concatenate([~closed & ~fixed, leaving | exchanges.lacking("outside")]),
            closed=np.concatenate([closed, np.zeros_like(leaving)]),
        )
        self._fixed = ~links.open & ~links.closed
        self._sweeps = [
            Sweep(build_graph(mesh, problem.capacities, links, part), problem.flux, problem.scheme)
            for part in problem.parts
        ]
        self.solution = Solution(mesh, problem.initial, len(self._fixed))
        self._reaction = replace(problem.reaction, order=self.solution.order)
        self._reacted = problem.reaction.no_amounts()
        self._timed, self._unsteady = bool(TimeData.of(exchanges.data)), problem.face_flux.variables
        self._varying = np.append(
            closed & False, exchanges.by_link(lambda b: bool(TimeData.of(b.data)))
        )
        for slots, field in (*problem.boundary.outside.fields, *problem.boundary.inflow.fields):
            self._varying[slots] = bool(field.variables)
        self._plan: Plan | None = None
        self._rate, self._courant_limit = 0.0, np.inf
        self._fastest_cell: int | None = None
        self._usual: tuple[Floats | None, float] = None, 0.0  # of these rates
        self.index_maps = dict.fromkeys(("initial", "values"), mesh._cell_map)
        self.index_maps["entered"] = exchanges.index_map
        self._initial, self._horizon = problem.initial, schedule.start
        self._sampled_step, self._subcycling = np.inf, Subcycling()
        self._data_range = mesh._cell_map.span(problem.initial)  # since the start of this run
        self._set_velocity(schedule.start)
        self._set_range(*self._data_range, schedule.start)
        self._load(schedule.start)
        self._check(schedule.start)
        self._watching = "u" in problem.reaction.source.variables
        self._watch_fronts(schedule.start)
        problem.time_data.warn_if_unresolved(
            schedule.start, schedule.until, schedule.dt, problem.initial
        )

    @property
    def limit(self) -> float:
        """The longest stable step, as far as is known."""
        return (self._courant_limit or 1.0) / self._rate if self._rate else np.inf

    @property
    def usual_step(self) -> float:
        """The automatic step, were it not for the quickest quarter of the cells."""
        sweep = self._sweeps[0]
        if self._usual[0] is not sweep.rates:
            self._usual = sweep.rates, sweep.graph.index_map.quantile(sweep.rates, 0.75)
        usual = self._usual[1]
        return min(self._problem.scheme.cfl / usual if usual else np.inf, self._sampled_step)

    @property
    def automatic_step(self) -> float:
        """The step that is taken when none is given."""
        problem = self._problem
        varying = problem.time_data or problem.reaction.active
        longest = self._horizon / LEAST_STEPS if varying else np.inf
        stable = problem.scheme.cfl * self.limit * 2**self._subcycling.depth
        return min(stable, longest, self._sampled_step)

    def look_ahead(self, t: float, horizon: float) -> None:
        """Sample the data up to the next output time, so that a step cannot skip a lull."""
        if horizon <= self._horizon:
            return
        self._horizon = horizon
        if self._timed and self._problem.flux.functions:
            times = sample_times(horizon, 256, t)
            self._admit((self._exchange_data(sample)[0] for sample in times), t)
        self._sample_velocity(t)
        self._check(t)
        self._follow_data(t)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        problem, dt = self._problem, self.schedule.dt
        self.look_ahead(t, target)
        target = target if dt else next_time(problem.time_data.breaks, t, target)
        while True:
            longest, explicit = self._reaction_steps(t, target)
            if self._plan and longest > max(explicit, 4 * self._plan.step):
                self._plan = None  # its steps were shortened for a source that is stiff by now
            if self._plan is None or not self._plan.left or self._plan.step > longest * (1 + 1e-6):
                length = dt or self._subcycling.cheapest_step(
                    target - t, min(self.automatic_step, longest)
                )
                self._plan = plan_steps(t, target, length, dt is not None)
            plan, step = self._plan, self._plan.next(t)
            self._load(t, step)
            if self._plan is None:  # the data has made the waves faster
                self._check(t)
                continue
            try:
                if problem.reaction.active or len(self._sweeps) > 1:
                    taken = self._split_step(step, stiff=step.length > explicit * (1 + 1e-6))
                else:
                    count = 1 if problem.time_data else min(plan.left, max_steps)
                    taken = self._sweep(self._sweeps[0], step, count)
            except _RejectedStepError as rejected:
                if rejected.values is not None:
                    self._widen(rejected.values, t)
                continue
            if plan.left == taken:
                self._watch_fronts(plan.end)
            if plan.left == taken and problem.may_grow_unseen:
                self._refuse_growth(target)
            return plan.take(taken), taken

    def get_values(self) -> Floats:
        return self.solution.read()

    def set_values(self, u: Floats) -> None:
        self.solution.write(u)

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return {self._problem.field: self.solution.read(cells)}

    def watch(self, faces: Indices) -> None:
        self.solution.watch(faces)

    def crossed(self) -> dict[str, Floats]:
        return {"discharge": self.solution.take_crossed()}

    def at_well(self, well: Completion) -> dict[str, float]:
        outflows = -self._problem.exchanges[well.name].values("discharge")
        return {self._problem.field: well.mixed(self.solution.read(well.cells), outflows)}

    def budget(self, also_through_faces: Floats | float = 0.0) -> Budget:
        problem, entered = self._problem, self.solution.entered.copy()
        entered[: len(self.mesh.boundary_faces)] += also_through_faces
        return budget_of(
            problem.exchanges,
            entered,
            others={name: sums * (self.mesh.rank == 0) for name, sums in self._reacted.items()},
            before=problem.capacities * self._initial,
            after=problem.capacities * self.solution.read(),
        )

    def state_dict(self) -> StateDict:
        return {
            "initial": self._initial,
            "values": self.solution.read(),
            "entered": self.solution.entered.copy(),
            "reacted": np.array(list(self._reacted.values())),
            "range": np.array([self._low, self._high, self._rate]),
            **pack_plan(self._plan, self._horizon),
        }

    def restore(self, saved: StateDict, t: float) -> None:
        self._initial, self.solution.entered = saved["initial"], saved["entered"].copy()
        self._reacted = dict(zip(self._reacted, saved["reacted"], strict=True))
        self.solution.write(saved["values"])
        self._data_range = SERIAL.span(np.append(saved["values"], self._data_range))
        low, high, rate = map(float, saved["range"])
        self._set_range(low, high, t)
        if self._unsteady:
            self._rate = rate
        self._plan, self._horizon = unpack_plan(saved, t)
        if self._plan and self._plan.step > self.limit * 2**self._subcycling.depth * (1 + 1e-6):
            self._plan = None  # it was made for local steps
        self._check(t)
        self._follow_data(t)

    def check_step(self, dt: float, t: float) -> None:
        """Refuse a step that is not stable."""
        refuse_unstable(dt, self.limit, self.mesh, self._fastest_cell, t, self._problem.remedy)

    def _check(self, t: float) -> None:
        scheme = self._problem.scheme
        if scheme.allow_unstable:
            return
        if self._courant_limit == 0:
            raise StepError(
                f"scheme={scheme.name!r} is unstable for this problem at any time step. "
                "Pass allow_unstable=True to run it all the same."
            )
        if self.schedule.dt is not None:
            self.check_step(self.schedule.dt, t)

    def _reaction_steps(self, t: float, target: float) -> tuple[float, float]:
        """The longest step that the reaction allows, and the longest that it takes explicitly."""
        reaction, read, dt = self._reaction, self.solution.own, self.schedule.dt
        if dt is not None or "u" not in reaction.source.variables:
            return reaction.longest_step(t, read, dt), np.inf
        usual, scale = min(self.automatic_step, target - t), max(-self._low, self._high)
        least = min(usual, _STIFF_SHARE * self._problem.scheme.cfl * self.limit)
        return reaction.automatic_step(t, read(), usual, least, scale)

    def _watch_fronts(self, t: float) -> None:
        """Warn once of a front that a stiff source holds."""
        if self._watching:
            rates, span = np.empty(self.mesh.n_cells), self.schedule.until - self.schedule.start
            rates[self.mesh._order] = sum(sweep.rates for sweep in self._sweeps)
            source, u = self._problem.reaction.source, self.solution.read()
            self._watching = not warn_of_stiff_front(source, u, rates, t, span)

    def _refuse_growth(self, t: float) -> None:
        """Stop if u has left the range of its data by more than that range's own width."""
        cells, values = self.mesh._cell_map, self.solution.read()
        low, high = cells.comm.span(np.array(self._data_range))
        excess, cell = cells.greatest(np.maximum(low - values, values - high))
        allowed = high - low + 1e-6 * max(high, -low)
        if excess > allowed and all(sweep.is_incompressible() for sweep in self._sweeps):
            raise StepError(
                f'limiter="unlimited" is unstable on this mesh: before t = {t:.6g}, u has left the '
                f"range of its data by {excess:.3g} in "
                f"{cells.comm.from_owner(cell, self.mesh._cell_at)}. Use the default limiter."
            )

    def _follow_data(self, t: float) -> None:
        """Keep the automatic step short enough for whatever varies in time, up to the horizon."""
        self._sampled_step, data = np.inf, self._problem.time_data
        if data and self.schedule.dt is None and self._horizon > t:
            u = self.solution.read()
            self._sampled_step = data.longest_step(t, self._horizon, u, self.automatic_step)

    def _exchange_data(self, t: When) -> tuple[Floats, Floats]:
        """The states beyond the outer links, and the fluxes imposed through them."""
        outside, inflows = self._problem.exchanges.outside(t), self._problem.exchanges.rates(t)
        if self._problem.may_grow_unseen:
            self._data_range = SERIAL.span(np.append(outside, self._data_range))
        return outside, inflows

    def _load(self, t: float, step: Interval | None = None) -> None:
        """Take all the data at time `t`, or whatever varies over a `step`."""
        if self._timed or step is None:
            outside, self._imposed = self._exchange_data(step or t)
            self.solution.set_outside(outside)
            self._admit([outside], t)
        if self._unsteady:
            self._set_velocity(step.middle if step else t)
            self._note_rates()

    def _admit(self, outsides: Iterable[Floats], t: float) -> None:
        """Make the range hold the states that are imposed. A linear flux needs no range."""
        low, high = self._low, self._high
        for imposed in (outside[self._fixed] for outside in outsides):
            low, high = imposed.min(initial=low), imposed.max(initial=high)
        if self._problem.flux.functions:
            low, high = self.mesh._comm.span(np.array([low, high]))
            if low < self._low or high > self._high:
                self._set_range(low, high, t)

    def _set_velocity(self, t: When) -> None:
        weights = self._problem.weights(t)
        for sweep in self._sweeps:
            sweep.set_velocity(weights)

    def _set_range(self, low: float, high: float, t: float) -> None:
        self._low, self._high, self._plan = float(low), float(high), None
        self._rate, self._courant_limit = 0.0, np.inf
        for sweep in self._sweeps:
            sweep.set_range(self._low, self._high)
        self._note_rates()
        self._sample_velocity(t)
        if self._problem.local_steps is not False and self.schedule.dt is None:
            self._set_levels()

    def _set_levels(self) -> None:
        problem, sweep = self._problem, self._sweeps[0]
        levels, self._subcycling = MultirateLevels.uniform(self.mesh.n_cells), Subcycling()
        if self._rate:
            order, forced = 1 + (problem.scheme.limiter is not None), bool(problem.local_steps)
            levels = MultirateLevels.of(
                sweep.graph, sweep.rates, self._rate * COURANT_SHARES[order]
            )
            shortest, steps = problem.scheme.cfl * self.limit, np.empty(self.mesh.n_cells)
            steps[self.mesh._order] = np.ldexp(shortest, levels.levels)
            longest = problem.reaction.longest_split(steps)
            work = levels.work(sweep.graph.index_map)
            self._subcycling = Subcycling.of(work, shortest, longest, order, forced)
        sweep.set_levels(levels.capped(self._subcycling.depth), self.solution)
        if self._reaction.order is not self.solution.order:
            self._reaction = replace(problem.reaction, order=self.solution.order)

    def _sample_velocity(self, t: float) -> None:
        """The peak of a varying velocity sets the step."""
        for sample in sample_times(self._horizon, 16, t) if self._unsteady else ():
            self._set_velocity(sample)
            self._note_rates()

    def _note_rates(self) -> None:
        for sweep in self._sweeps:
            rate, fastest = sweep.graph.index_map.greatest(sweep.rates)
            if rate > self._rate or sweep.courant_limit < self._courant_limit:
                self._rate = max(self._rate, rate)
                self._courant_limit = min(self._courant_limit, sweep.courant_limit)
                self._fastest_cell, self._plan = sweep.graph.cell_of(fastest), None

    def _sweep(self, sweep: Sweep, step: Interval, count: int = 1) -> int:
        """Take up to `count` steps, and at least one."""
        depth = self._subcycling.depth_of(step.length)
        if self._timed and depth:
            return self._step_with_local_data(sweep, step, depth)
        if taken := sweep.advance(self.solution, step.length, count, self._imposed, depth):
            return taken
        raise _RejectedStepError(self.solution.read(rejected=True))

    def _step_with_local_data(self, sweep: Sweep, step: Interval, depth: int) -> int:
        """Read each outer link's data over each step that its own cell takes."""
        t, end, dt = step
        times = [*(t + dt * np.arange(2**depth) / 2**depth).tolist(), end]
        levels = np.where(self._varying, sweep.exchange_levels(), depth)
        present = self.mesh._comm.max([(levels == k).any() for k in range(depth)])
        groups = {2**k: np.flatnonzero(levels == k) for k in range(depth) if present[k]}
        stride = min(groups, default=2**depth)
        for stage in range(0, 2**depth, stride):
            for length, links in groups.items():
                if stage % length == 0:
                    own = Interval(times[stage], times[stage + length], dt * length / 2**depth)
                    outside, inflows = self._exchange_data(own)
                    self._admit([outside], t)
                    self.solution.set_outside(outside, links)
                    self._imposed[links] = inflows[links]
            if self._plan is None:
                raise _RejectedStepError
            stages = range(stage, stage + stride)
            if sweep.take_stages(self.solution, dt, stages, self._imposed, depth) < stages.stop:
                raise _RejectedStepError(self.solution.read(rejected=True))
        return 1

    def _split_step(self, step: Interval, stiff: bool) -> int:
        """Take the sweeps between two half steps of the reaction."""
        undo, reacted = self.solution.undoer(), self._reacted
        sweeps = self._problem.splitting(*(partial(self._sweep, sweep) for sweep in self._sweeps))
        try:
            strang(partial(self._react, step, stiff), sweeps)(step)
        except _RejectedStepError:
            undo()
            self._reacted = reacted
            raise
        return 1

    def _react(self, whole: Interval, stiff: bool, half: Interval) -> None:
        solution = self.solution
        if self._problem.reaction.active:
            _, amounts = self._reaction.step(whole, half, solution.own(), stiff, solution.own(True))
            solution.current ^= 1
            self._reacted = {name: self._reacted[name] + amounts[name] for name in amounts}
            # A linear flux needs no range, and a value that is not finite shows in the amounts.
            if self._problem.flux.functions or not math.isfinite(amounts["source"].sum()):
                self._keep_range()

    def _keep_range(self) -> None:
        if not self.mesh._comm.all(self._sweeps[0].in_range(self.solution)):
            raise _RejectedStepError(self.solution.read())

    def _widen(self, escaped: Floats, t: float) -> None:
        """Stretch the range towards values that left it, but by no more than its own width.

        They may be far out only because the step was too long for the waves that they reveal.
        """
        refuse_blow_up(escaped, self.mesh, t)
        (least, most), low, high = self.mesh._cell_map.span(escaped), self._low, self._high
        width = max(high - low, 1e-3 * (max(most, high) - min(least, low)))
        self._set_range(
            -self._stretched(-low, -least, width, -1), self._stretched(high, most, width, 1), t
        )
        if self.schedule.dt is not None and self.schedule.dt > self.limit:
            self._set_range(min(low, least), max(high, most), t)
        self._check(t)

    def _stretched(self, end: float, reached: float, width: float, sign: int) -> float:
        if reached <= end:
            return end
        # Some room to spare saves tabulating the flux again at every step.
        wanted = end + min(max(2 * (reached - end), 0.05 * width), width)
        wanted = min(wanted, 0.0) if reached <= 0 else wanted
        for _ in range(30):
            if wanted <= reached or is_defined(self._problem.flux, sign * wanted):
                return wanted
            wanted = (wanted + reached) / 2
        return reached
