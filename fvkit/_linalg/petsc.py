"""Linear systems whose rows are distributed over MPI ranks, solved by PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._linalg.products import power_of_two
from fvkit._mpi import IndexMap
from fvkit.errors import SolverError, required

_STALLED = 1e-9  # a solve that stops above this share of its residual has failed
_PREFIX = "fvkit_"  # of options that users may set in PETSC_OPTIONS

# Gauss-Seidel needs no estimate of the spectrum, and so holds up under contrasts and advection.
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.1,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "ksp_max_it": 400,
}
_SYMMETRIC = _MULTIGRID | {"ksp_type": "cg"}
_GENERAL = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_pc_side": "right"}
_NONSYMMETRIC = _MULTIGRID | _GENERAL | {"pc_gamg_agg_nsmooths": 0}
# Each rank factors its own rows and some of its neighbours'. This is slow, but hard to defeat.
_SCHWARZ = _GENERAL | {
    "pc_type": "asm",
    "pc_asm_overlap": 3,
    "sub_pc_type": "lu",
    "ksp_max_it": 5_000,
}
_PETSC_ERR_MEM = 55


class _FatalError(BaseException):
    """Ends the run, since the other ranks may be waiting inside PETSc, out of reach."""


class DistributedSolver:
    """As `LinearSolver`, for a matrix with a row and a column for each row of the `index_map`.

    Only the rows that this rank owns are used. Solutions are valid in the ghost rows too.
    """

    def __init__(
        self, matrix: sparse.csr_array, symmetric: bool, index_map: IndexMap, multigrid: bool = True
    ) -> None:
        comm, self._index_map, self.iterations = index_map.comm, index_map, 0
        with comm.together():
            self._petsc = petsc = required("petsc4py.PETSc", "A solve on several ranks", "mpi")
            comm.wait_at_exit()
            rows = sparse.csr_array(matrix[np.flatnonzero(index_map.owned)])
        sizes = comm.allgather(rows.shape[0])
        numbers = np.zeros(matrix.shape[0], petsc.IntType)
        numbers[index_map.owned] = sum(sizes[: comm.rank]) + np.arange(rows.shape[0])
        # Scaled by a power of two, so that units change nothing and products cannot overflow.
        self._scale = power_of_two(matrix.diagonal(), index_map)
        columns = index_map.update_ghosts(numbers)[rows.indices]
        entries = rows.data / self._scale, columns, rows.indptr
        rows = sparse.csr_array(entries, shape=(rows.shape[0], sum(sizes)))
        rows.sort_indices()
        csr = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
        with self._inside_petsc():
            petsc.garbage_cleanup(comm.handle)  # of earlier solvers, which all must free at once
            self._matrix = petsc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=comm.handle)
            self._matrix.setOption(petsc.Mat.Option.SPD, symmetric)
            self._unknowns, self._rhs = self._matrix.createVecs()
            settings = _SYMMETRIC if symmetric else _NONSYMMETRIC
            self._krylov = self._configured(settings if multigrid else _SCHWARZ)
        self.method = "multigrid" if multigrid else "Schwarz"

    def __call__(self, rhs: Floats, reduction: float = 1e-12, enough: float = 0.0) -> Floats:
        index_map, solution = self._index_map, np.zeros_like(rhs)
        if index_map.any(~np.isfinite(rhs)):  # the caller finds the cell
            return rhs.copy()
        size = power_of_two(rhs, index_map)
        self._rhs.array[:] = rhs[index_map.owned] / size
        with self._inside_petsc():
            if not self._converges(reduction) and self.method == "multigrid":
                self._krylov, self.method = self._configured(_SCHWARZ), "Schwarz"
                self._converges(reduction)
            reached = self._krylov.getResidualNorm() / (self._rhs.norm() or 1.0)
        solution[index_map.owned] = self._unknowns.array_r * (size / self._scale)
        if index_map.any(~np.isfinite(solution)) or not reached <= max(reduction, _STALLED):
            raise SolverError(
                f"PETSc left {reached:.1e} of the residual after {self.iterations:,} iterations. "
                "Look for a region that the coefficients cut off, or for an extreme contrast; or "
                "choose another preconditioner, as with PETSC_OPTIONS='-fvkit_pc_type hypre'."
            )
        return index_map.update_ghosts(solution)

    @contextmanager
    def _inside_petsc(self) -> Iterator[None]:
        self._index_map.comm.barrier()
        try:
            yield
        except self._petsc.Error as error:
            what = "ran out of memory" if error.ierr == _PETSC_ERR_MEM else "failed"
            raise _FatalError(f"PETSc {what}: {error}") from error

    def _converges(self, reduction: float) -> bool:
        self._krylov.setTolerances(rtol=min(reduction, 0.1), atol=0.0)
        self._krylov.solve(self._rhs, self._unknowns)
        self.iterations += self._krylov.getIterationNumber()
        return bool(self._krylov.getConvergedReason() > 0)

    def _configured(self, settings: dict[str, Any]) -> Any:
        krylov, options = self._petsc.KSP().create(self._matrix.comm), self._petsc.Options(_PREFIX)
        ours = {"ksp_norm_type": "unpreconditioned"} | settings
        ours = {name: value for name, value in ours.items() if not options.hasName(name)}
        for name, value in ours.items():
            options[name] = value
        krylov.setOptionsPrefix(_PREFIX)
        krylov.setOperators(self._matrix)
        krylov.setFromOptions()
        krylov.setUp()
        krylov.getPC().setUpOnBlocks()
        for name in ours:
            del options[name]
        return krylov
