"""Fixed linear maps between arrays, and the assembly of a Jacobian.

The patterns that they make are kept, so that later evaluations only move numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._autodiff.dual import Dual, Pattern, value_of


class LinearMap:
    """Multiplies an array or a `Dual` by a sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)
        self._images: dict[Pattern, tuple[Pattern, Indices, Floats | None]] = {}

    def __call__(self, operand: Any) -> Any:
        result = self._times(value_of(operand))
        if not isinstance(operand, Dual):
            return result
        partials = {}
        for pattern, entries in operand.partials.items():
            if pattern not in self._images:
                self._images[pattern] = self._image(pattern)
            image, origins, weights = self._images[pattern]
            if len(origins):
                entries = entries[origins] if np.ndim(entries) else entries
                partials[image] = entries if weights is None else entries * weights
        return Dual(result, partials)

    def _times(self, values: Floats) -> Floats:
        return np.asarray(self.matrix @ values)

    def _image(self, pattern: Pattern) -> tuple[Pattern, Indices, Floats | None]:
        """Each entry goes to every row that the matrix has in the column of its own row."""
        assert pattern.columns is not None
        by_column = self.matrix.tocsc()
        picked = by_column if pattern.rows is None else by_column[:, pattern.rows]
        origins = np.repeat(np.arange(picked.shape[1]), np.diff(picked.indptr))
        weights = None if (picked.data == 1).all() else picked.data
        return Pattern(picked.indices.astype(np.intp), pattern.columns[origins]), origins, weights


class Gather(LinearMap):
    """Takes ``values[indices]`` from an array of some `size`."""

    def __init__(self, indices: Indices, size: int) -> None:
        self.indices, count = indices.astype(np.intp), len(indices)
        entries = np.ones(count), self.indices, np.arange(count + 1)
        super().__init__(sparse.csr_array(entries, shape=(count, size)))

    def _times(self, values: Floats) -> Floats:
        return values[self.indices]

    def _image(self, pattern: Pattern) -> tuple[Pattern, Indices, Floats | None]:
        if pattern.rows is not None or pattern.columns is None:
            return super()._image(pattern)
        return Pattern(None, pattern.columns[self.indices]), self.indices, None


class Scatter(LinearMap):
    """Adds values at `indices` into an array of zeros of some `size`."""

    def __init__(self, indices: Indices, size: int) -> None:
        self.indices, self.covered = indices, np.zeros(size, bool)
        self.covered[indices] = True
        super().__init__(Gather(indices, size).matrix.T)

    def onto(self, others: Any, values: Any) -> Any:
        """Return `others` with the `values` in their places."""
        return np.where(self.covered, self(values), others) if len(self.indices) else others


@dataclass(frozen=True, eq=False)
class Assembler:
    """Stacks Duals into a square matrix."""

    size: int
    _places: dict[tuple[int, Pattern], Indices] = field(default_factory=dict)
    _structure: list[sparse.csr_array] = field(default_factory=list)

    def __call__(self, blocks: Sequence[tuple[int, Any]]) -> sparse.csr_array:
        """The Jacobian of arrays that each begin at some row. Its diagonal is always stored."""
        parts = {
            (start, pattern): entries
            for start, block in blocks
            for pattern, entries in getattr(block, "partials", {}).items()
        }
        if not self._structure or not parts.keys() <= self._places.keys():
            self._lay_out([*self._places, *(key for key in parts if key not in self._places)])
        structure = self._structure[0]
        data = np.zeros(structure.nnz)
        for key, entries in parts.items():
            np.add.at(data, self._places[key], entries)
        return sparse.csr_array((data, structure.indices, structure.indptr), structure.shape)

    def _lay_out(self, parts: list[tuple[int, Pattern]]) -> None:
        rows: list[Indices] = [np.arange(self.size)]
        columns = rows
        for start, pattern in parts:
            assert pattern.columns is not None
            own = np.arange(len(pattern.columns)) if pattern.rows is None else pattern.rows
            rows, columns = [*rows, start + own], [*columns, pattern.columns]
        joined = tuple(np.concatenate(axis, dtype=np.int32) for axis in (rows, columns))
        structure = sparse.csr_array((np.ones(len(joined[0]), bool), joined), (self.size,) * 2)
        structure.sum_duplicates()
        structure.data = np.arange(structure.nnz)
        for key, row, column in zip(parts, rows[1:], columns[1:], strict=True):
            self._places[key] = np.asarray(structure[row, column], np.intp)
        self._structure[:] = [structure]
