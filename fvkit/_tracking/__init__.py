"""Particles that move with the fluxes through faces."""
