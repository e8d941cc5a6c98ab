"""Topology, geometry, groups, admissibility and builders. No physics."""

from fvkit.mesh._generate.grids import interval, rectangle
from fvkit.mesh._generate.polygon import polygon
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._quality import MeshReport

__all__ = ["Mesh", "MeshReport", "interval", "polygon", "rectangle"]
