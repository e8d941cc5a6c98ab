"""A quantity recorded over time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from datetime import datetime
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, choice, first
from fvkit._nodata import refuse_absurd, warn_of_codes
from fvkit._time_means import READINGS
from fvkit.errors import InputError
from fvkit.io.data._sampling import LARGEST, finite, round_off, settle, span

# A sum of millions of time steps may miss the end of the record by this fraction of its length.
_DRIFT = 1e-9
_ROUNDING = 4e-16  # a time that is short of a step by no more than this share has reached it
_NOTABLE = 0.02  # a kink that takes the series this share of its range off course ends a step


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """A function of time, given by its values at some times. Call it as ``series(t)``.

    As a rate or a flux, it delivers its exact integral at any time step.
    Arithmetic with a number gives another series, as in ``levels / 100 + 2.5``.

    Parameters
    ----------
    times, values : array_like
        One value for each time. The times must all rise, or all fall.
    method : {"linear", "step"}
        With "step", each value holds from its own time until the next.
    hold : bool
        Whether the first and last values hold outside the record. Otherwise that is an error.
    origin : datetime, optional
        The date at which t is 0, for reference. `read_series` sets it when it reads dates.
    """

    times: Floats
    values: Floats
    _: KW_ONLY
    method: Literal["linear", "step"] = "linear"
    hold: bool = False
    origin: datetime | None = None
    _screened: InitVar[bool] = False  # for codes that stand for no data

    def __post_init__(self, _screened: bool) -> None:
        choice(self.method, "method", ("linear", "step"))
        choice(self.hold, "hold", (False, True))
        times, values = finite(self.times, "times"), finite(self.values, "values")
        if times.ndim != 1 or times.shape != values.shape or not len(times):
            raise InputError(
                "times and values must be lists of the same length, with at least one entry, but "
                f"their shapes are {times.shape} and {values.shape}."
            )
        if not _screened:
            refuse_absurd(values, lambda row: f"values[{row}]", "Leave that row out.")
            warn_of_codes(values, "The time series", "leave those rows out")
        times, values = in_order(times, values, lambda row: f"times[{row}]")
        settle(self, times=times, values=values)

    @classmethod
    def from_pandas(cls, series: Any, origin: Any = None, **options: Any) -> "TimeSeries":
        """Convert a pandas Series, or an xarray DataArray in time.

        Dates and durations become seconds. Dates count from `origin`, by default the first of
        them. The `options` are `method` and `hold`.
        """
        from fvkit.io.data._foreign import series_of

        return series_of(series, "series", origin, **options)

    def __call__(self, t: ArrayLike) -> Any:
        """Return the value at a time, or an array of values at many."""
        if (readings := READINGS.get()) is not None:
            readings.append((self, t))
            return np.interp(np.asarray(t, float), self.times, self.values)
        if isinstance(t, float | int) and abs(t) < LARGEST:
            return self._at(t)
        t = finite(t, "t")
        first, last = self._limits
        if (outside := (t < first) | (t > last)).any():
            raise self._outside(t[outside][0])
        if self.method == "linear":
            return np.interp(t, self.times, self.values)
        return self.values[np.searchsorted(self.times[1:], t + np.abs(t) * _ROUNDING, side="right")]

    def __add__(self, other: float) -> "TimeSeries":
        return self._with(np.add, other)

    def __sub__(self, other: float) -> "TimeSeries":
        return self._with(np.subtract, other)

    def __rsub__(self, other: float) -> "TimeSeries":
        return (-self)._with(np.add, other)

    def __mul__(self, other: float) -> "TimeSeries":
        return self._with(np.multiply, other)

    def __truediv__(self, other: float) -> "TimeSeries":
        return self._with(np.divide, other)

    def __neg__(self) -> "TimeSeries":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        since = f" from {self.origin}" if self.origin else ""
        return (
            f"<TimeSeries of {len(self.times):,} values, {span(self.values)}, "
            f"at t = {span(self.times)}{since}>"
        )

    def _with(self, operation: np.ufunc, other: Any) -> "TimeSeries":
        if not isinstance(other, Real):
            raise InputError(
                f"A time series combines only with a number, not {brief(other)}. For anything "
                "else, write a function of t."
            )
        with np.errstate(all="ignore"):  # the new series refuses what is not finite
            return replace(self, values=operation(self.values, float(other)), _screened=True)

    def _at(self, t: float) -> float:
        """Look up one time without NumPy's overhead, since this happens at every time step."""
        first, last = self._limits
        if not first <= t <= last:
            raise self._outside(t)
        times, values = self.times.data, self.values.data
        if self.method == "step":
            return values[bisect_right(times, t + abs(t) * _ROUNDING, 1) - 1]
        row = bisect_right(times, t, 1) - 1
        if t <= times[row] or row == len(times) - 1:
            return values[row]
        slope = (values[row + 1] - values[row]) / (times[row + 1] - times[row])
        return values[row] + slope * (t - times[row])

    def _mean(self, start: float, end: float) -> float:
        """The exact mean over an interval, from its own pieces so that no digits cancel."""
        self._at(start), self._at(end)  # or refuse
        first, last = bisect_right(self.times.data, start), bisect_left(self.times.data, end)
        if first >= last:
            return self._at((start + end) / 2)
        ends = np.concatenate([[start], self.times[first:last], [end]])
        if self.method == "step":
            means = self.values[np.maximum(np.arange(first - 1, last), 0)]
        else:
            values = np.interp(ends, self.times, self.values)
            means = (values[:-1] + values[1:]) / 2
        return float(np.clip(np.diff(ends) @ means / (end - start), means.min(), means.max()))

    @cached_property
    def _breaks(self) -> Floats:
        """The times of its jumps, or of its notable kinks (after Douglas and Peucker, 1973)."""
        times, values = self.times, self.values
        if self.method == "step":
            return times[1:][np.diff(values) != 0]
        kept, allowed = np.unique([0, len(times) - 1]), _NOTABLE * np.ptp(values)
        while len(kept) > 1:
            errors = np.abs(values - np.interp(times, times[kept], values[kept]))[:-1]
            worst = np.maximum.reduceat(errors, kept[:-1])
            if not (wrong := worst > allowed).any():
                break
            rows = np.flatnonzero(errors == np.repeat(np.where(wrong, worst, -1), np.diff(kept)))
            rows = rows[np.unique(kept.searchsorted(rows), return_index=True)[1]]
            # Halving long spans too bounds the rounds, as on a tide of many periods.
            middles = (kept[:-1] + kept[1:])[wrong & (np.diff(kept) > 64)] // 2
            kept = np.unique(np.concatenate([kept, rows, middles]))
        return times[kept]

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The times that may be asked for."""
        first, last = float(self.times[0]), float(self.times[-1])
        slack = _DRIFT * (last - first) + round_off(first, last)
        return (-np.inf, np.inf) if self.hold else (first - slack, last + slack)

    def _outside(self, t: float) -> InputError:
        return InputError(
            f"t = {t:.12g} is outside the time series, which runs from {span(self.times)}. Check "
            "the unit of time, or pass hold=True to keep the first and last values."
        )


def in_order(times: Floats, values: Floats, where: Callable[[int], str]) -> tuple[Floats, Floats]:
    """Return a record with rising times and no repeated row. `where` names a row in messages."""
    steps = np.diff(times)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    if row := first(np.append(False, steps * direction < 0)):
        raise InputError(
            f"{where(row)}: the time {times[row]:.12g} is out of order, after "
            f"{times[row - 1]:.12g}. Correct it, or sort the rows."
        )
    if row := first(np.append(False, (steps == 0) & (values[1:] != values[:-1]))):
        raise InputError(
            f"{where(row)}: the time {times[row]:.12g} has two values, {values[row - 1]:.9g} and "
            f'{values[row]:.9g}. Keep one; for a record of jumps, pass method="step".'
        )
    kept = np.append(True, steps != 0)
    return times[kept][::direction], values[kept][::direction]
