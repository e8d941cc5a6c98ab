"""The head round a well in a uniform confined aquifer."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, number, place
from fvkit.errors import InputError
from fvkit.exact._inputs import coordinates, pair


def thiem(
    *,
    rate: float,
    transmissivity: float,
    distance: float,
    head: float = 0.0,
    position: tuple[float, float] = (0.0, 0.0),
    radius: float = 0.0,
) -> Callable[[ArrayLike, ArrayLike], Floats]:
    """Thiem's steady head, ``h = head + rate / (2π T) ln(distance / r)``, as a function of (x, y).

    Parameters
    ----------
    rate : float
        Volume per unit time. The well **injects** where it is positive.
    transmissivity : float
        T. With a rate per unit thickness, give the conductivity.
    distance, head : float
        The head is `head` at `distance` from the well.
    position, radius
        The well's centre and radius. Inside the bore, the head is that at its wall.
    """
    strength = _strength(rate, transmissivity)
    distance, head = number(distance, "distance", above=0), number(head, "head")
    center, radius = pair(position, "position"), number(radius, "radius", least=0)

    def solution(x: ArrayLike, y: ArrayLike) -> Floats:
        x, y = coordinates(x=x, y=y)
        return head + 2 * strength * (np.log(distance) - np.log(_radii(x, y, center, radius)))

    return solution


def theis(
    *,
    rate: float,
    transmissivity: float,
    storativity: float,
    head: float = 0.0,
    position: tuple[float, float] = (0.0, 0.0),
    radius: float = 0.0,
) -> Callable[[ArrayLike, ArrayLike, ArrayLike], Floats]:
    """Theis's head round a well that starts at t = 0, as a function of (x, y, t).

    ``h = head + rate / (4π T) E1(r² S / (4 T t))`` solves ``S h_t = T Δh`` round a line source.

    Parameters
    ----------
    rate, transmissivity, position, radius
        As for `thiem`. The well **injects** where its rate is positive.
    storativity : float
        S. With a rate per unit thickness, give the specific storage.
    head : float
        The head at t = 0 and far away.
    """
    from scipy.special import exp1

    strength = _strength(rate, transmissivity)
    diffusivity = transmissivity / number(storativity, "storativity", above=0)
    head = number(head, "head")
    center, radius = pair(position, "position"), number(radius, "radius", least=0)

    def solution(x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Floats:
        x, y, t = coordinates(x=x, y=y, t=t)
        heads, on = np.full(t.shape, head), t > 0
        with np.errstate(over="ignore", divide="ignore"):  # E1 of infinity is 0
            argument = _radii(x[on], y[on], center, radius) ** 2 / (4 * diffusivity * t[on])
        heads[on] += strength * exp1(argument)
        return heads[()]

    return solution


def _strength(rate: float, transmissivity: float) -> float:
    return number(rate, "rate") / (4 * np.pi * number(transmissivity, "transmissivity", above=0))


def _radii(x: Floats, y: Floats, center: tuple[float, float], radius: float) -> Floats:
    radii = np.maximum(np.hypot(x - center[0], y - center[1]), radius)
    if (radii**2 == 0).any():
        raise InputError(
            f"The head is infinite at the well, {place(center)}. Give the well a radius, or leave "
            "that point out."
        )
    return radii
