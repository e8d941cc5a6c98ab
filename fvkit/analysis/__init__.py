"""Measures of a solution, and of the scheme that made it."""

from fvkit.analysis._convergence import Convergence, convergence
from fvkit.analysis._entropy import entropy_residual
from fvkit.analysis._fourier import LinearStep, ModifiedEquation
from fvkit.analysis._norms import error, norm, total_variation
from fvkit.analysis._von_neumann import stability_range, von_neumann

__all__ = [
    "Convergence",
    "LinearStep",
    "ModifiedEquation",
    "convergence",
    "entropy_residual",
    "error",
    "norm",
    "stability_range",
    "total_variation",
    "von_neumann",
]
