"""Flux functions f(u) for the law ``u_t + div(velocity * f(u)) = 0``, and systems."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvkit._arguments import brief, floats, number
from fvkit._system_laws import Acoustics, Euler
from fvkit.errors import InputError

__all__ = ["Corey", "Law", "acoustics", "buckley_leverett", "burgers", "euler", "linear", "traffic"]


@dataclass(frozen=True, eq=False)
class Law:
    """A flux function, with its derivative if that is known. Calling it gives f(u).

    A plain function does as well wherever a law is asked for. Its slopes are then found by
    differences, which sets the time step and the numerical viscosity but not Godunov's flux.

    Parameters
    ----------
    flux, derivative : callable
        Functions of one number.
    """

    flux: Callable[[Any], Any]
    derivative: Callable[[Any], Any] | None = None
    _speed: float | None = field(default=None, repr=False, kw_only=True)  # of a linear law

    def __post_init__(self) -> None:
        if any(self.flux is maker for maker in (linear, burgers, traffic, buckley_leverett)):
            raise InputError(f"flux needs its parentheses: fv.laws.{self.flux.__name__}().")
        if isinstance(self.flux, Euler | Acoustics):
            raise InputError("flux is a system of laws, so give it to fv.HyperbolicSystem.")
        if not _takes_one_argument(self.flux):
            raise InputError(
                f"flux must be a function of u alone, such as np.sin, not {brief(self.flux)}. "
                "A model also takes one of u and then x or y."
            )
        if not (self.derivative is None or _takes_one_argument(self.derivative)):
            raise InputError(f"derivative must be a function of u, not {brief(self.derivative)}.")

    def __call__(self, u: Any) -> Any:
        """Return f(u)."""
        return self.flux(u)

    def _function(self) -> Callable[[Any], Any]:
        """What is compiled in its place, when another function calls it."""
        return self.flux


def _laws_of(flux: Any, velocity: Any, dim: int, space: str) -> tuple[Law, ...]:
    """Check a model's `flux`: one function that goes with a `velocity`, or a pair that has none."""
    pair = isinstance(flux, tuple | list)
    if pair and (len(flux) != 2 or dim != 2):
        raise InputError(f"flux must be one function, or two on a 2D {space}, not {brief(flux)}.")
    laws = tuple(f if isinstance(f, Law) else Law(f) for f in (flux if pair else [flux]))
    if pair and velocity is not None:
        raise InputError("A pair of flux functions takes no velocity.")
    if not pair and velocity is None and dim == 2:
        raise InputError("In 2D, give a velocity such as (1, 0), or a pair of fluxes (f, g).")
    return laws


def _takes_position(flux: Any) -> bool:
    """Whether a model's `flux`, or either of a pair, is a function of u and of x or y."""
    return any(map(_coordinates, flux if isinstance(flux, tuple | list) else [flux]))


def _components_of(flux: Any, velocity: Any, dim: int, space: str) -> list[Callable[..., Any]]:
    """Such a flux along x and along y, as functions of u, x and y."""
    pair = isinstance(flux, tuple | list)
    parts = list(flux) if pair else [flux, flux]
    plain = [np.sin if _coordinates(part) else part for part in parts]
    _laws_of(plain if pair else plain[0], velocity, dim, space)
    if dim == 1 and "y" in _coordinates(flux):
        raise InputError(f"flux is a function of y, but the {space} is 1D.")
    factors = np.ones(dim)
    if velocity is not None:
        constant = isinstance(velocity, int | float | tuple | list | np.ndarray)
        factors = np.ravel(floats(velocity, "velocity") if constant else np.nan)
        if factors.shape != (dim,) or not np.isfinite(factors).all():
            raise InputError(
                "A flux that depends on position takes only a constant velocity. Put one that "
                "varies in space inside the flux."
            )
    return list(map(_component, parts, [*factors.tolist(), 0.0]))


def _component(function: Any, factor: float) -> Callable[..., Any]:
    f: Any = function.flux if isinstance(function, Law) else function
    return {
        "": lambda u, x, y: factor * f(u),
        "x": lambda u, x, y: factor * f(u, x),
        "y": lambda u, x, y: factor * f(u, y),
        "xy": lambda u, x, y: factor * f(u, x, y),
        "yx": lambda u, x, y: factor * f(u, y, x),
    }[_coordinates(function)]


def _coordinates(function: Any) -> str:
    """Those that a function needs after its first parameter, if it needs nothing else."""
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return ""
    names = [p.name for p in parameters if p.default is p.empty]
    return "".join(names[1:]) if {*names[1:]} <= {"x", "y"} and "x" not in names[:1] else ""


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return False
    except ValueError:  # a compiled function need not have a signature
        pass
    return True


def linear(speed: float = 1.0) -> Law:
    """Linear advection, ``f(u) = speed * u``."""
    speed = number(speed, "speed")
    return Law(lambda u: speed * u, lambda u: speed + 0 * u, _speed=speed)


def burgers() -> Law:
    """Burgers' law, ``f(u) = u² / 2``."""
    return Law(lambda u: 0.5 * u * u, lambda u: 1.0 * u)


def traffic(max_speed: float = 1.0, max_density: float = 1.0) -> Law:
    """Traffic, ``f(u) = max_speed * u * (1 - u / max_density)``.

    This is the model of Lighthill, Whitham and Richards.
    """
    free = number(max_speed, "max_speed", above=0)
    jam = number(max_density, "max_density", above=0)
    return Law(lambda u: free * u * (1 - u / jam), lambda u: free * (1 - 2 * u / jam))


def buckley_leverett(a: float = 0.5) -> Law:
    """The fractional flow of water, ``f(u) = u² / (u² + a (1 - u)²)``.

    `a` is the viscosity of the water over that of the oil.
    """
    a = number(a, "a", above=0)
    return Law(
        lambda u: u * u / (u * u + a * (1 - u) ** 2),
        lambda u: 2 * a * u * (1 - u) / (u * u + a * (1 - u) ** 2) ** 2,
    )


def euler(gamma: float = 1.4) -> Euler:
    """The Euler equations of an ideal gas, for `fvkit.HyperbolicSystem`::

        ρ_t + div(ρ u) = 0
        (ρ u)_t + div(ρ u ⊗ u) + grad p = 0
        E_t + div((E + p) u) = 0,    E = p / (gamma - 1) + ρ |u|² / 2

    The initial data are the density, the velocity's components and the pressure, if the last is
    named "p" or "pressure". Otherwise they are ρ, the components of ρ u, and E. The default scheme
    is "hllc".
    """  # noqa: D400
    return Euler(number(gamma, "gamma", above=1))


def acoustics(density: Any = 1.0, bulk_modulus: Any = 1.0) -> Acoustics:
    """Sound in a medium at rest, for `fvkit.HyperbolicSystem`::

        p_t / bulk_modulus + div u = 0
        density u_t + grad p = 0

    Both arguments are coefficients, which may jump. The initial data are the pressure and the
    velocity's components. Budgets and sources are those of ``p / bulk_modulus`` and ``density u``.
    """  # noqa: D400
    return Acoustics(density, bulk_modulus)


@dataclass(frozen=True)
class Corey:
    """Corey's relative permeabilities, for `fvkit.TwoPhase`.

    With ``e = (s - residual_water) / (1 - residual_water - residual_oil)`` kept within [0, 1], they
    are ``water_endpoint * e**water_exponent`` and ``oil_endpoint * (1 - e)**oil_exponent``.
    """

    water_exponent: float = 2.0
    oil_exponent: float = 2.0
    residual_water: float = 0.0
    residual_oil: float = 0.0
    water_endpoint: float = 1.0
    oil_endpoint: float = 1.0

    def __post_init__(self) -> None:
        for phase in ("water", "oil"):
            number(getattr(self, f"{phase}_exponent"), f"{phase}_exponent", least=1)
            number(getattr(self, f"residual_{phase}"), f"residual_{phase}", least=0)
            number(getattr(self, f"{phase}_endpoint"), f"{phase}_endpoint", above=0)
        if self.residual_water + self.residual_oil >= 1:
            raise InputError("residual_water and residual_oil must sum to less than 1.")

    @property
    def water(self) -> Callable[[Any], Any]:
        """The water's relative permeability, as a function of the water saturation."""
        ends = self.residual_water, 1 - self.residual_oil
        return _power_law(*ends, self.water_exponent, self.water_endpoint)

    @property
    def oil(self) -> Callable[[Any], Any]:
        """The oil's relative permeability, as a function of the water saturation."""
        ends = 1 - self.residual_oil, self.residual_water
        return _power_law(*ends, self.oil_exponent, self.oil_endpoint)


def _power_law(zero: float, full: float, exponent: float, height: float) -> Callable[[Any], Any]:
    power = int(exponent) if exponent % 1 == 0 else exponent  # whole powers are much quicker
    return lambda s: height * np.minimum(np.maximum((s - zero) / (full - zero), 0.0), 1.0) ** power
