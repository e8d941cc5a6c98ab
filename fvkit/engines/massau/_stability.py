"""Chenin's sufficient condition for the stability of Massau's method."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats
from fvkit.engines.massau._march import still_depth
from fvkit.engines.massau._nodes import Channel, R, S, X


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
