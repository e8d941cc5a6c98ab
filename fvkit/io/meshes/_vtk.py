"""The legacy VTK format, as text or binary: unstructured, polygonal and structured data."""

from dataclasses import dataclass, field
from math import prod
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import REMEDY, Cursor, counted_rows, shown
from fvkit.io.meshes._source import name_of
from fvkit.io.meshes._vtk_cells import (
    POLYGON,
    POLYLINE,
    QUAD,
    STRIP,
    VERTEX,
    Grid,
    check_plane_grid,
    grid_elements,
)
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, runs, stacked

_KINDS = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
for _name, _size in {"char": 1, "short": 2, "int": 4, "long": 8}.items():
    _KINDS |= {_name: f"i{_size}", f"unsigned_{_name}": f"u{_size}"}
    _KINDS |= {f"vtktypeint{8 * _size}": f"i{_size}", f"vtktypeuint{8 * _size}": f"u{_size}"}
# Polygonal data numbers its cells in this order, whatever the order in the file.
_POLYGONAL = {b"VERTICES": VERTEX, b"LINES": POLYLINE, b"POLYGONS": POLYGON}
_POLYGONAL |= {b"TRIANGLE_STRIPS": STRIP}
_WIDTHS = {b"VECTORS": 3, b"NORMALS": 3, b"TENSORS": 9, b"TENSORS6": 6}
_WIDTHS |= {b"GLOBAL_IDS": 1, b"PEDIGREE_IDS": 1, b"EDGE_FLAGS": 1}
_DATASETS = {b"UNSTRUCTURED_GRID", b"POLYDATA", b"RECTILINEAR_GRID"}
_DATASETS |= {b"STRUCTURED_GRID", b"STRUCTURED_POINTS"}
_AXES = (b"X_COORDINATES", b"Y_COORDINATES", b"Z_COORDINATES")


@dataclass(eq=False)
class _Dataset:
    """What has been read so far, by keyword."""

    geometry: dict[bytes, NDArray[Any]] = field(default_factory=dict)
    cells: dict[bytes, Ragged] = field(default_factory=dict)
    arrays: dict[bytes, dict[str, NDArray[Any]]] = field(default_factory=dict)
    owner: bytes = b""  # CELL_DATA or POINT_DATA, once one has begun
    size: int = 0

    def add(self, name: bytes, values: NDArray[Any] | None) -> None:
        if values is not None:
            self.arrays.setdefault(self.owner, {})[name_of(unquote_to_bytes(name))] = values


def read_vtk(data: bytes) -> Elements:
    """Read the dataset, with its arrays."""
    text, dataset = Cursor(data), _Dataset()
    text.line()
    text.rest_of_line()  # the title, which may be blank
    numbers = Cursor(data, byte_order=">" if text.word().upper() == b"BINARY" else "")
    reader = _Reader(text, numbers)
    while keyword := text.word().upper():
        _read_block(keyword, reader, dataset)
    points, types, nodes = _grid(dataset)
    arrays = [dataset.arrays.get(owner, {}) for owner in (b"CELL_DATA", b"POINT_DATA", b"")]
    names = {name: values.ravel() for name, values in arrays[2].items()}
    return grid_elements([Grid(points, types, nodes, arrays[0], arrays[1])], names)


@dataclass(frozen=True)
class _Reader:
    """Headers are always text, while the numbers below them may be binary."""

    text: Cursor
    numbers: Cursor

    def array(self, n: int, width: int, type_name: bytes) -> NDArray[Any]:
        kind = _KINDS.get(type_name.lower().decode(errors="replace"))
        if type_name.lower() == b"bit":
            kind = "u1"
        if kind is None or not 0 < width < 2**31 or n < 0:
            problem = f"rows of {width} values of type {shown(type_name)} are not read"
            raise self.text.error(problem, "Save the file without this array, or as .vtu.")
        if self.numbers.byte_order:
            self.text.rest_of_line()
        self.numbers.at = self.text.at
        if type_name.lower() == b"bit" and self.numbers.byte_order:
            packed = self.numbers.integers(-(-n * width // 8), kind).astype(np.uint8)
            values = np.unpackbits(packed)[: n * width]
        else:
            values = self.numbers.numbers(n * width, kind)
        self.text.at = self.numbers.at
        self._skip_metadata(width)
        return values.reshape(n, width)

    def indices(self, n: int, type_name: bytes = b"int") -> Indices:
        return self.text.whole(self.array(n, 1, type_name)[:, 0])

    def attribute(self, n: int, width: int, type_name: bytes) -> NDArray[Any] | None:
        """Read an array of numbers, or pass over one of text."""
        text, kind = self.text, type_name.lower()
        if kind not in (b"string", b"utf8_string", b"variant"):
            return self.array(n, width, type_name)
        text.rest_of_line()
        for _ in range(n * width):
            if text.at >= len(text.data):
                raise text.error(f"the file ends within {n:,} strings")
            if kind == b"variant" or not self.numbers.byte_order:
                text.rest_of_line()
                continue
            # The first two bits say how many bytes the length takes.
            size = 8 >> (text.data[text.at] >> 6)
            length = int.from_bytes(text.data[text.at : text.at + size]) % 2 ** (8 * size - 2)
            text.at = min(text.at + size + length, len(text.data))
        self._skip_metadata(width)
        return None

    def _skip_metadata(self, width: int) -> None:
        """It ends at a blank line, but a component without a name is one too."""
        text = self.text
        if text.peek().upper() != b"METADATA":
            return
        text.line()
        while line := text.rest_of_line().upper():
            if line == b"COMPONENT_NAMES":
                for _ in range(min(width, len(text.data))):
                    text.rest_of_line()

    def cells(self) -> Ragged:
        n, size = self.text.count(), self.text.count()
        if self.text.peek().upper() == b"OFFSETS":  # from version 5
            self.text.word()
            offsets = self.indices(n, self.text.word())
            self.text.expect(b"CONNECTIVITY")
            nodes = self.indices(size, self.text.word())
            return Ragged(offsets if n else np.zeros(1, np.int64), nodes)
        values = self.indices(size)
        starts = counted_rows(values, n, 0)
        if len(starts) < n:
            raise self.text.error(f"the block that ends here does not hold its {n:,} cells")
        return runs(values, starts, values[starts - 1])


def _read_block(keyword: bytes, reader: _Reader, dataset: _Dataset) -> None:
    text = reader.text
    if keyword == b"DATASET":
        if (kind := text.word().upper()) not in _DATASETS:
            raise text.error(f"a dataset of type {shown(kind)} is not read", "Save it as .vtu.")
    elif keyword == b"POINTS" or keyword in _AXES:
        width = 3 if keyword == b"POINTS" else 1
        dataset.geometry[keyword] = reader.array(text.count(), width, text.word())
    elif keyword == b"DIMENSIONS":
        dataset.geometry[keyword] = text.integers(3)
    elif keyword == b"EXTENT":
        first, last = text.integers(6).reshape(3, 2).T
        dataset.geometry |= {keyword: first, b"DIMENSIONS": last - first + 1}
    elif keyword == b"BLANKING":  # before VTK 7, with 0 for a hidden point
        hidden = reader.array(text.count(), 1, text.word()) == 0
        dataset.arrays.setdefault(b"POINT_DATA", {})["vtkGhostType"] = 2 * hidden
    elif keyword in (b"ORIGIN", b"SPACING", b"ASPECT_RATIO"):
        dataset.geometry[keyword.replace(b"ASPECT_RATIO", b"SPACING")] = text.floats(3)
    elif keyword == b"CELLS" or keyword in _POLYGONAL:
        dataset.cells[keyword] = reader.cells()
    elif keyword == b"CELL_TYPES":
        dataset.geometry[keyword] = reader.indices(text.count())
    elif keyword in (b"CELL_DATA", b"POINT_DATA"):
        dataset.owner, dataset.size = keyword, text.integer()
    else:
        _read_attribute(keyword, reader, dataset)


def _read_attribute(keyword: bytes, reader: _Reader, dataset: _Dataset) -> None:
    text, name = reader.text, reader.text.word()
    color = b"unsigned_char" if reader.numbers.byte_order else b"float"
    if keyword == b"SCALARS":
        kind, width = text.word(), 1
        if text.data[text.at : text.find(rb"\n")].strip().isdigit():
            width = text.count()
        if text.peek().upper() == b"LOOKUP_TABLE":
            text.word(), text.word()
        dataset.add(name, reader.attribute(dataset.size, width, kind))
    elif keyword in _WIDTHS:
        dataset.add(name, reader.attribute(dataset.size, _WIDTHS[keyword], text.word()))
    elif keyword == b"TEXTURE_COORDINATES":
        dataset.add(name, reader.array(dataset.size, text.count(), text.word()))
    elif keyword == b"COLOR_SCALARS":
        # VTK writes any active array of bytes so, also markers and ghost flags.
        values = reader.array(dataset.size, text.count(), color)
        dataset.add(name, np.rint(values.clip(0, 255) * (255.0 if color == b"float" else 1.0)))
    elif keyword == b"LOOKUP_TABLE":
        reader.array(text.count(), 4, color)
    elif keyword == b"FIELD":
        for _ in range(text.count()):
            if (name := text.word()) != b"NULL_ARRAY":
                width, n = text.integer(), text.integer()
                dataset.add(name, reader.attribute(n, width, text.word()))
    else:
        raise text.error(f"expected a keyword but found {shown(keyword)}")


def _grid(dataset: _Dataset) -> tuple[Floats, Indices, Ragged]:
    geometry, cells = dataset.geometry, dataset.cells
    if not geometry:
        raise MeshError("The file has no DATASET with points and cells.")
    if b"DIMENSIONS" in geometry:
        return _structured(geometry)
    if b"POINTS" in geometry and not cells:
        raise MeshError("The file has points only: its cells were never made, or were cut off.")
    if b"POINTS" not in geometry or (b"CELLS" in cells) != (b"CELL_TYPES" in geometry):
        raise MeshError(f"The points, the cells or their types are missing. {REMEDY}")
    if b"CELLS" in cells:
        return geometry[b"POINTS"], geometry[b"CELL_TYPES"], cells[b"CELLS"]
    present = [keyword for keyword in _POLYGONAL if keyword in cells]
    counts = [len(cells[keyword].offsets) - 1 for keyword in present]
    types = np.repeat([_POLYGONAL[keyword] for keyword in present], counts)
    return geometry[b"POINTS"], types, stacked(cells[keyword] for keyword in present)


def _structured(geometry: dict[bytes, NDArray[Any]]) -> tuple[Floats, Indices, Ragged]:
    shape = geometry[b"DIMENSIONS"].tolist()
    check_plane_grid(shape)
    points = geometry.get(b"POINTS")
    if points is None:
        if not all(axis in geometry for axis in _AXES) and b"SPACING" not in geometry:
            raise MeshError(f"The grid has no coordinates. {REMEDY}")
        origin, spacing = geometry.get(b"ORIGIN", np.zeros(3)), geometry.get(b"SPACING", np.ones(3))
        origin = origin + spacing * geometry.get(b"EXTENT", 0)
        ticks = [
            geometry.get(axis, origin[i] + spacing[i] * np.arange(shape[i]))
            for i, axis in enumerate(_AXES)
        ]
        if list(map(len, ticks)) != shape:
            raise MeshError(f"The coordinates do not fit DIMENSIONS {shape}. {REMEDY}")
        points = np.stack(np.meshgrid(*ticks[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    if len(points) != prod(shape):
        raise MeshError(f"The points do not fit DIMENSIONS {shape}. {REMEDY}")
    index = np.arange(len(points)).reshape(shape[::-1]).squeeze()
    quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    return points, np.full(quads.size // 4, QUAD), stacked([quads.reshape(-1, 4)])
