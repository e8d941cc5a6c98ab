"""VTK's cell types, and the arrays that the VTK, VTU and XDMF formats attach to a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Indices, first
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import REMEDY, as_floats
from fvkit.mesh._assembly import Ragged, refuse_too_many
from fvkit.mesh._elements.elements import Elements, Group, combined, rows_of, runs, solid_error
from fvkit.mesh._elements.markers import groups_in, with_names

Arrays = Mapping[str, NDArray[Any]]

VERTEX, LINE, POLYLINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUAD = 1, 3, 4, 5, 6, 7, 8, 9
_EMPTY, _QUADRATIC_POLYGON = 0, 36
# The types by their number of corners, which come first at every order.
_TYPES = {
    1: (VERTEX, 2),
    2: (LINE, POLYLINE, 21, 35, 68, 75),
    3: (TRIANGLE, STRIP, POLYGON, 22, 34, _QUADRATIC_POLYGON, 69, 76),
    4: (PIXEL, QUAD, 23, 28, 30, 70, 77),
}
_SOLIDS = (*range(10, 17), *range(24, 28), 29, 31, 32, 33, 37, 41, 42, *range(71, 75), 78, 79, 80)


@dataclass(frozen=True, eq=False)
class Grid:
    """A piece of a mesh, as its file lists it."""

    points: NDArray[Any]
    types: Indices
    nodes: Ragged
    cell_arrays: Arrays
    point_arrays: Arrays


def grid_elements(grids: Sequence[Grid], names: Arrays) -> Elements:
    """Join grids, and reduce cells to their corners. `names` gives groups' tags and dimensions."""
    if not grids:
        raise MeshError("The file has no cells. To join points into cells, use Delaunay 2D.")
    pieces, start = [], 0
    # Grids with the same arrays are marked together: what marker 0 means depends on the others.
    alike: dict[frozenset[Any], list[tuple[Indices, Arrays]]] = {}
    for grid in grids:
        corners, origins = _corners(grid.types, grid.nodes)
        on_cells = _checked(grid.cell_arrays, len(grid.types))
        on_cells = {name: rows[origins] for name, rows in on_cells.items()}
        on_points = _checked(grid.point_arrays, len(grid.points))
        pieces.append(
            Elements(
                grid.points if grid.points.dtype == float else as_floats(grid.points),
                corners,
                element_data={name: as_floats(rows) for name, rows in on_cells.items()},
                point_data={name: as_floats(rows) for name, rows in on_points.items()},
            )
        )
        alike.setdefault(frozenset(on_cells), []).append(
            (start + np.arange(len(origins)), on_cells)
        )
        start += len(origins)
    whole = combined(pieces)
    groups = [group for parts in alike.values() for group in _groups(parts, whole.corners)]
    return replace(whole, groups=with_names(groups, whole.corners, names))


def _groups(parts: list[tuple[Indices, Arrays]], corners: Ragged) -> list[Group]:
    rows = np.concatenate([rows for rows, _ in parts])
    arrays = {name: np.concatenate([some[name] for _, some in parts]) for name in parts[0][1]}
    return [(name, rows[places]) for name, places in groups_in(arrays, rows_of(corners, rows))]


def check_plane_grid(shape: list[int]) -> None:
    """Check the numbers of points along the three axes of a structured grid."""
    if min(shape) > 1:
        raise solid_error(f"a grid of {' by '.join(map(str, shape))} points")
    if sorted(shape)[0] != 1 or sorted(shape)[1] == 1:
        raise MeshError(f"DIMENSIONS is {shape}, but a 2D grid has several points along two axes.")
    refuse_too_many(prod(shape))


def rows_error(name: str, found: int, size: int) -> MeshError:
    """Say that an array does not fit its grid."""
    return MeshError(
        f"Array {name!r} has {found:,} rows, not the {size:,} of its grid. Save the file again, "
        "without that array if need be."
    )


def _checked(arrays: Arrays, size: int) -> Arrays:
    checked = {}
    for name, rows in arrays.items():
        if len(rows) != size:
            raise rows_error(name, len(rows), size)
        rows = as_floats(rows) if rows.dtype.kind == "f" else rows
        checked[name] = rows[:, 0] if rows.shape[1:] == (1,) else rows
    return checked


def _corners(types: Indices, nodes: Ragged) -> tuple[Ragged, Indices]:
    """Also return the cell that each element comes from, since strips and polylines are split."""
    widths = np.diff(nodes.offsets)
    if len(widths) != len(types) or nodes.offsets[0] or nodes.offsets[-1] != len(nodes.vertices):
        raise MeshError(f"The types, offsets and nodes of the cells do not agree. {REMEDY}")
    sizes = np.select([np.isin(types, kinds) for kinds in _TYPES.values()], list(_TYPES))
    if (solid := np.isin(types, _SOLIDS)).any():
        raise solid_error(f"cells of VTK type {types[solid][0]}")
    # VTK leaves an empty cell in the place of one that it has blanked or deleted.
    empty = (types == _EMPTY) & (widths >= 0)
    if (cell := first(~empty & ((sizes == 0) | (widths < sizes)))) is not None:
        raise MeshError(
            f"Cell {cell} has VTK type {types[cell]} and {widths[cell]} nodes, which make no "
            "point, line or polygon. Remove it, as ParaView's Clean to Grid does, and save again."
        )
    sizes = np.select([types == POLYGON, types == _QUADRATIC_POLYGON], [widths, widths // 2], sizes)
    pieces = np.where(np.isin(types, (POLYLINE, STRIP)), widths - sizes + 1, ~empty)
    origins = np.repeat(np.arange(len(types)), pieces)
    starts = (nodes.offsets[:-1] - np.cumsum(pieces) + pieces)[origins] + np.arange(len(origins))
    corners = runs(nodes.vertices, starts, sizes[origins])
    # A pixel lists its corners row by row.
    swapped = corners.offsets[:-1][types[origins] == PIXEL, None] + np.array([2, 3])
    corners.vertices[swapped] = corners.vertices[swapped[:, ::-1]]
    return corners, origins
