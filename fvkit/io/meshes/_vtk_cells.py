"""VTK's cell types, and the arrays that the VTK, VTU and XDMF formats attach to a grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Indices
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import REMEDY, as_floats
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, runs, solid_error
from fvkit.mesh._elements.markers import groups_in, with_names

Arrays = Mapping[str, NDArray[Any]]

VERTEX, LINE, POLYLINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUAD = 1, 3, 4, 5, 6, 7, 8, 9
_QUADRATIC_POLYGON = 36
# The types by their number of corners, which come first at every order.
_TYPES = {
    1: (VERTEX, 2),
    2: (LINE, POLYLINE, 21, 35, 68, 75),
    3: (TRIANGLE, STRIP, POLYGON, 22, 34, _QUADRATIC_POLYGON, 69, 76),
    4: (PIXEL, QUAD, 23, 28, 30, 70, 77),
}
_SOLIDS = (*range(10, 17), *range(24, 28), 29, 31, 32, 33, 37, 41, 42, *range(71, 75), 78, 79, 80)


def grid_elements(
    points: NDArray[Any],
    types: Indices,
    nodes: Ragged,
    cell_arrays: Arrays,
    point_arrays: Arrays,
    names: Arrays,
) -> Elements:
    """Reduce cells to their corners. `names` maps a group's name to its tag and dimension."""
    corners, origins = _corners(types, nodes)
    cell_arrays = {name: rows[origins] for name, rows in _checked(cell_arrays, len(types)).items()}
    return Elements(
        points if points.dtype == float else as_floats(points),
        corners,
        with_names(groups_in(cell_arrays, corners), corners, names),
        {name: as_floats(rows) for name, rows in cell_arrays.items()},
        {name: as_floats(rows) for name, rows in _checked(point_arrays, len(points)).items()},
    )


def _checked(arrays: Arrays, size: int) -> Arrays:
    checked = {}
    for name, rows in arrays.items():
        if len(rows) != size:
            raise MeshError(f"Array {name!r} has {len(rows):,} rows, not {size:,}. {REMEDY}")
        rows = as_floats(rows) if rows.dtype.kind == "f" else rows
        checked[name] = rows[:, 0] if rows.shape[1:] == (1,) else rows
    return checked


def _corners(types: Indices, nodes: Ragged) -> tuple[Ragged, Indices]:
    """Also return the cell that each element comes from, since strips and polylines are split."""
    widths = np.diff(nodes.offsets)
    if len(widths) != len(types) or nodes.offsets[0] or nodes.offsets[-1] != len(nodes.vertices):
        raise MeshError(f"The types, offsets and nodes of the cells do not agree. {REMEDY}")
    sizes = np.select([np.isin(types, kinds) for kinds in _TYPES.values()], list(_TYPES))
    for kind in types[np.isin(types, _SOLIDS)][:1]:
        raise solid_error(f"cells of VTK type {kind}")
    for cell in np.flatnonzero((sizes == 0) | (widths < sizes) | (nodes.offsets[1:] < 0))[:1]:
        raise MeshError(
            f"Cell {cell} has VTK type {types[cell]} and {widths[cell]} nodes, which make no "
            f"point, line or polygon. {REMEDY}"
        )
    sizes = np.select([types == POLYGON, types == _QUADRATIC_POLYGON], [widths, widths // 2], sizes)
    pieces = np.where(np.isin(types, (POLYLINE, STRIP)), widths - sizes + 1, 1)
    origins = np.repeat(np.arange(len(types)), pieces)
    starts = (nodes.offsets[:-1] - np.cumsum(pieces) + pieces)[origins] + np.arange(len(origins))
    corners = runs(nodes.vertices, starts, sizes[origins])
    # A pixel lists its corners row by row.
    swapped = corners.offsets[:-1][types[origins] == PIXEL, None] + np.array([2, 3])
    corners.vertices[swapped] = corners.vertices[swapped[:, ::-1]]
    return corners, origins
