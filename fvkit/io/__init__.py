"""Reading and writing files."""

from fvkit.io._plotting.mesh_picture import plot_mesh
from fvkit.io.data import Raster, Scattered, TimeSeries, read_points, read_raster, read_series
from fvkit.io.meshes import read_mesh

__all__ = [
    "Raster",
    "Scattered",
    "TimeSeries",
    "plot_mesh",
    "read_mesh",
    "read_points",
    "read_raster",
    "read_series",
]
