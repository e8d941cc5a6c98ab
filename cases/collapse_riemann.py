"""Brenier's four Riemann problems from 1 to -1, by transport-collapse with 50 particles."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv

FLUXES = {
    "One shock": lambda u: -np.cos(np.pi * u),
    "A shock and a fan": lambda u: (1 + u) ** 2 / ((1 + u) ** 2 + (1 - u) ** 2 / 2),
    "A shock and two fans": lambda u: -np.cos(np.pi * u / 2) * np.cos(np.pi * u),
    "Three shocks and two fans": lambda u: -np.cos(np.pi * u / 2) * np.cos(3 * np.pi * u / 2),
}

x = np.linspace(-3, 3, 30_000)
figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
errors = {}
for ax, (name, flux) in zip(axes.flat, FLUXES.items(), strict=True):
    model = fv.TransportCollapse(flux, initial=lambda x: -np.sign(x), domain=(-3, 3), dw=0.04)
    state = model.run(until=1, dt=0.02)
    exact = fv.exact.riemann(flux, 1, -1)(x, 1)
    errors[name] = np.trapezoid(abs(state.sample("u", x) - exact), x)
    print(f"{name}: L1 error {errors[name]:.3f}")

    ax.plot(x, exact, "k", linewidth=1, label="exact")
    ax.plot(state.particles.x, state.particles.w, ".", label="particles")
    ax.set(title=name, xlabel="x", ylabel="u")
    ax.label_outer()

axes[0, 0].legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/collapse_riemann.png")
