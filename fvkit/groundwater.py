"""What a model exchanges with the outside within its mesh. Inflow is positive."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fvkit.fields import Coefficient

__all__ = ["Drain", "Evaporation", "Fixed", "River"]


@dataclass(frozen=True, eq=False)
class River:
    """Leakage through a bed: ``conductance * (stage - max(head, bottom))`` **enters**.

    Parameters
    ----------
    where : str or shapes
        A cell group ("*" for all), a face group, or polygons, lines or points.
    stage : coefficient
        The level of the water. Like the next two, it may depend on t.
    conductance : coefficient
        For each unit of area, for each unit of length along a line, or for each point.
    bottom : coefficient, optional
        Of the bed. With none, this is a general head.
    concentration : float or function of t
        What the entering water carries, where the flow is given to `Transport`.
    """

    where: Any
    stage: Coefficient
    conductance: Coefficient
    bottom: Coefficient | None = None
    _: KW_ONLY
    concentration: float | Callable[..., Any] = 0.0


@dataclass(frozen=True, eq=False)
class Drain:
    """A drain, spring or seepage area: ``conductance * max(head - level, 0)`` **leaves**.

    Parameters
    ----------
    where : str or shapes
    level, conductance : coefficient
        As for a `River`. They may depend on t.
    """

    where: Any
    level: Coefficient
    conductance: Coefficient


@dataclass(frozen=True, eq=False)
class Evaporation:
    """Evapotranspiration: ``rate * clip(1 - (surface - head) / depth, 0, 1)`` **leaves**.

    Parameters
    ----------
    where : str or shapes
    rate : coefficient
        In unit time and area, with the water table at or above the `surface`.
    surface, depth : coefficient
        Nothing leaves from further than `depth` below the `surface`. All three may depend on t.
    """

    where: Any
    rate: Coefficient
    surface: Coefficient
    depth: Coefficient


@dataclass(frozen=True, eq=False)
class Fixed:
    """Cells whose head or concentration is held. Whatever that takes **enters**.

    Parameters
    ----------
    where : str or shapes
        The cells of a group, those beside a face group, those whose centroids are in a polygon,
        those that a line runs through or along, or those that hold some points.
    value : coefficient
        It may depend on t.
    concentration : float or function of t
        As for a `River`, where the value is a head.
    """

    where: Any
    value: Coefficient
    _: KW_ONLY
    concentration: float | Callable[..., Any] = 0.0
