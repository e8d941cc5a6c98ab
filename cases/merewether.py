"""The flood of June 2007 runs between the houses of Merewether, against five observed levels.

Usage: merewether.py FOLDER, where FOLDER holds the files named below. The inflow and the roughness
are those of the published benchmark, and nothing is tuned.
"""

import sys
from pathlib import Path

import numpy as np

import fvkit as fv

if len(sys.argv) != 2:
    sys.exit(__doc__)
data = Path(sys.argv[1])
INLET, RADIUS, DISCHARGE = (382265, 6354280), 10, 19.7


def outline(path):
    return np.loadtxt(path, delimiter=",")


mesh = fv.polygon(
    outline(data / "extent.csv"),
    5,
    sides={"open": [1, 2]},
    holes=[outline(path) for path in sorted((data / "houses").glob("*.csv"))],
    regions={"road": outline(data / "RoadPolygon.csv")},
    snap=0.5,
)
fed = np.hypot(*(mesh.centroids - INLET).T) < RADIUS

town = fv.ShallowWater(
    mesh,
    bed=fv.read_raster(data / "topography1.asc", fill="nearest"),
    depth=0,
    friction=fv.Manning({"road": 0.02, "*": 0.04}),
    rain=fed * DISCHARGE / mesh.volumes[fed].sum(),
    boundary={"open": fv.Outflow(), "*": fv.Wall()},
).run(until=1000, sections={"street": [(382571, 6354300), (382250, 6354600)]})

marks = np.loadtxt(data / "ObservationPoints.csv", delimiter=",", skiprows=1)
marks = marks[np.argsort(marks[:, 2])]
misses = town.sample("max_surface", marks[:, :2]) - marks[:, 4]
error = np.sqrt(np.mean(misses**2))
print(f"{mesh.n_cells:,} cells; level less the observed one: {np.round(misses, 2)} m")
tuflow = np.sqrt(np.mean((marks[:, 5] - marks[:, 4]) ** 2))
print(f"RMS error {error:.3f} m; TUFLOW's is {tuflow:.3f} m")
print(f"{town.probes['street']['discharge'][-1]:.2f} m³/s cross the town")

town.plot("max_depth", save="results/merewether.png", vmax=1.5)
