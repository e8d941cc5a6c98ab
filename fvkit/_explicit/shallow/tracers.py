"""Tracers in shallow water: their data, their arrays and their budgets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, listing, unknown_name
from fvkit._explicit.blocks.ghosts import GhostCells
from fvkit._explicit.blocks.records import LANES
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._explicit.shallow.tracer_kernels import ACCOUNT, SINKS, TracerArrays, carry
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.time_data import Datum, Setting
from fvkit._intervals import When, whole_step
from fvkit._results.budget import Budget, budget_of
from fvkit._results.inundation import FIELDS
from fvkit.errors import InputError, warn
from fvkit.fields import Rules, bind, faces_of, initial_values
from fvkit.floods import Tracer
from fvkit.stepping._stepper import StateDict


@dataclass(frozen=True, eq=False)
class BoundTracer:
    """A tracer on the mesh."""

    name: str
    initial: Floats
    decay: float
    entering: list[tuple[Indices, Datum]]  # at some links of the table of exchanges


def bind_tracers(tracers: Any, exchanges: Exchanges) -> tuple[BoundTracer, ...]:
    """A concentration is for every tracer, unless it is a dict of them by name."""
    tracers = {} if tracers is None else tracers
    if not isinstance(tracers, Mapping):
        raise InputError(f"tracers must be a dict from names to values, not {brief(tracers)}.")
    mesh, bound = exchanges.boundary.conditions.mesh, {}
    for name, tracer in tracers.items():
        if not isinstance(name, str) or name in (*FIELDS, "t", "discharge"):
            raise InputError(
                f"tracers: {name!r} must be text, and none of {listing(FIELDS)}, t or discharge."
            )
        tracer = tracer if isinstance(tracer, Tracer) else Tracer(tracer)
        initial = initial_values(tracer.initial, mesh, f"tracers[{name!r}]")
        bound[name] = BoundTracer(name, initial, float(tracer.decay), [])
    for patch in (patch for patch in exchanges.boundary.conditions.patches if not patch.empty):
        label = f"boundary[{patch.name!r}].concentration"
        for name, value in _by_tracer(patch.condition, label, list(bound)).items():
            sites = faces_of(mesh, mesh.boundary_faces[patch.slots])
            bound[name].entering.append(
                (patch.slots, bind(value, sites, label, Rules(variables="t")))
            )
    links = exchanges.split(np.arange(len(mesh.boundary_faces) + len(exchanges.cells), dtype=float))
    for well in exchanges.wells:
        label = f"The concentration of {well.name!r}"
        for name, value in _by_tracer(well.well, label, list(bound)).items():
            bound[name].entering.append((links[well.name].astype(np.intp), Setting(value, label)))
    return tuple(bound.values())


def _by_tracer(inflow: Any, label: str, names: list[str]) -> Mapping[str, Any]:
    given = getattr(inflow, "concentration", 0.0)
    if isinstance(given, int | float) and given == 0:
        return {}
    if not names:
        warn(f"{label} has no effect, as the model has no tracer. Add tracers={{'dye': 0}}.")
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{label}: {unknown_name(unknown[0], 'tracer', names)}")
    return given


class Tracers:
    """The concentrations in a run. `values` and `held` are by the places of the solver's cells."""

    def __init__(
        self, tracers: tuple[BoundTracer, ...], exchanges: Exchanges, solver: ShallowSolver
    ) -> None:
        self._tracers, self._exchanges, self._solver = tracers, exchanges, solver
        self.names, self._places = [tracer.name for tracer in tracers], solver.layout.places
        self._records = solver.link_records
        count, n_places = len(tracers), len(solver.cells) * LANES
        n_sides, n_records = (
            len(solver.layout.sides) * LANES,
            len(solver.boundary) + len(solver.sources),
        )
        self.held, self.values = np.zeros(n_places), np.zeros((count, n_places))
        self.arrays = TracerArrays(
            decay=np.array([tracer.decay for tracer in tracers]),
            held=self.held,
            values=self.values,
            kept=np.zeros((count, n_places)),
            poured=np.zeros(n_places),
            moved=np.zeros(n_sides),
            carried=np.zeros((count, n_sides)),
            outside=np.zeros((count, n_records)),
            entered=np.zeros((count, n_records), ACCOUNT),
            sunk=np.zeros((count, len(SINKS), n_places)),
        )
        cells = solver.mesh._cell_map
        rows = [row.reshape(-1, LANES) for row in (self.held, *self.values)]
        self._ghosts = None if cells.is_serial else GhostCells(cells, self._places, rows)
        self.index_maps = dict.fromkeys(("tracers", "tracers_initial", "tracers_sunk"), cells)
        self.index_maps["tracers_entered"] = exchanges.index_map
        solver.keep_fluxes()
        self.start({tracer.name: tracer.initial for tracer in tracers})

    def start(self, fields: Mapping[str, Floats]) -> None:
        """Take the initial values of the tracers that are among `fields`."""
        for name, row in zip(self.names, self.values, strict=True):
            if name in fields:
                row[self._places] = fields[name]
        self.held[self._places] = self._solver.read("depth")
        self._initial: Floats = (self.values * self.held)[:, self._places].T

    def load(self, t: When) -> None:
        """Take the concentrations in what enters."""
        for tracer, outside in zip(self._tracers, self.arrays.outside, strict=True):
            for links, datum in tracer.entering:
                outside[self._records[links]] = datum(whole_step(t))

    def after_substep(self) -> None:
        solver, flow = self._solver, self._solver.arrays
        mesh = flow.cells, solver.layout.rows, flow.sides, flow.fluxes, flow.soil
        carry(
            self.arrays, flow.clocks, flow.status, *mesh, flow.boundary, flow.sources, solver.method
        )
        if self._ghosts:
            self._ghosts.update_ghosts()

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        return dict(zip(self.names, self.values[:, self._places[cells]], strict=True))

    def budgets(self) -> dict[str, Budget]:
        solver, mesh, budgets = self._solver, self._solver.mesh, {}
        depth = solver.read("depth")
        for row, tracer in enumerate(self._tracers):
            acting = solver.method.raining, solver.method.infiltrating, tracer.decay
            sinks = zip(SINKS, self.arrays.sunk[row][:, self._places], acting, strict=True)
            budgets[tracer.name] = budget_of(
                self._exchanges,
                self.arrays.entered["entered"][row, self._records],
                others={
                    name: mesh._cell_map.without_ghosts(sunk) for name, sunk, acts in sinks if acts
                },
                before=mesh.volumes * self._initial[:, row],
                after=mesh.volumes * (self.values[row, self._places] * depth),
            )
        return budgets

    def state_dict(self) -> StateDict:
        entered = self.arrays.entered[:, self._records].T
        return {
            "tracers": self.values[:, self._places].T,
            "tracers_initial": self._initial,
            "tracers_entered": np.hstack([entered["entered"], entered["lost"]]),
            "tracers_sunk": self.arrays.sunk.reshape(-1, len(self.held))[:, self._places].T,
        }

    def restore(self, saved: StateDict) -> None:
        self.start(dict(zip(self.names, saved["tracers"].T, strict=True)))
        self._initial = saved["tracers_initial"]
        for name, part in zip(
            ("entered", "lost"), np.hsplit(saved["tracers_entered"], 2), strict=True
        ):
            self.arrays.entered[name][:, self._records] = part.T
        self.arrays.sunk.reshape(-1, len(self.held))[:, self._places] = saved["tracers_sunk"].T
