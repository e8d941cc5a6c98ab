"""Water drives oil from a core. The flux is not convex, so a shock leads a fan."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv

law = fv.laws.buckley_leverett(a=0.5)
exact = fv.exact.riemann(law, left=1, right=0)
print(*exact.waves, sep="\n")


def flood(cells, order):
    boundary = {"left": fv.Dirichlet(1), "right": fv.Outflow()}
    model = fv.ConservationLaw(fv.interval(0, 1, cells), law, boundary=boundary, order=order)
    return model.run(until=0.5)


figure, (profiles, errors) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
x = np.linspace(0, 1, 2000)
profiles.plot(x, exact(x, 0.5), "k", linewidth=0.8, label="exact")
for order in (1, 2):
    flood(50, order).plot(ax=profiles, marker=".", linestyle="", label=f"order {order}")
profiles.legend()

states = [flood(cells, order=2) for cells in (50, 100, 200, 400, 800, 1600)]
study = fv.analysis.convergence(states, exact, means=True)
print(study)
study.plot(ax=errors)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/buckley_leverett.png")
