"""A slotted disc, a cone and a hump go once round, on triangles (LeVeque, 1996)."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv


def bodies(x, y):
    disc, cone, hump = (
        np.minimum(np.hypot(x - a, y - b) / 0.15, 1)
        for a, b in [(0.5, 0.75), (0.5, 0.25), (0.25, 0.5)]
    )
    slot = (abs(x - 0.5) < 0.025) & (y < 0.85)
    return ((disc < 1) & ~slot) + (1 - cone) + (1 + np.cos(np.pi * hump)) / 4


mesh = fv.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], size=0.0125)
states = {}
for order in (1, 2):
    model = fv.ConservationLaw(
        mesh,
        fv.laws.linear(),
        velocity=lambda x, y: (0.5 - y, x - 0.5),
        initial=bodies,
        boundary=fv.Dirichlet(0),
        order=order,
    )
    states["start"], states[f"order {order}"] = model.evolve(until=2 * np.pi)

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
errors = {}
for ax, (name, state) in zip(axes, states.items(), strict=True):
    errors[name] = fv.analysis.error(state, bodies, means=True, relative=True)
    state.plot(ax=ax, vmin=0, vmax=1).set_title(f"{name}: relative L1 error {errors[name]:.2f}")

Path("results").mkdir(exist_ok=True)
figure.savefig("results/solid_body_rotation.png")
