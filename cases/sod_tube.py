"""Sod's (1978) shock tube: a rarefaction, a contact and a shock, against the exact solution."""

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

mesh = fv.interval(0, 1, 200).with_cell_group("driver", lambda x: x < 0.5)
initial = {"density": {"driver": 1, "*": 0.125}, "u": 0, "pressure": {"driver": 1, "*": 0.1}}
gas = fv.HyperbolicSystem(mesh, fv.laws.euler(1.4), initial, boundary=fv.Wall()).run(until=0.2)

exact = fv.exact.euler_riemann((1, 0, 1), (0.125, 0, 0.1), position=0.5)
error = np.abs(gas.density - exact.density(mesh.centroids[:, 0], gas.t)).mean()
print(f"Mean error in density: {error:.2e}")
print(gas.budgets["momentum_x"])  # what the walls have pushed in

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
gas.plot("density", exact=exact.density, ax=axes[0])
gas.plot("u", exact=exact.velocity, ax=axes[1])
gas.plot("pressure", exact=exact.pressure, ax=axes[2], save="results/sod_tube.png")
