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
from fvkit.stepping._stepper import Stepper


class _Series:
    """An array that grows by doubling, so that states can share it without copies."""

    def __init__(self, earlier: Floats | None = None) -> None:
        self._store: Floats = np.empty(0) if earlier is None else earlier
        self._size = len(self._store)

    def append(self, row: Any) -> None:
        if self._size == len(self._store):
            self._store = np.resize(self._store, (2 * self._size + 64, *np.shape(row)))
        self._store[self._size] = row
        self._size += 1

    def so_far(self) -> Floats:
        return frozen(self._store[: self._size])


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
        self._points = [name for name in probes if name not in self._wells]
        found = [located(stepper.mesh, probes[name], f"probes[{name!r}]") for name in self._points]
        for name, one in zip(self._points, found, strict=True):
            if len(one.here) != 1:
                raise InputError(f"probes[{name!r}] must be one point.")
        if found:
            parts = zip(*((one.here, one.queries, one.cells) for one in found), strict=True)
            self._found = at = Located(stepper.mesh._comm, *map(np.concatenate, parts))
            self._sampler = None
            if len(at.cells):
                self._sampler = build_sampler(
                    stepper.mesh, stepper.points, at.queries, at.cells, stepper.smooth
                )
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

    def __bool__(self) -> bool:
        return bool(self._series)

    def record(self, t: float, only_new: bool = False) -> None:
        """Read every probe, or only those that have no series yet."""
        readings = {name: self._stepper.at_well(well) for name, well in self._wells.items()}
        readings |= self._sections.read(t)
        if self._points:
            sampler = self._sampler
            stencils = self._stepper.fields((sampler or self._found).cells)
            usable = self._stepper.usable(sampler, stencils) if sampler else None
            sampled = {
                field: self._found.shared(sampler(values, usable) if sampler else values)
                for field, values in stencils.items()
            }
            for row, name in enumerate(self._points):
                readings[name] = {field: values[row] for field, values in sampled.items()}
        for name, series in self._series.items():
            if not series:
                series |= {key: _Series() for key in ("t", *readings[name])}
            elif only_new:
                continue
            for key, value in ({"t": t} | readings[name]).items():
                series[key].append(value)

    def so_far(self) -> dict[str, dict[str, Floats]]:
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
