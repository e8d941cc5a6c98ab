"""Solvers that couple an explicit and an implicit one, by operator splitting."""
