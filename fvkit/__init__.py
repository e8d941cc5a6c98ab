"""Finite volumes on unstructured 2D meshes."""

from fvkit.errors import FvkitError, FvkitWarning, InputError, MeshError, SolverError, StepError
from fvkit.io import read_mesh
from fvkit.mesh import Mesh, MeshReport, interval, polygon, rectangle

__version__ = "0.1.0"

__all__ = [
    "FvkitError",
    "FvkitWarning",
    "InputError",
    "Mesh",
    "MeshError",
    "MeshReport",
    "SolverError",
    "StepError",
    "interval",
    "polygon",
    "read_mesh",
    "rectangle",
]
