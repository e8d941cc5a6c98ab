"""The check of what a user's function gives at some points."""

from typing import Any

import numpy as np

from fvkit._arguments import Floats, floats, place
from fvkit.errors import InputError


def at_points(result: Any, points: Floats, name: str, t: float | None = None) -> Floats:
    """Return what a user's function gave at `points` as one finite value for each."""
    values = floats(result, f"What {name} returns")
    if values.shape not in ((), (len(points),)):
        raise InputError(
            f"{name} must return one value for each point, but gave shape {values.shape} for "
            f"{len(points)} points."
        )
    values = np.broadcast_to(values, len(points))
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        where = place(points[row]) + ("" if t is None else f" and t = {t:.9g}")
        raise InputError(f"{name} must be finite, but is {values[row]} at {where}.")
    return values
