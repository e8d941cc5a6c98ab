"""XDMF, with its numbers in the XML, in HDF5 or in raw files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.errors import MeshError
from fvkit.io._text import MAX_BYTES, read_bytes
from fvkit.io.meshes._cursor import REMEDY, Cursor, as_floats, as_integers
from fvkit.io.meshes._vtk_cells import (
    LINE,
    POLYGON,
    POLYLINE,
    QUAD,
    TRIANGLE,
    VERTEX,
    Arrays,
    grid_elements,
)
from fvkit.io.meshes._xml import child, own_text, parse, sizes, text_numbers
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, combined, runs, solid_error, stacked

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


def read_xdmf(data: bytes, folder: Path) -> Elements:
    """Read every grid, such as the cells and their tagged facets. Of a series, the first step."""
    store = _Store(parse(data), folder)
    pieces: list[Elements] = []
    for grid in _grids(child(store.root, "Domain")):
        # A grid without its own geometry or topology includes that of the first.
        shared = grid.find("Geometry") is None and pieces
        points = pieces[0].points if shared else store.points(child(grid, "Geometry"))
        topology = grid.find("Topology")
        if topology is None:
            topology = child(store.root, ".//Topology")
        arrays = store.attributes(grid, "Cell"), store.attributes(grid, "Node")
        cells = _cells(topology, store.array(child(topology, "DataItem")))
        pieces.append(grid_elements(points, *cells, *arrays, _names(grid)))
    if not pieces:
        raise MeshError(f"The file has no <Grid>. {REMEDY}")
    return combined(pieces)


def _grids(domain: Element) -> Iterator[Element]:
    waiting = domain.findall("Grid")[::-1]
    while waiting:
        grid = waiting.pop()
        inner = grid.findall("Grid")
        if not inner:
            yield grid
        waiting += inner[:1] if grid.get("CollectionType") == "Temporal" else inner[::-1]


def _names(grid: Element) -> Arrays:
    """Read the table of Gmsh's names that meshio may leave in a grid."""
    table = grid.findtext("Information", "")
    entries = re.findall(r'key="([^"]+)" dim="(\d)">(\d{1,9})<', table)
    return {name: np.array([int(tag), int(dim)]) for name, dim, tag in entries}


@dataclass(frozen=True)
class _Store:
    """Finds the numbers of <DataItem> elements."""

    root: Element
    folder: Path
    clouds: dict[str, Floats] = field(default_factory=dict)  # so that grids share their points

    def points(self, geometry: Element) -> Floats:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        items = geometry.findall("DataItem")
        if (kind, len(items)) not in (("XY", 1), ("XYZ", 1), ("X_Y", 2), ("X_Y_Z", 3)):
            raise MeshError(f"Geometry {kind} is not read. Save the mesh as an unstructured grid.")
        key = " ".join(map(own_text, items))
        if key not in self.clouds:
            columns = [as_floats(self.array(item)).ravel() for item in items]
            dim = len(kind.replace("_", ""))
            if len(set(map(len, columns))) > 1 or len(columns) * len(columns[0]) % dim:
                raise MeshError(f"The geometry does not have {dim} numbers a point. {REMEDY}")
            self.clouds[key] = np.column_stack(columns).reshape(-1, dim)
        return self.clouds[key]

    def attributes(self, grid: Element, center: str) -> Arrays:
        return {
            attribute.get("Name", ""): self.array(child(attribute, "DataItem"))
            for attribute in grid.iterfind("Attribute")
            if attribute.get("Center", "Node") == center
        }

    def array(self, item: Element) -> NDArray[Any]:
        if reference := item.get("Reference"):
            item = self._referred(own_text(item).strip() if reference == "XML" else reference)
        if item.find("DataItem") is not None:
            raise MeshError("Computed and sliced <DataItem>s are not read. Save the file as .vtu.")
        shape = sizes(item, "Dimensions")
        kind = item.get("NumberType", item.get("DataType", "Float"))
        if item.get("Format", "XML") == "XML":
            values = text_numbers(item, kind != "Float")
        elif item.get("Format") == "Binary":
            values = self._raw(item, kind, prod(shape))
        else:
            values = self._hdf5(own_text(item).strip())
        if values.size != prod(shape) or len(shape) > 4:
            raise MeshError(f"A <DataItem> of shape {shape} has {values.size:,} values. {REMEDY}")
        return values.reshape(shape if values.size else 0)

    def _referred(self, path: str) -> Element:
        try:
            return child(self.root, "." + path.removeprefix("/Xdmf"))
        except (SyntaxError, KeyError, TypeError):
            raise MeshError(f"The reference {path!r} is not read. Save the file as .vtu.") from None

    def _raw(self, item: Element, kind: str, n: int) -> NDArray[Any]:
        size = 1 if kind.endswith("Char") else sizes(item, "Precision", "4")[0]
        if size not in ((4, 8) if kind == "Float" else (1, 2, 4, 8)):
            raise MeshError(f"There are no {kind} numbers of precision {size}. {REMEDY}")
        data = read_bytes(self.folder / own_text(item).strip(), "data")
        cursor = Cursor(data, sizes(item, "Seek", "0")[0], "><"[item.get("Endian") != "Big"])
        if kind == "Float":
            return cursor.floats(n, f"f{size}")
        return cursor.integers(n, f"{'u' if kind.startswith('U') else 'i'}{size}")

    def _hdf5(self, address: str) -> NDArray[Any]:
        import h5py

        name, _, key = address.rpartition(":")
        try:
            if not (self.folder / name).is_file():
                raise OSError("there is no such file. Keep it beside the XDMF file")
            with h5py.File(self.folder / name, "r") as file:
                dataset = file[key]
                if dataset.dtype.kind not in "iuf" or dataset.nbytes > MAX_BYTES:
                    raise ValueError(f"it must be numbers, of at most {MAX_BYTES:,} bytes")
                return np.asarray(dataset)
        except (OSError, KeyError, ValueError, AttributeError, RuntimeError, TypeError) as error:
            raise MeshError(f"Cannot read {key!r} from {name!r}: {error}.") from None


def _cells(topology: Element, numbers: NDArray[Any]) -> tuple[Indices, Ragged]:
    given = topology.get("TopologyType", topology.get("Type", ""))
    kind = re.sub(r"^quad_", "quadrilateral_", re.sub(r"^tri_", "triangle_", given.lower()))
    values, base = as_integers(numbers).ravel(), sizes(topology, "BaseOffset", "0")[0]
    if kind == "mixed":
        (codes, starts, widths), used = _mixed_rows(values, _VTK_TYPES, _N_NODES)
        if used < len(values) and (6 <= values[used] <= 16 or 38 <= values[used] <= 64):
            raise solid_error(f"cells of XDMF type {values[used]}")
        if used < len(values):
            raise MeshError(f"Cell {len(codes)} of the mixed topology is not valid. {REMEDY}")
        return _VTK_TYPES[codes], runs(values - base, starts, widths)
    if kind.startswith(("tet", "hex", "wedge", "pyramid", "polyhedron", "3d")):
        raise solid_error(f"a {given} topology")
    if kind not in _SHAPES:
        raise MeshError(f"Topology {given!r} is not read. Save the mesh as an unstructured grid.")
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
