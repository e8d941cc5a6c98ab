"""Water soaks into dry soil by Richards' equation (Celia and others, 1990), in cm and s."""

from pathlib import Path

import numpy as np

import fvkit as fv

HOUR = 3600


def saturation(p):  # van Genuchten's, with n = 2
    return (1 + (0.0335 * np.minimum(p, 0)) ** 2) ** -0.5


def conductivity(p):  # Mualem's
    return 0.00922 * saturation(p) ** 0.5 * (1 - (1 - saturation(p) ** 2) ** 0.5) ** 2


richards = fv.Equation(
    fv.Diffusive(conductivity, force=-1),  # x points upwards
    storage=lambda p: 0.102 + 0.266 * saturation(p),
    initial=-1000,
    boundary={"left": fv.Dirichlet(-1000), "right": fv.Dirichlet(-75)},
)
soil = fv.System(fv.interval(0, 100, 100), {"p": richards}, tolerance=1e-2)
ax, gained = None, {}
for state in list(soil.evolve(until=24 * HOUR, every=HOUR * np.array([1, 2, 5])))[1:]:
    gained[state.t / HOUR] = state.budget.storage
    print(f"after {state.t / HOUR:2.0f} h, {state.budget.storage:.3f} cm has entered")
    ax = state.plot("p", ax=ax, label=f"{state.t / HOUR:.0f} h")
ax.set(xlabel="height (cm)", ylabel="pressure head (cm)", title="Infiltration from the right")
ax.legend()
Path("results").mkdir(exist_ok=True)
ax.figure.savefig("results/celia_infiltration.png")
