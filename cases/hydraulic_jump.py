"""A river turns supercritical over a bump, and comes back through a hydraulic jump."""

import numpy as np

import fvkit as fv

mesh = fv.interval(0, 25, 400)

river = fv.ShallowWater(
    mesh,
    bed=lambda x: np.maximum(0.2 - 0.05 * (x - 10) ** 2, 0),
    surface=0.33,
    boundary={"left": fv.Discharge(0.18), "right": fv.Level(0.33)},
).run(until=400)

froude = river.velocity[:, 0] / np.sqrt(9.81 * river.depth)
jump = mesh.centroids[froude > 1, 0].max()
print(f"The jump is at x = {jump:.2f} m")
print(river.budget)

ax = river.plot("bed", color="saddlebrown")
river.plot("surface", ax=ax, save="results/hydraulic_jump.png")
