"""Conjugate gradients for the matrices of short time steps, from a projected initial guess.

Storage makes such a matrix so well conditioned that its diagonal serves to precondition it. All
runs on one thread, since a pass is too short to share.
"""

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import inner, unsigned, vectorised
from fvkit._linalg.projection import Projection

_LEAST_STORAGE = 4e-3  # in a typical row, as a share of the diagonal
# A summed residual says little of a region whose terms are far smaller than those elsewhere.
_MOST_CONTRAST = 1e4

# A matrix without its diagonal. The columns and entries of the first few places in every row are
# tuples, so that the loop over them unrolls. Then come the rows, columns and entries of the rest.
_Table = tuple[tuple[Indices, ...], tuple[Floats, ...], Indices, Indices, Floats]
_WIDEST = 12


def is_storage_dominated(matrix: sparse.csr_array) -> bool:
    """Whether `JacobiCG` suits this symmetric matrix."""
    diagonal, sums = matrix.diagonal(), matrix @ np.ones(matrix.shape[0])
    stored = np.count_nonzero(sums > _LEAST_STORAGE * diagonal)
    return bool(2 * stored > len(sums) and diagonal.max() < _MOST_CONTRAST * diagonal.min())


class JacobiCG:
    """Solves with one symmetric positive definite matrix, faster as it learns the solutions."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        # The unknowns are scaled by these, which makes the diagonal 1.
        self._roots = roots = np.sqrt(matrix.diagonal())
        width = int(np.clip(np.quantile(np.diff(matrix.indptr), 0.9) - 1, 1, _WIDEST))
        near, weights, *rest = _tabulate(
            matrix.indptr, unsigned(matrix.indices), matrix.data, 1 / roots, width
        )
        self._table = (tuple(near), tuple(weights), *rest)
        self._projection = Projection(len(roots))
        self._uniform_energy = matrix.data.sum()

    def __call__(self, rhs: Floats, enough: float, most: int) -> tuple[Floats | None, int]:
        """Return x, whose residual sums to zero and to about `enough` in size, and the iterations.

        There is no x if that takes more than the `most` iterations.
        """
        roots, residual = self._roots, rhs / self._roots
        start = self._projection.project(residual)
        change, image, count = _iterate(self._table, roots, residual, start, enough, most)
        net = inner(residual, roots)
        if count > most or not np.isfinite(net):
            return None, count
        self._projection.add(change, image)
        # A uniform shift takes out the residual's sum, which the budget would otherwise miss.
        return (start + change) / roots + net / self._uniform_energy, count


@compiled
def _tabulate(
    starts: Indices, columns: Indices, entries: Floats, scales: Floats, width: int
) -> tuple[Indices, Floats, Indices, Indices, Floats]:
    size, spare = len(scales), 0
    near, weights = np.zeros((width, size), np.uint32), np.zeros((width, size))
    for row in range(size):
        spare += max(int(starts[row + 1] - starts[row]) - 1 - width, 0)
    owners, far, rest = np.empty(spare, np.uint32), np.empty(spare, np.uint32), np.empty(spare)
    for row in range(size):
        slot = 0
        for at in range(starts[row], starts[row + 1]):
            other = columns[at]
            weight = entries[at] * (scales[row] * scales[other])
            if other != row and slot < width:
                near[slot, row], weights[slot, row] = other, weight
                slot += 1
            elif other != row:
                spare -= 1
                owners[spare], far[spare], rest[spare] = row, other, weight
    return near, weights, owners, far, rest


@vectorised
def _multiply(table: _Table, vector: Floats, image: Floats) -> None:
    near, weights, owners, far, rest = table
    for row in range(len(vector)):
        total = vector[row]
        for slot in range(len(near)):
            total += weights[slot][row] * vector[near[slot][row]]
        image[row] = total
    for at in range(len(rest)):
        image[owners[at]] += rest[at] * vector[far[at]]


@vectorised
def _iterate(
    table: _Table, roots: Floats, residual: Floats, start: Floats, enough: float, most: int
) -> tuple[Floats, Floats, int]:
    """Return the change from `start`, its image and the iterations. `residual` starts as b."""
    size = len(residual)
    image, first, direction, change = np.empty(size), np.empty(size), np.empty(size), np.zeros(size)
    _multiply(table, start, image)
    square = left = 0.0
    for row in range(size):
        direction[row] = first[row] = residual[row] = residual[row] - image[row]
        square += residual[row] * residual[row]
        left += abs(residual[row]) * roots[row]
    count = 0
    while left > enough and count <= most:
        _multiply(table, direction, image)
        energy = 0.0
        for row in range(size):
            energy += direction[row] * image[row]
        step, previous = square / energy, square
        square = left = 0.0
        for row in range(size):
            residual[row] -= step * image[row]
            square += residual[row] * residual[row]
            left += abs(residual[row]) * roots[row]
        beta = square / previous
        for row in range(size):
            change[row] += step * direction[row]
            direction[row] = residual[row] + beta * direction[row]
        count += 1
    for row in range(size):
        first[row] -= residual[row]
    return change, first, count
