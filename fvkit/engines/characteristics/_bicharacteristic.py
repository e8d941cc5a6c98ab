"""Butler's (1960) method: four bicharacteristics and the path of the water meet at each point.

Along ``dx/dt = u + c n``, for a fixed unit vector n and the unit vector τ across it,

    (g / c) d(surface) + n · du = ((g / c) u · grad(bed) - c τ · (τ · grad) u) dt.

The path obeys the same with n = 0 and div(u) for the last term. By the trapezoidal rule these are
five equations, from which the two unknown derivatives at the new point drop out.
"""

import numpy as np

from fvkit._arguments import Floats
from fvkit._jit.compiler import compiled, prange, threaded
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
)

_NORMALS = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0), (0.0, 0.0))


@compiled
def _foot(
    old: Floats, j: int, i: int, p: float, q: float, g: float
) -> tuple[float, float, float, float, float, float, float]:
    """Interpolate biquadratically, p columns and q rows away. Derivatives are per cell."""
    along_x, by_x = (p * (p - 1) / 2, 1 - p * p, p * (p + 1) / 2), (p - 0.5, -2 * p, p + 0.5)
    along_y, by_y = (q * (q - 1) / 2, 1 - q * q, q * (q + 1) / 2), (q - 0.5, -2 * q, q + 0.5)
    rise = u = v = depth = climb = u_x = v_y = 0.0
    for b in range(3):
        for a in range(3):
            row, column, weight = j + b - 1, i + a - 1, along_x[a] * along_y[b]
            surface = old[row, column, SURFACE]
            east = old[row, column, U] + old[row, column, EXTRA_U]
            north = old[row, column, V] + old[row, column, EXTRA_V]
            rise += weight * (surface - old[j, i, SURFACE])
            u, v = u + weight * east, v + weight * north
            depth += weight * (surface - old[row, column, BED])
            climb += weight * (east * old[row, column, SLOPE_X] + north * old[row, column, SLOPE_Y])
            u_x, v_y = u_x + by_x[a] * along_y[b] * east, v_y + along_x[a] * by_y[b] * north
    return rise, u, v, np.sqrt(g * depth), climb, u_x, v_y


@threaded
def _step(old: Floats, new: Floats, dt: float, dx: float, dy: float, g: float) -> None:
    for j in prange(GHOSTS[1], old.shape[0] - GHOSTS[1]):
        speeds, weights, known = np.empty((5, 2)), np.empty(5), np.empty(5)
        for i in range(GHOSTS[0], old.shape[1] - GHOSTS[0]):
            rise, u, v = 0.0, old[j, i, U], old[j, i, V]
            for attempt in range(2):  # the first takes the cone of the old point
                c = np.sqrt(g * (old[j, i, SURFACE] + rise - old[j, i, BED]))
                climb = u * old[j, i, SLOPE_X] + v * old[j, i, SLOPE_Y]
                for k in range(5):
                    nx, ny = _NORMALS[k]
                    east, north = u + c * nx, v + c * ny
                    if attempt:
                        east, north = (east + speeds[k, 0]) / 2, (north + speeds[k, 1]) / 2
                    p, q = -east * dt / dx, -north * dt / dy
                    rise1, u1, v1, c1, climb1, u_x, v_y = _foot(old, j, i, p, q, g)
                    speeds[k, 0], speeds[k, 1] = u1 + c1 * nx, v1 + c1 * ny
                    divergence = (1 - nx * nx) * u_x / dx + (1 - ny * ny) * v_y / dy
                    rate = g * (climb / c + climb1 / c1) - c1 * divergence
                    weights[k] = 2 * g / (c + c1)
                    known[k] = weights[k] * rise1 + nx * u1 + ny * v1 + rate * dt / 2
                weight = weights[0] + weights[1] + weights[2] + weights[3] - 2 * weights[4]
                rise = (known[0] + known[1] + known[2] + known[3] - 2 * known[4]) / weight
                u = (known[0] - known[1] - (weights[0] - weights[1]) * rise) / 2
                v = (known[2] - known[3] - (weights[2] - weights[3]) * rise) / 2
            new[j, i, SURFACE], new[j, i, U], new[j, i, V] = old[j, i, SURFACE] + rise, u, v


def bicharacteristic_step(
    old: Floats, new: Floats, dt: float, spacing: tuple[float, float], g: float
) -> None:
    """Advance the inner points."""
    _step(old[..., 0].size)(old, new, dt, *spacing, g)
