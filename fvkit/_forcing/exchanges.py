"""Every way into or out of the domain: the boundary faces, and then named blocks of links.

Solvers and budgets read this table and know no kind of exchange. Checkpoints store its order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.time_data import Datum
from fvkit._intervals import whole_step
from fvkit._mpi import IndexMap

if TYPE_CHECKING:
    from fvkit._forcing.wells import Completion

# One value, one for each link, or a function of t and of u in all the cells that gives either.
Term: TypeAlias = Floats | float | Callable[[Any, Any], Any] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Exchange:
    """Links from cells to the outside. ``conductance * (outside - u) + rate`` enters by each.

    A `discharge` of water, positive inwards, also brings the value `outside` where it enters, and
    takes u where it leaves. With no `outside` it carries u both ways.
    """

    name: str  # its entry in the budget
    cells: Indices
    index_map: IndexMap
    conductance: Term = None
    outside: Term = None
    rate: Term = None
    discharge: Term = None
    law: Callable[[Any, Any], Any] | None = (
        None  # of t and u at the links, in place of the first term
    )
    data: tuple[Datum, ...] = ()  # what those functions read
    well: "Completion | None" = None
    holds: bool = False  # its cells are kept at `outside`, by whatever inflow that takes
    is_mapped: bool = False  # it is a field of the state, and its budget is split by sign

    def values(self, term: str, t: Any = None, u: Floats | None = None) -> Floats:
        """One of the terms, for each link. It is zero if it is not given."""
        value = getattr(self, term)
        if term == "rate" or (term == "outside" and self.discharge is not None):
            t = whole_step(t)  # these are amounts in unit time, and must add up exactly
        value = value(t, u) if callable(value) else value
        return np.broadcast_to(0.0 if value is None else value, self.cells.shape)


@dataclass(frozen=True, eq=False)
class Exchanges:
    """The table. Its links are the boundary's faces, and then those of each block."""

    boundary: ScalarBoundary
    blocks: tuple[Exchange, ...] = ()

    def plus(self, *blocks: Exchange) -> "Exchanges":
        return replace(self, blocks=(*self.blocks, *blocks))

    @cached_property
    def cells(self) -> Indices:
        """The cell of each link of the blocks."""
        return np.concatenate([np.empty(0, np.int32), *(block.cells for block in self.blocks)])

    @cached_property
    def index_map(self) -> IndexMap:
        return self.boundary.conditions.index_map.concatenate(*(b.index_map for b in self.blocks))

    @property
    def data(self) -> list[Datum]:
        return [*self.boundary.data, *(datum for block in self.blocks for datum in block.data)]

    @property
    def wells(self) -> list["Completion"]:
        return [block.well for block in self.blocks if block.well]

    def varies(self, *terms: str) -> bool:
        """Whether any block has a function for one of these terms."""
        return any(callable(getattr(block, term)) for block in self.blocks for term in terms)

    def by_link(self, value_of: Callable[[Exchange], Any]) -> Any:
        """Join a value for each block, or for each of its links."""
        parts = [np.broadcast_to(value_of(block), block.cells.shape) for block in self.blocks]
        return np.concatenate(parts) if parts else np.empty(0, bool)

    def values(self, term: str, t: Any = None, u: Floats | None = None) -> Floats:
        """One term, for each link of the blocks."""
        return np.asarray(self.by_link(lambda block: block.values(term, t, u)), float)

    def lacking(self, term: str) -> Mask:
        """Flag the links of the blocks that do not have a term."""
        return np.asarray(self.by_link(lambda block: getattr(block, term) is None))

    def outside(self, t: Any = None, u: Floats | None = None) -> Floats:
        """The value at the far end of every link."""
        return np.concatenate([self.boundary.outside(t), self.values("outside", t, u)])

    def rates(self, t: Any = None, u: Floats | None = None) -> Floats:
        """The inflow that is imposed through every link."""
        return np.concatenate([self.boundary.inflows(t), self.values("rate", t, u)])

    def split(self, by_link: Floats) -> dict[str, Floats]:
        """From values at every link to those of each block, by name."""
        sizes = (len(block.cells) for block in self.blocks)
        parts = np.split(by_link, np.cumsum([self.boundary.outside.size, *sizes]))[1:-1]
        return {block.name: part for block, part in zip(self.blocks, parts, strict=True)}

    def by_cell(self, by_link: Floats) -> dict[str, Floats]:
        """The fields of the mapped blocks: what enters each cell, for each unit of its area."""
        parts, volumes = self.split(by_link), self.boundary.conditions.mesh.volumes
        return {
            block.name: sum_by(block.cells, parts[block.name], len(volumes)) / volumes
            for block in self.blocks
            if block.is_mapped
        }

    def with_held(self, t: Any, u: Floats) -> Floats:
        """Values in the cells, with those that are held put in."""
        for block in (block for block in self.blocks if block.holds):
            u = u.copy()
            u[block.cells] = block.values("outside", t)
        return u

    def __getitem__(self, name: str) -> Exchange:
        return next(block for block in self.blocks if block.name == name)
