"""VTU files for ParaView.

They are written here because meshio sorts polygons by size, and does not escape names.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit.io._atomic import replacing
from fvkit.io._output.packing import HastyPacker, Packer, packed
from fvkit.mesh import Mesh
from fvkit.mesh._vtk_arrays import cell_flags, cell_types, in_space, point_flags

Arrays: TypeAlias = Mapping[str, NDArray[Any]]

VERSION = 1  # of the arrays named "fvkit", which let a state be read back
_TYPES = {"f": "Float", "i": "Int", "u": "UInt", "b": "UInt"}
_POLYLINE = 4
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
HEADER = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile version="1.0" byte_order="LittleEndian" '


class GridWriter:
    """Writes fields on one mesh, whose geometry and groups it encodes once.

    The frames of a series are written `hasty`: sooner, and less compressed.
    """

    def __init__(
        self,
        mesh: Mesh,
        points: Floats | None = None,
        extras: Arrays | None = None,
        *,
        hasty: bool = False,
    ) -> None:
        self._mesh = mesh
        self._packers: dict[str, Packer | None] = defaultdict(
            HastyPacker if hasty else lambda: None
        )
        self._cell_groups = _arrays(cell_flags(mesh)).encode()
        self._names = names_of(mesh)
        self._extras = _arrays({**extras_of(mesh, points), **(extras or {})}).encode()

    @cached_property
    def _grid(self) -> bytes:
        """It is encoded by the thread that writes the first file."""
        mesh = self._mesh
        return (
            f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{mesh.n_cells}">\n'
            f"<Points>\n{_array('Points', mesh.points)}</Points>\n<Cells>\n"
            f"{_array('connectivity', mesh.cell_vertices)}"
            f"{_array('offsets', mesh.cell_offsets[1:])}"
            f"{_array('types', cell_types(mesh))}</Cells>\n"
            f"<PointData>\n{_arrays(point_flags(mesh))}</PointData>\n"
        ).encode()

    def write(
        self, path: Path, fields: Arrays, t: float = 0.0, notes: Mapping[str, Any] | None = None
    ) -> None:
        """Write cell fields, and `notes` in JSON."""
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
        with replacing(path) as file:
            file.write(
                f'{HEADER}type="UnstructuredGrid" header_type="UInt64" '
                'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
                f"<FieldData>\n{_arrays(own)}".encode()
            )
            file.writelines([self._extras, b"</FieldData>\n", self._grid])
            file.write(f"<CellData{active_roles(fields)}>\n".encode())
            for name, values in fields.items():
                file.writelines(_element(name, np.asarray(values), self._packers[name]))
            file.write(self._cell_groups)
            file.write(b"</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def write_lines(
    path: Path, points: Floats, offsets: Indices, on_points: Arrays, on_lines: Arrays
) -> None:
    """Write polylines, of which line i has the points ``offsets[i]:offsets[i + 1]``."""
    kinds = np.full(len(offsets) - 1, _POLYLINE, np.uint8)
    cells = {"connectivity": np.arange(len(points)), "offsets": offsets[1:], "types": kinds}
    text = (
        f'{HEADER}type="UnstructuredGrid" header_type="UInt64" '
        'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(kinds)}">\n'
        f"<Points>\n{_array('Points', points)}</Points>\n<Cells>\n{_arrays(cells)}</Cells>\n"
        f"<PointData{active_roles(on_points)}>\n{_arrays(on_points)}</PointData>\n"
        f"<CellData>\n{_arrays(on_lines)}</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
    )
    with replacing(path) as file:
        file.write(text.encode())


def active_roles(fields: Arrays) -> str:
    """The attributes that make the first scalar and the first vector active."""
    active = {"Scalars" if a.ndim == 1 else "Vectors": n for n, a in reversed([*fields.items()])}
    return "".join(f" {role}={quoted(name)}" for role, name in active.items())


def names_of(mesh: Mesh) -> dict[str, Any]:
    """The groups' exact names, with the part of "fvkit:faces" that each face group takes."""
    ends = np.cumsum([0, *map(len, mesh.face_groups.values())]).tolist()
    parts = {name: ends[index : index + 2] for index, name in enumerate(mesh.face_groups)}
    names = {"dim": mesh.dim, "cell_groups": [*mesh.cell_groups], "face_groups": parts}
    return names | ({"crs": mesh._record.crs} if mesh._record.crs else {})


def extras_of(mesh: Mesh, points: Floats | None) -> dict[str, NDArray[Any]]:
    """What VTK has no place for. A face is given by where it starts in the connectivity."""
    topology = mesh._topology
    faces = np.concatenate([np.empty(0, int), *mesh.face_groups.values()])
    pairs = topology.face_halves[topology.face_halves[:, 1] >= 0]
    apart = (topology.ends(pairs[:, 0]) != topology.ends(pairs[:, 1])[:, ::-1]).any(axis=1)
    at_centroids = points is None or np.array_equal(points, mesh.centroids)
    arrays = {
        "fvkit:faces": topology.face_halves[faces, 0],
        "fvkit:periodic": pairs[apart].ravel(),
        "fvkit:generators": mesh._generators,
        "fvkit:points": None if at_centroids else points,
    }
    return {name: array for name, array in arrays.items() if array is not None and len(array)}


def quoted(text: str) -> str:
    return '"' + escape(_NOT_IN_XML.sub(" ", text), {'"': "&quot;"}) + '"'


def _arrays(named: Arrays) -> str:
    return "".join(_array(name, np.asarray(values)) for name, values in named.items())


def attributes_of(name: str, values: NDArray[Any]) -> str:
    """The type, the name and the number of components of an array."""
    kind = f"{_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return f'type="{kind}" Name={quoted(name)}{width}'


def _array(name: str, values: NDArray[Any]) -> str:
    return b"".join(_element(name, values)).decode()


def _element(name: str, values: NDArray[Any], pack: Packer | None = None) -> list[bytes]:
    attributes = attributes_of(name, in_space(values[:1]))
    opening = f'<DataArray {attributes} NumberOfTuples="{len(values)}" format="binary">'
    return [opening.encode(), packed(values, pack), b"</DataArray>\n"]
