"""What a flood study adds to `ShallowWater`: structures, tracers, wind and soils."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

from fvkit._arguments import brief, choice, count, floats, number
from fvkit.errors import InputError
from fvkit.fields import Coefficient

__all__ = ["Culvert", "GreenAmpt", "Tracer", "Weir", "Wind"]


@dataclass(frozen=True)
class Weir:
    """A levee, road or wall that is narrower than the cells. Water may cross it either way.

    With the levels H and T above the crest on its high and its low side, each unit of length
    passes the discharge of a broad crest::

        q = coefficient H^1.5                    while T <= 2 H / 3 (free)
        q = coefficient (3 √3 / 2) T √(H - T)    otherwise (drowned)

    Its discharge is positive from the left of the line to its right.

    Parameters
    ----------
    where : str, array_like or shapes
        An interior face group, or a line of points, which need not follow faces. In 1D, a point.
    crest : coefficient
        Its elevation, which may vary along it and in time, or one for each point of the line. It
        counts as no lower than the bed on either side. Infinity makes a thin wall.
    coefficient : coefficient
        In m^(1/2)/s. In feet, the default would be 3.08.
    """

    where: Any
    crest: Coefficient
    coefficient: Coefficient = 1.7

    def __post_init__(self) -> None:
        from fvkit.mesh._lines import line_points

        object.__setattr__(self, "where", line_points(self.where))


@dataclass(frozen=True)
class Culvert:
    """A pipe or a box that joins two points. Its discharge is positive from inlet to outlet.

    It passes what the higher of two headwater levels allows. Inlet control follows Boyd (1987).
    Under outlet control, with the speed V in the barrel and its hydraulic radius R::

        headwater - tailwater = (1 + entrance_loss + 2 g manning² length / R^(4/3)) V² / 2g

    Parameters
    ----------
    inlet, outlet : array_like
        Points in the mesh.
    diameter : float, optional
        Of a pipe.
    width, height : float, optional
        Of a box.
    length : float, optional
        The default is the distance between the ends.
    invert : float or pair of floats, optional
        The elevation of its floor at the two ends. The default is the bed there.
    manning : float
        The barrel's roughness, by default concrete's.
    entrance_loss : float
        In velocity heads, by default a square edge's.
    barrels : int
        How many lie side by side.
    flap : bool
        Whether a gate stops the flow from outlet to inlet.
    """

    inlet: ArrayLike
    outlet: ArrayLike
    diameter: float | None = None
    _: KW_ONLY
    width: float | None = None
    height: float | None = None
    length: float | None = None
    invert: ArrayLike | None = None
    manning: float = 0.013
    entrance_loss: float = 0.5
    barrels: int = 1
    flap: bool = False

    def __post_init__(self) -> None:
        label = f"The culvert from {brief(self.inlet)}"
        sizes = [key for key in ("diameter", "width", "height") if getattr(self, key) is not None]
        if sizes not in (["diameter"], ["width", "height"]):
            raise InputError(f"{label} needs either a diameter, or a width and a height.")
        for key in sizes + ["length"] * (self.length is not None):
            number(getattr(self, key), f"{label}: {key}", above=0)
        for key in ("manning", "entrance_loss"):
            number(getattr(self, key), f"{label}: {key}", least=0)
        count(self.barrels, f"{label}: barrels")
        choice(self.flap, f"{label}: flap", (False, True))
        if self.invert is not None:
            levels = floats(self.invert, f"{label}: invert")
            if levels.shape not in ((), (2,)):
                raise InputError(f"{label}: invert must be one level or two, not {levels.size}.")
            for level in levels.ravel():
                number(level, f"{label}: invert")


@dataclass(frozen=True)
class Tracer:
    """A concentration that the water carries, ``(h c)_t + div(h u c) = -decay h c``.

    Parameters
    ----------
    initial : coefficient
    decay : float
        The rate of first-order decay: ln 2 over the half-life.
    """

    initial: Coefficient = 0.0
    decay: float = 0.0

    def __post_init__(self) -> None:
        number(self.decay, "decay", least=0)


@dataclass(frozen=True)
class Wind:
    """A wind W, which adds ``density_ratio drag |W| W`` to the rate of change of h u.

    Parameters
    ----------
    velocity : coefficient
        A vector in m/s, 10 m above the water, **towards** which it blows. It may vary in time.
    drag : float, optional
        The default is Wu's (1982), ``(0.8 + 0.065 |W|) / 1000``.
    density_ratio : float
        Of the air to the water.
    """

    velocity: Coefficient
    drag: float | None = None
    density_ratio: float = 1.225e-3

    def __post_init__(self) -> None:
        if self.drag is not None:
            number(self.drag, "drag", least=0)
        number(self.density_ratio, "density_ratio", above=0)


@dataclass(frozen=True)
class GreenAmpt:
    """A soil that has taken a depth F, and can take ``conductivity (1 + suction deficit / F)``.

    This is the law of Green and Ampt (1911).

    Parameters
    ----------
    conductivity : coefficient
        Of the saturated soil, as a depth in unit time.
    suction : coefficient
        The head at the wetting front, as a positive depth.
    deficit : coefficient
        The porosity less the initial water content.
    """

    conductivity: Coefficient
    suction: Coefficient
    deficit: Coefficient
