"""A face's coefficient, from the means of the functions of its two cells."""

import numpy as np

from fvkit._arguments import Floats, Mask
from fvkit._autodiff.dual import Dual, chain, value_of
from fvkit._jit.compiler import compiled
from fvkit._nonlinear.quadrature import PathMean

_TINY = 1e-140


def face_factors(
    left: PathMean, right: PathMean, left_share: Floats, sloping: bool
) -> tuple[Floats | Dual, Mask]:
    """The two in series, and flags where the mesh does not resolve how they differ.

    Over a `sloping` base, each cell's function is zero at its lower neighbour's level. So as far as
    the two are not in proportion between their values, the lesser of the cells' own is a floor.
    """
    operands = (*left, *right)
    slopes = np.zeros((6, len(left_share) * any(isinstance(part, Dual) for part in operands)))
    values = (np.ascontiguousarray(value_of(part)) for part in operands)
    factors, unresolved = _combine(*values, left_share, sloping, slopes)
    if not slopes.size:
        return factors, unresolved
    return chain(factors, zip(slopes, operands, strict=True)), unresolved


@compiled
def _combine(
    left: Floats,
    left_own: Floats,
    left_across: Floats,
    right: Floats,
    right_across: Floats,
    right_own: Floats,
    left_share: Floats,
    sloping: bool,
    slopes: Floats,
) -> tuple[Floats, Mask]:
    size = len(left)
    factors, unresolved = np.empty(size), np.empty(size, np.bool_)
    for face in range(size):
        a, b, share = left[face], right[face], left_share[face]
        over = 1 / (share * b + (1 - share) * a) if a * b > _TINY**2 else 0.0
        series = a * b * over
        p, q, r, s = left_own[face], right_own[face], left_across[face], right_across[face]
        own, crossed, least = p * q, r * s, min(p, q)
        scale = 1 / max(abs(own) + abs(crossed), _TINY)
        unlike, lack = abs(own - crossed) * scale, max(least - series, 0.0) * sloping
        factors[face] = series + unlike * lack
        unresolved[face] = (unlike > 0.5) & (least > 1.5 * series)
        if slopes.shape[1]:
            floor, sign = unlike * (lack > 0), np.sign(own - crossed)
            by_own = lack * scale * (sign - unlike * np.sign(own))
            by_crossed = -lack * scale * (sign + unlike * np.sign(crossed))
            slopes[0, face] = (1 - floor) * share * (b * over) ** 2
            slopes[1, face] = by_own * q + floor * (p <= q)
            slopes[2, face] = by_crossed * s
            slopes[3, face] = (1 - floor) * (1 - share) * (a * over) ** 2
            slopes[4, face] = by_crossed * r
            slopes[5, face] = by_own * p + floor * (p > q)
    return factors, unresolved
