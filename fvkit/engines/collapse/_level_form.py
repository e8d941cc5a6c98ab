"""The method level by level, on a grid (Brenier, 1981, formula 4.11).

Each band of u obeys a linear equation of its own for one step. The collapse is their sum.
"""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.engines.collapse._box import Beyond
from fvkit.engines.collapse._levels import Levels, tabulate
from fvkit.engines.collapse._problem import Problem, survey_times
from fvkit.engines.collapse._staircase import Staircase
from fvkit.engines.collapse._sweeps import diffuse, shift
from fvkit.engines.collapse._swirl import Swirl
from fvkit.errors import InputError, StepError
from fvkit.fields import initial_values
from fvkit.mesh._quadrature import _GAUSS_POINTS, _GAUSS_WEIGHTS
from fvkit.stepping._loop import Schedule

_MAX_LEVELS = 10_000
_MAX_NUMBER = 1e12  # of Courant or of diffusion


class LevelForm:
    """Carries and diffuses each band with the slopes of f and A at its own level."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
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
        self._use(problem.levels(self._u, self._along, until, _MAX_LEVELS))
        speeds = problem.top_speeds(self._levels, until)
        self._swirl = swirl = None if problem.swirl is None else Swirl(problem, problem.swirl)
        if swirl is not None:
            fastest = [swirl.top_speeds(t) for t in survey_times(until, swirl.timed)[::10]]
            speeds = np.max(fastest, axis=0) * self._levels.steepest
        self.default_step = problem.default_step(self._levels, speeds, until)

    def step(self, start: float, end: float) -> Floats:
        box, swirl, dt, middle = self._box, self._swirl, end - start, (start + end) / 2
        outside = {
            side: box.on_side(side, self._along[1 - side // 2], middle) for side in box.values
        }
        if outside:
            self._use(self._levels.holding(np.concatenate(list(outside.values())))[0])
        if swirl is not None and swirl.timed:
            swirl.freeze(middle)
        levels, travel = self._levels, self._problem.travel(start, end) / self._spacing
        courants = levels.slopes.T * travel
        numbers = self._diffusivities[:, None] * dt / self._spacing**2
        if not np.abs([courants, numbers]).max(initial=0) <= _MAX_NUMBER:
            raise StepError(
                f"In the step from t = {start:.6g}, a Courant or diffusion number is above the "
                f"limit of {_MAX_NUMBER:.0e}. Look for a wrong unit, or lower dt."
            )

        heights = levels.heights(self._u)
        outer_heights = {side: levels.heights(values) for side, values in outside.items()}
        total, entered = np.zeros_like(heights), np.zeros(4)
        for k in _outwards(levels.slopes[0]):
            band = _band(heights, k)
            outer = [
                _band(outer_heights[side], k) if side in outside else None for side in range(4)
            ]
            if swirl is not None:
                band, through = swirl.carry(band, levels.slopes[0, k] * dt, outer)
                entered += through
            for axis in range(box.dim):
                band = self._swept(band, axis, courants[k, axis], numbers[k, axis], outer, entered)
            total += band
        self._u = np.clip(levels.low + levels.step * total, levels.low, levels.high)
        return (levels.step * entered + self._lowest_flux(travel, dt)) * self._spacing.prod()

    def staircase(self) -> Staircase:
        nx, ny = self._u.shape
        breaks = np.tile(np.linspace(self._box.low[0], self._box.high[0], nx + 1)[1:-1], ny)
        bottom, height = float(self._box.low[-1]), float(self._spacing[-1])
        return Staircase(breaks, self._u.T.flatten(), (nx - 1) * np.arange(ny + 1), bottom, height)

    def particles(self) -> None:
        return None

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
        if self._swirl is not None:
            return lowest[0] * dt * np.array([inflow.sum() for inflow in self._swirl.inflows])
        through = np.zeros(2)
        through[: len(travel)] = lowest * travel * self._u.shape[::-1][: len(travel)]
        return np.repeat(through, 2) * (1, -1, 1, -1)

    def _use(self, levels: Levels) -> None:
        """Adopt `levels`, with the mean diffusivity in each band."""
        if levels is getattr(self, "_levels", None):
            return
        self._levels, self._diffusivities = levels, np.zeros(levels.count)
        if self._problem.diffusivity is None or levels.count == 0:
            return
        u = (levels.values[:-1, None] + levels.step * _GAUSS_POINTS).ravel()
        values = tabulate(self._problem.diffusivity, u, "diffusivity")
        if values.min() < 0:
            raise InputError(
                f"diffusivity must not be negative, but is {values.min():g} at "
                f"u = {u[values.argmin()]:.6g}."
            )
        self._diffusivities = values.reshape(levels.count, -1) @ _GAUSS_WEIGHTS


def _band(heights: Floats, k: int) -> Floats:
    """The share of band k that lies under each height."""
    return np.minimum(np.maximum(heights - k, 0.0), 1.0)


def _outwards(slopes: Floats) -> Indices:
    """Order the bands from slow to fast in one direction, and then in the other."""
    return np.lexsort((np.abs(slopes), slopes < 0))
