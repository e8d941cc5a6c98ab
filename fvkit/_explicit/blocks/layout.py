"""A mesh laid out in blocks.

A cell keeps its sides in the order of its vertices, so its sums do not depend on the other cells.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.blocks.records import LANES, SIDE, Records
from fvkit._explicit.gradients import in_face_frame, least_squares, planar
from fvkit._jit.compiler import compiled
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.memory import aligned
from fvkit.errors import check_memory
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import HalfFaces
from fvkit.mesh._ordering import inverse

_BATCH = 128 * LANES  # cells that are measured at once, so that their arrays stay in the cache


@dataclass(frozen=True, eq=False)
class Blocks:
    """A mesh in blocks. A cell's place, like a side's, is its row times `LANES` plus its lane."""

    places: Indices  # of the mesh's cells
    rows: Indices  # block b has the sides rows[b]:rows[b + 1]
    sides: Records
    boundary_sides: Indices  # the places of the boundary faces
    near_starts: Indices  # block b touches the blocks near[near_starts[b]:near_starts[b + 1]]
    near: Indices

    @property
    def n_blocks(self) -> int:
        return len(self.rows) - 1

    def sides_of(self, mesh: Mesh, halves: Indices) -> Indices:
        """The places of some of the mesh's half-faces."""
        cells = mesh._topology.cells[halves]
        block, lane = np.divmod(self.places[cells], LANES)
        rows = self.rows[block] + (halves - mesh.cell_offsets[cells])
        return np.asarray(rows * LANES + lane, np.int64)

    def blocked(self, values: Floats | float) -> Floats:
        """Arrange a value for each of the mesh's cells by block and lane."""
        lanes = np.zeros(self.n_blocks * LANES)
        lanes[self.places] = values
        return lanes.reshape(-1, LANES)


def lay_out(mesh: Mesh, threads: int) -> Blocks:
    """Arrange the sides of `mesh` in blocks."""
    topology, order, places = mesh._topology, mesh._order, inverse(mesh._order)
    counts = np.diff(topology.offsets)[order]
    rows = np.cumsum([0, *np.maximum.reduceat(counts, np.arange(0, mesh.n_cells, LANES))])
    sides, n_blocks = aligned(rows[-1], dtype=SIDE), len(rows) - 1

    def side_of(halves: Indices) -> Indices:
        cells = topology.cells[halves]
        block, lane = np.divmod(places[cells], LANES)
        return np.asarray((rows[block] + (halves - topology.offsets[cells])) * LANES + lane)

    def fill_batch(start: int) -> Indices:
        """Returns the pairs of blocks that touch."""
        batch = slice(start, start + _BATCH)
        _close(sides, rows, start // LANES, min(batch.stop // LANES, n_blocks))
        halves, owners = topology.halves_of(order[batch])
        twins = topology.twins(halves)
        inner = twins >= 0
        twins = np.where(inner, twins, halves)
        near, far = mesh._half_faces(halves), mesh._half_faces(twins)
        reach = _reach(near, far, inner)
        fits = least_squares(np.append(0, np.cumsum(counts[batch])).astype(np.uint32), reach)
        neighbours = places[topology.cells[twins]]
        links = side_of(halves), side_of(twins), neighbours
        _fill(sides, links, near, fits)
        blocks, others = (start + owners) // LANES, neighbours // LANES
        return np.unique((blocks * n_blocks + others)[blocks != others])

    pairs = [np.arange(n_blocks) * (n_blocks + 1), fill_batch(0)]  # which does any compiling
    try:
        with ThreadPoolExecutor(threads) as pool:
            pairs += pool.map(fill_batch, range(_BATCH, mesh.n_cells, _BATCH))
    except RuntimeError as error:
        check_memory(error, "starting threads")
        raise

    boundary_sides = side_of(topology.face_halves[mesh.boundary_faces, 0])
    exterior = n_blocks * LANES + np.arange(len(boundary_sides))
    sides["neighbour"][np.divmod(boundary_sides, LANES)] = exterior
    blocks, others = np.divmod(np.sort(np.concatenate(pairs)), n_blocks)
    near_starts = np.searchsorted(blocks, np.arange(n_blocks + 1))
    return Blocks(places, rows, sides, boundary_sides, near_starts, others)


def set_inverse_lengths(cells: Records, rows: Indices, sides: Records) -> None:
    """Set each cell's `inverse_length`, from the `inverse_volume` of it and its neighbours."""
    _set_inverse_lengths(cells, rows, sides, np.zeros((len(rows) - 1, LANES)))


@compiled
def _set_inverse_lengths(cells: Records, rows: Indices, sides: Records, own: Floats) -> None:
    for block in rolled(len(own)):
        for k in rolled(rows[block + 1] - rows[block]):
            for i in vectors(LANES):
                own[block][i] += (
                    sides[rows[block] + k].length[i] * cells[block].inverse_volume[i] / 2
                )
    for block in rolled(len(own)):
        for i in rolled(LANES):
            most = own[block, i]
            for k in rolled(rows[block + 1] - rows[block]):
                place = np.int64(sides[rows[block] + k].neighbour[i])
                if place // LANES < len(own):
                    most = max(most, own[place // LANES, place % LANES])
            cells[block].inverse_length[i] = most


def _close(sides: Records, rows: Indices, first: int, last: int) -> None:
    """Make every side of some blocks a spare one, which faces itself."""
    own, lanes = sides[rows[first] : rows[last]], np.arange(LANES)
    blocks = np.repeat(np.arange(first, last), np.diff(rows[first : last + 1]))
    own["neighbour"] = blocks[:, None] * LANES + lanes
    own["twin"] = np.arange(rows[first], rows[last])[:, None] * LANES + lanes


@compiled
def _reach(near: HalfFaces, far: HalfFaces, inner: Mask) -> Floats:
    """From centroid to centroid, by way of the face's frame."""
    reach = np.zeros((len(inner), 2))
    for k in rolled(len(inner)):
        if inner[k]:
            across, along = in_face_frame(far.normals, far.arms, k)
            (nx, ny), (x, y) = planar(near.normals, k), planar(near.arms, k)
            reach[k, 0], reach[k, 1] = x + across * nx - along * ny, y + across * ny + along * nx
    return reach


@compiled
def _fill(
    sides: Records, links: tuple[Indices, Indices, Indices], halves: HalfFaces, fits: Floats
) -> None:
    (places, twins, neighbours), (lengths, normals, arms) = links, halves
    for k in rolled(len(places)):
        side, i = sides[places[k] // LANES], places[k] % LANES
        side.twin[i], side.neighbour[i], side.length[i] = twins[k], neighbours[k], lengths[k]
        side.nx[i], side.ny[i] = planar(normals, k)
        side.arm_x[i], side.arm_y[i] = planar(arms, k)
        side.fit_x[i], side.fit_y[i] = planar(fits, k)
