"""A user's flux over a range of states: its values, its wave speeds, and where those rise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._functions import vectorised
from fvkit.errors import InputError
from fvkit.exact._piecewise import Function, Piecewise, fit

_CONTINUITY = 1e-5  # of the range of f; the first few floats of sqrt(u) rise by nearly as much


@dataclass(frozen=True, eq=False)
class AnalysedFlux:
    """A flux f and its slope, with the knots between which the slope is monotone.

    The knots are the inflections and both sides of each break. Segment k joins knots k and
    k + 1. Across a break it has no width, and is a kink if the speed changes.
    """

    values: Function
    slope: Piecewise
    states: Floats  # at the knots
    speeds: Floats
    panels: Indices
    trends: Floats  # for each segment: 1 if convex, -1 if concave, 0 if round-off cannot tell

    @property
    def at_break(self) -> Mask:
        """Which segments cross a break."""
        return np.diff(self.panels) > 0


def analysed(flux: Any, first: float, last: float, sign: float = 1.0) -> AnalysedFlux:
    """Study ``v -> sign * flux(sign * v)`` for v from `first` up to `last`."""
    values = _oriented(flux, "flux", first, last, sign)
    end = last if last > first else first + max(abs(first), 1)  # one state is studied as a constant
    derivative = getattr(flux, "derivative", None)
    # The `derivative` of a SciPy spline is not f'(u), but a method that makes another spline.
    if derivative is None or hasattr(flux, "antiderivative"):
        slope = fit(values, first, end, "flux").derivative()
        fault = "flux jumps or is infinitely steep near u = {:.9g}. It must be continuous."
    else:
        given = _oriented(derivative, "flux.derivative", first, last, sign)
        slope = fit(lambda v: sign * given(v), first, end, "flux.derivative")
        fault = (
            "flux.derivative is not the derivative of flux near u = {:.9g}. Correct it, or leave "
            "it out."
        )
    if len(wrong := _departures(values, slope, first, last)):
        raise InputError(fault.format(sign * wrong[0] + 0.0))
    return _with_knots(values, slope, first, last)


def _oriented(function: Any, name: str, first: float, last: float, sign: float) -> Function:
    """Return ``v -> sign * function(sign * v)``, which is called only on [first, last]."""
    low, high = sorted((sign * first + 0.0, sign * last + 0.0))
    checked = vectorised(function, name, low, high)
    return lambda v: sign * checked(sign * np.clip(v, first, last) + 0.0)


def _departures(values: Function, slope: Piecewise, first: float, last: float) -> Floats:
    """Return the states at which the flux has parted from the integral of its slope."""
    states = np.linspace(first, last, 1025)
    heights, integral = values(states), slope.integral()
    rounding = 1e-12 * np.abs(heights).max() + integral.noise[-1]
    gaps = np.abs(heights - heights[0] - integral(states))
    return states[gaps > _CONTINUITY * np.ptp(heights) + rounding]


def _with_knots(values: Function, slope: Piecewise, first: float, last: float) -> AnalysedFlux:
    breaks = np.r_[first, slope.ends[:-1], last]
    marks = [
        np.r_[breaks[panel], slope.stationary_points(panel), breaks[panel + 1]]
        for panel in range(len(breaks) - 1)
    ]
    panels = np.repeat(np.arange(len(marks)), [len(states) for states in marks])
    states = np.concatenate(marks)
    speeds, noise = slope(states, panels), slope.noise[panels]
    rises = np.diff(speeds)
    trends = np.sign(rises) * (np.abs(rises) > noise[1:] + noise[:-1])
    return AnalysedFlux(values, slope, states, speeds, panels, trends)
