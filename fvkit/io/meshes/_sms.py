"""SMS's .2dm format, which TUFLOW, SRH-2D, BASEMENT and HYDRO_AS-2D also use."""

import re
from collections.abc import Iterator

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import NO_MESH, REMEDY, as_integers, node_places
from fvkit.io.meshes._lines import columns_of, string_groups
from fvkit.io.meshes._source import name_of
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import Elements, by_value, stacked

# For each card, how many nodes it has and which are corners.
_CELLS = {
    b"E3T": (3, [0, 1, 2]),
    b"E4Q": (4, [0, 1, 2, 3]),
    b"E6T": (6, [0, 2, 4]),
    b"E8Q": (8, [0, 2, 4, 6]),
    b"E9Q": (9, [0, 2, 4, 6]),
}


def read_2dm(data: bytes) -> Elements:
    """Read the cells with their materials, the bed and the nodestrings."""
    nodes = columns_of([rest for _, rest in _cards(data, b"ND")], 4, "Each ND card")
    cards = _cards(data, b"|".join(_CELLS))
    if not cards or not len(nodes):
        raise MeshError(f"The file has no {'nodes' if cards else '2D elements'}. {NO_MESH}")
    tags, (cells, extras) = as_integers(nodes[:, 0]), _cells(cards)
    if len(np.unique(tags)) < len(tags):
        raise MeshError("Two nodes have the same number. Renumber the mesh, and save it again.")
    corners = Ragged(cells.offsets, node_places(cells.vertices, tags))
    # A string also passes through the nodes in the middles of sides.
    is_corner = np.bincount(corners.vertices, minlength=len(tags)) > 0
    strings = [(name, node_places(string, tags)) for name, string in _nodestrings(data)]
    lines, groups = string_groups([(k, s[is_corner[s]]) for k, s in strings], len(cards))
    arrays = {f"material_{k}": column for k, column in enumerate(extras.T[1:], 2)}
    if extras.shape[1]:
        names = dict(re.findall(rb'(?m)^[ \t]*MAT[ \t]+(\d+)[ \t]+"([^"\n]*)"', data))
        for number, rows in by_value(as_integers(extras[:, 0])):
            groups.append((name_of(names.get(b"%d" % number, b"")) or str(number), rows))
    # BASEMENT puts each cell's elevation after its material.
    if extras.shape[1] == 2 and (not _cards(data, b"NUM_MATERIALS_PER_ELEM") or (extras % 1).any()):
        arrays = {"bed": extras[:, 1]}
    padding = np.full(sum(map(len, lines)), np.nan)
    return Elements(
        nodes[:, 1:3],
        stacked([corners, *lines]),
        groups,
        element_data={name: np.append(values, padding) for name, values in arrays.items()},
        point_data={"bed": nodes[:, 3]},
    )


def _cards(data: bytes, names: bytes) -> list[tuple[bytes, bytes]]:
    """The name and the rest of each such line, without its comment."""
    return re.findall(rb"(?mi)^[ \t]*(%s)(?![^\s,])([^\r\n#]*)" % names, data)


def _cells(cards: list[tuple[bytes, bytes]]) -> tuple[Ragged, Floats]:
    """Return the corners, and the numbers that follow the nodes."""
    kinds, lines = np.char.upper([k for k, _ in cards]), np.array([r for _, r in cards], object)
    present = {kind: np.flatnonzero(kinds == kind) for kind in _CELLS if kind in kinds}
    spare = min(_n_numbers(lines[rows[0]]) - 1 - _CELLS[k][0] for k, rows in present.items())
    corners, extras = np.full((len(cards), 4), -1), np.empty((len(cards), max(spare, 0)))
    used = np.zeros(corners.shape, bool)
    for kind, rows in present.items():
        size, chosen = _CELLS[kind]
        label = f"Each {kind.decode()} card"
        table = columns_of(lines[rows].tolist(), 1 + size + extras.shape[1], label)
        corners[rows, : len(chosen)] = as_integers(table[:, 1:][:, chosen])
        used[rows, : len(chosen)], extras[rows] = True, table[:, 1 + size :]
    return Ragged.of_sizes(used.sum(axis=1), corners[used]), extras


def _n_numbers(line: bytes) -> int:
    words = line.replace(b",", b" ").split()
    return next((k for k, word in enumerate(words) if word[:1].isalpha()), len(words))


def _nodestrings(data: bytes) -> Iterator[tuple[str, Indices]]:
    """A string may take several cards. Its last node is negative, and a number or name follows."""
    nodes: list[bytes] = []
    count = 0
    for _, rest in _cards(data, b"NS"):
        match = re.fullmatch(rb"([\d\s,]*)(?:-(\d+)[\s,]*(.*))?", rest)
        if match is None:
            raise MeshError(f"A nodestring must list nodes, not {rest.strip()!r}. {REMEDY}")
        nodes += re.findall(rb"\d{1,18}", match[1])
        if match[2]:
            count += 1
            number, name = re.findall(rb"(?s)\A(?:(\d+)(?:\s+|\Z))?(.*)", match[3])[0]
            string = np.array([*nodes, match[2][:18]]).astype(np.int64)
            yield name_of(name) or f"nodestring_{int(number or count)}", string
            nodes = []
    if nodes:
        raise MeshError(f"The last nodestring does not end with a negative node. {REMEDY}")
