"""Explicit advection and implicit dispersion in turn (Strang, 1968)."""

from collections.abc import Callable
from dataclasses import replace

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.stepper import ExplicitStepper
from fvkit._implicit.advection_diffusion import AdvectionDiffusion
from fvkit._implicit.stepper import ImplicitStepper
from fvkit._implicit.theta import with_cell_values
from fvkit.conditions import Well
from fvkit.stepping import Budget, State
from fvkit.stepping._loop import Schedule
from fvkit.stepping._stepper import Plan, StateDict, pack_plan, plan_steps, unpack_plan

_BATCH = 16
_LEAST_STEPS = 100  # from t = 0: where the flow is slow, this bounds the error of splitting


class SplitStepper:
    """Takes half a step of advection, a whole one of dispersion, and the other half."""

    smooth = False
    state: Callable[..., State] = State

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
        self.mesh, self.points = self._advection.mesh, self._advection.points
        self.wells = self._advection.wells
        self.index_maps = {
            f"{part}.{name}": spread
            for part, stepper in self._parts.items()
            for name, spread in stepper.index_maps.items()
        }
        self._schedule = schedule
        self._plan: Plan | None = None
        if schedule.dt is not None:
            self._advection.check_step(schedule.dt, schedule.start)

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        dt, solution = self._schedule.dt, self._advection.solution
        self._advection.look_ahead(t, target)
        self._dispersion.level = with_cell_values(self._dispersion.level, solution.read())
        self._dispersion.look_ahead(t, target)
        if self._plan is None or not self._plan.left:
            # The few small cells at a well take several advective steps in each half.
            automatic = min(2 * self._advection.usual_step, target / _LEAST_STEPS)
            self._plan = plan_steps(t, target, dt or automatic, exact=dt is not None)
        end = self._plan.take(1)
        _reach(self._advection, t, (t + end) / 2)
        self._dispersion.level = with_cell_values(self._dispersion.level, solution.read())
        _reach(self._dispersion, t, end)
        solution.write(self._dispersion.level.values)
        _reach(self._advection, (t + end) / 2, end)
        return end, 1

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return self._advection.fields(cells)

    def at_well(self, well: Well) -> dict[str, float]:
        return self._advection.at_well(well)

    def budget(self) -> Budget:
        return self._advection.budget(also_through_faces=self._dispersion.level.entered)

    def memory(self) -> StateDict:
        memory = pack_plan(self._plan, 0.0)
        for part, stepper in self._parts.items():
            memory |= {f"{part}.{name}": array for name, array in stepper.memory().items()}
        return memory

    def restore(self, memory: StateDict, t: float) -> None:
        self._plan, _ = unpack_plan(memory, t)
        for part, stepper in self._parts.items():
            own = (name for name in memory if name.startswith(f"{part}."))
            stepper.restore({name.partition(".")[2]: memory[name] for name in own}, t)

    @property
    def _parts(self) -> dict[str, ExplicitStepper | ImplicitStepper]:
        return {"advection": self._advection, "dispersion": self._dispersion}


def _reach(stepper: ExplicitStepper | ImplicitStepper, t: float, target: float) -> None:
    while t < target:
        t, _ = stepper.advance(t, target, _BATCH)
