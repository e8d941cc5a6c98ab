"""Joining the sides of a mesh whose nodes are declared periodic."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, first, place
from fvkit.errors import MeshError
from fvkit.mesh._mesh import Mesh

# Positions agree when they are this close, relative to the length of a face.
_CLOSE = 1e-4


@dataclass(frozen=True, eq=False)
class Link:
    """A point (dim 0) or curve (dim 1) that copies another. A row is a copy and its original."""

    dim: int
    pairs: Indices


def joined(mesh: Mesh, links: Sequence[Link]) -> Mesh:
    """Return the mesh in which the boundary faces of linked curves are one."""
    nothing = np.empty((0, 2), np.int64)
    tips = np.concatenate([nothing, *(link.pairs for link in links if link.dim == 0)])
    found = [
        _face_pairs(mesh, _with_tips(mesh.points[link.pairs], mesh.points[tips]))
        for link in links
        if link.dim == 1 and len(link.pairs)
    ]
    pairs = np.concatenate([nothing, *found])
    pairs = pairs[np.unique(np.sort(pairs), axis=0, return_index=True)[1]]
    if len(pairs) == 0:
        raise MeshError("periodic=True, but no periodic curve of the mesh is on its boundary.")
    faces, uses = np.unique(pairs, return_counts=True)
    if (shared := first(uses > 1)) is not None:
        face = faces[shared]
        raise MeshError(
            f"The face at {place(mesh.face_centers[face])} is periodic with more than one other, "
            "so it cannot be joined. Give each curve a single periodic partner."
        )
    return mesh._joined(pairs[:, 1], pairs[:, 0])


def _with_tips(pairs: Floats, tips: Floats) -> Floats:
    """Add the linked points that move as the curve does: old files list its ends apart."""
    for pair in pairs[[0, len(pairs) // 2, -1]]:
        on_copy, on_original = np.linalg.norm(tips - pair, axis=2).T
        tips = tips[np.isclose(on_copy, on_original, rtol=1e-8, atol=0)]
    return np.concatenate([pairs, tips])


def _face_pairs(mesh: Mesh, pairs: Floats) -> Indices:
    """Match faces by position, which holds even where duplicated nodes were welded."""
    from scipy.spatial import KDTree

    boundary = mesh.boundary_faces
    lengths = mesh.face_areas[boundary]
    gaps, nearest = KDTree(pairs[:, 0]).query(mesh.points[mesh.face_vertices[boundary]])
    on_copy = gaps.max(axis=1) <= _CLOSE * lengths
    copies, lengths = boundary[on_copy], lengths[on_copy]
    images = pairs[nearest[on_copy], 1].mean(axis=1)
    gaps, nearest = KDTree(mesh.face_centers[boundary]).query(images)
    originals = boundary[nearest]
    fits = np.maximum(gaps, np.abs(mesh.face_areas[originals] - lengths)) <= _CLOSE * lengths
    if (unfit := first(~fits)) is not None:
        face = copies[unfit]
        raise MeshError(
            f"The periodic face at {place(mesh.face_centers[face])} has no partner of its length "
            "on the boundary. Only translated or rotated curves can be joined, not scaled ones."
        )
    return np.column_stack([copies, originals])
