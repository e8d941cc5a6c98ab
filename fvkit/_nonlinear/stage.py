"""The equations of one implicit stage, and how well a vector satisfies them.

    storage(x) − storage(old) = known + span · rate(t, x)

Rows that store nothing, of algebraic equations, nodes and traces, have ``rate = 0``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._autodiff.dual import Dual, value_of
from fvkit._intervals import When
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.residual import Rates, Residual
from fvkit.errors import InputError, SolverError

# On an equation's summed residual, beside its terms; on its budget, beside what enters; and on
# each row, as the share of the unknown's range by which that row alone would move it.
_SUMMED, _BUDGET, _LOCAL = 1e-10, 1e-12, 1e-11
_FAINT = 1e-6  # of its range: an unknown is not rounded more finely than a value of this size
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A stage at one vector."""

    x: Floats
    values: Floats  # the residual
    jacobian: sparse.csr_array | None
    state: FaceState
    rates: list[Rates]
    changes: list[Floats]  # of each equation's storage

    def rate(self, equation: int) -> Floats:
        return np.asarray(value_of(self.rates[equation].parts[0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """When "held", unknowns with storage keep their `old` values. When "steady", none has any."""

    residual: Residual
    t: When
    old: Floats
    scales: dict[str, float]
    span: float = 0.0
    known: list[Floats] | None = None
    kind: Literal["step", "held", "steady"] = "step"

    def __call__(self, x: Floats, differentiate: bool = False) -> Evaluation:
        """Evaluate, or raise a SolverError if some term is not defined at `x`."""
        residual = self.residual
        try:
            with np.errstate(all="ignore"), residual.mesh._comm.together():
                state, rates = residual.rates(self.t, x, self.scales, differentiate)
                changes = [self._change(k, state.cells) for k in range(len(rates))]
                blocks = [
                    (
                        segment.rows.start,
                        self._holding(k, self._row(k, part, changes[k]), state)
                        if j == 0
                        else -self.weight * part,
                    )
                    for k, segments in enumerate(residual.by_equation)
                    for j, (segment, part) in enumerate(zip(segments, rates[k].parts, strict=True))
                ]
                jacobian = residual.assemble(blocks) if differentiate else None
        except InputError as error:
            raise SolverError(str(error)) from error
        values = np.concatenate([value_of(block) for _, block in blocks])
        if residual.index_map.any(wrong := ~np.isfinite(values)):
            where = residual.index_map.at_greatest(wrong, residual.describe)
            raise SolverError(f"A term of {where}, is not finite.")
        if differentiate:
            cells = {name: value_of(u) for name, u in state.cells.items()}
            state = replace(
                state, cells=cells, traces={n: value_of(u) for n, u in state.traces.items()}
            )
            rates = [own._replace(parts=list(map(value_of, own.parts))) for own in rates]
        return Evaluation(x, values, jacobian, state, rates, list(map(value_of, changes)))

    @property
    def weight(self) -> float:
        """Of the rows that store nothing, so that they have the units of the others."""
        return self.span or 1.0

    def stores(self, equation: int) -> bool:
        return self.kind != "steady" and self.residual.balances[equation].storage is not None

    def in_cells(self, equation: int, now: Evaluation, u: Any) -> Any:
        """The part of an equation's residual that is not a flux, if its own unknown were `u`."""
        balance = self.residual.balances[equation]
        state = replace(now.state, cells={**now.state.cells, balance.name: u})
        return self._row(equation, balance.in_cells(state)[0], self._change(equation, state.cells))

    def slope_in_cells(self, equation: int, now: Evaluation) -> Floats:
        """The derivative of that part."""
        u = now.x[self.residual.cell_rows[equation]]
        found = self.in_cells(equation, now, Dual(u, {self.residual.own_cells: 1.0}))
        slopes = np.zeros(len(u))
        for pattern, entries in getattr(found, "partials", {}).items():
            np.add.at(slopes, pattern.columns, entries)
        return slopes

    @cached_property
    def before(self) -> dict[str, Floats]:
        return self.residual.cells(self.old)

    @cached_property
    def contents(self) -> Floats:
        """The size of what each row stores, by which it is rounded."""
        sizes = np.zeros(self.residual.size)
        for k, balance in enumerate(self.residual.balances):
            if balance.storage and self.kind == "step":
                sizes[self.residual.cell_rows[k]] = np.abs(balance.storage.content(self.before))
        return sizes

    def _change(self, equation: int, cells: Any) -> Any:
        balance = self.residual.balances[equation]
        if balance.storage is None or self.kind == "steady":
            return np.zeros(len(balance.initial))
        if self.kind == "held":
            return self.residual.mesh.volumes * (cells[balance.name] - self.before[balance.name])
        return balance.storage.change(self.before, cells)

    def _holding(self, equation: int, row: Any, state: FaceState) -> Any:
        """In a held cell, the equation is that it has its value."""
        balance = self.residual.balances[equation]
        if (held := balance.held) is None or self.kind == "held":
            return row
        u, size = state.cells[balance.name], self.weight * held.stiffness
        if self.kind == "step":
            size = self.residual.mesh.volumes + self.span * held.stiffness
        values = balance.exchanges.with_held(self.t, value_of(u))
        return np.where(held.flags, size * (u - values), row)

    def _row(self, equation: int, rate: Any, change: Any) -> Any:
        if not self.stores(equation):
            return -self.weight * rate
        change = change if self.known is None else change - self.known[equation]
        return change - self.span * rate if self.span else change


class Norms:
    """Measures residuals in the scales that one Jacobian shows."""

    def __init__(self, stage: Stage, now: Evaluation) -> None:
        assert now.jacobian is not None
        self._stage, residual, self._sizes = stage, stage.residual, abs(now.jacobian)
        self.ranges = np.empty(residual.size)  # of the unknown in each row
        for segment in residual.segments:
            low, high = segment.index_map.span(now.x[segment.rows])
            if segment.unknown:
                own = residual.index_map.comm.span(now.state.traces[segment.unknown])
                low, high = min(low, own[0]), max(high, own[1])
            self.ranges[segment.rows] = max(high - low, stage.scales.get(str(segment.unknown), 0))
        self.moves = self.ranges + 1e-4 * np.abs(now.x)
        self._by_row = self._sizes @ self.moves
        self._by_column = np.abs([now.jacobian.T @ ones for ones in residual.cell_flags])
        self._rows = [slice(own[0].rows.start, own[-1].rows.stop) for own in residual.by_equation]
        self._maps = [residual.index_map.subset(rows) for rows in self._rows]
        typical = (
            self._by_row if residual.index_map.any(self._by_row > 0) else self._sizes.sum(axis=1)
        )
        self._typical = self._sums(typical + np.abs(now.values))
        self._typical[~(self._typical > 0)] = 1.0
        self.weights = np.repeat(1 / self._typical, [rows.stop - rows.start for rows in self._rows])

    def lengths(self, at: Evaluation) -> Floats:
        """The Euclidean norm of each equation's residual."""
        with np.errstate(over="ignore"):
            return np.sqrt(self._sums((at.values * self.weights) ** 2)) * self._typical

    def merit(self, lengths: Floats) -> float:
        return float(np.hypot.reduce(lengths / self._typical, initial=0))

    def excess(self, at: Evaluation) -> float:
        """The true residual over its tolerance."""
        stage, residual, tiny = self._stage, self._stage.residual, 1e-280
        cells, faces, errors = residual.mesh._cell_map, residual.mesh._face_map, np.abs(at.values)
        with np.errstate(over="ignore", invalid="ignore"):
            rounding = _ROUNDING * (
                self._sizes @ np.abs(at.x) + stage.contents + _FAINT * self._by_row
            )
            local = (
                _LOCAL * self._by_row
                + rounding
                + 1e-6 * _SUMMED / self.weights / residual.mesh._total_cells
            )
            worst = [residual.index_map.max(errors / (local + tiny))]
            for k, (total, noise) in enumerate(
                zip(self._sums(errors), self._sums(rounding), strict=True)
            ):
                rates, links = at.rates[k], residual.balances[k].exchanges.index_map
                outer = stage.weight * (
                    links.sum(np.abs(rates.entered)) + cells.sum(np.abs(rates.added))
                )
                outer += cells.sum(np.abs(at.changes[k]))
                inner = stage.weight * faces.sum(np.abs(rates.flux))
                net = abs(cells.sum(at.values[residual.cell_rows[k]]))
                worst.append(total / (_SUMMED * (outer + inner) + noise + tiny))
                # The rounding of the unknowns moves only what crosses the boundary or is stored.
                own = residual.cell_rows[k]
                held = cells.sum(stage.contents[own] + _FAINT * self._by_row[own])
                moved = residual.index_map.sum(self._by_column[k] * np.abs(at.x))
                noise = _ROUNDING * (moved + held / residual.mesh._total_cells**0.5 + inner)
                worst.append(net / (_BUDGET * outer + noise + tiny))
        return float(np.nan_to_num(np.max(worst), nan=1e300, posinf=1e300))

    def _sums(self, by_row: Floats) -> Floats:
        return np.array(
            [m.sum(by_row[rows]) for m, rows in zip(self._maps, self._rows, strict=True)]
        )
