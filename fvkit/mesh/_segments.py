"""Where line segments meet, within a margin, and cutting them there."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit.mesh._geometry import cross, dot
from fvkit.mesh._search import near_pairs


@dataclass(frozen=True, eq=False)
class LocalCoordinates:
    """Segments in the frames of others: a row for each pair, and a column for each end."""

    along: Floats  # from the start of the base segment
    aside: Floats  # to its left
    lengths: Floats  # of the base segment, in one column

    def touches(self, margins: Floats) -> Mask:
        """Whether each end lies on the base segment, short of that segment's own ends."""
        between = (self.along > 0) & (self.along < self.lengths)
        return between & (np.abs(self.aside) <= margins[:, None])

    def straddles(self, margins: Floats) -> Mask:
        """Whether the two ends are clearly on opposite sides."""
        return (self.aside.min(axis=1) < -margins) & (self.aside.max(axis=1) > margins)


def local_coordinates(points: Floats, bases: Indices, others: Indices) -> LocalCoordinates:
    """Measure the ends of each of the `others` from the segment in the same row of `bases`."""
    spans = points[bases[:, 1:]] - points[bases[:, :1]]
    reach = points[others] - points[bases[:, :1]]
    # With the same arithmetic for both, a shared end is exactly at 0 or at the length.
    squares = dot(spans, spans)
    scale = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    return LocalCoordinates(dot(spans, reach) * scale, cross(spans, reach) * scale, squares * scale)


def crossing_points(
    points: Floats, segments: Indices, local: LocalCoordinates, chosen: Mask
) -> Floats:
    """Where the `chosen` ones of the `segments` cross the lines of their bases."""
    start, end = points[segments[chosen].T]
    before, after = local.aside[chosen].T
    return start + (end - start) * (before / (before - after))[:, None]


def components(size: int, one: Indices, other: Indices) -> Indices:
    """Return for each of `size` items the lowest item that the given links connect it to."""
    if len(one) == 0:
        return np.arange(size)
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(one), bool), (one, other)), shape=(size, size))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def coincident(points: Floats, margins: Floats) -> Indices:
    """Return for each point the first one that is in the same place, within both their margins."""
    if len(points) == 0:
        return np.arange(0)
    # Exact copies go first, since a heap of n of them would make n² pairs.
    keys = points[:, 0] + 1j * points[:, -1]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    least = np.full(len(firsts), np.inf)
    np.minimum.at(least, places, margins)
    one, other = near_pairs(points, np.column_stack([firsts, firsts]), least)
    gaps = np.linalg.norm(points[firsts[one]] - points[firsts[other]], axis=1)
    close = gaps <= np.minimum(least[one], least[other])
    return components(len(points), firsts[one[close]], firsts[other[close]])[firsts[places]]


def cut(
    points: Floats, segments: Indices, hosts: Indices, vertices: Indices
) -> tuple[Indices, Indices]:
    """Cut segment ``hosts[i]`` at ``vertices[i]``; return the pieces in order and their parents."""
    hosts, vertices = np.unique(np.column_stack([hosts, vertices]), axis=0).T
    inner = (segments[hosts] != vertices[:, None]).all(axis=1)
    hosts, vertices = hosts[inner], vertices[inner]
    start, end = points[segments[hosts].T]
    order = np.lexsort([dot(points[vertices] - start, end - start), hosts])
    hosts, vertices = hosts[order], vertices[order]
    starts = np.insert(segments[:, 0], hosts + 1, vertices)
    ends = np.insert(segments[:, 1], hosts, vertices)
    return np.column_stack([starts, ends]), np.insert(np.arange(len(segments)), hosts, hosts)


def arranged(
    points: Floats, margins: Floats, segments: Indices, among: int | None = None
) -> tuple[Floats, Indices, Indices]:
    """Cut segments wherever they meet one of the first `among`, given a margin for each point.

    Returns the points, with the crossings appended, the pieces, and the segment that each piece
    comes from. Where segments run together, each has a copy of the piece.
    """
    segments = coincident(points, margins)[segments]
    reach = margins[segments].max(axis=1)
    one, other = near_pairs(points, segments, reach, among)
    slack = np.minimum(reach[one], reach[other])
    forth = local_coordinates(points, segments[one], segments[other])
    back = local_coordinates(points, segments[other], segments[one])
    crossed = forth.straddles(slack) & back.straddles(slack)
    # Crossings are put on the earlier segment, which so stays straight.
    crossings = crossing_points(points, segments[other], forth, crossed)
    added = len(points) + coincident(crossings, slack[crossed])
    hosts, vertices = [one[crossed], other[crossed]], [added, added]
    for local, bases, others in [(forth, one, other), (back, other, one)]:
        pair, end = np.nonzero(local.touches(slack))
        hosts.append(bases[pair])
        vertices.append(segments[others[pair], end])
    points = np.concatenate([points, crossings])
    pieces, parents = cut(points, segments, np.concatenate(hosts), np.concatenate(vertices))
    proper = pieces[:, 0] != pieces[:, 1]
    return points, pieces[proper], parents[proper]


def pair_keys(rows: Indices) -> Indices:
    """A number for each row of one or two vertices, whatever their order."""
    first, last = rows[:, 0].astype(np.int64), rows[:, -1].astype(np.int64)
    return (np.minimum(first, last) << 32) + np.maximum(first, last)
