"""VTK's XML formats other than .vtu. VTK prints and can crash, so PyVista runs in a child."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._child import in_child
from fvkit.errors import InputError, MeshError, check_memory, required
from fvkit.io._text import read_bytes
from fvkit.io.meshes._cursor import REMEDY
from fvkit.io.meshes._source import beside
from fvkit.io.meshes._vtk_cells import Grid, check_plane_grid, grid_elements
from fvkit.io.meshes._vtu import Decoder, extent_of
from fvkit.io.meshes._xml import child
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements

_EXTENSIONS = {
    "ImageData": ".vti",
    "PolyData": ".vtp",
    "RectilinearGrid": ".vtr",
    "StructuredGrid": ".vts",
    "UnstructuredGrid": ".vtu",
}


def read_by_pyvista(decoder: Decoder, path: Path) -> Elements:
    """Read a file, or each of the pieces that it lists. VTK sees only what has been checked."""
    kind, paths = decoder.kind, [path]
    if kind not in _EXTENSIONS and (kind[:1] != "P" or kind[1:] not in _EXTENSIONS):
        raise MeshError(
            f"A VTK file of type {kind!r} is not read. If it lists other files, name one of those; "
            "or merge its blocks in ParaView and save them as .vtu."
        )
    if kind in _EXTENSIONS:
        _check(decoder, kind)
    else:
        sources = [piece.get("Source") for piece in child(decoder.root, kind).iterfind("Piece")]
        kind, paths = kind[1:], [beside(path.parent, name) for name in sources if name]
        for piece in paths:
            try:
                _check(Decoder.of(read_bytes(piece, "mesh")), kind)
            except InputError as error:
                raise MeshError(f"In the piece {piece.name}: {error}") from None
    required("pyvista", f"Reading {path.name}", "pyvista")
    absolute = [piece.absolute() for piece in dict.fromkeys(paths)]
    return in_child(_read, absolute, _EXTENSIONS[kind], who="PyVista", advice=REMEDY)


def _check(decoder: Decoder, kind: str) -> None:
    grid = child(decoder.root, kind)
    if "WholeExtent" in grid.attrib and min(shape := extent_of(grid, "WholeExtent")) > 0:
        check_plane_grid(shape)


def _read(paths: list[Path], extension: str) -> Elements:
    import pyvista
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    # VTK reports a fault only in print, and returns what it has read so far.
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    grids: list[Grid] = []
    names: dict[str, NDArray[Any]] = {}
    vtkOutputWindow.SetInstance(window)
    try:
        for path in paths:
            reader = pyvista.get_reader(path, force_ext=extension).reader
            reader.Update()
            if fault := re.search(r"ERROR:.*\n(?:.*?\): )?(.*)", window.GetOutput()):
                check_memory(window.GetOutput(), f"reading {path}")
                raise MeshError(f"VTK cannot read {path.name}: {fault[1].rstrip('. ')}. {REMEDY}")
            if reader.GetOutput().GetNumberOfCells():
                names |= _arrays(reader.GetOutput().GetFieldData())
                grids.append(_grid(pyvista.wrap(reader.GetOutput())))
    finally:
        vtkOutputWindow.SetInstance(previous)
    return grid_elements(grids, names)


def _arrays(holder: Any) -> dict[str, NDArray[Any]]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    numeric = filter(None, map(holder.GetArray, range(holder.GetNumberOfArrays())))
    return {
        array.GetName() or "": vtk_to_numpy(array).copy()
        for array in numeric
        if array.GetDataTypeAsString() != "bit"
    }


def _grid(dataset: Any) -> Grid:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = _arrays(dataset.GetCellData()), _arrays(dataset.GetPointData())
    # The cast would merge or empty some cells, by their ghost flags.
    dataset.GetCellData().Initialize()
    dataset.GetPointData().Initialize()
    grid = dataset.cast_to_unstructured_grid()
    cells = grid.GetCells()
    offsets, nodes = map(vtk_to_numpy, (cells.GetOffsetsArray(), cells.GetConnectivityArray()))
    ragged = Ragged(offsets.astype(np.int64), nodes.astype(np.int64))
    return Grid(np.array(grid.points), np.array(grid.celltypes, int), ragged, *arrays)
