"""Medit's .mesh and binary .meshb formats, which Mmg and FreeFem also write."""

import re
from collections.abc import Iterator

import numpy as np

from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import NO_MESH, Cursor, shown
from fvkit.mesh._elements.elements import Elements, solid_error, stacked
from fvkit.mesh._elements.markers import marked_groups

# The numbers of nodes and of corners.
_SHAPES = {
    b"edges": (2, 2),
    b"edgesp2": (3, 2),
    b"edgesp3": (4, 2),
    b"triangles": (3, 3),
    b"trianglesp2": (6, 3),
    b"trianglesp3": (10, 3),
    b"quadrilaterals": (4, 4),
    b"quadrangles": (4, 4),
    b"quadrilateralsq2": (9, 4),
}
_SOLIDS = (b"tetrahedra", b"prisms", b"pentahedra", b"pyramids", b"hexahedra")
_CODES = {3: b"dimension", 4: b"vertices", 5: b"edges", 6: b"triangles", 7: b"quadrilaterals"}
_CODES |= {8: b"tetrahedra", 9: b"prisms", 10: b"hexahedra", 24: b"trianglesp2", 25: b"edgesp2"}
_CODES |= {27: b"quadrilateralsq2", 30: b"tetrahedra", 33: b"hexahedra", 49: b"pyramids"}
_END = 54
BINARY_STARTS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


def read_medit(data: bytes) -> Elements:
    """Read the vertices, edges and cells, with their references as groups."""
    if data[:4] in BINARY_STARTS:
        cursor = Cursor(data, 4, BINARY_STARTS[data[:4]])
        version = cursor.integer()
        keywords = _binary_keywords(cursor, version)
    else:
        cursor, version = Cursor(re.sub(rb'#[^\n]*|"[^"\n]*"', b"", data)), 2
        keywords = _text_keywords(cursor)
    real, whole = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    dim, points, blocks, references = 2, None, [], []
    for keyword in keywords:
        if keyword == b"dimension":
            if (dim := cursor.integer()) not in (2, 3):
                raise cursor.error(f"the dimension is {dim}", "It must be 2 or 3.")
        elif keyword == b"vertices":
            points, _ = cursor.records(cursor.count(whole), (real, dim), (whole, 1))
        elif keyword in _SHAPES:
            n_nodes, n_corners = _SHAPES[keyword]
            n = cursor.count(whole)
            if keyword == b"quadrilaterals" and not cursor.byte_order:
                n_nodes = _nodes_of_quads(cursor, n)
            nodes, marks = cursor.records(n, (whole, n_nodes), (whole, 1))
            blocks.append(nodes[:, :n_corners] - 1)
            references.append(marks[:, 0])
        elif keyword.startswith(_SOLIDS) and cursor.count(whole):
            raise solid_error(shown(keyword))
        elif not cursor.byte_order:
            cursor.at = cursor.find(rb"\s[A-Za-z]")
    if points is None or not blocks:
        raise MeshError(f"The file has no {'elements' if not blocks else 'Vertices'}. {NO_MESH}")
    corners = stacked(blocks)
    return Elements(points, corners, marked_groups(np.concatenate(references), corners))


def _nodes_of_quads(cursor: Cursor, n: int) -> int:
    """Gmsh writes those of second order under the plain keyword, one to a line."""
    widths = cursor.words_per_line(cursor.find(rb"\s[A-Za-z]"))
    return next((k for k in (8, 9) if len(widths) == n and (widths == k + 1).all()), 4)


def _text_keywords(cursor: Cursor) -> Iterator[bytes]:
    while (keyword := cursor.word().lower()) not in (b"", b"end"):
        if not keyword[:1].isalpha():
            raise cursor.error(f"expected a keyword but found {shown(keyword)}")
        yield keyword


def _binary_keywords(cursor: Cursor, version: int) -> Iterator[bytes]:
    while (code := cursor.integer()) != _END:
        following = cursor.integer("i8" if version >= 3 else "i4")
        if code in _CODES:
            yield _CODES[code]
        elif cursor.at <= following <= len(cursor.data):
            cursor.at = following
        else:
            raise cursor.error(f"block {code} does not say where it ends")
