"""A pumping test in a confined aquifer, against Theis's solution."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

TRANSMISSIVITY, STORATIVITY, RATE, DAY = 1e-3, 2e-4, -5e-3, 86400.0

angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
rim = 5000 * np.column_stack([np.cos(angles), np.sin(angles)])
mesh = fv.polygon(rim, size=600, refine=[((0, 0), 2)], growth=0.1)

well = fv.Well((0, 0), rate=RATE, radius=0.15)
distances = {"bore": well.radius, "30 m": 30, "150 m": 150}
test = fv.Diffusion(
    mesh, TRANSMISSIVITY, STORATIVITY, wells=[well], boundary=fv.Dirichlet(0), theta=0.5
).run(until=DAY, probes={"bore": well, "30 m": (30, 0), "150 m": (0, -150)})
print(test.budget)

theis = fv.exact.theis(rate=RATE, transmissivity=TRANSMISSIVITY, storativity=STORATIVITY)
errors = {}
figure, ax = plt.subplots(layout="constrained")
for name, distance in distances.items():
    later = test.probes[name]["t"] > 60
    t, head = test.probes[name]["t"][later], test.probes[name]["u"][later]
    exact = theis(distance, 0, t)
    errors[name] = np.abs(head - exact).max() / np.abs(exact).max()
    print(f"{name}: error {errors[name]:.2%} of the last drawdown")
    ax.semilogx(t, -exact, "k", linewidth=0.8, label="Theis" if name == "bore" else None)
    ax.semilogx(t, -head, "o", markersize=4, markevery=0.03, label=name)
ax.set(xlabel="time (s)", ylabel="drawdown (m)", title="Pumping test")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/pumping_test.png")
