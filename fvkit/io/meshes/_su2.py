"""SU2's format, whose boundary markers have names."""

import re

import numpy as np

from fvkit._arguments import Floats, Indices, first
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import REMEDY, Cursor
from fvkit.io.meshes._source import name_of
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, Group, runs, solid_error, stacked

_KEYWORD = rb"\b[A-Z][A-Z_]+[ \t]*="
_N_CORNERS = {1: 1, 3: 2, 5: 3, 9: 4}


def read_su2(data: bytes) -> Elements:
    """Read a mesh of one zone."""
    cursor = Cursor(re.sub(rb"%[^\n]*", b"", data))
    dim, points, name, n_markers, n_elements = 2, None, "", 0, 0
    blocks: list[Ragged] = []
    groups: list[Group] = []
    while (start := cursor.find(_KEYWORD)) < len(cursor.data):
        cursor.at = cursor.data.index(b"=", start) + 1
        match keyword := cursor.data[start : cursor.at - 1].strip():
            case b"NZONE" if cursor.count() > 1:
                raise cursor.error("the file has several zones", "Save each in a file of its own.")
            case b"NDIME" if (dim := cursor.integer()) not in (2, 3):
                raise cursor.error(f"NDIME is {dim}", "It must be 2.")
            case b"NPOIN":
                points = _points(cursor, dim)
            case b"NMARK":
                n_markers = cursor.count()
            case b"MARKER_TAG":
                name = name_of(cursor.rest_of_line())
                if name == "SEND_RECEIVE":
                    raise cursor.error("the mesh has halo cells", "Read it as it was without them.")
            case b"NELEM" | b"MARKER_ELEMS":
                blocks.append(_elements(cursor))
                rows = n_elements + np.arange(len(blocks[-1].offsets) - 1)
                n_elements += len(rows)
                if keyword == b"MARKER_ELEMS":
                    groups.append((name or str(len(groups) + 1), rows))
    if points is None or len(groups) < n_markers:
        raise MeshError(f"{'NPOIN' if points is None else 'A marker'} is missing. {REMEDY}")
    return Elements(points, stacked(blocks), groups)


def _widths(cursor: Cursor) -> Indices:
    """Read a count, and measure the lines that it announces: an index may end each, or not."""
    n = cursor.count()
    cursor.rest_of_line()
    end = cursor.find(rb"=")
    widths = cursor.words_per_line(
        cursor.data.rfind(b"\n", 0, end) + 1 if end < len(cursor.data) else end
    )
    if len(widths) != n:
        raise cursor.error(f"{n:,} rows should start here, but there are {len(widths):,}")
    return widths


def _points(cursor: Cursor, dim: int) -> Floats:
    widths = _widths(cursor)
    starts = np.cumsum(widths) - widths
    if (widths < dim).any():
        raise cursor.error(f"a point of the block that starts here lacks its {dim} coordinates")
    return cursor.floats(widths.sum())[starts[:, None] + np.arange(dim)]


def _elements(cursor: Cursor) -> Ragged:
    widths = _widths(cursor)
    starts = np.cumsum(widths) - widths
    values = cursor.integers(widths.sum())
    kinds = values[starts]
    if np.isin(kinds, (10, 12, 13, 14)).any():
        raise solid_error("volume elements")
    sizes = np.select([kinds == kind for kind in _N_CORNERS], list(_N_CORNERS.values()))
    if (row := first((sizes == 0) | (sizes >= widths))) is not None:
        raise cursor.error(f"row {row + 1} of the block that ends here is not an element")
    return runs(values, starts + 1, sizes)
