"""Finite volumes on unstructured 2D meshes."""

from fvkit.errors import FvkitError, FvkitWarning, InputError, MeshError, SolverError, StepError
from fvkit.io import Raster, Scattered, TimeSeries, read_mesh, read_points, read_raster, read_series
from fvkit.mesh import Mesh, MeshReport, interval, polygon, rectangle

__version__ = "0.1.0"

__all__ = [
    "FvkitError",
    "FvkitWarning",
    "InputError",
    "Mesh",
    "MeshError",
    "MeshReport",
    "Raster",
    "Scattered",
    "SolverError",
    "StepError",
    "TimeSeries",
    "interval",
    "polygon",
    "read_mesh",
    "read_points",
    "read_raster",
    "read_series",
    "rectangle",
]
