"""The longest step that follows data which varies in time.

A step reads such data once, in its middle. Stability alone may allow a step as long as the data's
period, and every reading would then fall on the same phase.
"""

import numpy as np

from fvkit.errors import StepError
from fvkit.stepping._stepper import Varying, sample_times

_SAMPLES = 24
_BEND = 0.05  # allowed within a step, as a share of the data's variation
_FAINT = 1e-3  # a variation below this share of the data's size counts as that much
_HALVINGS = 24


def sampled_step(data: Varying, start: float, end: float, step: float) -> float:
    """Return a step over which `data` is nearly straight; infinity if the given `step` is one."""
    step = min(step, end - start)
    if _is_straight(data, start, end, step):
        return np.inf
    # Powers of two, so that a resumed run, which samples less of the span, finds the same step.
    for shorter in 2.0 ** (np.ceil(np.log2(step)) - np.arange(1, _HALVINGS)):
        if _is_straight(data, start, end, shorter):
            return float(shorter)
    raise StepError(
        f"After t = {start:.6g} the boundary data, source or velocity varies too fast to follow, "
        f"even with steps of {shorter:.3g}. If it is random, give dt."
    )


def _is_straight(varying: Varying, start: float, end: float, step: float) -> bool:
    data, index_map = varying
    count = max(round(_SAMPLES * (1 - start / end)), 4)
    places = sample_times(1.0, count)[1:-1]
    # Uneven spans too, or one of a whole period would look straight.
    spans = step * (0.6 + 0.39 * (np.arange(count) * np.sqrt(2) % 1))
    origin = data(start + places[0] * (end - start))
    totals = np.zeros(3)
    for place, span in zip(places, spans, strict=True):
        first = start + place * (end - start - span)
        before, middle, after = (data(float(first + share * span)) for share in (0, 0.5, 1))
        parts = before - 2 * middle + after, middle - origin, middle
        totals += [np.abs(part[index_map.owned]).sum() for part in parts]
    bend, variation, size = index_map.comm.sum(totals)
    return bool(bend <= _BEND * max(variation, _FAINT * size))
