"""Sparse operators and their solvers."""

from fvkit.operators._diffusion import DiffusionOperator, diffusion

__all__ = ["DiffusionOperator", "diffusion"]
