"""The 1993 Okushiri tsunami runs up Monai valley, in the 1:400 wave tank of CRIEPI.

Usage: monai_valley.py FOLDER, where FOLDER holds the three files named below.
"""

import sys
from pathlib import Path

import numpy as np

import fvkit as fv

if len(sys.argv) != 2:
    sys.exit(__doc__)
data = Path(sys.argv[1])
GAUGES = {"ch5": (4.521, 1.196), "ch7": (4.521, 1.696), "ch9": (4.521, 2.196)}

mesh = fv.polygon([(0, 0), (5.488, 0), (5.488, 3.402), (0, 3.402)], 0.043, sides={"sea": [3]})

tank = fv.ShallowWater(
    mesh,
    bed=fv.read_raster(data / "Benchmark_2_Bathymetry.asc", anchor="center"),
    surface=0,
    friction=fv.Manning(0.0025),
    boundary={"sea": fv.Level(fv.read_series(data / "Benchmark_2_input.txt", 1)), "*": fv.Wall()},
).run(until=22.5, probes=GAUGES)

times, peaks, errors = np.arange(10, 22.5, 0.05), [], []
for name in GAUGES:
    measured = fv.read_series(data / "output_ch5-7-9.txt", name)(times)
    computed = 100 * np.interp(times, tank.probes[name]["t"], tank.probes[name]["surface"])
    peaks.append(computed.max())
    errors.append(np.sqrt(np.mean((computed - measured) ** 2)))
    print(
        f"{name}: peak {peaks[-1]:.2f} cm for {measured.max():.2f}, RMS error {errors[-1]:.3f} cm"
    )

tank.plot("max_speed", save="results/monai_valley.png")
