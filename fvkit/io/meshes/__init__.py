"""Mesh files."""

from fvkit.io.meshes._read import read_mesh

__all__ = ["read_mesh"]
