"""Data that varies in time: what it is, its knots, and the longest step that follows it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from fvkit._arguments import Floats, call, number, variables_of
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.errors import StepError

LEAST_STEPS = 100  # from t = 0 to an output time, where nothing else shows how fast u changes

_SAMPLES = 24
_CURVATURE = 0.05  # allowed within a step, as a share of the data's variation
_FAINT = 1e-3  # a variation below this share of the data's size counts as that much
_HALVINGS = 24


class Datum(Protocol):
    """Something that the user gave, such as a `Field` or a `Setting`."""

    @property
    def variables(self) -> frozenset[str]:
        """Which of t and the unknowns it depends on."""

    @property
    def functions(self) -> list[Callable[..., Any]]:
        """The user's functions that it calls."""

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

    @property
    def variables(self) -> frozenset[str]:
        return frozenset("t" * callable(self.value))

    @property
    def functions(self) -> list[Callable[..., Any]]:
        return [self.value] if callable(self.value) else []

    def __call__(self, t: Any = None, u: Any = None) -> float:
        value = self.value
        if callable(value):
            variables = ["t"] * len(variables_of(value, 1, self.name, timed=True))
            value = call(value, variables, np.empty((1, 0)), self.name, t=t)
        return number(value + 0 if isinstance(value, np.bool_) else value, self.name)


@dataclass(frozen=True, eq=False)
class TimeData:
    """The data of a problem that depends on t. It is false if there is none."""

    items: tuple[Datum, ...]

    @classmethod
    def of(cls, data: Iterable[Datum]) -> "TimeData":
        return cls(tuple(datum for datum in data if "t" in datum.variables))

    def __bool__(self) -> bool:
        return bool(self.items)

    @cached_property
    def series(self) -> list[Any]:
        """Its time series."""
        return [f for datum in self.items for f in datum.functions if _is_series(f)]

    @cached_property
    def knots(self) -> Floats:
        """The times of the series, where they may jump or have a kink."""
        return np.unique(np.concatenate([[], *(series.times for series in self.series)]))

    @property
    def formulas(self) -> "TimeData":
        """The part that has no knots to say where it changes."""
        return TimeData(tuple(d for d in self.items if not all(map(_is_series, d.functions))))

    def next_knot(self, t: float, target: float) -> float:
        """The first knot after `t`, or the `target` if that comes sooner."""
        later = self.knots[np.searchsorted(self.knots, t * (1 + 1e-12), "right") :]
        return float(later[0]) if len(later) and later[0] < target * (1 - 1e-12) else target

    def longest_step(self, t: float, horizon: float, u: Any = None, step: float = np.inf) -> float:
        """A step over which all of it is nearly straight; infinity if the usual `step` is one.

        Stability alone may allow a step as long as the data's period, and every reading would
        then fall on the same phase.
        """
        step = min(step, horizon / LEAST_STEPS, horizon - t)
        return min((_straight_step(d, u, t, horizon, step) for d in self.items), default=np.inf)


def sample_times(end: float, count: int, start: float = 0.0) -> Floats:
    """Uneven times, so that no period of the data hides between them. `count` is from t = 0."""
    if end <= start:
        return np.array([start])
    count = math.ceil(count * (1 - start / end))
    jitter = (np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2) % 1
    return np.concatenate(
        [[start], start + (end - start) * (np.arange(count) + jitter) / count, [end]]
    )


def _is_series(function: Any) -> bool:
    return hasattr(function, "times")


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
    count, index_map = max(round(_SAMPLES * (1 - start / end)), 4), datum.index_map
    places = sample_times(1.0, count)[1:-1]
    # Uneven spans too, or one of a whole period would look straight.
    spans = step * (0.6 + 0.39 * (np.arange(count) * np.sqrt(2) % 1))
    origin = datum(start + places[0] * (end - start), u)
    totals = np.zeros(3)
    for place, span in zip(places, spans, strict=True):
        first = start + place * (end - start - span)
        before, middle, after = (datum(float(first + share * span), u) for share in (0, 0.5, 1))
        parts = before - 2 * middle + after, middle - origin, middle
        totals += [np.abs(np.atleast_1d(part)[index_map.owned]).sum() for part in parts]
    curvature, variation, size = index_map.comm.sum(totals)
    return bool(curvature <= _CURVATURE * max(variation, _FAINT * size))
