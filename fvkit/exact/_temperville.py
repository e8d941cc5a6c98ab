"""Temperville's simple wave: a signal that enters a flat channel of still water."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, first, number
from fvkit._functions import vectorised
from fvkit.errors import InputError
from fvkit.exact._inputs import coordinates
from fvkit.exact._piecewise import Function, Piecewise, fit
from fvkit.exact._roots import EPSILON, fractions_at_roots

_NEGLIGIBLE = 1e-9  # a velocity, beside the speed of the waves


@dataclass(frozen=True, eq=False)
class SimpleWave:
    """What `temperville` returns. Calling it with (x, t) gives the velocity and the surface.

    Attributes
    ----------
    breaking : (float, float) or None
        The x and t at which two characteristics first meet, if they do by `until`.
    reach : float
        The least x at which two characteristics meet. Up to it, the solution holds at all times.
    until : float
    """

    breaking: tuple[float, float] | None
    reach: float
    until: float
    _signal: Function = field(repr=False)
    _celerity: float = field(repr=False)
    _g: float = field(repr=False)

    def __call__(self, x: ArrayLike, t: ArrayLike) -> tuple[Floats, Floats]:
        """Return the velocity and the surface."""
        u = self.velocity(x, t)
        return u, u * (self._celerity + u / 4) / self._g

    def surface(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the elevation above still water."""
        return self(x, t)[1]

    def velocity(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the velocity, which is positive away from the inlet."""
        x, t = coordinates(x=x, t=t)
        self._refuse_outside(x, t)
        u, reached = np.zeros(x.shape), x < self._celerity * t
        x, t = x[reached], t[reached]

        def gap(rows: Indices, fraction: Floats) -> Floats:
            left_at = fraction * t[rows]
            return x[rows] - (self._celerity + 1.5 * self._signal(left_at)) * (t[rows] - left_at)

        if len(x):
            noise = 4 * EPSILON * self._celerity * t
            u[reached] = self._signal(t * fractions_at_roots(gap, x - self._celerity * t, x, noise))
        return u[()]

    def _refuse_outside(self, x: Floats, t: Floats) -> None:
        if (x < 0).any():
            raise InputError(f"x must be at least 0, where the inlet is, not {x.min():g}.")
        if (t > self.until * (1 + 1e-12)).any():
            raise InputError(f"t = {t.max():g} is past until={self.until:g}. Use a later until.")
        if self.breaking and ((t > self.breaking[1]) & (x > self.reach)).any():
            raise InputError(
                f"The wave breaks at x = {self.breaking[0]:.6g}, t = {self.breaking[1]:.6g}. "
                f"After that it is known only up to x = {self.reach:.6g}."
            )


def temperville(
    *, velocity: Callable[..., Any], depth: float, until: float, g: float = 9.81
) -> SimpleWave:
    """The long wave that ``u(0, t) = f(t)`` sends into still water, with no slope or friction.

    ``u - 2 √(g (depth + surface))`` keeps its value at rest, and ``u = f(τ)`` all along the line
    ``x = (√(g depth) + 1.5 f(τ)) (t - τ)`` (Temperville, 1971).

    Parameters
    ----------
    velocity : function of t
        f, which is positive into the channel x ≥ 0. It must be continuous, and 0 at t = 0.
    depth : float
        The depth of the still water.
    until : float
        The last time that will be asked for.
    g : float

    Returns
    -------
    SimpleWave
    """
    g, until = number(g, "g", above=0), number(until, "until", above=0)
    celerity = float(np.sqrt(g * number(depth, "depth", above=0)))
    signal = vectorised(velocity, "velocity", 0.0, until, "t")
    proxy = fit(signal, 0.0, until, "velocity")
    _refuse_unfit(proxy, signal, celerity)
    rise = proxy.derivative()

    def meeting(launch: Floats, panels: Indices) -> Floats:
        """The x and t at which each characteristic meets its neighbour."""
        speed, gain = celerity + 1.5 * proxy(launch, panels), 1.5 * rise(launch, panels)
        delay = np.divide(speed, gain, out=np.full(gain.shape, np.inf), where=gain > 0)
        return np.stack([speed * delay, launch + delay])

    x, t = _least(meeting, proxy, axis=1)
    breaking = (x, t) if t <= until else None
    return SimpleWave(breaking, _least(meeting, proxy, axis=0)[0], until, signal, celerity, g)


def _refuse_unfit(proxy: Piecewise, signal: Function, celerity: float) -> None:
    jumps = np.append(signal(np.zeros(1)), proxy.jumps())
    if (panel := first(np.abs(jumps) > _NEGLIGIBLE * celerity + 10 * proxy.noise)) is not None:
        raise InputError(
            f"velocity jumps by {jumps[panel]:.3g} at t = {proxy.starts[panel]:.6g}. "
            "It must start from 0 and be continuous, so ramp it."
        )
    times = np.concatenate([proxy.grid(panel, 0) for panel in range(len(proxy.starts))])
    u = signal(times)
    if (row := first(np.abs(u) >= celerity + u / 2)) is not None:
        raise InputError(
            f"velocity is {u[row]:.6g} at t = {times[row]:.6g}, which is supercritical. "
            f"Keep it between {-2 * celerity / 3:.6g} and {2 * celerity:.6g}."
        )


def _least(
    meeting: Callable[[Floats, Indices], Floats], proxy: Piecewise, axis: int
) -> tuple[float, float]:
    """Find the meeting with the least x or t, by closing in on it in every panel at once."""
    low, high, panels = proxy.starts, proxy.ends, np.arange(len(proxy.starts))
    for _ in range(6):
        launch = np.linspace(low, high, 129)
        points = meeting(launch, np.broadcast_to(panels, launch.shape))
        best = points[axis].argmin(axis=0)
        low, high = (launch[np.clip(best + side, 0, 128), panels] for side in (-1, 1))
    x, t = points.reshape(2, -1)[:, points[axis].argmin()]
    return float(x), float(t)
