"""Gmsh's MSH format, in all its versions. Gmsh itself is not needed."""

import re
from dataclasses import dataclass, field

import numpy as np

from fvkit._arguments import Floats, Indices, first, listing
from fvkit.errors import MeshError, warn
from fvkit.io.meshes import _msh2, _msh4
from fvkit.io.meshes._cursor import REMEDY, Cursor, node_places, places_of, shown
from fvkit.io.meshes._msh4 import Entities, Format
from fvkit.io.meshes._msh_blocks import Block
from fvkit.io.meshes._source import name_of
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, Group, stacked
from fvkit.mesh._elements.periodic import Link

# From a name and a time step to tags and their values, in a piece for each partition.
_Views = dict[str, dict[int, list[tuple[Indices, Floats]]]]


@dataclass(eq=False)
class _Sections:
    """What has been read so far."""

    periodic: bool
    form: Format = field(default_factory=lambda: Format(1))
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entities: Entities = field(default_factory=dict)
    nodes: list[tuple[Indices, Floats]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    node_views: _Views = field(default_factory=dict)
    element_views: _Views = field(default_factory=dict)


def read_msh(data: bytes, periodic: bool) -> Elements:
    """Read a file of sections from $Name to $EndName."""
    cursor, sections = Cursor(data), _Sections(periodic)
    while True:
        cursor.at = cursor.find(rb"\$")  # Gmsh, too, ignores text between sections
        if not (header := cursor.line()):
            return _elements(sections)
        name = header.split()[0][1:]
        if name.lower().startswith(b"end") or not name.isalnum():
            continue
        if not _read_section(cursor, name.lower().decode(), sections):
            cursor.at = cursor.find(rb"\$(?i:End%s)" % name)
        cursor.expect(b"$End" + name)


def _read_section(cursor: Cursor, name: str, sections: _Sections) -> bool:
    form = sections.form
    match name:
        case "meshformat":
            sections.form = _read_format(cursor)
        case "physicalnames":
            sections.names |= _read_names(cursor)
        case "entities" | "partitionedentities" if form.version >= 4:
            sections.entities |= _msh4.read_entities(cursor, form, name != "entities")
        case "nodes" if form.version >= 4:
            sections.nodes += _msh4.read_nodes(cursor, form)
        case "nodes" | "nod" | "noe" | "parametricnodes":
            sections.nodes.append(_msh2.read_nodes(cursor, name))
        case "elements" if form.version >= 4:
            sections.blocks += _msh4.read_elements(cursor, form, sections.entities)
        case "elements" | "elm":
            sections.blocks.append(_msh2.read_elements(cursor, 1 if name == "elm" else 2))
        case "periodic" if sections.periodic:
            sections.links += _read_links(cursor, form)
        case "nodedata":
            _read_view(cursor, sections.node_views)
        case "elementdata":
            _read_view(cursor, sections.element_views)
        case _:
            return False
    return True


def _read_format(cursor: Cursor) -> Format:
    cursor.byte_order = ""
    version, binary, size = cursor.floats(3)
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise cursor.error(f"MSH version {version:g} is not read", "Save as version 4.1 or 2.2.")
    if binary:
        cursor.rest_of_line()
        one = cursor.data[cursor.at : cursor.at + 4]
        if one not in (b"\1\0\0\0", b"\0\0\0\1") or size not in (4, 8):
            raise cursor.error("the header of this binary file is not valid")
        cursor.byte_order = "<" if one[0] else ">"
        cursor.at += 4
    return Format(version, "i4" if size == 4 else "i8")


def _read_names(cursor: Cursor) -> dict[tuple[int, int], str]:
    names = {}
    for _ in range(_msh2.text_count(cursor)):
        line = cursor.line()
        match = re.fullmatch(rb"(?:(\d)\s+)?-?(\d{1,18})\s+(.+)", line)
        if not match:
            cursor.at -= 1
            raise cursor.error(f"expected a dimension, a tag and a name but found {shown(line)}")
        # Before version 2.1, a name had no dimension.
        names[int(match[1] or -1), int(match[2])] = name_of(match[3])
    return names


def _read_links(cursor: Cursor, form: Format) -> list[Link]:
    source = cursor if form.version >= 4 else Cursor(cursor.data, cursor.at)
    links = []
    for _ in range(source.count(form.tag)):
        dim = source.integers(3)[0]
        if form.version > 4:
            source.floats(source.count(form.size))
        elif not source.byte_order and source.peek() == b"Affine":
            source.line()
        if (n := source.integer(form.size)) < 0:  # in binary 4.0, this announces a matrix
            source.floats(16)
            n = source.count(form.size)
        links.append(Link(int(dim), source.integers(2 * n, form.tag).reshape(n, 2)))
    cursor.at = source.at
    return links


def _read_view(cursor: Cursor, views: _Views) -> None:
    header = Cursor(cursor.data, cursor.at)
    strings = [header.line() for _ in range(header.count())]
    header.floats(header.count())
    numbers = header.integers(header.count()).tolist()
    if len(numbers) < 3 or not 0 < numbers[1] <= 1024:
        raise header.error("data needs a time step, a number of components and a length")
    header.rest_of_line()
    cursor.at = header.at
    step, width, n = numbers[:3]
    tags, values = cursor.records(n, ("i4", 1), ("f8", width))
    name = (name_of(strings[0]) if strings else "") or f"view {len(views)}"
    pieces = views.setdefault(name, {}).setdefault(step, [])
    if pieces and pieces[0][1].shape[1] != width:
        raise cursor.error(f"two different fields are named {name!r}", "Rename one of them.")
    pieces.append((tags[:, 0], values))


def _elements(sections: _Sections) -> Elements:
    if not sections.nodes or not sections.blocks:
        missing = "elements" if sections.nodes else "nodes"
        raise MeshError(
            f"The file has no {missing}. It is cut short, or was saved before meshing: in Gmsh, "
            "run Mesh > 2D and save again."
        )
    tags, points = _distinct_nodes(*map(np.concatenate, zip(*sections.nodes, strict=True)))
    blocks = [block.corners for block in sections.blocks]
    corners = stacked(blocks) if len(blocks) > 1 else blocks[0]
    element_tags = np.concatenate([block.tags for block in sections.blocks])
    return Elements(
        points,
        Ragged(corners.offsets, node_places(corners.vertices, tags)),
        _groups(sections),
        _fields(sections.element_views, element_tags),
        _fields(sections.node_views, tags),
        links=[
            # Links may also list nodes that were not saved, which no face can use.
            Link(link.dim, (pairs := places_of(link.pairs, tags))[(pairs >= 0).all(axis=1)])
            for link in sections.links
        ],
    )


def _distinct_nodes(tags: Indices, points: Floats) -> tuple[Indices, Floats]:
    """Keep one copy of each node: a file with several views repeats its mesh for each."""
    places = places_of(tags, tags)
    kept = places == np.arange(len(tags))
    if kept.all():
        return tags, points
    if (row := first(~kept & (points != points[places]).any(axis=1))) is not None:
        raise MeshError(f"Node {tags[row]} is defined twice, at different positions. {REMEDY}")
    return tags[kept], points[kept]


def _groups(sections: _Sections) -> list[Group]:
    names, found, start = sections.names, [], 0
    for block in sections.blocks:
        found += [(dim, tag, start + places) for dim, tag, places in block.physicals]
        start += len(block.tags)
    used = {(dim, tag) for dim, tag, _ in found}
    empty = [name for key, name in names.items() if key[0] in (1, 2) and key not in used]
    if empty and any((np.diff(block.corners.offsets) > 2).any() for block in sections.blocks):
        warn(
            f"No element is in the physical groups {listing(empty)}. Gmsh drops all groups when "
            "it writes MSH 2 with 'Save all elements' (Mesh.SaveAll): untick that, or use MSH 4.1."
        )
    taken = {(dim, name) for (dim, _), name in names.items()}

    def label(dim: int, tag: int) -> str:
        number = f"tag {tag}" if (dim, str(tag)) in taken else str(tag)
        return names.get((dim, tag)) or names.get((-1, tag)) or number

    return [(label(dim, tag), rows) for dim, tag, rows in sorted(found, key=lambda row: row[:2])]


def _fields(views: _Views, tags: Indices) -> dict[str, Floats]:
    fields = {}
    for name, steps in views.items():
        for step, pieces in steps.items():
            given, values = map(np.concatenate, zip(*pieces, strict=True))
            # Place -1, where a tag has no value, finds this last row.
            values = np.vstack([values, np.full(values.shape[1], np.nan)])[places_of(tags, given)]
            label = name if len(steps) == 1 else f"{name}[{step}]"
            fields[label] = values[:, 0] if values.shape[1] == 1 else values
    return fields
