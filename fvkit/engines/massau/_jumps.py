"""Warnings about data that jump, which the net would carry in one strip however fine it is."""

import numpy as np

from fvkit._arguments import first
from fvkit.engines.massau._net import Net
from fvkit.engines.massau._sides import Side
from fvkit.errors import warn

# Beside the speed of the waves:
_MISMATCH = 1e-3
_NEGLIGIBLE = 1e-2

_MOST_OF_A_WAVE = 0.6  # the share of its range that an invariant may cover in one strip


def warn_of_mismatch(side: Side, entering: float, leaving: float, g: float) -> None:
    """Compare a condition at t = 0 with the initial invariants at its end."""
    u, c, psi = (entering + leaving) / 2, (entering - leaving) / 4, side.psi(0.0)[0]
    gap = 2 * (g * psi / c**2 - u) if side.discharge else side.gamma * leaving + psi - entering
    if abs(gap) > _MISMATCH * c:
        warn(
            f"{side.name} disagrees with the initial data at t = 0, by about {abs(gap) / 2:.3g} in "
            "velocity. A sudden rise breaks at once, and the net does not resolve the fan of a "
            "sudden fall. Ramp the condition, or use fv.ShallowWater."
        )


def warn_if_unresolved(net: Net, length: float, g: float) -> None:
    """Look along t = 0 and the two ends, where every characteristic starts."""
    lines = [net.profile(0), net.gauge(0), net.gauge(length)]
    c = np.sqrt(g * lines[0]["depth"].mean())
    for sign in (1, -1):
        invariants = [line["velocity"] + sign * g / c * line["surface"] for line in lines]
        most = max(_MOST_OF_A_WAVE * np.ptp(np.concatenate(invariants)), _NEGLIGIBLE * c)
        for line, values in zip(lines, invariants, strict=True):
            if (at := first(np.abs(np.diff(values)) > most)) is not None:
                warn(
                    f"Most of the wave falls between two characteristics near x = "
                    f"{line['x'][at]:.6g}, t = {line['t'][at]:.6g}, so the net does not resolve "
                    "it. Use a larger n or, if the data jump there, fv.ShallowWater."
                )
                return
