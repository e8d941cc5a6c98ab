"""Reading and writing files."""

from fvkit.io.data import Raster, Scattered, TimeSeries, read_points, read_raster, read_series
from fvkit.io.meshes import read_mesh

__all__ = [
    "Raster",
    "Scattered",
    "TimeSeries",
    "read_mesh",
    "read_points",
    "read_raster",
    "read_series",
]
