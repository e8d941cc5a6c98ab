"""A dam breaks onto a wet bed (Stoker, 1957) and onto a dry one (Ritter, 1892)."""

from pathlib import Path

import numpy as np

import fvkit as fv

mesh = fv.interval(0, 10, 400).with_cell_group("lake", lambda x: x < 5)

wet, dry = (
    fv.ShallowWater(mesh, depth={"lake": 0.005, "*": below}, boundary=fv.Wall()).run(until=6)
    for below in (0.001, 0.0)
)

celerity = np.sqrt(9.81 * 0.005)
x = mesh.centroids[:, 0]
ritter = np.clip(2 * celerity - (x - 5) / 6, 0, 3 * celerity) ** 2 / (9 * 9.81)
error = np.abs(dry.depth - ritter).sum() / ritter.sum()
print(f"Relative error on the dry bed: {error:.2e}")

ax = wet.plot("depth", label="wet bed")
ax.plot(x, dry.depth, label="dry bed")
ax.plot(x, ritter, "k:", label="Ritter's solution, for the dry bed")
ax.legend()
Path("results").mkdir(exist_ok=True)
ax.figure.savefig("results/dam_break.png")
