"""Glimm's (1965) random choice beside transport-collapse, at one time step (Brenier, 1981, II.4b).

Glimm's scheme keeps a shock sharp, but in a random place, and conserves only on average.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from scipy.stats import qmc

import fvkit as fv

DT, STEPS, CELLS = 0.009, 28, 50

law = fv.laws.buckley_leverett(0.5)
problem = {
    "flux": law,
    "initial": lambda x: 0.1 / (x + 0.1),
    "boundary": {"left": fv.Dirichlet(1), "right": fv.Outflow()},
}
collapse = fv.TransportCollapse(**problem, domain=(0, 1), dw=1 / CELLS).run(STEPS * DT, DT)
fine = fv.ConservationLaw(fv.interval(0, 1, 2000), **problem).run(STEPS * DT)

# Every wave goes to the right, so each cell samples the Riemann problem on its left face. At the
# speed s that solution minimises f(w) - s w between rising states, and maximises it otherwise.
glimm = problem["initial"]((np.arange(CELLS) + 0.5) / CELLS)
for share in qmc.Halton(1, scramble=False).random(STEPS + 1)[1:, 0]:  # van der Corput's sequence
    behind = np.append(1, glimm[:-1])
    between = np.linspace(behind, glimm, 501)
    heights = np.sign(glimm - behind) * (law(between) - share / CELLS / DT * between)
    glimm = between[heights.argmin(axis=0), np.arange(CELLS)]

x = fine.points[:, 0]
profiles = {
    "Glimm": np.repeat(glimm, len(x) // CELLS),
    "Transport-collapse": collapse.sample("u", x),
}
errors = {name: np.abs(u - fine.u).mean() for name, u in profiles.items()}
figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
ax.plot(x, fine.u, "k", linewidth=0.7, label="Godunov, 2,000 cells")
for name, u in profiles.items():
    print(f"{name}: L1 error {errors[name]:.4f}, error in the amount {(u - fine.u).mean():+.4f}")
    ax.plot(x, u, label=name)
ax.set(xlabel="x", ylabel="saturation")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/collapse_beside_glimm.png")
