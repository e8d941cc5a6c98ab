"""Many bracketed roots at once."""

from collections.abc import Callable

import numpy as np

from fvkit._arguments import Floats, Indices

EPSILON = float(np.finfo(float).eps)


def fractions_at_roots(
    residual: Callable[[Indices, Floats], Floats], below: Floats, above: Floats, noise: Floats
) -> Floats:
    """Find where ``residual(rows, fraction)`` rises through zero, for a fraction in [0, 1].

    `below` and `above` are the residuals at 0 and 1, and one under `noise` counts as zero. False
    position needs a few steps in the narrow brackets that we have. Where it stalls, the next step
    bisects, so the search always ends, even at a jump.
    """
    roots = np.where(below >= -noise, 0.0, 1.0)
    rows = np.flatnonzero((below < -noise) & (above > noise))
    below, above = below[rows], above[rows]
    low, high = np.zeros(len(rows)), np.ones(len(rows))
    stalled = np.zeros(len(rows), bool)
    while len(rows):
        guess = low + (high - low) * np.where(stalled, 0.5, below / (below - above))
        roots[rows] = guess
        value = residual(rows, guess)
        stalled = ~stalled & (np.abs(value) > np.minimum(-below, above) / 4)
        short = value < 0
        low, below = np.where(short, guess, low), np.where(short, value, below)
        high, above = np.where(short, high, guess), np.where(short, above, value)
        left = (np.abs(value) > noise[rows]) & (high - low > 4 * EPSILON)
        rows, stalled = rows[left], stalled[left]
        low, high, below, above = low[left], high[left], below[left], above[left]
    return roots
