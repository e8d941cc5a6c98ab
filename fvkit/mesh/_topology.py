"""Which cells, faces and vertices touch.

A half-face is one cell's side of a face. Half-face `h` of a polygon runs from vertex `h` to the
next one anticlockwise, so half-faces and vertices share the same offsets. In 1D it is the vertex.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fvkit._arguments import Indices, frozen
from fvkit._compiled import compiled


@dataclass(frozen=True, eq=False)
class Topology:
    """Connectivity, as flat arrays of 32-bit indices."""

    dim: int
    offsets: Indices  # cell c owns half-faces offsets[c]:offsets[c + 1]
    vertices: Indices  # where each half-face starts
    faces: Indices  # the face of each half-face
    face_halves: Indices  # (n_faces, 2); the second is -1 on the boundary

    @cached_property
    def cells(self) -> Indices:
        """The cell of each half-face."""
        sizes = np.diff(self.offsets)
        return frozen(np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))

    @cached_property
    def face_cells(self) -> Indices:
        return frozen(np.where(self.face_halves >= 0, self.cells[self.face_halves], -1))

    @cached_property
    def boundary(self) -> Indices:
        return frozen(np.flatnonzero(self.face_halves[:, 1] < 0))

    def ends(self, halves: Indices) -> Indices:
        """The vertices of half-faces, with shape (n, dim)."""
        if self.dim == 1:
            return self.vertices[halves, None]
        cells = self.cells[halves]
        following = np.where(halves + 1 < self.offsets[cells + 1], halves + 1, self.offsets[cells])
        return np.column_stack([self.vertices[halves], self.vertices[following]])

    def twins(self, halves: Indices) -> Indices:
        """The half-faces opposite `halves`, with -1 on the boundary."""
        first, second = self.face_halves[self.faces[halves]].T
        return np.where(first == halves, second, first)

    def halves_of(self, cells: Indices) -> tuple[Indices, Indices]:
        """The half-faces of `cells`, and for each one the place of its cell in `cells`."""
        starts = self.offsets[cells]
        return ranges(starts, self.offsets[cells + 1] - starts)

    def seams(self) -> tuple[Indices, Indices]:
        """The vertices of the periodic faces on their first side, and their images on the other."""
        first, second = self.face_halves[self.face_halves[:, 1] >= 0].T
        here, there = self.ends(first), self.ends(second)[:, ::-1]
        apart = (here != there).any(axis=1)
        return here[apart], there[apart]

    def joined(self, kept: Indices, dropped: Indices) -> tuple["Topology", Indices]:
        """Glue boundary faces in pairs; also return the new number of each old face."""
        face_halves = self.face_halves.copy()
        face_halves[kept, 1] = face_halves[dropped, 0]
        stays = np.ones(len(face_halves), bool)
        stays[dropped] = False
        renumbered = np.cumsum(stays, dtype=np.int32) - 1
        renumbered[dropped] = renumbered[kept]
        faces = frozen(renumbered[self.faces])
        return replace(self, faces=faces, face_halves=frozen(face_halves[stays])), renumbered


def ranges(starts: Indices, sizes: Indices) -> tuple[Indices, Indices]:
    """Return runs of consecutive numbers one after another, and the run that each belongs to."""
    owners = np.repeat(np.arange(len(starts)), sizes)
    return (starts - np.cumsum(sizes) + sizes)[owners] + np.arange(len(owners)), owners


def connect(dim: int, offsets: Indices, vertices: Indices) -> tuple[Topology, Indices]:
    """Find the faces, numbered as the cells meet them.

    Also returns the half-faces that found their face already shared by two cells.
    """
    following = vertices
    if dim == 2:
        following = np.roll(vertices, -1)
        following[offsets[1:] - 1] = vertices[offsets[:-1]]
    faces, face_halves, crowded = _pair_half_faces(vertices, following)
    arrays = map(frozen, (offsets, vertices, faces, face_halves))
    return Topology(dim, *arrays), np.flatnonzero(crowded)


@compiled
def _pair_half_faces(starts: Indices, ends: Indices) -> tuple[Indices, Indices, Indices]:
    # Each vertex heads a short chain of the faces whose lower vertex it is.
    size = len(starts)
    head = np.full(starts.max() + 1, -1, np.int32)
    chain = np.empty((size, 2), np.int32)  # upper vertex, next face
    faces = np.empty(size, np.int32)
    face_halves = np.empty((size, 2), np.int32)
    crowded = np.zeros(size, np.int8)
    n_faces = 0
    for half in range(size):
        low, high = min(starts[half], ends[half]), max(starts[half], ends[half])
        face = head[low]
        while face >= 0 and chain[face, 0] != high:
            face = chain[face, 1]
        if face < 0:
            face = n_faces
            n_faces += 1
            chain[face, 0], chain[face, 1] = high, head[low]
            head[low] = face
            face_halves[face, 0], face_halves[face, 1] = half, -1
        elif face_halves[face, 1] < 0:
            face_halves[face, 1] = half
        else:
            crowded[half] = 1
        faces[half] = face
    return faces, face_halves[:n_faces].copy(), crowded
