"""Closed forms of advection and diffusion: a column, a plume, a slab and a point mass."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, floats, number, place
from fvkit.errors import InputError
from fvkit.exact._inputs import coordinates, pair
from fvkit.exact._roots import EPSILON

_OVERHANG = 1e-9  # how far round-off may put a point outside, relative to the domain

# Before this Fourier number, an echo from the far face is below erfc(7). After it, the first mode
# left out is below exp(-50).
_EARLY = 0.02
_MODES = 16


def ogata_banks(
    *,
    velocity: float,
    diffusivity: float,
    inlet: float = 1.0,
    retardation: float = 1.0,
    decay: float = 0.0,
) -> Callable[[ArrayLike, ArrayLike], Floats]:
    """Ogata and Banks's front in a clean column x ≥ 0, as a function of (x, t).

    It solves ``R c_t + v c_x = D c_xx - λ R c`` with ``c(0, t) = inlet``, at any Péclet number.
    The form with decay is Bear's.

    Parameters
    ----------
    velocity : float
        v, the pore velocity: the Darcy flux over the porosity. Positive into the column.
    diffusivity : float
        D: the dispersivity times the speed, plus molecular diffusion.
    inlet : float
        The concentration held at x = 0.
    retardation, decay : float
        R and λ. Dissolved and sorbed solute decay alike.
    """
    from scipy.special import erfc, erfcx

    retardation = number(retardation, "retardation", above=0)
    drift = number(velocity, "velocity") / retardation
    mixing = number(diffusivity, "diffusivity", above=0) / retardation
    inlet, decay = number(inlet, "inlet"), number(decay, "decay", least=0)
    front = np.hypot(drift, 2 * np.sqrt(mixing * decay))
    # These are equal, and each is free of cancellation on its side.
    fading = 2 * decay / (front + drift) if drift > 0 else (front - drift) / (2 * mixing)

    def solution(x: ArrayLike, t: ArrayLike) -> Floats:
        x, t = coordinates(x=x, t=t)
        if (x < -_OVERHANG * np.abs(x).max(initial=0)).any():
            raise InputError(f"x = {x.min():.9g} is outside the column, whose inlet is at x = 0.")
        values, on = np.where(x > 0, 0.0, 1.0), (t > 0) & (x > 0)
        x, t = x[on], t[on]
        width = 2 * np.sqrt(mixing) * np.sqrt(t)
        with np.errstate(over="ignore"):  # far ahead of the front, exp(-inf) is 0
            direct = np.exp(-fading * x) * erfc((x - front * t) / width)
            bell = np.exp(-(((x - drift * t) / width) ** 2) - decay * t)
            values[on] = (direct + bell * erfcx((x + front * t) / width)) / 2
        return inlet * values

    return solution


def gaussian_plume(
    *,
    mass: float,
    velocity: tuple[float, float],
    dispersivity: tuple[float, float],
    age: float,
    position: tuple[float, float] = (0.0, 0.0),
    porosity: float = 1.0,
    diffusivity: float = 0.0,
    retardation: float = 1.0,
    decay: float = 0.0,
) -> Callable[[ArrayLike, ArrayLike, ArrayLike], Floats]:
    """The concentration after a sudden release in a uniform flow, as a function of (x, y, t).

    It solves ``R c_t + v · grad c = div(D grad c) - λ R c`` in the plane, where D is
    ``dispersivity * |v| + diffusivity`` along and across the flow.

    Parameters
    ----------
    mass : float
        What was released, per unit thickness: the integral of ``porosity * R * c``.
    velocity : (float, float)
        v, the pore velocity: the Darcy flux over the porosity.
    dispersivity : (float, float)
        Longitudinal and transverse.
    age : float
        How long before t = 0 the release was. To serve as initial data, it must be old enough to
        span a few cells: at age 0 all the mass is in one point.
    position : (float, float)
        Where the release was.
    porosity, diffusivity, retardation, decay : float
        The last three are molecular diffusion, R and λ. Dissolved and sorbed solute decay alike.
    """
    retardation = number(retardation, "retardation", above=0)
    amount = number(mass, "mass") / (number(porosity, "porosity", above=0) * retardation)
    age, decay = number(age, "age", least=0), number(decay, "decay", least=0)
    source, (vx, vy) = pair(position, "position"), pair(velocity, "velocity")
    speed, angle = np.hypot(vx, vy), np.arctan2(vy, vx)
    along, across = _dispersion(dispersivity, speed, diffusivity) / retardation

    def solution(x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Floats:
        x, y, t = coordinates(x=x, y=y, t=t)
        x, y, t = x - source[0], y - source[1], t + age
        if ((t == 0) & (x == 0) & (y == 0)).any():
            raise InputError(
                f"The concentration is infinite at the release, {place(source)}. Give an age "
                "above 0."
            )
        values, on = np.zeros(np.shape(t)), t > 0
        x, y, t = x[on], y[on], t[on]
        ahead = x * np.cos(angle) + y * np.sin(angle) - speed / retardation * t
        aside = y * np.cos(angle) - x * np.sin(angle)
        with np.errstate(over="ignore"):
            exponent = (ahead**2 / along + aside**2 / across) / (4 * t) + decay * t
        values[on] = np.exp(-exponent) / t
        return amount / (4 * np.pi * np.sqrt(along * across)) * values

    return solution


def _dispersion(dispersivity: tuple[float, float], speed: float, diffusivity: float) -> Floats:
    lengths = [number(part, "dispersivity", least=0) for part in pair(dispersivity, "dispersivity")]
    coefficients = speed * np.array(lengths) + number(diffusivity, "diffusivity", least=0)
    if not coefficients.all():
        raise InputError(
            "The plume does not spread both along and across the flow. Give a velocity and two "
            "positive dispersivities, or a positive diffusivity."
        )
    return coefficients


def cooled_slab(
    *,
    half_width: float,
    diffusivity: float,
    coefficient: float,
    initial: float = 1.0,
    reference: float = 0.0,
    capacity: float = 1.0,
) -> Callable[[ArrayLike, ArrayLike], Floats]:
    """A slab ``|x| ≤ half_width`` that cools through both faces, as a function of (x, t).

    It solves ``capacity * u_t = diffusivity * u_xx`` from a uniform value, as in Carslaw and
    Jaeger. Nothing crosses x = 0, so each half is also a slab with one closed face.

    Parameters
    ----------
    half_width, diffusivity, capacity : float
        The distance from the middle to a face, and the coefficients of the equation.
    coefficient, reference : float
        As in `Robin`: the flux **into** each face is ``coefficient * (reference - u)``.
    initial : float
        The value at t = 0.
    """
    length = number(half_width, "half_width", above=0)
    conduction = number(diffusivity, "diffusivity", above=0)
    rate = conduction / (number(capacity, "capacity", above=0) * length**2)
    biot = number(coefficient, "coefficient", least=0) * length / conduction
    initial, reference = number(initial, "initial"), number(reference, "reference")
    modes = [_mode(biot, index) for index in range(_MODES)]

    def solution(x: ArrayLike, t: ArrayLike) -> Floats:
        x, t = coordinates(x=x, t=t)
        if len(outside := x[np.abs(x) > length * (1 + _OVERHANG)]):
            raise InputError(
                f"x = {outside[0]:.9g} is outside the slab, which spans {-length:g} to {length:g}."
            )
        x, fourier = np.clip(x / length, -1, 1), rate * t
        left, late = np.ones(t.shape), fourier >= _EARLY
        early = (fourier > 0) & ~late
        for depth in (1 - x[early], 1 + x[early]):
            left[early] -= _lost_by_half_space(depth, fourier[early], biot)
        left[late] = _left_in_modes(x[late], fourier[late], modes)
        return reference + (initial - reference) * left

    return solution


def _mode(biot: float, index: int) -> float:
    """Return the root of ``μ tan μ = biot`` that follows ``index * π``."""
    from scipy.optimize import brentq

    base = index * np.pi
    accuracy = {"xtol": EPSILON**2, "rtol": 4 * EPSILON, "maxiter": 500}
    return base + brentq(lambda phase: phase - np.arctan2(biot, base + phase), 0, 2, **accuracy)


def _left_in_modes(x: Floats, fourier: Floats, modes: list[float]) -> Floats:
    total = np.zeros(len(x))
    for mode in modes:
        weight = 2 * np.sinc(mode / np.pi) / (1 + np.sinc(2 * mode / np.pi))
        total += weight * np.cos(mode * x) * np.exp(-(mode**2) * fourier)
    return total


def _lost_by_half_space(depth: Floats, fourier: Floats, biot: float) -> Floats:
    from scipy.special import erfcx

    reach = np.minimum(depth / (2 * np.sqrt(fourier)), 30)  # exp(-900) is 0
    return np.exp(-(reach**2)) * (erfcx(reach) - erfcx(reach + biot * np.sqrt(fourier)))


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
