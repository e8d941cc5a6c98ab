"""When cells take steps of their own, and how many levels of them pay."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats

# The Courant number that a longer step may give a cell, as a share of the quickest cell's.
# Hancock's error grows with its square, and at the full share is a third above a global step's.
COURANT_SHARES = {1: 1.0, 2: 0.5}
_STAGE_WORK = 300  # what it costs to start a stage, in updates of a cell
_PROMPT = 4e7  # updates in a step, for Ctrl-C waits for its end
_NEARLY = 1.05  # more levels, and so rarer probes, are not worth a smaller gain than this
# The least gain in work for which the steps are used. At first order they need a pass of their own.
_WORTHWHILE = {1: 3.0, 2: 1.5}


@dataclass(frozen=True, eq=False)
class Subcycling:
    """Steps of up to 2**depth times the `shortest`, which the quickest cells take."""

    shortest: float = np.inf
    work: tuple[float, ...] = (1.0,)  # in the mean stage, for each depth

    @classmethod
    def of(
        cls, work: Floats, shortest: float, longest: float, order: int, forced: bool
    ) -> "Subcycling":
        """Choose the depth from the `work` at each, for steps no longer than `longest`."""
        work = work + _STAGE_WORK * (not forced)
        stages = 2.0 ** np.arange(len(work))
        bearable = work * stages <= max(_PROMPT, 4 * work[0])
        work = work[: max(np.count_nonzero(bearable & (shortest * stages <= longest)), 1)]
        depth = int(np.argmax(work <= _NEARLY * work[-1]))
        pays = forced or work[0] >= _WORTHWHILE[order] * work[depth]
        return cls(shortest, tuple(work[: depth + 1])) if pays else cls()

    @property
    def depth(self) -> int:
        return len(self.work) - 1

    def cheapest_step(self, span: float, longest: float) -> float:
        """Of the steps up to `longest`, the one that covers `span` with the least work."""
        if not self.depth:
            return longest
        stages = 2.0 ** np.arange(len(self.work))
        steps: Floats = np.minimum(self.shortest * stages, longest)
        return float(steps[np.argmin(np.ceil(span / steps) * stages * self.work)])

    def depth_of(self, step: float) -> int:
        """The least depth at which `step` is stable."""
        shallower = range(self.depth)
        return sum(step > self.shortest * 2**depth * (1 + 1e-6) for depth in shallower)
