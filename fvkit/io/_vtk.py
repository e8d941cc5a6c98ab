"""VTU files and PVD series for ParaView.

They are written here because meshio sorts polygons by size, and does not escape names.
"""

import base64
import json
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats
from fvkit.errors import InputError
from fvkit.io._atomic import replacing
from fvkit.io._text import read_bytes
from fvkit.mesh import Mesh
from fvkit.mesh._vtk_arrays import cell_flags, cell_types, in_space, point_flags

VERSION = 1  # of the arrays named "fvkit", which let a state be read back
_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK = 1 << 20
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_HEADER = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile version="1.0" byte_order="LittleEndian" '
)


class GridWriter:
    """Writes fields on one mesh, whose geometry and groups it encodes once."""

    def __init__(self, mesh: Mesh, points: Floats | None = None) -> None:
        self._grid = (
            f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{mesh.n_cells}">\n'
            f"<Points>\n{_array('Points', mesh.points)}</Points>\n<Cells>\n"
            f"{_array('connectivity', mesh.cell_vertices)}"
            f"{_array('offsets', mesh.cell_offsets[1:])}"
            f"{_array('types', cell_types(mesh))}</Cells>\n"
            f"<PointData>\n{_arrays(point_flags(mesh))}</PointData>\n"
        )
        self._cell_groups = _arrays(cell_flags(mesh))
        self._names = _names(mesh)
        self._extras = _arrays(_extras(mesh, points))

    def write(
        self,
        path: Path,
        fields: Mapping[str, NDArray[Any]],
        t: float = 0.0,
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        """Write cell fields, and `notes` in JSON. The first scalar and vector are active."""
        header = {
            "version": VERSION,
            "mesh": self._names,
            "fields": [*fields],
            "state": notes or {},
        }
        own = {
            "TimeValue": np.array([t], float),
            "fvkit": np.frombuffer(json.dumps(header).encode(), np.uint8),
        }
        active = {
            "Scalars" if a.ndim == 1 else "Vectors": n for n, a in reversed([*fields.items()])
        }
        roles = "".join(f" {role}={_quoted(name)}" for role, name in active.items())
        pieces = [
            f'{_HEADER}type="UnstructuredGrid" header_type="UInt64" '
            'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            f"<FieldData>\n{_arrays(own)}{self._extras}</FieldData>\n",
            self._grid,
            f"<CellData{roles}>\n",
            _arrays(fields),
            self._cell_groups,
            "</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
        ]
        with replacing(path) as file:
            file.writelines(piece.encode() for piece in pieces)


class SeriesWriter:
    """Writes NAME.pvd and its frames NAME_0000.vtu, ... The index is valid after every frame.

    A run that `resumes` at some time keeps the frames that the index has up to then.
    """

    def __init__(
        self, path: Path, mesh: Mesh, resumes: float | None = None, points: Floats | None = None
    ) -> None:
        self._path, self._grid = path, GridWriter(mesh, points)
        self._entries: list[str] = []
        self._last = -np.inf
        if resumes is not None and path.exists():
            for t, frame in read_index(path):
                if t <= resumes:
                    self._note(t, frame)
            self._write_index()  # before a later frame that it lists is written over

    def append(
        self, fields: Mapping[str, NDArray[Any]], t: float, notes: Mapping[str, Any] | None = None
    ) -> None:
        if t > self._last:
            frame = f"{self._path.stem}_{len(self._entries):04d}.vtu"
            self._grid.write(self._path.with_name(frame), fields, t, notes)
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


def _names(mesh: Mesh) -> dict[str, Any]:
    """The groups' exact names, with the part of "fvkit:faces" that each face group takes."""
    ends = np.cumsum([0, *map(len, mesh.face_groups.values())]).tolist()
    parts = {name: ends[index : index + 2] for index, name in enumerate(mesh.face_groups)}
    return {"dim": mesh.dim, "cell_groups": [*mesh.cell_groups], "face_groups": parts}


def _extras(mesh: Mesh, points: Floats | None) -> dict[str, NDArray[Any]]:
    """What VTK has no place for. A face is given by where it starts in the connectivity."""
    topology = mesh._topology
    faces = np.concatenate([np.empty(0, int), *mesh.face_groups.values()])
    pairs = topology.face_halves[topology.face_halves[:, 1] >= 0]
    apart = (topology.ends(pairs[:, 0]) != topology.ends(pairs[:, 1])[:, ::-1]).any(axis=1)
    arrays = {
        "fvkit:faces": topology.face_halves[faces, 0],
        "fvkit:periodic": pairs[apart].ravel(),
        "fvkit:generators": mesh._generators,
        "fvkit:points": None
        if points is None or np.array_equal(points, mesh.centroids)
        else points,
    }
    return {name: array for name, array in arrays.items() if array is not None and len(array)}


def _quoted(text: str) -> str:
    return '"' + escape(_NOT_IN_XML.sub(" ", text), {'"': "&quot;"}) + '"'


def _arrays(named: Mapping[str, NDArray[Any]]) -> str:
    return "".join(_array(name, np.asarray(values)) for name, values in named.items())


def _array(name: str, values: NDArray[Any]) -> str:
    shape = f'NumberOfTuples="{len(values)}"'
    if values.dtype == bool:
        values = values.astype(np.uint8)
    if values.ndim > 1:
        values = in_space(values)
        shape += f' NumberOfComponents="{values.shape[1]}"'
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(raw[at : at + _BLOCK], 1) for at in range(0, len(raw), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], "<u8")
    text = (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    kind = f"{_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    attributes = f'type="{kind}" Name={_quoted(name)} {shape} format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>\n"
