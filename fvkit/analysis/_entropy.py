"""The discrete entropy inequality."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, count, floats, number
from fvkit._functions import tabulate
from fvkit.errors import InputError
from fvkit.models import ConservationLaw
from fvkit.stepping import State


def entropy_residual(
    model: ConservationLaw,
    k: ArrayLike | Callable[[Any], Any],
    dt: float,
    start: State | None = None,
    *,
    levels: int = 64,
) -> Floats:
    """The rate at which one step **makes** an entropy, in each cell.

    For Kruzhkov's entropy this is ``|u - k|_t + div Q``, with the entropy flux of Crandall and
    Majda (1980): the scheme's own flux for ``max(u, k)``, less that for ``min(u, k)``. If H is the
    step, it equals

        (|H(u) - H(k)| - H(max(u, k)) + H(min(u, k))) / dt

    H(k) is k, except where a source, a boundary or a diverging velocity changes a constant. A
    monotone scheme has no positive residual, for any k. That of a convex entropy E is the integral
    of Kruzhkov's against ``E''(k) / 2``.

    Parameters
    ----------
    model : ConservationLaw
    k : float, array_like or callable
        One level, several, or a convex function of u.
    dt : float
        The step, which must be stable for the constants `k` too.
    start : State, optional
        The state before the step. The default is the model's initial data.
    levels : int
        The intervals over which a function is taken as straight. Each costs three steps.

    Returns
    -------
    ndarray
        A value for each cell, in a row for each level if there are several.
    """
    if not isinstance(model, ConservationLaw):
        raise InputError(f"model must be a ConservationLaw, not {brief(model)}.")
    if not isinstance(start, State | None):
        raise InputError(f"start must be a state of the model, not {brief(start)}.")
    ks, dt = floats(0 if callable(k) else k, "k"), number(dt, "dt", above=0)
    if not np.isfinite(ks).all():
        raise InputError(f"k must be finite, not {brief(k)}.")
    before = model.run(0, progress=False) if start is None else start
    u = before._field("u")

    def step(values: Floats) -> Floats:
        changed = replace(before, fields={"u": values}, _resumption=None)
        return model.run(before.t + dt, dt, start=changed, progress=False).u

    def residual(level: Any) -> Floats:
        constant = step(np.full_like(u, level))
        spread = step(np.maximum(u, level)) - step(np.minimum(u, level))
        return (np.abs(after - constant) - spread) / dt

    after = step(u)
    if not callable(k):
        return np.reshape([residual(level) for level in ks.flat], (*ks.shape, len(u)))
    low, high = model.mesh._comm.span(np.append(u, after))
    if high - low <= 1e-12 * max(-low, high):
        return np.zeros_like(u)
    ks, spacing = np.linspace(low, high, max(count(levels, "levels"), 2) + 1, retstep=True)
    entropy = tabulate(k, ks, "k")
    bends, noise = np.diff(entropy, 2), 1e-14 * np.abs(entropy).max()
    if bends.min() < -noise:
        where = ks[1 + bends.argmin()]
        raise InputError(f"k must be a convex function, but it is concave at u = {where:.6g}.")
    kinks = zip(bends[bends > noise] / (2 * spacing), ks[1:-1][bends > noise], strict=True)
    return sum((weight * residual(level) for weight, level in kinks), np.zeros_like(u))
