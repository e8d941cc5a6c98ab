"""VTU files and PVD series for ParaView.

They are written here because meshio sorts polygons by size, and does not escape names.
"""

import base64
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Indices
from fvkit.errors import InputError
from fvkit.io._atomic import replacing
from fvkit.io._text import read_bytes
from fvkit.mesh import Mesh

_LINE, _TRIANGLE, _POLYGON, _QUAD = 3, 5, 7, 9
_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK = 1 << 20
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile version="1.0" byte_order="LittleEndian" '
)


class GridWriter:
    """Writes fields on one mesh, whose geometry and groups it encodes once."""

    def __init__(self, mesh: Mesh) -> None:
        sizes = np.diff(mesh.cell_offsets)
        kinds = np.select([sizes == 2, sizes == 3, sizes == 4], [_LINE, _TRIANGLE, _QUAD], _POLYGON)
        face_groups = (
            _array(f"faces:{name}", _flags(len(mesh.points), mesh.face_vertices[faces]))
            for name, faces in mesh.face_groups.items()
        )
        self._grid = (
            f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{mesh.n_cells}">\n'
            f"<Points>\n{_array('Points', mesh.points)}</Points>\n<Cells>\n"
            f"{_array('connectivity', mesh.cell_vertices)}"
            f"{_array('offsets', mesh.cell_offsets[1:])}"
            f"{_array('types', kinds.astype(np.uint8))}</Cells>\n"
            f"<PointData>\n{''.join(face_groups)}</PointData>\n"
        )
        self._cell_groups = "".join(
            _array(f"group:{name}", _flags(mesh.n_cells, cells))
            for name, cells in mesh.cell_groups.items()
        )

    def write(self, path: Path, fields: Mapping[str, NDArray[Any]], t: float = 0.0) -> None:
        """Write cell fields. The first scalar and the first vector are the active ones."""
        active = {
            "Scalars" if a.ndim == 1 else "Vectors": n for n, a in reversed([*fields.items()])
        }
        roles = "".join(f" {role}={_quoted(name)}" for role, name in active.items())
        pieces = [
            f'{_HEADER}type="UnstructuredGrid" header_type="UInt64" '
            'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            f"<FieldData>\n{_array('TimeValue', np.array([t]))}</FieldData>\n",
            self._grid,
            f"<CellData{roles}>\n",
            *(_array(name, values) for name, values in fields.items()),
            self._cell_groups,
            "</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
        ]
        with replacing(path) as file:
            file.writelines(piece.encode() for piece in pieces)


class SeriesWriter:
    """Writes NAME.pvd and its frames NAME_0000.vtu, ... The index is valid after every frame.

    A run that `resumes` at some time keeps the frames that the index has up to then.
    """

    def __init__(self, path: Path, mesh: Mesh, resumes: float | None = None) -> None:
        self._path, self._grid = path, GridWriter(mesh)
        self._entries: list[str] = []
        self._last = -np.inf
        if resumes is not None and path.exists():
            for t, frame in read_index(path):
                if t <= resumes:
                    self._note(t, frame)
            self._write_index()  # before a later frame that it lists is written over

    def append(self, fields: Mapping[str, NDArray[Any]], t: float) -> None:
        if t > self._last:
            frame = f"{self._path.stem}_{len(self._entries):04d}.vtu"
            self._grid.write(self._path.with_name(frame), fields, t)
            self._note(t, frame)
            self._write_index()

    @property
    def empty(self) -> bool:
        return not self._entries

    def _note(self, t: float, frame: str) -> None:
        self._last = t
        self._entries.append(f'<DataSet timestep="{float(t)!r}" part="0" file={_quoted(frame)}/>\n')

    def _write_index(self) -> None:
        index = f"<Collection>\n{''.join(self._entries)}</Collection>\n</VTKFile>\n"
        with replacing(self._path) as file:
            file.write(f'{_HEADER}type="Collection">\n{index}'.encode())


def read_index(path: Path) -> list[tuple[float, str]]:
    """Return the times and the file names that a .pvd file lists."""
    data = read_bytes(path, "ParaView series")
    try:
        entries = [entry.attrib for entry in fromstring(data).iter("DataSet")]
        return [(float(entry["timestep"]), entry["file"]) for entry in entries]
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not a valid .pvd file: {error}.") from error


def _flags(size: int, members: Indices) -> NDArray[np.uint8]:
    flags = np.zeros(size, np.uint8)
    flags[members] = 1
    return flags


def _quoted(text: str) -> str:
    return '"' + escape(_NOT_IN_XML.sub(" ", text), {'"': "&quot;"}) + '"'


def _array(name: str, values: NDArray[Any]) -> str:
    shape = f'NumberOfTuples="{len(values)}"'
    if values.ndim == 2:  # ParaView takes only three components for a vector
        values = np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
        shape += ' NumberOfComponents="3"'
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(raw[at : at + _BLOCK], 1) for at in range(0, len(raw), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], "<u8")
    text = (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    kind = f"{_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    attributes = f'type="{kind}" Name={_quoted(name)} {shape} format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>\n"
