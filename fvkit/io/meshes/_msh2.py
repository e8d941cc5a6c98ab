"""Nodes and elements in MSH 1 and 2, where each element carries its own physical tag."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.io.meshes._cursor import Cursor
from fvkit.io.meshes._msh_blocks import N_CORNERS, N_NODES, Block, type_error
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import by_value

_MSH1, _TEXT, _BINARY = range(3)


def read_nodes(cursor: Cursor, section: str) -> tuple[Indices, Floats]:
    """Read the tags and coordinates of $Nodes, $ParametricNodes or $NOD."""
    n = text_count(cursor)
    # MSH 1 does not announce parameters, but they make a row at least six words long.
    if section == "parametricnodes" or (
        section == "nod" and cursor.words_before(cursor.find(rb"\$")) >= 6 * n
    ):
        return _parametric_nodes(cursor, n)
    tags, points = cursor.records(n, ("i4", 1), ("f8", 3))
    return tags[:, 0], points


def _parametric_nodes(cursor: Cursor, n: int) -> tuple[Indices, Floats]:
    """Read rows that end in an entity and as many parameters as it has dimensions."""
    end = cursor.find(rb"\$E(?i:ndParametricNodes|NDNOD)")
    if cursor.byte_order:
        words = cursor.integers((end - cursor.at) // 4)
        starts = _parametric_rows(words.astype(float), n, 7, 2)
    else:
        values = cursor.floats(cursor.words_before(end))
        starts = _parametric_rows(values, n, 4, 1)
    if len(starts) < n:
        raise cursor.error(f"the section that ends here does not hold its {n:,} nodes")
    if cursor.byte_order:
        halves = words[starts[:, None] + np.arange(1, 7)].astype(cursor.byte_order + "i4")
        return words[starts], halves.view(cursor.byte_order + "f8").astype(float)
    return cursor.whole(values[starts]), values[starts[:, None] + np.arange(1, 4)]


def read_elements(cursor: Cursor, version: float) -> Block:
    """Read $Elements or $ELM."""
    n, end = text_count(cursor), cursor.find(rb"\$E(?i:ndElements|NDELM)")
    values = cursor.integers_before(end)
    layout = _BINARY if cursor.byte_order else _MSH1 if version < 2 else _TEXT
    room = min(n, len(values))
    tags, keys, offsets = (np.zeros(size, np.int64) for size in (room, room, room + 1))
    found, used, unknown = _element_rows(values, layout, N_NODES, N_CORNERS, tags, keys, offsets)
    if unknown:
        raise type_error(cursor, unknown)
    if found < n or used < len(values):
        raise cursor.error(f"the section that ends here does not hold its {n:,} elements")
    groups = [(key % 3, key // 3, places) for key, places in by_value(keys) if key >= 3]
    return Block(tags, Ragged(offsets, values[: offsets[-1]]), groups)


def text_count(cursor: Cursor) -> int:
    """Read a count that is a line of text even in a binary file."""
    text = Cursor(cursor.data, cursor.at)
    n = text.count()
    if cursor.byte_order:
        text.rest_of_line()
    cursor.at = text.at
    return n


@compiled
def _element_rows(
    values: Indices,
    layout: int,
    n_nodes: Indices,
    n_corners: Indices,
    tags: Indices,
    keys: Indices,
    offsets: Indices,
) -> tuple[int, int, int]:
    """Move the corners to the front of `values`. A key is 3 * physical tag + dimension.

    Returns the numbers of elements and of values read, and any unknown type that was met.
    """
    at = kind = n_tags = left = 0
    for index in range(len(tags)):
        while left <= 0:  # binary elements share a header; in text each has its own
            if at + 3 > len(values):
                return index, at, 0
            if layout == _BINARY:
                kind, left, n_tags = values[at], values[at + 1], values[at + 2]
                at += 3
            else:
                kind, left, n_tags = values[at + 1], 1, values[at + 2] if layout == _TEXT else 3
        if not 0 < kind < len(n_nodes) or n_nodes[kind] == 0:
            return index, at, kind
        first_tag = at + (1 if layout == _BINARY else 2 if layout == _MSH1 else 3)
        if not 0 <= n_tags <= len(values) - first_tag - n_nodes[kind]:
            return index, at, 0
        tags[index], size = values[at], n_corners[kind]
        keys[index] = (3 * abs(values[first_tag]) if n_tags else 0) + min(size - 1, 2)
        for corner in range(size):
            values[offsets[index] + corner] = values[first_tag + n_tags + corner]
        offsets[index + 1] = offsets[index] + size
        at = first_tag + n_tags + n_nodes[kind]
        left -= 1
    return len(tags), at, 0


@compiled
def _parametric_rows(values: Floats, n: int, dim_at: int, parameter_size: int) -> Indices:
    starts = np.empty(n, np.int64)
    at = 0
    for index in range(n):
        if at + dim_at + 2 > len(values) or values[at + dim_at] not in (0, 1, 2, 3):
            return starts[:index]
        starts[index] = at
        dim = values[at + dim_at]
        at += dim_at + 2 + parameter_size * (1 if dim == 1 else 2 if dim == 2 else 0)
    return starts if at == len(values) else starts[:0]
