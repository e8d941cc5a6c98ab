"""Measure the means of a GeoTIFF of 20,000 × 20,000 pixels over a million cells."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio

import fvkit as fv
from fvkit.fields import cell_values

SIZE = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000

with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_CACHEMAX=2**26):
    path, columns = Path(folder, "dem.tif"), np.arange(SIZE)
    options = {
        "dtype": "float32",
        "tiled": True,
        "transform": rasterio.Affine(1, 0, 0, 0, -1, SIZE),
    }
    # A slope, with furrows that any sampling would alias.
    strip = np.tile(0.001 * (columns + 0.5) + columns % 2, (SIZE // 100, 1))
    with rasterio.open(path, "w", "GTiff", SIZE, SIZE, 1, **options) as dataset:
        for top in range(0, SIZE, len(strip)):
            dataset.write(strip, 1, window=((top, top + len(strip)), (0, SIZE)))
    mesh, started = fv.rectangle((0, SIZE), (0, SIZE), (SIZE // 20,) * 2), time.process_time()
    means = cell_values(fv.read_raster(path), mesh, "bed", mean=True)

error = np.abs(means - 0.001 * mesh.centroids[:, 0] - 0.5).max()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
    1e9 if sys.platform == "darwin" else 1e6
)
print(f"{time.process_time() - started:.0f} s of CPU, a peak of {peak:.2f} GB, error {error:.1e}")
