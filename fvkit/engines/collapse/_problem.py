"""What both forms of the method are asked to solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats
from fvkit._forcing.time_data import sample_times
from fvkit._functions import PointFunction
from fvkit.engines.collapse._box import Box
from fvkit.engines.collapse._levels import Levels, levels_over
from fvkit.fields import Field
from fvkit.laws import Law
from fvkit.mesh import Mesh
from fvkit.mesh._quadrature import _GAUSS_POINTS, _GAUSS_WEIGHTS

_PREVIEW_TIMES = 200
_LEAST_STEPS, _LEAST_DIFFUSIVE_STEPS, _MOST_STEPS = 10, 100, 1000


@dataclass(frozen=True, eq=False)
class CollapseProblem:
    """The checked arguments of a `TransportCollapse`."""

    box: Box
    shape: tuple[int, ...]  # of the mesh, x first
    mesh: Mesh
    initial: PointFunction
    laws: tuple[Law, ...]  # for each axis
    drift: Field  # the velocity, if it is the same everywhere; otherwise zero
    velocity: Callable[..., Any] | None  # if it varies in space
    diffusivity: Callable[[Any], Any] | None
    dw: float | None
    dy: float | None
    # Of u, x and y, if the flux depends on position. The `laws` and the `velocity` then stand idle.
    components: Sequence[Callable[..., Any]] = ()

    def travel(self, start: float, end: float) -> Floats:
        """Integrate the drift over a step."""
        if not self.drift.variables:
            return self.drift()[0] * (end - start)
        samples = [self.drift(start + share * (end - start))[0] for share in _GAUSS_POINTS]
        return _GAUSS_WEIGHTS @ np.array(samples) * (end - start)

    def levels(self, initial: Floats, along: list[Floats], until: float, limit: int) -> Levels:
        """Span the `initial` values, and the Dirichlet data at positions `along` each axis."""
        low, high = initial.min(), initial.max()
        for side, data in self.box.values.items():
            for t in preview_times(until, data.timed):
                values = self.box.on_side(side, along[1 - side // 2], t)
                low, high = min(low, values.min()), max(high, values.max())
        return levels_over(low, high, self.dw, self.laws, limit)

    def top_speeds(self, levels: Levels, until: float) -> Floats:
        """How fast the drift moves any level along each axis."""
        drifts = [self.drift(t)[0] for t in preview_times(until, bool(self.drift.variables))]
        return np.abs(drifts).max(axis=0) * levels.steepest

    def default_step(self, levels: Levels, speeds: Floats, until: float) -> float:
        """As many steps as bands, in the run or in a crossing of the domain if that is shorter."""
        crossings = float((speeds / self.box.size).max()) * until
        least = _LEAST_STEPS if self.diffusivity is None else _LEAST_DIFFUSIVE_STEPS
        return until / min(max(levels.count, least), _MOST_STEPS) / max(crossings, 1.0)


def preview_times(until: float, timed: bool) -> list[float]:
    """The times at which to look at data before a run."""
    return sample_times(until, _PREVIEW_TIMES).tolist() if timed else [0.0]
