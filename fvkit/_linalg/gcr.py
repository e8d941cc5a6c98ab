"""The generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983), restarted.

It is GMRES in effect, so each application of a preconditioner gains all that it can.
"""

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._linalg.direct import Solve
from fvkit._linalg.products import inner, multiply, vectorised

_RESTART = 16


def minimise_residual(
    matrix: sparse.csr_array,
    rhs: Floats,
    weights: Floats,
    precondition: Solve,
    reduction: float,
    most: int,
) -> tuple[Floats, int, float]:
    """Return x, the iterations, and the factor by which ``weights * residual`` fell in norm."""
    residual, solution = weights * rhs, np.zeros(len(rhs))
    size = max(residual.max(), -residual.min())
    if not 0 < size < np.inf:
        return solution, 0, float(size)
    residual /= size  # so that squares neither overflow nor vanish
    first = left = inner(residual, residual)
    count, plain, images = 0, rhs / size, list[Floats]()
    directions, shares, overlaps = list[Floats](), np.zeros(_RESTART), np.eye(_RESTART)
    while (going := left > reduction**2 * first and count < most) or images:
        if (k := len(images)) == _RESTART or not going:
            for j in reversed(range(k)):
                shares[j] -= overlaps[j, j + 1 : k] @ shares[j + 1 : k]
                _add(solution, size * shares[j], directions.pop())
            images.clear()
            continue
        directions.append(precondition(plain))
        image = multiply(matrix, directions[k], np.empty(len(rhs)))
        image *= weights
        for j, earlier in enumerate(images):
            overlaps[j, k] = _remove(image, earlier)
        shares[k], left = _descend(residual, image, weights, plain)
        images.append(image)
        count += 1
    return solution, count, float(left / first) ** 0.5


@vectorised
def _add(total: Floats, share: float, vector: Floats) -> None:
    for row in range(len(total)):
        total[row] += share * vector[row]


@vectorised
def _remove(vector: Floats, other: Floats) -> float:
    """Take from a vector its projection on another, and return the multiple that was."""
    product = square = 0.0
    for row in range(len(vector)):
        product += vector[row] * other[row]
        square += other[row] * other[row]
    share = product / square
    for row in range(len(vector)):
        vector[row] -= share * other[row]
    return share


@vectorised
def _descend(
    residual: Floats, image: Floats, weights: Floats, plain: Floats
) -> tuple[float, float]:
    """Also return the square of the residual that is left. It is `plain` without its weights."""
    share, left = _remove(residual, image), 0.0
    for row in range(len(residual)):
        left += residual[row] * residual[row]
        plain[row] = residual[row] / weights[row]
    return share, left
