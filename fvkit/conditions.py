"""Boundary conditions and wells."""

from collections.abc import Callable
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any

from numpy.typing import ArrayLike

from fvkit._arguments import brief, number
from fvkit._labelled import as_function
from fvkit._time_means import warn_if_named_as_level
from fvkit.errors import InputError
from fvkit.fields import Coefficient

__all__ = [
    "Dirichlet",
    "Discharge",
    "Level",
    "Neumann",
    "NoFlow",
    "Outflow",
    "Radiation",
    "Robin",
    "Velocity",
    "Wall",
    "Well",
]


@dataclass(frozen=True)
class Dirichlet:
    """An imposed value, ``u = value``.

    For a conservation law it is the outer state of the boundary Riemann problem, so it acts only
    where waves come in (Bardos, Le Roux and Nédélec, 1979).
    """

    value: Coefficient


@dataclass(frozen=True)
class Neumann:
    """An imposed total flux **into** the domain per unit of boundary, ``-F·n = inflow``."""

    inflow: Coefficient


@dataclass(frozen=True)
class Robin:
    """An exchange with the outside: the diffusive inflow is ``coefficient * (reference - u)``."""

    coefficient: Coefficient
    reference: Coefficient


@dataclass(frozen=True)
class NoFlow:
    """A closed boundary, ``F·n = 0``."""


@dataclass(frozen=True)
class Outflow:
    """An open boundary with no diffusive flux: what crosses it carries the value just inside."""


@dataclass(frozen=True)
class Wall:
    """A wall that reflects long waves and along which water slips freely, ``u·n = 0``."""


@dataclass(frozen=True)
class Level:
    """An imposed elevation of the water's surface, ``bed + depth = z``.

    It reflects waves from inside. A supercritical outflow leaves freely, unless the level is high
    enough to push a jump upstream.

    Parameters
    ----------
    z : coefficient
        The elevation above the datum of the bed, not a depth. It may vary in time.
    """

    z: Coefficient


@dataclass(frozen=True)
class Discharge:
    """An imposed total flow **into** the domain through the whole group, ``-∫ h u·n ds = q``.

    Parameters
    ----------
    q : float or function of t
        Volume per unit time; in 1D, per unit width too. It is negative for a withdrawal.
    level : coefficient, optional
        The elevation of the surface, used only while the inflow is supercritical, which takes two
        conditions. Without it, water enters no faster than critically.
    """

    q: float | Callable[..., Any]
    _: KW_ONLY
    level: Coefficient | None = None


@dataclass(frozen=True)
class Velocity:
    """An imposed depth-averaged velocity.

    Parameters
    ----------
    u : coefficient
        A vector **in the axes**, not along the normal: in 1D a signed number, positive towards
        greater x at either end. It may vary in time. The part along the boundary acts only where
        water enters.
    level : coefficient, optional
        The elevation of the surface, used only while the inflow is supercritical, which takes two
        conditions.
    """

    u: Coefficient
    _: KW_ONLY
    level: Coefficient | None = None


@dataclass(frozen=True)
class Radiation:
    """An open boundary that lets long waves out, and may send one in.

    It imposes the incoming Riemann invariant of a simple wave that runs into still water. With n
    the outward normal and ``c(z) = √(g (z - bed))``::

        u·n - 2 c(surface) = 2 c(level) - 4 c(incoming)

    Parameters
    ----------
    incoming : coefficient, optional
        The elevation that the surface would have here if no wave came back, above the datum of the
        bed and **not** above `level`. It may vary in time. The default is `level`: no wave.
    level : coefficient, optional
        The elevation of the still water outside. The default is the initial surface there.
    """

    incoming: Coefficient | None = None
    _: KW_ONLY
    level: Coefficient | None = None


@dataclass(frozen=True)
class Well:
    """A well, controlled by its rate or by its head.

    Parameters
    ----------
    position : array_like
        A point in the mesh. On a face or a vertex, the cells that meet there share the well.
    rate : float or function of t, optional
        Volume per unit time and thickness. The well **injects** where it is positive.
    head, pressure : float or function of t, optional
        Two names for the level in the bore. It needs a `radius`.
    radius : float, optional
        The radius of the bore, which ties its head to the cells' (Peaceman, 1978).
    concentration : float or function of t
        What the injected water carries, where a flow carries anything. The default is clean water.
    name : str, optional
        Its entry in the budget. The defaults are "well 1", "well 2", and so on.
    """

    position: ArrayLike
    rate: float | Callable[..., Any] | None = None
    _: KW_ONLY
    head: float | Callable[..., Any] | None = None
    pressure: InitVar[float | Callable[..., Any] | None] = None
    radius: float | None = None
    concentration: float | Callable[..., Any] = 0.0
    name: str | None = None

    def __post_init__(self, pressure: float | Callable[..., Any] | None) -> None:
        label = f"The well at {brief(self.position)}"
        if pressure is not None:
            if self.head is not None:
                raise InputError(f"{label} has a head and a pressure, which are the same thing.")
            object.__setattr__(self, "head", pressure)
        if (self.rate is None) == (self.head is None):
            raise InputError(f"{label} needs either a rate or a head, and not both.")
        if self.head is not None and self.radius is None:
            raise InputError(f"{label} has a head, so it needs the radius of its bore too.")
        if self.radius is not None:
            number(self.radius, f"{label}: radius", above=0)
        for key in ("rate", "head", "concentration"):
            value = as_function(getattr(self, key), f"{label}: {key}", per_site=False)
            object.__setattr__(self, key, value)
            if value is not None and not callable(value):
                number(value, f"{label}: {key}")
            warn_if_named_as_level(value, f"{label}: {key}")
        if not isinstance(self.name, str | None):
            raise InputError(f"{label}: name must be text, not {brief(self.name)}.")
