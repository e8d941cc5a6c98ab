"""A mixture separates into two phases by the Cahn-Hilliard equation, and loses free energy."""

import numpy as np

import fvkit as fv

KAPPA = 4e-4  # an interface has the profile tanh(x / √(2 κ)), and the energy 2 √(2 κ) / 3
mesh = fv.rectangle((0, 1), (0, 1), (48, 48), periodic=True)
noise = np.random.default_rng(0).uniform(-0.05, 0.05, mesh.n_cells)
model = fv.System(mesh, {
    "c": fv.Equation(fv.Diffusive(1, potential="mu"), initial=noise),
    "mu": fv.Equation(fv.Diffusive(KAPPA, "c"), storage=0, source=lambda c, mu: mu - c**3 + c),
}, tolerance=1e-2)  # fmt: skip


def energy(state):
    """Of the bulk, and of the gradients: mu less the bulk's part is -κ Δc."""
    c, mu = state.c, state.mu
    return mesh.volumes @ ((c**2 - 1) ** 2 / 4 + c * (mu - c**3 + c) / 2)


states = list(model.evolve(until=0.08, every=0.01))
energies = [energy(state) for state in states]
lines = states[-1].plot("c", contours=[0]).collections[-1].allsegs[0]
length = sum(np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines)
print(
    f"energy {energies[-1]:.4f}; of interfaces so long, {length * 2 * (2 * KAPPA) ** 0.5 / 3:.4f}"
)
states[-1].plot("c", save="results/cahn_hilliard.png", cmap="RdBu_r")
