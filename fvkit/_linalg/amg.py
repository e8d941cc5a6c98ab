"""A V-cycle of algebraic multigrid, to precondition conjugate gradients."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._linalg.coarsening import interpolation
from fvkit._linalg.direct import factor
from fvkit._linalg.gauss_seidel import Smoother, smoother_for
from fvkit._linalg.products import multiply, product_by_blocks

_COARSEST = 1_000  # unknowns
_LEAST_COARSENING = 0.9


@dataclass(frozen=True, eq=False)
class _Level:
    smoother: Smoother
    prolongation: sparse.csr_array


class Multigrid:
    """Maps a residual to a correction. The map is symmetric and positive definite."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._levels: list[_Level] = []
        while matrix.shape[0] > _COARSEST:
            coarse, prolongation = interpolation(matrix)
            if not 0 < coarse.mean() < _LEAST_COARSENING:
                break
            coarser = product_by_blocks(prolongation.T.tocsr(), matrix, prolongation)
            self._levels.append(_Level(smoother_for(matrix, coarse), prolongation))
            matrix = coarser
        self._solve_coarsest = factor(matrix, symmetric=False)

    def __call__(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels):
            return self._solve_coarsest(rhs)
        level, x, residual = self._levels[depth], np.empty_like(rhs), np.empty_like(rhs)
        level.smoother.forward(rhs, x, residual)
        coarse = level.prolongation.T @ residual
        del residual
        multiply(level.prolongation, self(coarse, depth + 1), x, add=True)
        level.smoother.backward(rhs, x)
        return x
