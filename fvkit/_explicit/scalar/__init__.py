"""Scalar conservation laws: numerical fluxes, limiters, local steps and their stepper."""
