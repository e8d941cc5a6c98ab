"""XDMF's unstructured grids, alone, in collections or in a series."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.errors import MeshError, warn
from fvkit.io.meshes._cursor import REMEDY, as_floats, as_integers
from fvkit.io.meshes._vtk_cells import (
    LINE,
    POLYGON,
    POLYLINE,
    QUAD,
    TRIANGLE,
    VERTEX,
    Arrays,
    Grid,
    grid_elements,
)
from fvkit.io.meshes._xdmf_items import Items, NotReadError
from fvkit.io.meshes._xdmf_links import Document
from fvkit.io.meshes._xml import sizes
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import (
    GHOST_CELLS,
    Elements,
    runs,
    solid_error,
    stacked,
)

# Each topology's code in a mixed list, its VTK type, and its number of nodes if that is fixed.
_SHAPES = {
    "polyvertex": (1, VERTEX, 0),
    "polyline": (2, POLYLINE, 0),
    "polygon": (3, POLYGON, 0),
    "triangle": (4, TRIANGLE, 3),
    "quadrilateral": (5, QUAD, 4),
    "edge_3": (34, LINE, 3),
    "quadrilateral_9": (35, QUAD, 9),
    "triangle_6": (36, TRIANGLE, 6),
    "quadrilateral_8": (37, QUAD, 8),
}
_VTK_TYPES, _N_NODES = np.zeros((2, 38), np.int64)
for _code, _type, _n_nodes in _SHAPES.values():
    _VTK_TYPES[_code], _N_NODES[_code] = _type, _n_nodes


def read_xdmf(data: bytes, path: Path) -> Elements:
    """Read every grid, such as the cells and their tagged facets. Of a series, the first step."""
    document = Document(data, path)
    items, grids = Items(document), list(_grids(document))
    if not grids:
        raise MeshError("The file has no <Grid> with cells.")
    clouds: dict[Element, Floats] = {}
    ghosts: dict[Element, dict[str, NDArray[Any]]] = {}  # which hold for every grid of a topology
    names: dict[str, Indices] = {}
    parts = []
    for grid in grids:
        # A grid without its own topology or geometry has that of the first.
        topology, geometry = (
            document.child(grid if [*document.children(grid, tag)] else grids[0], tag)
            for tag in ("Topology", "Geometry")
        )
        cells = _cells(topology, items)
        if geometry not in clouds:  # grids with equal points share them
            points = _points(geometry, items)
            equal = (known for known in clouds.values() if np.array_equal(known, points))
            clouds[geometry] = next(equal, points)
        on_cells = _attributes(grid, "Cell", len(cells[0]), items)
        on_points = _attributes(grid, "Node", len(clouds[geometry]), items)
        flags = ghosts.setdefault(topology, {})
        flags |= _ghost_sets(grid, len(cells[0]), items)
        flags |= {name: on_cells[name] for name in on_cells.keys() & GHOST_CELLS.keys()}
        parts.append((Grid(clouds[geometry], *cells, on_cells, on_points), flags))
        names |= _names(grid)
    flagged = [replace(part, cell_arrays={**part.cell_arrays, **flags}) for part, flags in parts]
    return grid_elements(flagged, names)


def _grids(document: Document) -> Iterator[Element]:
    waiting, seen = [document.child(document.root, "Domain")], set()
    while waiting:
        if (grid := waiting.pop()) in seen:
            continue
        seen.add(grid)
        inner = document.children(grid, "Grid")
        is_series = grid.get("CollectionType", "").lower() == "temporal"
        members = list(islice(inner, 1 if is_series else None))
        if not members and grid.tag == "Grid" and grid.get("GridType", "").lower() != "collection":
            yield grid
        waiting += members[::-1]


def _names(grid: Element) -> dict[str, Indices]:
    """Read the table of Gmsh's names that meshio may leave in a grid."""
    table = grid.findtext("Information", "")
    entries = re.findall(r'key="([^"]+)" dim="(\d)">(\d{1,9})<', table)
    return {name: np.array([int(tag), int(dim)]) for name, dim, tag in entries}


def _points(geometry: Element, items: Items) -> Floats:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    parts = list(items.document.children(geometry, "DataItem"))
    if (kind, len(parts)) not in (("XY", 1), ("XYZ", 1), ("X_Y", 2), ("X_Y_Z", 3)):
        raise MeshError(f"Geometry {kind} is not read. Save the mesh as an unstructured grid.")
    columns = [as_floats(items.array(item)).ravel() for item in parts]
    dim = len(kind.replace("_", ""))
    if len(set(map(len, columns))) > 1 or len(columns) * len(columns[0]) % dim:
        raise MeshError(f"The geometry does not have {dim} numbers a point. {REMEDY}")
    return np.column_stack(columns).reshape(-1, dim)


def _attributes(grid: Element, center: str, n: int, items: Items) -> dict[str, NDArray[Any]]:
    arrays = {}
    for attribute in items.document.children(grid, "Attribute"):
        name = attribute.get("Name", "")
        if attribute.get("Center", "Node").capitalize() != center:
            continue
        try:
            values = items.array(items.document.child(attribute, "DataItem"))
        except NotReadError as error:
            warn(f"Attribute {name!r} is left out. {error}")
            continue
        # The rows may be spread over several axes, or all the numbers be in one.
        width = 3 if attribute.get("AttributeType", attribute.get("Type")) == "Vector" else 1
        if (
            values.shape[:1] != (n,)
            and n
            and (n in np.cumprod(values.shape) or values.size == n * width)
        ):
            values = values.reshape(n, -1)
        arrays[name] = np.atleast_1d(values)
    return arrays


def _ghost_sets(grid: Element, n_cells: int, items: Items) -> Arrays:
    """XDMF 2 lists ghost cells in sets."""
    cells = [
        items.array(items.document.child(group, "DataItem")).ravel()
        for group in items.document.children(grid, "Set")
        if group.get("Ghost", "0") != "0" and group.get("SetType", "").lower() == "cell"
    ]
    return {"vtkGhostLevels": np.isin(np.arange(n_cells), np.hstack(cells)) * 1} if cells else {}


def _cells(topology: Element, items: Items) -> tuple[Indices, Ragged]:
    given = topology.get("TopologyType", topology.get("Type", ""))
    kind = re.sub(r"^quad_", "quadrilateral_", re.sub(r"^tri_", "triangle_", given.lower()))
    if kind.startswith(("tet", "hex", "wedge", "pyramid", "polyhedron")):
        raise solid_error(f"a {given} topology")
    if kind not in (*_SHAPES, "mixed"):
        raise MeshError(f"Topology {given!r} is not read. Save the mesh as an unstructured grid.")
    numbers = items.array(items.document.child(topology, "DataItem"))
    values, base = as_integers(numbers).ravel(), sizes(topology, "BaseOffset", "0")[0]
    if kind == "mixed":
        (codes, starts, widths), used = _mixed_rows(values, _VTK_TYPES, _N_NODES)
        if used < len(values) and (6 <= values[used] <= 16 or 38 <= values[used] <= 64):
            raise solid_error(f"cells of XDMF type {values[used]}")
        if used < len(values):
            raise MeshError(f"Cell {len(codes)} of the mixed topology is not valid. {REMEDY}")
        return _VTK_TYPES[codes], runs(values - base, starts, widths)
    _, vtk_type, width = _SHAPES[kind]
    default = numbers.shape[1] if numbers.ndim == 2 else 1
    width = width or sizes(topology, "NodesPerElement", str(default))[0]
    if width == 0 or len(values) % width:
        raise MeshError(f"The topology does not have {width} nodes for each cell. {REMEDY}")
    return np.full(len(values) // width, vtk_type), stacked([values.reshape(-1, width) - base])


@compiled
def _mixed_rows(values: Indices, types: Indices, n_nodes: Indices) -> tuple[Indices, int]:
    """Return each cell's code, first node and number of nodes, and how many values they take."""
    rows = np.empty((3, len(values) // 2), np.int64)
    at = n = 0
    while at + 1 < len(values) and 0 < values[at] < len(types) and types[values[at]]:
        start, width = at + 1, n_nodes[values[at]]
        if width == 0:
            start, width = at + 2, values[at + 1]
        if not 0 < width <= len(values) - start:
            break
        rows[0, n], rows[1, n], rows[2, n] = values[at], start, width
        at, n = start + width, n + 1
    return rows[:, :n], at
