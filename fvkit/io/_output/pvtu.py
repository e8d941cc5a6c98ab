"""Frames in pieces: a .pvtu file that lists a .vtu file for each rank."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from fvkit._arguments import Floats
from fvkit.errors import InputError
from fvkit.io._atomic import replacing
from fvkit.io._output.vtu import HEADER, Arrays, GridWriter, active_roles, attributes_of, quoted
from fvkit.io._text import read_bytes
from fvkit.mesh import Mesh
from fvkit.mesh._partition.fragments import mesh_of
from fvkit.mesh._partition.pieces import owned_fragment
from fvkit.mesh._vtk_arrays import cell_flags, in_space, point_flags

LABELS = ("cells", "sides", "points")  # that a piece keeps, as the arrays "fvkit:whole:..."


class PieceWriter:
    """Writes the cells that this rank owns, and on rank 0 the file that lists all the pieces."""

    def __init__(self, mesh: Mesh, points: Floats | None = None, *, hasty: bool = False) -> None:
        self._comm, self._owned, fragment = mesh._comm, mesh._cell_map.owned, owned_fragment(mesh)
        piece = mesh_of(fragment)
        labels = {f"fvkit:whole:{name}": getattr(fragment.labels, name) for name in LABELS}
        points = None if points is None else points[self._owned]
        self._grid = GridWriter(piece, points, labels, hasty=hasty)
        self._cell_groups = _declared(cell_flags(piece))
        self._about_points = (
            f"<PPoints>\n{_declared({'Points': piece.points})}</PPoints>\n"
            f"<PPointData>\n{_declared(point_flags(piece))}</PPointData>\n"
        )

    def write(
        self, path: Path, fields: Arrays, t: float = 0.0, notes: Mapping[str, Any] | None = None
    ) -> None:
        """Write NAME/RANK-of-SIZE.vtu, and NAME.pvtu once every piece is there."""
        comm = self._comm

        def source(rank: int) -> str:
            return f"{path.stem}/{rank}-of-{comm.size}.vtu"

        with comm.together():
            own = {name: values[self._owned] for name, values in fields.items()}
            self._grid.write(path.parent / source(comm.rank), own, t, notes)
        if comm.rank:
            return
        pieces = "".join(f"<Piece Source={quoted(source(rank))}/>\n" for rank in range(comm.size))
        with replacing(path) as file:
            file.write(
                f'{HEADER}type="PUnstructuredGrid">\n<PUnstructuredGrid GhostLevel="0">\n'
                f"{self._about_points}<PCellData{active_roles(fields)}>\n{_declared(fields)}"
                f"{self._cell_groups}</PCellData>\n{pieces}</PUnstructuredGrid>\n</VTKFile>\n".encode()
            )


def read_sources(path: Path) -> list[Path]:
    """Return the pieces that a .pvtu file lists."""
    try:
        pieces = fromstring(read_bytes(path, "result")).iterfind("PUnstructuredGrid/Piece")
        sources = [path.parent / piece.attrib["Source"] for piece in pieces]
    except (ParseError, LookupError) as error:
        raise InputError(f"{path} is not a valid .pvtu file: {error}.") from error
    if not sources:
        raise InputError(f"{path} is not a valid .pvtu file: it lists no pieces.")
    return sources


def _declared(named: Arrays) -> str:
    samples = {name: in_space(values[:1]) for name, values in named.items()}
    return "".join(f"<PDataArray {attributes_of(*item)}/>\n" for item in samples.items())
