"""A Buckley-Leverett shock forms from smooth data (Brenier, 1981, II.4b)."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv

DT = 0.009

problem = {
    "flux": fv.laws.buckley_leverett(0.5),
    "initial": lambda x: 0.1 / (x + 0.1),
    "boundary": {"left": fv.Dirichlet(1), "right": fv.Outflow()},
}
model = fv.TransportCollapse(**problem, domain=(0, 1), dw=0.02)
godunov = fv.ConservationLaw(fv.interval(0, 1, 2000), **problem)

figure, (profiles, diagram) = plt.subplots(2, figsize=(8, 7), sharex=True, layout="constrained")
times = {"until": 49 * DT, "every": 7 * DT}
distances = []
for state, fine in zip(model.evolve(**times, dt=DT), godunov.evolve(**times), strict=True):
    x = fine.points[:, 0]
    line = state.sample("u", x, broken_line=True)
    distances.append(np.mean(abs(line - fine.u)))
    profiles.plot(x, fine.u, "k", linewidth=0.7)
    profiles.plot(x, line, "C0", alpha=0.7)
print(f"Largest L1 distance from Godunov's scheme: {max(distances):.4f}")

paths = model.paths(times["until"], DT)
diagram.plot(paths.x, paths.t, "C0", linewidth=0.6)
diagram.set(xlabel="x", ylabel="t", title="The particles' paths meet in the shock")
profiles.legend(["Godunov, 2,000 cells", f"{len(paths.sign)} particles"])
profiles.set(ylabel="saturation", title="Every seventh step")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/collapse_forming_shock.png")
