"""Refusing cells that overlap.

Once every cell is a simple anticlockwise polygon, the number of cells over a point is the number
of times that the boundary winds round it. So only the boundary has to be searched.
"""

from typing import NoReturn

import numpy as np

from fvkit._arguments import Floats, Indices, first, place
from fvkit._jit.compiler import compiled
from fvkit.errors import MeshError
from fvkit.mesh._geometry import CellGeometry, rounding
from fvkit.mesh._repair.boundary_edges import BoundaryEdges
from fvkit.mesh._search import winding_numbers
from fvkit.mesh._segments import crossing_points, cut
from fvkit.mesh._topology import Topology


def refuse_twisted(points: Floats, topology: Topology, geometry: CellGeometry) -> None:
    """Refuse a cell whose outline crosses itself."""
    if topology.dim == 1 or len(topology.vertices) == 3 * len(geometry.volumes):
        return
    offsets, vertices = topology.offsets, topology.vertices
    cell = _first_twisted(points, offsets, vertices, geometry.diameters, rounding(points))
    if cell >= 0:
        middle = points[vertices[offsets[cell] : offsets[cell + 1]]].mean(axis=0)
        raise MeshError(
            f"Cell {cell} near {place(middle)} overlaps itself: its sides cross, as in a bow-tie. "
            "List its vertices in order round it, or mesh the region again."
        )


def refuse_overlaps(edges: BoundaryEdges) -> None:
    """Refuse parts of a mesh that cross, cover or contain each other."""
    if edges.points.shape[1] == 1:
        _refuse_covered_ends(edges)
    else:
        _refuse_crossings(edges)
        _refuse_covered_sides(edges)


def _refuse_covered_ends(edges: BoundaryEdges) -> None:
    steps = np.where(edges.halves % 2, -1, 1)
    x = edges.points[edges.ends[:, 0], 0]
    order = np.lexsort([steps, x + steps * edges.margins])
    if (covered := first(np.cumsum(steps[order]) > 1)) is not None:
        end = order[covered]
        _refuse(f"Cell {edges.cells[end]} and another", x[end, None])


def _refuse_crossings(edges: BoundaryEdges) -> None:
    one, other = edges.pairs
    straddles = edges.local.straddles(edges.pair_margins)
    crossed = straddles & np.roll(straddles, len(one) // 2)
    if crossed.any():
        pair = np.argmax(crossed)
        where = crossing_points(edges.points, edges.ends[other], edges.local, crossed)[0]
        _refuse(f"Cells {edges.cells[other[pair]]} and {edges.cells[one[pair]]}", where)


def _refuse_covered_sides(edges: BoundaryEdges) -> None:
    # With no crossings, the cover along a side changes only where a vertex touches it.
    one, other = edges.pairs
    pair, end = np.nonzero(edges.local.touches(edges.pair_margins))
    pieces, sides = cut(edges.points, edges.ends, one[pair], edges.ends[other[pair], end])
    spans = np.diff(edges.points[edges.ends[sides]], axis=1)[:, 0]
    lengths = np.maximum(np.linalg.norm(spans, axis=1), np.finfo(float).tiny)
    inwards = spans[:, ::-1] * [-1, 1] * (1.5 * edges.margins[sides] / lengths)[:, None]
    probes = edges.points[pieces].mean(axis=1) + inwards
    if (piece := first(winding_numbers(edges.points, edges.ends, probes) > 1)) is not None:
        middle = edges.points[pieces[piece]].mean(axis=0)
        _refuse(f"Cell {edges.cells[sides[piece]]} and another", middle)


def _refuse(cells: str, where: Floats) -> NoReturn:
    raise MeshError(
        f"{cells} overlap near {place(where)}. Mesh each region once: cut an inner surface out of "
        "the one round it, and let neighbours share their curves (BooleanFragments in Gmsh)."
    )


@compiled
def _first_twisted(
    points: Floats, offsets: Indices, vertices: Indices, diameters: Floats, noise: float
) -> int:
    for cell in range(len(diameters)):
        start, stop = offsets[cell], offsets[cell + 1]
        slack = (1e-12 * diameters[cell] + noise) * diameters[cell]
        laps, convex, doubles_back = 0, True, False
        a, b = vertices[stop - 2], vertices[stop - 1]
        for corner in range(start, stop):
            c = vertices[corner]
            ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
            vx, vy = points[c, 0] - points[b, 0], points[c, 1] - points[b, 1]
            turn = ux * vy - uy * vx
            # The heading of a simple outline passes due east once, on balance.
            laps += int(uy < 0 <= vy and turn > 0) - int(vy < 0 <= uy and turn < 0)
            convex &= turn >= 0
            doubles_back |= abs(turn) <= slack and ux * vx + uy * vy <= 0
            a, b = b, c
        if abs(laps) != 1 and not doubles_back:
            return cell
        if (doubles_back or not convex) and _sides_cross(points, vertices[start:stop], slack):
            return cell
    return -1


@compiled
def _sides_cross(points: Floats, ring: Indices, slack: float) -> bool:
    for one in range(len(ring)):
        for other in range(one - 1):
            a, b, c, d = ring[one - 1], ring[one], ring[other - 1], ring[other]
            if _separates(points, a, b, c, d, slack) and _separates(points, c, d, a, b, slack):
                return True
    return False


@compiled
def _separates(points: Floats, a: int, b: int, c: int, d: int, slack: float) -> bool:
    """Whether c and d are clearly on opposite sides of the line through a and b."""
    dx, dy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
    to_c = dx * (points[c, 1] - points[a, 1]) - dy * (points[c, 0] - points[a, 0])
    to_d = dx * (points[d, 1] - points[a, 1]) - dy * (points[d, 0] - points[a, 0])
    return min(to_c, to_d) < -slack and max(to_c, to_d) > slack
