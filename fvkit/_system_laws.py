"""The built-in hyperbolic systems.

Each is a few functions of tuples, which are compiled as a user's are. The second and the third
variable are the components of a vector, and the third is zero in 1D.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Function: TypeAlias = Callable[..., Any]


@dataclass(frozen=True, kw_only=True)
class Equations:
    """A system whose `variables` are reconstructed in place of the conserved unknowns.

    Every tuple that a function takes ends with the coefficients. `primitive` may return `extra`
    values after the variables, which `speeds` then gets too.
    """

    variables: tuple[str, ...]
    primitive: Function  # (unknowns)
    conserved: Function  # (variables)
    flux: Function  # (variables, nx, ny)
    speeds: Function  # (variables, nx, ny)
    solvers: Mapping[str, Function]  # (left, right, nx, ny); the first is the default
    coefficients: Mapping[str, Any] = field(default_factory=dict)  # which must be positive
    positive: tuple[int, ...] = ()
    extra: int = 0


@dataclass(frozen=True)
class Euler:
    """What `fvkit.laws.euler` returns."""

    gamma: float

    def _equations(self) -> Equations:
        gamma, per_excess = self.gamma, 1 / (self.gamma - 1)

        def primitive(unknowns: Any) -> Any:
            rho, x, y, energy = unknowns
            per_mass = 1 / rho
            u, v = x * per_mass, y * per_mass
            p = (gamma - 1) * (energy - 0.5 * (x * u + y * v))
            return rho, u, v, p, np.sqrt(gamma * p * per_mass)

        def conserved(state: Any) -> Any:
            rho, u, v, p = state
            return rho, rho * u, rho * v, p * per_excess + 0.5 * rho * (u * u + v * v)

        def flux(state: Any, nx: Any, ny: Any) -> Any:
            rho, u, v, p = state
            normal, energy = u * nx + v * ny, p * per_excess + 0.5 * rho * (u * u + v * v)
            mass = rho * normal
            return mass, mass * u + p * nx, mass * v + p * ny, (energy + p) * normal

        def speeds(state: Any, nx: Any, ny: Any) -> Any:
            normal = state[1] * nx + state[2] * ny
            return normal - state[4], normal + state[4]

        def hllc(left: Any, right: Any, nx: Any, ny: Any) -> Any:
            """Toro, Spruce and Speares (1994), with Davis's speeds (1988)."""
            (rho_l, u_l, v_l, p_l), (rho_r, u_r, v_r, p_r) = left, right
            q_l, q_r, shared = u_l * nx + v_l * ny, u_r * nx + v_r * ny, gamma / (rho_l * rho_r)
            c_l, c_r = np.sqrt(p_l * rho_r * shared), np.sqrt(p_r * rho_l * shared)
            back, forth = min(q_l - c_l, q_r - c_r), max(q_l + c_l, q_r + c_r)
            swept_l, swept_r = rho_l * (back - q_l), rho_r * (forth - q_r)
            contact = ((p_r - p_l) + (swept_l * q_l - swept_r * q_r)) / (swept_l - swept_r)
            if contact >= 0:
                rho, u, v, p, q, wave, swept = rho_l, u_l, v_l, p_l, q_l, back, swept_l
            else:
                rho, u, v, p, q, wave, swept = rho_r, u_r, v_r, p_r, q_r, forth, swept_r
            # What the outer wave adds to the velocity, unless it has been carried past the face.
            gain = (wave if wave * contact <= 0 else 0.0) * (contact - q) / (wave - contact)
            mass, push = rho * (q + gain), gain * swept
            enthalpy = gamma * per_excess * p + 0.5 * rho * (u * u + v * v)
            energy = enthalpy * (q + gain) + push * contact
            return mass, mass * u + (p + push) * nx, mass * v + (p + push) * ny, energy

        return Equations(
            variables=("density", "velocity_x", "velocity_y", "pressure"),
            primitive=primitive,
            conserved=conserved,
            flux=flux,
            speeds=speeds,
            solvers={"hllc": hllc},
            positive=(0, 3),
            extra=1,
        )


@dataclass(frozen=True, eq=False)
class Acoustics:
    """What `fvkit.laws.acoustics` returns."""

    density: Any
    bulk_modulus: Any

    def _equations(self) -> Equations:
        def primitive(unknowns: Any) -> Any:
            compression, x, y, rho, modulus = unknowns
            return modulus * compression, x / rho, y / rho

        def conserved(state: Any) -> Any:
            p, u, v, rho, modulus = state
            return p / modulus, rho * u, rho * v

        def flux(state: Any, nx: Any, ny: Any) -> Any:
            return state[1] * nx + state[2] * ny, state[0] * nx, state[0] * ny

        def speeds(state: Any, nx: Any, ny: Any) -> Any:
            c = np.sqrt(state[4] / state[3])
            return -c, c

        def godunov(left: Any, right: Any, nx: Any, ny: Any) -> Any:
            """The exact solution, in which p and the normal velocity are continuous."""
            z_l, z_r = np.sqrt(left[3] * left[4]), np.sqrt(right[3] * right[4])
            q_l, q_r = left[1] * nx + left[2] * ny, right[1] * nx + right[2] * ny
            per_sum = 1 / (z_l + z_r)
            p = ((z_r * left[0] + z_l * right[0]) + z_l * z_r * (q_l - q_r)) * per_sum
            return ((z_l * q_l + z_r * q_r) + (left[0] - right[0])) * per_sum, p * nx, p * ny

        return Equations(
            variables=("pressure", "velocity_x", "velocity_y"),
            primitive=primitive,
            conserved=conserved,
            flux=flux,
            speeds=speeds,
            solvers={"godunov": godunov, "hll": godunov},  # there are just two moving waves
            coefficients={"density": self.density, "bulk_modulus": self.bulk_modulus},
        )
