"""Data that varies in time: what it is, its knots, and the longest step that follows it."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from fvkit._arguments import Floats, call, first, number, variables_of
from fvkit._forcing.boundary import Boundary
from fvkit._intervals import Instant, Interval
from fvkit._labelled import as_function
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit._time_means import TimeFunction
from fvkit.errors import InputError, StepError, warn

LEAST_STEPS = 100  # from t = 0 to an output time, where nothing else shows how fast u changes

_SAMPLES, _SCANNED = 24, 600
_CURVATURE = 0.05  # allowed within a step, as a share of the data's variation
_OVERSHOOT = 0.15  # likewise, for a given step to count as too long
_FAINT = 1e-3  # a variation below this share of the data's size counts as that much
_HALVINGS = 24


class Datum(Protocol):
    """Something that the user gave, such as a `Field` or a `Setting`."""

    @property
    def variables(self) -> frozenset[str]:
        """Which of t and the unknowns it depends on."""

    @property
    def time_functions(self) -> list[TimeFunction]:
        """The user's functions of t that it calls."""

    @property
    def index_map(self) -> IndexMap:
        """How its values are shared among ranks."""

    def __call__(self, t: Any, u: Any = None) -> Any: ...


@dataclass(frozen=True, eq=False)
class Setting:
    """One number, which may be a function of time."""

    value: float | Callable[..., Any]
    name: str
    index_map = SERIAL_MAP

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", as_function(self.value, self.name, per_site=False))

    @property
    def variables(self) -> frozenset[str]:
        return frozenset("t" * callable(self.value))

    @cached_property
    def time_functions(self) -> list[TimeFunction]:
        return [TimeFunction(self.value, self.name, self._at)] if callable(self.value) else []

    def __call__(self, t: Any = None, u: Any = None) -> float:
        if isinstance(t, Instant | Interval) and callable(self.value):
            return float(self.time_functions[0].read(self._at, t, fixed=False))
        return self._at(t)

    @cached_property
    def _parameters(self) -> str:
        return "t" * len(variables_of(self.value, 1, self.name, timed=True))  # type: ignore[arg-type]

    def _at(self, t: Any) -> float:
        value = self.value
        if callable(value):
            value = call(value, self._parameters, np.empty((1, 0)), self.name, t=t)
        return number(value + 0 if isinstance(value, np.bool_) else value, self.name)


@dataclass(frozen=True, eq=False)
class TimeData:
    """The data of a problem that depends on t. It is false if there is none."""

    items: tuple[Datum, ...]

    @classmethod
    def of(cls, data: Iterable[Datum]) -> "TimeData":
        result = cls(tuple(datum for datum in data if "t" in datum.variables))
        dated = {getattr(each.function, "origin", None): each.name for each in result.functions}
        if len(starts := [f"{name} at {date}" for date, name in dated.items() if date]) > 1:
            warn(
                f"The records put t = 0 at different dates: {starts[0]}, and {starts[1]}. Give "
                "them one origin=, in fv.read_series or fv.TimeSeries.from_pandas."
            )
        return result

    def __bool__(self) -> bool:
        return bool(self.items)

    @cached_property
    def functions(self) -> list[TimeFunction]:
        return [function for datum in self.items for function in datum.time_functions]

    @cached_property
    def knots(self) -> Floats:
        """The times of its series."""
        return np.unique(np.concatenate([[], *(f.knots for f in self.functions)]))

    @cached_property
    def breaks(self) -> Floats:
        """The knots at which a series jumps or changes course. Automatic steps end at them."""
        return np.unique(np.concatenate([[], *(f.breaks for f in self.functions)]))

    def warn_if_unresolved(
        self, start: float, until: float, dt: float | None, u: Any = None
    ) -> None:
        """Sample the run for a function that swings within a given `dt`, which may hide it."""
        if dt is None or until <= start:
            return
        for datum in self._formulas:
            unknown = [function for function in datum.time_functions if not len(function.knots)]
            # A run may be left before `until`, so its data need not last.
            with suppress(InputError), datum.index_map.comm.together():
                if unknown and _pulsates(datum, u, start, until, min(dt, until - start)):
                    unknown[0].warn_of_pulses()

    @cached_property
    def _formulas(self) -> list[Datum]:
        """The part that has no knots to say where it changes."""
        return [d for d in self.items if not all(f.is_series for f in d.time_functions)]

    def longest_step(self, t: float, horizon: float, u: Any = None, step: float = np.inf) -> float:
        """A step over which its formulas are nearly straight; infinity if `step` is one.

        Stability alone may allow a step as long as the data's period, and every reading would
        then fall on the same phase.
        """
        step = min(step, horizon / LEAST_STEPS, horizon - t)
        return min((_straight_step(d, u, t, horizon, step) for d in self._formulas), default=np.inf)

    def bounded(self, t: float, step: float, longest: float, horizon: float, u: Any) -> float:
        """Cut a `step` between knots to the `longest`, unless nothing but series vary within it.

        A function that reads a series is taken for one while it is straight. It is read for that
        more often than the shorter steps would read it.
        """
        if step <= longest or not all(len(function.knots) for function in self.functions):
            return min(step, longest)
        early, late = map(float, Interval(t, t + step, step).inner_ends)
        shares = sample_times(1.0, math.ceil(3 * LEAST_STEPS * step / horizon))[1:-1].tolist()
        for datum in self._formulas:
            before, after = datum(early, u), datum(late, u)
            for share in shares:
                gaps = datum(early + share * (late - early), u) - before - share * (after - before)
                bent = np.abs(gaps) > 1e-9 * (np.abs(before) + np.abs(after))
                if datum.index_map.comm.any(np.any(bent)):
                    return longest
        return step


def next_time(times: Floats, t: float, target: float) -> float:
    """The first of the sorted `times` after `t`, or the `target` if that comes sooner."""
    later = times[times.searchsorted(t * (1 + 1e-12), "right") :]
    return float(later[0]) if len(later) and later[0] < target * (1 - 1e-12) else target


def warn_of_short_pulses(conditions: Boundary, until: float, step: float) -> None:
    """For a method that reads its boundary data only at time levels which are `step` apart."""
    for patch in conditions.patches:
        for series in (
            value for value in vars(patch.condition).values() if hasattr(value, "_mean")
        ):
            inside = (series.times > 0) & (series.times < until)
            times, values = series.times[inside], series.values[inside]
            shifts = [np.interp(times + k * step / 2, series.times, series.values) for k in (-1, 1)]
            if series.method == "step":
                shifts = [series(np.clip(times + k, 0, until)) for k in (-1e-3 * step, step)]
            heights = np.maximum(values - np.maximum(*shifts), np.minimum(*shifts) - values)
            if (row := first(heights > 0.3 * np.ptp(series.values))) is not None:
                warn(
                    f"boundary[{patch.name!r}] has a pulse at t = {times[row]:.6g} that is shorter "
                    f"than a time step ({step:.3g}), so this method may miss it or magnify it. "
                    "Use shorter steps or a finer mesh."
                )


def sample_times(end: float, count: int, start: float = 0.0) -> Floats:
    """Uneven times, so that no period of the data hides between them. `count` is from t = 0."""
    if end <= start:
        return np.array([start])
    count = math.ceil(count * (1 - start / end))
    jitter = (np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2) % 1
    return np.concatenate(
        [[start], start + (end - start) * (np.arange(count) + jitter) / count, [end]]
    )


def _straight_step(datum: Datum, u: Any, start: float, end: float, step: float) -> float:
    if _is_straight(datum, u, start, end, step):
        return np.inf
    # Powers of two, so that a resumed run, which samples less of the span, finds the same step.
    for shorter in 2.0 ** (np.ceil(np.log2(step)) - np.arange(1, _HALVINGS)):
        if _is_straight(datum, u, start, end, shorter):
            return float(shorter)
    raise StepError(
        f"After t = {start:.6g} the boundary data, source or velocity varies too fast to follow, "
        f"even with steps of {shorter:.3g}. If it is random, give dt."
    )


def _is_straight(datum: Datum, u: Any, start: float, end: float, step: float) -> bool:
    curvature, _, variation = _roughness(datum, u, start, end, step)
    return bool(curvature <= _CURVATURE * variation)


def _pulsates(datum: Datum, u: Any, start: float, end: float, step: float) -> bool:
    _, overshoot, variation = _roughness(datum, u, start, end, step)
    if _has_pulse(datum, u, start, end, step):
        overshoot = np.inf
    random = datum.index_map.comm.any(np.any(datum(end, u) != datum(end, u)))
    return bool(overshoot > _OVERSHOOT * variation) and not random


def _has_pulse(datum: Datum, u: Any, start: float, end: float, step: float) -> bool:
    """Scan a run of few steps closely, for a pulse that begins and ends within one of them."""
    index_map, steps = datum.index_map, math.ceil((end - start) / step * (1 - 1e-9))
    size = index_map.count(np.size(datum(start + step / 2, u)))
    each = min(_SCANNED, 2_000_000 // max(size, 1)) // steps
    if each < 4:
        return False
    times = start + step * (np.arange(steps)[:, None] + np.linspace(1e-9, 1 - 1e-9, each))
    own = (np.atleast_1d(datum(min(t, end), u))[index_map.owned] for t in times.ravel().tolist())
    sizes = index_map.comm.sum(np.reshape([np.abs(values).sum() for values in own], times.shape))
    heights = sizes.max(axis=1) - np.maximum(sizes[:, 0], sizes[:, -1])
    return bool(heights.max() > 0.4 * max(np.ptp(sizes), _FAINT * sizes.max()))


def _roughness(datum: Datum, u: Any, start: float, end: float, step: float) -> Floats:
    """Over sample steps: the curvature, what the middles pass the ends by, and the variation."""
    count, index_map = max(round(_SAMPLES * (1 - start / end)), 4), datum.index_map
    places = sample_times(1.0, count)[1:-1]
    # Uneven spans too, or one of a whole period would look straight.
    spans = step * (0.6 + 0.39 * (np.arange(count) * np.sqrt(2) % 1))
    origin = datum(start + places[0] * (end - start), u)
    totals = np.zeros(4)
    for place, span in zip(places, spans, strict=True):
        early = start + place * (end - start - span)
        before, middle, after = (datum(float(early + share * span), u) for share in (0, 0.5, 1))
        between = np.clip(middle, np.minimum(before, after), np.maximum(before, after))
        parts = before - 2 * middle + after, middle - between, middle - origin, middle
        totals += [np.abs(np.atleast_1d(part)[index_map.owned]).sum() for part in parts]
    curvature, overshoot, variation, size = index_map.comm.sum(totals)
    return np.array([curvature, overshoot, max(variation, _FAINT * size)])
