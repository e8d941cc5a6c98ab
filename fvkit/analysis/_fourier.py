"""What the weights of a linear step say of its waves."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, brief, count, floats
from fvkit.errors import InputError

_ROUNDING = 1e-13
_ANGLES = np.linspace(0, np.pi, 1025)
_VANISHED = 1e-7  # a wave that one step damps to less than this has no phase to speak of
_HIGHEST_DERIVATIVE = 8


@dataclass(frozen=True, repr=False)
class ModifiedEquation:
    """The equation that a scheme really solves: ``u_t + speed u_x = Σ c_m ∂ᵐu/∂xᵐ``.

    This is the form of Warming and Hyett (1974), with no higher derivative in time.

    Attributes
    ----------
    speed : float
    coefficients : dict
        From m = 2, 3, ... to c_m.
    """

    speed: float
    coefficients: dict[int, float]

    @property
    def diffusion(self) -> float:
        """The coefficient of u_xx. A negative one makes long waves grow."""
        return self.coefficients[2]

    @property
    def dispersion(self) -> float:
        """The coefficient of u_xxx. Waves of number ξ move at ``speed + dispersion * ξ²``."""
        return self.coefficients[3]

    def __repr__(self) -> str:
        terms = " + ".join(f"{c:.6g} u_{'x' * m}" for m, c in self.coefficients.items() if c)
        return f"u_t + {self.speed:.6g} u_x = {terms or 0} + ...".replace("+ -", "- ")


@dataclass(frozen=True, eq=False)
class LinearStep:
    """One step for ``u_t + speed u_x = 0``: the new ``u[j]`` is ``Σ weights * u[j + offsets]``.

    `von_neumann` measures one. A wave is ``exp(i j θ)``, where ``θ = 2π dx / wavelength`` is from
    -π to π.

    Attributes
    ----------
    offsets, weights : ndarray
    speed, dx, dt : float
    """

    offsets: Indices
    weights: Floats
    speed: float
    dx: float
    dt: float

    @property
    def monotone(self) -> bool:
        """Whether no weight is negative, so that the step makes no new extremum."""
        return bool(self.weights.min() >= -_ROUNDING)

    @property
    def stable(self) -> bool:
        """Whether no wave grows, which is stability in L²."""
        # (|G|² - 1) / (4 sin²(θ/2)), in a form that keeps its digits for the longest waves.
        overlaps = np.correlate(self.weights, self.weights, "full")[len(self.weights) :]
        lags = np.arange(1, len(self.weights))
        sines = lags * np.sinc(np.outer(_ANGLES, lags) / (2 * np.pi))
        shapes = (sines / np.sinc(_ANGLES[:, None] / (2 * np.pi))) ** 2
        return bool((shapes @ overlaps >= -_ROUNDING * (shapes @ np.abs(overlaps) + 1)).all())

    def amplification(self, theta: ArrayLike) -> np.ndarray:
        """The complex factor G by which a step multiplies the wave θ.

        The exact solution has ``G = exp(-i θ speed dt / dx)``.
        """
        return self._transform(_angles(theta), self.weights)

    def phase_velocity(self, theta: ArrayLike) -> Floats:
        """The speed of the crests, ``-arg G dx / (θ dt)``. It is NaN where G vanishes."""
        angles = np.abs(_angles(theta))
        factors = self._surviving(angles)
        # The phase may pass half a turn, so it is followed from the longest waves on.
        followed = np.unwrap(np.angle(self._transform(_ANGLES[:-1], self.weights)))
        turns = np.round((np.interp(angles, _ANGLES[:-1], followed) - np.angle(factors)) / math.tau)
        phases = np.angle(factors) + math.tau * turns
        longest = np.full(angles.shape, self.offsets @ self.weights)
        return -self.dx / self.dt * np.divide(phases, angles, out=longest, where=angles > 0)

    def group_velocity(self, theta: ArrayLike) -> Floats:
        """The speed of a packet, ``-d(arg G)/dθ dx / dt``. It is NaN where G vanishes."""
        angles = _angles(theta)
        factors = self._surviving(angles)
        moments = self._transform(angles, self.offsets * self.weights)
        return -self.dx / self.dt * (moments * factors.conj()).real / np.abs(factors) ** 2

    def modified_equation(self, derivatives: int = 4) -> ModifiedEquation:
        """The modified equation, up to this many `derivatives` in x, from 3 to 8."""
        highest = count(derivatives, "derivatives")
        if not 3 <= highest <= _HIGHEST_DERIVATIVE:
            raise InputError(f"derivatives must be from 3 to {_HIGHEST_DERIVATIVE}, not {highest}.")
        # The step is exp(dt ∂_t) = Σ weights exp(offsets dx ∂_x), and the series of the logarithm
        # of that sum has the cumulants of the weights for its coefficients.
        powers = self.offsets.astype(float) ** np.arange(highest + 1)[:, None]
        moments, noises = powers @ self.weights, _ROUNDING * np.abs(powers) @ np.abs(self.weights)
        cumulants: dict[int, float] = {}
        for m in range(1, highest + 1):
            lower = sum(math.comb(m - 1, n - 1) * c * moments[m - n] for n, c in cumulants.items())
            cumulants[m] = float(moments[m] - lower) if abs(moments[m] - lower) > noises[m] else 0.0
        terms = {m: c * self.dx**m / (math.factorial(m) * self.dt) for m, c in cumulants.items()}
        return ModifiedEquation(-terms.pop(1), terms)

    def _transform(self, angles: Floats, weights: Floats) -> np.ndarray:
        return np.exp(1j * angles[..., None] * self.offsets) @ weights

    def _surviving(self, angles: Floats) -> np.ndarray:
        factors = self._transform(angles, self.weights)
        return np.where(np.abs(factors) > _VANISHED, factors, np.nan)


def _angles(theta: ArrayLike) -> Floats:
    angles = floats(theta, "theta")
    if not (np.abs(angles) <= np.pi * (1 + 1e-9)).all():
        raise InputError(
            f"theta must be from -π to π, not {brief(theta)}. It is 2π dx / wavelength, and a grid "
            "holds no wave shorter than two cells."
        )
    return angles
