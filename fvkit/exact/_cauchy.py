"""A scalar law from any initial data: until it breaks, or for all time if the flux is convex."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats
from fvkit.errors import InputError
from fvkit.exact._graph import DataGraph, graph_of
from fvkit.exact._inputs import by_time, coordinates

_ROUNDING = 1e-9  # relative, in a breaking time or a rate of compression


@dataclass(frozen=True, eq=False)
class CauchySolution:
    """What `characteristics` and `lax_oleinik` return. Calling it gives u(x, t).

    Attributes
    ----------
    breaking_time : float
        When characteristics first cross: 0 if a shock starts at once, infinite if none ever does.
    """

    breaking_time: float
    _graph: DataGraph = field(repr=False)
    _until: float = field(repr=False)

    def __call__(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return u at `x` and `t`, which broadcast."""
        x, t = coordinates(x=x, t=t)
        if (t > self._until * (1 + _ROUNDING)).any():
            raise InputError(
                f"t = {t.max():.9g} is past the breaking time {self._until:.9g}, when a shock "
                "forms. Use fv.exact.lax_oleinik for a convex or concave flux, or "
                "fv.exact.riemann for a single jump."
            )
        u, flat = np.empty(x.size), x.ravel()
        for time, rows in by_time(t.ravel()):
            u[rows] = self._graph.solution(flat[rows], time)
        return u.reshape(x.shape)[()]


def characteristics(
    flux: Callable[[Any], Any],
    initial: Callable[..., Any] | float,
    domain: tuple[float, float],
    *,
    periodic: bool = False,
) -> CauchySolution:
    """The solution of ``u_t + f(u)_x = 0`` for any flux, until a shock forms.

    It is ``u(y + t f'(u0(y)), t) = u0(y)``, up to the breaking time ``-1 / min (f'(u0))'``. Later
    times are refused.

    Parameters
    ----------
    flux : callable
        f(u), as for `riemann`.
    initial : callable or float
        u0, a vectorised function of x.
    domain : (float, float)
        Where `initial` is read. Beyond it, the data keeps the values at the two ends.
    periodic : bool
        Repeat the data of `domain` instead.
    """
    graph = graph_of(flux, initial, domain, periodic)
    breaking_time = _breaking_time(graph)
    return CauchySolution(breaking_time, graph, breaking_time)


def lax_oleinik(
    flux: Callable[[Any], Any],
    initial: Callable[..., Any] | float,
    domain: tuple[float, float],
    *,
    periodic: bool = False,
) -> CauchySolution:
    """The entropy solution of ``u_t + f(u)_x = 0`` at any time, for a convex or concave flux.

    By Lax and Oleinik's formula, ``f'(u) = (x - y) / t`` where y minimises
    ``U0(y) + t f*((x - y) / t)``. U0 is a primitive of the data and f* the Legendre transform of
    f. For a concave flux, y maximises it.

    Parameters
    ----------
    flux : callable
        f(u), as for `riemann`. It must be convex, or concave, over the range of the data.
    initial, domain, periodic
        As for `characteristics`. The data may jump.
    """
    graph = graph_of(flux, initial, domain, periodic)
    states, trends = graph.flux.states, graph.flux.trends
    if (trends > 0).any() and (trends < 0).any():
        inflection = states[max(np.argmax(trends > 0), np.argmax(trends < 0))]
        raise InputError(
            f"flux must be convex or concave for u from {states[0]:.6g} to {states[-1]:.6g}, but "
            f"it has an inflection point near u = {inflection:.6g}. Use fv.exact.riemann for a "
            "single jump, or fv.exact.characteristics until a shock forms."
        )
    return CauchySolution(_breaking_time(graph), graph, np.inf)


def _breaking_time(graph: DataGraph) -> float:
    if _breaks_at_once(graph):
        return 0.0
    curvature, gradient = graph.flux.slope.derivative(), graph.proxy.derivative()

    def compression(y: Floats) -> Floats:
        return -curvature(graph.proxy(y)) * gradient(y)

    feet = np.unique(graph.feet)
    rates = compression(feet)
    # Zoom in round several nodes, since peaks of nearly one height may be ranked wrongly.
    best = np.argsort(rates)[-32:]
    centers, reach = feet[best], np.diff(feet).max()
    for _ in range(12):
        trials = np.clip(centers[:, None] + reach * np.linspace(-1, 1, 17), feet[0], feet[-1])
        centers = trials[np.arange(len(trials)), compression(trials).argmax(axis=1)]
        reach /= 8
    fastest = float(compression(centers).max())
    return 1 / fastest if fastest > _ROUNDING * np.abs(rates).max() else np.inf


def _breaks_at_once(graph: DataGraph) -> bool:
    """Whether the speed drops at a point: in a jump of the data, or at a kink of the flux."""
    flux, rises = graph.flux, np.diff(graph.states)
    noise = _ROUNDING * np.ptp(graph.states) + graph.proxy.noise[0]
    jumps = graph.vertical & (np.abs(rises) > noise)
    low = np.minimum(graph.states[1:], graph.states[:-1])
    high = np.maximum(graph.states[1:], graph.states[:-1])
    for segment in np.flatnonzero(flux.trends):
        start, end = flux.states[segment : segment + 2]
        slowing = rises * flux.trends[segment] < 0
        if flux.at_break[segment]:
            slowing &= (low <= start) & (start < high)
        else:
            overlap = np.minimum(high, end) - np.maximum(low, start)
            slowing &= jumps & (overlap > 1e-6 * (high - low))
        if slowing.any():
            return True
    return False
