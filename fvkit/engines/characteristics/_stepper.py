"""One run on the grid."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit._forcing.time_data import warn_of_short_pulses
from fvkit._jit.compiler import compiled
from fvkit._results.budget import close_budget
from fvkit.engines.characteristics._bicharacteristic import bicharacteristic_step
from fvkit.engines.characteristics._five_point import SHARE_OF_BUTLERS_STEP, five_point_step
from fvkit.engines.characteristics._ghost_layer import GhostLayer
from fvkit.engines.characteristics._grid import BED, SURFACE, U, V, inside
from fvkit.engines.characteristics._reference_plane import FARTHEST_FOOT, reference_plane_step
from fvkit.errors import StepError, warn
from fvkit.stepping import Budget
from fvkit.stepping._stepper import Schedule, Stepper, plan_steps, refuse_unstable

METHODS = {
    "bicharacteristic": bicharacteristic_step,
    "reference-plane": reference_plane_step,
    "five-point": five_point_step,
}

_MOST_ROTATION = 0.5  # radians in a step, by Coriolis's force
_OPEN_REACH = 0.8  # in cells; near 1, a sweep is unstable where two open sides meet
_CFL = 0.9
_BORE = 0.1  # a change of the surface from one cell to the next, beside the depth


@dataclass(frozen=True, eq=False)
class GridProblem:
    """What does not change. `start` is padded."""

    ghosts: GhostLayer
    start: Floats
    method: str


@compiled
def _diagnose(
    water: Floats, dx: float, dy: float, columns: float, rows: float, g: float
) -> tuple[float, int, float, int, int]:
    """Find the highest Courant number for dt = 1, the steepest step, and a point that is unfit.

    A foot may be so many `columns` and `rows` away. They are 0 for Butler's method, whose limit
    by von Neumann's analysis is a circle.
    """
    rate, fastest, steepness, steepest = 0.0, 0, 0.0, 0
    ny, nx = water.shape[:2]
    for j in range(ny):
        for i in range(nx):
            surface, u, v = water[j, i, SURFACE], water[j, i, U], water[j, i, V]
            depth = surface - water[j, i, BED]
            if not u * u + v * v < g * depth < np.inf:
                return rate, fastest, steepness, steepest, j * nx + i
            c = np.sqrt(g * depth)
            along, across = (abs(u) + c) / dx, (abs(v) + c) / dy
            here = max(along / columns, across / rows) if rows else np.hypot(along, across)
            if here > rate:
                rate, fastest = here, j * nx + i
            west, south = water[j, max(i - 1, 0), SURFACE], water[max(j - 1, 0), i, SURFACE]
            step = max(abs(surface - west), abs(surface - south)) / depth
            if step > steepness:
                steepness, steepest = step, j * nx + i
    return rate, fastest, steepness, steepest, -1


@compiled
def _coriolis_and_friction(
    points: Floats, coriolis: Floats, drags: Floats, exponent: float, dt: float
) -> None:
    """Apply Coriolis's force and friction, exactly for a depth that does not change."""
    for j in range(points.shape[0]):
        for i in range(points.shape[1]):
            u, v, kept = points[j, i, U], points[j, i, V], 1.0
            if drags[j, i]:
                depth = points[j, i, SURFACE] - points[j, i, BED]
                kept /= 1 + dt * drags[j, i] * np.hypot(u, v) / depth**exponent
            cosine, sine = kept * np.cos(coriolis[j, i] * dt), kept * np.sin(coriolis[j, i] * dt)
            points[j, i, U], points[j, i, V] = cosine * u + sine * v, cosine * v - sine * u


class GridStepper(Stepper):
    """The values at the centres of the cells, as they advance."""

    smooth = True

    def __init__(self, problem: GridProblem, schedule: Schedule) -> None:
        dt = schedule.dt
        self._problem, self._dt, self._grid = problem, dt, problem.ghosts.grid
        super().__init__(self._grid.mesh, schedule)
        self._now, self._spare = problem.start.copy(), problem.start.copy()
        forces = self._forces = problem.ghosts.forces
        self._forced = bool(forces.coriolis.any() or forces.drags.any())
        self._reach = (0.0, 0.0)
        if problem.method == "reference-plane":
            closed = problem.ghosts.walls.all()
            self._reach = (float(FARTHEST_FOOT), 1.0) if closed else (_OPEN_REACH, _OPEN_REACH)
        rotation = np.abs(forces.coriolis).max()
        self._longest = _MOST_ROTATION / rotation if rotation else np.inf
        self._warned = False
        self._check_flow(0.0)
        if dt is not None:
            self._refuse_unstable(dt, 0.0)
        warn_of_short_pulses(problem.ghosts.boundary, schedule.until, dt or _CFL * self._limit)
        self._inflows = problem.ghosts.fill(self._now, 0.0)
        self._entered: Floats = np.zeros(len(self._inflows))

    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        taken = 0
        while t < target and taken < max_steps:
            plan = plan_steps(t, target, self._dt or _CFL * self._limit, self._dt is not None)
            self._refuse_unstable(plan.step, t)
            t, taken = plan.take(1), taken + 1
            self._step(plan.step, t)
        return t, taken

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        rows, columns = np.divmod(self._grid.places[cells], self._grid.cells.shape[1])
        values = inside(self._now)[rows, columns]
        surface, velocity = values[:, SURFACE].copy(), values[:, [U, V]]
        return {"depth": surface - values[:, BED], "surface": surface, "velocity": velocity}

    def budget(self) -> Budget:
        before, after = (
            (inside(points)[..., SURFACE] - inside(points)[..., BED]) * np.prod(self._grid.spacing)
            for points in (self._problem.start, self._now)
        )
        return close_budget(self._problem.ghosts.boundary, self._entered, {}, before, after)

    def state_dict(self) -> dict[str, Floats]:
        now, entered = self.fields(slice(None)), self._entered.copy()
        return {"surface": now["surface"], "velocity": now["velocity"], "entered": entered}

    def restore(self, memory: dict[str, Floats], t: float) -> None:
        water = np.column_stack([memory["surface"], memory["velocity"]])
        inside(self._now)[..., [SURFACE, U, V]] = water[self._grid.cells]
        self._entered = memory["entered"].copy()
        self._check_flow(t)
        self._inflows = self._problem.ghosts.fill(self._now, t)

    def _step(self, dt: float, end: float) -> None:
        problem, forces = self._problem, self._forces
        half_step = (forces.coriolis, forces.drags, forces.exponent, dt / 2)
        if self._forced:
            _coriolis_and_friction(self._now, *half_step)
        METHODS[problem.method](self._now, self._spare, dt, self._grid.spacing, forces.g)
        self._now, self._spare = self._spare, self._now
        if self._forced:
            _coriolis_and_friction(self._now, *half_step)
        self._check_flow(end)
        inflows = problem.ghosts.fill(self._now, end)
        self._entered += dt * (self._inflows + inflows) / 2
        self._inflows = inflows

    def _check_flow(self, t: float) -> None:
        """Refuse a flow that the method cannot carry, and find the longest stable step."""
        cells = self._grid.cells.ravel()
        rate, fastest, steepness, steepest, unfit = _diagnose(
            inside(self._now), *self._grid.spacing, *self._reach, self._forces.g
        )
        if unfit >= 0:
            raise StepError(
                f"The flow is dry or supercritical at t = {t:.6g} in cell {cells[unfit]} at "
                f"{place(self.points[cells[unfit]])}. Use fv.ShallowWater."
            )
        if steepness > _BORE and not self._warned:
            self._warned = True
            warn(
                f"At t = {t:.6g} the surface changes by {steepness:.0%} of the depth from one cell "
                f"to the next, at {place(self.points[cells[steepest]])}. Characteristics do not "
                "give a bore its speed: refine the mesh, or use fv.ShallowWater."
            )
        share = SHARE_OF_BUTLERS_STEP if self._problem.method == "five-point" else 1
        self._limit, self._fastest = min(share / rate, self._longest), int(cells[fastest])

    def _refuse_unstable(self, dt: float, t: float) -> None:
        refuse_unstable(dt, self._limit, self.mesh, self._fastest, t, ", or make it smaller")
