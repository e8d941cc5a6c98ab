"""Sparse linear solvers, chosen by size and symmetry."""

from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._linalg.amg import AuxiliarySpace, Multigrid
from fvkit._linalg.direct import Solve, factor
from fvkit._linalg.jacobi_cg import JacobiCG, is_storage_dominated
from fvkit._linalg.krylov import FACTORED_ONCE, KrylovSolver
from fvkit._linalg.petsc import DistributedSolver
from fvkit._linalg.products import inner, multiply, power_of_two
from fvkit._linalg.red_black import RedBlackReduction, reduce_red_black
from fvkit._mpi import SERIAL_MAP, IndexMap

# Up to these sizes a factorisation beats multigrid, for one right-hand side and for many.
_DIRECT_ONCE = 50_000
_DIRECT_OFTEN = 1_200_000
# Beyond this size a factorisation takes too much memory to be the way out of slow convergence.
_DIRECT_AT_MOST = 6_000_000
_JACOBI_CG_FROM = 30_000

# Rows are wider than this on average only under the penalty of strong anisotropy. The factors then
# grow as the square of the width, which is counted in units of `_USUAL_ROW`.
_WIDE_ROW, _USUAL_ROW = 16, 8

_PATIENCE = 80  # iterations that multigrid may need while a factorisation is possible
_MAX_ITERATIONS = 2_000
_TRIAL = 12  # iterations from which the rate of convergence is judged

# Costs, in iterations of `JacobiCG`. The clock is not asked, so that runs can be repeated.
_FACTOR_COST = 5  # times the root of the size
_DIRECT_SOLVE_COST = 12  # beyond that of a projection
_MULTIGRID_COST = 400  # of its set-up, and again of each solve


def solver_for(
    matrix: sparse.csr_array, symmetric: bool, index_map: IndexMap, **hints: Any
) -> "Solver":
    """Return a `LinearSolver` with these `hints`, or PETSc's if the rows are distributed."""
    if index_map.is_serial:
        return LinearSolver(matrix, symmetric, **hints)
    return DistributedSolver(matrix, symmetric, index_map)


class LinearSolver:
    """Solves ``matrix @ x = b`` for any number of `b`. The caller checks the true residual.

    The solver takes the matrix over, and rescales it in place. A matrix is `reused` if it will
    serve many solves, and a `linear_step` if it is that of a time step of a linear problem.
    Multigrid starts from the auxiliary `space`, if there is one.

    A symmetric matrix must be positive definite. Large ones go to conjugate gradients with
    Ruge-Stüben multigrid, and are factored after all if that converges slowly, as it does under
    strong anisotropy. Those of short time steps get Jacobi-CG first, until these have lost
    as much time as the set-up of the other method takes. Large matrices that are not symmetric go
    to a `KrylovSolver`.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        symmetric: bool,
        reused: bool = False,
        linear_step: bool = False,
        space: AuxiliarySpace | None = None,
    ) -> None:
        # Scaled by a power of two, so that units change nothing and products cannot overflow.
        self._scale = power_of_two(matrix.diagonal())
        matrix.data /= self._scale
        self._matrix = matrix
        self._symmetric, self._reused, self._space = symmetric, reused, space
        self._factors: Solve | None = None
        self._cycle: Multigrid | None = None
        self._jacobi_cg: JacobiCG | None = None
        self._reduction: RedBlackReduction | None = None
        self.iterations = 0  # of multigrid
        self._size = size = matrix.shape[0]
        iterable = symmetric and matrix.nnz > 3 * size  # a chain, as in 1D, has no fill
        width = matrix.nnz / size
        self._fill = (width / _USUAL_ROW) ** 2 if width > _WIDE_ROW else 1.0
        self._can_factor = size * self._fill <= _DIRECT_AT_MOST
        limit = _DIRECT_OFTEN if reused else _DIRECT_ONCE
        if space and space.prolongation is not None:  # the factors are dear, and multigrid is good
            limit //= 3
        self._direct = not iterable or (size <= limit and self._can_factor)
        large_step = linear_step and iterable and size >= _JACOBI_CG_FROM
        self._by_jacobi = large_step and is_storage_dominated(matrix)
        self._is_new, self._lost = True, 0
        large = size > (_DIRECT_OFTEN if reused else 3 * FACTORED_ONCE) and matrix.nnz > 3 * size
        self._krylov = (
            KrylovSolver(SERIAL_MAP, None, reused=False) if large and not symmetric else None
        )

    @property
    def method(self) -> str:
        return "direct" if self._direct else "multigrid"

    def __call__(self, rhs: Floats, reduction: float = 1e-12, enough: float = 0.0) -> Floats:
        """Return x, with a residual that an iterative method has cut by `reduction`.

        A step in time also gives the sum of the residual's sizes that is `enough` for it.
        """
        if self._krylov:
            return (
                self._krylov(self._matrix, rhs, np.ones(len(rhs)), max(reduction, 1e-11))
                / self._scale
            )
        if self._is_new and (self._by_jacobi or not self._direct):
            # Not sooner, so that the caller can let go of the whole matrix.
            gone = self._space.eliminated if self._space else None
            self._reduction, self._matrix = reduce_red_black(self._matrix, gone)
        self._is_new, size = False, power_of_two(rhs)
        if self._reduction is None:
            return self._solve(rhs / size, reduction, enough / size) * (size / self._scale)
        kept = self._solve(self._reduction.reduce(rhs) / size, reduction, enough / size)
        solution = self._reduction.expand(kept * size, rhs)
        solution /= self._scale
        return solution

    def _solve(self, rhs: Floats, reduction: float, enough: float) -> Floats:
        solution = self._solve_by_jacobi(rhs, enough) if self._by_jacobi else None
        if solution is None and not self._direct:
            solution = self._solve_by_multigrid(rhs, reduction)
        if solution is None:
            self._direct, self._cycle = True, None
            self._factors = self._factors or factor(self._matrix, self._symmetric, self._reused)
            solution = self._factors(rhs)
        return solution

    def _solve_by_jacobi(self, rhs: Floats, enough: float) -> Floats | None:
        """Iterate without multigrid, or return None from the time when that does not pay."""
        self._jacobi_cg = self._jacobi_cg or JacobiCG(self._matrix)
        set_up, each = _MULTIGRID_COST, _MULTIGRID_COST
        if self._direct:
            set_up, each = int(_FACTOR_COST * self._size**0.5), _DIRECT_SOLVE_COST
        solution, count = self._jacobi_cg(rhs, enough, set_up + each - self._lost)
        self._lost = max(self._lost + count - each, 0)
        if solution is None:
            self._by_jacobi, self._jacobi_cg = False, None
        return solution

    def _solve_by_multigrid(self, rhs: Floats, reduction: float) -> Floats | None:
        """Run preconditioned conjugate gradients, or return None if a factorisation is better."""
        first = self._space.prolongation if self._space else None
        cycle = self._cycle = self._cycle or Multigrid(self._matrix, first)
        patience = _PATIENCE * (self._fill if self._size > 2 * _DIRECT_ONCE else 1)
        patience = min(patience, _MAX_ITERATIONS)
        solution, residual, direction = np.zeros_like(rhs), rhs.copy(), np.zeros_like(rhs)
        norms, previous = [inner(rhs, rhs) ** 0.5], 1.0
        while norms[-1] > reduction * norms[0] and len(norms) <= _MAX_ITERATIONS:
            if self._can_factor and len(norms) > _TRIAL:
                rate = (norms[-1] / norms[-1 - _TRIAL // 2]) ** (2 / _TRIAL)
                if not norms[-1] * min(rate, 1) ** (patience - len(norms)) <= reduction * norms[0]:
                    return None
            smoothed = cycle(residual)
            product = inner(residual, smoothed)
            direction *= product / previous
            direction += smoothed
            image = multiply(self._matrix, direction, out=smoothed)
            step = product / inner(direction, image)
            residual -= np.multiply(step, image, out=image)
            solution += np.multiply(step, direction, out=image)
            norms.append(inner(residual, residual) ** 0.5)
            previous = product
            self.iterations += 1
        return solution if np.isfinite(norms[-1]) else None


Solver = LinearSolver | DistributedSolver
