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

BATCH = 2_000  # cells, whose arrays stay in the cache


def hybrid_blocks(
    geometry: SchemeGeometry, conductivity: Floats, two_point: Floats
) -> Iterator[tuple[Indices, Indices, Floats, Floats]]:
    """Yield n cells of m sides, their half-faces (m, n), and the two terms of A (m, m, n)."""
    hybrid, offsets = np.flatnonzero(geometry.hybrid), geometry.mesh.cell_offsets
    sizes = offsets[hybrid + 1] - offsets[hybrid]
    for size in np.unique(sizes):
        alike = hybrid[sizes == size]
        for cells in np.array_split(alike, -(-len(alike) // BATCH)):
            halves = offsets[cells] + np.arange(size)[:, None]
            normals = vectors_at(geometry.halves.normals, halves)
            normals *= geometry.halves.areas[halves][:, None]
            arms = vectors_at(
                geometry.arms(halves.ravel()), np.arange(halves.size).reshape(size, -1)
            )
            moments = np.einsum("hin,hjn->ijn", normals, arms)
            gradient = np.einsum("ijn,hjn->hin", _inverse(moments), normals)
            remainder = np.eye(size)[..., None] - np.einsum("hin,gin->hgn", arms, gradient)
            local = np.ascontiguousarray(np.moveaxis(conductivity[cells], 0, -1))
            driven = (
                np.einsum("hin,ijn->hjn", normals, local) if local.ndim == 3 else normals * local
            )
            exact = np.einsum("hin,gin->hgn", driven, gradient)
            stable = np.einsum("khn,kgn->hgn", two_point[halves][:, None] * remainder, remainder)
            yield cells, halves, _symmetric(exact), _symmetric(stable)


def vectors_at(vectors: Floats, places: Indices) -> Floats:
    """Those at the `places`, with their components along the last axis but one."""
    return np.ascontiguousarray(np.swapaxes(vectors.take(places, axis=0), -1, -2))


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.swapaxes(0, 1)) / 2


def _inverse(matrices: Floats) -> Floats:
    if len(matrices) == 1:
        return 1 / matrices
    (a, b), (c, d) = matrices
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)
