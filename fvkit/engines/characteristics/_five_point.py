"""Daubert and Graffe's method: bicharacteristics of the old point's cone, on five points.

The relations are Butler's, along the four bicharacteristics in the directions of the axes, with
frozen coefficients. Values at their feet are linear between the point and two of its neighbours,
and the derivatives across them are centred. It is of first order.
"""

import numpy as np

from fvkit._arguments import Floats
from fvkit.engines.characteristics._grid import (
    BED,
    EXTRA_U,
    EXTRA_V,
    GHOSTS,
    SLOPE_X,
    SLOPE_Y,
    SURFACE,
    U,
    V,
    inside,
)

# Von Neumann's analysis allows about 0.7 of Butler's step for any subcritical flow and any aspect
# ratio. On squares at rest that is half of the CFL condition which the authors give.
SHARE_OF_BUTLERS_STEP = 2 / 3
_VELOCITY = ((U, EXTRA_U), (V, EXTRA_V))


def five_point_step(
    old: Floats, new: Floats, dt: float, spacing: tuple[float, float], g: float
) -> None:
    """Advance the inner points."""
    (dx, dy), here, (nx, ny) = spacing, inside(old), GHOSTS
    water = np.stack([old[..., SURFACE], *(old[..., k] + old[..., e] for k, e in _VELOCITY)])
    rows, columns = here.shape[:2]
    centre, east, west, north, south = (
        water[:, ny + j : ny + j + rows, nx + i : nx + i + columns]
        for i, j in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
    )
    _, u, v = centre
    c = np.sqrt(g * (here[..., SURFACE] - here[..., BED]))
    climb = g / c * (u * here[..., SLOPE_X] + v * here[..., SLOPE_Y])
    u_x, v_y = (east[1] - west[1]) / (2 * dx), (north[2] - south[2]) / (2 * dy)

    def known(along_x: int, along_y: int) -> Floats:
        """The change of ``g surface / c + n·u`` at the point."""
        p, q = -(u + c * along_x) * dt / dx, -(v + c * along_y) * dt / dy
        change = np.abs(p) * (np.where(p > 0, east, west) - centre)
        change += np.abs(q) * (np.where(q > 0, north, south) - centre)
        rate = climb - c * (v_y if along_x else u_x)
        return np.asarray(g / c * change[0] + along_x * change[1] + along_y * change[2] + dt * rate)

    right, left, up, down = known(1, 0), known(-1, 0), known(0, 1), known(0, -1)
    result = inside(new)
    result[..., SURFACE] = centre[0] + c / g * (right + left + up + down) / 4
    result[..., U], result[..., V] = u + (right - left) / 2, v + (up - down) / 2
