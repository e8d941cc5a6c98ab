"""The method level by level, on a grid (Brenier, 1981, formula 4.11).

Each band of u obeys a linear equation of its own for one step. The collapse is their sum.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fvkit._arguments import Floats
from fvkit._functions import tabulate
from fvkit.engines.collapse._box import Beyond
from fvkit.engines.collapse._levels import Levels
from fvkit.engines.collapse._problem import CollapseProblem, preview_times
from fvkit.engines.collapse._semi_lagrangian import SemiLagrangian
from fvkit.engines.collapse._staircase import Staircase
from fvkit.engines.collapse._sweeps import diffuse, shift
from fvkit.errors import InputError, StepError
from fvkit.fields import initial_values
from fvkit.mesh._quadrature import _GAUSS_POINTS, _GAUSS_WEIGHTS
from fvkit.stepping._stepper import Schedule, StateDict

_MAX_LEVELS = 10_000
_LINEAR_STEPS = 10  # steady linear transport has no error in time, and each step smears a little
_CHECKED_LEVELS = 5  # at which a flux that depends on position is seen to have no divergence
_MAX_NUMBER = 1e12  # of Courant or of diffusion


@dataclass(frozen=True, eq=False)
class _Band:
    """A range of u, with the mean slopes of the flux and the mean diffusivity over it."""

    low: float
    width: float
    slopes: Floats  # along each axis
    diffusivity: float

    def share_under(self, u: Floats) -> Floats:
        return np.minimum(np.maximum((u - self.low) / self.width, 0.0), 1.0)


class LevelForm:
    """Carries and diffuses each band with the slopes of f and A at its own level."""

    def __init__(self, problem: CollapseProblem, schedule: Schedule) -> None:
        self._problem, self._box = problem, problem.box
        box, until = problem.box, schedule.until
        self._spacing = box.size / problem.shape
        self._along = [
            box.low[axis] + (np.arange(n) + 0.5) * self._spacing[axis]
            for axis, n in enumerate(problem.shape)
        ] + [np.zeros(1)] * (box.dim == 1)
        means = initial_values(
            lambda *axes: problem.initial(np.column_stack(axes)), problem.mesh, "initial"
        )
        self._u = means.reshape(-1, problem.shape[0]).T.copy()  # indexed [x, y]
        self._levels = problem.levels(self._u, self._along, until, _MAX_LEVELS)
        velocity = problem.velocity
        self._advection = None if velocity is None else SemiLagrangian(problem, velocity)
        self._until = until
        self._fit_to_levels()

    def _fit_to_levels(self) -> None:
        """Make the bands, and choose the default step."""
        problem, box, advection, until = self._problem, self._box, self._advection, self._until
        self._bands = _bands_of(self._levels, problem)
        speeds = problem.top_speeds(self._levels, until)
        if advection is not None and problem.components:
            low, high = self._levels.low, self._levels.high
            for u in np.linspace(low, high, _CHECKED_LEVELS).tolist():
                advection.flux_at(problem.components, u, check=True)
            speeds = np.max([(0, 0), *(np.abs(v).max(axis=0) for v in self._velocities())], axis=0)
        elif advection is not None:
            fastest = [advection.top_speeds(t) for t in preview_times(until, advection.timed)[::10]]
            speeds = np.max(fastest, axis=0) * self._levels.steepest
        self.default_step = problem.default_step(self._levels, speeds, until)
        steady = advection is not None and not (advection.timed or box.timed)
        if steady and len(self._bands) == 1 and problem.diffusivity is None:
            self.default_step = until / _LINEAR_STEPS

    def step(self, start: float, end: float) -> Floats:
        advection, dt, middle = self._advection, end - start, (start + end) / 2
        outside = self._outside(middle)
        if advection is not None and advection.timed:
            advection.freeze(middle)
        levels, travel = self._levels, self._problem.travel(start, end) / self._spacing
        total, entered = np.zeros_like(self._u), np.zeros(4)
        velocities = self._velocities()
        for band in self._bands:
            courants, numbers = band.slopes * travel, band.diffusivity * dt / self._spacing**2
            _refuse_huge(max(*np.abs(courants), *numbers), start)
            share, through = band.share_under(self._u), np.zeros(4)
            outer = [None if values is None else band.share_under(values) for values in outside]
            if advection is not None:
                if self._problem.components:
                    advection.take(next(velocities))
                share, through = advection.advect(share, band.slopes[0] * dt, outer)
            for axis, (courant, number) in enumerate(zip(courants, numbers, strict=True)):
                share = self._swept(share, axis, courant, number, outer, through)
            total += band.width * share
            entered += band.width * through
        self._u = np.clip(levels.low + total, levels.low, levels.high)
        return (entered + self._lowest_flux(travel, dt)) * self._spacing.prod()

    def _velocities(self) -> Iterator[Floats]:
        """The mean slope over each band, in turn, of a flux that depends on position (IV.1)."""
        fluxes = (self._flux_at(u) for u in self._levels.values.tolist())
        return ((above - below) / self._levels.step for below, above in pairwise(fluxes))

    def _flux_at(self, u: float) -> Floats:
        assert self._advection is not None
        return self._advection.flux_at(self._problem.components, u, check=False)

    def staircase(self) -> Staircase:
        nx, ny = self._u.shape
        breaks = np.tile(np.linspace(self._box.low[0], self._box.high[0], nx + 1)[1:-1], ny)
        bottom, height = float(self._box.low[-1]), float(self._spacing[-1])
        return Staircase(breaks, self._u.T.flatten(), (nx - 1) * np.arange(ny + 1), bottom, height)

    def particles(self) -> None:
        return None

    def memory(self) -> StateDict:
        paths = self._advection.memory() if self._advection else {}
        return paths | {"values": self._u.T.flatten(), "levels": self._levels.memory()}

    def restore(self, memory: StateDict) -> None:
        self._u = memory["values"].reshape(self._u.shape[::-1]).T.copy()
        self._levels = self._levels.restored(memory["levels"])
        self._fit_to_levels()
        if self._advection:
            self._advection.restore(memory)

    def _swept(
        self,
        band: Floats,
        axis: int,
        courant: float,
        number: float,
        outer: list[Floats | None],
        entered: Floats,
    ) -> Floats:
        """Drift and diffuse along one axis, and add to what has `entered`."""
        if not (courant or number):
            return band
        band, ends = np.ascontiguousarray(band.T if axis else band), slice(2 * axis, 2 * axis + 2)
        (before, after), wraps = outer[ends], self._box.beyond[2 * axis] is Beyond.SEAM
        if courant:
            upstream = band[0] if before is None else before, band[-1] if after is None else after
            band, *through = shift(band, courant, *upstream, wraps)
            entered[ends] += through
        if number:
            band, *through = diffuse(band, number, before, after, wraps)
            entered[ends] += through
        return band.T if axis else band

    def _lowest_flux(self, travel: Floats, dt: float) -> Floats:
        """What the flux of the lowest level takes through each side, since no band holds it."""
        lowest = self._levels.fluxes[:, 0]
        if self._advection is not None:
            if self._problem.components:
                self._advection.take(self._flux_at(self._levels.low))
                lowest = np.ones(1)
            return lowest[0] * dt * np.array([inflow.sum() for inflow in self._advection.inflows])
        through = np.zeros(2)
        through[: len(travel)] = lowest * travel * self._u.shape[::-1][: len(travel)]
        return np.repeat(through, 2) * (1, -1, 1, -1)

    def _outside(self, t: float) -> list[Floats | None]:
        """Read the Dirichlet data of each side, and add any levels that they need."""
        outside: list[Floats | None] = [None] * 4
        for side in self._box.values:
            outside[side] = values = self._box.on_side(side, self._along[1 - side // 2], t)
            levels, _ = self._levels.holding(values)
            if levels is not self._levels:
                self._levels, self._bands = levels, _bands_of(levels, self._problem)
        return outside


def _bands_of(levels: Levels, problem: CollapseProblem) -> list[_Band]:
    """Join the neighbours that obey one equation. List them from slow to fast, each way in turn."""
    if levels.count == 0:
        return []
    terms = np.vstack([levels.slopes, _mean_diffusivities(levels, problem.diffusivity)])
    if problem.components:  # each has a velocity of its own
        rows = zip(levels.values.tolist(), terms[-1].tolist(), strict=False)
        return [_Band(low, levels.step, np.ones(2), diffusivity) for low, diffusivity in rows]
    noise = 1e-10 * np.abs(terms).max(axis=1, keepdims=True)
    firsts = [0, *np.flatnonzero((np.abs(np.diff(terms)) > noise).any(axis=0)) + 1]
    bands = []
    for first, end in pairwise([*firsts, levels.count]):
        low, means = levels.values[first], terms[:, first:end].mean(axis=1)
        bands.append(_Band(low, levels.values[end] - low, means[:-1], means[-1]))
    return sorted(bands, key=lambda band: (band.slopes[0] < 0, abs(band.slopes[0])))


def _mean_diffusivities(levels: Levels, diffusivity: Callable[[Any], Any] | None) -> Floats:
    if diffusivity is None:
        return np.zeros(levels.count)
    u = (levels.values[:-1, None] + levels.step * _GAUSS_POINTS).ravel()
    values = tabulate(diffusivity, u, "diffusivity")
    if values.min() < 0:
        raise InputError(
            f"diffusivity must not be negative, but is {values.min():g} at "
            f"u = {u[values.argmin()]:.6g}."
        )
    return values.reshape(levels.count, -1) @ _GAUSS_WEIGHTS


def _refuse_huge(number: float, t: float) -> None:
    if not number <= _MAX_NUMBER:
        raise StepError(
            f"In the step from t = {t:.6g}, a Courant or diffusion number is {number:.3g}, but "
            f"the limit is {_MAX_NUMBER:.0e}. Look for a wrong unit, or lower dt."
        )
