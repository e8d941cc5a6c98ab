"""The data of the boundary and the inflows: series for the kernels, and formulas for Python."""

from typing import Any

import numpy as np

from fvkit._explicit.shallow.problem import ShallowProblem
from fvkit._explicit.shallow.series import TARGETS, Feed, series_table
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._forcing.time_data import Datum
from fvkit._intervals import Instant


class Flows:
    """Loads what has changed. Rain is among it, if it is a series that every substep reads."""

    def __init__(
        self, problem: ShallowProblem, solver: ShallowSolver, t: float, rain_each_substep: bool
    ) -> None:
        self._problem, self._solver = problem, solver
        timed = [datum for datum in problem.boundary.data if datum.values.variables]
        self._boundary_formulas = solver.mesh._comm.any(
            not all(datum.name in TARGETS and _series_of(datum.values) for datum in timed)
        )
        feeds = [] if self._boundary_formulas else self._boundary_feeds()
        self._formulas, done = [], 0
        for block in problem.exchanges.blocks:
            records = solver.source_records[done : (done := done + len(block.cells))]
            solver.sources["rate"][records] = block.values("rate", t)
            if block.well and (series := _series_of(block.data[0])):
                feeds.append(Feed(series, "rate", records, block.well.shares))
            elif block.data[0].variables:
                self._formulas.append((block, records))
        rain = _series_of(problem.rain) if rain_each_substep else None
        self.has_rain = solver.mesh._comm.all(
            rain is not None and len(problem.rain.sites.indices) == 1
        )
        if self.has_rain:
            feeds.append(Feed(rain, "rain", np.zeros(1, np.int64)))
        solver.series = series_table(feeds)
        self._load_boundary(t)

    @property
    def has_formulas(self) -> bool:
        """Whether Python must be called for every substep."""
        return self._boundary_formulas or bool(self._formulas)

    def load(self, t: float | Instant) -> float:
        """Take the data at a time, or over its step. Returns the stiffness of these sources."""
        if self._boundary_formulas:
            self._load_boundary(t)
        for block, records in self._formulas:
            self._solver.sources["rate"][records] = block.values("rate", t)
        return self._solver.read_series(*(t.step[:2] if isinstance(t, Instant) else (t, t)))

    def _load_boundary(self, t: float | Instant) -> None:
        for name, values in self._problem.boundary(t).items():
            self._solver.set_boundary(name, values)

    def _boundary_feeds(self) -> list[Feed]:
        """Where groups overlap, the later one's data stands."""
        solver, feeds, taken = self._solver, [], dict.fromkeys(TARGETS, np.empty(0, np.int64))
        for datum in (datum for datum in self._problem.boundary.data[::-1] if datum.name in taken):
            slots = np.setdiff1d(datum.slots, taken[datum.name])
            taken[datum.name] = np.append(taken[datum.name], slots)
            if series := _series_of(datum.values):
                records, shift = solver.records_of(slots), solver.datum_of(datum.name)
                feeds.append(Feed(series, datum.name, records, datum=shift))
        return feeds


def _series_of(datum: Datum) -> Any:
    """The time series that gives all of its values, if there is one."""
    functions = datum.time_functions
    whole = len(functions) == len(getattr(datum, "pieces", functions)) == 1
    return functions[0].function if whole and functions[0].is_series else None
