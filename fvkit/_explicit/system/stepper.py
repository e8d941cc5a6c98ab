"""Explicit time steps for a system. A step that leaves an inadmissible state is taken again."""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, first, place
from fvkit._explicit.blocks.clock import StepLimits, limiting_rate, next_substep
from fvkit._explicit.blocks.levels import local_steps_pay
from fvkit._explicit.system.checks import complex_waves, sample_cells
from fvkit._explicit.system.conditions import SystemBoundary
from fvkit._explicit.system.physics import Physics
from fvkit._explicit.system.solver import SystemSolver
from fvkit._explicit.system.source import Source
from fvkit._forcing.time_data import LEAST_STEPS, TimeData, next_time
from fvkit._intervals import Interval, When
from fvkit._results.budget import Budget, close_budget, joint_budget
from fvkit.errors import InputError, StepError
from fvkit.mesh import Mesh
from fvkit.stepping._stepper import Schedule, StateDict, Stepper, plan_steps, refuse_unstable

_WIDENINGS, _HALVINGS = 3, 10  # of the patch of first order, and of the step, before giving up


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemProblem:
    """A checked `HyperbolicSystem`. Its arrays have a row for each variable."""

    mesh: Mesh
    physics: Physics
    initial: Floats
    values: Floats  # at first
    scales: Floats
    boundary: SystemBoundary
    source: Source | None
    second_order: bool
    cfl: float
    local_steps: bool | None

    @cached_property
    def boundary_data(self) -> TimeData:
        return TimeData.of(field for _, _, field in self.boundary.data)

    @cached_property
    def time_data(self) -> TimeData:
        terms = (term for _, term in self.source.terms) if self.source else ()
        return TimeData.of([*self.boundary_data.items, *terms])

    def outside(self, t: When, scales: Floats) -> tuple[Indices, Floats, Floats]:
        """The slots with an outer state, its variables and its speeds."""
        mesh, physics, n, given = self.mesh, self.physics, self.physics.size, self.boundary(t)
        slots = np.flatnonzero(~np.isnan(given).all(axis=0))
        faces, given = mesh.boundary_faces[slots], given[:, slots]
        inside = self.values[:, mesh.face_cells[faces, 0]]
        coefficients, free = inside[n : n + len(physics.coefficients)], np.isnan(given)
        unknowns = physics.unknowns_of(np.where(free, inside[:n], given), coefficients)
        values, normals = physics.values_of(unknowns, coefficients), np.zeros((2, len(slots)))
        normals[: mesh.dim] = -mesh.face_normals[faces].T
        speeds = physics.wave_speeds(values, normals, scales)
        if (k := first(np.isnan(speeds[0]))) is not None:
            raise InputError(
                f"boundary: the state outside {place(mesh.face_centers[faces[k]])} is not "
                f"admissible at t = {float(t or 0):.6g}: "
                f"{physics.describe(unknowns[:, k], values[:, k])}."
            )
        return slots, np.where(free, np.nan, values[:n]), speeds


class SystemStepper(Stepper):
    """Steps a `SystemProblem`."""

    def __init__(self, problem: SystemProblem, schedule: Schedule) -> None:
        super().__init__(problem.mesh, schedule)
        self._problem, self._physics, self._dt = problem, problem.physics, schedule.dt
        self.solver = SystemSolver(self.mesh, self._physics, problem.boundary, problem.second_order)
        self.index_maps = dict.fromkeys(("unknowns", "initial", "added"), self.mesh._cell_map)
        self.index_maps["faces"] = problem.boundary.conditions.index_map
        self._initial = problem.initial
        self._added = np.zeros_like(self._initial) if problem.source else None
        self._horizon, self._longest = schedule.start, np.inf  # a step that suits the data so far
        self._start(problem.initial, problem.scales, schedule.start)
        for function in problem.time_data.functions:
            if function.is_series:  # a record that is too short fails now
                function.function(np.array([schedule.start, schedule.until]))
        problem.time_data.warn_if_unresolved(schedule.start, schedule.until, schedule.dt)
        self._local = not (self._dt or problem.source) and problem.local_steps is not False
        if self._local and problem.local_steps is None:
            self._local = local_steps_pay(self.mesh, self.solver.gain_from_levels)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        problem, end = self._problem, target
        if not self._dt and (problem.time_data or problem.source):
            if target > self._horizon:
                self._horizon = target
                self._longest = min(target / LEAST_STEPS, problem.time_data.longest_step(t, target))
            end = next_time(problem.time_data.breaks, t, target)
        saved = self._snapshot()
        reached, taken = self._steps(t, end, max_steps, self._longest)
        if self._failed:
            good = taken - (self.solver.clock["substep"] == 0)
            if good > 0:  # the failing step is left for the next call, so batches change nothing
                self._roll_back(saved)
                return self._steps(t, end, int(good), self._longest)
            reached, taken = self._retry(t, reached, end, saved)
        if reached >= target:
            self._check_hyperbolic(reached)
        return reached, taken

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return self._physics.fields(self.solver.unknowns(cells), self.solver.values(cells))

    def watch(self, faces: Indices) -> None:
        self.solver.watch(faces)

    def crossed(self) -> dict[str, Floats]:
        names = self._physics.unknowns if self._physics.size > 1 else ["discharge"]
        return dict(zip(names, self.solver.take_crossed(), strict=True))

    def budget(self) -> Budget:
        conditions, volumes = self._problem.boundary.conditions, self.mesh.volumes
        entered, after, budgets = self.solver.accounts()[:, :, 0].T, self.solver.unknowns(), {}
        for k, name in enumerate(self._physics.unknowns):
            others = {}
            if self._added is not None:
                others["source"] = self.mesh._cell_map.without_ghosts(volumes * self._added[k])
            held = volumes * self._initial[k], volumes * after[k]
            budgets[name] = close_budget(conditions, entered[k], others, *held)
        return joint_budget(budgets)

    def state_dict(self) -> StateDict:
        return {
            "unknowns": self.solver.unknowns().T,
            "initial": self._initial.T,
            **({} if self._added is None else {"added": self._added.T}),
            "faces": self.solver.accounts(),
            "scales": self.solver.scales.copy(),
            "plan": np.array([self._horizon, self._longest]),
        }

    def restore(self, saved: StateDict, t: float) -> None:
        self._initial = saved["initial"].T
        self._added = None if self._added is None else saved["added"].T
        self.solver.set_accounts(saved["faces"])
        self._start(saved["unknowns"].T, saved["scales"], t)
        if "plan" in saved:
            self._horizon, self._longest = map(float, saved["plan"])

    @property
    def _failed(self) -> bool:
        return not self.solver.clock["rate"] < np.inf

    def _start(self, unknowns: Floats, scales: Floats, t: float) -> None:
        self.solver.scales[:] = scales
        self.solver.fill(unknowns)
        if self._failed:
            self._stop(t)
        if not self._problem.boundary_data:
            self.solver.set_outside(*self._problem.outside(t, scales))

    def _snapshot(self) -> tuple[tuple[Floats, ...], Floats | None]:
        return self.solver.snapshot(), self._added

    def _roll_back(self, saved: tuple[tuple[Floats, ...], Floats | None]) -> None:
        self.solver.roll_back(saved[0])
        self._added = saved[1]

    def _steps(self, t: float, target: float, count: int, longest: float) -> tuple[float, int]:
        """Take from one to `count` steps, but stop at an inadmissible state."""
        problem, clock, taken = self._problem, self.solver.clock, 0
        while (not taken or clock["substep"]) and not self._failed:
            rate = limiting_rate(clock)
            automatic = min(problem.cfl / rate, longest) if rate else longest
            plan_steps(t, target, self._dt or automatic, False)  # or refuse
            lengths, span = self.solver.inverse_length_range, longest if self._local else 0.0
            limits = StepLimits(self._dt or 0.0, problem.cfl, longest, span, *lengths)
            if problem.source or problem.boundary_data:
                t, done = self._driven_substep(t, target, limits)
            else:
                reached, done = self.solver.march(t, target, count, limits)
                if reached == t:
                    self._refuse_step(t)
                t = reached
            taken += done
        return t, taken

    def _driven_substep(self, t: float, target: float, limits: StepLimits) -> tuple[float, int]:
        """One substep with its data, between two halves of the source (Strang, 1968)."""
        solver, problem = self.solver, self._problem
        saved = self._snapshot() if problem.source else None
        while True:
            dt, end = next_substep(solver.clock, t, target, limiting_rate(solver.clock), limits)
            step = Interval(t, end, dt)
            if problem.boundary_data:
                solver.set_outside(*problem.outside(step.middle, solver.scales))
            self._apply_source(step.halves()[0])
            reached, taken = solver.march(t, target, 0, limits._replace(dt=dt))
            if reached > t or self._failed:
                break
            # The data has made the waves faster, so try again with the step that they allow.
            shorter = max(min(problem.cfl / limiting_rate(solver.clock), dt / 1.1), dt / 8)
            if self._dt or not t + shorter > t:
                self._refuse_step(t)
            limits = limits._replace(longest=shorter)
            if saved:
                self._roll_back(saved)
            if problem.boundary_data:
                solver.forget_outside()
        if not self._failed:
            self._apply_source(step.halves()[1])
        if problem.boundary_data:
            solver.forget_outside()
        return (end, taken) if reached > t else (float(step), taken)

    def _apply_source(self, step: Interval) -> None:
        if self._problem.source and self._added is not None:
            before = self.solver.unknowns()
            after = self._problem.source.apply(before, step)
            self._added = self._added + (after - before)
            self.solver.fill(after)

    def _retry(
        self,
        t: float,
        reached: float,
        target: float,
        saved: tuple[tuple[Floats, ...], Floats | None],
    ) -> tuple[float, int]:
        """Take the step at first order where it failed, and then shorter too.

        This is limiting a posteriori (Clain, Diot and Loubère, 2011). At a small enough Courant
        number, the first-order HLL fluxes keep a convex set of states (Einfeldt et al., 1991).
        """
        flat, longest = np.zeros(self.mesh.n_cells, bool), self._longest
        widenings = _WIDENINGS if self._problem.second_order else 0
        halvings = 0 if self._dt else _HALVINGS
        while True:
            wrong = np.isinf(self.solver.rates())
            surged = not self.mesh._cell_map.any(wrong)  # the waves only became too fast
            flat = self._with_neighbours(flat | wrong)
            if widenings and not surged:
                widenings -= 1
            elif halvings:
                halvings, longest = halvings - (not surged), (reached - t) / 2
            else:
                (self._refuse_step if surged else self._stop)(reached)
            self._roll_back(saved)
            self.solver.set_first_order(flat)
            reached, taken = self._steps(t, target, 1, longest)
            if not self._failed:
                self.solver.set_first_order(np.zeros_like(flat))
                return reached, taken

    def _with_neighbours(self, cells: Mask) -> Mask:
        pairs = self.mesh.face_cells[self.mesh.face_cells[:, 1] >= 0]
        cells[pairs[cells[pairs].any(axis=1)]] = True
        return self.mesh._cell_map.update_ghosts(cells.astype(float)) > 0

    def _refuse_step(self, t: float) -> NoReturn:
        """The kernel would not take a step."""
        rate, cell = self.mesh._cell_map.greatest(self.solver.rates())
        limit = 1 / rate
        refuse_unstable(self._dt or 0, limit, self.mesh, cell, t, ", or make it smaller")
        raise StepError(
            f"At t = {t:.6g} the time step has fallen to {limit:.3g}. Look for a blow-up in "
            f"{self.mesh._comm.from_owner(cell, self.mesh._cell_at)}."
        )

    def _stop(self, t: float) -> NoReturn:
        """Say where the state is not admissible."""

        def explain(cell: int) -> str:
            cells = np.array([cell])
            unknowns, values = self.solver.unknowns(cells), self.solver.values(cells)
            slack = 0.01 if self._physics.speeds else 0.0  # or else the kernel has seen them
            reason = complex_waves(self._physics, values, self.solver.scales, self.mesh.dim, slack)[
                1
            ]
            reason = reason and f" The system is not hyperbolic there: {reason}."
            remedy = " Leave dt out, or make it smaller." * bool(self._dt)
            return (
                f"The state is not admissible at t = {t:.6g}, in {self.mesh._cell_at(cell)}: "
                f"{self._physics.describe(unknowns[:, 0], values[:, 0])}.{reason}{remedy}"
                " In a strong rarefaction, order=1 keeps a density positive."
            )

        raise StepError(self.mesh._cell_map.at_greatest(self.solver.rates(), explain))

    def _check_hyperbolic(self, t: float) -> None:
        """The kernel sees only the speeds that the user gives, or the eigenvalues' moments."""
        if self._physics.primitive is None:
            cells = sample_cells(values := self.solver.values())
            row, reason = complex_waves(
                self._physics, values[:, cells], self.solver.scales, self.mesh.dim
            )
            if reason:
                raise StepError(
                    f"The system is not hyperbolic at t = {t:.6g}, in "
                    f"{self.mesh._cell_at(cells[row])}: {reason}."
                )
