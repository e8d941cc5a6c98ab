"""Renumbers a matrix whose neighbouring rows lie far apart in memory, as a mesher leaves them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Indices

_SCATTERED = 8  # times the root of the size: the mean distance of the entries from the diagonal


@dataclass(frozen=True, eq=False)
class Ordering:
    """Reverse Cuthill-McKee, for all the matrices of one pattern."""

    rows: Indices  # in their new order
    places: Indices  # the inverse of that
    _given: sparse.csr_array
    _origins: sparse.csr_array  # the new pattern, with the old place of each entry

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Ordering | None":
        """There is none if the present order will do."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size = matrix.shape[0]
        own = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
        if np.abs(own - matrix.indices).mean() < _SCATTERED * size**0.5:
            return None
        rows = reverse_cuthill_mckee(matrix, symmetric_mode=False).astype(np.intp)
        given = sparse.csr_array(
            (np.arange(matrix.nnz), matrix.indices, matrix.indptr), (size,) * 2
        )
        origins = given[rows][:, rows]
        origins.sort_indices()
        return cls(rows, np.argsort(rows), given, origins)

    def __call__(self, matrix: sparse.csr_array) -> sparse.csr_array:
        given, new = self._given, self._origins
        same = np.array_equal(matrix.indptr, given.indptr)
        if not (same and np.array_equal(matrix.indices, given.indices)):
            return sparse.csr_array(matrix[self.rows][:, self.rows])
        return sparse.csr_array((matrix.data.take(new.data), new.indices, new.indptr), new.shape)
