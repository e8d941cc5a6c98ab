"""A piecewise Chebyshev proxy of a function, true to round-off, split at its kinks and jumps.

It gives the derivatives and integrals of a function of which we have only values. The idea is that
of Pachón, Platte and Trefethen's piecewise-smooth chebfuns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from fvkit._arguments import Floats, Indices
from fvkit.errors import InputError
from fvkit.exact._roots import EPSILON

Function: TypeAlias = Callable[[Floats], Floats]

_DEGREE = 16
_CHECKS = 8192  # evenly spaced values, which keep a panel from stepping over a narrow feature
_MOST_PANELS = 2000
_WORST_NOISE = 1e-6  # of the function's size

# The nodes are all inside, so a panel that ends a hair beyond a kink is not spoilt by it.
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_AT_ENDS = chebyshev.chebvander(np.array([-1.0, 1.0]), _DEGREE)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Chebyshev series on a row of panels. The gap that holds a jump is a few floats wide."""

    starts: Floats
    ends: Floats
    series: Floats  # (degree + 1, panels)
    noise: Floats  # a bound on the error in each panel

    def __call__(self, x: Floats, panels: Indices | None = None) -> Floats:
        """Evaluate at `x`. Naming the `panels` chooses the side at a break."""
        panels = self.panels_at(x) if panels is None else panels
        start, end = self.starts[panels], self.ends[panels]
        local = np.clip(2 * (x - start) / (end - start) - 1, -1, 1)
        return np.asarray(chebyshev.chebval(local, self.series.take(panels, axis=1), tensor=False))

    def panels_at(self, x: Floats) -> Indices:
        """Return the panel that holds each `x`."""
        return np.searchsorted(self.starts[1:], x, side="right")

    @property
    def degrees(self) -> Indices:
        """The degree in each panel."""
        return ((self.series != 0) * np.arange(len(self.series))[:, None]).max(axis=0)

    def jumps(self) -> Floats:
        """Return the rise across each break."""
        panels = np.arange(len(self.starts))
        return self(self.starts, panels)[1:] - self(self.ends, panels)[:-1]

    def derivative(self) -> "Piecewise":
        """Differentiate. The error grows by the factor in Markov's inequality."""
        stretch = 2 / (self.ends - self.starts)
        noise = self.noise * stretch * np.maximum(self.degrees, 1) ** 2
        return replace(self, series=chebyshev.chebder(self.series) * stretch, noise=noise)

    def integral(self) -> "Piecewise":
        """Integrate from the first start."""
        widths = self.ends - self.starts
        series = chebyshev.chebint(self.series, lbnd=-1) * widths / 2
        series[0, 1:] += np.cumsum(series.sum(axis=0))[:-1]
        return replace(self, series=series, noise=np.cumsum(self.noise * widths))

    def stationary_points(self, panel: int) -> Floats:
        """Return where the derivative vanishes inside a panel, in order."""
        roots = chebyshev.chebroots(chebyshev.chebder(self.series[:, panel]))
        local = roots.real[(roots.imag == 0) & (np.abs(roots) < 1)]
        return self.starts[panel] + (self.ends[panel] - self.starts[panel]) * (local + 1) / 2

    def grid(self, panel: int, density: int) -> Floats:
        """Return points across a panel, its stationary points among them, of `density` in all."""
        start, end = self.starts[panel], self.ends[panel]
        size = 17 + int(density * (end - start) / (self.ends[-1] - self.starts[0]))
        stationary = self.stationary_points(panel).clip(start, end)
        return np.union1d(np.linspace(start, end, size), stationary)


def fit(function: Function, low: float, high: float, name: str) -> Piecewise:
    """Approximate `function` on [low, high], where low < high."""
    grain = 2 * float(np.spacing(max(abs(low), abs(high))))
    if high - low < 1e4 * grain:
        return _chord(function, low, high)
    x = np.linspace(low, high, _CHECKS + 1)
    values = function(x)
    tolerance = _tolerance(function, x, values, name)
    search = _Search(function, x, values, tolerance, grain)
    starts, ends = search.panels(name)
    shifts = _overshoots(_interpolant(function, starts, ends, tolerance))
    for panel in np.flatnonzero(shifts):
        end, start = ends[panel] - shifts[panel], starts[panel + 1] - shifts[panel]
        # Beside a singularity such as u**1.5 the step is a poor one, and would spoil a panel.
        if max(search.misfit(starts[panel], end), search.misfit(start, ends[panel + 1])) <= 2:
            ends[panel], starts[panel + 1] = end, start
    return _interpolant(function, starts, ends, tolerance)


def _chord(function: Function, low: float, high: float) -> Piecewise:
    first, last = function(np.array([low, high]))
    series = np.array([[(first + last) / 2], [(last - first) / 2]])
    return Piecewise(np.array([low]), np.array([high]), series, 16 * EPSILON * np.abs(series[0]))


def _series(function: Function, starts: Floats, ends: Floats) -> Floats:
    x = starts + (ends - starts) * (_NODES[:, None] + 1) / 2
    values = function(x.ravel()).reshape(x.shape)
    # Without its offset, a constant has no other terms at all.
    series = _TO_SERIES @ (values - values[_DEGREE // 2])
    series[0] += values[_DEGREE // 2]
    return series


def _interpolant(function: Function, starts: Floats, ends: Floats, tolerance: float) -> Piecewise:
    series = _series(function, starts, ends)
    noise = tolerance + _blur(series, starts, ends)
    tails = np.maximum.accumulate(np.abs(series[::-1]))[::-1]
    series[1:][tails[1:] <= noise / 16] = 0
    noise += 8 * np.abs(series[-3:]).sum(axis=0)  # the terms left out may fall no faster than these
    series = series[: max(2, 1 + np.flatnonzero(series.any(axis=1)).max(initial=0))]
    return Piecewise(starts, ends, series, noise)


def _blur(series: Floats, starts: Floats | float, ends: Floats | float) -> Floats:
    """Bound the error that comes from rounding the nodes, where the function is steep."""
    reach = np.maximum(np.abs(starts), np.abs(ends))
    return 8 * EPSILON * reach / (ends - starts) * np.abs(series[1:]).sum(axis=0)


def _tolerance(function: Function, x: Floats, values: Floats, name: str) -> float:
    """Measure the function's own rounding, which cancellation can make far more than a float's."""
    starts = x[:-1].reshape(64, -1)[:, 37]
    tails = np.abs(_series(function, starts, starts + (x[1] - x[0]) / 3)[-6:]).max(axis=0)
    noise, size = float(np.quantile(tails, 0.85)), float(np.abs(values).max())
    if noise > _WORST_NOISE * size:
        raise _too_rough(name, x)
    return max(16 * EPSILON * size, 24 * noise, float(np.finfo(float).tiny))


def _too_rough(name: str, x: Floats) -> InputError:
    return InputError(
        f"{name} is too rough or noisy between {x[0]:.9g} and {x[-1]:.9g} for an exact solution. "
        f"It must be smooth in double precision, but for at most {_MOST_PANELS} kinks and jumps."
    )


def _overshoots(proxy: Piecewise) -> Floats:
    """Return how far each break lies beyond the point where its two sides are tangent.

    Values alone place the break of max(u, 0)² to the square root of round-off. One step of
    Schröder's method, on the difference of the two slopes, finds it whatever the order of contact.
    """
    widths = proxy.ends - proxy.starts
    length = widths.sum()  # a unit in which high derivatives cannot overflow
    slope = replace(proxy, starts=proxy.starts / length, ends=proxy.ends / length).derivative()
    curvature = slope.derivative()
    first, second, third = slope.jumps(), curvature.jumps(), curvature.derivative().jumps()
    noise = proxy.noise[1:] + proxy.noise[:-1]
    with np.errstate(all="ignore"):
        shifts = 1 / (second / first - third / second)
        tangent = np.maximum(np.abs(shifts * first), np.abs(proxy.jumps())) < 10 * noise
    tangent &= np.abs(first) > (slope.noise[1:] + slope.noise[:-1]) / 16
    near = np.abs(shifts) * length < 0.25 * np.minimum(widths[1:], widths[:-1])
    return np.where(tangent & near, shifts * length, 0.0)


@dataclass(frozen=True, eq=False)
class _Search:
    """The search for panels, each as wide as it can be, since narrow ones have noisy slopes."""

    function: Function
    x: Floats
    values: Floats
    tolerance: float
    grain: float  # the least distance that is told apart

    def panels(self, name: str) -> tuple[Floats, Floats]:
        found = []
        start, high = self.x[0], self.x[-1]
        for _ in range(_MOST_PANELS):
            end, following = self._reach(start, high)
            if end - start > 64 * self.grain:
                found.append((start, end))
            start = following
            if found and high - start <= 64 * self.grain:
                starts, ends = np.transpose(found)
                return starts, ends
        raise _too_rough(name, self.x)

    def _reach(self, start: float, high: float) -> tuple[float, float]:
        """Return the end of the panel from `start`, and the start of the next."""
        good, bad, excess = start, high, self.misfit(start, high)
        if excess <= 1:
            return high, high
        while bad - good > self.grain:
            if excess < 100 and 64 * (bad - good) > good - start > 8 * (bad - good):
                # The misfit grows gently, so there is no kink. Stopping short buys accuracy.
                end = start + 0.75 * (good - start)
                return end, end
            middle = (good + bad) / 2
            misfit = self.misfit(start, middle)
            good, bad, excess = (middle, bad, excess) if misfit <= 1 else (good, middle, misfit)
        return good, bad

    def misfit(self, start: float, end: float) -> float:
        """Return the error of one series on [start, end], in tolerances."""
        values = self.function(np.append(start + (end - start) * (_NODES + 1) / 2, (start, end)))
        offset = values[_DEGREE // 2]
        series = _TO_SERIES @ (values[:-2] - offset)
        # The blur is capped, or it would hide a jump in a very narrow panel.
        cap = 1e-3 * float(np.ptp(values))
        allowed = self.tolerance + min(float(_blur(series, start, end)), cap)
        error = max(np.abs(series[-3:]).max(), *np.abs(_AT_ENDS @ series + offset - values[-2:]))
        if error <= allowed:
            inside = slice(*np.searchsorted(self.x, (start, end)))
            copied = chebyshev.chebval(2 * (self.x[inside] - start) / (end - start) - 1, series)
            error = np.abs(copied + offset - self.values[inside]).max(initial=2 * error) / 2
        return float(error) / float(allowed)
