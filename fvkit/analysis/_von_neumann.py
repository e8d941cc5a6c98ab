"""Von Neumann's analysis, from the response of a real step to an impulse."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fvkit._arguments import Floats, choice, number
from fvkit.analysis._fourier import LinearStep
from fvkit.errors import InputError
from fvkit.laws import linear
from fvkit.mesh import Mesh, interval
from fvkit.models import ConservationLaw

_OPTIONS = ("order", "limiter", "stepping", "q")
_RINGS = (32, 128, 512, 2048, 8192)  # cells; an implicit step reaches far
_NEGLIGIBLE = 1e-15  # a weight, beside the largest
_TRIALS = (2**-12, 2**-8, 2**-4, *np.arange(1, 17) / 4, 8, 16)  # Courant numbers
_DIGITS = 9  # of a stability limit


def von_neumann(
    scheme: str | Callable[..., Any],
    courant: float,
    *,
    speed: float = 1.0,
    dx: float = 1.0,
    **options: Any,
) -> LinearStep:
    """Measure one step of a linear scheme for ``u_t + a u_x = 0`` on an even grid.

    The step is taken by `ConservationLaw`, stable or not. A scheme that is not linear is refused.

    Parameters
    ----------
    scheme : str or callable
        As for `ConservationLaw`.
    courant : float
        ``a dt / dx``, which has the sign of a.
    speed, dx : float
        The sizes of a and of a cell.
    **options
        `order`, `limiter`, `stepping` and `q`, as for `ConservationLaw`.
    """
    trial = _Trial.of(scheme, speed, dx, options)
    if number(courant, "courant") == 0:
        raise InputError("courant must not be 0: there would be no step to measure.")
    return trial.linear_step(float(courant))


def stability_range(
    scheme: str | Callable[..., Any], *, speed: float = 1.0, dx: float = 1.0, **options: Any
) -> tuple[float, float]:
    """The least and greatest Courant numbers ``a dt / dx`` between which no wave grows.

    The arguments are those of `von_neumann`. An end is 0 if the scheme is unstable for that sign of
    a even at 1/4096, and infinite if it is still stable at 16.
    """
    trial = _Trial.of(scheme, speed, dx, options)
    return 0.0 - trial.limit(-1), trial.limit(1)


@dataclass(frozen=True)
class _Trial:
    """A scheme, to be tried on a ring of cells."""

    options: dict[str, Any]
    speed: float
    dx: float

    @classmethod
    def of(cls, scheme: Any, speed: Any, dx: Any, options: dict[str, Any]) -> "_Trial":
        for name in options:
            choice(name, "Each option", ("speed", "dx", *_OPTIONS))
        if number(speed, "speed") <= 0:
            raise InputError(
                f"speed must be positive, not {speed}. The Courant number has the sign."
            )
        return cls({"scheme": scheme, **options}, float(speed), number(dx, "dx", above=0))

    def limit(self, sign: int) -> float:
        """The size of the Courant number at which waves start to grow."""
        self.linear_step(sign * 0.4)
        unstable = next((nu for nu in _TRIALS if not self._response(sign * nu).stable), np.inf)
        stable = max((nu for nu in _TRIALS if nu < unstable), default=0.0)
        if stable == 0 or unstable == np.inf:
            return np.inf if stable else 0.0
        while unstable - stable > 0.1 ** (_DIGITS + 1):
            middle = (stable + unstable) / 2
            if self._response(sign * middle).stable:
                stable = middle
            else:
                unstable = middle
        return round(float(stable), _DIGITS)

    def linear_step(self, courant: float) -> LinearStep:
        """The response to an impulse, once it is seen to give the step of other data too."""
        step = self._response(courant)
        size = next(size for size in _RINGS if size >= len(step.weights))
        rough = np.random.default_rng(0).normal(size=size)
        for values in (rough, 1e3 * np.cumsum(rough), 1e-3 * rough):
            predicted = values[(np.arange(size)[:, None] + step.offsets) % size] @ step.weights
            noise = 1e-10 * np.abs(values).max() * np.abs(step.weights).sum()
            if np.abs(self._advance(values, courant) - predicted).max() > noise:
                raise InputError(
                    "The scheme is not linear, so its waves do not evolve one by one and it has no "
                    'amplification factor. With order=2, pass limiter="unlimited".'
                )
        return step

    def _response(self, courant: float) -> LinearStep:
        for size in _RINGS:
            offsets = np.arange(size) - size // 2
            weights = self._advance(1.0 * (offsets == 0), courant)[::-1]
            felt = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max())
            if felt[0] > 2 and felt[-1] < size - 3:  # so nothing has come round the ring
                kept = slice(felt[0], felt[-1] + 1)
                speed, dt = self._speed_and_step(courant)
                return LinearStep(-offsets[::-1][kept], weights[kept], speed, self.dx, dt)
        raise InputError(
            f"At courant={courant:g} one step reaches across more than {_RINGS[-1]:,} cells. "
            "Use a smaller Courant number."
        )

    def _advance(self, values: Floats, courant: float) -> Floats:
        speed, dt = self._speed_and_step(courant)
        ring, flux = _ring(len(values), self.dx), linear(speed)
        model = ConservationLaw(ring, flux, initial=values, allow_unstable=True, **self.options)
        return model.run(dt, dt, progress=False).u

    def _speed_and_step(self, courant: float) -> tuple[float, float]:
        return float(np.copysign(self.speed, courant)), abs(courant) * self.dx / self.speed


@lru_cache(maxsize=len(_RINGS))
def _ring(size: int, dx: float) -> Mesh:
    # The impulse is at the origin, where rounding leaves the cells most nearly equal.
    return interval(dx * (np.arange(size + 1) - size // 2), periodic=True)
