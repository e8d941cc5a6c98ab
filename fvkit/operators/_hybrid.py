"""The hybrid finite-volume fluxes of one cell (SUSHI: Eymard, Gallouët and Herbin, 2010).

With rows N = |σ| n and R = x_σ − x_K, the map G = (NᵀR)⁻¹ Nᵀ takes differences to a gradient, and
P = I − R G leaves what is not linear in them. The outward fluxes are F = A (u_K − u_σ), where

    A = N K G + Pᵀ diag(|σ| n·K n / d) P.

The first term is exact for linear solutions. The second vanishes on them and makes A positive
definite; its weights are the two-point half-transmissibilities, to which A reduces on rectangles.
"""

from collections.abc import Iterator

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.operators._scheme_selection import SchemeGeometry


def hybrid_blocks(
    geometry: SchemeGeometry, conductivity: Floats, two_point: Floats
) -> Iterator[tuple[Indices, Floats]]:
    """Yield, for each number of sides m, the half-faces (n, m) and the matrices A (n, m, m)."""
    cells = np.flatnonzero(geometry.hybrid)
    offsets = geometry.mesh.cell_offsets
    sizes = offsets[cells + 1] - offsets[cells]
    for size in np.unique(sizes):
        batch = cells[sizes == size]
        halves = offsets[batch, None] + np.arange(size)
        normals = geometry.halves.areas[halves, None] * geometry.halves.normals[halves]
        arms = geometry.arms(halves.ravel()).reshape(normals.shape)
        gradient = _inverse(normals.mT @ arms) @ normals.mT
        remainder = np.eye(size) - arms @ gradient
        local = conductivity[batch]
        driven = normals @ local if local.ndim == 3 else normals * local[:, None, None]
        blocks = driven @ gradient + remainder.mT @ (two_point[halves, None] * remainder)
        yield halves, (blocks + blocks.mT) / 2


def _inverse(matrices: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return 1 / matrices
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
