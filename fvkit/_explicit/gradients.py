"""Least-squares gradients, and the geometry of the sides from which they are fitted."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled


@compiled
def planar(vectors: Floats, k: int) -> tuple[float, float]:
    """Row `k` as x and y, in 1D too."""
    return vectors[k, 0], vectors[k, 1] if vectors.shape[1] == 2 else 0.0


@compiled
def in_face_frame(normals: Floats, arms: Floats, k: int) -> tuple[float, float]:
    """Arm `k` across its face and along it. That frame holds across a periodic seam."""
    (nx, ny), (x, y) = planar(normals, k), planar(arms, k)
    return nx * x + ny * y, nx * y - ny * x


@compiled
def least_squares(offsets: Indices, reach: Floats) -> Floats:
    """Weights for a fit in which each neighbour counts by its inverse square distance."""
    weights = np.zeros_like(reach)
    for cell in range(len(offsets) - 1):
        xx = xy = yy = 0.0
        for side in range(offsets[cell], offsets[cell + 1]):
            x, y = reach[side, 0], reach[side, 1]
            square = x * x + y * y
            if square > 0:
                weights[side, 0], weights[side, 1] = x / square, y / square
                xx, xy, yy = xx + x * x / square, xy + x * y / square, yy + y * y / square
        determinant, trace = xx * yy - xy * xy, max(xx + yy, 1.0)
        if determinant > 1e-3 * trace * trace:
            xx, xy, yy = yy / determinant, -xy / determinant, xx / determinant
        else:  # the neighbours are in line, so only the slope along that line is known
            xx, xy, yy = xx / trace**2, xy / trace**2, yy / trace**2
        for side in range(offsets[cell], offsets[cell + 1]):
            x, y = weights[side, 0], weights[side, 1]
            weights[side, 0], weights[side, 1] = xx * x + xy * y, xy * x + yy * y
    return weights
