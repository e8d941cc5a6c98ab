"""Sparse linear solvers, chosen by size and symmetry."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit.errors import SolverError
from fvkit.operators._background import Solve, interruptibly
from fvkit.operators._cholesky import blocked_solve

# Up to these sizes a factorisation beats multigrid, for one right-hand side and for many.
_DIRECT_ONCE = 50_000
_DIRECT_OFTEN = 1_200_000
# Beyond this size a factorisation takes too much memory to be the way out of slow convergence.
_DIRECT_AT_MOST = 6_000_000
_BLOCKED_FROM = 30_000  # entries

_PATIENCE = 50  # iterations that multigrid may need while a factorisation is possible
_MAX_ITERATIONS = 2_000
_TRIAL = 12  # iterations from which the rate of convergence is judged


class LinearSolver:
    """Solves ``matrix @ x = b`` for any number of `b`. The caller checks the true residual.

    The solver takes the matrix over, and rescales it in place.

    A symmetric matrix must be positive definite. Large ones go to conjugate gradients with
    Ruge-Stüben multigrid, and are factored after all if that converges slowly, as it does under
    strong anisotropy.
    """

    def __init__(self, matrix: sparse.csr_array, symmetric: bool, reused: bool = False) -> None:
        # Scaled by a power of two, so that units change nothing and products cannot overflow.
        self._scale = _power_of_two(matrix.diagonal())
        matrix.data /= self._scale
        self._matrix = matrix
        self._symmetric, self._reused = symmetric, reused
        self._factors: Callable[[Floats], Floats] | None = None
        self.iterations = 0
        size = matrix.shape[0]
        small = size <= (_DIRECT_OFTEN if reused else _DIRECT_ONCE)
        chain = matrix.nnz <= 3 * size  # as in 1D, where there is no fill
        if small or chain or not symmetric:
            self._factor()
        else:
            self._cycle = _multigrid(self._matrix)

    @property
    def method(self) -> str:
        return "direct" if self._factors else "multigrid"

    def __call__(self, rhs: Floats, reduction: float = 1e-12) -> Floats:
        """Return x, with a residual that an iterative method has cut by `reduction`."""
        size = _power_of_two(rhs)
        solution = None if self._factors else self._iterate(rhs / size, reduction)
        if solution is None:
            solution = (self._factors or self._factor())(rhs / size)
        return solution * (size / self._scale)

    def _factor(self) -> Callable[[Floats], Floats]:
        vars(self).pop("_cycle", None)
        try:
            factor = partial(_cholesky, reused=self._reused) if self._symmetric else _lu
            self._factors = interruptibly(factor, self._matrix)
        except (RuntimeError, ValueError) as error:
            raise SolverError(
                "The linear system is singular to working precision. Look for a region that the "
                "coefficients cut off, or for a contrast of more than about 1e14."
            ) from error
        return self._factors

    def _iterate(self, rhs: Floats, reduction: float) -> Floats | None:
        """Run preconditioned conjugate gradients, or return None if a factorisation is better."""
        can_factor = len(rhs) <= _DIRECT_AT_MOST
        solution, residual, direction = np.zeros_like(rhs), rhs.copy(), np.zeros_like(rhs)
        norms, previous = [_dot(rhs, rhs) ** 0.5], 1.0
        while norms[-1] > reduction * norms[0] and len(norms) <= _MAX_ITERATIONS:
            if can_factor and len(norms) > _TRIAL:
                rate = (norms[-1] / norms[-1 - _TRIAL // 2]) ** (2 / _TRIAL)
                if not norms[-1] * min(rate, 1) ** (_PATIENCE - len(norms)) <= reduction * norms[0]:
                    return None
            smoothed = self._cycle(residual)
            product = _dot(residual, smoothed)
            direction *= product / previous
            direction += smoothed
            image = self._matrix @ direction
            step = product / _dot(direction, image)
            solution += step * direction
            residual -= step * image
            norms.append(_dot(residual, residual) ** 0.5)
            previous = product
            self.iterations += 1
        return solution if np.isfinite(norms[-1]) else None


def _cholesky(matrix: sparse.csr_array, reused: bool) -> Solve:
    import qdldl

    upper = sparse.csc_matrix(sparse.tril(matrix, format="csr").T)
    factors = qdldl.Solver(upper, upper=True)
    return blocked_solve(factors) if reused and upper.nnz > _BLOCKED_FROM else factors.solve


def _lu(matrix: sparse.csr_array) -> Solve:
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc()).solve


def _dot(a: Floats, b: Floats) -> Any:
    # Not BLAS, whose sum depends on the number of threads.
    return np.einsum("i,i->", a, b)


def _power_of_two(values: Floats) -> float:
    return float(np.ldexp(1.0, np.frexp(max(values.max(), -values.min()))[1]))


def _multigrid(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    import pyamg

    hierarchy = pyamg.ruge_stuben_solver(
        sparse.csr_matrix(matrix),
        # Positive entries, which hybrid cells bring, are not strong connections.
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        max_coarse=2_000,
        coarse_solver="splu",
    )
    return hierarchy.aspreconditioner().matvec
