"""Presents either form of the method to the time loop."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._forcing.time_data import warn_of_short_pulses
from fvkit.engines.collapse._problem import CollapseProblem
from fvkit.engines.collapse._results import CollapseState, Particles
from fvkit.engines.collapse._staircase import Staircase, cell_means
from fvkit.stepping import Budget, State
from fvkit.stepping._stepper import (
    Plan,
    Schedule,
    StateDict,
    Stepper,
    pack_plan,
    plan_steps,
    unpack_plan,
)


class Form(Protocol):
    """A solution that can take steps: rows of particles, or levels on a grid."""

    default_step: float

    def step(self, start: float, end: float) -> Floats:
        """Take a step, and return what entered through each of the four sides."""

    def staircase(self) -> Staircase:
        """Return the solution, in arrays that later steps leave alone."""

    def particles(self) -> Callable[[], Particles] | None:
        """Return a function that lists the present particles, if there are any."""

    def memory(self) -> StateDict:
        """Return the solution and its levels, in arrays that later steps leave alone."""

    def restore(self, memory: StateDict) -> None:
        """Take up an earlier solution, and fit the default step to it."""


class CollapseStepper(Stepper):
    """Plans the steps of a `Form`, and keeps its budget."""

    def __init__(self, problem: CollapseProblem, form: Form, schedule: Schedule) -> None:
        super().__init__(problem.mesh, schedule)
        self._box, self._form, self._dt = problem.box, form, schedule.dt
        self._until, self._begun = schedule.until, False
        self._plan: Plan | None = None
        self._entered: Floats = np.zeros(4)
        self._stairs = form.staircase()
        self._means: Floats | None = None
        self._first_contents = self._contents()
        warn_of_short_pulses(self._box.conditions, self._until, self._dt or form.default_step)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        if self._plan is None or not self._plan.left:
            step = self._dt or self._form.default_step
            self._plan = plan_steps(t, target, step, exact=self._dt is not None)
        count = min(max_steps, self._plan.left)
        for _ in range(count):
            start, t = t, self._plan.take(1)
            self._entered += self._form.step(start, t)
        self._stairs, self._means = self._form.staircase(), None
        return t, count

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        self._begun = True
        if isinstance(cells, slice):
            return {"u": self._all_means()[cells].copy()}
        return {"u": cell_means(self._stairs, self.mesh, cells)}

    def budget(self) -> Budget:
        return self._box.budget(self._entered, self._first_contents, self._contents())

    def state_dict(self) -> StateDict:
        memory = pack_plan(self._plan, self._until) | {
            "entered": self._entered.copy(),
            "initial": self._first_contents,
            "step": np.array([self._until, self._form.default_step]),
        }
        # A checkpoint must match the sizes that a new stepper gives, but particles come and go.
        return memory | self._form.memory() if self._begun else memory

    def restore(self, memory: StateDict, t: float) -> None:
        self._form.restore(memory)
        until, step = memory["step"].tolist()
        if until == self._until:  # levels that were added on the way must not change the step
            self._form.default_step = step
        self._plan, _ = unpack_plan(memory, t)
        self._entered, self._first_contents = memory["entered"].copy(), memory["initial"]
        self._stairs, self._means = self._form.staircase(), None

    def _all_means(self) -> Floats:
        if self._means is None:
            self._means = cell_means(self._stairs, self.mesh)
        return self._means

    def _contents(self) -> Floats:
        return self._all_means() * self.mesh.volumes

    def state(self, **parts: Any) -> State:
        particles = self._form.particles()
        return CollapseState(**parts, _box=self._box, _stairs=self._stairs, _particles=particles)
