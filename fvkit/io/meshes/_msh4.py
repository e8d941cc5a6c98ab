"""Entities, nodes and elements in MSH 4.0 and 4.1, where physical tags belong to entities."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.io.meshes._cursor import Cursor
from fvkit.io.meshes._msh_blocks import N_CORNERS, N_NODES, Block, type_error
from fvkit.mesh._elements.elements import stacked

# From the dimension and tag of an entity to its physical tags, or to None for ghost cells.
Entities = dict[tuple[int, int], list[int] | None]


@dataclass(frozen=True)
class Format:
    """What $MeshFormat says."""

    version: float
    size: str = "i8"  # the binary kind of a count

    @property
    def tag(self) -> str:
        """The binary kind of a node's or an element's tag."""
        return self.size if self.version > 4 else "i4"


def read_entities(cursor: Cursor, form: Format, partitioned: bool) -> Entities:
    """Read $Entities or $PartitionedEntities."""
    entities: Entities = {}
    if partitioned:
        cursor.integer(form.size)
        ghosts = cursor.integers(2 * cursor.count(form.size))[::2].tolist()
        entities = {(2, tag): None for tag in ghosts}
    for dim, n in enumerate([cursor.count(form.size) for _ in range(4)]):
        for _ in range(n):
            tag, parent_dim = cursor.integer(), dim
            if partitioned:
                parent_dim = cursor.integers(2)[0]
                cursor.integers(cursor.count(form.size))
            cursor.floats(3 if dim == 0 and form.version > 4 else 6)
            physicals = np.abs(cursor.integers(cursor.count(form.size)))  # a sign is a direction
            if dim > 0:
                cursor.integers(cursor.count(form.size))
            # A cut between partitions carries the tags of the surface that it runs through.
            entities[dim, tag] = physicals.tolist() if parent_dim == dim else []
    return entities


def read_nodes(cursor: Cursor, form: Format) -> list[tuple[Indices, Floats]]:
    """Read the tags and coordinates of each block of $Nodes."""
    blocks = []
    for _ in range(_block_count(cursor, form)):
        dim, _, parametric, n = _block_header(cursor, form)
        width = 3 + (dim if parametric else 0)
        if form.version > 4:
            tags, points = cursor.integers(n, form.tag), cursor.floats(n * width).reshape(n, width)
        else:
            tags, points = cursor.records(n, (form.tag, 1), ("f8", width))
        blocks.append((tags.ravel(), points[:, :3]))
    return blocks


def read_elements(cursor: Cursor, form: Format, entities: Entities) -> list[Block]:
    """Read each block of $Elements."""
    blocks = []
    for _ in range(_block_count(cursor, form)):
        dim, entity, kind, n = _block_header(cursor, form)
        if not 0 < kind < len(N_NODES) or not N_NODES[kind]:
            raise type_error(cursor, kind)
        width = 1 + int(N_NODES[kind])
        rows = cursor.integers(n * width, form.tag).reshape(n, width)
        if (physicals := entities.get((dim, entity), [])) is None:
            continue
        groups = [(dim, tag, np.arange(n)) for tag in physicals if tag]
        blocks.append(Block(rows[:, 0].copy(), stacked([rows[:, 1 : 1 + N_CORNERS[kind]]]), groups))
    return blocks


def _block_count(cursor: Cursor, form: Format) -> int:
    n_blocks, _ = cursor.count(form.size), cursor.count(form.size)
    if form.version > 4:
        cursor.integers(2, form.size)  # the range of tags
    return n_blocks


def _block_header(cursor: Cursor, form: Format) -> tuple[int, int, int, int]:
    first, second, kind = cursor.integers(3).tolist()
    dim, entity = (first, second) if form.version > 4 else (second, first)
    if not 0 <= dim <= 3:
        raise cursor.error(f"a block has dimension {dim}")
    return dim, entity, kind, cursor.count(form.size)
