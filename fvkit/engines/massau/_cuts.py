"""The solution along a line of constant x or t, which is linear in each triangle of the net."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import compiled

X, T, VELOCITY, SURFACE = range(4)


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Rows of nodes (x, t, velocity, surface). The next block starts with the last of them."""

    first: int  # the index of its first row in the net
    ends: tuple[float, float]  # of the channel
    nodes: Floats
    earliest: Floats  # in each row
    latest: Floats

    def crossings(self, axis: int, value: float) -> tuple[Floats, Indices]:
        """Return pairs of points, where the line enters and leaves a triangle, and their edges."""
        rows = np.arange(len(self.nodes) - 1)
        if axis == X and value in self.ends:
            column = self.nodes[:, -self.ends.index(value)]
            pairs = np.add.outer(rows[~np.isnan(column[1:, T])], (0, 1)).ravel()
            return column[pairs], self.first + pairs
        if axis == T:
            low = np.fmin(self.earliest[:-1], self.earliest[1:])
            rows = rows[(low <= value) & (np.fmax(self.latest[:-1], self.latest[1:]) >= value)]
        points, edges = np.empty((0, 4)), np.empty(0, np.int64)
        if size := _find_crossings(self.nodes, self.first, rows, axis, value, points, edges):
            points, edges = np.empty((size, 4)), np.empty(size, np.int64)
            _find_crossings(self.nodes, self.first, rows, axis, value, points, edges)
        return points, edges


def block_of(first: int, ends: tuple[float, float], nodes: Floats) -> RowBlock:
    """Make a block of rows, in which some nodes may be NaN."""
    t = nodes[..., T]
    return RowBlock(first, ends, nodes, np.fmin.reduce(t, axis=1), np.fmax.reduce(t, axis=1))


@compiled
def _find_crossings(
    nodes: Floats,
    first: int,
    rows: Indices,
    axis: int,
    value: float,
    points: Floats,
    edges: Indices,
) -> int:
    """Count the crossings, and store them if there is room."""
    width, count = nodes.shape[1], 0
    flat = nodes.reshape(-1, 4)
    # A node on the line counts as past it, except on the lines x = 0 and t = 0 that bound the net.
    bar = value if value > 0 else 5e-324
    for j in rows:
        for m in range(width - 1):
            even, odd = j * width + m + m % 2, j * width + m + 1 - m % 2
            for corners in ((odd, even, odd + width), (even, odd + width, even + width)):
                a, b, c = flat[corners[0], axis], flat[corners[1], axis], flat[corners[2], axis]
                if (a >= bar) == (b >= bar) == (c >= bar):
                    continue
                if np.isnan(flat[corners[0], T] + flat[corners[1], T] + flat[corners[2], T]):
                    continue
                for side in range(3):
                    one, other = corners[side], corners[(side + 1) % 3]
                    one, other = min(one, other), max(one, other)
                    if (flat[one, axis] >= bar) == (flat[other, axis] >= bar):
                        continue
                    if len(edges):
                        share = (value - flat[one, axis]) / (flat[other, axis] - flat[one, axis])
                        for k in range(4):
                            points[count, k] = (1 - share) * flat[one, k] + share * flat[other, k]
                        points[count, axis] = value
                        edges[count] = (first * width + one) * (width + 2) + other - one
                    count += 1
    return count


@dataclass(frozen=True, eq=False)
class Cut:
    """The points (x, t, velocity, surface) of a line, in their order through the net."""

    along: int  # the coordinate that varies
    points: Floats

    def at(self, where: Floats) -> Floats:
        """Interpolate, at places where the cut has one value."""
        places = self.points[:, self.along]
        after = np.searchsorted(np.maximum.accumulate(places), where).clip(1, len(places) - 1)
        span = places[after] - places[after - 1]
        share = np.divide(where - places[after - 1], span, out=np.zeros(len(where)), where=span > 0)
        one, other = self.points[after - 1], self.points[after]
        return one + share[:, None] * (other - one)

    def overturned(self, where: Floats) -> Mask:
        """Flag the places where the cut has several values."""
        places = self.points[:, self.along]
        back = np.flatnonzero(np.diff(places) < 0)
        entered = np.searchsorted(np.sort(places[back + 1]), where, side="left")
        return entered > np.searchsorted(np.sort(places[back]), where, side="right")


def joined(pieces: list[tuple[Floats, Indices]], axis: int, folded: bool) -> Cut:
    """Put crossings in order. In a folded net that is from each triangle to its neighbour."""
    points, edges = map(np.concatenate, zip(*pieces, strict=True))
    _, firsts, links = np.unique(edges, return_index=True, return_inverse=True)
    points, along = points[firsts], T if axis == X else X
    if folded:
        points = points[_followed(points[:, along], links.reshape(-1, 2))]
    else:
        points = points[np.argsort(points[:, along], kind="stable")]
    # Several edges meet where the line goes through a node.
    moves = np.abs(np.diff(points[:, along])) > 1e-13 * np.abs(points[1:, along])
    return Cut(along, points[np.append(True, moves)])


def _followed(places: Floats, links: Indices) -> Indices:
    """Walk along the links. Where an overturned crest straddles an end, there are several arcs."""
    from scipy import sparse
    from scipy.sparse.csgraph import depth_first_order

    graph = sparse.csr_matrix((np.ones(len(links)), links.T), shape=(len(places), len(places)))
    is_tip, left = np.bincount(links.ravel()) == 1, np.ones(len(places), bool)
    arcs: list[Indices] = []
    while left.any():
        starts = np.flatnonzero(left & is_tip if (left & is_tip).any() else left)
        distances = np.abs(starts - arcs[-1][-1]) if arcs else places[starts]
        start = starts[distances.argmin()]
        arcs.append(depth_first_order(graph, start, directed=False, return_predecessors=False))
        left[arcs[-1]] = False
    return np.concatenate(arcs)
