"""The graph of initial data, carried along the characteristics of a scalar law."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, choice
from fvkit._functions import point_function
from fvkit.errors import SolverError
from fvkit.exact._flux import AnalysedFlux, analysed
from fvkit.exact._inputs import span
from fvkit.exact._piecewise import Function, Piecewise, fit
from fvkit.exact._roots import EPSILON, fractions_at_roots

_NODES = 8192
_NODES_IN_JUMP = 65


@dataclass(frozen=True, eq=False)
class DataGraph:
    """Initial data as an unbroken chain of cells, in which a jump is a row of vertical ones.

    At time t the point (y, u) of the chain has moved to ``x = y + t f'(u)``. Where x rises along
    the chain it gives a candidate value, and the entropy solution is the candidate whose action
    ``U0(y) + u (x - y) - t f(u)`` is least for a convex f and greatest for a concave one.
    """

    flux: AnalysedFlux
    initial: Function
    proxy: Piecewise  # of the initial data
    primitive: Piecewise
    periodic: bool
    feet: Floats  # at the nodes
    states: Floats
    speeds: Floats
    vertical: Mask  # for each cell

    def solution(self, x: Floats, t: float) -> Floats:
        """Return the entropy solution at one time."""
        low, high = self.feet[0], self.feet[-1]
        if self.periodic:
            x = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
        if t == 0:
            return self.initial(x)
        sign = -1 if (self.flux.trends < 0).any() else 1
        u, least = np.empty(len(x)), np.full(len(x), np.inf)
        for rows, states, actions in self._candidates(x, t):
            better = sign * actions < least[rows]
            u[rows[better]], least[rows[better]] = states[better], sign * actions[better]
        if len(lost := x[np.isinf(least)]):
            raise SolverError(
                f"Round-off hides the characteristic through x = {lost[0]:.9g} at t = {t:.9g}. Ask "
                "for an earlier time, or move the domain nearer to 0."
            )
        return u

    def _candidates(self, x: Floats, t: float) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Yield rows of `x`, with the state and the action of a characteristic that gets there."""
        arrivals = self.feet + t * self.speeds
        length, mass = self.feet[-1] - self.feet[0], self.primitive(self.feet[-1:])[0]
        periods = range(1)
        if self.periodic:
            # The best foot is within one period of that of the mean state, however late it is.
            back = int(np.floor(-t * self.flux.slope(np.array([mass / length]))[0] / length))
            periods = range(back - 1, back + 3)
        for period in periods:
            for rows, feet, states in self._crossings(x - period * length, t, arrivals):
                actions = self._actions(x[rows] - period * length, t, feet, states)
                yield rows, states, actions + period * mass
        if not self.periodic:
            for end, beyond in ((0, x <= arrivals[0]), (-1, x >= arrivals[-1])):
                rows = np.flatnonzero(beyond)
                feet, states = self.feet[[end]], self.states[[end]]
                yield rows, states.repeat(len(rows)), self._actions(x[rows], t, feet, states)

    def _actions(self, x: Floats, t: float, feet: Floats, states: Floats) -> Floats:
        return self.primitive(feet) + states * (x - feet) - t * self.flux.values(states)

    def _crossings(
        self, x: Floats, t: float, arrivals: Floats
    ) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Yield the rows of `x` that each rising branch covers, with their feet and states."""
        noise = 2 * EPSILON * (np.abs(self.feet).max() + t * np.abs(self.speeds).max())
        rising = np.r_[False, np.diff(arrivals) >= -noise, False]
        for first, last in np.flatnonzero(np.diff(rising)).reshape(-1, 2):
            # The margin closes the seam that round-off could open between two periods.
            low, high = arrivals[first] - 4 * noise, arrivals[last] + 4 * noise
            rows = np.flatnonzero((x >= low) & (x <= high))
            if len(rows):
                branch = np.maximum.accumulate(arrivals[first + 1 : last])
                cells = first + np.searchsorted(branch, x[rows])
                yield rows, *self._arriving(x[rows], t, cells, arrivals, noise)

    def _arriving(
        self, x: Floats, t: float, cells: Indices, arrivals: Floats, noise: float
    ) -> tuple[Floats, Floats]:
        def overshoot(rows: Indices, fractions: Floats) -> Floats:
            feet, states = self._inside(cells[rows], fractions)
            return feet + t * self.flux.slope(states) - x[rows]

        below, above = arrivals[cells] - x, arrivals[cells + 1] - x
        fractions = fractions_at_roots(overshoot, below, above, np.full(len(x), noise))
        return self._inside(cells, fractions)

    def _inside(self, cells: Indices, fractions: Floats) -> tuple[Floats, Floats]:
        feet, states = (
            nodes[cells] + fractions * (nodes[cells + 1] - nodes[cells])
            for nodes in (self.feet, self.states)
        )
        return feet, np.where(self.vertical[cells], states, self.initial(feet))


def graph_of(flux: Any, initial: Any, domain: Any, periodic: Any) -> DataGraph:
    """Check a Cauchy problem and trace its initial data."""
    low, high = span(domain, "domain")
    choice(periodic, "periodic", (False, True))
    data = point_function(initial, 1, "initial")

    def values(x: Floats) -> Floats:
        return data(x[:, None])

    proxy = fit(values, low, high, "initial")
    feet, states, vertical = _chain(values, proxy, low, high, periodic)
    law = analysed(flux, float(states.min()), float(states.max()))
    return DataGraph(
        flux=law,
        initial=values,
        proxy=proxy,
        primitive=proxy.integral(),
        periodic=bool(periodic),
        feet=feet,
        states=states,
        speeds=law.slope(states),
        vertical=vertical,
    )


def _chain(
    values: Function, proxy: Piecewise, low: float, high: float, periodic: bool
) -> tuple[Floats, Floats, Mask]:
    """Return the feet and states of the nodes, and which cells are vertical."""
    grids = [proxy.grid(panel, _NODES) for panel in range(len(proxy.starts))]
    heights = [values(grid) for grid in grids]
    nexts = [(grid[0], height[0]) for grid, height in zip(grids[1:], heights[1:], strict=True)]
    nexts.append((high, heights[0][0] if periodic else heights[-1][-1]))
    feet, states, vertical = [np.array([low])], [heights[0][:1]], []
    for grid, height, (foot, state) in zip(grids, heights, nexts, strict=True):
        feet += [grid[1:], np.linspace(grid[-1], foot, _NODES_IN_JUMP)[1:]]
        states += [height[1:], np.linspace(height[-1], state, _NODES_IN_JUMP)[1:]]
        vertical += [np.zeros(len(grid) - 1, bool), np.ones(_NODES_IN_JUMP - 1, bool)]
    return np.concatenate(feet), np.concatenate(states), np.concatenate(vertical)
