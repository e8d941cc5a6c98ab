"""A mesh as the explicit kernels see it: renumbered for locality, with its exchanges.

An exchange is a boundary face, or any other way in or out of a cell, such as a well. They come
after the inner faces, and the state beyond exchange k is entry ``n_cells + k`` of the solution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.gradients import in_face_frame, least_squares, planar
from fvkit._jit.compiler import compiled
from fvkit._mpi import IndexMap
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import HalfFaces
from fvkit.mesh._ordering import inverse


class Stencil(NamedTuple):
    """Connectivity. Indices are unsigned, so that the kernels need not test for negative ones."""

    n_inner: int
    left: Indices
    right: Indices  # an open exchange has its own cell on both sides
    offsets: Indices  # cell c has the sides offsets[c]:offsets[c + 1]
    sides: Indices  # twice the face, plus one if the cell is on its right
    inverse_capacities: Floats
    n_faces: int  # inner faces and boundary faces; the extra exchanges follow


class FaceSizes(NamedTuple):
    """The sizes of the inner faces, for the numerical fluxes that need them."""

    areas: Floats
    widths: Floats  # of the smaller cell; negative if the normal points down its axis


class SideGeometry(NamedTuple):
    """The geometry of a linear reconstruction, with an entry for each side."""

    neighbours: Indices  # whose value bounds the cell's
    weights: Floats  # the gradient is the sum of these times the neighbours' differences
    arms: Floats  # from the centroid to the face


@dataclass(frozen=True, eq=False)
class ExchangeLinks:
    """The ways in and out: the boundary faces, and then one for each of the `extra` cells."""

    extra: Indices
    open: Mask  # the state outside is the cell's own
    closed: Mask  # nothing is carried through, though a flux may be imposed


@dataclass(frozen=True, eq=False)
class CellGraph:
    """A stencil, and where its parts come from."""

    mesh: Mesh
    stencil: Stencil
    faces: Indices  # the mesh's number for each face that has one
    exchanges: Indices  # which of all the exchanges this graph has
    closed: Indices  # faces

    @cached_property
    def index_map(self) -> IndexMap:
        """How the cells, in the graph's order, are shared among ranks."""
        return self.mesh._cell_map.subset(self.mesh._order)

    @cached_property
    def axes(self) -> list[int]:
        """Those along which the faces look: one for cells in a line, or else both."""
        normals = self.mesh.face_normals
        crossed = (np.abs(parts[self.faces]) > 1e-7 for parts in normals.T)
        return [axis for axis, flags in enumerate(crossed) if flags.any()] or [0]

    def cell_of(self, row: int | None) -> int | None:
        """The mesh's number for one of the graph's cells."""
        return None if row is None else int(self.mesh._order[row])

    def by_cell(self, on_left: Floats, on_right: Floats) -> Floats:
        """Sum over each cell's faces a value that depends on which side the cell is."""
        return np.asarray(_sum_sides(self.stencil.offsets, self.stencil.sides, on_left, on_right))

    @cached_property
    def sources(self) -> Indices:
        """The number of each face among the mesh's faces and then the extra exchanges."""
        n_boundary = len(self.mesh.boundary_faces)
        extra = self.exchanges[self.exchanges >= n_boundary] - n_boundary
        return np.concatenate([self.faces, self.mesh.n_faces + extra])

    def sizes(self) -> FaceSizes:
        """Measure the inner faces."""
        mesh, stencil = self.mesh, self.stencil
        inner = self.faces[: stencil.n_inner]
        areas = np.pad(mesh.face_areas[self.faces], (0, len(stencil.left) - len(self.faces)))
        widths = 2 / (stencil.inverse_capacities * self.by_cell(areas, areas))
        least = np.minimum(widths[stencil.left[: len(inner)]], widths[stencil.right[: len(inner)]])
        signed = np.copysign(least, mesh.face_normals[inner].sum(axis=1))
        return FaceSizes(areas[: len(inner)], signed)

    def slopes(self) -> SideGeometry:
        """Fit gradients by least squares over the inner faces."""
        mesh, stencil, n_inner = self.mesh, self.stencil, self.stencil.n_inner
        halves = mesh._topology.face_halves[self.faces]
        near, far = mesh._half_faces(halves[:, 0]), mesh._half_faces(halves[:n_inner, 1])
        # Only a state that is imposed on the boundary may widen the bounds of its cell.
        beyond = stencil.right.copy()
        for unseen in (self.closed, slice(len(halves), None)):
            beyond[unseen] = stencil.left[unseen]
        arms, reach = np.zeros((2, len(stencil.sides), 2))
        _measure_sides(stencil.sides, near, far, arms, reach)
        neighbours = np.column_stack([beyond, stencil.left]).ravel()[stencil.sides]
        return SideGeometry(neighbours, least_squares(stencil.offsets, reach), arms)


def build_graph(
    mesh: Mesh, capacities: Floats, exchanges: ExchangeLinks, chosen: Mask | None = None
) -> CellGraph:
    """Connect the cells through all faces and exchanges, or the `chosen` ones (faces, extras)."""
    n_cells, places = mesh.n_cells, inverse(mesh._order)
    if chosen is None:
        chosen = np.ones(mesh.n_faces + len(exchanges.extra), bool)
    inner = np.flatnonzero(chosen[: mesh.n_faces] & (mesh.face_cells[:, 1] >= 0))
    pairs = places[mesh.face_cells[inner]]
    by_cell = _group(np.minimum(*pairs.T), n_cells)[1]
    inner, pairs = inner[by_cell], pairs[by_cell]

    boundary = mesh.boundary_faces
    kept = np.flatnonzero(np.concatenate([chosen[boundary], chosen[mesh.n_faces :]]))
    hosts = places[np.concatenate([mesh.face_cells[boundary, 0], exchanges.extra])[kept]]
    left = np.concatenate([pairs[:, 0], hosts])
    beyond = np.where((exchanges.open | exchanges.closed)[kept], hosts, n_cells + kept)
    right = np.concatenate([pairs[:, 1], beyond])

    # An exchange has no cell on its right, so those sides are grouped last and dropped.
    # A cell has its sides in the mesh's order of faces, so it sums alike on any number of ranks.
    owners = np.column_stack([left, np.concatenate([pairs[:, 1], np.full(len(kept), n_cells)])])
    listed = np.append(inverse(by_cell), np.arange(len(inner), len(left), dtype=np.int32))
    offsets, sides = _group(owners.take(listed, axis=0).ravel().astype(np.int32), n_cells + 1)
    offsets, sides = offsets[:-1].astype(np.uint32), sides[: offsets[-2]]
    sides = (2 * listed.take(sides >> 1) + (sides & 1)).astype(np.uint32)
    left, right = left.astype(np.uint32), right.astype(np.uint32)
    faces = np.concatenate([inner, boundary[kept[kept < len(boundary)]]])
    inverses = 1 / capacities[mesh._order]
    stencil = Stencil(len(inner), left, right, offsets, sides, inverses, len(faces))
    closed = len(inner) + np.flatnonzero(exchanges.closed[kept])
    return CellGraph(mesh, stencil, faces, kept, closed)


@compiled
def _group(keys: Indices, n_keys: int) -> tuple[Indices, Indices]:
    """Sort by counting: where each key's entries start, and the entries."""
    starts = np.zeros(n_keys + 1, np.int64)
    for key in keys:
        starts[key + 1] += 1
    starts = np.cumsum(starts)
    filled, entries = starts.copy(), np.empty(len(keys), np.int32)
    for entry, key in enumerate(keys):
        entries[filled[key]] = entry
        filled[key] += 1
    return starts, entries


@compiled
def _sum_sides(offsets: Indices, sides: Indices, on_left: Floats, on_right: Floats) -> Floats:
    sums = np.empty(len(offsets) - 1)
    for cell in range(len(sums)):
        total = 0.0
        for entry in range(offsets[cell], offsets[cell + 1]):
            left, right = on_left[sides[entry] >> 1], on_right[sides[entry] >> 1]
            total += right if sides[entry] & 1 else left
        sums[cell] = total
    return sums


@compiled
def _measure_sides(
    sides: Indices, near: HalfFaces, far: HalfFaces, arms: Floats, reach: Floats
) -> None:
    """Fill in the vectors from each side's centroid to its face, and to the centroid beyond."""
    (_, near_normals, near_arms), (_, far_normals, far_arms) = near, far
    for entry, side in enumerate(sides):
        face, on_right = side >> 1, side & 1
        if face < len(near_arms):
            arms[entry, 0], arms[entry, 1] = planar(far_arms if on_right else near_arms, face)
        if face < len(far_arms):
            one = in_face_frame(near_normals, near_arms, face)
            other = in_face_frame(far_normals, far_arms, face)
            across, along = one[0] + other[0], one[1] + other[1]
            nx, ny = planar(far_normals if on_right else near_normals, face)
            reach[entry, 0], reach[entry, 1] = across * nx - along * ny, across * ny + along * nx
