"""The mean of a user's function of t over a step: exact for a time series, else by quadrature."""

import heapq
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, variables_of
from fvkit._intervals import Instant, Interval, Trend
from fvkit.errors import warn

READINGS: ContextVar[list[tuple[Any, Any]] | None] = ContextVar("READINGS", default=None)

_PROBE_TIMES = (1.0, 2.0**10, 2.0**20)
_GAUSS_2, _GAUSS_3 = 0.5 / 3**0.5, 0.5 * 0.6**0.5  # from the middle of a unit interval
_STRAIGHT = 1e-3  # a function that bends less than this share of its size needs no more samples
# The tolerance and the most bisections: for a function of t alone, and for a dear one of x too.
_EFFORT = {False: (1e-8, 400), True: (2e-3, 12)}
_LEVEL_NAMES = (
    "h d depth stage level head z eta surface elevation height wse u c concentration p pressure"
)


@contextmanager
def noting_series() -> Iterator[list[tuple[Any, Any]]]:
    """Meanwhile a series notes each call in the list, and holds its values beyond its record."""
    log: list[tuple[Any, Any]] = []
    token = READINGS.set(log)
    try:
        yield log
    finally:
        READINGS.reset(token)


class _Reading(NamedTuple):
    """A series that is read at ``slope * t + offset``."""

    series: Any
    slope: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """How one of the user's functions varies in time."""

    function: Callable[..., Any]
    name: str
    probe: Callable[[float], object]  # calls it at one time
    total: Callable[[Floats], float] | None = None  # sums over the sites, if it varies in space

    @cached_property
    def is_series(self) -> bool:
        return hasattr(self.function, "_mean")

    @cached_property
    def knots(self) -> Floats:
        """The times of the series that it is, or that it calls."""
        return self._times(lambda series: series.times)

    @cached_property
    def breaks(self) -> Floats:
        """The knots at which it jumps or changes course."""
        return self._times(lambda series: series._breaks)

    def read(self, evaluate: Callable[[float], Any], t: Instant | Interval, fixed: bool) -> Any:
        """The mean over an interval, or the value at an instant. A `fixed` rule does not adapt."""
        step = t.step if isinstance(t, Instant) else t
        knots = self.knots[slice(*self.knots.searchsorted([step.start, step.end], "right"))]
        if isinstance(t, Interval):
            return self._mean(evaluate, t, knots, fixed)
        early, late = map(float, step.inner_ends)
        inside = len(knots) and ((knots > early) & (knots < late)).any()
        if not inside and (self.is_series or not isinstance(t, Trend)):
            return evaluate(t.t)
        # The line with the step's mean and the slope of its chord, kept within the data.
        mean, first, last = (
            self._mean(evaluate, step, knots, fixed),
            evaluate(early),
            evaluate(late),
        )
        value = mean + (last - first) * ((t.t - float(step)) / step.length)
        if isinstance(t, Trend):
            return value
        if any(reading.series.method == "step" for reading in self._readings):
            return mean  # a jump is no trend, and would count more within a step than at its end
        low, high = np.minimum(first, last), np.maximum(first, last)
        return np.minimum(np.maximum(value, np.minimum(low, mean)), np.maximum(high, mean))

    def warn_of_pulses(self) -> None:
        warn(
            f"{self.name} rises and falls within one time step, so the steps cannot follow it and "
            "may miss part of it. Use a smaller dt, or give it as a fv.TimeSeries, whose integral "
            "is always exact."
        )

    @cached_property
    def _readings(self) -> list[_Reading]:
        """Find the series inside a function, such as ``lambda x, t: rain(t / DAY) * (x < 5)``."""
        if self.is_series:
            return [_Reading(self.function)]
        logs = []
        for t in _PROBE_TIMES:
            with noting_series() as log, suppress(Exception):  # it need not be defined then
                logs.append(log)
                self.probe(t)
        (near, between, far), found = _PROBE_TIMES, []
        for (series, a), (second, b), (third, c) in zip(*logs, strict=False):
            if series is second is third and np.ndim(a) == 0 and a != c:
                slope = (c - a) / (far - near)
                if abs(a + slope * (between - near) - b) <= 1e-9 * abs(b - a):
                    found.append(_Reading(series, slope, a - slope * near))
        return found

    def _times(self, of: Callable[[Any], Floats]) -> Floats:
        times = ((of(series) - offset) / slope for series, slope, offset in self._readings)
        return np.unique(np.concatenate([[], *times]))

    def _mean(
        self, evaluate: Callable[[float], Any], step: Interval, knots: Floats, fixed: bool
    ) -> Any:
        if self.is_series:
            return self.function._mean(step.start, step.end)  # type: ignore[attr-defined]
        ends = [step.start, *knots[knots < step.end].tolist(), step.end]
        rule = _gauss if fixed else self._adaptive
        if len(ends) == 2:
            return rule(evaluate, *ends)
        pieces = (rule(evaluate, a, b) * (b - a) for a, b in pairwise(ends))
        return sum(pieces) / (step.end - step.start)

    def _size(self, values: Any) -> float:
        return float(self.total(np.abs(values)) if self.total else np.abs(values).sum())

    def _adaptive(self, evaluate: Callable[[float], Any], start: float, end: float) -> Any:
        """Gauss's rule, on pieces that are bisected where the samples ask for it."""
        first, last = map(evaluate, _just_inside(start, end))
        left, right = map(evaluate, _about_middle(start, end, _GAUSS_2))
        mean, rise = (left + right) / 2, (right - left) / (4 * _GAUSS_2)
        bend = np.abs(first - mean + rise) + np.abs(last - mean - rise)
        if self._size(bend) <= _STRAIGHT * self._size(np.abs(first) + np.abs(last)):
            return mean
        if self._size(evaluate(_about_middle(start, end, _GAUSS_2)[0]) - left):
            return left  # it is random, and a mean would damp it
        rims, peak = max(self._size(first), self._size(last)), 0.0

        def piece(a: float, b: float, at_a: Any, at_b: Any) -> tuple[Any, ...]:
            nonlocal peak
            left, right = map(evaluate, _about_middle(a, b, _GAUSS_3))
            middle = evaluate((a + b) / 2)
            peak = max(peak, *map(self._size, (left, middle, right)))
            gauss, simpson = (5 * (left + right) + 8 * middle) / 18, (at_a + 4 * middle + at_b) / 6
            share = (b - a) / (end - start)
            # Where the two rules nearly agree, Gauss's is far better than their difference.
            error = self._size(gauss - simpson)
            error *= min(3 * (error / (self._size(gauss) or error or 1)) ** 0.5, 1)
            return -share * error, a, b, at_a, middle, at_b, share * gauss

        pieces, (tolerance, most) = [piece(start, end, first, last)], _EFFORT[bool(self.total)]
        error, size = -pieces[0][0], self._size(pieces[0][-1])
        while error > tolerance * size and len(pieces) <= most:
            worst, a, b, at_a, middle, at_b, part = pieces[0]
            if b - a < 1e-13 * max(abs(end), end - start):
                break
            halves = piece(a, (a + b) / 2, at_a, middle), piece((a + b) / 2, b, middle, at_b)
            heapq.heapreplace(pieces, halves[0])
            heapq.heappush(pieces, halves[1])
            error += worst - halves[0][0] - halves[1][0]
            size += self._size(halves[0][-1]) + self._size(halves[1][-1]) - self._size(part)
        if peak > 1.5 * rims or (len(pieces) > most and error > 0.02 * size):
            self.warn_of_pulses()
        return sum(found[-1] for found in pieces)


def warn_if_named_as_level(function: Any, name: str) -> None:
    """A function of one parameter receives the time, though it may read as a rating curve."""
    for parameter in variables_of(function, 1, name, timed=True) if callable(function) else ():
        if {*parameter.lower().split("_")} & {*_LEVEL_NAMES.split()}:
            warn(
                f"{name} is a function of {parameter!r}, which receives the time and not a value "
                "of the solution. Name it t if you mean that."
            )


def _about_middle(start: float, end: float, share: float) -> tuple[float, float]:
    middle, reach = (start + end) / 2, share * (end - start)
    return middle - reach, middle + reach


def _just_inside(start: float, end: float) -> tuple[float, float]:
    margin = min(1e-9 * (end - start) + 4e-15 * abs(end), (end - start) / 2)
    return start + margin, end - margin


def _gauss(evaluate: Callable[[float], Any], start: float, end: float) -> Any:
    left, right = map(evaluate, _about_middle(start, end, _GAUSS_2))
    return (left + right) / 2
