"""Under Burgers' law a hat steepens into a shock at t = 1, which then weakens as it travels."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv


def hat(x):
    return np.maximum(1 - abs(x), 0)


burgers = fv.laws.burgers()
exact = fv.exact.lax_oleinik(burgers, hat, domain=(-1, 1))
mesh = fv.interval(-1.5, 2.5, 400)
model = fv.ConservationLaw(mesh, burgers, initial=hat, boundary=fv.Outflow(), order=2)
states = list(model.evolve(until=4, every=[0.5, 1, 2]))

x = np.linspace(-1.5, 2.5, 2000)
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for state in states:
    print(f"t = {state.t:g}: L1 error {fv.analysis.error(state, exact, means=True):.1e}")
    state.plot(ax=ax, linewidth=3, label=f"t = {state.t:g}")
    ax.plot(x, exact(x, state.t), "k", linewidth=0.6)

ax.set_title("Burgers' hat, with the exact solution in black")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/burgers_hat.png")
