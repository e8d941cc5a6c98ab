"""The sources of a system, as ordinary differential equations in each cell."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, floats, listing, unknown_name
from fvkit._explicit.system.binding import parameters_of
from fvkit._explicit.system.physics import Physics
from fvkit._intervals import Instant, Interval, When
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit._time_means import TimeFunction
from fvkit.errors import FvkitError, InputError, StepError
from fvkit.fields import Field, Rules, bind, cells_of
from fvkit.mesh import Mesh

_TOLERANCE = 1e-5  # of an unknown's size, in each substep
_MOST_SUBSTEPS = 5000

Fields = Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class _Rates:
    """A user's function of named fields, which gives the rates of `count` unknowns."""

    function: Callable[..., Any]
    name: str
    parameters: list[str]
    count: int
    initial: Fields  # the state's fields, and the coefficients
    changing: bool  # whether it depends on the state
    mesh: Mesh

    @property
    def variables(self) -> frozenset[str]:
        return frozenset("t" * ("t" in self.parameters) + "u" * self.changing)

    @property
    def index_map(self) -> IndexMap:
        return SERIAL_MAP if self._is_uniform else self.mesh._cell_map

    @cached_property
    def time_functions(self) -> list[TimeFunction]:
        total = None if self._is_uniform else lambda values: self.index_map.sum(values).sum()
        timed = "t" in self.parameters
        return [TimeFunction(self.function, self.name, partial(self._at, {}), total)] * timed

    def __call__(self, t: When, u: Fields | None = None) -> Floats:
        if isinstance(t, Instant | Interval) and self.time_functions:
            return np.asarray(
                self.time_functions[0].read(partial(self._at, u or {}), t, self.changing)
            )
        return self._at(u or {}, t)

    @property
    def _is_uniform(self) -> bool:
        return {*self.parameters} <= {"t"}

    def _at(self, fields: Fields, t: Any) -> Floats:
        known = {**self.initial, **fields}
        try:
            with np.errstate(all="ignore"):  # results are checked, with a better message
                result = self.function(
                    *(t if p == "t" else known[p].copy() for p in self.parameters)
                )
        except FvkitError as error:
            raise InputError(f"{self.name}: {error}") from error
        except Exception as error:
            raise InputError(
                f"{self.name}: the function raised {type(error).__name__}: {error}. It is given "
                "whole arrays, so use np.where, & and | in place of if, and, or."
            ) from error
        alone = self.count == 1 and not isinstance(result, tuple | list)
        parts = [result] if alone or not np.iterable(result) else list(result)
        columns = [floats(part, f"What {self.name} returns") for part in parts]
        if len(columns) != self.count or any(
            column.shape not in ((), (self.mesh.n_cells,)) for column in columns
        ):
            each = f" for each of the {self.count} unknowns" * (self.count > 1)
            raise InputError(f"{self.name} must return one rate{each}, not {brief(result)}.")
        size = 1 if self._is_uniform and not any(map(np.ndim, columns)) else self.mesh.n_cells
        return np.array([np.broadcast_to(column, size) for column in columns]).T


@dataclass(frozen=True, eq=False)
class Source:
    """The terms that are added to some rows of the unknowns."""

    mesh: Mesh
    physics: Physics
    terms: tuple[tuple[slice, Field | _Rates], ...]

    def apply(self, unknowns: Floats, step: Interval) -> Floats:
        """Return the unknowns after a `step`, by Bogacki and Shampine's adaptive method (1989)."""
        if not any("u" in term.variables for _, term in self.terms):
            return unknowns + step.length * self._rates(unknowns, step)
        done, length, cells = 0.0, step.length, self.mesh._cell_map
        for _ in range(_MOST_SUBSTEPS):
            last = length >= (step.length - done) * (1 - 1e-12)
            length = step.length - done if last else length
            part = Interval(
                step.start + done, step.end if last else step.start + done + length, length
            )
            with np.errstate(all="ignore"):
                new, errors = self._substep(unknowns, part, step.length)
            if (error := cells.max(errors)) <= 1:
                if last:
                    return new
                unknowns, done = new, done + length
            length *= float(np.clip(0.9 * max(error, 1e-9) ** (-1 / 3), 0.2, 4))
            if length < 1e-12 * step.length:
                break
        raise StepError(
            f"The source is too stiff, not finite or blows up at t = {step.start + done:.6g}, in "
            f"{cells.at_greatest(errors, self.mesh._cell_at)}. If it is stiff, give a smaller dt."
        )

    def _substep(self, unknowns: Floats, part: Interval, whole: float) -> tuple[Floats, Floats]:
        """The new unknowns, and each cell's error as a share of what is allowed."""
        h, first = part.length, self._rates(unknowns, part)
        second = self._rates(unknowns + h / 2 * first, part)
        third = self._rates(unknowns + 3 * h / 4 * second, part)
        new = unknowns + h / 9 * (2 * first + 3 * second + 4 * third)
        error = h / 72 * np.abs(6 * second + 8 * third - 5 * first - 9 * self._rates(new, part))
        # An unknown that starts from zero is judged by what it is to become.
        sizes = np.maximum(np.abs(unknowns), np.abs(new) * min(whole / h, 100))
        sizes = np.where(np.isfinite(sizes), sizes, 0)[:, self.mesh._cell_map.owned]
        allowed = _TOLERANCE * self.mesh._comm.max(sizes.max(axis=1, initial=1e-200))
        return new, np.nan_to_num((error / allowed[:, None]).max(axis=0), nan=np.inf)

    def fields(self, unknowns: Floats) -> Fields:
        """What the terms may depend on."""
        if self.physics.primitive is None:
            return self.physics.fields(unknowns, unknowns)
        constants = np.reshape([*self.physics.coefficients.values()], (-1, self.mesh.n_cells))
        return self.physics.fields(unknowns, self.physics.values_of(unknowns, constants))

    def _rates(self, unknowns: Floats, step: Interval) -> Floats:
        rates, fields = np.zeros_like(unknowns), self.fields(unknowns)
        for rows, term in self.terms:
            rates[rows] = (term(step, fields) if isinstance(term, _Rates) else term(step)).T
        return rates


def bind_source(
    source: Any, mesh: Mesh, physics: Physics, fields: Fields, coefficients: Fields
) -> Source | None:
    """Take one function for all the unknowns, or a dict of terms by unknown."""
    names = physics.unknowns
    fields = {name: values for name, values in fields.items() if values.ndim == 1}
    known = {**fields, **coefficients}

    def rates(function: Any, name: str, count: int) -> _Rates:
        parameters = parameters_of(function, name, [*known, "t"])
        changing = any(parameter in fields for parameter in parameters)
        bound = _Rates(function, name, parameters, count, known, changing, mesh)
        bound(0.0)
        return bound

    def term(key: str, value: Any) -> tuple[slice, Field | _Rates]:
        if key not in names:
            raise InputError(f"source: {unknown_name(key, 'unknown', names)}")
        rows, name = slice(names.index(key), names.index(key) + 1), f"source[{key!r}]"
        if inspect.isfunction(value) or isinstance(value, partial):
            return rows, rates(value, name, 1)
        return rows, bind(value, cells_of(mesh), name, Rules(variables="t"))

    if source is None or (isinstance(source, Real) and source == 0):
        return None
    if isinstance(source, Mapping):
        terms = tuple(term(key, value) for key, value in source.items())
    elif isinstance(source, tuple | list) and len(source) == len(names):
        terms = tuple(map(term, names, source))
    elif len(names) == 1:
        terms = (term(names[0], source),)
    elif callable(source):
        terms = ((slice(None), rates(source, "source", len(names))),)
    else:
        raise InputError(
            f"source must be a function that returns a rate for each of {listing(names)}, or a "
            f"dict from some of them to their rates, not {brief(source)}."
        )
    return Source(mesh, physics, terms) if terms else None
