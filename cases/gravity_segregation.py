"""Water over oil in a closed column. They pass through each other until the water is below."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

mesh = fv.interval(-1, 1, 400)  # x is the height
height = mesh.centroids[:, 0]
model = fv.TwoPhase(
    mesh,
    permeability=1,
    porosity=1,
    viscosity=(1, 1),
    density=(2, 1),
    gravity=-1,
    initial=lambda x: x > 0,
    boundary=fv.NoFlow(),
)
_, early, *later = model.evolve(until=30, every=[2, 6, 12])

# Until a wave meets an end, this is a Riemann problem for the counter-current flux.
exact = fv.exact.riemann(lambda s: -((s * (1 - s)) ** 2) / (s**2 + (1 - s) ** 2), 0, 1)(height, 2)
error = np.abs(early.saturation - exact).mean()
settled = later[-1].saturation[height < 0].mean()
print(f"Mean error at t = 2: {error:.1e}. Water in the lower half at t = 30: {settled:.1%}")

figure, ax = plt.subplots(figsize=(5, 6), layout="constrained")
for state in (early, *later):
    ax.plot(state.saturation, height, label=f"t = {state.t:g}")
ax.plot(exact, height, "k:", label="exact at t = 2")
ax.set(xlabel="water saturation", ylabel="height", title="Gravity segregation")
ax.legend(loc="upper center")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/gravity_segregation.png")
