"""Finding cells and segments by position, through trees of bounding boxes."""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, frozen
from fvkit._jit.compiler import compiled
from fvkit.mesh._geometry import rounding
from fvkit.mesh._ordering import locality_order
from fvkit.mesh._topology import Topology

_LEAF = 8  # cells in each leaf
_TOLERANCE = 1e-9  # a point this close to a cell, relative to its size, touches it


class CellTree(NamedTuple):
    """A complete binary tree over the cells in their locality order. Node 1 is the root."""

    points: Floats  # always with two columns
    offsets: Indices
    vertices: Indices
    order: Indices
    margins: Floats
    boxes: Floats  # west, south, east, north

    def touching(self, queries: Floats) -> tuple[Indices, Indices]:
        """Return every pair of a query's index and a cell that holds or touches it."""
        pairs = _touching(self, _in_plane(queries))
        return pairs[:, 0], pairs[:, 1]


def build_tree(points: Floats, topology: Topology, order: Indices, diameters: Floats) -> CellTree:
    """Box the cells."""
    points, margins = _in_plane(points), _TOLERANCE * diameters + rounding(points)
    boxes = _boxes(points, topology.offsets, topology.vertices, order, margins)
    return CellTree(points, topology.offsets, topology.vertices, order, margins, boxes)


def near_pairs(
    points: Floats, segments: Indices, margins: Floats, among: int | None = None
) -> tuple[Indices, Indices]:
    """Return pairs of segments, including all that are within both their margins of each other.

    The second of a pair is the lower, and is one of the first `among` segments.
    """
    corners = _in_plane(points[segments.ravel()])
    order, boxes = _segment_tree(corners[: 2 * (among or len(segments))], margins)
    pairs = _near(corners, margins, order, boxes)
    return pairs[:, 0], pairs[:, 1]


def winding_numbers(points: Floats, segments: Indices, queries: Floats) -> Indices:
    """Return how often closed chains of `segments` wind anticlockwise round each query."""
    corners = points[segments.ravel()]
    return _windings(corners, *_segment_tree(corners, np.zeros(len(segments))), queries)


def _segment_tree(corners: Floats, margins: Floats) -> tuple[Indices, Floats]:
    """Box the segments that run from each even row of `corners` to the next row."""
    order = frozen(locality_order(corners[::2] + corners[1::2]))
    vertices = frozen(np.arange(len(corners), dtype=np.int32))
    offsets = frozen(np.arange(0, len(corners) + 1, 2, dtype=np.int32))
    return order, _boxes(corners, offsets, vertices, order, margins)


def _in_plane(points: Floats) -> Floats:
    padded = np.zeros((len(points), 2))
    padded[:, : points.shape[1]] = points
    return padded


@compiled
def _boxes(
    points: Floats, offsets: Indices, vertices: Indices, order: Indices, margins: Floats
) -> Floats:
    n_leaves = 1
    while n_leaves * _LEAF < len(order):
        n_leaves *= 2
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
def _next_leaf(boxes: Floats, leaf: int, ax: float, ay: float, bx: float, by: float) -> int:
    """The first leaf after `leaf` whose box a segment meets. Zero starts and ends the search."""
    node, enter = max(leaf, 1), leaf == 0
    while True:
        if not enter:
            while node & 1:
                node >>= 1
            if node == 0:
                return 0
            node += 1
        west, south, east, north = boxes[node, 0], boxes[node, 1], boxes[node, 2], boxes[node, 3]
        enter = _meets(west, south, east, north, ax, ay, bx, by)
        if enter:
            if 2 * node >= len(boxes):
                return node
            node *= 2


@compiled
def _meets(
    west: float, south: float, east: float, north: float, ax: float, ay: float, bx: float, by: float
) -> bool:
    """Whether the segment from a to b meets a box."""
    if max(ax, bx) < west or min(ax, bx) > east or max(ay, by) < south or min(ay, by) > north:
        return False
    below, above = (bx - ax) * (south - ay), (bx - ax) * (north - ay)
    left, right = (by - ay) * (west - ax), (by - ay) * (east - ax)
    return min(below, above) <= max(left, right) and min(left, right) <= max(below, above)


@compiled
def _near(corners: Floats, margins: Floats, order: Indices, boxes: Floats) -> Indices:
    found = [0][:0]
    for one in range(len(corners) // 2):
        ax, ay = corners[2 * one, 0], corners[2 * one, 1]
        bx, by = corners[2 * one + 1, 0], corners[2 * one + 1, 1]
        leaf = _next_leaf(boxes, 0, ax, ay, bx, by)
        while leaf:
            first = (leaf - len(boxes) // 2) * _LEAF
            for other in order[first : first + _LEAF]:
                cx, cy = corners[2 * other, 0], corners[2 * other, 1]
                dx, dy = corners[2 * other + 1, 0], corners[2 * other + 1, 1]
                west, east = min(cx, dx) - margins[other], max(cx, dx) + margins[other]
                south, north = min(cy, dy) - margins[other], max(cy, dy) + margins[other]
                if other < one and _meets(west, south, east, north, ax, ay, bx, by):
                    found.append(one)
                    found.append(other)
            leaf = _next_leaf(boxes, leaf, ax, ay, bx, by)
    return np.array(found).reshape(-1, 2)


@compiled
def _windings(corners: Floats, order: Indices, boxes: Floats, queries: Floats) -> Indices:
    """Count the segments that cross a ray to the east, upwards less downwards."""
    windings = np.zeros(len(queries), np.int64)
    for query in range(len(queries)):
        x, y = queries[query, 0], queries[query, 1]
        leaf = _next_leaf(boxes, 0, x, y, boxes[1, 2], y)
        while leaf:
            first = (leaf - len(boxes) // 2) * _LEAF
            for segment in order[first : first + _LEAF]:
                ax, ay = corners[2 * segment, 0] - x, corners[2 * segment, 1] - y
                bx, by = corners[2 * segment + 1, 0] - x, corners[2 * segment + 1, 1] - y
                if (ay > 0) != (by > 0) and (ax * by > ay * bx) == (by > 0):
                    windings[query] += 1 if by > 0 else -1
            leaf = _next_leaf(boxes, leaf, x, y, boxes[1, 2], y)
    return windings


@compiled
def _touching(tree: CellTree, queries: Floats) -> Indices:
    points, offsets, vertices, order, margins, boxes = tree
    n_leaves = len(boxes) // 2
    found = [0][:0]
    for query in range(len(queries)):
        x, y = queries[query, 0], queries[query, 1]
        leaf = _next_leaf(boxes, 0, x, y, x, y)
        while leaf:
            first = (leaf - n_leaves) * _LEAF
            for cell in order[first : first + _LEAF]:
                if _holds(points, vertices[offsets[cell] : offsets[cell + 1]], x, y, margins[cell]):
                    found.append(query)
                    found.append(cell)
            leaf = _next_leaf(boxes, leaf, x, y, x, y)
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
