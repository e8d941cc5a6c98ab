"""Joining cells that touch but do not share their vertices, so that no wall hides between them."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, first, place
from fvkit.errors import warn
from fvkit.mesh._assembly import Ragged, assemble, without_repeats
from fvkit.mesh._geometry import CellGeometry, rounding
from fvkit.mesh._groups import faces_between
from fvkit.mesh._repair.boundary_edges import NARROW, BoundaryEdges, boundary_edges
from fvkit.mesh._repair.overlaps import refuse_overlaps, refuse_twisted
from fvkit.mesh._segments import coincident, cut, pair_keys
from fvkit.mesh._topology import Topology, ranges

# The bulge, relative to the chord, of an arc of about 45 degrees.
_LENS = 0.1
_NO_ROWS: Indices = np.empty((0, 2), np.int32)


@dataclass(frozen=True, eq=False)
class Repairs:
    """What became of the points and sides that were given."""

    aliases: Indices | None  # the point that stands for each point, if any were welded
    wholes: Indices  # the ends of a side that was cut, once for each of its pieces
    pieces: Indices

    def faces_along(
        self, points: Floats, topology: Topology, ends: Indices
    ) -> tuple[Indices, Indices]:
        """Return the faces that rows of given points cover, and the row that covers each."""
        ends = ends if self.aliases is None else self.aliases[ends]
        faces = faces_between(topology, ends)
        lost = np.flatnonzero(faces < 0)
        if len(lost) == 0:
            return faces, np.arange(len(ends))
        ends = _nearest_in_use(points, topology, ends[lost])
        faces[lost] = faces_between(topology, ends)
        known, wanted = pair_keys(self.wholes), pair_keys(ends)
        order = np.argsort(known)
        start, stop = (np.searchsorted(known[order], wanted, side) for side in ("left", "right"))
        found, owners = ranges(start, stop - start)
        faces = np.concatenate([faces, faces_between(topology, self.pieces[order[found]])])
        rows = np.concatenate([np.arange(len(faces) - len(found)), lost[owners]])
        return faces[faces >= 0], rows[faces >= 0]


NO_REPAIRS = Repairs(None, _NO_ROWS, _NO_ROWS)


def repaired(points: Floats, cells: Ragged, weld: bool) -> tuple[Topology, CellGeometry, Repairs]:
    """Connect `cells`, close their seams if `weld` is set, and refuse them if they overlap."""
    topology, geometry = assemble(points, cells)
    refuse_twisted(points, topology, geometry)
    aliases, wholes, pieces = None, _NO_ROWS, _NO_ROWS
    # A flat cell has no inside to go by. No model accepts it, so the mesh is left for check().
    if geometry.degenerate.any():
        return topology, geometry, NO_REPAIRS
    edges = boundary_edges(points, topology, geometry)
    if weld and (aliases := _aliases(edges)) is not None:
        cells = without_repeats(Ragged(topology.offsets, aliases[topology.vertices]))
        topology, geometry = assemble(points, cells)
        edges = boundary_edges(points, topology, geometry)
    if weld and topology.dim == 2 and (hanging := _hanging_nodes(edges))[0].size:
        cells, wholes, pieces = _with_nodes(topology, edges, *hanging)
        topology, geometry = assemble(points, cells)
        edges = boundary_edges(points, topology, geometry)
    refuse_overlaps(edges)
    if weld:
        _warn_of_narrow_gaps(edges)
    return topology, geometry, Repairs(aliases, wholes, pieces)


def _aliases(edges: BoundaryEdges) -> Indices | None:
    vertices, places = np.unique(edges.ends.ravel(), return_inverse=True)
    margins = np.full(len(vertices), np.inf)
    np.minimum.at(margins, places, np.repeat(edges.margins, edges.ends.shape[1]))
    firsts = vertices[coincident(edges.points[vertices], margins)]
    if np.array_equal(firsts, vertices):
        return None
    aliases = np.arange(len(edges.points), dtype=np.int32)
    aliases[vertices] = firsts
    return aliases


def _gaps(edges: BoundaryEdges) -> Floats:
    """The widest gap along the stretch where each pair face each other; infinite if they do not."""
    local, (one, other) = edges.local, edges.pairs
    stretch = np.clip(local.along, 0, local.lengths)
    facing = stretch[:, 0] - stretch[:, 1] > edges.pair_margins
    facing &= edges.cells[one] != edges.cells[other]
    along, aside = local.along[facing], local.aside[facing]
    slopes = np.diff(aside) / np.diff(along)
    gaps = np.full(len(one), np.inf)
    gaps[facing] = np.abs(aside + slopes * (stretch[facing] - along)).max(axis=1)
    # Both of a pair must come to the same verdict.
    return np.maximum(gaps, np.roll(gaps, len(one) // 2))


def _hanging_nodes(edges: BoundaryEdges) -> tuple[Indices, Indices]:
    """The sides that have a neighbour's vertex part of the way along them, and those vertices."""
    one, other = edges.pairs
    joined = _gaps(edges) <= edges.pair_margins
    pair, end = np.nonzero(edges.local.touches(edges.pair_margins) & joined[:, None])
    return one[pair], edges.ends[other[pair], end]


def _with_nodes(
    topology: Topology, edges: BoundaryEdges, sides: Indices, nodes: Indices
) -> tuple[Ragged, Indices, Indices]:
    """Insert `nodes` into `sides`; also return each side that is cut, beside each of its pieces."""
    pieces, parents = cut(edges.points, edges.ends, sides, nodes)
    added = np.flatnonzero(parents[1:] == parents[:-1]) + 1
    after = edges.halves[parents[added]]
    offsets = topology.offsets + np.searchsorted(np.sort(after), topology.offsets)
    vertices = np.insert(topology.vertices, after + 1, pieces[added, 0])
    changed = np.isin(parents, sides)
    return Ragged(offsets.astype(np.int32), vertices), edges.ends[parents[changed]], pieces[changed]


def _warn_of_narrow_gaps(edges: BoundaryEdges) -> None:
    if edges.points.shape[1] == 1:
        order = np.argsort(edges.points[edges.ends[:, 0], 0])
        one: Indices = order[1:-1:2]
        other: Indices = order[2::2]
        gaps = edges.points[edges.ends[other, 0], 0] - edges.points[edges.ends[one, 0], 0]
        slivers = np.zeros(len(one), bool)
    else:
        (one, other), gaps = edges.pairs, _gaps(edges)
        slivers = _slivers(edges, gaps)
    narrow = gaps < NARROW * np.minimum(edges.sizes[one], edges.sizes[other])
    if (pair := first(narrow | slivers)) is not None:
        cells = edges.cells[[one[pair], other[pair]]]
        middle = edges.points[edges.ends[one[pair]]].mean(axis=0)
        warn(
            f"Cells {cells[0]} and {cells[1]} are only {gaps[pair]:.2g} apart near "
            f"{place(middle)}, and nothing will flow between them. If they should touch, save the "
            "mesh with more digits or let them share their curve. If the gap is meant, pass "
            "weld=False."
        )


def _slivers(edges: BoundaryEdges, gaps: Floats) -> Mask:
    """Pairs round a lens-shaped hole, as is left where a curve has more nodes on one side.

    There the boundary doubles back at both ends of one face, unlike at the tip of a notch.
    """
    one, other = edges.pairs
    doubles_back = (edges.ends[one] == edges.ends[other, ::-1]).any(axis=1)
    doubles_back &= (edges.local.aside.sum(axis=1) < 0) & (gaps < _LENS * edges.local.lengths[:, 0])
    return doubles_back & (np.bincount(one[doubles_back], minlength=len(edges.ends))[one] > 1)


def _nearest_in_use(points: Floats, topology: Topology, ends: Indices) -> Indices:
    """Replace points that no cell uses by their copies, since lines may have nodes of their own."""
    used = np.zeros(len(points), bool)
    used[topology.vertices] = True
    spare = ~used[ends]
    if not spare.any():
        return ends
    from scipy.spatial import KDTree

    vertices = np.flatnonzero(used)
    distances, nearest = KDTree(points[vertices]).query(points[ends[spare]], k=2)
    same = distances[:, 0] <= 1e-6 * distances[:, 1] + rounding(points)
    ends = ends.copy()
    ends[spare] = np.where(same, vertices[nearest[:, 0]], ends[spare])
    return ends
