"""Sources and decay, as a step of their own between explicit ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats
from fvkit._intervals import Interval, When
from fvkit._mpi import IndexMap
from fvkit.errors import InputError
from fvkit.fields import Field
from fvkit.stepping._stepper import refuse_unstable

_ACCURATE = 0.2  # the automatic step, as a share of the reaction's own time scale
_SLIGHT = 0.01  # an error in one step, as a share of the size of u, that a jump may cause


@dataclass(frozen=True, eq=False)
class Reaction:
    """``capacity * u_t = volume * source - decay * capacity * u`` in each cell."""

    capacities: Floats
    source: Field
    decay: Floats | None = None

    @property
    def _cells(self) -> IndexMap:
        return self.source.sites.mesh._cell_map

    @cached_property
    def _has_source(self) -> bool:
        return bool(self.source.variables) or self._cells.any(self.source())

    @cached_property
    def _has_decay(self) -> bool:
        return self.decay is not None and self._cells.any(self.decay)

    @property
    def active(self) -> bool:
        return self._has_source or self._has_decay

    def longest_split(self, steps: Floats) -> float:
        """The longest step that may stand for the cells' own, which are `steps`.

        A small cell is flushed many times in a long step, so it would show a whole step's source
        or decay where it should show a little.
        """
        fed = steps if self.source.variables else steps[self.source() != 0]
        return min(self._cells.comm.span(fed)[0], self._decay_step * _SLIGHT / _ACCURATE)

    def no_amounts(self) -> dict[str, Floats]:
        """The budget's entries at the start: what was added and what was taken."""
        return {name: np.zeros(2) for name in ["source", "decay"][: 1 + (self.decay is not None)]}

    def step(
        self, whole: Interval, half: Interval, values: Floats
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return the values after `half` a step, and what entered. Decay is exact."""
        amounts, added, dt = self.no_amounts(), np.zeros_like(values), half.length
        if self._has_source:
            if "u" in self.source.variables:  # the midpoint rule
                added = dt * self._growth(half, values + dt / 2 * self._growth(half, values))
            else:  # one mean serves both halves
                added = dt * self._growth(whole, values)
            amounts["source"] = self._gains_and_losses(self.capacities * added)
        if self.decay is None or not self._has_decay:
            return values + added, amounts
        exponents = np.maximum(self.decay * dt, 1e-300)
        result = values * np.exp(-exponents) - added * (np.expm1(-exponents) / exponents)
        amounts["decay"] = self._gains_and_losses(self.capacities * (result - values - added))
        return result, amounts

    def longest_step(self, t: float, read: Callable[[], Floats], dt: float | None) -> float:
        """Return the longest accurate step; or, given a `dt`, refuse it if it is not stable."""
        if "u" not in self.source.variables:
            return np.inf if dt is not None else self._decay_step
        slopes = np.abs(self.source.slope(t, read()))
        rate, cell = self._cells.greatest(slopes * self.source.sites.mesh.volumes / self.capacities)
        scale = 1 / rate if rate else np.inf
        if dt is None:
            return min(_ACCURATE * scale, self._decay_step)
        refuse_unstable(dt, 4 * scale, self.source.sites.mesh, cell, t, ": the source is stiff")
        return np.inf

    def safe_step(self, t: float, read: Callable[[], Floats], step: float, scale: float) -> float:
        """Halve `step` until the source holds over it; return infinity if it does already.

        The slope misses a source that is flat here and steep further on, as 1 - u³ is from 0.
        """
        if "u" not in self.source.variables:
            return np.inf
        values, cells = read(), self._cells
        growth, allowed = self._growth(t, values), _SLIGHT * max(scale, cells.max(np.abs(values)))
        for halvings in range(60):
            trial = step / 2**halvings
            try:
                with cells.comm.together():
                    change = np.abs(self._growth(t, values + trial / 2 * growth) - growth)
            except InputError:  # the step would leave the values for which the source is defined
                continue
            if cells.max(change) <= _ACCURATE * cells.max(np.abs(growth)) + allowed / trial:
                break
        return trial if halvings else np.inf

    @cached_property
    def _decay_step(self) -> float:
        if self.decay is None or not self._has_decay:
            return np.inf
        return _ACCURATE / self._cells.max(self.decay)

    def _growth(self, t: When, values: Floats) -> Floats:
        return self.source(t, values) * (self.source.sites.mesh.volumes / self.capacities)

    def _gains_and_losses(self, amounts: Floats) -> Floats:
        own = amounts[self._cells.owned]
        sums = np.array([np.maximum(own, 0).sum(), np.minimum(own, 0).sum()])
        return np.asarray(self._cells.comm.sum(sums))
