"""The Riemann problem of a scalar law, and the conditions that a jump must meet."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, number
from fvkit._functions import vectorised
from fvkit.errors import InputError
from fvkit.exact._envelope import Arc, Wave, envelope
from fvkit.exact._flux import analysed
from fvkit.exact._inputs import coordinates
from fvkit.exact._roots import EPSILON


@dataclass(frozen=True, eq=False)
class RiemannSolution:
    """What `riemann` returns. Calling it gives u(x, t), and the right state on a jump itself.

    Attributes
    ----------
    left, right, position : float
        The initial states, and where they meet.
    waves : tuple of Wave
        The shocks, fans and contacts, from left to right.
    """

    left: float
    right: float
    position: float
    waves: tuple[Wave, ...]
    _arcs: tuple[Arc, ...] = field(repr=False)

    def __call__(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return u at `x` and `t`, which broadcast."""
        x, t = coordinates(x=x, t=t)
        x = x - self.position
        u = np.full(x.shape, self.left)
        sign = np.sign(self.right - self.left)
        for wave, arc in zip(self.waves, self._arcs, strict=True):
            slow, fast = wave.speeds
            u[x >= fast * t] = wave.right
            if wave.kind == "fan":
                inside = (x > slow * t) & (x < fast * t)
                states = sign * arc.states_at(x[inside] / t[inside])
                u[inside] = states.clip(min(wave.left, wave.right), max(wave.left, wave.right))
        return u[()]


def riemann(
    flux: Callable[[Any], Any], left: float, right: float, *, position: float = 0.0
) -> RiemannSolution:
    """The entropy solution of ``u_t + f(u)_x = 0`` from a single jump.

    It follows the lower convex envelope of f if ``left < right``, and the upper concave one
    otherwise: a chord is a shock, and an arc is a fan in which ``f'(u) = (x - position) / t``.

    Parameters
    ----------
    flux : callable
        Any continuous f(u), for numbers or for arrays. It is called only between the two states.
        Its ``derivative`` attribute is used if it has one.
    left, right : float
        The states on each side of the jump at t = 0.
    position : float
        Where the jump is at t = 0.

    Returns
    -------
    RiemannSolution
        A function of (x, t), with the list of its `waves`.
    """
    left, right = number(left, "left"), number(right, "right")
    position = number(position, "position")
    if left == right:
        vectorised(flux, "flux", left, right)
        return RiemannSolution(left, right, position, (), ())
    # v = -u turns a falling jump into a rising one, for the flux -f(-v), at the same speeds.
    sign = 1.0 if left < right else -1.0
    waves, arcs = zip(*envelope(analysed(flux, sign * left, sign * right, sign)), strict=True)
    waves = tuple(replace(w, left=sign * w.left + 0.0, right=sign * w.right + 0.0) for w in waves)
    return RiemannSolution(left, right, position, waves, arcs)


def shock_speed(flux: Callable[[Any], Any], left: float, right: float) -> float:
    """Rankine and Hugoniot's speed of a jump, ``(f(right) - f(left)) / (right - left)``."""
    states, values = _ends(flux, left, right)
    if states[0] == states[1]:
        raise InputError(f"left and right are both {left}, so there is no jump to have a speed.")
    return float(np.diff(values)[0] / np.diff(states)[0])


def satisfies_rankine_hugoniot(
    flux: Callable[[Any], Any], left: float, right: float, speed: float, *, tolerance: float = 1e-9
) -> bool:
    """Whether a jump at `speed` conserves u: ``speed * (right - left) = f(right) - f(left)``.

    `tolerance` is relative to the variation of f between the states.
    """
    states, values = _ends(flux, left, right)
    defect = number(speed, "speed") * np.diff(states)[0] - np.diff(values)[0]
    return bool(abs(defect) <= _allowance(flux, states, tolerance))


def satisfies_oleinik(
    flux: Callable[[Any], Any], left: float, right: float, *, tolerance: float = 1e-9
) -> bool:
    """Whether a jump at its Rankine-Hugoniot speed is an entropy solution.

    Oleinik's condition is that f lies on or above its chord if ``left < right``, and on or below
    it otherwise. `tolerance` is relative to the variation of f between the states.
    """
    states, values = _ends(flux, left, right)
    allowance = _allowance(flux, states, tolerance)
    if states[0] == states[1]:
        return True
    # The flux is furthest on the wrong side of the chord at the state that moves with the jump.
    speed = shock_speed(flux, left, right)
    worst = float(riemann(flux, left, right)(speed, 1.0))
    height = _ends(flux, worst, worst)[1][0] - values[0] - speed * (worst - states[0])
    return bool(np.sign(np.diff(states)[0]) * height >= -allowance)


def _ends(flux: Callable[[Any], Any], left: float, right: float) -> tuple[Floats, Floats]:
    states = np.array([number(left, "left"), number(right, "right")]) + 0.0
    return states, vectorised(flux, "flux", states.min(), states.max())(states)


def _allowance(flux: Callable[[Any], Any], states: Floats, tolerance: float) -> float:
    low, high = states.min(), states.max()
    values = vectorised(flux, "flux", low, high)(np.linspace(low, high, 258))
    rounding = 16 * EPSILON * np.abs(values).max()
    return float(number(tolerance, "tolerance", least=0) * np.ptp(values) + rounding)
