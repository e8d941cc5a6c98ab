"""Whether the data suit the net: Chenin's condition for stability, and warnings about jumps.

The net would carry a jump in one strip, however fine it is.
"""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, first
from fvkit.engines.massau._march import still_depth
from fvkit.engines.massau._net import Net
from fvkit.engines.massau._nodes import Channel, R, S, X
from fvkit.engines.massau._sides import Side
from fvkit.errors import warn

# Beside the speed of the waves:
_MISMATCH = 1e-3
_NEGLIGIBLE = 1e-2

_MOST_OF_A_WAVE = 0.6  # the share of its range that an invariant may cover in one strip


@dataclass(frozen=True)
class Stability:
    """How the initial data stand to Chenin's (1980) conditions, her I.2.3 and II.5.1.

    They are sufficient and far from necessary. Her proof is for the first-order scheme, in the
    triangle of the (x, t) plane that neither end has reached.

    Attributes
    ----------
    theta : float
        The largest departure of r from 2c, or of s from -2c, over c, the wave speed in still water.
    epsilon : float
        ``8 length max(|r'|, |s'|) / ((1 - theta)² c)``: her ε, in the units that make it least.
    applicable : bool
        Whether the bed is flat and there is no friction, as her proof assumes.
    """

    theta: float
    epsilon: float
    applicable: bool

    @property
    def holds(self) -> bool:
        """Whether theta and epsilon are both below 1."""
        return self.theta < 1 and self.epsilon < 1


def stability_of(start: Floats, channel: Channel) -> Stability:
    """Judge the row of nodes at t = 0."""
    applicable = bool(np.ptp(channel.depths) == 0 and not channel.drags.any())
    if channel.depths.min() <= 0:  # there is no still water to compare with
        return Stability(np.inf, np.inf, applicable)
    c = np.sqrt(channel.g * still_depth(channel, start[:, X]))
    departures = np.stack([start[:, R] - 2 * c, start[:, S] + 2 * c])
    theta = float(np.abs(departures / c).max())
    steepest = np.abs(np.diff(departures) / np.diff(start[:, X])).max()
    epsilon = 8 * channel.length * steepest / ((1 - theta) ** 2 * c.min()) if theta < 1 else np.inf
    return Stability(theta, float(epsilon), applicable)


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
