"""A tracer enters a column, at Péclet numbers from 1 to 10,000, against Ogata and Banks."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

# The solution is for an endless column, so the mesh goes on, coarsely, beyond the unit length.
mesh = fv.interval([*np.linspace(0, 1, 400, endpoint=False), *np.geomspace(1, 8, 100)])
x = mesh.centroids[:400, 0]
flow = fv.Darcy(mesh, 1, boundary={"left": fv.Neumann(0.25), "right": fv.Dirichlet(0)}).solve()

errors = {}
figure, ax = plt.subplots(layout="constrained")
for peclet in (1, 10, 100, 1000, 10_000):
    tracer = fv.Transport(
        flow,
        porosity=0.25,
        dispersivity=(1 / peclet, 0),
        boundary={"left": fv.Dirichlet(1), "right": fv.Outflow()},
    ).run(until=0.5)
    found = tracer.concentration[:400]
    exact = fv.exact.ogata_banks(velocity=1, diffusivity=1 / peclet)(x, tracer.t)
    errors[peclet] = np.abs(found - exact).mean()
    print(f"Péclet {peclet:>6}: mean error {errors[peclet]:.1e}")
    ax.plot(x, exact, "k", linewidth=0.8, label="Ogata-Banks" if peclet == 1 else None)
    ax.plot(x, found, "o", markersize=3, markevery=0.02, label=f"Péclet {peclet:,}")
ax.set(xlabel="x", ylabel="concentration", title="Column at t = 0.5")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/column.png")
