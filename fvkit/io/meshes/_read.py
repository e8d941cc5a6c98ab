"""Telling the format of a mesh file, and reading it."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fvkit._arguments import choice
from fvkit.errors import InputError, MeshError
from fvkit.io._gis.local import crs_beside, head_of, local_file
from fvkit.io._gis.netcdf import SIGNATURES
from fvkit.io._gis.ugrid import UgridReader, is_result
from fvkit.io._output.parts import is_parts, read_parts
from fvkit.io._text import PathLike
from fvkit.io.meshes import _adcirc
from fvkit.io.meshes._abaqus import read_abaqus
from fvkit.io.meshes._by_meshio import meshio_format, read_by_meshio
from fvkit.io.meshes._by_pyvista import read_by_pyvista
from fvkit.io.meshes._cursor import shown
from fvkit.io.meshes._freefem import read_freefem
from fvkit.io.meshes._geo import mesh_geo
from fvkit.io.meshes._medit import BINARY_STARTS, read_medit
from fvkit.io.meshes._msh import read_msh
from fvkit.io.meshes._selafin import is_selafin, read_selafin
from fvkit.io.meshes._sms import read_2dm
from fvkit.io.meshes._source import plain_bytes
from fvkit.io.meshes._su2 import read_su2
from fvkit.io.meshes._typ2 import read_typ2
from fvkit.io.meshes._ugrid import read_ugrid
from fvkit.io.meshes._vtk import read_vtk
from fvkit.io.meshes._vtu import Decoder, read_vtu
from fvkit.io.meshes._xdmf import read_xdmf
from fvkit.mesh import Mesh
from fvkit.mesh._crs import checked_crs
from fvkit.mesh._elements.elements import Elements, build_mesh

# A format must show itself within so many bytes, which leaves room for comments.
_HEAD = 65_536
_LFS = b"version https://git-lfs"
_SMS = rb"^[ \t]*(MESH2D\b|(ND|E3T|E4Q|E6T)[ \t]+\d+[ \t]+[-+.\d])"
_MSH = re.compile(rb"^[ \t]*\$(MeshFormat|NOD|NOE)\b", re.MULTILINE)


def read_mesh(
    path: PathLike, periodic: bool = False, *, weld: bool = True, crs: Any = None
) -> Mesh:
    """Read a 2D mesh, with its groups and its data arrays.

    Parameters
    ----------
    path : str or Path
        A Gmsh ``.msh`` file of any version, or VTU, VTK, XDMF, Medit, SU2, Abaqus, FreeFem or
        FVCA ``.typ2``. Or SMS ``.2dm``, Selafin, ADCIRC's ``fort.14`` or UGRID, whose bed becomes
        the array "bed". VTK's other XML files need PyVista, and other formats go to meshio. A
        ``.geo`` file is meshed by Gmsh. It is a program, so read only one that you trust; no other
        file is ever run. From a file of ``fvkit partition``, each MPI rank reads only its own
        piece.
    periodic : bool
        Join the boundary faces that Gmsh declares periodic.
    weld : bool
        Join cells across duplicated and hanging nodes. Pass False to keep slits open.
    crs : str, int or pyproj.CRS, optional
        The system that the file is in, where it states none or a wrong one.

    Returns
    -------
    Mesh
        Points and cells are in the file's order, without hidden and ghost cells. Cells of higher
        order keep their corners.
    """
    choice(periodic, "periodic", [False, True])
    choice(weld, "weld", [False, True])
    file, crs = local_file(path, "mesh"), checked_crs(crs)
    mesh = read_parts(path, periodic, weld) if is_parts(path) else _read(path, file, periodic, weld)
    return mesh._with(crs=crs) if crs else mesh


def _read(path: PathLike, file: Path, periodic: bool, weld: bool) -> Mesh:
    head = head_of(file)
    # Selafin files are often named .geo, and may have results far larger than their meshes.
    is_netcdf = head.startswith(SIGNATURES) and not meshio_format(file, head)
    data = b"" if is_netcdf or is_selafin(head) else plain_bytes(path)
    try:
        if is_netcdf and is_result(file):
            return UgridReader(file).mesh
        if is_netcdf or is_selafin(head):
            elements = read_ugrid(file) if is_netcdf else _placed(read_selafin(file), file)
        else:
            is_mesh = re.search(b"|".join([_SMS, _adcirc.SIGNATURE]), data[:_HEAD], re.MULTILINE)
            if file.suffix.lower() == ".geo" and not is_mesh:
                data = mesh_geo(file, data)
            is_msh = _MSH.search(data, 0, _HEAD)
            elements = read_msh(data, periodic) if is_msh else _elements(data, file)
        del data  # a large file need not stay in memory while its mesh is built
        if periodic and not elements.links:
            raise MeshError(
                "periodic=True, but the file declares no periodic curves. In Gmsh, add "
                "Periodic Curve{copy} = {original}, put both in physical groups and mesh again."
            )
        return build_mesh(elements, weld)
    except InputError as error:
        named = str(error).startswith(str(file))
        raise MeshError(str(error) if named else f"{path}: {error}") from None


def _placed(elements: Elements, path: Path) -> Elements:
    return replace(elements, crs=crs_beside(path) or elements.crs)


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
        _SMS: lambda data: _placed(read_2dm(data), path),
    }
    for signature, reader in readers.items():
        if re.search(signature, head, re.IGNORECASE | re.MULTILINE):
            return reader(data)
    if re.match(_adcirc.SIGNATURE, head):
        return _placed(_adcirc.read_adcirc(data), path)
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
    if re.search(rb"Point\s*\(|SetFactory", head):
        return "This looks like a Gmsh script, which is run only if its name ends in .geo."
    return (
        f"This is not a mesh in a format that fvkit reads: it starts with {shown(head.strip())}. "
        "The formats are Gmsh, VTU, VTK, XDMF, Medit, SU2, Abaqus, FreeFem, FVCA, SMS, "
        "Selafin, ADCIRC and UGRID, and by their extensions those of meshio. Convert it, or give "
        "its arrays to fv.Mesh or from_meshio."
    )
