"""Which cells, faces and vertices touch.

A half-face is one cell's side of a face. Half-face `h` of a polygon runs from vertex `h` to the
next one anticlockwise, so half-faces and vertices share the same offsets. In 1D it is the vertex.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Indices, Mask, frozen
from fvkit._jit.compiler import compiled
from fvkit._jit.memory import prefetch_entries

_BATCH = 8192
_AHEAD = 24  # iterations, in which a scattered entry can come from memory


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
        cells = self.cells[self.face_halves]
        cells[self.boundary, 1] = -1
        return frozen(cells)

    @cached_property
    def boundary(self) -> Indices:
        return frozen(np.flatnonzero(self.face_halves[:, 1] < 0))

    def ends(self, halves: Indices) -> Indices:
        """The vertices of half-faces, with shape (n, dim)."""
        if self.dim == 1:
            return self.vertices[halves, None]
        ends = np.empty((len(halves), 2), np.int32)
        for batch in batches(len(halves)):
            some = halves[batch]
            cells = self.cells.take(some)
            is_last = some + 1 == self.offsets.take(cells + 1)
            following = np.where(is_last, self.offsets.take(cells), some + 1)
            ends[batch, 0], ends[batch, 1] = self.vertices.take(some), self.vertices.take(following)
        return ends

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


def batches(size: int) -> list[slice]:
    """Split a range into parts whose working arrays stay in the cache."""
    return [slice(start, start + _BATCH) for start in range(0, size, _BATCH)]


def connect(dim: int, offsets: Indices, vertices: Indices) -> tuple[Topology, Indices]:
    """Find the faces, numbered as the cells meet them.

    Also returns the half-faces that found their face already shared by two cells.
    """
    following = successors(offsets, vertices) if dim == 2 else vertices
    faces = np.minimum(vertices, following)
    bins, entries = np.zeros(faces.max() + 2, np.int32), np.empty((len(faces), 2), np.int32)
    n_faces = _match_in_bins(faces, vertices, following, bins, entries)
    del following, entries
    face_halves, crowded = np.full((n_faces, 2), -1, np.int32), np.zeros(len(faces), bool)
    _number_faces(faces, face_halves, crowded)
    arrays = map(frozen, (offsets, vertices, faces, face_halves))
    return Topology(dim, *arrays), np.flatnonzero(crowded)


def successors(offsets: Indices, values: NDArray[Any]) -> NDArray[Any]:
    """The vertex, or any other value, of the next half-face round each polygon."""
    following = np.roll(values, -1, axis=0)
    following[offsets[1:] - 1] = values[offsets[:-1]]
    return following


@compiled
def _match_in_bins(
    lows: Indices, starts: Indices, ends: Indices, bins: Indices, entries: Indices
) -> int:
    """Replace each half-face's lower vertex by the first half of its face; count the faces."""
    # A counting sort by lower vertex. Unlike in a hash table, no load waits for the one before.
    last, flat = len(lows) - 1, entries.ravel()
    for half in range(len(lows)):
        prefetch_entries((bins,), lows[min(half + _AHEAD, last)])
        bins[lows[half] + 1] += 1
    for low in range(1, len(bins)):
        bins[low] += bins[low - 1]
    for half in range(len(lows)):
        prefetch_entries((bins,), lows[min(half + 2 * _AHEAD, last)])
        prefetch_entries((flat,), 2 * bins[lows[min(half + _AHEAD, last)]])
        place = bins[lows[half]]
        entries[place, 0], entries[place, 1] = max(starts[half], ends[half]), half
        bins[lows[half]] = place + 1
    start = n_faces = 0
    for stop in bins:
        for place in range(start, stop):
            prefetch_entries((lows,), entries[min(place + _AHEAD, last), 1])
            first = start
            while entries[first, 0] != entries[place, 0]:
                first += 1
            lows[entries[place, 1]] = entries[first, 1]
            n_faces += first == place
        start = stop
    return n_faces


@compiled
def _number_faces(faces: Indices, face_halves: Indices, crowded: Mask) -> None:
    """Turn the first half-face of each face into the number of that face."""
    n_faces, last, flat = 0, len(faces) - 1, face_halves.ravel()
    for half in range(len(faces)):
        prefetch_entries((faces,), faces[min(half + 2 * _AHEAD, last)])
        prefetch_entries((flat,), 2 * faces[faces[min(half + _AHEAD, last)]])
        if faces[half] == half:
            faces[half], face_halves[n_faces, 0] = n_faces, half
            n_faces += 1
        else:
            face = faces[half] = faces[faces[half]]
            crowded[half] = face_halves[face, 1] >= 0
            if not crowded[half]:
                face_halves[face, 1] = half
