"""Exact solutions. They share no code with the schemes, so that they can judge them."""

from fvkit.exact._advection import advection
from fvkit.exact._cauchy import CauchySolution, characteristics, lax_oleinik
from fvkit.exact._dispersion import barenblatt, cooled_slab, gaussian_plume, ogata_banks
from fvkit.exact._envelope import Wave
from fvkit.exact._euler import EulerSolution, euler_riemann
from fvkit.exact._riemann import (
    RiemannSolution,
    riemann,
    satisfies_oleinik,
    satisfies_rankine_hugoniot,
    shock_speed,
)
from fvkit.exact._temperville import SimpleWave, temperville
from fvkit.exact._wells import theis, thiem

__all__ = [
    "CauchySolution",
    "EulerSolution",
    "RiemannSolution",
    "SimpleWave",
    "Wave",
    "advection",
    "barenblatt",
    "characteristics",
    "cooled_slab",
    "euler_riemann",
    "gaussian_plume",
    "lax_oleinik",
    "ogata_banks",
    "riemann",
    "satisfies_oleinik",
    "satisfies_rankine_hugoniot",
    "shock_speed",
    "temperville",
    "theis",
    "thiem",
]
