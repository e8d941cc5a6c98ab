"""Two coordinates for a flat mesh that was saved with three."""

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit.errors import MeshError

# How far from flat a mesh may be, relative to its size: room for single precision.
_FLATNESS = 1e-6


def flattened(points: Floats, vertices: Indices) -> Floats:
    """Return coordinates in the plane of the points that `vertices` uses, keeping lengths."""
    if points.shape[1] == 2 or not np.isfinite(points).all():
        return points  # the mesh itself names a point that is not finite
    used = np.zeros(len(points), bool)
    used[vertices] = True
    cloud = points if used.all() else points[used]
    if (size := np.abs(cloud).max()) > 1e100:
        raise MeshError(f"A coordinate of size {size:g} is too large to compute with.")
    extents = np.array([np.ptp(column) for column in cloud.T])
    # A mesh that is very thin in its own plane must not lose that direction.
    flat = 2 - np.argmin(extents[::-1])
    if extents[flat] <= _FLATNESS * np.median(extents):
        return np.delete(points, flat, axis=1)
    normal = _normal(cloud, _FLATNESS * extents.max())
    # The two axes that lie closest to the plane are tilted into it, about a point of the mesh.
    axes = np.delete(np.arange(3), 2 - np.argmax(np.abs(normal[::-1]).round(6)))
    basis, triangle = np.linalg.qr((np.eye(3) - np.outer(normal, normal))[:, axes])
    pivot = cloud[np.argmin(np.linalg.norm(cloud, axis=1))]
    return pivot[axes] + (points - pivot) @ (basis * np.sign(np.diag(triangle)))


def _normal(cloud: Floats, tolerance: float) -> Floats:
    centered = cloud - cloud.mean(axis=0)
    normal = np.linalg.svd(centered, full_matrices=len(cloud) < 3)[2][-1]
    heights = np.abs(centered @ normal)
    if heights.max() > tolerance:
        raise MeshError(
            f"The mesh is a curved surface: the point {place(cloud[np.argmax(heights)])} is "
            f"{heights.max():.3g} off its mean plane, but fvkit solves on flat meshes. If z is an "
            "elevation, save the mesh with z = 0 and give the elevation as a field."
        )
    return normal
