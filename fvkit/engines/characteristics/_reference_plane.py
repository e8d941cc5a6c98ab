"""The reference-plane method (Camarero, 1976), in the planes of constant y.

Three characteristic surfaces meet each plane, along ``dx/dt = u ± c`` and ``dx/dt = u``. There

    (g / c) d(surface) ± du = (g / c) u bed_x dt + cross terms,        dv = cross terms.

The feet are found on the whole row, by cubic interpolation. The cross terms are those in ∂/∂y, and
use only the two neighbouring rows. Centred differences of them would be unstable, so they too are
integrated along their characteristics, for half a step before and half a step after.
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
    SURFACE,
    U,
    V,
)

FARTHEST_FOOT = GHOSTS[0] - 1  # in columns


@compiled
def _foot(
    old: Floats, j: int, i: int, axis: int, offset: float, g: float
) -> tuple[float, float, float, float, float]:
    """Interpolate `offset` cells away: on four columns, or on three rows."""
    if axis == 0:
        shift = int(np.floor(offset)) if abs(offset) < FARTHEST_FOOT else 0
        if abs(offset) >= FARTHEST_FOOT:  # the waves have sped up within the step
            shift = FARTHEST_FOOT - 1 if offset > 0 else -FARTHEST_FOOT
        p = offset - shift
        outer, inner = p * (p - 1) / 6, (p + 1) * (p - 2) / 2
        weights = (outer * (2 - p), inner * (p - 1), -inner * p, outer * (p + 1))
    else:
        shift, p = 0, offset
        weights = (p * (p - 1) / 2, 1 - p * p, p * (p + 1) / 2, 0.0)
    rise = along = across = depth = climb = 0.0
    for k in range(4 - axis):
        row, column = (j, i + shift + k - 1) if axis == 0 else (j + k - 1, i)
        rise += weights[k] * (old[row, column, SURFACE] - old[j, i, SURFACE])
        along += weights[k] * old[row, column, U + axis]
        across += weights[k] * (old[row, column, V - axis] + old[row, column, EXTRA_V - axis])
        depth += weights[k] * (old[row, column, SURFACE] - old[row, column, BED])
        climb += weights[k] * old[row, column, U + axis] * old[row, column, SLOPE_X + axis]
    return rise, along, across, np.sqrt(g * depth), climb


@threaded
def _sweep(
    old: Floats, new: Floats, axis: int, skip_x: int, skip_y: int, dt: float, step: float, g: float
) -> None:
    for j in prange(skip_y, old.shape[0] - skip_y):
        for i in range(skip_x, old.shape[1] - skip_x):
            rise, u, v = 0.0, old[j, i, U + axis], 0.0
            c = np.sqrt(g * (old[j, i, SURFACE] - old[j, i, BED]))
            fast, slow, drift = u + c, u - c, u
            for _attempt in range(2):  # the first takes the speeds of the old point
                rise1, u1, _, c1, climb1 = _foot(old, j, i, axis, -fast * dt / step, g)
                rise2, u2, _, c2, climb2 = _foot(old, j, i, axis, -slow * dt / step, g)
                _, u0, v, _, _ = _foot(old, j, i, axis, -drift * dt / step, g)
                lift = u * old[j, i, SLOPE_X + axis] / c
                weight1, weight2 = 2 * g / (c + c1), 2 * g / (c + c2)
                known1 = weight1 * rise1 + u1 + g * (lift + climb1 / c1) * dt / 2
                known2 = weight2 * rise2 - u2 + g * (lift + climb2 / c2) * dt / 2
                rise = (known1 + known2) / (weight1 + weight2)
                u = known1 - weight1 * rise
                c = np.sqrt(g * (old[j, i, SURFACE] + rise - old[j, i, BED]))
                fast, slow, drift = (u + c + u1 + c1) / 2, (u - c + u2 - c2) / 2, (u + u0) / 2
            new[j, i, SURFACE] = old[j, i, SURFACE] + rise
            new[j, i, U + axis], new[j, i, V - axis] = u, v - old[j, i, EXTRA_V - axis]


def reference_plane_step(
    old: Floats, new: Floats, dt: float, spacing: tuple[float, float], g: float
) -> None:
    """Advance the inner points. Each sweep uses up some of the ghosts, and `old` is spoilt."""
    sweep, (dx, dy) = _sweep(old[..., 0].size), spacing
    new[..., EXTRA_U:BED] = old[..., EXTRA_U:BED]
    sweep(old, new, 1, 0, 1, dt / 2, dy, g)
    sweep(new, old, 0, GHOSTS[0], 1, dt, dx, g)
    sweep(old, new, 1, *GHOSTS, dt / 2, dy, g)
