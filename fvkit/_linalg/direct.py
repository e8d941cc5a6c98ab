"""Direct solvers."""

from functools import partial

from scipy import sparse

from fvkit._linalg.interruptible import Solve, interruptibly
from fvkit._linalg.supernodal import supernodal_solve
from fvkit.errors import SolverError

_SUPERNODAL_FROM = 30_000  # entries


def factor(matrix: sparse.csr_array, symmetric: bool, reused: bool = False) -> Solve:
    """Return a function that solves with `matrix`. One that is `reused` is prepared further."""
    try:
        return interruptibly(partial(_cholesky, reused=reused) if symmetric else _lu, matrix)
    except (RuntimeError, ValueError) as error:
        raise SolverError(
            "The linear system is singular to working precision. Look for a region that the "
            "coefficients cut off, or for a contrast of more than about 1e14."
        ) from error


def _cholesky(matrix: sparse.csr_array, reused: bool) -> Solve:
    import qdldl

    upper = sparse.csc_matrix(sparse.tril(matrix, format="csr").T)
    factors = qdldl.Solver(upper, upper=True)
    return supernodal_solve(factors) if reused and upper.nnz > _SUPERNODAL_FROM else factors.solve


def _lu(matrix: sparse.csr_array) -> Solve:
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc()).solve
