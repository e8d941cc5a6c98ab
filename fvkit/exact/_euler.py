"""The Riemann problem of an ideal gas (see Toro, 2009, chapter 4)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats, number
from fvkit.errors import InputError
from fvkit.exact._inputs import coordinates

Gas = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class EulerSolution:
    """What `euler_riemann` returns. Calling it on (x, t) gives the three functions' values.

    Attributes
    ----------
    star_pressure, star_velocity : float
        Between the outer waves. A vacuum has no pressure, and the mean velocity of its two edges.
    """

    left: Gas
    right: Gas
    gamma: float
    position: float
    star_pressure: float
    star_velocity: float

    def __call__(self, x: ArrayLike, t: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return the density, the velocity and the pressure."""
        x, t = coordinates(x=x, t=t)
        offset = x - self.position
        ratio = np.divide(offset, t, out=np.where(offset < 0, -np.inf, np.inf), where=t > 0)
        left, right = self._side(self.left, ratio, 1), self._side(self.right, ratio, -1)
        density, velocity, pressure = np.where(ratio < self.star_velocity, left, right)
        return density, velocity, pressure

    def density(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the density."""
        return self(x, t)[0]

    def velocity(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the velocity, which in a vacuum is that of its nearer edge."""
        return self(x, t)[1]

    def pressure(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the pressure."""
        return self(x, t)[2]

    def _side(self, gas: Gas, ratio: Floats, sign: int) -> Floats:
        """The left wave, or with a `sign` of -1 the right one in a mirror."""
        (rho, u, p), gamma, ratio = gas, self.gamma, sign * ratio
        u, c, jump = sign * u, math.sqrt(gamma * p / rho), self.star_pressure / p
        if jump > 1:
            weight = (gamma - 1) / (gamma + 1)
            behind = ratio > u - c * math.sqrt(((gamma + 1) * jump + gamma - 1) / (2 * gamma))
            star = rho * (jump + weight) / (weight * jump + 1), self.star_velocity, p * jump
            return np.array([np.where(behind, *pair) for pair in zip(star, gas, strict=True)])
        least = jump ** ((gamma - 1) / (2 * gamma))  # the speed of sound, as a share of c
        share = np.clip((2 + (gamma - 1) * (u - ratio) / c) / (gamma + 1), least, 1)
        velocity, power = u + 2 * c * (1 - share) / (gamma - 1), 2 / (gamma - 1)
        return np.array([rho * share**power, sign * velocity, p * share ** (gamma * power)])


def euler_riemann(
    left: ArrayLike, right: ArrayLike, gamma: float = 1.4, position: float = 0.0
) -> EulerSolution:
    """The solution of the Euler equations from one jump, which may open a vacuum.

    Parameters
    ----------
    left, right : (float, float, float)
        The density, the velocity and the pressure on each side.
    gamma : float
        The ratio of the specific heats.
    position : float
        Where the jump is at t = 0.
    """
    gamma, sides = number(gamma, "gamma", above=1), (_gas(left, "left"), _gas(right, "right"))

    def gap(pressure: float) -> float:
        return (
            sum(_velocity_lost(gas, pressure, gamma) for gas in sides) + sides[1][1] - sides[0][1]
        )

    pressure = 0.0
    if gap(0.0) < 0:  # bisect the logarithm, since near a vacuum the root can be any size
        low, high = -700.0, 700.0
        for _ in range(80):
            middle = (low + high) / 2
            low, high = (middle, high) if gap(math.exp(middle)) < 0 else (low, middle)
        pressure = math.exp(low)
    lost = [_velocity_lost(gas, pressure, gamma) for gas in sides]
    return EulerSolution(
        left=sides[0],
        right=sides[1],
        gamma=gamma,
        position=number(position, "position"),
        star_pressure=pressure,
        star_velocity=(sides[0][1] + sides[1][1] + lost[1] - lost[0]) / 2,
    )


def _velocity_lost(gas: Gas, pressure: float, gamma: float) -> float:
    """Across a shock or a rarefaction that takes the gas to this `pressure`."""
    rho, _, p = gas
    if pressure > p:
        return (pressure - p) / math.sqrt(rho * ((gamma + 1) * pressure + (gamma - 1) * p) / 2)
    share = (pressure / p) ** ((gamma - 1) / (2 * gamma))
    return float(2 * math.sqrt(gamma * p / rho) * (share - 1) / (gamma - 1))


def _gas(value: ArrayLike, name: str) -> Gas:
    state = floats(value, name)
    if state.shape != (3,) or not np.isfinite(state).all() or min(state[0], state[2]) <= 0:
        raise InputError(
            f"{name} must be a positive density, a velocity and a positive pressure, "
            f"not {brief(value)}."
        )
    return float(state[0]), float(state[1]), float(state[2])
