"""``u_t = g(t, u)`` in each cell, where g may pull u back faster than any explicit step allows.

It is the exponential Runge-Kutta method of order 2 (Cox and Matthews, 2002) about g's own slope,
so it is exact if g is linear in u and t. Its second stage estimates the error of the first.
"""

from collections.abc import Callable

import numpy as np

from fvkit._arguments import Floats
from fvkit._intervals import Interval
from fvkit._mpi import IndexMap
from fvkit.errors import InputError, StepError

_TOLERANCE = 3e-4  # for the first-order stage, as a share of the size of u
_MOST_TRIALS = 100_000


def relax(
    growth: Callable[[float, Floats], Floats], u: Floats, span: Interval, cells: IndexMap
) -> Floats:
    """Return u at the end of the `span`, in as many steps as that needs."""
    t, end = map(float, span.inner_ends)
    stretch, step, start = span.length / (end - t or 1.0), end - t, None
    for _ in range(_MOST_TRIALS):
        if t >= end:
            return u
        step = min(step, end - t)
        rates, slopes = start = start or _linearised(growth, t, u, cells)
        try:
            with cells.comm.together(), np.errstate(all="ignore"):
                first, second = _phi(stretch * step * slopes)
                change = stretch * step * first * rates
                bend = growth(t + step, u + change) - rates - slopes * change
                correction = stretch * step * second * bend
        except InputError:  # the step has left the values for which the source is defined
            if (step := step / 4) < 1e-12 * span.length:
                raise
            continue
        new = u + change + correction
        error = cells.max(np.nan_to_num(np.abs(correction), nan=np.inf))
        allowed = _TOLERANCE * cells.max(np.fmax(np.abs(u), np.abs(u + change)))
        if error <= allowed < np.inf:
            t, u, start = end if step == end - t else t + step, new, None
        step *= min(max(0.1, 0.8 * (allowed / error) ** 0.5), 4.0) if error else 4.0
    raise StepError(
        f"At t = {t:.6g} the source changes too abruptly with u to be followed. Make it Lipschitz, "
        "for instance with a short linear ramp."
    )


def _linearised(
    growth: Callable[[float, Floats], Floats], t: float, u: Floats, cells: IndexMap
) -> tuple[Floats, Floats]:
    (low, high), rates = cells.span(u), growth(t, u)
    nudge = 1e-7 * (max(-low, high) or 1.0) * np.where(u > (low + high) / 2, -1, 1)
    return rates, (growth(t, u + nudge) - rates) / nudge


def _phi(z: Floats) -> tuple[Floats, Floats]:
    """``(exp(z) - 1) / z`` and ``(exp(z) - 1 - z) / z²``."""
    second, far = 0.5 + z * (1 / 6 + z / 24), np.flatnonzero(np.abs(z) > 1e-3)
    first = 1 + z * second
    first[far] = np.expm1(z[far]) / z[far]
    second[far] = (first[far] - 1) / z[far]
    return first, second
