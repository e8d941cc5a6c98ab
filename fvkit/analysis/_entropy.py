"""The discrete entropy inequality."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats, number
from fvkit.errors import InputError
from fvkit.models import ConservationLaw
from fvkit.stepping import State


def entropy_residual(
    model: ConservationLaw, k: ArrayLike, dt: float, start: State | None = None
) -> Floats:
    """The rate at which one step **makes** Kruzhkov's entropy ``|u - k|``, in each cell.

    This is ``|u - k|_t + div Q``, with the entropy flux of Crandall and Majda (1980): the scheme's
    own flux for ``max(u, k)``, less that for ``min(u, k)``. If H is the step, it equals

        (|H(u) - H(k)| - H(max(u, k)) + H(min(u, k))) / dt

    H(k) is k, except where a source, a boundary or a diverging velocity changes a constant. A
    monotone scheme has no positive residual, for any k.

    Parameters
    ----------
    model : ConservationLaw
    k : float or array_like
        One level, or several.
    dt : float
        The step, which must be stable for the constants `k` too.
    start : State, optional
        The state before the step. The default is the model's initial data.

    Returns
    -------
    ndarray
        A value for each cell, in a row for each level if there are several.
    """
    if not isinstance(model, ConservationLaw):
        raise InputError(f"model must be a ConservationLaw, not {brief(model)}.")
    if not isinstance(start, State | None):
        raise InputError(f"start must be a state of the model, not {brief(start)}.")
    levels, dt = floats(k, "k"), number(dt, "dt", above=0)
    if not np.isfinite(levels).all():
        raise InputError(f"k must be finite, not {brief(k)}.")
    before = model.run(0, progress=False) if start is None else start
    u = before._field("u")

    def step(values: Floats) -> Floats:
        changed = replace(before, fields={"u": values}, _resumption=None)
        return model.run(before.t + dt, dt, start=changed, progress=False).u

    after = step(u)
    residuals = [
        np.abs(after - step(np.full_like(u, level)))
        - (step(np.maximum(u, level)) - step(np.minimum(u, level)))
        for level in levels.flat
    ]
    return np.reshape(residuals, (*levels.shape, len(u))) / dt
