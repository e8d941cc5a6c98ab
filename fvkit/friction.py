"""Laws for the friction of the bed. Each slows the water by ``C |u| u / h``, with its own C."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit.errors import InputError
from fvkit.fields import Coefficient, Sign

__all__ = ["Chezy", "Drag", "Manning"]


@dataclass(frozen=True)
class Drag:
    """Quadratic friction, ``u_t = -coefficient |u| u / h``, as in Chenin (1980).

    Parameters
    ----------
    coefficient : coefficient
        A pure number, about 0.0025 at sea. It is an eighth of the Darcy-Weisbach factor.
    """

    coefficient: Coefficient


@dataclass(frozen=True)
class Manning:
    """Manning's law, ``u_t = -g n² |u| u / h^(4/3)``.

    Parameters
    ----------
    n : coefficient
        In s/m^(1/3), about 0.03 in a river. It is the inverse of Strickler's coefficient. With
        lengths in feet, divide the tabulated value by 1.486.
    """

    n: Coefficient


@dataclass(frozen=True)
class Chezy:
    """Chézy's law, ``u_t = -g |u| u / (c² h)``.

    Parameters
    ----------
    c : coefficient
        In m^(1/2)/s, about 50 in a river. A **greater** value is a smoother bed.
    """

    c: Coefficient


Friction: TypeAlias = Drag | Manning | Chezy | None


def drag_of(
    friction: Any, g: float, evaluate: Callable[[Coefficient, str, Sign], Floats]
) -> tuple[Floats, float]:
    """Write a law as ``u_t = -factor |u| u / h**exponent``, and return those two.

    `evaluate` takes a coefficient, its name and its sign, and returns its values.
    """
    with np.errstate(over="ignore", divide="ignore"):
        if friction is None:
            factor = evaluate(0.0, "friction", "any")
        elif isinstance(friction, Drag):
            factor = evaluate(friction.coefficient, "friction.coefficient", "non-negative")
        elif isinstance(friction, Manning):
            factor = g * evaluate(friction.n, "friction.n", "non-negative") ** 2
        elif isinstance(friction, Chezy):
            factor = g / evaluate(friction.c, "friction.c", "positive") ** 2
        else:
            raise InputError(
                "friction must be fv.Manning(n), fv.Chezy(c), fv.Drag(coefficient) or None, not "
                f"{brief(friction)}. To vary it by group, write fv.Manning({{'river': 0.03, ...}})."
            )
    if not factor.max() < 1e100:
        raise InputError(f"friction is far too strong to be meant: {brief(friction)}.")
    return factor, 4 / 3 if isinstance(friction, Manning) else 1.0
