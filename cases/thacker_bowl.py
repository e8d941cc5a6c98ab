"""A flat surface circles in a paraboloid, wetting and drying its sides (Thacker, 1981)."""

import numpy as np

import fvkit as fv

OMEGA = np.sqrt(2 * 9.81 * 0.1)


def bed(x, y):
    return 0.1 * (x**2 + y**2 - 1)


def surface(x, y, t):
    return 0.1 * (x * np.cos(OMEGA * t) + y * np.sin(OMEGA * t) - 0.25)


mesh = fv.polygon([(-2, -2), (2, -2), (2, 2), (-2, 2)], size=0.0817)

bowl = fv.ShallowWater(mesh, bed, surface=surface, velocity=(0, OMEGA / 2), boundary=fv.Wall())
water = bowl.run(until=3 * 2 * np.pi / OMEGA)

x, y = mesh.centroids.T
exact = np.maximum(surface(x, y, water.t) - bed(x, y), 0)
error = mesh.volumes @ np.abs(water.depth - exact) / (mesh.volumes @ exact)
print(f"Relative error after three periods on {mesh.n_cells:,} cells: {error:.3f}")

water.plot("depth", save="results/thacker_bowl.png")
