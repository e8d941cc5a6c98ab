"""What each cell holds, as a function of the state."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._autodiff.dual import Dual, chain, value_of
from fvkit._nonlinear.functions import StateFunction, Values
from fvkit._nonlinear.quadrature import divided, integrate

_SCAN = 1024  # intervals over the range of u, so that a narrow peak is met


class Storage(Protocol):
    """Amounts in whole cells."""

    @property
    def functions(self) -> list[StateFunction]: ...

    def content(self, values: Values) -> Any: ...

    def change(self, old: Values, new: Values) -> Any: ...


@dataclass(frozen=True, eq=False)
class GivenStorage:
    """A function gives the amount in unit volume."""

    function: StateFunction
    volumes: Floats

    @property
    def functions(self) -> list[StateFunction]:
        return [self.function]

    def content(self, values: Values) -> Any:
        return self.volumes * self.function(None, values)

    def change(self, old: Values, new: Values) -> Any:
        return self.volumes * (self.function(None, new) - self.function(None, old))


@dataclass(frozen=True, eq=False)
class CapacityStorage:
    """The integral of a capacity by one unknown. Only changes are known: `content` is nominal."""

    name: str
    capacity: StateFunction
    volumes: Floats

    @property
    def functions(self) -> list[StateFunction]:
        return [self.capacity]

    def content(self, values: Values) -> Any:
        return self.volumes * self.capacity(None, values) * values[self.name]

    def change(self, old: Values, new: Values) -> Any:
        before, after = old[self.name], new[self.name]
        if not self.capacity.names:
            return self.volumes * self.capacity(None, {}) * (after - before)
        u = value_of(after)
        amounts = self.volumes * self._integrals(before, u)
        if not isinstance(after, Dual):
            return amounts
        return chain(amounts, [(self.volumes * self.capacity(None, {self.name: u}), after)])

    def _integrals(self, start: Floats, end: Floats) -> Floats:
        size, ends = len(start), np.concatenate([start, end])
        low, high = ends.min(), ends.max()
        if not np.isfinite(high - low):
            return np.full(size, np.nan)
        if self.capacity.is_uniform:  # one pass along the range serves all the cells
            ends = np.append(ends, np.linspace(low, high, _SCAN))
            ends, places = np.unique(ends, return_inverse=True)
            gaps = np.arange(len(ends) - 1)
            parts = integrate(self._in_any_cell, gaps, ends[:-1], ends[1:], len(gaps))
            sums = np.cumsum(np.append(0, parts), dtype=np.longdouble)[places]
            return np.asarray(sums[size : 2 * size] - sums[:size], float)
        finest = (high - low) / np.clip(50_000 // size, 32, _SCAN) or 1.0
        counts = np.ceil(np.abs(end - start) / finest).astype(int)
        return integrate(self._in_cells, *divided(np.arange(size), start, end, counts), size)

    def _in_cells(self, cells: Indices, u: Floats) -> Floats:
        return np.asarray(self.capacity(None, {self.name: u}, cells))

    def _in_any_cell(self, gaps: Indices, u: Floats) -> Floats:
        return self._in_cells(0 * gaps, u)
