"""A scalar flux that depends on position, as the functions of a system with one unknown.

The scalar kernel rests on tables of f(u) and on the maximum principle, and such a flux has neither.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Component = Callable[[float, float, float], float]  # of u, x and y

_SAMPLES = 16  # intervals, over the range of the data
_GOLDEN = (np.sqrt(5) - 1) / 2


def scalar_functions(f: Component, g: Component, low: float, high: float, dim: int) -> Any:
    """The `flux`, `speeds` and `scheme`, for data that lie from `low` to `high`."""

    def flux(u: float, x: float, y: float, nx: float, ny: float) -> float:
        return nx * f(u, x, y) + ny * g(u, x, y)

    def speeds(u: float, x: float, y: float, nx: float, ny: float) -> float:
        """The fastest wave over the data's range and `u`, so between any two neighbours too."""
        start, end = min(low, u), max(high, u)
        nudge = 1e-7 * max(end - start, abs(u), 1e-30)
        own, step = flux(u, x, y, nx, ny), (end - start) / _SAMPLES
        inward = nudge if u - start <= end - u else -nudge
        fastest, before = abs(flux(u + inward, x, y, nx, ny) - own) / nudge + 0 * own, np.nan
        for k in range(_SAMPLES + 1):
            value, inward = flux(start + k * step, x, y, nx, ny), nudge if k == 0 else -nudge
            slope = abs(flux(start + k * step + inward, x, y, nx, ny) - value) / nudge
            chord, before = abs(value - before) / step, value
            fastest = slope if slope > fastest else fastest  # f need not be defined there
            fastest = chord if chord > fastest else fastest
        return fastest

    def godunov(left: float, right: float, x: float, y: float, nx: float, ny: float) -> float:
        """The least flux between the states if they rise, or else the greatest."""
        sign, span = 1.0 if left <= right else -1.0, right - left
        count = 2 + int(_SAMPLES * abs(span) / max(high - low, abs(span), 1e-300))
        least, at = sign * flux(left, x, y, nx, ny), 0
        for k in range(1, count + 1):
            value = sign * flux(right if k == count else left + span * k / count, x, y, nx, ny)
            if value < least:
                least, at = value, k
        beside = left + span * (at / count + (1e-6 if at == 0 else -1e-6))
        if (at == 0 or at == count) and not sign * flux(beside, x, y, nx, ny) < least:
            return sign * least
        a, b = left + span * max(at - 1, 0) / count, left + span * min(at + 1, count) / count
        for _ in range(32):
            c, d = b - _GOLDEN * (b - a), a + _GOLDEN * (b - a)
            one, other = sign * flux(c, x, y, nx, ny), sign * flux(d, x, y, nx, ny)
            a, b = (a, d) if one < other else (c, b)
            least = min(least, one, other)
        return sign * least

    def scheme(left: Any, right: Any, x: Any, y: Any, nx: float, ny: float) -> float:
        """Where the flux jumps, both sides pass the same to one state between them.

        That is the limit of vanishing viscosity (Diehl, 1995).
        """
        a, b, gap, size = left[0], right[0], 0.0, 0.0
        for u in (a, b, 0.6 * a + 0.4 * b):
            near, far = flux(u, x[0], y[0], nx, ny), flux(u, x[1], y[1], nx, ny)
            gap, size = gap + abs(near - far), size + abs(near)
        if not gap > 1e-5 * size:
            return godunov(a, b, x[0], y[0], nx, ny)
        below, above, between = -np.inf, np.inf, (a + b) / 2
        reach = max(high - low, abs(a), abs(b), 1e-30) / 8
        for _ in range(100):
            sent = godunov(a, between, x[0], y[0], nx, ny)
            taken = godunov(between, b, x[1], y[1], nx, ny)
            if abs(sent - taken) <= 1e-13 * (gap + size):
                break
            below, above = (between, above) if sent > taken else (below, between)
            if above - below < np.inf:
                between = (below + above) / 2
            else:
                between, reach = between + (reach if sent > taken else -reach), 2 * reach
        return (sent + taken) / 2 if abs(sent - taken) <= 1e-4 * (gap + size) else np.nan

    if dim == 2:
        return {"flux": flux, "speeds": speeds, "scheme": scheme}
    return {
        "flux": lambda u, x, nx: flux(u, x, 0.0, nx, 0.0),
        "speeds": lambda u, x, nx: speeds(u, x, 0.0, nx, 0.0),
        "scheme": lambda left, right, x, nx: scheme(left, right, x, (0.0, 0.0), nx, 0.0),
    }
