"""Nonsymmetric systems, by a Krylov method with a preconditioner that is kept while it serves."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._linalg.amg import Multigrid
from fvkit._linalg.direct import Solve, factor
from fvkit._linalg.gcr import minimise_residual
from fvkit._linalg.ilu import IncompleteFactors
from fvkit._linalg.ordering import Ordering
from fvkit._linalg.petsc import DistributedSolver
from fvkit._linalg.products import power_of_two
from fvkit._mpi import IndexMap
from fvkit.errors import SolverError

_ALWAYS_FACTORED, _CYCLED_FROM = 1_500, 8_000  # unknowns
FACTORED_ONCE = 60_000  # up to which a factorisation is the better for a few coupled systems


class _Costs(NamedTuple):
    """Of a preconditioner, in its own applications."""

    set_up: int
    patience: int  # for each digit, beyond which the next method is the cheaper


_COSTS = {"ilu": _Costs(30, 12), "multigrid": _Costs(40, 12), "factors": _Costs(40, 2)}
_COARSEST = 200  # unknowns, since that level is factored for each matrix
_LEAST_STORAGE = 0.02  # of the diagonal, for incomplete factors to be worth a try
_BEFORE_MULTIGRID = 4  # the patience with incomplete factors, while multigrid is yet to be tried


class KrylovSolver:
    """Solves with a sequence of similar matrices. The caller checks the true residual.

    `blocks` has a column for each cell, with the rows of its unknowns. Small systems and `chains`,
    as in 1D, are factored each time. Others try incomplete factors, which suit short time steps,
    then multigrid, and then whole factors. Costs are counted and not timed, so that runs repeat.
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
        self._is_scalar = blocks is None or len(blocks) == 1
        self._lost, self._pace = 0.0, np.inf  # the fewest iterations for a digit, since it was made
        self._ordering: Ordering | None = None
        self._ordered: tuple[Any, Any] = None, None  # the latest matrix, and that renumbered
        self.iterations = 0

    @property
    def method(self) -> str:
        return self._methods[0] if self._methods else "factors"

    @property
    def is_exact(self) -> bool:
        """Whether the solves so far have gone to the end, whatever reduction was asked for."""
        return not self._methods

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
            self._methods = self._candidates(matrix)
            self._ordering = Ordering.of(matrix) if self._is_scalar else None
        if (ordering := self._ordering) is None:
            return self._solve(matrix, rhs, weights, reduction)
        if self._ordered[0] is not matrix:
            self._ordered = matrix, ordering(matrix)
        rhs, weights = rhs.take(ordering.rows), weights.take(ordering.rows)
        return self._solve(self._ordered[1], rhs, weights, reduction).take(ordering.places)

    def _candidates(self, matrix: sparse.csr_array) -> list[str]:
        size, tries = matrix.shape[0], ["ilu"] * self._reused
        if size <= (_CYCLED_FROM if self._is_scalar or self._reused else FACTORED_ONCE):
            return [*tries, "factors"]
        stiff = self._is_scalar and matrix.sum() < _LEAST_STORAGE * matrix.trace()
        # Multigrid fails on some coupled equations. Incomplete factors then get more patience.
        return [*tries * (not stiff), "multigrid", *tries, "factors"]

    def _solve(
        self, matrix: sparse.csr_array, rhs: Floats, weights: Floats, reduction: float
    ) -> Floats:
        while True:
            stale = self._lost > _COSTS[self.method].set_up and self._made_for is not matrix
            if self._preconditioner is None or stale:
                self._preconditioner, self._made_for = self._prepare(matrix), matrix
                self._lost, self._pace = 0.0, np.inf
            if isinstance(self._preconditioner, _Cycle):
                self._preconditioner.follow(matrix)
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
            plain = not rows.any(np.diff(scaled.indptr) < 2) and self._is_scalar
            solver = DistributedSolver(scaled, False, rows, multigrid=plain)
            return lambda rhs: solver(inverse @ rhs, 1e-10)
        entries = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        solve = factor(
            sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape), False
        )
        return lambda rhs: solve(rhs * weights)

    def _prepare(self, matrix: sparse.csr_array) -> Solve:
        self._preconditioner = None  # its memory is needed
        if self.method == "ilu":
            return IncompleteFactors(matrix, None if self._is_scalar else self._blocks)
        if self.method == "multigrid" and self._is_scalar and (matrix.diagonal() > 0).all():
            return _Cycle(matrix)
        inverse = self._block_inverse(matrix)
        if self.method == "factors":
            solve = factor(inverse @ matrix, False, on_diagonal=True)
        else:  # multigrid wants each row in its own scale
            inverse = sparse.diags_array(np.abs(matrix.diagonal())) @ inverse
            solve = _Cycle(sparse.csr_array(inverse @ matrix))
        return lambda rhs: solve(inverse @ rhs)

    def _iterate(
        self, matrix: sparse.csr_array, rhs: Floats, weights: Floats, reduction: float
    ) -> Floats | None:
        assert self._preconditioner is not None
        patience = _COSTS[self.method].patience
        if self._methods[:2] == ["ilu", "multigrid"]:
            patience = _BEFORE_MULTIGRID
        most = int(patience * (2 - np.log10(max(reduction, 1e-16))))
        with np.errstate(all="ignore"):
            solution, count, reached = minimise_residual(
                matrix, rhs, weights, self._preconditioner, reduction, most
            )
        self.iterations += count
        if not (reached <= reduction and np.isfinite(solution).all()):
            return None
        if (digits := -np.log10(max(reached, 1e-16))) > 2:
            self._pace = min(self._pace, count / digits)
        self._lost += max(count - 1 - 1.3 * self._pace * digits, 0)
        return solution

    def _block_inverse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The inverse of each cell's own block, and of the diagonal in the other rows."""
        diagonal = matrix.diagonal()
        scales = 1 / np.where(diagonal != 0, diagonal, 1)
        if self._blocks is None or self._is_scalar:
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


class _Cycle:
    """Multigrid that follows a sequence of matrices, as far as that is cheap.

    The sums of their columns are what storage and exchanges add to a conservative flux. Those
    switch on and off, and change with the time step, while the rest only drifts or is rescaled.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._scale = power_of_two(matrix.diagonal())  # its sweeps are in single precision
        scaled = matrix / self._scale
        self._cycle, self._matrix = Multigrid(scaled, coarsest=_COARSEST), matrix
        self._sums, self._coupling = self._parts(scaled)

    def __call__(self, rhs: Floats) -> Floats:
        return self._cycle(rhs / self._scale)

    def follow(self, matrix: sparse.csr_array) -> None:
        if matrix is self._matrix:
            return
        self._matrix, (sums, coupling) = matrix, self._parts(matrix)
        if coupling > 0 and self._coupling > 0:
            self._scale = coupling / self._coupling
            with suppress(SolverError):  # the coarsest level is then as it was
                self._cycle.shift(sums / self._scale - self._sums)

    @staticmethod
    def _parts(matrix: sparse.csr_array) -> tuple[Floats, float]:
        sums = np.ones(matrix.shape[0]) @ matrix
        return np.maximum(sums, 0), float(matrix.trace() - sums.sum())
