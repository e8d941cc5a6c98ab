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
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import multiply, unsigned


@dataclass(frozen=True, eq=False, slots=True)
class _Mapped:
    """The entries ``scale * weights * entries[origins]``, which assembly need never store."""

    entries: Floats
    origins: Indices
    weights: Floats
    scale: float = 1.0
    ndim = 1

    def __array__(self, *arguments: Any, **options: Any) -> Floats:
        return self.scale * self.weights * self.entries[self.origins]

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, float):
            return _Mapped(self.entries, self.origins, self.weights, self.scale * factor)
        return np.asarray(self) * factor

    def __add__(self, other: Any) -> Floats:
        return np.asarray(np.asarray(self) + np.asarray(other))

    __radd__ = __add__


class LinearMap:
    """Multiplies an array or a `Dual` by a sparse matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix = sparse.csr_array(matrix)
        matrix.indptr, matrix.indices = (
            a.astype(np.int32) for a in (matrix.indptr, matrix.indices)
        )
        self._is_identity = False
        self._images: dict[Pattern, tuple[Pattern, Indices, Floats | None]] = {}

    def __call__(self, operand: Any) -> Any:
        if self._is_identity:
            return operand
        result = self._times(value_of(operand))
        return Dual(result, self._partials(operand)) if isinstance(operand, Dual) else result

    def _partials(self, operand: Any) -> dict[Pattern, Any]:
        partials = {}
        for pattern, entries in getattr(operand, "partials", {}).items():
            if pattern not in self._images:
                self._images[pattern] = self._image(pattern)
            image, origins, weights = self._images[pattern]
            if not len(origins):
                continue
            if not np.ndim(entries):
                partials[image] = entries if weights is None else entries * weights
            elif weights is None:
                partials[image] = np.asarray(entries).take(origins)
            else:
                partials[image] = _Mapped(np.asarray(entries, float), origins, weights)
        return partials

    def _times(self, values: Floats) -> Floats:
        return multiply(self.matrix, values, np.empty(self.matrix.shape[0]))

    def _image(self, pattern: Pattern) -> tuple[Pattern, Indices, Floats | None]:
        """Each entry goes to every row that the matrix has in the column of its own row."""
        assert pattern.columns is not None
        by_column = self.matrix.tocsc()
        picked = by_column if pattern.rows is None else by_column[:, pattern.rows]
        origins = np.repeat(np.arange(picked.shape[1]), np.diff(picked.indptr))
        weights = None if (picked.data == 1).all() else picked.data
        image = Pattern(picked.indices, pattern.columns[origins].astype(np.int32))
        return image, origins if weights is None else unsigned(origins), weights


class Gather(LinearMap):
    """Takes ``values[indices]`` from an array of some `size`."""

    def __init__(self, indices: Indices, size: int) -> None:
        self.indices, count = indices.astype(np.intp), len(indices)
        entries = np.ones(count), self.indices, np.arange(count + 1)
        super().__init__(sparse.csr_array(entries, shape=(count, size)))
        self._is_identity = np.array_equal(indices, np.arange(size))

    def _times(self, values: Floats) -> Floats:
        return values.take(self.indices, axis=0, mode="clip")  # which is the quickest

    def _image(self, pattern: Pattern) -> tuple[Pattern, Indices, Floats | None]:
        if pattern.rows is not None or pattern.columns is None:
            return super()._image(pattern)
        return Pattern(None, pattern.columns[self.indices]), self.indices, None


class Scatter(LinearMap):
    """Adds values at `indices` into an array of zeros of some `size`."""

    def __init__(self, indices: Indices, size: int) -> None:
        self.indices, self.covered = indices, np.zeros(size, bool)
        self.covered[indices] = True
        inverse = Gather(indices, size)
        super().__init__(inverse.matrix.T)
        self._is_identity = inverse._is_identity
        self._overwritten: dict[Pattern, Indices] = {}

    def onto(self, others: Any, values: Any) -> Any:
        """Return `others` with the `values` in their places."""
        if not len(self.indices):
            return others
        result = np.array(np.broadcast_to(value_of(others), self.covered.shape), float)
        result[self.indices] = value_of(values)
        if not (isinstance(others, Dual) or isinstance(values, Dual)):
            return result
        partials = self._partials(values)
        for pattern, entries in getattr(others, "partials", {}).items():
            assert pattern.columns is not None
            if pattern not in self._overwritten:
                flags = self.covered if pattern.rows is None else self.covered[pattern.rows]
                self._overwritten[pattern] = np.flatnonzero(flags)
            if len(lost := self._overwritten[pattern]):
                entries = np.array(np.broadcast_to(entries, pattern.columns.shape), float)
                entries[lost] = 0
            partials[pattern] = partials[pattern] + entries if pattern in partials else entries
        return Dual(result, partials)

    def _times(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.indices, values, len(self.covered)), float)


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
            places = self._places[key]
            if isinstance(entries, _Mapped):
                mapping = entries.origins, entries.weights, entries.scale
                _add_mapped(data, places, entries.entries, *mapping)
            else:
                _add(data, places, np.broadcast_to(np.asarray(entries, float), places.shape))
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
            self._places[key] = unsigned(np.asarray(structure[row, column]))
        self._structure[:] = [structure]


@compiled
def _add(data: Floats, places: Indices, entries: Floats) -> None:
    for at in range(len(places)):
        data[places[at]] += entries[at]


@compiled
def _add_mapped(
    data: Floats, places: Indices, entries: Floats, origins: Indices, weights: Floats, scale: float
) -> None:
    for at in range(len(places)):
        data[places[at]] += scale * weights[at] * entries[origins[at]]
