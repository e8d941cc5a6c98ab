"""Parts of a scheme that are functions: Harten's flux, and a user's limiter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvkit._arguments import Floats
from fvkit._functions import vectorised

_INTERVALS = 2 * 12 * 256  # so that r = 1/3, 1/2, 1, 2 and 3, where limiters have kinks, are nodes


def harten(epsilon: float) -> Callable[..., float]:
    """Roe's flux, whose viscosity |a| is rounded off to (a² + ε²) / 2ε below ε (Harten, 1983).

    With no `epsilon`, it is how far the waves between the states stray from a (Harten and Hyman).
    """

    def flux(
        left: float, right: float, f_left: float, f_right: float, slowest: float, fastest: float
    ) -> float:
        speed = (f_right - f_left) / (right - left) if left != right else 0.0
        least = epsilon
        if epsilon == 0 and slowest < 0 < fastest:
            least = max(speed - slowest, fastest - speed)
        viscosity = (
            (speed * speed + least * least) / (2 * least) if abs(speed) < least else abs(speed)
        )
        return (f_left + f_right - viscosity * (right - left)) / 2

    return flux


def tabulate_limiter(function: Callable[[Any], Any]) -> tuple[Floats, float | None]:
    """Tabulate ``φ(r) / (1 + |r|)`` against ``r / (1 + |r|)``, where straight pieces stay so.

    Also returns an r at which φ is outside Sweby's TVD region, if there is one.
    """
    shares = np.clip(np.linspace(-1, 1, _INTERVALS + 1), 1e-14 - 1, 1 - 1e-14)
    r = shares / (1 - np.abs(shares))
    phi = vectorised(function, "limiter", -3, 3, "r")(r)
    outside = r[(phi < -1e-9) | (phi > np.clip(2 * r, 0, 2) + 1e-9)]
    nearest = float(outside[np.abs(outside - 1).argmin()]) if len(outside) else None
    return phi / (1 + np.abs(r)), nearest
