"""Boundary conditions and wells."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import brief, floats, number
from fvkit._labelled import as_function
from fvkit._time_means import warn_if_named_as_level
from fvkit.errors import InputError
from fvkit.fields import Coefficient

__all__ = [
    "Dirichlet",
    "Discharge",
    "Inflow",
    "Level",
    "Neumann",
    "NoFlow",
    "NormalDepth",
    "Outflow",
    "Radiation",
    "Rating",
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
    """An open boundary with no diffusive flux: what crosses it carries the value just inside.

    A river with friction leaves as if its reach went on, and still water stays.
    """


@dataclass(frozen=True)
class NormalDepth:
    """An outlet at which friction balances a slope, ``C u² = g h slope``, as in uniform flow.

    Parameters
    ----------
    slope : coefficient
        The fall of the river in unit length, which is positive.
    """

    slope: Coefficient


@dataclass(frozen=True)
class Rating:
    """An outlet whose total discharge **out** of the domain follows from its mean level.

    The curve is straight between its points. Below the first, it falls to nothing at the lowest
    bed. Above the last it goes straight on, with a warning. The outflow is at most critical.

    Parameters
    ----------
    levels : array_like
        Rising elevations of the surface, above the datum of the bed.
    discharges : array_like
        One for each level. They must not fall.
    """

    levels: ArrayLike
    discharges: ArrayLike

    def __post_init__(self) -> None:
        levels, flows = (floats(getattr(self, key), f"Rating: {key}") for key in vars(self))
        if levels.ndim != 1 or len(levels) < 2 or flows.shape != levels.shape:
            raise InputError(
                "Rating needs two or more levels and as many discharges, but their shapes are "
                f"{levels.shape} and {flows.shape}."
            )
        if not (np.isfinite(levels).all() and (np.diff(levels) > 0).all()):
            raise InputError(f"Rating: levels must be finite and rise, not {brief(self.levels)}.")
        if not (np.isfinite(flows).all() and (np.diff(flows, prepend=0) >= 0).all()):
            raise InputError(
                "Rating: discharges are outflows, so they must be finite, not negative and never "
                f"fall, not {brief(self.discharges)}."
            )


@dataclass(frozen=True)
class Inflow:
    """An open boundary with no diffusive flux, where water that enters brings `value`.

    Water that leaves carries the value just inside, as through `Outflow` (Danckwerts, 1953).
    """

    value: Coefficient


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
    concentration : coefficient or dict
        Of the tracers in entering water: the same for all, or a dict of them by name.
    """

    z: Coefficient
    _: KW_ONLY
    concentration: Coefficient = 0.0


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
    concentration : coefficient or dict
        Of the tracers in entering water: the same for all, or a dict of them by name.
    """

    q: float | Callable[..., Any]
    _: KW_ONLY
    level: Coefficient | None = None
    concentration: Coefficient = 0.0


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
    concentration : coefficient or dict
        Of the tracers in entering water: the same for all, or a dict of them by name.
    """

    u: Coefficient
    _: KW_ONLY
    level: Coefficient | None = None
    concentration: Coefficient = 0.0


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
    concentration : coefficient or dict
        Of the tracers in entering water: the same for all, or a dict of them by name.
    """

    incoming: Coefficient | None = None
    _: KW_ONLY
    level: Coefficient | None = None
    concentration: Coefficient = 0.0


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
    concentration : float, function of t or dict
        What the injected water carries, where a flow carries anything. The default is clean water.
        With several tracers in `ShallowWater`, a dict gives each its own.
    name : str, optional
        Its entry in the budget. The defaults are "well 1", "well 2", and so on.
    """

    position: ArrayLike
    rate: float | Callable[..., Any] | None = None
    _: KW_ONLY
    head: float | Callable[..., Any] | None = None
    pressure: InitVar[float | Callable[..., Any] | None] = None
    radius: float | None = None
    concentration: float | Callable[..., Any] | Mapping[str, Any] = 0.0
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
            given, checked = getattr(self, key), {}
            by_tracer = key == "concentration" and isinstance(given, Mapping)
            for tracer, value in given.items() if by_tracer else [(None, given)]:
                value = checked[tracer] = as_function(value, f"{label}: {key}", per_site=False)
                if value is not None and not callable(value):
                    number(value, f"{label}: {key}")
                warn_if_named_as_level(value, f"{label}: {key}")
            object.__setattr__(self, key, checked if by_tracer else checked[None])
        if not isinstance(self.name, str | None):
            raise InputError(f"{label}: name must be text, not {brief(self.name)}.")
