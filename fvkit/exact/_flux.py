"""A user's flux over a range of states: its values, its wave speeds, and where those rise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, brief, floats
from fvkit.errors import InputError
from fvkit.exact._piecewise import Function, Piecewise, fit

_CONTINUITY = 1e-5  # of the range of f; the first few floats of sqrt(u) rise by nearly as much


@dataclass(frozen=True, eq=False)
class Flux:
    """A flux f and its slope, with the landmarks between which the slope is monotone.

    The landmarks are the inflections and both sides of each break. Segment k joins landmarks k and
    k + 1. Across a break it has no width, and is a kink if the speed changes.
    """

    values: Function
    slope: Piecewise
    states: Floats  # at the landmarks
    speeds: Floats
    panels: Indices
    trends: Floats  # for each segment: 1 if convex, -1 if concave, 0 if round-off cannot tell

    @property
    def at_break(self) -> Mask:
        """Which segments cross a break."""
        return np.diff(self.panels) > 0


def analysed(flux: Any, first: float, last: float, sign: float = 1.0) -> Flux:
    """Study ``v -> sign * flux(sign * v)`` for v from `first` up to `last`."""
    values = vectorised(flux, "flux", first, last, sign)
    end = last if last > first else first + max(abs(first), 1)  # one state is studied as a constant
    derivative = getattr(flux, "derivative", None)
    # The `derivative` of a SciPy spline is not f'(u), but a method that makes another spline.
    if derivative is None or hasattr(flux, "antiderivative"):
        slope = fit(values, first, end, "flux").derivative()
        fault = "flux jumps or is infinitely steep near u = {:.9g}. It must be continuous."
    else:
        given = vectorised(derivative, "flux.derivative", first, last, sign)
        slope = fit(lambda v: sign * given(v), first, end, "flux.derivative")
        fault = (
            "flux.derivative is not the derivative of flux near u = {:.9g}. Correct it, or leave "
            "it out."
        )
    for state in _departures(values, slope, first, last)[:1]:
        raise InputError(fault.format(sign * state + 0.0))
    return _with_landmarks(values, slope, first, last)


def vectorised(function: Any, name: str, first: float, last: float, sign: float = 1.0) -> Function:
    """Return ``v -> sign * function(sign * v)``, for arrays and checked, on [first, last]."""
    if not callable(function):
        raise InputError(
            f"{name} must be one function of u, such as lambda u: u**2 / 2, not {brief(function)}."
        )
    whole = _takes_arrays(function, sign * np.linspace(first, last, 7))

    def values(v: Floats) -> Floats:
        u = sign * np.clip(v, first, last) + 0.0
        with np.errstate(all="ignore"):
            raw = function(u.copy()) if whole else [_one(function, w, name) for w in u.tolist()]
        result = floats(raw, f"What {name} returns")
        if result.shape != u.shape:
            raise InputError(f"{name} must return one number for each u, not {brief(raw[0])}.")
        for row in np.flatnonzero(~np.isfinite(result))[:1]:
            raise InputError(
                f"{name} is {result[row]} at u = {u[row]:.9g}. It must be finite over all the data."
            )
        return sign * result

    return values


def _one(function: Callable[[Any], Any], u: float, name: str) -> Any:
    try:
        return function(u)
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__} at u = {u:.9g}: {error}. It must be a function "
            "of u alone, defined over all the data."
        ) from error


def _takes_arrays(function: Callable[[Any], Any], probe: Floats) -> bool:
    """Whether an array gives what its entries give one by one."""
    with np.errstate(all="ignore"):
        try:
            together = floats(function(probe.copy()), "flux")
        except Exception:
            return False
        if together.shape != probe.shape:
            return False
        try:
            apart = np.array([function(u) for u in probe.tolist()], float).reshape(probe.shape)
        except Exception:
            return True
        return np.allclose(together, apart, rtol=0, atol=1e-9 * np.abs(apart).max())


def _departures(values: Function, slope: Piecewise, first: float, last: float) -> Floats:
    """Return the states at which the flux has parted from the integral of its slope."""
    states = np.linspace(first, last, 1025)
    heights, integral = values(states), slope.integral()
    rounding = 1e-12 * np.abs(heights).max() + integral.noise[-1]
    gaps = np.abs(heights - heights[0] - integral(states))
    return states[gaps > _CONTINUITY * np.ptp(heights) + rounding]


def _with_landmarks(values: Function, slope: Piecewise, first: float, last: float) -> Flux:
    breaks = np.r_[first, slope.ends[:-1], last]
    marks = [
        np.r_[breaks[panel], slope.turning_points(panel), breaks[panel + 1]]
        for panel in range(len(breaks) - 1)
    ]
    panels = np.repeat(np.arange(len(marks)), [len(states) for states in marks])
    states = np.concatenate(marks)
    speeds, noise = slope(states, panels), slope.noise[panels]
    rises = np.diff(speeds)
    trends = np.sign(rises) * (np.abs(rises) > noise[1:] + noise[:-1])
    return Flux(values, slope, states, speeds, panels, trends)
