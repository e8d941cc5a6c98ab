"""A plume in a uniform flow at 30 degrees to the grid, against its Gaussian solution."""

from pathlib import Path

import numpy as np

import fvkit as fv

POROSITY, DISPERSIVITY, DAYS = 0.3, (2.0, 0.2), 60
velocity = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])  # of the pore water, in metres a day
exact = fv.exact.gaussian_plume(
    mass=100,
    velocity=velocity,
    dispersivity=DISPERSIVITY,
    position=(15, 12),
    porosity=POROSITY,
    age=15,
)

mesh = fv.rectangle((0, 140), (0, 90), (140, 90))
head = fv.Dirichlet(lambda x, y: -POROSITY * (velocity[0] * x + velocity[1] * y))
flow = fv.Darcy(mesh, conductivity=1, boundary=head).solve()
plume = fv.Transport(
    flow,
    POROSITY,
    DISPERSIVITY,
    initial=exact,
    boundary={"left": fv.Dirichlet(0), "bottom": fv.Dirichlet(0), "*": fv.Outflow()},
).run(until=DAYS)

expected = exact(*plume.points.T, DAYS)
error = np.abs(plume.concentration - expected).max() / expected.max()
print(f"Largest error: {error:.2%} of the peak")

ax = plume.plot()
levels = expected.max() * np.array([0.05, 0.3, 0.7])
ax.tricontour(*plume.points.T, plume.concentration, levels, colors="white")
ax.tricontour(*plume.points.T, expected, levels, colors="red", linestyles="dotted")
ax.set_title(f"Day {DAYS}: computed (white) and exact (dotted)")
Path("results").mkdir(exist_ok=True)
ax.figure.savefig("results/oblique_plume.png")
