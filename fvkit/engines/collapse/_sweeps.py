"""Constant drift and diffusion of one band along the first axis of a grid.

Both keep its amount and its bounds, at any step. Amounts are counted in full cells.
"""

import math

import numpy as np

from fvkit._arguments import Floats
from fvkit._jit.compiler import compiled

_NEGLIGIBLE = 1e-40  # tails are cut here, before they reach the slow subnormal numbers


@compiled
def shift(
    band: Floats, cells: float, before: Floats, after: Floats, wraps: bool
) -> tuple[Floats, float, float]:
    """Move by a number of `cells` and average. Also return what enters at each end."""
    n, whole = len(band), math.floor(cells)
    moved = np.zeros(band.shape)
    for offset, weight in ((whole, 1 - (cells - whole)), (whole + 1, cells - whole)):
        for row in range(n):
            source = (row - offset) % n if wraps else row - offset
            for column in range(band.shape[1]):
                if source < 0:
                    moved[row, column] += weight * before[column]
                elif source >= n:
                    moved[row, column] += weight * after[column]
                else:
                    moved[row, column] += weight * band[source, column]
    at_start = max(cells, 0.0) * before.sum() + min(n + cells, 0.0) * after.sum()
    at_end = max(cells - n, 0.0) * before.sum() + min(cells, 0.0) * after.sum()
    for row in range(n):
        leaving_start = min(max(-cells - row, 0.0), 1.0)
        leaving_end = min(max(cells - (n - 1 - row), 0.0), 1.0)
        if leaving_start or leaving_end:
            at_start -= leaving_start * band[row].sum()
            at_end += leaving_end * band[row].sum()
    return moved, at_start, -at_end


def diffuse(
    band: Floats, number: float, before: Floats | None, after: Floats | None, wraps: bool
) -> tuple[Floats, float, float]:
    """Take a backward Euler step of D dt / dx² = `number`. Also return what enters at each end.

    `before` and `after` are the values on the ends, which are closed where these are None.
    """
    solved = band.copy()
    ends = [(end, value) for end, value in ((0, before), (-1, after)) if value is not None]
    leaks = np.zeros(len(band))
    for end, value in ends:  # the value is half a cell away
        solved[end] += 2 * number * value
        leaks[end] += 2 * number
    _solve(solved, number, leaks)
    if wraps and len(band) > 1:  # the seam is a change of rank one (Sherman and Morrison, 1950)
        dipole = np.zeros((len(band), 1))
        dipole[[0, -1], 0] = 1, -1
        _solve(dipole, number, leaks)
        solved -= dipole * (solved[0] - solved[-1]) / (1 / number + dipole[0] - dipole[-1])
    entered = [0.0, 0.0]
    for end, value in ends:
        entered[end] = 2 * number * float((value - solved[end]).sum())
    return solved, entered[0], entered[1]


@compiled
def _solve(values: Floats, number: float, leaks: Floats) -> None:
    """Tridiagonal elimination in place, with no subtraction, so that a huge step loses nothing."""
    n = len(values)
    inverses = np.empty(n)
    excess = 0.0  # of the pivot over its tie to the next row
    for row in range(n):
        share = number * inverses[row - 1] if row else 0.0
        excess = 1 + leaks[row] + share * excess
        inverses[row] = 1 / (excess + number * (row < n - 1))
        for column in range(values.shape[1]):
            value = values[row, column] + share * values[max(row - 1, 0), column]
            values[row, column] = value if abs(value) > _NEGLIGIBLE else 0.0
    for row in range(n - 1, -1, -1):
        tie = number * (row < n - 1)
        for column in range(values.shape[1]):
            following = values[min(row + 1, n - 1), column]
            value = (values[row, column] + tie * following) * inverses[row]
            values[row, column] = value if abs(value) > _NEGLIGIBLE else 0.0
