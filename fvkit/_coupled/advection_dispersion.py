"""Explicit advection and implicit dispersion, by Strang splitting."""

from dataclasses import replace
from functools import partial

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.stepper import ExplicitStepper
from fvkit._forcing.time_data import next_time
from fvkit._forcing.wells import Completion
from fvkit._implicit.dispersion import Dispersion
from fvkit._intervals import Interval
from fvkit.stepping import Budget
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
    unpack_plan,
)

_BATCH = 16


class SplitStepper(Stepper):
    """Takes half a step of advection, a whole one of dispersion, and the other half."""

    def __init__(
        self, advective: ExplicitProblem, tensors: Floats, tolerance: float, schedule: Schedule
    ) -> None:
        if schedule.dt is not None:
            advective = replace(advective, local_steps=False)
        self._advection = advection = ExplicitStepper(advective, replace(schedule, dt=None))
        super().__init__(advection.mesh, schedule, wells=advection.wells)
        self._dispersion = Dispersion(advective.exchanges, tolerance)
        self._dispersion.set_tensors(tensors, schedule.start)
        self._capacities, self._data = advective.capacities, advective.time_data
        self._entered: Floats = np.zeros(len(self.mesh.boundary_faces))  # by dispersion
        self._watched, self._crossed = np.empty(0, int), np.empty(0)
        self.index_maps = prefixed("advection", advection.index_maps)
        self.index_maps["dispersion.entered"] = advective.boundary.conditions.index_map
        self._plan: Plan | None = None
        self._data.warn_if_unresolved(
            schedule.start, schedule.until, schedule.dt, advective.initial
        )
        if schedule.dt is not None:
            advection.check_step(schedule.dt, schedule.start)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        dt = self.schedule.dt
        self._advection.look_ahead(t, target)
        if dt and not (self._plan and self._plan.left):
            self._plan = plan_steps(t, target, dt, exact=True)
        elif not (self._plan and self._plan.left):
            # The few small cells at a well take several advective steps in each half.
            end, usual = next_time(self._data.breaks, t, target), 2 * self._advection.usual_step
            self._plan = self._dispersion.plan(self._capacities, t, end, target, usual)
        step = self._plan.next(t)
        strang(partial(_advance, self._advection), self._disperse)(step)
        return self._plan.take(1), 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return self._advection.fields(cells)

    def watch(self, faces: Indices) -> None:
        self._advection.watch(faces)
        self._watched, self._crossed = faces, np.zeros(len(faces))

    def crossed(self) -> dict[str, Floats]:
        dispersed, self._crossed = self._crossed, np.zeros(len(self._watched))
        return {"discharge": self._advection.crossed()["discharge"] + dispersed}

    def at_well(self, well: Completion) -> dict[str, float]:
        return self._advection.at_well(well)

    def budget(self) -> Budget:
        return self._advection.budget(also_through_faces=self._entered)

    def state_dict(self) -> StateDict:
        own = pack_plan(self._plan, 0.0) | {"dispersion.entered": self._entered}
        return own | prefixed("advection", self._advection.state_dict())

    def restore(self, saved: StateDict, t: float) -> None:
        (self._plan, _), self._entered = unpack_plan(saved, t), saved["dispersion.entered"]
        self._advection.restore(part_of("advection", saved), t)

    def _disperse(self, step: Interval) -> None:
        values, crossed = self._dispersion.step(
            self._advection.get_values(), self._capacities, step
        )
        self._advection.set_values(values)
        self._entered = self._entered - crossed[self.mesh.boundary_faces]
        self._crossed += crossed[self._watched]


def _advance(stepper: Stepper, step: Interval) -> None:
    t = step.start
    while t < step.end:
        t, _ = stepper.advance(t, step.end, _BATCH)
