"""Steady solves and implicit time steps, on the network of `operators`."""
