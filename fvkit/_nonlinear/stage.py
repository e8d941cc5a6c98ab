"""The equations of one implicit stage.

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
