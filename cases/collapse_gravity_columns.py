"""Water and oil in a porous column, with gravity either way (Brenier, 1981, II.4c)."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv


def water_above(x, t):
    """A fan comes in from each end, and they meet in a standing shock at t = 1/2."""
    if t == 0:
        return x
    fans = (1 - (x - (x > 0.5)) / t) / 2
    return fans if t >= 0.5 else np.where(abs(x - 0.5) > 0.5 - t, fans, (x - t) / (1 - 2 * t))


def water_below(x, t):
    """A shock comes in from each end, and they meet at t = 3/2."""
    shock = min(1 + t - np.sqrt(1 + 2 * t), 0.5)
    return np.where(abs(x - 0.5) > 0.5 - shock, x < 0.5, (x + t) / (1 + 2 * t))


figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
errors = {}
for ax, gravity, exact in zip(axes, (1, -1), (water_above, water_below), strict=True):
    column = fv.TransportCollapse(
        lambda u: u * (1 - u),
        velocity=gravity,
        initial=lambda x: x,
        domain=(0, 1),
        boundary={"left": fv.Dirichlet(1), "right": fv.Dirichlet(0)},
        dw=0.02,
    )
    for state in column.evolve(until=2, dt=0.04, every=[0.2, 0.4, 1]):
        x = state.points[:, 0]
        errors[gravity, state.t] = np.mean(abs(state.u - exact(x, state.t)))
        ax.plot(x, state.sample("u", x, broken_line=True), label=f"t = {state.t:g}")
        ax.plot(x, exact(x, state.t), "k:", linewidth=1)
    ax.set(xlabel="x", title=f"{exact.__name__.replace('_', ' ').capitalize()} (dotted: exact)")

print(f"Largest L1 error: {max(errors.values()):.4f}")
axes[0].set_ylabel("water saturation")
figure.legend(*ax.get_legend_handles_labels(), loc="outside right")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/collapse_gravity_columns.png")
