"""Telling the format of a mesh file, and reading it."""

import re
from pathlib import Path

from fvkit._arguments import choice
from fvkit.errors import InputError, MeshError
from fvkit.io._text import PathLike, decode
from fvkit.io.meshes._msh import read_msh
from fvkit.io.meshes._source import plain_bytes
from fvkit.mesh import Mesh
from fvkit.mesh._elements import Elements, build_mesh


def read_mesh(path: PathLike, periodic: bool = False) -> Mesh:
    """Read a 2D mesh, with its groups and its data arrays.

    Parameters
    ----------
    path : str or Path
        A Gmsh ``.msh`` file of any version.
    periodic : bool
        Join the boundary faces that Gmsh declares periodic.

    Returns
    -------
    Mesh
        Points and cells are in the file's order. Cells of higher order keep their corners.
    """
    choice(periodic, "periodic", [False, True])
    data = plain_bytes(path)
    try:
        elements = _elements(data, Path(path).expanduser(), periodic)
        del data  # a large file need not stay in memory while its mesh is built
        if periodic and not elements.links:
            raise MeshError(
                "periodic=True, but the file declares no periodic curves. In Gmsh, add "
                "Periodic Curve{copy} = {original} and mesh again."
            )
        return build_mesh(elements)
    except InputError as error:
        raise MeshError(f"{path}: {error}") from None


def _elements(data: bytes, path: Path, periodic: bool) -> Elements:
    if re.search(rb"(?m)^\s*\$(MeshFormat|NOD|NOE)\b", data[:65536]):
        return read_msh(data, periodic)
    decode(data[:8])
    raise MeshError("This is not a mesh in a format that fvkit reads.")
