"""The equal steps into which the range of u is cut, and the flux over them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._functions import tabulate
from fvkit.errors import InputError
from fvkit.laws import Law

_DEFAULT_BANDS = 100
# Data that lie halfway between two levels must not flicker between them by round-off.
HALF = 0.5 + 1e-6


@dataclass(frozen=True, eq=False)
class Levels:
    """Levels 0 to `count`, from `low` to `high`. Band k lies between levels k and k + 1."""

    low: float
    high: float
    count: int
    laws: tuple[Law, ...]  # for each axis
    dw: float | None  # as it was asked for
    limit: int

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.count if self.count else 1.0

    @cached_property
    def values(self) -> Floats:
        return np.linspace(self.low, self.high, self.count + 1)

    @cached_property
    def fluxes(self) -> Floats:
        """The flux along each axis, at each level."""
        single = self.laws[0] is self.laws[-1]
        names = ["flux"] * 2 if single else ["flux[0]", "flux[1]"]
        named = zip(self.laws, names, strict=False)
        return np.array([tabulate(law, self.values, name) for law, name in named])

    @cached_property
    def slopes(self) -> Floats:
        """The mean of f' along each axis, over each band."""
        return np.diff(self.fluxes) / self.step

    @cached_property
    def steepest(self) -> Floats:
        """The greatest of those slopes in size, for each axis."""
        return np.abs(self.slopes).max(axis=1, initial=0)

    def memory(self) -> Floats:
        return np.array([self.low, self.high, self.count, self.dw or 0.0])

    def restored(self, memory: Floats) -> "Levels":
        low, high, count, dw = memory.tolist()
        return replace(self, low=low, high=high, count=int(count), dw=dw or None)

    def heights(self, u: Floats) -> Floats:
        """Measure `u` in bands, from the lowest level."""
        return (u - self.low) / self.step

    def nearest(self, heights: Floats) -> Indices:
        return np.clip(heights + HALF, 0, self.count).astype(np.int64)

    def holding(self, u: Floats) -> tuple["Levels", int]:
        """Add levels until one is near every `u`. Return them, and how many were added below."""
        low, high = min(self.low, u.min()), max(self.high, u.max())
        if (low, high) == (self.low, self.high):
            return self, 0
        if self.count == 0:
            wider = levels_over(low, high, self.dw, self.laws, self.limit)
            return wider, int(wider.nearest(wider.heights(self.values))[0])
        below, above = round((self.low - low) / self.step), round((high - self.high) / self.step)
        if below == above == 0:
            return self, 0
        low, high = self.low - below * self.step, self.high + above * self.step
        return levels_over(low, high, self.step * (1 + 1e-12), self.laws, self.limit), below


def levels_over(
    low: float, high: float, dw: float | None, laws: tuple[Law, ...], limit: int
) -> Levels:
    """Cut a range into the fewest equal bands that are no wider than `dw`."""
    low, high = float(low), float(high)
    if high - low <= 1e-13 * max(abs(low), abs(high)):
        return Levels(low, low, 0, laws, dw, limit)
    if not math.isfinite(high - low):
        raise InputError(f"The range of the data, {low:g} to {high:g}, overflows. Change the unit.")
    if dw is not None and dw < 64 * math.ulp(max(abs(low), abs(high))):
        raise InputError(
            f"dw = {dw:g} is lost in the round-off of data from {low:g} to {high:g}. Raise dw."
        )
    bands = _DEFAULT_BANDS if dw is None else (high - low) / dw
    if bands > limit * (1 + 1e-9):
        raise InputError(
            f"dw = {dw:g} cuts the data, from {low:g} to {high:g}, into {bands:.3g} levels, but "
            f"the limit is {limit:,}. Make dw larger."
        )
    return Levels(low, high, math.ceil(bands * (1 - 1e-9)), laws, dw, limit)
