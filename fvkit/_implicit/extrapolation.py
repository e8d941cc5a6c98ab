"""A second-order, L-stable step of a linear problem, with an estimate of its error.

Three backward Euler steps of one `span` are extrapolated to a step of n spans, which is a
restricted Padé approximation of the exponential. It is L-stable for any n from 0.46 to 5.54, so one
factorisation serves steps of many lengths, and the uneven ones before output times too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat
from math import ceil

import numpy as np

from fvkit._arguments import Floats, Mask
from fvkit._implicit.advection_diffusion import AdvectionDiffusion
from fvkit._implicit.steady import RightHandSide
from fvkit._implicit.theta import ThetaScheme, TimeLevel
from fvkit._intervals import Interval

MOST_SPANS = 5.5
_STAGES = np.arange(1.0, 4.0)
# The error is n³/6 − 3n²/2 + 3n − 1 times the third difference of the stages. This is its bound.
_ERROR = 8 / 3
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Steps a `problem` whose network does not vary."""

    problem: AdvectionDiffusion
    scheme: ThetaScheme

    def step(self, level: TimeLevel, step: Interval, span: float) -> tuple[TimeLevel, Floats]:
        """Return the level at the end of the `step`, and the error in each cell."""
        n, size = step.length / span, self.problem.mesh.n_cells
        third = (n * n - 4 * n + 2) / 2
        # Of each stage's change. They give the first two moments of the exact solution.
        weights = 1.0, n - 1 - third, third
        stages = list(self._stages(level.values, step, span, self._loads(step, n, weights)))
        gained = _combined(level.values, stages, weights)
        first, second, last = (stage.stored for stage in stages)
        errors = _ERROR * (first - 2 * second + last) / self.problem.capacities
        if not self.problem.geometry.n_hybrid:
            bounded = self._bounded(level.values, stages[0].values, gained, step, span)
            if bounded is not gained:
                moved = (bounded.values - gained.values)[:size]
                gained, errors = bounded, errors + np.copysign(moved, errors)
        return level.plus(gained), errors

    def _stages(
        self, values: Floats, step: Interval, span: float, loads: Iterator[RightHandSide]
    ) -> Iterator[TimeLevel]:
        for each in loads:
            yield (stage := self.scheme.euler(values, step.end, span, each))
            values = stage.values

    def _loads(self, step: Interval, n: float, weights: Sequence[float]) -> Iterator[RightHandSide]:
        """Data for the stages, which extrapolate to its exact mean and its value at the end."""
        mean = self.problem.loads(step)
        if not self.problem.time_data:
            return repeat(mean, 3)
        first, last = (self.problem.loads(float(t)) for t in step.inner_ends)
        # A line, and a parabola that vanishes at both ends. Backward Euler makes t² into k (k + 1).
        bends = _STAGES * (_STAGES + 1 - n)
        bends *= n / (weights @ bends)
        return map(_between, repeat((first, mean, last)), bends, _STAGES / n - bends / 2)

    def _bounded(
        self, start: Floats, early: Floats, gained: TimeLevel, step: Interval, span: float
    ) -> TimeLevel:
        """Mix in the least share of plain backward Euler that keeps the bounds which that keeps."""
        problem, cells = self.problem, self.problem.mesh._cell_map
        new, old = np.array(cells.span(gained.values)), np.array(cells.span(start))
        slack, outward = _ROUNDING * np.abs(old).max(), np.array([-1, 1])
        if not (outward * (new - old) > slack).any():
            return gained
        loads, network = problem.loads(step.inner_ends[1]), problem.network(None)
        levels = loads.outside[network.transmissibilities[network.outer] != 0]
        bounds = np.array(problem.mesh._comm.span(np.append(old, levels)))

        def passed(values: Floats) -> Mask:
            return outward * (cells.span(values) - bounds) > slack

        # A source may take u beyond them, and then does so at once.
        if not (sides := passed(gained.values) & ~passed(early)).any():
            return gained
        n = step.length / span
        stages = list(islice(self._stages(start, step, span, repeat(loads)), ceil(n)))
        plain = _combined(start, stages, np.minimum(n - np.arange(ceil(n)), 1).tolist())
        share = 0.0
        for side in np.flatnonzero(sides & ~passed(plain.values)):
            beyond, inside = (outward[side] * (u.values - bounds[side]) for u in (gained, plain))
            shares = beyond / np.maximum(beyond - inside, np.abs(beyond) + 1e-300)
            share = max(share, cells.max(shares * (beyond > slack)))
        mixed = _combined(start, [gained, plain], [1 - share, share])
        return replace(mixed, values=gained.values + share * (plain.values - gained.values))


def _combined(start: Floats, stages: Sequence[TimeLevel], weights: Sequence[float]) -> TimeLevel:
    """Sum shares of what the stages gain, each of which goes on from the one before."""

    def total(name: str) -> Floats:
        return np.asarray(sum(w * getattr(at, name) for w, at in zip(weights, stages, strict=True)))

    values, before = start.copy(), start
    for weight, stage in zip(weights, stages, strict=True):
        values += weight * (stage.values - before)
        before = stage.values
    return TimeLevel(values, *map(total, ("stored", "entered", "added", "crossed")))


def _between(data: Sequence[RightHandSide], of_mean: float, of_last: float) -> RightHandSide:
    """Go from the first of the `data` by shares of the way to their mean and to the last."""
    parts = zip(*((each.outside, each.inflow, each.sources) for each in data), strict=True)
    return RightHandSide(*(a + of_mean * (mean - a) + of_last * (b - a) for a, mean, b in parts))
