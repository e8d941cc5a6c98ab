"""A first guess for a stage, by extrapolation from the same stage of earlier steps."""

import numpy as np

from fvkit._arguments import Floats
from fvkit._intervals import Interval
from fvkit._mpi import IndexMap
from fvkit._nonlinear.norms import total_size

_HIGHEST = 9  # order


class Forecast:
    """Newton's backward differences over equal steps, summed as far as their terms shrink."""

    def __init__(self, index_map: IndexMap) -> None:
        self._index_map, self._differences = index_map, list[Floats]()
        self._step: Interval | None = None
        self._order = 0

    def __call__(self, step: Interval, guess: Floats) -> Floats | None:
        """A plain `guess`, with what it is foreseen to miss."""
        if not (self._order and self._follows(step)):
            return None
        better = guess.copy()
        for difference in self._differences[: self._order]:
            better += difference
        return better

    def learn(self, step: Interval, missed: Floats) -> None:
        """Note by how much the plain guess `missed` the root."""
        earlier = self._differences if self._follows(step) else []
        self._step, self._differences = step, [missed]
        for difference in earlier[: min(self._order + 2, _HIGHEST)]:
            self._differences.append(np.subtract(self._differences[-1], difference, difference))
        # Each difference is the error that the sum of those before it would have had in this step.
        errors = [total_size(terms, self._index_map) for terms in self._differences]
        best = int(np.argmin(errors))
        self._order = best + (best == len(errors) - 1)

    def _follows(self, step: Interval) -> bool:
        last, slack = self._step, 1e-6 * step.length
        return bool(last and abs(step.start - last.end) + abs(step.length - last.length) < slack)
