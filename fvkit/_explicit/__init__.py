"""Explicit Godunov-type solvers, with their compiled kernels."""
