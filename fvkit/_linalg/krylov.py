"""Nonsymmetric systems, by BiCGStab with a preconditioner that is kept while it serves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._linalg.direct import Solve, factor
from fvkit._linalg.petsc import DistributedSolver
from fvkit._mpi import IndexMap
from fvkit.errors import SolverError

_ALWAYS_FACTORED = 1_500  # unknowns
# Up to these sizes a factorisation beats multigrid, for a few matrices and for many.
FACTORED_ONCE, _FACTORED_OFTEN = 60_000, 600_000
_ITERATIONS = {"jacobi": 30, "multigrid": 60, "factors": 8}
_FRESH = {"jacobi": 30, "multigrid": 30, "factors": 2}  # applications that a new one would take
_SET_UP = 40  # what a new one costs, in applications


class KrylovSolver:
    """Solves with a sequence of similar matrices. The caller checks the true residual.

    `blocks` has a column for each cell, with the rows of its unknowns. Small systems and `chains`,
    as in 1D, are factored each time. Others try block Jacobi, which suits short time steps, and
    then factors or PyAMG's multigrid. Costs are counted and not timed, so that runs repeat.
    """

    def __init__(
        self, index_map: IndexMap, blocks: Indices | None, *, reused: bool, chains: bool = False
    ) -> None:
        self._index_map, self._blocks, self._reused, self._chains = (
            index_map,
            blocks,
            reused,
            chains,
        )
        self._methods: list[str] = []  # the present one, and then those to fall back on
        self._preconditioner: Solve | None = None
        self._made_for: Any = None
        self._lost = self.iterations = 0

    @property
    def method(self) -> str:
        return self._methods[0] if self._methods else "factors"

    def __call__(
        self, matrix: sparse.csr_array, rhs: Floats, weights: Floats, reduction: float
    ) -> Floats:
        """Return x, with ``weights * residual`` cut by `reduction` in norm."""
        size = len(rhs)
        if not self._index_map.is_serial or size <= _ALWAYS_FACTORED or self._chains:
            if self._made_for is not matrix:
                self._preconditioner, self._made_for = self._exact(matrix, weights), matrix
            assert self._preconditioner is not None
            return self._preconditioner(rhs)
        if not self._methods:
            large = size > (_FACTORED_OFTEN if self._reused else FACTORED_ONCE)
            self._methods = ["jacobi"] * self._reused + ["multigrid"] * large + ["factors"]
        while True:
            if self._preconditioner is None or (
                self._lost > _SET_UP and self._made_for is not matrix
            ):
                self._preconditioner, self._made_for, self._lost = self._prepare(matrix), matrix, 0
            if (solution := self._iterate(matrix, rhs, weights, reduction)) is not None:
                return solution
            if self._made_for is matrix and self._methods == ["factors"]:
                self._preconditioner = self._exact(matrix, weights)  # with full pivoting
                return self._preconditioner(rhs)
            self._methods = self._methods[self._made_for is matrix :]
            self._preconditioner = None

    def _exact(self, matrix: sparse.csr_array, weights: Floats) -> Solve:
        if not self._index_map.is_serial:
            inverse = self._block_inverse(matrix)
            # PETSc's multigrid is for one unknown, and fails on rows that stand alone.
            scaled, rows = inverse @ matrix, self._index_map
            plain = not rows.any(np.diff(scaled.indptr) < 2) and np.shape(self._blocks)[:1] <= (1,)
            solver = DistributedSolver(scaled, False, rows, multigrid=plain)
            return lambda rhs: solver(inverse @ rhs, 1e-10)
        entries = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        solve = factor(
            sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape), False
        )
        return lambda rhs: solve(rhs * weights)

    def _prepare(self, matrix: sparse.csr_array) -> Solve:
        self._preconditioner = None  # its memory is needed
        inverse = self._block_inverse(matrix)
        if self.method == "jacobi":
            return inverse.dot
        if self.method == "factors":
            solve = factor(inverse @ matrix, False, on_diagonal=True)
        else:  # multigrid wants each row in its own scale
            inverse = sparse.diags_array(np.abs(matrix.diagonal())) @ inverse
            solve = _multigrid(inverse @ matrix)
        return lambda rhs: solve(inverse @ rhs)

    def _iterate(
        self, matrix: sparse.csr_array, rhs: Floats, weights: Floats, reduction: float
    ) -> Floats | None:
        from scipy.sparse.linalg import LinearOperator, bicgstab

        def operator(apply: Callable[[Floats], Floats]) -> Any:
            return LinearOperator(matrix.shape, apply, dtype=float)

        def precondition(residual: Floats) -> Floats:
            assert self._preconditioner is not None
            self.iterations += 1
            return self._preconditioner(residual / weights)

        before, loads = self.iterations, weights * rhs
        size = float(np.abs(loads).max()) or 1.0
        solution, failed = bicgstab(
            operator(lambda x: weights * (matrix @ x)),
            loads / size,
            rtol=reduction,
            maxiter=_ITERATIONS[self.method],
            M=operator(precondition),
        )
        self._lost += max(self.iterations - before - _FRESH[self.method], 0)
        return None if failed or not np.isfinite(solution).all() else solution * size

    def _block_inverse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The inverse of each cell's own block, and of the diagonal in the other rows."""
        diagonal = matrix.diagonal()
        scales = 1 / np.where(diagonal != 0, diagonal, 1)
        if self._blocks is None or len(self._blocks) == 1:
            return sparse.diags_array(scales, format="csr")
        rows, columns = np.broadcast_arrays(self._blocks.T[:, :, None], self._blocks.T[:, None, :])
        blocks = np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        sizes = np.abs(blocks).max(axis=2, keepdims=True)
        blocks = blocks / np.where(sizes > 0, sizes, 1)
        singular = ~(np.abs(np.linalg.det(blocks)) > 1e-200)
        blocks[singular] = np.eye(len(self._blocks))
        inverses = np.linalg.inv(blocks) / np.where(sizes > 0, sizes, 1).mT
        scales[self._blocks.ravel()] = 0
        by_block = sparse.csr_array(
            (inverses.ravel(), (rows.ravel(), columns.ravel())), matrix.shape
        )
        return sparse.csr_array(by_block + sparse.diags_array(scales))


def _multigrid(matrix: sparse.csr_array) -> Solve:
    import pyamg

    matrix = sparse.csr_array(matrix)
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    strength = ("classical", {"theta": 0.25, "norm": "min"})
    try:
        levels = pyamg.ruge_stuben_solver(
            sparse.csr_matrix(parts, matrix.shape), strength, max_coarse=500, coarse_solver="splu"
        )
    except (ValueError, RuntimeError) as error:
        raise SolverError(f"Multigrid could not be set up: {error}") from error
    return levels.aspreconditioner().matvec
