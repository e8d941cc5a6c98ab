"""A mound of groundwater spreads over dry rock, u_t = (u²)_xx, level by level."""

from pathlib import Path

from matplotlib import pyplot as plt

import fvkit as fv

exact = fv.exact.barenblatt(exponent=2, mass=1, age=0.1)
mound = fv.TransportCollapse(
    flux=None,
    diffusivity=lambda u: 2 * u,
    initial=exact,
    domain=(-3, 3),
    boundary={"*": fv.NoFlow()},
    dw=0.02,
    cells=300,
)

figure, ax = plt.subplots(layout="constrained")
for state in mound.evolve(until=1, dt=0.01, every=[0.1, 0.4]):
    x = state.points[:, 0]
    state.plot("u", ax=ax, label=f"t = {state.t:g}")
    ax.plot(x, exact(x, state.t), "k:", linewidth=1)

error = abs(state.u - exact(x, state.t)) @ state.mesh.volumes
print(f"L1 error at t = 1: {error:.4f}")
ax.set_title("Dotted: Barenblatt's solution")
ax.legend()
Path("results").mkdir(exist_ok=True)
figure.savefig("results/collapse_barenblatt.png")
