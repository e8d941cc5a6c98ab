"""A system of balance laws in space: its unknowns as one vector, and the rate of each.

For each equation the vector holds the cells, then the nodes of each diffusive term, and then the
*traces*: the values on those boundary faces where a condition or a hybrid cell needs them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, first, place, sum_by
from fvkit._autodiff.dual import Dual, Pattern, value_of
from fvkit._autodiff.sparse import Assembler, Gather, Scatter
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.face_flux import FaceFlux
from fvkit._forcing.time_data import TimeData
from fvkit._intervals import When, whole_step
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit._nonlinear.advective import AdvectiveFlux
from fvkit._nonlinear.boundary import Carried, Conditions
from fvkit._nonlinear.diffusive import DiffusiveFlux
from fvkit._nonlinear.faces import FaceMaps, FaceState
from fvkit._nonlinear.functions import StateFunction, Values
from fvkit._nonlinear.storage import Storage
from fvkit.errors import InputError
from fvkit.mesh._partition.pieces import cut_slots
from fvkit.operators._scheme_selection import SchemeGeometry

_TIE = 1e-12  # of a trace to its cell, beside the reference flux, for where nothing else holds it


@dataclass(frozen=True, eq=False, kw_only=True)
class Balance:
    """``d(storage)/dt + div(diffusive + advective) = source + exchanges``, for one unknown."""

    name: str
    initial: Floats
    storage: Storage | None
    diffusive: tuple[DiffusiveFlux, ...] = ()
    advective: tuple[AdvectiveFlux, ...] = ()
    source: StateFunction
    exchanges: Exchanges
    bounds: tuple[Any, Any] = (-np.inf, np.inf)  # two numbers, or two arrays by cell

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.name, self.exchanges.boundary)

    @property
    def functions(self) -> list[StateFunction]:
        terms: list[Any] = [*self.diffusive, *self.advective, *filter(None, [self.storage])]
        return [self.source, *(function for term in terms for function in term.functions)]

    def in_cells(self, state: FaceState) -> tuple[Any, Any, list[Any]]:
        """What the source and the blocks bring to each cell together; and apart, by link."""
        added = state.maps.mesh.volumes * self.source(whole_step(state.t), state.cells)
        total, entered = added, []
        for block, (gather, scatter) in zip(self.exchanges.blocks, self._links, strict=True):
            entered.append(self._through(block, state, gather(state.cells[self.name])))
            total = total + scatter(entered[-1]) if len(block.cells) else total
        return total, added, entered

    @cached_property
    def held(self) -> "HeldCells | None":
        table = self.exchanges
        if not any(block.holds for block in table.blocks):
            return None
        mesh, links = table.boundary.conditions.mesh, table.by_link(lambda block: block.holds)
        flags = np.isin(np.arange(mesh.n_cells), table.cells[links])
        faces = sum((term.scheme.two_point for term in self.diffusive), np.zeros(mesh.n_faces))
        around = sum_by(mesh._topology.cells, faces[mesh.cell_faces])
        stiffness = np.where(around > 0, around, mesh._cell_map.max(around) or 1.0)
        rows = len(mesh.boundary_faces) + np.flatnonzero(links)
        return HeldCells(flags, table.cells[links], rows, stiffness)

    @cached_property
    def _links(self) -> list[tuple[Gather, Scatter]]:
        size = len(self.initial)
        return [(Gather(b.cells, size), Scatter(b.cells, size)) for b in self.exchanges.blocks]

    def _through(self, block: Exchange, state: FaceState, u: Any) -> Any:
        t = state.t
        if block.law is not None and block.rate is None:
            return block.law(t, u)
        inflow = block.values("rate", t)
        if block.law is not None:
            return inflow + block.law(t, u)
        if block.conductance is not None:
            inflow = inflow + block.values("conductance", t) * (block.values("outside", t) - u)
        if block.discharge is not None:
            water, gather = (
                block.values("discharge", t),
                self._links[self.exchanges.blocks.index(block)][0],
            )
            values = {name: gather(cells) for name, cells in state.cells.items()}
            brings = (water > 0) & (block.outside is not None)
            values[self.name] = np.where(brings, block.values("outside", t), u)
            term = next(
                term for term in self.advective if block in getattr(term.velocity, "exchanges", ())
            )
            inflow = inflow + water * term.amount(state, values, block.cells)
        return inflow


class HeldCells(NamedTuple):
    """Cells whose values are given. Their links take whatever else would enter them."""

    flags: Mask
    cells: Indices
    links: Indices  # of each, in the table of exchanges
    stiffness: Floats  # a typical conductance, which gives their rows the size of the others


class Segment(NamedTuple):
    """Some rows of the vector of unknowns."""

    rows: slice
    equation: int
    unknown: str | None  # whose values they are, if not a potential's
    hosts: Indices  # the cell of each
    index_map: IndexMap


class Rates(NamedTuple):
    """The terms of one equation at one state. Each may be a Dual."""

    parts: list[Any]  # the net inflow to the cells, then to the nodes of each term and the traces
    flux: Floats  # through the faces
    entered: Floats  # through each link of the exchanges
    added: Floats  # to each cell, by the source
    factors: list[Any]  # of each diffusive term, on the two-point flux of its reference


class Residual:
    """Evaluates a system. It knows no solver and no time step."""

    def __init__(
        self,
        geometry: SchemeGeometry,
        balances: Sequence[Balance],
        check: Callable[[FaceState, bool], None] | None = None,
        listed: Sequence[str] = (),
    ) -> None:
        """An equation comes after any whose flux is its velocity, however they are `listed`."""
        self.geometry, self.balances, self._check = geometry, balances, check
        self.mesh, self.maps = geometry.mesh, FaceMaps(geometry.mesh)
        self.names = [balance.name for balance in balances]
        self.listed, self.own_cells = (
            listed or self.names,
            Pattern(None, np.arange(self.mesh.n_cells)),
        )
        size, self._traced = len(self.mesh.boundary_faces), self._find_traces()
        self._traces = [
            (Gather(s, size), Scatter(s, size)) for s in map(np.flatnonzero, self._traced)
        ]
        self.segments, self.size = [], 0
        for equation, unknown, hosts, index_map in self._runs():
            rows = slice(self.size, self.size + len(hosts))
            self.segments.append(Segment(rows, equation, unknown, hosts, index_map))
            self.size = rows.stop
        self.by_equation = [
            [s for s in self.segments if s.equation == k] for k in range(len(balances))
        ]
        self.cell_rows = [segments[0].rows for segments in self.by_equation]
        self.index_map = SERIAL_MAP.concatenate(*(segment.index_map for segment in self.segments))
        self.equation_rows = [slice(s[0].rows.start, s[-1].rows.stop) for s in self.by_equation]
        self.equation_maps = [self.index_map.subset(rows) for rows in self.equation_rows]
        self.assemble = Assembler(self.size)
        self._seeds = [Pattern(None, np.arange(s.rows.start, s.rows.stop)) for s in self.segments]

    @cached_property
    def time_data(self) -> TimeData:
        data: list[Any] = []
        for balance in self.balances:
            data += [*balance.exchanges.data, *(function.field for function in balance.functions)]
            data += [t.velocity for t in balance.advective if isinstance(t.velocity, FaceFlux)]
        return TimeData.of(data)

    @cached_property
    def cell_flags(self) -> Floats:
        """For each equation, a vector that is 1 in the rows of its cells."""
        flags = np.zeros((len(self.names), self.size))
        for own, rows in zip(flags, self.cell_rows, strict=True):
            own[rows] = 1
        return flags

    @cached_property
    def levels(self) -> Floats:
        """For each unknown, a vector that is 1 in all the rows of its values."""
        flags = np.zeros((len(self.names), self.size))
        for segment in (segment for segment in self.segments if segment.unknown):
            flags[self.names.index(str(segment.unknown)), segment.rows] = 1
        return flags

    @cached_property
    def is_bounded(self) -> bool:
        return any(np.isfinite(balance.bounds).any() for balance in self.balances)

    @cached_property
    def _no_flux(self) -> Floats:
        return np.zeros(self.mesh.n_faces)

    @cached_property
    def ties(self) -> Floats:
        """In the rows of the traces, the slope of their ties to the cells."""
        ties = np.zeros(self.size)
        for segments, stiffness, traced in zip(
            self.by_equation, self._stiffness, self._traced, strict=True
        ):
            ties[segments[-1].rows] = _TIE * stiffness[traced]
        return ties

    @cached_property
    def limits(self) -> Floats:
        """The least and the greatest value of each row."""
        limits, bounds = np.empty((2, self.size)), {b.name: b.bounds for b in self.balances}
        for segment in self.segments:
            own = segment.unknown and segment is self.by_equation[segment.equation][0]
            limits[:, segment.rows] = np.reshape(
                bounds[str(segment.unknown)] if own else (-np.inf, np.inf), (2, -1)
            )
        return limits

    def cells(self, x: Floats) -> dict[str, Floats]:
        return {name: x[rows] for name, rows in zip(self.names, self.cell_rows, strict=True)}

    def guess(self, t: When, cells: Values) -> Floats:
        """The vector with these values in the cells, and with nodes and traces beside them."""
        x = np.zeros(self.size)
        for name, segments in zip(self.names, self.by_equation, strict=True):
            x[segments[0].rows], x[segments[-1].rows] = cells[name], cells[name][segments[-1].hosts]
        state = self.state(t, self.split(x), {})
        for balance, segments in zip(self.balances, self.by_equation, strict=True):
            for term, segment in zip(balance.diffusive, segments[1:], strict=False):
                x[segment.rows] = np.mean(term.potentials(state)[2:], axis=0)[
                    term.scheme.node_faces
                ]
        return self.index_map.update_ghosts(x)

    def state(self, t: When, parts: list[list[Any]], scales: dict[str, float]) -> FaceState:
        cells, traces = {}, {}
        for balance, own, (_, places) in zip(self.balances, parts, self._traces, strict=True):
            conditions, inside = balance.conditions, self.maps.behind_boundary(own[0])
            if conditions.outside.known.fields:
                inside = np.where(conditions.fixed, conditions.outside.known(t), inside)
            cells[balance.name], traces[balance.name] = own[0], places.onto(inside, own[-1])
        return FaceState(self.maps, t, cells, traces, scales)

    def rates(
        self, t: When, x: Floats, scales: dict[str, float], differentiate: bool = False
    ) -> tuple[FaceState, list[Rates]]:
        """Evaluate every equation. `scales` has the range of each unknown."""
        parts, fluxes, found = self.split(x, differentiate), dict[str, Any](), []
        state = self.state(t, parts, scales)
        for index, balance in enumerate(self.balances):
            fluxes[balance.name], rates = self._rates_of(index, state, parts[index][1:-1], fluxes)
            found.append(rates)
        return state, found

    def check(self, state: FaceState, quietly: bool = False) -> None:
        """Refuse a solution that breaks a rule. The model may also warn, unless `quietly`."""
        self.check_functions(state)
        if self._check:
            self._check(state, quietly)

    def check_functions(self, state: FaceState) -> None:
        """Refuse a state at which a coefficient is not finite, or has a wrong sign."""
        for balance in self.balances:
            for function in balance.functions:
                if function.names:
                    state.notes[function] = function.check(state.t, state.cells)
            conditions = balance.conditions
            for part in (conditions.outside, conditions.exchange, conditions.inflow):
                for slots, _, function in part.parts:
                    function.check(state.t, {n: slots(state.traces[n]) for n in function.names})

    def describe(self, row: int) -> str:
        """Name the unknown and the place of a row, for a message."""
        segment = next(s for s in self.segments if s.rows.start <= row < s.rows.stop)
        cell = self.mesh._cell_at(segment.hosts[row - segment.rows.start])
        return f"the equation of {self.names[segment.equation]!r}, in {cell}"

    def split(self, x: Floats, differentiate: bool = False) -> list[list[Any]]:
        """The segments of each equation."""
        parts: list[list[Any]] = [[] for _ in self.balances]
        for segment, seed in zip(self.segments, self._seeds, strict=True):
            values = x[segment.rows]
            parts[segment.equation].append(
                Dual(values, {seed: 1.0}) if differentiate and len(values) else values
            )
        return parts

    def _rates_of(
        self, index: int, state: FaceState, nodes: list[Any], fluxes: dict[str, Any]
    ) -> tuple[Any, Rates]:
        balance, maps, zeros = self.balances[index], self.maps, self._no_flux
        diffused = [term(state, own) for term, own in zip(balance.diffusive, nodes, strict=True)]
        diffusive = _total([part.flux for part in diffused], zeros)
        pairs = zip(diffused, balance.diffusive, strict=True) if balance.advective else ()
        conductance = _total(
            [t.conductance(d.factors) * t.slope(state, balance.name) for d, t in pairs], zeros
        )
        carried = []
        for term in balance.advective:
            rates = term.rates(state, fluxes)
            carried.append(Carried(term, rates, term(state, rates, conductance)))
        flux = _total([diffusive, *(part.flux for part in carried)], zeros)

        natural = maps.to_boundary(flux)
        outflow = balance.conditions.outflow(state, natural, carried)
        flux, mismatch = maps.from_boundary.onto(flux, outflow), zeros[:0]
        if len((slots := self._traces[index][0]).indices) or self.mesh._comm.size > 1:
            unmet, stiffness = natural - outflow, self._stiffness[index]
            if len(diffused) == 1 and not carried:  # this holds even where the coefficient is zero
                unmet = np.where(
                    balance.conditions.closed, maps.to_boundary(diffused[0].linear), unmet
                )
            tie = state.traces[balance.name] - maps.behind_boundary(state.cells[balance.name])
            unmet = balance.conditions.mismatch(
                state, unmet, maps.to_boundary(diffusive), stiffness
            )
            mismatch = slots(unmet - _TIE * stiffness * tie)

        inside, added, entered = balance.in_cells(state)
        net = maps.net_inflow(flux) + inside
        by_link = np.concatenate([-value_of(outflow), *map(value_of, entered)])
        if held := balance.held:
            by_link[held.links], net = -value_of(net)[held.cells], np.where(held.flags, 0.0, net)
        return flux, Rates(
            parts=[net, *(d.into_nodes for d in diffused), mismatch],
            flux=value_of(flux),
            entered=by_link,
            added=value_of(added),
            factors=[list(map(value_of, part.factors)) for part in diffused],
        )

    @cached_property
    def _stiffness(self) -> list[Floats]:
        """A typical conductance of each boundary face."""
        faces = self.mesh.boundary_faces
        sums = (
            sum(t.scheme.two_point[faces] for t in b.diffusive) + 0.0 * faces for b in self.balances
        )
        return [np.where(values > 0, values, 1.0) for values in sums]

    def _runs(self) -> Iterator[tuple[int, str | None, Indices, IndexMap]]:
        mesh = self.mesh
        for index, balance in enumerate(self.balances):
            yield index, balance.name, np.arange(mesh.n_cells), mesh._cell_map
            for term in balance.diffusive:
                faces, named = term.scheme.node_faces, isinstance(term.potential, str)
                unknown = str(term.potential) if named else None
                yield index, unknown, mesh.face_cells[faces, 0], mesh._face_map.subset(faces)
            outer = mesh.boundary_faces[self._traced[index]]
            yield index, balance.name, mesh.face_cells[outer, 0], mesh._face_map.subset(outer)

    def _find_traces(self) -> list[Mask]:
        """Elsewhere a cell's own value serves on its boundary face, or the one that is imposed."""
        mesh, fixed = self.mesh, {b.name: b.conditions.fixed for b in self.balances}
        needed = self.geometry.hybrid[self.maps.behind_boundary.indices].copy()
        potentials = [
            {name for t in b.diffusive for name in _names(t.potential)} for b in self.balances
        ]
        for balance, names in zip(self.balances, potentials, strict=True):
            needed |= balance.conditions.depends | balance.conditions.robin
            for name in names:
                needed |= fixed[balance.name] & ~fixed[name]
        traced = []
        for balance, names in zip(self.balances, potentials, strict=True):
            free = needed & ~fixed[balance.name] & bool(names)
            held = np.all([fixed[name] for name in names], axis=0)
            if (slot := first(free & held)) is not None:
                raise InputError(
                    f"The boundary of {balance.name!r} sets its flux at "
                    f"{place(mesh.face_centers[mesh.boundary_faces[slot]])}, but that flux follows "
                    f"from {' and '.join(sorted(names))}, whose value is set there too. Give "
                    "both equations a Dirichlet condition there, or neither."
                )
            tied = fixed[balance.name] & balance.conditions.outside.depends
            traced.append((free | tied) & ~cut_slots(mesh))
        return traced


def _names(potential: str | StateFunction) -> tuple[str, ...]:
    return (potential,) if isinstance(potential, str) else potential.names


def _total(terms: list[Any], zeros: Floats) -> Any:
    return sum(terms[1:], terms[0]) if terms else zeros
