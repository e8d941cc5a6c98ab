"""A slotted disc goes once round, level by level, in eight steps at a Courant number near 80."""

import numpy as np

import fvkit as fv


def slotted_disc(x, y):
    return (np.hypot(x, y - 0.5) < 0.3) & ((abs(x) > 0.05) | (y > 0.7))


first, *_, last = fv.TransportCollapse(
    fv.laws.linear(),
    velocity=lambda x, y: (-y, x),
    initial=slotted_disc,
    domain=((-1, 1), (-1, 1)),
    boundary={"*": fv.Dirichlet(0)},
    cells=200,
).evolve(until=2 * np.pi, dt=np.pi / 4, every=np.pi / 4, output="results/collapse_rotation.pvd")

error = abs(last.u - first.u).sum() / first.u.sum()
print(f"Relative L1 error after one turn: {error:.3f}")
print(last.budget)
last.plot("u", save="results/collapse_rotation.png")
