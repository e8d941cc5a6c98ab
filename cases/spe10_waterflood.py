"""A waterflood of one layer of SPE10 model 2 (Christie and Blunt, 2001).

Usage: spe10_waterflood.py FOLDER, where FOLDER has permx.geos and poro.geos from GEOS's SPE10
benchmark. See docs/two-phase.md.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fvkit as fv

if len(sys.argv) != 2:
    sys.exit(__doc__)
MILLIDARCY, CENTIPOISE, DAY = 9.869233e-16, 1e-3, 86400.0
permeability, porosity = (
    np.loadtxt(Path(sys.argv[1]) / name)[: 60 * 220] for name in ("permx.geos", "poro.geos")
)
porosity = np.maximum(porosity, 0.02)  # some cells have none, and would stop the time step

width, length = 60 * 6.096, 220 * 3.048
mesh = fv.rectangle((0, width), (0, length), (60, 220))
corners = [(0, 0), (width, 0), (width, length), (0, length)]
rate = 0.1 * (porosity @ mesh.volumes) / (500 * DAY)  # a tenth of the pores, in 500 days
flood = fv.TwoPhase(
    mesh,
    permeability * MILLIDARCY,
    porosity,
    viscosity=(0.3 * CENTIPOISE, 3 * CENTIPOISE),
    relative_permeability=fv.Corey(residual_water=0.2, residual_oil=0.2),
    wells=[
        fv.Well((width / 2, length / 2), rate, name="injector"),
        *(fv.Well(corner, pressure=27.6e6, radius=0.1) for corner in corners),
    ],
    boundary=fv.NoFlow(),
).run(until=500 * DAY)
print(f"Recovery {flood.recovery:.1%}, water cut {flood.water_cut:.1%}")
print(flood.budget)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 6), layout="constrained")
image = np.log10(permeability).reshape(220, 60)
figure.colorbar(left.imshow(image, origin="lower", extent=(0, width, 0, length), cmap="cividis"))
left.set(title="log₁₀ permeability (mD)", xlabel="x", ylabel="y")
flood.plot("saturation", ax=right).set_title("After 500 days")
Path("results").mkdir(exist_ok=True)
figure.savefig("results/spe10_waterflood.png")
