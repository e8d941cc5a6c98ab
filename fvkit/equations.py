"""The terms in which a user states coupled equations, for `fvkit.System`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fvkit.fields import Coefficient

__all__ = ["Advective", "Diffusive", "Equation"]


@dataclass(frozen=True, eq=False)
class Diffusive:
    """The flux ``-coefficient * mobility * (grad potential - force)``.

    Every part may be a function of x, y, t and the unknowns.

    Parameters
    ----------
    coefficient : coefficient
        A number or a symmetric tensor. Where it depends on the unknowns, it is averaged over their
        values across each face (Kirchhoff). In a system it may be negative.
    potential : str or callable, optional
        An unknown's name, or a function. The default is the equation's own unknown.
    mobility : coefficient, optional
        A factor that is taken upstream, so that a cell in which it vanishes loses nothing.
    force : coefficient, optional
        A vector: the gradient of the potential at which nothing flows, such as gravity.
    """

    coefficient: Coefficient
    potential: str | Callable[..., Any] | None = None
    mobility: Coefficient | None = None
    force: Coefficient | None = None


@dataclass(frozen=True, eq=False)
class Advective:
    """The flux ``velocity * carried``.

    It is monotone: upwind where advection dominates a cell, and centred where diffusion does.

    Parameters
    ----------
    velocity : coefficient, Flow or str
        A vector, which may depend on t and the unknowns; a flow with its wells; or the name of
        another equation, whose own flux it then is.
    carried : coefficient or str, optional
        What unit volume carries: a function, or an unknown's name. The default is the equation's
        own unknown.
    """

    velocity: Any
    carried: Coefficient | None = None


@dataclass(frozen=True, eq=False)
class Equation:
    """``d(storage)/dt + div(flux) = source``, for one unknown of a `System`.

    Parameters
    ----------
    flux : Diffusive, Advective, or a list of them
    source : coefficient
        What is **added** per unit time and area. It may depend on t and the unknowns.
    storage : callable or coefficient, optional
        The amount in unit area, as a function of the unknowns. The default is the unknown itself,
        any other coefficient multiplies it, and 0 leaves no time derivative.
    initial : coefficient
        With no storage, it is only a first guess.
    boundary : dict
        From face groups to `Dirichlet`, `Neumann`, `Robin`, `NoFlow`, `Outflow` or `Inflow`. Their
        data may depend on t and on the unknowns' values at the boundary. An equation with no
        flux needs none.
    bounds : (low, high), optional
        Values that the unknown never passes. Either may be None.
    """

    flux: Diffusive | Advective | Sequence[Diffusive | Advective] = ()
    source: Coefficient = 0.0
    storage: Coefficient | None = None
    initial: Coefficient = 0.0
    boundary: Any = None
    bounds: tuple[float | None, float | None] | None = None
