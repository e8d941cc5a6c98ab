"""What the time loop asks of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._forcing.wells import Completion
from fvkit._intervals import Interval
from fvkit._mpi import IndexMap
from fvkit._results.budget import Budget
from fvkit._results.state import State
from fvkit.errors import InputError, StepError
from fvkit.mesh import Mesh
from fvkit.mesh._interpolation import Sampler

_MAX_STEPS = 1e10
DEEPEST = 45  # halvings of an output interval

StateDict: TypeAlias = dict[str, Floats]
Readings: TypeAlias = tuple[Floats, dict[str, Floats]]  # times, and fields by cell and then by time


@dataclass(frozen=True)
class Schedule:
    """The times of a run."""

    until: float
    dt: float | None
    start: float = 0.0
    stepwise: bool = False  # whether probes read every step
    allow_unstable: bool = False  # whether a given dt is taken even so


class Stepper(ABC):
    """The changing part of one run. Its steps must not depend on when the run is to end."""

    smooth = False  # whether the fields may be extrapolated to the boundary
    may_be_longer: tuple[str, ...] = ()  # entries in which older checkpoints have more rows
    may_be_missing: tuple[str, ...] = ()  # and those that they lack
    review: Callable[[dict[str, Floats]], bool] | None = None  # of each state, until it has warned

    def __init__(
        self,
        mesh: Mesh,
        schedule: Schedule,
        points: Floats | None = None,
        wells: Sequence[Completion] = (),
    ) -> None:
        self.mesh, self.schedule, self.wells = mesh, schedule, wells
        self.points = mesh.centroids if points is None else points
        self.index_maps: dict[str, IndexMap] = {}  # of the `state_dict`'s distributed entries

    @abstractmethod
    def advance(self, t: float, target: float, max_steps: int) -> tuple[float, int]:
        """Take at least one step towards `target`, never past it; return the time and the count."""

    @abstractmethod
    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        """Return new arrays of the present values in `cells`."""

    @abstractmethod
    def budget(self) -> Budget:
        """Return the budget so far."""

    @abstractmethod
    def state_dict(self) -> StateDict:
        """Return all that the run needs to go on, in the mesh's order. Checkpoints store it."""

    @abstractmethod
    def restore(self, saved: StateDict, t: float) -> None:
        """Go on from time `t`. Entries named "plan" are missing if the output times differ."""

    def state(self, **parts: Any) -> State:
        """Add whatever else the model reports."""
        if self.review and self.review(parts["fields"]):
            self.review = None
        return State(**parts)

    def inherit(self, state: State) -> None:  # noqa: B027
        """Take what is not initial data from a `state` that the run starts afresh from."""

    def usable(self, sampler: Sampler, fields: dict[str, Floats]) -> Mask | None:
        """Flag the cells from which probes may interpolate, if not all.

        The `fields` there are by cell and then by step, and so are the flags.
        """
        return None

    def gauge(self, cells: Indices, most: int) -> Callable[[], Readings] | None:
        """If the kernels can, have them note the fields in `cells` after every step from now on.

        Returns a function that takes those of the last `advance`, which has at `most` so many.
        """
        return None

    def watch(self, faces: Indices) -> None:
        """From now on, sum what crosses these sorted faces. It is called at most once."""
        raise InputError("sections need fluxes through faces, which this model does not have.")

    def crossed(self) -> dict[str, Floats]:
        """Return what has crossed each watched face along its normal, since the last call.

        The names are those of a section's series: "discharge", or one for each unknown.
        """
        return {}

    def passed(self) -> dict[str, float]:
        """Return the volume through each of the model's own structures since the last call."""
        return {}

    def at_well(self, well: Completion) -> dict[str, float]:
        """Return what a probe reads in one of the `wells`: by default, the scalar fields."""
        return {name: well.mean(v) for name, v in self.fields(well.cells).items() if v.ndim == 1}


@dataclass
class Plan:
    """Equal steps towards an output time. Times do not depend on how the steps are batched."""

    start: float
    end: float
    step: float
    count: int
    done: int = 0

    @property
    def left(self) -> int:
        return self.count - self.done

    def next(self, t: float) -> Interval:
        """The step that begins now, at `t`."""
        end = self.start + (self.done + 1) * self.step if self.left > 1 else self.end
        return Interval(t, end, self.step)

    def resized(self, longest: float) -> "Plan":
        """Halve or double the step, as far as `longest` and the steps already taken allow."""
        step, count, done = self.step, self.count, self.done
        while step > longest * (1 + 1e-9) and count < 2**DEEPEST:
            step, count, done = step / 2, count * 2, done * 2
        while 2 * step <= longest and count > 1 and done % 2 == 0:
            step, count, done = step * 2, count // 2, done // 2
        return Plan(self.start, self.end, step, count, done)

    def take(self, count: int) -> float:
        """Count some steps as done, and return the time that they reach."""
        self.done += count
        return self.start + self.done * self.step if self.left else self.end


def plan_steps(t: float, target: float, dt: float, exact: bool) -> Plan:
    """Plan steps of at most `dt`. If `dt` is `exact`, a later plan takes the shorter last one."""
    dt = dt if exact else min(dt, target - t)
    ratio = (target - t) / dt if dt > 0 else math.inf
    if ratio > _MAX_STEPS:
        raise StepError(
            f"At t = {t:.6g} the time step is {dt:.3g}, so reaching t = {target:.6g} would take "
            f"more than {_MAX_STEPS:.0e} steps. Look for a wrong unit, a tiny cell or a blow-up."
        )
    # Without the allowance, rounding would leave a sliver of a step before an output time.
    allowance = 1e-9 + 4 * math.ulp(target) / dt
    if exact and round(ratio) and abs(ratio - round(ratio)) <= allowance:
        return Plan(t, target, dt, round(ratio))
    if exact and ratio > 1:
        return Plan(t, t + math.floor(ratio) * dt, dt, math.floor(ratio))
    count = max(math.ceil(ratio - allowance), 1)
    return Plan(t, target, (target - t) / count, count)


def refuse_unstable(
    dt: float, limit: float, mesh: Mesh, cell: int | None, t: float, remedy: str
) -> None:
    """Refuse a `dt` that is above the `limit` which `cell` sets, on the rank that has it."""
    if dt > limit * (1 + 1e-6):
        when = f" at t = {t:.6g}" if t else ""
        raise StepError(
            f"dt = {dt:.6g} is above the stability limit of {limit:.6g}{when}, "
            f"which is set by {mesh._comm.from_owner(cell, mesh._cell_at)}. Leave dt out{remedy}."
        )


def refuse_blow_up(values: Floats, mesh: Mesh, t: float) -> None:
    """Stop if the step from time `t` has made any cell's value infinite or NaN."""
    if mesh._cell_map.any(wrong := ~np.isfinite(values)):
        what = mesh._cell_map.at_greatest(wrong, lambda k: f"{values[k]} in {mesh._cell_at(k)}")
        raise StepError(f"The solution blew up after t = {t:.6g}: it is {what}.")


def prefixed(part: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of one `part` of a stepper, under the names that they have in the whole."""
    return {f"{part}.{name}": value for name, value in entries.items()}


def part_of(part: str, saved: Mapping[str, Any]) -> StateDict:
    """The reverse of `prefixed`."""
    own = (name for name in saved if name.startswith(f"{part}."))
    return {name.partition(".")[2]: saved[name] for name in own}


def pack_plan(plan: Plan | None, horizon: float) -> StateDict:
    """The entries with which a run that stops between output times goes on as it would have."""
    steps = (plan.start, plan.end, plan.step, plan.count, plan.done) if plan else (0,) * 5
    return {"plan": np.array([*steps, horizon], float)}


def unpack_plan(saved: StateDict, t: float) -> tuple[Plan | None, float]:
    """The plan and the horizon, if they were kept."""
    if "plan" not in saved:
        return None, t
    start, end, step, count, done, horizon = map(float, saved["plan"])
    return Plan(start, end, step, int(count), int(done)), horizon
