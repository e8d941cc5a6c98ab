"""Conjugate gradients for the matrices of short time steps, from a projected initial guess.

Storage makes such a matrix so well conditioned that its diagonal serves to precondition it. All
runs on one thread, since a pass is too short to share.
"""

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import inner, unsigned, vectorised

_LEAST_STORAGE = 4e-3  # in a typical row, as a share of the diagonal
# A summed residual says little of a region whose terms are far smaller than those elsewhere.
_MOST_CONTRAST = 1e4

# A matrix without its diagonal. The columns and entries of the first few places in every row are
# tuples, so that the loop over them unrolls. Then come the rows, columns and entries of the rest.
_Table = tuple[tuple[Indices, ...], tuple[Floats, ...], Indices, Indices, Floats]
_WIDEST = 12

_REMEMBERED = 12
_NOVELTY = 1e-6  # the least share of a change's energy that is not lost in rounding
_BLOCK = 1_024  # entries of each vector, so that all stay in the cache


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
        starts, columns = matrix.indptr, unsigned(matrix.indices)
        near, weights, *rest = _tabulate(starts, columns, matrix.data, 1 / roots, width)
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


class Projection:
    """The span of the latest solutions, in which the next is sought first (Fischer, 1998).

    The basis is orthonormal in the energy of the matrix. Its first j vectors span the last j
    solutions, so the oldest is forgotten by dropping the last.
    """

    def __init__(self, size: int) -> None:
        self._basis, self._known = np.empty((_REMEMBERED + 1, size)), 0
        self._shares = np.empty(0)

    def project(self, rhs: Floats) -> Floats:
        """The combination of earlier solutions that is nearest to the solution for `rhs`."""
        basis = self._basis[: self._known]
        self._shares = _products(basis, rhs)
        return _combination(basis, self._shares)

    def add(self, change: Floats, image: Floats) -> None:
        """Remember the last projection plus `change`, which the matrix takes to `image`."""
        overlaps = _products(self._basis[: self._known], image)
        energy = inner(change, image)
        novel = energy - inner(overlaps, overlaps)
        if novel > _NOVELTY * energy > 0:
            shares = np.append(self._shares + overlaps, np.sqrt(novel))
            lengths = np.hypot.accumulate(shares[::-1])[::-1].copy()
            _rotate(self._basis[: self._known + 1], change, overlaps, shares, lengths)
            self._known = min(self._known + 1, _REMEMBERED)


@vectorised
def _products(basis: Floats, vector: Floats) -> Floats:
    products = np.empty(len(basis))
    for index in range(len(basis)):
        total = 0.0
        for row in range(len(vector)):
            total += basis[index, row] * vector[row]
        products[index] = total
    return products


@vectorised
def _combination(basis: Floats, shares: Floats) -> Floats:
    total = np.zeros(basis.shape[1])
    for index in range(len(basis)):
        share = shares[index]
        for row in range(len(total)):
            total[row] += share * basis[index, row]
    return total


@vectorised
def _rotate(
    basis: Floats, change: Floats, overlaps: Floats, shares: Floats, lengths: Floats
) -> None:
    """Put the new part of `change` last, then rotate until the first vector has all the `shares`.

    The `lengths` are those of ``shares[index:]``.
    """
    last = len(overlaps)
    for start in range(0, len(change), _BLOCK):
        new, given = basis[last, start : start + _BLOCK], change[start : start + _BLOCK]
        scale = 1 / shares[last]
        for row in range(len(new)):
            new[row] = scale * given[row]
        for index in range(last):
            old, overlap = basis[index, start : start + _BLOCK], scale * overlaps[index]
            for row in range(len(new)):
                new[row] -= overlap * old[row]
        for index in range(last - 1, -1, -1):
            a, b = basis[index, start : start + _BLOCK], basis[index + 1, start : start + _BLOCK]
            cos, sin = shares[index] / lengths[index], lengths[index + 1] / lengths[index]
            for row in range(len(a)):
                a[row], b[row] = cos * a[row] + sin * b[row], cos * b[row] - sin * a[row]
