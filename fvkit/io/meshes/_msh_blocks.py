"""What the versions of Gmsh's format have in common: element types, and blocks of elements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Indices
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import Cursor
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._elements.elements import solid_error

# By number of corners, each type's number of nodes. The corners come first at every order.
_TYPES = {
    1: {15: 1},
    2: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    3: {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66}
    | {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    4: {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121}
    | {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
}
_SOLIDS = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, *range(29, 34), *range(71, 76)}
_SOLIDS |= {*range(79, 84), *range(90, 133), 137}

# Indexed by type; zero for a type that is not read.
N_CORNERS, N_NODES = np.zeros((2, 67), np.int8)
for _corners, _nodes in _TYPES.items():
    N_CORNERS[list(_nodes)], N_NODES[list(_nodes)] = _corners, list(_nodes.values())


@dataclass(frozen=True, eq=False)
class Block:
    """Elements as the file numbers them."""

    tags: Indices
    corners: Ragged  # node tags
    physicals: Sequence[tuple[int, int, Indices]]  # dimension, physical tag, places in the block


def type_error(cursor: Cursor, kind: int) -> MeshError:
    """Say why elements of this type are not read."""
    if kind in _SOLIDS:
        return solid_error(f"elements of Gmsh type {kind}")
    return cursor.error(
        f"element type {kind} is not a point, line, triangle or quadrangle of Gmsh",
        "Save the mesh again with these only.",
    )
