"""Reading and writing files."""

from fvkit.io._gis.shapes import Shapes
from fvkit.io._gis.vectors import read_shapes
from fvkit.io._plotting.mesh_picture import plot_mesh
from fvkit.io.data import Raster, Scattered, TimeSeries, read_points, read_raster, read_series
from fvkit.io.meshes import read_mesh

__all__ = [
    "Raster",
    "Scattered",
    "Shapes",
    "TimeSeries",
    "plot_mesh",
    "read_mesh",
    "read_points",
    "read_raster",
    "read_series",
    "read_shapes",
]
