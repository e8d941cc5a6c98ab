"""Ice melts behind a wall that a furnace heats by radiation: Stefan's problem, by the enthalpy."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

import fvkit as fv

LATENT, FURNACE, MELTING = 40.0, 2.0, 1.0  # in units of the melting point and of the heat capacity
mesh = fv.interval(0, 1, 40)


def temperature(h):  # of the ice, of the mixture, and of the water
    return MELTING + np.minimum(h, 0) + np.maximum(h - LATENT, 0)


wall = fv.Neumann(lambda h: 0.2 * (FURNACE**4 - temperature(h) ** 4))
enthalpy = fv.Equation(fv.Diffusive(1, temperature), boundary={"left": wall, "right": fv.NoFlow()})
states = list(fv.System(mesh, {"h": enthalpy}, tolerance=1e-2).evolve(until=12, every=3))[1:]
fronts = [mesh.volumes @ np.clip(state.h / LATENT, 0, 1) for state in states]

# With so much latent heat, the water's profile is nearly straight.
depths = np.linspace(1e-9, 1, 400)
walls = np.array(
    [brentq(lambda T, s=s: 0.2 * s * (FURNACE**4 - T**4) + MELTING - T, 1, 2) for s in depths]
)
heats = depths * (LATENT + (walls - MELTING) / 2)
times = cumulative_trapezoid(depths / (walls - MELTING), heats, initial=0)
expected = np.interp([s.t for s in states], times, depths)
print("front:", np.round(fronts, 3), "quasi-steady:", expected.round(3))

figure, ax = plt.subplots(layout="constrained")
for state in states:
    ax.plot(mesh.centroids, temperature(state.h), label=f"t = {state.t:g}")
ax.plot(expected, [MELTING] * 4, "k^", label="quasi-steady front")
ax.set(xlabel="x", ylabel="temperature", title="Melting behind a radiated wall")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/stefan_melting.png")
