"""Halves a symmetric system, by eliminating unknowns of which no two are neighbours (Reid, 1972).

With triangles or quadrilaterals, about every other cell goes. What is left, the Schur complement,
has no more entries than the matrix had, and is better conditioned.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import product_by_blocks, unsigned

_LEAST_SHARE = 0.4  # with fewer to eliminate, the fill outweighs the gain


@dataclass(frozen=True, eq=False)
class RedBlackReduction:
    """The way from a system to its Schur complement, and back."""

    extension: sparse.csr_array  # from the values of the kept unknowns to those of all
    own: Floats  # the inverse of the diagonal where an unknown is eliminated, and else zero

    def reduce(self, rhs: Floats) -> Floats:
        return self.extension.T @ rhs

    def expand(self, kept: Floats, rhs: Floats) -> Floats:
        solution = self.extension @ kept
        solution += self.own * rhs
        return solution


def reduce_red_black(
    matrix: sparse.csr_array, gone: Mask | None = None
) -> tuple[RedBlackReduction | None, sparse.csr_array]:
    """Return an elimination and its Schur complement; or None and `matrix`, if that is better.

    The caller may know which unknowns are best `gone`. No two of them may be neighbours.
    """
    starts, columns = unsigned(matrix.indptr), unsigned(matrix.indices)
    if gone is None:
        gone = _independent(starts, columns)
        if not _LEAST_SHARE < gone.mean() < 1:
            return None, matrix
    own = gone / matrix.diagonal()
    numbers = np.cumsum(~gone, dtype=np.int32) - 1
    arrays = _extension(starts, columns, matrix.data, gone, own, numbers)
    extension = sparse.csr_array(arrays, shape=(len(gone), numbers[-1] + 1))
    complement = product_by_blocks(matrix, extension, rows=np.flatnonzero(~gone))
    return RedBlackReduction(extension, own), complement


@compiled
def _independent(starts: Indices, columns: Indices) -> Mask:
    """Flag rows of which no two are neighbours. Growing the set outwards packs it closely."""
    size = len(starts) - 1
    chosen, seen = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    queue, front, back = np.empty(size, np.uint32), 0, 0
    for seed in range(size):
        if not seen[seed]:
            queue[back], seen[seed] = seed, True
            back += 1
        while front < back:
            row, free = queue[front], True
            front += 1
            for at in range(starts[row], starts[row + 1]):
                other = columns[at]
                free &= not chosen[other]
                if not seen[other]:
                    queue[back], seen[other] = other, True
                    back += 1
            chosen[row] = free
    return chosen


@compiled
def _extension(
    starts: Indices, columns: Indices, entries: Floats, gone: Mask, own: Floats, numbers: Indices
) -> tuple[Floats, Indices, Indices]:
    firsts = np.zeros(len(starts), np.int32)
    for row in range(len(gone)):
        firsts[row + 1] = firsts[row] + (starts[row + 1] - starts[row] - 1 if gone[row] else 1)
    weights, sources = np.empty(firsts[-1]), np.empty(firsts[-1], np.int32)
    for row in range(len(gone)):
        slot = firsts[row]
        if not gone[row]:
            weights[slot], sources[slot] = 1.0, numbers[row]
            continue
        for at in range(starts[row], starts[row + 1]):
            if columns[at] != row:
                weights[slot], sources[slot] = -entries[at] * own[row], numbers[columns[at]]
                slot += 1
    return weights, sources, firsts
