"""TELEMAC's Selafin format: Fortran records, in either byte order and precision."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit.errors import MeshError, warn
from fvkit.io._gis.local import sibling
from fvkit.io.meshes._cursor import REMEDY, as_floats, as_integers
from fvkit.io.meshes._lines import columns_of
from fvkit.io.meshes._source import name_of, plain_bytes
from fvkit.mesh._elements.elements import Elements, Group, solid_error, stacked
from fvkit.mesh._segments import components

_BEDS = ("BOTTOM", "FOND", "BOTTOM ELEVATION", "COTE DU FOND")
_WALL = 2  # TELEMAC's code for the depth on a solid boundary


def is_selafin(head: bytes) -> bool:
    """It starts with a title of 80 bytes, between two counts of them."""
    return head[:4] in (b"\0\0\0P", b"P\0\0\0") and head[84:88] == head[:4]


def read_selafin(path: Path) -> Elements:
    """Read the mesh, the variables at the first time, and the boundaries in a .cli file."""
    with path.open("rb") as file:
        order = ">" if file.read(1) == b"\0" else "<"
        file.seek(0)
        records = _records(file, order, path.stat().st_size)

        def take(count: int, kind: str) -> NDArray[Any]:
            record = next(records, b"")
            width = len(record) // max(count, 1)
            if (
                len(record) != count * width
                or width not in {"i": [4], "f": [4, 8], "S": [32]}[kind]
            ):
                raise MeshError(f"A Selafin record lacks the {count:,} values it needs. {REMEDY}")
            values = np.frombuffer(record, f"{order}{kind}{width}")
            return as_floats(values) if kind == "f" else values

        next(records)
        names = [take(1, "S")[0][:16] for _ in range(take(2, "i").sum())]
        options = take(10, "i")
        if options[9] == 1:
            take(6, "i")  # the date
        n_cells, n_points, size, _ = take(4, "i").tolist()
        if options[6] > 1 or size not in (3, 4):
            raise solid_error("prisms")
        cells = take(n_cells * size, "i").astype(np.int64).reshape(-1, size) - 1
        take(n_points, "i")
        points = np.column_stack([take(n_points, "f"), take(n_points, "f")]) + options[2:4]
        timed = next(records, None) is not None
        data: dict[str, Floats] = {name_of(name): take(n_points, "f") for name in names if timed}
    if beds := [name for name in data if name.upper() in _BEDS]:
        data["bed"] = data[beds[0]]
    return Elements(points, stacked([cells]), point_data=data, point_groups=_sides(path, cells))


def _records(file: BinaryIO, order: str, size: int) -> Iterator[bytes]:
    while mark := file.read(4):
        length = int.from_bytes(mark, "big" if order == ">" else "little")
        record = file.read(length) if length <= size - file.tell() else b""
        if len(record) != length or file.read(4) != mark:
            raise MeshError(f"Byte {file.tell():,}: a Selafin record does not end. {REMEDY}")
        yield record


def _sides(path: Path, cells: Indices) -> list[Group]:
    """The nodes of each liquid boundary, in the order of the .cli file beside the mesh."""
    if (cli := sibling(path, ".cli")) is None:
        return []
    lines = [line for line in plain_bytes(cli).splitlines() if line.strip()]
    table = columns_of(lines, 13, f"Each line of {cli.name}")
    nodes = as_integers(table[table[:, 0] != _WALL, 11]) - 1
    if not np.isin(nodes, cells).all():
        warn(f"{cli} names nodes that {path.name} lacks, so its boundaries are left out.")
        return []
    place = np.full(cells.max() + 1, -1)
    place[nodes] = np.arange(len(nodes))
    ends = np.stack([place[cells], place[np.roll(cells, 1, axis=1)]], axis=2).reshape(-1, 2)
    ends, counts = np.unique(np.sort(ends[(ends >= 0).all(axis=1)]), axis=0, return_counts=True)
    runs = components(len(nodes), *ends[counts == 1].T)
    return [(f"open_{k}", nodes[runs == run]) for k, run in enumerate(np.unique(runs), 1)]
