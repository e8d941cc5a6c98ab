"""A velocity that has given fluxes through the faces, and a constant divergence in each cell.

Parallelograms and intervals take Pollock's (1988). Other cells are cut into triangles, which take
Raviart and Thomas's (1977). A point's coordinates are its distances from the sides of its element,
as shares of the element's width. Each obeys ``d' = rate * d - speed``, whatever the others are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, first, place
from fvkit.errors import MeshError
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import cross, dot

_SKEW = 1e-7  # of a parallelogram, beside its sides
_FLAT = 1e-9  # of a triangle's area, beside its cell's
_BATCH = 2**20  # pairs of vertices

# The cells, vertices and sides of some elements. Side k starts at vertex k.
_Block = tuple[Indices, Indices, Indices]


@dataclass(frozen=True, eq=False, kw_only=True)
class Elements:
    """Triangles and parallelograms, in the order of their cells. Side k of e is slot 4 e + k."""

    cells: Indices
    sizes: Indices  # 3 or 4
    frames: Floats  # the first vertex, and the steps from it to the second and to the last
    speeds: Floats  # (n, 4), outwards, for a unit of water in each unit of volume
    rates: Floats
    beyond: Indices  # the slot across each slot, or -1
    faces: Indices  # of each slot, or -1
    periodic: Mask  # for each slot

    def positions(self, elements: Indices, distances: Floats) -> Floats:
        """From coordinates in elements to points."""
        origin, along, across = self.frames[elements].swapaxes(0, 1)
        last = distances[np.arange(len(elements)), self.sizes[elements] - 1]
        return np.asarray(origin + last[:, None] * along + distances[:, :1] * across)

    def on_sides(self, slots: Indices, shares: Floats) -> tuple[Indices, Floats]:
        """The elements and coordinates of points that are a share of the way along sides."""
        elements, sides = np.divmod(slots, 4)
        rows, sizes, distances = (
            np.arange(len(slots)),
            self.sizes[elements],
            np.ones((len(slots), 4)),
        )
        distances[rows, sides] = 0
        distances[rows, (sides - 1) % sizes] = shares
        distances[rows, (sides + 1) % sizes] = 1 - shares
        return elements, distances

    def locate(self, points: Floats, cells: Indices) -> tuple[Indices, Floats]:
        """The elements and coordinates of points in known cells."""
        low, high = (np.searchsorted(self.cells, cells + end) for end in (0, 1))
        elements, distances = low, self._distances(low, points)
        for step in range(1, (high - low).max()):
            others = np.minimum(low + step, high - 1)
            theirs = self._distances(others, points)
            deeper = theirs.min(axis=1) > distances.min(axis=1)
            elements, distances[deeper] = np.where(deeper, others, elements), theirs[deeper]
        return elements, np.clip(distances, 0, 1)

    def _distances(self, elements: Indices, points: Floats) -> Floats:
        origin, along, across = self.frames[elements].swapaxes(0, 1)
        if points.shape[1] == 1:
            s, t = ((points - origin) / along)[:, 0], np.full(len(points), 0.5)
        else:
            area = cross(along, across)
            s, t = cross(points - origin, across) / area, cross(along, points - origin) / area
        in_triangles = np.column_stack([t, 1 - s - t, s, np.ones_like(s)])
        is_triangle = self.sizes[elements, None] == 3
        return np.where(is_triangle, in_triangles, np.column_stack([t, 1 - s, 1 - t, s]))


def build_elements(mesh: Mesh, flux: Floats) -> Elements:
    """Fit the velocity to the `flux` through each face of a whole mesh."""
    topology = mesh._topology
    halves = np.arange(len(topology.faces))
    twins = topology.twins(halves)
    outflows = (
        np.where(topology.face_halves[topology.faces, 0] == halves, 1, -1) * flux[topology.faces]
    )
    blocks, diagonals = _cut(mesh, outflows)
    cells = np.concatenate([block[0] for block in blocks])
    order = np.argsort(cells, kind="stable")
    corners = np.concatenate([block[1][:, [0, 1, -1]] for block in blocks])[order]
    sizes = np.concatenate([np.full(*block[1].shape) for block in blocks])[order]
    padded = [np.pad(b[2], [(0, 0), (0, 4 - b[2].shape[1])], constant_values=-1) for b in blocks]
    sides = np.concatenate(padded)[order].ravel()
    frames = mesh.points[corners]
    frames[:, 1:] -= frames[:, :1]
    spans = frames[:, 1, 0] if mesh.dim == 1 else cross(frames[:, 1], frames[:, 2])

    # Sides are the half-faces, then both banks of each diagonal, and last -1, which is none.
    speeds = np.concatenate([outflows, diagonals, [0]])[sides].reshape(-1, 4) / spans[:, None]
    in_triangles = speeds.sum(axis=1, keepdims=True) * [1, 1, 1, 0]
    slots = np.full(len(halves) + len(diagonals) + 1, -1)
    slots[sides[sides >= 0]] = np.flatnonzero(sides >= 0)
    opposite = np.concatenate([twins, len(halves) + (np.arange(len(diagonals)) ^ 1), [-1]])
    apart = (topology.ends(halves) != topology.ends(np.maximum(twins, 0))[:, ::-1]).any(axis=1)
    inner = (0, len(diagonals) + 1)
    return Elements(
        cells=cells[order],
        sizes=sizes,
        frames=frames,
        speeds=speeds,
        rates=np.where(sizes[:, None] == 3, in_triangles, speeds + np.roll(speeds, 2, axis=1)),
        beyond=slots[opposite[sides]],
        faces=np.pad(topology.faces, inner, constant_values=-1)[sides],
        periodic=np.pad(apart & (twins >= 0), inner)[sides],
    )


def _cut(mesh: Mesh, outflows: Floats) -> tuple[list[_Block], Floats]:
    """Return the elements, and what flows out through both banks of each diagonal."""
    cells: Any
    sides: Any
    if mesh.dim == 1:  # a rectangle with no top or bottom
        cells, ends = np.arange(mesh.n_cells), mesh.cell_vertices.reshape(-1, 2)
        sides = np.full((len(cells), 4), -1)
        sides[:, 3], sides[:, 1] = 2 * cells, 2 * cells + 1
        return [(cells, ends[:, [0, 1, 1, 0]], sides)], np.empty(0)
    blocks: list[_Block] = []
    diagonals, unused = [np.empty(0)], len(outflows)
    for cells, sides in _by_size(mesh):
        ring, flows = mesh.cell_vertices[sides], outflows[sides]
        if ring.shape[1] == 4:
            a, b, c, d = mesh.points[ring.T]
            skew = (b - a) - (c - d)
            whole = dot(skew, skew) <= _SKEW**2 * np.minimum(dot(b - a, b - a), dot(d - a, d - a))
            blocks.append((cells[whole], ring[whole], sides[whole]))
            cells, ring, sides, flows = (part[~whole] for part in (cells, ring, sides, flows))
        divergence, rows = flows.sum(axis=1) / mesh.volumes[cells], np.arange(len(cells))[:, None]
        while (size := ring.shape[1]) > 3:
            tips, areas = _ears(mesh.points[ring], mesh.volumes[cells])
            turned = (tips[:, None] - 1 + np.arange(size)) % size
            ring, sides, flows = ring[rows, turned], sides[rows, turned], flows[rows, turned]
            banks, unused = unused + 2 * rows, unused + 2 * len(cells)
            across = divergence * areas - flows[:, 0] - flows[:, 1]
            blocks.append((cells, ring[:, :3], np.hstack([sides[:, :2], banks])))
            diagonals.append(np.column_stack([across, -across]).ravel())
            ring, sides = np.delete(ring, 1, axis=1), np.hstack([banks + 1, sides[:, 2:]])
            flows = np.column_stack([-across, flows[:, 2:]])
        blocks.append((cells, ring, sides))
    return blocks, np.concatenate(diagonals)


def _by_size(mesh: Mesh) -> Iterator[tuple[Indices, Indices]]:
    """Batches of cells that have as many sides, with their half-faces."""
    sizes = np.diff(mesh.cell_offsets)
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for cells in np.array_split(alike, min(len(alike), len(alike) * size**2 // _BATCH + 1)):
            yield cells, mesh.cell_offsets[cells, None] + np.arange(size)


def _ears(corners: Floats, volumes: Floats) -> tuple[Indices, Floats]:
    """The vertex of each polygon that the shortest inner diagonal cuts off, and the area cut."""
    before, after = np.roll(corners, 1, axis=1), np.roll(corners, -1, axis=1)
    areas, least = cross(corners - before, after - corners) / 2, _FLAT * volumes[:, None]
    covered = np.ones((*areas.shape, areas.shape[1]), bool)
    for start, end in (before, corners), (corners, after), (after, before):
        offsets = corners[:, None] - start[:, :, None]
        covered &= (cross((end - start)[:, :, None], offsets) >= -least[..., None]) & offsets.any(3)
    valid = (areas > least / 4) & ~covered.any(axis=2)
    if (row := first(valid.sum(axis=1) == 0)) is not None:
        raise MeshError(f"The cell at {place(corners[row, 0])} is too thin to cut into triangles.")
    tips = np.where(valid, dot(after - before, after - before), np.inf).argmin(axis=1)
    return tips, areas[np.arange(len(tips)), tips]
