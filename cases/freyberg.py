"""Six wells beside a river in Freyberg's (1988) unconfined aquifer, and where one's water is from.

Usage: freyberg.py FOLDER, where FOLDER holds the files named below. The units are m and s. The data
is for MODFLOW's grid of 250 m, and here it is put on triangles.
"""

import sys
from pathlib import Path

import numpy as np
import shapely

import fvkit as fv

if len(sys.argv) != 2:
    sys.exit(__doc__)
data, YEAR = Path(sys.argv[1]), 3.156e7
river, held, wells = (
    np.loadtxt(data / f"{name}.csv", delimiter=",", skiprows=1)
    for name in ("river", "fixed_heads", "wells")
)
modflow = np.loadtxt(data / "modflow_head.asc", skiprows=6)[::-1].T
centres = 125 + 250.0 * np.argwhere(modflow > 0)

# MODFLOW holds the heads at the centres of some cells, and gives those cells no recharge or river.
outline = shapely.union_all(shapely.box(*(centres - 125).T, *(centres + 125).T)).simplify(0)
outline -= shapely.box(1250, 0, 3750, 125)
south, course = shapely.LineString([(1250, 125), (3750, 125)]), [(3625, 250), (3625, 10_000)]
finer = [("south", 40), ("course", 60)]
mesh = fv.polygon(outline, 120, sides={"south": south}, lines={"course": course}, refine=finer)


def along(column):
    return lambda y: np.interp(y, river[::-1, 1], river[::-1, column])


model = fv.Aquifer(
    mesh,
    conductivity=fv.read_raster(data / "conductivity.asc", fill="nearest"),
    base=fv.read_raster(data / "base.asc", fill="nearest"),
    top=35,
    recharge=lambda x, y: 1.6e-9 * ((y > 250) | (x < 1250) | (x > 3750)),
    wells=[fv.Well((x, y), rate) for x, y, rate in wells],
    exchanges={"river": fv.River("course", along(2), 0.05 / 250, along(4))},
    boundary={"south": fv.Dirichlet(lambda x: np.interp(x, *held.T[::2])), "*": fv.NoFlow()},
)
flow = model.solve()

misses = flow.sample("head", centres) - modflow[modflow > 0]
print(flow.budget, f"\nRMS difference from MODFLOW's heads: {np.sqrt(np.mean(misses**2)):.3f} m")
zone = flow.capture_zone("well 3", porosity=0.2, until=100 * YEAR)
zone.plot("results/freyberg.png", ax=flow.plot("head", contours=True))
