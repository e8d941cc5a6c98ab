"""Explicit advection and implicit dispersion, by Strang splitting."""

from dataclasses import replace
from functools import partial

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.stepper import ExplicitStepper
from fvkit._forcing.time_data import LEAST_STEPS, next_time
from fvkit._forcing.wells import Completion
from fvkit._implicit.advection_diffusion import AdvectionDiffusion
from fvkit._implicit.stepper import ImplicitStepper
from fvkit._intervals import Interval
from fvkit.stepping import Budget
from fvkit.stepping._splitting import strang
from fvkit.stepping._stepper import (
    Plan,
    Schedule,
    StateDict,
    Stepper,
    pack_plan,
    plan_steps,
    unpack_plan,
)

_BATCH = 16


class SplitStepper(Stepper):
    """Takes half a step of advection, a whole one of dispersion, and the other half."""

    def __init__(
        self,
        advective: ExplicitProblem,
        dispersive: AdvectionDiffusion,
        tolerance: float,
        schedule: Schedule,
    ) -> None:
        if schedule.dt is not None:
            advective = replace(advective, local_steps=False)
        self._advection = ExplicitStepper(advective, replace(schedule, dt=None))
        # The maximum principle that a higher θ would keep does not hold on hybrid cells anyway.
        theta = 0.5 if dispersive.geometry.n_hybrid else None
        self._dispersion = ImplicitStepper(dispersive, theta, tolerance, schedule)
        super().__init__(dispersive.mesh, schedule, wells=self._advection.wells)
        self._parts = {"advection": self._advection, "dispersion": self._dispersion}
        for part, stepper in self._parts.items():
            self.index_maps |= {f"{part}.{name}": m for name, m in stepper.index_maps.items()}
        self._plan: Plan | None = None
        self._breaks = advective.time_data.breaks
        advective.time_data.warn_if_unresolved(
            schedule.start, schedule.until, schedule.dt, advective.initial
        )
        if schedule.dt is not None:
            self._advection.check_step(schedule.dt, schedule.start)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        dt = self.schedule.dt
        self._advection.look_ahead(t, target)
        self._dispersion.set_values(self._advection.get_values())
        self._dispersion.look_ahead(t, target)
        if self._plan is None or not self._plan.left:
            # The few small cells at a well take several advective steps in each half. Where the
            # flow is slow, the least number of steps bounds the error of splitting.
            automatic = min(2 * self._advection.usual_step, target / LEAST_STEPS)
            end = target if dt else next_time(self._breaks, t, target)
            self._plan = plan_steps(t, end, dt or automatic, exact=dt is not None)
        end = self._plan.take(1)
        strang(partial(_advance, self._advection), self._disperse)(Interval(t, end, end - t))
        return end, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return self._advection.fields(cells)

    def watch(self, faces: Indices) -> None:
        for stepper in self._parts.values():
            stepper.watch(faces)

    def crossed(self) -> dict[str, Floats]:
        carried, dispersed = (stepper.crossed()["discharge"] for stepper in self._parts.values())
        return {"discharge": carried + dispersed}

    def at_well(self, well: Completion) -> dict[str, float]:
        return self._advection.at_well(well)

    def budget(self) -> Budget:
        return self._advection.budget(also_through_faces=self._dispersion.level.entered)

    def state_dict(self) -> StateDict:
        saved = pack_plan(self._plan, 0.0)
        for part, stepper in self._parts.items():
            saved |= {f"{part}.{name}": array for name, array in stepper.state_dict().items()}
        return saved

    def restore(self, saved: StateDict, t: float) -> None:
        self._plan, _ = unpack_plan(saved, t)
        for part, stepper in self._parts.items():
            own = (name for name in saved if name.startswith(f"{part}."))
            stepper.restore({name.partition(".")[2]: saved[name] for name in own}, t)

    def _disperse(self, step: Interval) -> None:
        self._dispersion.set_values(self._advection.get_values())
        _advance(self._dispersion, step)
        self._advection.set_values(self._dispersion.get_values())


def _advance(stepper: Stepper, step: Interval) -> None:
    t = step.start
    while t < step.end:
        t, _ = stepper.advance(t, step.end, _BATCH)
