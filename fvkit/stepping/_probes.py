"""Series of values at fixed points and at wells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, frozen, unknown_name
from fvkit._forcing.wells import Completion
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.mesh._interpolation import Located, build_sampler, located
from fvkit.stepping._sections import Sections
from fvkit.stepping._stepper import Readings, Stepper

_BACKLOG, _MOST_STEPS = 20_000, 1_000  # readings, and steps of them, that are interpolated at once


class _Series:
    """An array that grows by doubling, so that states can share it without copies."""

    def __init__(self, earlier: Floats | None = None) -> None:
        self._store: Floats = np.empty(0) if earlier is None else earlier
        self._size = len(self._store)

    def extend(self, rows: Any) -> None:
        if (size := self._size + len(rows)) > len(self._store):
            self._store = np.resize(self._store, (2 * size + 64, *np.shape(rows)[1:]))
        self._store[self._size : size] = rows
        self._size = size

    def so_far(self) -> Floats:
        return frozen(self._store[: self._size])


class _Points:
    """Keeps the fields around some points, to interpolate those of many steps at once."""

    def __init__(self, probes: Mapping[Any, Any], stepper: Stepper) -> None:
        mesh, self._stepper, self.names = stepper.mesh, stepper, list(probes)
        found = [located(mesh, at, f"probes[{name!r}]") for name, at in probes.items()]
        for name, one in zip(probes, found, strict=True):
            if len(one.here) != 1:
                raise InputError(f"probes[{name!r}] must be one point.")
        parts = zip(*((one.here, one.queries, one.cells) for one in found), strict=True)
        self._found = at = Located(mesh._comm, *map(np.concatenate, parts))
        self._sampler = None
        if len(at.cells):
            self._sampler = build_sampler(
                mesh, stepper.points, at.queries, at.cells, stepper.smooth
            )
        self.cells = (self._sampler or at).cells
        self.most = int(np.clip(_BACKLOG // len(probes), 1, _MOST_STEPS))  # alike on every rank
        self.waiting = 0  # steps
        self._backlog: list[Readings] = []

    def read(self, t: float) -> Readings:
        fields = self._stepper.fields(self.cells)
        return np.array([t]), {name: values[:, None] for name, values in fields.items()}

    def add(self, readings: Readings) -> None:
        self._backlog.append(readings)
        self.waiting += len(readings[0])

    def interpolate(self) -> dict[Any, dict[str, Floats]]:
        """Return each point's rows for the steps that are waiting."""
        (times, parts), sampler = zip(*self._backlog, strict=True), self._sampler
        self._backlog, self.waiting = [], 0
        stencils = {key: np.concatenate([part[key] for part in parts], axis=1) for key in parts[0]}
        usable = self._stepper.usable(sampler, stencils) if sampler else None
        sampled = {
            key: self._found.shared(sampler(values, usable) if sampler else values)
            for key, values in stencils.items()
        }
        t = np.concatenate(times)
        return {
            name: {"t": t} | {key: values[row] for key, values in sampled.items()}
            for row, name in enumerate(self.names)
        }


class Probes:
    """Records the fields at points, and what wells and sections pass, after every step."""

    def __init__(
        self,
        probes: Any,
        stepper: Stepper,
        earlier: Mapping[str, Mapping[str, Floats]],
        sections: Any = None,
    ) -> None:
        if not isinstance(probes, Mapping):
            raise InputError(f"probes must be a dict from names to points, not {brief(probes)}.")
        self._stepper = stepper
        at_wells = {name: at for name, at in probes.items() if isinstance(at, Well | str)}
        self._wells = {name: _completion(at, name, stepper) for name, at in at_wells.items()}
        at_points = {name: at for name, at in probes.items() if name not in at_wells}
        self._points = points = _Points(at_points, stepper) if at_points else None
        self._sections = Sections({} if sections is None else sections, stepper)
        names = [*probes, *self._sections.names]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"Probes, sections and structures need different names, but two are {twice[0]!r}."
            )
        self._series = {
            name: {key: _Series(rows) for key, rows in earlier.get(str(name), {}).items()}
            for name in names
        }
        self._gauges = None
        if points and len(points.names) == len(names):
            self._gauges = stepper.gauge(points.cells, points.most)
        self.stepwise = bool(names) and not self._gauges  # whether it must `record` each step

    def __bool__(self) -> bool:
        return bool(self._series)

    def record(self, t: float, only_new: bool = False) -> None:
        """Read every probe, or only those that have no series yet."""
        if self._wells or self._sections.names:
            readings = {name: self._stepper.at_well(well) for name, well in self._wells.items()}
            for name, reading in (readings | self._sections.read(t)).items():
                rows = {key: [value] for key, value in ({"t": t} | reading).items()}
                self._extend({name: rows}, only_new)
        if points := self._points:
            points.add(self._gauges() if self._gauges and not only_new else points.read(t))
            if only_new or points.waiting >= points.most:
                self._extend(points.interpolate(), only_new)

    def _extend(self, readings: Mapping[Any, Mapping[str, Any]], only_new: bool = False) -> None:
        for name, columns in readings.items():
            if not (series := self._series[name]):
                series |= {key: _Series() for key in columns}
            elif only_new:
                continue
            for key, rows in columns.items():
                series[key].extend(rows)

    def so_far(self) -> dict[str, dict[str, Floats]]:
        if self._points and self._points.waiting:
            self._extend(self._points.interpolate())
        return {
            name: {key: one.so_far() for key, one in series.items()}
            for name, series in self._series.items()
        }


def _completion(at: Well | str, probe: Any, stepper: Stepper) -> Completion:
    """Find a well, or the one that has this name in the budget."""
    for well in stepper.wells:
        if at is well.well or (isinstance(at, str) and at == well.name):
            return well
    if isinstance(at, str):
        names = [well.name for well in stepper.wells]
        raise InputError(f"probes[{probe!r}]: {unknown_name(at, 'well', names)}")
    raise InputError(f"probes[{probe!r}] is a well that is not one of the model's.")
