"""Finding the cells at a point, through a tree of bounding boxes."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._compiled import compiled
from fvkit.mesh._geometry import rounding
from fvkit.mesh._topology import Topology

_LEAF = 8  # cells in each leaf
_TOLERANCE = 1e-9  # a point this close to a cell, relative to its size, touches it


@dataclass(frozen=True, eq=False)
class CellTree:
    """A complete binary tree over the cells in their locality order. Node 1 is the root."""

    points: Floats  # always with two columns
    topology: Topology
    order: Indices
    margins: Floats
    boxes: Floats  # west, south, east, north

    def touching(self, queries: Floats) -> tuple[Indices, Indices]:
        """Return every pair of a query's index and a cell that holds or touches it."""
        pairs = _touching(
            self.points,
            self.topology.offsets,
            self.topology.vertices,
            self.order,
            self.margins,
            self.boxes,
            _in_plane(queries),
        )
        return pairs[:, 0], pairs[:, 1]


def build_tree(points: Floats, topology: Topology, order: Indices, diameters: Floats) -> CellTree:
    """Box the cells."""
    points, margins = _in_plane(points), _TOLERANCE * diameters + rounding(points)
    n_leaves = 1 << ((len(order) - 1) // _LEAF).bit_length()
    boxes = _boxes(points, topology.offsets, topology.vertices, order, margins, n_leaves)
    return CellTree(points, topology, order, margins, boxes)


def _in_plane(points: Floats) -> Floats:
    padded = np.zeros((len(points), 2))
    padded[:, : points.shape[1]] = points
    return padded


@compiled
def _boxes(
    points: Floats,
    offsets: Indices,
    vertices: Indices,
    order: Indices,
    margins: Floats,
    n_leaves: int,
) -> Floats:
    boxes = np.full((2 * n_leaves, 4), np.inf)
    boxes[:, 2:] = -np.inf
    for rank, cell in enumerate(order):
        node = n_leaves + rank // _LEAF
        for corner in range(offsets[cell], offsets[cell + 1]):
            for axis in range(2):
                x = points[vertices[corner], axis]
                boxes[node, axis] = min(boxes[node, axis], x - margins[cell])
                boxes[node, axis + 2] = max(boxes[node, axis + 2], x + margins[cell])
    for node in range(n_leaves - 1, 0, -1):
        for axis in range(2):
            boxes[node, axis] = min(boxes[2 * node, axis], boxes[2 * node + 1, axis])
            boxes[node, axis + 2] = max(boxes[2 * node, axis + 2], boxes[2 * node + 1, axis + 2])
    return boxes


@compiled
def _touching(
    points: Floats,
    offsets: Indices,
    vertices: Indices,
    order: Indices,
    margins: Floats,
    boxes: Floats,
    queries: Floats,
) -> Indices:
    n_leaves = len(boxes) // 2
    found = [0][:0]
    stack = np.empty(64, np.int64)
    for query in range(len(queries)):
        x, y = queries[query, 0], queries[query, 1]
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not (
                boxes[node, 0] <= x <= boxes[node, 2] and boxes[node, 1] <= y <= boxes[node, 3]
            ):
                continue
            if node < n_leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            first = (node - n_leaves) * _LEAF
            for cell in order[first : first + _LEAF]:
                if _holds(points, vertices[offsets[cell] : offsets[cell + 1]], x, y, margins[cell]):
                    found.append(query)
                    found.append(cell)
    return np.array(found).reshape(-1, 2)


@compiled
def _holds(points: Floats, ring: Indices, x: float, y: float, margin: float) -> bool:
    """Whether a point is near the outline or inside it, by the parity of a ray's crossings."""
    inside = False
    ax, ay = points[ring[-1], 0] - x, points[ring[-1], 1] - y
    for vertex in ring:
        bx, by = points[vertex, 0] - x, points[vertex, 1] - y
        dx, dy = bx - ax, by - ay
        along = min(max(-(ax * dx + ay * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
        if (ax + along * dx) ** 2 + (ay + along * dy) ** 2 <= margin * margin:
            return True
        if (ay > 0) != (by > 0) and ax - ay * dx / dy > 0:
            inside = not inside
        ax, ay = bx, by
    return inside
