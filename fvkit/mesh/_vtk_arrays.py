"""A mesh as VTK sees it, for files and for PyVista."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Indices
from fvkit.errors import required

if TYPE_CHECKING:
    from fvkit.mesh._mesh import Mesh

_LINE, _TRIANGLE, _POLYGON, _QUAD = 3, 5, 7, 9


def cell_types(mesh: Mesh) -> NDArray[np.uint8]:
    sizes = np.diff(mesh.cell_offsets)
    kinds = np.select([sizes == 2, sizes == 3, sizes == 4], [_LINE, _TRIANGLE, _QUAD], _POLYGON)
    return kinds.astype(np.uint8)


def flags(size: int, members: Indices) -> NDArray[np.uint8]:
    marks = np.zeros(size, np.uint8)
    marks[members] = 1
    return marks


def cell_flags(mesh: Mesh) -> dict[str, NDArray[np.uint8]]:
    """An array for each cell group, since groups may overlap."""
    return {f"group:{name}": flags(mesh.n_cells, cells) for name, cells in mesh.cell_groups.items()}


def point_flags(mesh: Mesh) -> dict[str, NDArray[np.uint8]]:
    """An array for each face group, which marks the ends of its faces."""
    return {
        f"faces:{name}": flags(len(mesh.points), mesh.face_vertices[faces])
        for name, faces in mesh.face_groups.items()
    }


def in_space(values: NDArray[Any]) -> NDArray[Any]:
    """Copy an array. Vectors get three components, as VTK demands."""
    if values.ndim == 2 and values.shape[1] < 3:
        return np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
    return values.reshape(len(values), -1).copy() if values.ndim > 2 else values.copy()


def pyvista_grid(
    mesh: Mesh, on_cells: Mapping[str, NDArray[Any]], on_points: Mapping[str, NDArray[Any]]
) -> Any:
    """Build a grid that shares no memory with us. The first scalar and vector are active."""
    pyvista = required("pyvista", "to_pyvista()", "pyvista")
    cells = np.insert(mesh.cell_vertices, mesh.cell_offsets[:-1], np.diff(mesh.cell_offsets))
    grid = pyvista.UnstructuredGrid(cells, cell_types(mesh), in_space(mesh.points))
    for name, values in {**on_cells, **cell_flags(mesh)}.items():
        grid.cell_data.set_array(in_space(values), name)
    for name, values in {**on_points, **point_flags(mesh)}.items():
        grid.point_data.set_array(in_space(values), name)
    for name, values in reversed([*on_cells.items()]):
        if values.ndim == 1:
            grid.set_active_scalars(name, "cell")
        elif values.ndim == 2 and values.shape[1] <= 3:
            grid.set_active_vectors(name, "cell")
    return grid
