"""The span of the latest solutions of one linear system, in which the next is sought first.

Fischer, 1998.
"""

import numpy as np

from fvkit._arguments import Floats
from fvkit._linalg.products import inner, vectorised

_REMEMBERED = 12
_NOVELTY = 1e-6  # the least share of a change's energy that is not lost in rounding
_BLOCK = 1_024  # entries of each vector, so that all stay in the cache


class Projection:
    """A basis that is orthonormal in the energy of a symmetric positive definite matrix.

    Its first j vectors span the last j solutions, so the oldest is forgotten by dropping the last.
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
