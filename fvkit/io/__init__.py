"""Reading and writing files."""

from fvkit.io.meshes import read_mesh

__all__ = ["read_mesh"]
