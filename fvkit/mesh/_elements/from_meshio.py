"""Meshes that meshio or pygmsh holds in memory."""

import re
from itertools import zip_longest
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, floats
from fvkit.errors import MeshError
from fvkit.mesh._elements.elements import Elements, Group, build_mesh, solid_error, stacked
from fvkit.mesh._elements.markers import groups_in, with_names
from fvkit.mesh._elements.to_meshio import OURS
from fvkit.mesh._mesh import Mesh

_N_CORNERS = {"vertex": 1, "line": 2, "curve": 2, "triangle": 3, "quad": 4, "quadrilateral": 4}


def from_meshio(source: Any, weld: bool) -> Mesh:
    """Convert a `meshio.Mesh`."""
    if not all(hasattr(source, name) for name in ("points", "cells", "cell_sets", "field_data")):
        raise MeshError(
            f"from_meshio needs a meshio.Mesh, not {brief(source)}. For a file, use fv.read_mesh."
        )
    return build_mesh(elements_of(source), weld)


def elements_of(source: Any) -> Elements:
    """What a `meshio.Mesh` holds."""
    points = floats(source.points, "points")
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise MeshError(f"points must have shape (n, 2) or (n, 3), not {points.shape}.")
    corners = stacked(_corners(block) for block in source.cells if len(block))
    sizes = [len(block) for block in source.cells]
    arrays = _cell_arrays(source.cell_data, sizes)
    ours = isinstance(info := getattr(source, "info", None), str) and info == OURS
    marked = [] if ours else with_names(groups_in(arrays, corners), corners, source.field_data)
    return Elements(
        points,
        corners,
        marked + _families(source, arrays) + _set_groups(source, sizes),
        _fields(arrays, ours),
        _fields(source.point_data, ours),
        [
            (str(name), _members(nodes, len(points), name))
            for name, nodes in source.point_sets.items()
        ],
    )


def _corners(block: Any) -> Indices:
    """The corners, which come first in cells of higher order."""
    if block.dim == 3:
        raise solid_error(f"{block.type} cells")
    shape = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
    nodes = np.asarray(block.data)
    if shape != "polygon" and shape not in _N_CORNERS:
        raise MeshError(f"Cells of type {block.type!r} are not read. Convert them to polygons.")
    needed = _N_CORNERS.get(shape, 3)
    if nodes.ndim != 2 or nodes.shape[1] < needed or nodes.dtype.kind not in "iu":
        raise MeshError(f"Each {block.type} needs {needed} point indices, not {brief(nodes)}.")
    return nodes[:, : _N_CORNERS.get(shape)].astype(np.int64)


def _cell_arrays(cell_data: Any, sizes: list[int]) -> dict[str, Any]:
    arrays = {}
    for name, blocks in cell_data.items():
        if [len(block) for block in blocks] != sizes:
            raise MeshError(f"cell_data[{name!r}] needs one array for each block of cells.")
        parts = [np.asarray(block) for block in blocks if len(block)]
        if parts and all(part.dtype.kind in "biuf" for part in parts):
            if len({part.shape[1:] for part in parts}) > 1:
                raise MeshError(f"cell_data[{name!r}] has rows of different shapes.")
            values = np.concatenate(parts)
            arrays[str(name)] = values[:, 0] if values.shape[1:] == (1,) else values
    return arrays


def _fields(arrays: Any, ours: bool) -> dict[str, Floats]:
    return {
        name: floats(values, name)
        for name, values in arrays.items()
        if (ours or not str(name).startswith("gmsh:")) and np.asarray(values).dtype.kind in "biuf"
    }


def _families(source: Any, arrays: dict[str, Any]) -> list[Group]:
    """In MED, each element is in one family, and each family in any number of groups."""
    return [
        (name, np.flatnonzero(arrays.get("cell_tags", np.empty(0)) == family))
        for family, names in getattr(source, "cell_tags", {}).items()
        for name in names
    ]


def _set_groups(source: Any, sizes: list[int]) -> list[Group]:
    groups = []
    starts = np.cumsum([0, *sizes])
    for name, blocks in _cell_sets(source).items():
        # pygmsh gives the name "" to a physical group without a label.
        if name != "" and not str(name).startswith("gmsh:"):
            groups += [
                (str(name), start + _members(rows, size, name))
                for rows, start, size in zip(blocks, starts, sizes, strict=False)
                if rows is not None
            ]
    return groups


def _cell_sets(source: Any) -> dict[str, list[Any]]:
    """Return sets that count within each block, as meshio defines them.

    pygmsh fills them with Gmsh's unsigned element numbers, which run through all the blocks. Gmsh
    numbers the elements of physical groups first, so a number's rank in its block is its row.
    """
    sets = source.cell_sets
    columns = [
        [rows for rows in column if rows is not None] for column in zip_longest(*sets.values())
    ]
    unsigned = [getattr(rows, "dtype", None) == np.uint64 for column in columns for rows in column]
    if not unsigned or not all(unsigned) or "gmsh:geometrical" in source.cell_data:
        return sets
    by_block = [np.unique(np.concatenate([np.empty(0, np.uint64), *column])) for column in columns]
    numbers = np.sort(np.concatenate(by_block))
    if not np.diff(numbers).all():  # blocks share a number, so each counts on its own
        return sets
    if len(numbers) and numbers[-1] >= len(numbers):
        raise MeshError(
            "The cell sets look like pygmsh's but skip some elements, so their cells cannot be "
            "told. Give every physical group a label, leave Mesh.SaveAll off and remove no set; "
            "or if the sets are your own indices, make them signed integers."
        )
    return {
        name: [
            None if rows is None else np.searchsorted(known, rows)
            for rows, known in zip(blocks, by_block, strict=False)
        ]
        for name, blocks in sets.items()
    }


def _members(rows: Any, size: int, name: str) -> Indices:
    indices = floats(rows, f"Set {name!r}").ravel()
    if not ((indices >= 0) & (indices < size) & (np.floor(indices) == indices)).all():
        raise MeshError(f"Set {name!r} must hold indices from 0 to {size - 1}, not {brief(rows)}.")
    return indices.astype(np.int64)
