"""The conditions on long waves, as relations between the two Riemann invariants at a side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, number
from fvkit._forcing.boundary import Patch
from fvkit.conditions import Discharge, Level, Radiation, Velocity
from fvkit.errors import InputError
from fvkit.fields import Field, Rank, Rules, bind, faces_of
from fvkit.mesh import Mesh


@dataclass(frozen=True)
class Reflection:
    """A linear relation between the invariants ``r = u + 2c`` and ``s = u - 2c``, for `Massau`.

    It is ``r = gamma * s + psi`` at the left end and ``s = gamma * r + psi`` at the right, where
    ``c = √(g (depth + surface))``. A wall has gamma = -1 and psi = 0, and gamma = 0 lets waves out.

    Parameters
    ----------
    gamma : float
    psi : float or function of t
    """

    gamma: float
    psi: float | Callable[..., Any] = 0.0

    def __post_init__(self) -> None:
        number(self.gamma, "Reflection: gamma")


@dataclass(frozen=True, eq=False)
class Side:
    """``u + 2c = gamma * (u - 2c) + psi(t)`` on some faces, where u points **inwards**."""

    name: str
    gamma: float
    psi: Callable[[float], Floats]
    timed: bool
    discharge: bool = False  # if so, psi is the inflow, and the relation is u c² = g psi
    velocity: Field | None = None  # what entering water has, where that is imposed


def side_of(patch: Patch, mesh: Mesh, bed: Floats, surface: Floats, g: float) -> Side:
    """Translate a condition, given the bed and the initial surface on its faces."""
    condition, label = patch.condition, f"boundary[{patch.name!r}]"
    sites = faces_of(mesh, mesh.boundary_faces[patch.slots])
    inward = -mesh.face_normals[sites.indices]

    def bound(key: str, default: Any = None, rank: Rank = "scalar") -> Field:
        value = default if getattr(condition, key) is None else getattr(condition, key)
        return bind(value, sites, f"{label}.{key}", Rules(rank, variables="t"))

    def celerity(level: Field, t: float) -> Floats:
        depth = level(t) - bed
        if depth.min() <= 0:
            raise InputError(
                f"{level.name} leaves {sites.describe(depth.argmin())} dry at t = {t:.6g}, where "
                f"the bed is at {bed[depth.argmin()]:.6g}. It is an elevation, not a depth. For "
                "wetting and drying, use fv.ShallowWater."
            )
        return np.sqrt(g * depth)

    def side(gamma: float, psi: Callable[[float], Floats], *fields: Field) -> Side:
        timed = any(field.variables for field in fields)
        return Side(label, gamma, psi, timed, isinstance(condition, Discharge))

    match condition:
        case Velocity():
            u = bound("u", rank="vector")
            return replace(side(-1.0, lambda t: 2 * (u(t) * inward).sum(axis=1), u), velocity=u)
        case Level():
            z = bound("z")
            return side(1.0, lambda t: 4 * celerity(z, t), z)
        case Radiation():
            by_face = np.zeros(mesh.n_faces)
            by_face[sites.indices] = surface
            still = bound("level", by_face)
            wave = still if condition.incoming is None else bound("incoming")
            return side(0.0, lambda t: 4 * celerity(wave, t) - 2 * celerity(still, t), still, wave)
        case Discharge():
            q = bound("q")
            return side(-1.0, q, q)
        case Reflection():
            psi = bound("psi")
            return side(float(condition.gamma), lambda t: psi(t) * inward[:, 0], psi)
    return side(-1.0, lambda t: np.zeros(len(bed)))  # a wall
