"""Telling the format of a mesh file, and reading it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fvkit._arguments import choice
from fvkit.errors import InputError, MeshError
from fvkit.io._output.parts import is_parts, read_parts
from fvkit.io._text import PathLike
from fvkit.io.meshes._abaqus import read_abaqus
from fvkit.io.meshes._by_meshio import meshio_format, read_by_meshio
from fvkit.io.meshes._by_pyvista import read_by_pyvista
from fvkit.io.meshes._cursor import shown
from fvkit.io.meshes._freefem import read_freefem
from fvkit.io.meshes._geo import mesh_geo
from fvkit.io.meshes._medit import BINARY_STARTS, read_medit
from fvkit.io.meshes._msh import read_msh
from fvkit.io.meshes._source import plain_bytes
from fvkit.io.meshes._su2 import read_su2
from fvkit.io.meshes._typ2 import read_typ2
from fvkit.io.meshes._vtk import read_vtk
from fvkit.io.meshes._vtu import Decoder, read_vtu
from fvkit.io.meshes._xdmf import read_xdmf
from fvkit.mesh import Mesh
from fvkit.mesh._elements.elements import Elements, build_mesh

# A format must show itself within so many bytes, which leaves room for comments.
_HEAD = 65_536
_LFS = b"version https://git-lfs"
_MSH = re.compile(rb"^[ \t]*\$(MeshFormat|NOD|NOE)\b", re.MULTILINE)


def read_mesh(path: PathLike, periodic: bool = False, *, weld: bool = True) -> Mesh:
    """Read a 2D mesh, with its groups and its data arrays.

    Parameters
    ----------
    path : str or Path
        A Gmsh ``.msh`` file of any version, or VTU, VTK, XDMF, Medit, SU2, Abaqus, FreeFem or
        FVCA ``.typ2``. VTK's other XML files need PyVista, and other formats go to meshio. A
        ``.geo`` file is meshed by Gmsh. It is a program, so read only one that you trust; no other
        file is ever run. From a file of ``fvkit partition``, each MPI rank reads only its own
        piece.
    periodic : bool
        Join the boundary faces that Gmsh declares periodic.
    weld : bool
        Join cells across duplicated and hanging nodes. Pass False to keep slits open.

    Returns
    -------
    Mesh
        Points and cells are in the file's order, without hidden and ghost cells. Cells of higher
        order keep their corners.
    """
    choice(periodic, "periodic", [False, True])
    choice(weld, "weld", [False, True])
    if is_parts(path):
        return read_parts(path, periodic, weld)
    data = plain_bytes(path)
    try:
        file = Path(path).expanduser()
        if file.suffix.lower() == ".geo":
            data = mesh_geo(file, data)
        elements = (
            read_msh(data, periodic) if _MSH.search(data, 0, _HEAD) else _elements(data, file)
        )
        del data  # a large file need not stay in memory while its mesh is built
        if periodic and not elements.links:
            raise MeshError(
                "periodic=True, but the file declares no periodic curves. In Gmsh, add "
                "Periodic Curve{copy} = {original}, put both in physical groups and mesh again."
            )
        return build_mesh(elements, weld)
    except InputError as error:
        raise MeshError(f"{path}: {error}") from None


def _elements(data: bytes, path: Path) -> Elements:
    """Go by the contents, since extensions are shared and files get renamed."""
    head = data[:_HEAD]
    if head[:4] in BINARY_STARTS:
        return read_medit(data)
    readers: dict[bytes, Callable[[bytes], Elements]] = {
        rb"\A\s*# *vtk": read_vtk,
        rb"<VTKFile": partial(_vtk_xml, path=path),
        rb"<Xdmf": partial(read_xdmf, path=path),
        rb"^[ \t]*MeshVersionFormatted": read_medit,
        rb"^[ \t]*NDIME[ \t]*=": read_su2,
        rb"^[ \t]*\*(heading|node|part|include)": partial(read_abaqus, folder=path.parent),
        rb"\A\s*Vertices\s": read_typ2,
    }
    for signature, reader in readers.items():
        if re.search(signature, head, re.IGNORECASE | re.MULTILINE):
            return reader(data)
    # TetGen's files, too, start with three numbers.
    is_freefem = re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t\r]*$", head, re.MULTILINE)
    if is_freefem and path.suffix.lower() != ".ele":
        return read_freefem(data)
    if head.strip() and not head.startswith(_LFS) and (name := meshio_format(path, head)):
        return read_by_meshio(data, path, name)
    raise MeshError(_not_a_mesh(head))


def _vtk_xml(data: bytes, path: Path) -> Elements:
    decoder = Decoder.of(data)
    return read_vtu(decoder) if decoder.is_vtu else read_by_pyvista(decoder, path)


def _not_a_mesh(head: bytes) -> str:
    if not head.strip():
        return "The file is empty."
    if head.startswith(_LFS):
        return "This is a Git LFS pointer, not the mesh itself. Run `git lfs pull`."
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        return "This is a compressed archive. Unpack it first."
    if head.startswith(b"\x89HDF"):
        return "This is HDF5. Name the .xdmf file that describes it, or save the mesh as .vtu."
    if re.search(rb"Point\s*\(|SetFactory", head):
        return "This looks like a Gmsh script, which is run only if its name ends in .geo."
    return (
        f"This is not a mesh in a format that fvkit reads: it starts with {shown(head.strip())}. "
        "The formats are Gmsh, VTU, VTK, XDMF, Medit, SU2, Abaqus, FreeFem and FVCA, and by their "
        "extensions those of meshio. Convert it, or give its arrays to fv.Mesh or from_meshio."
    )
