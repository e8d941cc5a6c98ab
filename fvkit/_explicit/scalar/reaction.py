"""Sources and decay, as a step of their own between explicit ones."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.reaction_kernels import EXTREMES, TALLIES, Decay, react, survey
from fvkit._explicit.scalar.relaxation import relax
from fvkit._intervals import Interval, When
from fvkit._jit.memory import aligned
from fvkit._jit.programs import CHUNK, Program, assemble, evaluate
from fvkit._jit.tracing import Evaluator, variable
from fvkit._mpi import IndexMap
from fvkit.errors import InputError
from fvkit.fields import Field
from fvkit.mesh._ordering import inverse
from fvkit.stepping._stepper import refuse_unstable

_ACCURATE = 0.2  # the automatic step, as a share of the reaction's own time scale
_SLIGHT = 0.01  # an error in one step, as a share of the size of u, that a jump may cause


class _Survey(NamedTuple):
    """The extremes of the source's effect, over all cells."""

    growth: float  # of u, in size
    amplifying: float  # the rate at which a disturbance grows
    damping: float  # and at which it dies away
    change: float  # of the growth, halfway through a step; infinite if it is not defined there
    size: float  # of u

    def holds(self, step: float, scale: float) -> bool:
        return self.change <= _ACCURATE * self.growth + _SLIGHT * max(scale, self.size) / step


@dataclass(frozen=True, eq=False)
class Reaction:
    """``capacity * u_t = volume * source - decay * capacity * u`` in each cell.

    Its methods take and give values in the `order` of a solver, or by default in the mesh's.
    """

    capacities: Floats
    source: Field
    decay: Floats | None = None
    order: Indices | None = None
    _latest: dict[str, tuple[Any, Any]] = field(default_factory=dict, init=False)

    @cached_property
    def _cells(self) -> IndexMap:
        cells = self.source.sites.mesh._cell_map
        return cells if self.order is None else cells.subset(self.order)

    @cached_property
    def _has_source(self) -> bool:
        return bool(self.source.variables) or self._cells.any(self._ordered(self.source()))

    @cached_property
    def _has_decay(self) -> bool:
        return self.decay is not None and self._cells.any(self._ordered(self.decay))

    @property
    def active(self) -> bool:
        return self._has_source or self._has_decay

    def longest_split(self, steps: Floats) -> float:
        """The longest step that may stand for the cells' own, which are `steps`.

        A small cell is flushed many times in a long step, so it would show a whole step's source
        or decay where it should show a little.
        """
        fed = steps if self.source.variables else steps[self._ordered(self.source()) != 0]
        return min(self._cells.comm.span(fed)[0], self._decay_step * _SLIGHT / _ACCURATE)

    def no_amounts(self) -> dict[str, Floats]:
        """The budget's entries at the start: what was added and what was taken."""
        return {name: np.zeros(2) for name in ["source", "decay"][: 1 + (self.decay is not None)]}

    def step(
        self,
        whole: Interval,
        half: Interval,
        values: Floats,
        stiff: bool = False,
        out: Floats | None = None,
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return the values after `half` a step, and what entered. Decay is exact.

        A source that depends on u takes the midpoint rule, or steps of its own if it is `stiff`.
        """
        dt, program, tallies = float(half.length), None, self._cleared()
        out = np.empty_like(values) if out is None else out
        if "u" not in self.source.variables:  # one mean serves both halves
            when = whole if self.source.variables else None
            rates = self._remembered("rates", when, lambda: _brief(self._plain_growth(when, None)))
        elif stiff:
            rates = (relax(self._growth, values, half, self._cells) - values) / dt
        else:
            program = self._program(half)
            rates = self._brief_factors if program else self._midpoint_growth(half, values)
        decay = self._remembered("decay", dt, lambda: self._survival(dt))
        react(program, rates, decay, dt, self._weights, values, out, tallies)
        sums = np.asarray(self._cells.comm.sum(tallies[:TALLIES].sum(axis=1)))
        if program and not np.isfinite(sums).all():
            self._midpoint_growth(half, values)  # which says where the source is not finite
        return out, dict(zip(self.no_amounts(), sums.reshape(2, 2), strict=False))

    def longest_step(self, t: float, read: Callable[[], Floats], dt: float | None) -> float:
        """Return the longest accurate step; or, given a `dt`, refuse it if it is not stable."""
        if "u" not in self.source.variables:
            return np.inf if dt is not None else self._decay_step
        found = self._survey(t, read(), 0.0)
        rate = max(found.amplifying, found.damping)
        if dt is None:
            return self._accurate_step(rate)
        if dt * rate > 4:
            mesh, slopes = self.source.sites.mesh, self.source.slope(t, self._unordered(read()))
            _, cell = mesh._cell_map.greatest(np.abs(slopes) * mesh.volumes / self.capacities)
            refuse_unstable(dt, 4 / rate, mesh, cell, t, ": the source is stiff")
        return np.inf

    def safe_step(self, t: float, read: Callable[[], Floats], step: float, scale: float) -> float:
        """Halve `step` until the source holds over it; return infinity if it does already.

        The slope misses a source that is flat here and steep further on, as 1 - u³ is from 0.
        """
        if "u" not in self.source.variables:
            return np.inf
        values = read()
        for halvings in range(60):
            if self._survey(t, values, trial := step / 2**halvings).holds(trial, scale):
                break
        return trial if halvings else np.inf

    def automatic_step(
        self, t: float, u: Floats, usual: float, least: float, scale: float
    ) -> tuple[float, float]:
        """For a source of u: the longest step, and the longest for which it is not stiff.

        Where it damps, it takes steps of its own rather than cut the `usual` one far below `least`.
        """
        found = self._survey(t, u, usual)
        explicit = self._accurate_step(max(found.amplifying, found.damping))
        stiff = min(least, self._accurate_step(2 * found.amplifying))
        if 2 * explicit < stiff:
            return stiff, explicit
        if explicit < usual or not found.holds(usual, scale):
            explicit = min(explicit, self.safe_step(t, lambda: u, min(usual, explicit), scale))
        return explicit, explicit

    def _accurate_step(self, rate: float) -> float:
        return min(_ACCURATE / rate if rate else np.inf, self._decay_step)

    @cached_property
    def _decay_step(self) -> float:
        if self.decay is None or not self._has_decay:
            return np.inf
        return _ACCURATE / self._cells.max(self._ordered(self.decay))

    def _survival(self, dt: float) -> Decay | None:
        if self.decay is None or not self._has_decay:
            return None
        exponents = np.maximum(self._brief_decay * dt, 1e-300)
        return Decay(np.exp(-exponents), -np.expm1(-exponents) / exponents)

    def _survey(self, t: float, u: Floats, step: float) -> _Survey:
        (low, high), comm, extremes = self._cells.span(u), self._cells.comm, np.array([np.nan])
        nudge, pivot = 1e-7 * (max(-low, high) or 1.0), (low + high) / 2
        if program := self._program(t):
            rows = self._cleared()
            survey(program, self._brief_factors, u, step / 2, nudge, pivot, rows)
            extremes = rows[:EXTREMES].max(axis=1)
        if comm.any(np.isnan(extremes[-1])):
            with comm.together():
                extremes = self._plain_survey(t, u, step, np.where(u > pivot, -nudge, nudge))
        growth, rise, fall, change = map(float, comm.max(extremes[:4]))
        return _Survey(growth, rise / nudge, fall / nudge, change, max(-low, high))

    def _plain_survey(self, t: float, u: Floats, step: float, nudges: Floats) -> Floats:
        growth, change = self._plain_growth(t, u), np.inf if step else 0.0
        gains = np.sign(nudges) * (self._plain_growth(t, u + nudges) - growth)
        with suppress(InputError):  # the step may leave the values for which the source is defined
            if step:
                change = np.abs(self._plain_growth(t, u + step / 2 * growth) - growth).max()
        return np.array([np.abs(growth).max(), gains.max(initial=0), -gains.min(initial=0), change])

    def _cleared(self) -> Floats:
        rows: Floats = self._remembered("rows", None, lambda: aligned(EXTREMES + 1, CHUNK))
        rows.fill(0.0)
        return rows

    def _midpoint_growth(self, half: Interval, u: Floats) -> Floats:
        return self._plain_growth(half, u + half.length / 2 * self._plain_growth(half, u))

    def _growth(self, t: float, u: Floats) -> Floats:
        if program := self._program(t):
            evaluate(program, u, values := np.empty_like(u))
            if np.isfinite(values).all():
                return values * self._factors
        return self._plain_growth(t, u)

    def _plain_growth(self, t: When, u: Floats | None) -> Floats:
        """From a call of the user's function with arrays, whose results are checked."""
        values = self.source(t, None if u is None else self._unordered(u))
        return self._ordered(values) * self._factors

    def _program(self, t: When) -> Program | None:
        """The source as it is now, for the kernels, if it can be traced."""
        values, is_instant = self._values, not isinstance(t, Interval)
        if "t" not in self.source.variables and not is_instant and "program" in self._latest:
            return self._latest["program"][1]  # as the step began
        if values is None or (expression := self.source.expression(t)) is None:
            return None

        def assembled() -> Program | None:
            values.next_round()
            with np.errstate(all="ignore"):
                return assemble(expression, lambda n: "u" not in n.variables, values, variable("u"))

        return self._remembered("program", expression, assembled)

    @cached_property
    def _values(self) -> Evaluator | None:
        arrays = self.source.arrays()
        if not self._cells.comm.all(arrays is not None) or arrays is None:
            return None
        return Evaluator({name: self._ordered(array) for name, array in arrays.items()})

    def _remembered(self, name: str, key: Any, compute: Callable[[], Any]) -> Any:
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, compute()
        return self._latest[name][1]

    @cached_property
    def _factors(self) -> Floats:
        """From the source to the growth of u."""
        return self._ordered(self.source.sites.mesh.volumes / self.capacities)

    @cached_property
    def _brief_factors(self) -> Floats:
        return _brief(self._factors)

    @cached_property
    def _brief_decay(self) -> Floats:
        assert self.decay is not None
        return _brief(self._ordered(self.decay))

    @cached_property
    def _weights(self) -> Floats:
        """The capacities of this rank's own cells."""
        weights, owned = np.zeros(len(self.capacities)), self._cells.owned
        weights[owned] = self._ordered(self.capacities)[owned]
        return weights

    @cached_property
    def _places(self) -> Indices | slice:
        return slice(None) if self.order is None else inverse(self.order).astype(np.intp)

    def _ordered(self, values: Floats) -> Floats:
        return values if self.order is None else values[self.order]

    def _unordered(self, values: Floats) -> Floats:
        return values[self._places]


def _brief(rates: Floats) -> Floats:
    """One chunk of them if they are all the same, which spares the memory's bandwidth."""
    return np.full(CHUNK, rates[0]) if (rates == rates[0]).all() else rates
