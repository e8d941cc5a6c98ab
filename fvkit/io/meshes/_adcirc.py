"""ADCIRC's fort.14, and SCHISM's hgrid.gr3, which adds quadrilaterals."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.errors import FvkitError, MeshError, warn
from fvkit.io.meshes._cursor import REMEDY, as_integers, node_places
from fvkit.io.meshes._lines import columns_of, string_groups
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._crs import checked_crs
from fvkit.mesh._elements.elements import Elements, stacked

_NUMBER = rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
_END = rb"(?:[ \t,]*+(?:[!#=a-zA-Z][^\n]*+)?)\s++"
# A title, two counts, and a node with its number, x, y and depth.
SIGNATURE = rb"\A[^\n]*+\n\s*+\d++[ \t,]++\d++%s\d++(?:[ \t,]++%s){3}%s" % (_END, _NUMBER, _END)
_ISLANDS = (1, 11, 21)
_PAIRED = (4, 5, 24, 25, 64)  # barriers within the mesh, which have a node on either side
_KINDS = dict.fromkeys((2, 12, 22, 32, 52, 102, 112, 122), "flow")
_KINDS |= dict.fromkeys((3, 13, 23, *_PAIRED), "barrier")


@dataclass
class _Lines:
    lines: list[bytes]
    at: int = 0

    def take(self, n: int, what: str) -> list[bytes]:
        if not 0 <= n <= len(self.lines) - self.at:
            raise MeshError(f"The file ends before its {n:,} {what}s do. {REMEDY}")
        self.at += n
        return self.lines[self.at - n : self.at]

    def table(self, n: int, width: int, what: str) -> Floats:
        return columns_of(self.take(n, what), width, f"Each {what}")

    def count(self, what: str) -> int:
        return int(as_integers(self.table(1, 1, f"count of {what}")).item())


def read_adcirc(data: bytes) -> Elements:
    """Read the cells, the boundary strings and the bed, which is minus the depth."""
    body = data.partition(b"\n")[2].replace("\N{NO-BREAK SPACE}".encode(), b" ")
    lines = _Lines([line for line in body.splitlines() if line.strip()])
    n_cells, n_nodes = as_integers(lines.table(1, 2, "count")[0]).tolist()
    nodes = lines.table(n_nodes, 4, "node")
    tags, cells = as_integers(nodes[:, 0]), _cells(lines.take(n_cells, "element"))
    corners = Ragged(cells.offsets, node_places(cells.vertices, tags))
    strings = [(name, node_places(string, tags)) for name, string in _strings(lines)]
    ends, groups = string_groups(strings, n_cells)
    points, bed = nodes[:, 1:3], 0.0 - nodes[:, 3]
    crs = _degrees(points, corners, bed)
    return Elements(points, stacked([corners, *ends]), groups, point_data={"bed": bed}, crs=crs)


def _cells(lines: list[bytes]) -> Ragged:
    table = as_integers(columns_of(lines, 5, "Each element"))
    sizes, corners = table[:, 1], np.pad(table[:, 2:], [(0, 0), (0, 1)])
    if not np.isin(sizes, (3, 4)).all():
        raise MeshError(f"An element must have 3 or 4 nodes, after its number. {REMEDY}")
    quads = np.array(lines, object)[sizes == 4].tolist()
    corners[sizes == 4, 3] = as_integers(columns_of(quads, 6, "Each quadrilateral")[:, 5])
    return Ragged.of_sizes(sizes, corners[np.arange(4) < sizes[:, None]])


def _strings(lines: _Lines) -> Iterator[tuple[str, Indices]]:
    for section in ("open", "land"):
        if lines.at == len(lines.lines):  # a file of nodal values has no boundaries
            return
        count = lines.count(f"{section} boundaries")
        if count or lines.at < len(lines.lines):
            lines.count(f"{section} boundary nodes")
        for number in range(1, count + 1):
            header = re.match(rb"\s*(\d*)[ \t,]*(\d*)", lines.take(1, "boundary line")[0])
            if header is None or not header[1]:
                raise MeshError(f"The {section} boundary {number} has no count of nodes. {REMEDY}")
            kind = int(header[2] or 0) if section == "land" else -1
            banks = lines.table(int(header[1]), 1 + (kind in _PAIRED), "boundary node")
            for bank in as_integers(banks).T:
                string = np.append(bank, bank[:1]) if kind in _ISLANDS else bank
                yield f"{_KINDS.get(kind, section)}_{number}", string


def _degrees(points: Floats, corners: Ragged, bed: Floats) -> str | None:
    """The file names no system. It is in degrees if, as lengths, cells would be deep and thin."""
    starts = corners.offsets[:-1]
    if not len(starts) or not (np.abs(points) <= (360, 90)).all():
        return None
    sides = points[corners.vertices[starts]] - points[corners.vertices[starts + 1]]
    side = np.median(np.linalg.norm(sides, axis=1))
    if side > 2 or np.abs(bed).max() < max(30 * side, 2):
        return None
    with suppress(FvkitError):
        return checked_crs(4326)
    warn("The mesh seems to be in degrees. Install the extra [gis], and project it with to_crs.")
    return None
