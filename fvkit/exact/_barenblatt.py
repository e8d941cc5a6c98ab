"""The spreading of a point mass by degenerate diffusion."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, floats, number
from fvkit.errors import InputError
from fvkit.exact._inputs import coordinates, pair


def barenblatt(
    *, exponent: float, mass: float, age: float, position: ArrayLike = 0.0
) -> Callable[..., Floats]:
    """Barenblatt's solution of the porous-medium equation, ``u_t = Δ(u^m)``.

    In d dimensions, at a distance r from the release and a time s after it,
    ``u = s^(-d β) max(C - k r² s^(-2β), 0)^(1 / (m - 1))``, where ``β = 1 / (d (m - 1) + 2)``,
    ``k = β (m - 1) / (2m)``, and C is set by the mass. The diffusivity is ``m u^(m - 1)``.

    Parameters
    ----------
    exponent : float
        m, which is above 1.
    mass : float
        The integral of u.
    age : float
        How long before t = 0 the mass was released.
    position : float or (float, float)
        Where it was released. A number gives a function of (x, t), and a pair one of (x, y, t).
    """
    m = number(exponent, "exponent", above=1)
    mass, age = number(mass, "mass", above=0), number(age, "age", least=0)
    plane = floats(position, "position").ndim > 0
    center = pair(position, "position") if plane else (number(position, "position"), 0.0)
    dim, power = 1 + plane, 1 / (m - 1)
    beta = 1 / (dim * (m - 1) + 2)
    k = beta * (m - 1) / (2 * m)
    # The integral of (1 - r²)^power over the unit ball, in logarithms since power may be large.
    log_ball = dim / 2 * math.log(math.pi) + math.lgamma(power + 1)
    log_ball -= math.lgamma(power + 1 + dim / 2)
    log_c = (math.log(mass) + dim / 2 * math.log(k) - log_ball) / (power + dim / 2)

    def in_plane(x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Floats:
        x, y, t = coordinates(x=x, y=y, t=t)
        since = t + age
        if (since == 0).any():
            raise InputError("u is infinite at a release of age 0. Give it an age, or take t > 0.")
        front = math.sqrt(math.exp(log_c) / k) * since**beta
        reach = np.minimum(np.hypot(x - center[0], y - center[1]) / front, 1)
        return math.exp(power * log_c) * since ** (-dim * beta) * (1 - reach**2) ** power

    def on_line(x: ArrayLike, t: ArrayLike) -> Floats:
        return in_plane(x, 0.0, t)

    return in_plane if plane else on_line
