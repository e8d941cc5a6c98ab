"""A square under four fluxes: transport-collapse beside split upwind (Brenier, 1981, III.4)."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

import fvkit as fv

FLUXES = {  # along x, with the least slope of each. Along y the flux is u²/2
    "u²/2": (lambda u: u**2 / 2, -1),
    "u(u² - 1)/2": (lambda u: u * (u**2 - 1) / 2, -0.5),
    "max(u, 0)²/2": (lambda u: np.maximum(u, 0) ** 2 / 2, 0),
    "u⁴/4": (lambda u: u**4 / 4, -1),
}
END = 2


def square(x, y):
    return np.where((abs(x) <= 1) & (abs(y) <= 1), 1, -1)


def split_upwind(f, slowest):
    """Solve in the frame of the slowest waves, where every wave goes right and up."""
    return fv.ConservationLaw(
        fv.rectangle((-1, 3), (-1, 3), (100, 100)),
        flux=(lambda u: f(u) - slowest * u, lambda u: u**2 / 2 + u),
        initial=square,
        boundary={"left": fv.Dirichlet(-1), "bottom": fv.Dirichlet(-1), "*": fv.Outflow()},
        scheme="upwind",
        splitting="lie",
    ).run(END, dt=0.02)


figure, axes = plt.subplots(2, 4, figsize=(13, 7), layout="constrained")
states, distances = {}, {}
for column, (name, (f, slowest)) in zip(axes.T, FLUXES.items(), strict=True):
    states[name] = fv.TransportCollapse(
        (f, fv.laws.burgers()), initial=square, domain=((-3, 3), (-3, 3)), dw=0.2, dy=0.02
    ).run(END, dt=0.2)
    frame = fv.rectangle(np.add((-1, 3), slowest * END), (-3, 1), (100, 100))
    results = {"2,000 particles": states[name].on(frame).u, "Upwind": split_upwind(f, slowest).u}
    distances[name] = abs(np.subtract(*results.values())) @ frame.volumes
    print(f"f = {name}: the two differ by {distances[name]:.2f} in L1")

    x, y = frame.centroids.T.reshape(2, 100, 100)
    for ax, (method, u) in zip(column, results.items(), strict=True):
        lines = ax.contour(x, y, u.reshape(100, 100), np.linspace(-0.9, 0.9, 10), linewidths=0.8)
        ax.set(title=f"{method}, f = {name}", aspect="equal")

figure.colorbar(lines, ax=axes, label="u")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/collapse_squares.png")
