"""Coefficients: from what a user states to an array with a value for each cell or face."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import (
    Floats,
    Indices,
    Mask,
    _needed_parameters,
    at_points,
    call,
    first,
    floats,
    frozen,
    listing,
    place,
    unknown_name,
    variables_of,
)
from fvkit._intervals import Instant, Interval, When
from fvkit._jit.separation import Separated
from fvkit._jit.tracing import Expression, trace
from fvkit._labelled import as_function
from fvkit._mpi import IndexMap
from fvkit._nodata import refuse_absurd, warn_of_codes
from fvkit._time_means import TimeFunction
from fvkit.errors import InputError, warn
from fvkit.mesh import Mesh
from fvkit.mesh._averaging import recording, refined_means
from fvkit.mesh._crs import OnMap, on_map
from fvkit.mesh._quadrature import Quadrature, cell_quadrature, face_quadrature

__all__ = ["Coefficient"]

Coefficient: TypeAlias = ArrayLike | Callable[..., Any] | Mapping[Any, Any]
"""A number, an array, a vectorised function, the name of mesh data, or a dict of these by group."""

Rank: TypeAlias = Literal["scalar", "vector", "tensor"]
Sign: TypeAlias = Literal["any", "positive", "non-negative"]

_TENSOR_ROUNDING = 1e-12
# Names of parameters that receive a coordinate, as any unknown name does, but seldom mean one.
_PLACE_AND_TIME = frozenset("xyt")
_MISLEADING = {
    "time": "t for the time",
    **dict.fromkeys(("h", "head", "T", "temperature", "c", "concentration"), "u for the solution"),
}
_LEVELS = (
    "depth",
    "stage",
    "level",
    "surface",
    "eta",
)  # fair names for a coordinate, but not on a side


@dataclass(frozen=True, eq=False)
class Sites:
    """The cells or faces at which a field is wanted."""

    mesh: Mesh
    kind: Literal["cell", "face"]
    indices: Indices
    points: Floats

    def subset(self, rows: Indices) -> "Sites":
        """Return some of the sites."""
        return replace(self, indices=self.indices[rows], points=self.points[rows])

    def describe(self, row: Any) -> str:
        """Name one site for a message."""
        number = (self.indices if self.index_map.is_serial else self.index_map.keys)[row]
        return f"{self.kind} {number} at {place(self.points[row])}"

    @cached_property
    def index_map(self) -> IndexMap:
        """How the sites are shared among ranks."""
        return (self.mesh._cell_map if self.kind == "cell" else self.mesh._face_map).subset(
            self.indices
        )


def cells_of(mesh: Mesh) -> Sites:
    """Return all the cells, at their centroids."""
    return Sites(mesh, "cell", np.arange(mesh.n_cells), mesh.centroids)


def faces_of(mesh: Mesh, faces: Indices) -> Sites:
    """Return some faces, at their midpoints."""
    return Sites(mesh, "face", faces, mesh.face_centers[faces])


@dataclass(frozen=True)
class Rules:
    """What a field may be.

    A "tensor" may be given as a scalar. A `mean` is taken over each site, where other fields are
    read at one point. `variables` holds "t" and "u" if a function may depend on them. No value
    may reach the size `largest`.
    """

    rank: Rank = "scalar"
    sign: Sign = "any"
    mean: bool = False
    variables: str = ""
    largest: float = np.inf
    unknowns: tuple[str, ...] = ()  # a system's, in place of u
    signed: bool = False  # a tensor may be negative
    live: bool = False  # a function of position is kept, to be called at other points


@dataclass(frozen=True, eq=False)
class _Formula:
    """A user's function, bound to the points at which it is needed."""

    function: Callable[..., Any]
    variables: tuple[str, ...]
    sites: Sites
    quadrature: Quadrature | None
    name: str
    rank: Rank

    _latest: list[Any] = attribute(default_factory=lambda: [(None, None)])  # a step asks again

    @cached_property
    def unknowns(self) -> list[str]:
        return [name for name in self.variables if name not in _PLACE_AND_TIME]

    @cached_property
    def in_time(self) -> TimeFunction:
        points, index_map = self.sites.points, self.sites.index_map
        ones = dict.fromkeys(self.unknowns, np.ones(len(points)))
        return TimeFunction(
            self.function,
            self.name,
            lambda t: call(self.function, self.variables, points, self.name, t=t, **ones),
            (lambda values: index_map.sum(values).sum()) if len(self.variables) > 1 else None,
        )

    def __call__(self, t: When, u: Floats | None) -> Floats:
        if not isinstance(t, Instant | Interval):
            return self._at(t, u)
        if "t" not in self.variables:
            return self._at(None, u)
        if self.unknowns:  # a rule that adapts would make it jump as u changes
            return self.in_time.read(partial(self._at, u=u), t, fixed=True)
        asked, values = self._latest[0]
        if asked is not t:
            if self.variables == ("t",):
                values = self._placed(self.in_time.read(self._unplaced, t, fixed=False))
            else:
                values = self.in_time.read(partial(self._at, u=None), t, fixed=False)
            self._latest[0] = t, values
        return values

    def of_symbols(self, t: When, **symbols: Any) -> Any:
        """As a call, for a function of u that is being traced."""

        def at(time: float | None) -> Any:
            return self.function(*(symbols.get(name, time) for name in self.variables))

        if not isinstance(t, Instant | Interval):
            return at(t)
        return self.in_time.read(at, t, fixed=True) if "t" in self.variables else at(None)

    def _unplaced(self, t: float) -> Any:
        """What a function of t alone gives, which is seldom more than one number."""
        result = call(self.function, "t", self.sites.points[:0], self.name, t=t)
        single = isinstance(result, Real) or getattr(result, "shape", None) == ()
        return float(floats(result, f"What {self.name} returns")) if single else self._at(t, None)

    def _placed(self, values: Any) -> Floats:
        if np.ndim(values):
            return values
        return _shaped(np.asarray(values), self.sites.points, self.name, self.rank)

    def _at(self, t: float | None, u: Any) -> Floats:
        points = self.quadrature.points if self.quadrature else self.sites.points
        given = {name: u.get(name) if isinstance(u, dict) else u for name in self.unknowns}
        size, index_map = len(points), self.sites.index_map
        if size == 0:  # the sites are all on other ranks
            return np.empty((0, points.shape[1]) if self.rank == "vector" else 0)
        if size == 2:  # with two points, a pair of components could not be told from two rows
            points = points[[0, 1, 1]]
            given = {name: v if v is None else v[[0, 1, 1]] for name, v in given.items()}
        result = call(self.function, self.variables, points, self.name, t=t, **given)
        values = _by_point(result, len(points), self.name)
        for_whole_mesh = values.shape[:1] == (index_map.bound,) and index_map.bound > len(points)
        if for_whole_mesh and self.quadrature is None and size > 2:
            values = values[index_map.keys]
        values = _shaped(values, points, self.name, self.rank)
        if self.quadrature is None:
            return values[:size]
        columns = [self.quadrature.mean(column) for column in values.reshape(size, -1).T]
        return np.column_stack(columns).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Field:
    """A coefficient bound to its sites. Calling it gives checked values."""

    name: str
    sites: Sites
    rules: Rules
    pieces: tuple[tuple[str, Indices, Floats | _Formula], ...]  # group, rows, values
    variables: frozenset[str]  # which of t and u it depends on
    integrated: bool  # whether it carries a quadrature error

    @property
    def time_functions(self) -> list[TimeFunction]:
        """The user's functions of t."""
        formulas = (part for _, _, part in self.pieces if isinstance(part, _Formula))
        return [formula.in_time for formula in formulas if "t" in formula.variables]

    @property
    def index_map(self) -> IndexMap:
        """How the values are shared among ranks."""
        return self.sites.index_map

    def __call__(self, t: When = None, u: Floats | None = None) -> Floats:
        """Evaluate at solution `u` and time `t`, or average over `t` if it is an interval."""
        if not self.variables:
            return self._constant
        return self._evaluate(t, u)

    def separated(self, weights: Floats) -> Separated:
        """For one function of t on faces: its components, each times a row of `weights`, summed."""
        ((_, _, formula),) = self.pieces
        assert isinstance(formula, _Formula)
        rule = formula.quadrature
        points, shares = (
            (rule.points, rule.weights[:3]) if rule else (self.sites.points, np.ones(1))
        )
        return Separated(formula.function, formula.variables, points, shares, weights)

    def arrays(self) -> dict[str, Floats] | None:
        """What `expression` reads besides u; None if it cannot be had point by point."""
        arrays = dict(zip("xy", self.sites.points.T, strict=False))
        arrays["constant"], arrays["piece"] = np.zeros((2, len(self.sites.points)))
        for index, (_, rows, part) in enumerate(self.pieces):
            arrays["piece"][rows] = index
            if not isinstance(part, _Formula):
                arrays["constant"][rows] = part
            elif "u" not in part.variables:
                return None
        disjoint = sum(len(rows) for _, rows, _ in self.pieces) == len(self.sites.points)
        return arrays if disjoint else None

    def expression(self, t: When) -> Expression | None:
        """A scalar function of u as its operations, if they all work point by point."""

        def whole(constant: Any, piece: Any, x: Any, y: Any, u: Any) -> Any:
            for index, (_, _, part) in enumerate(self.pieces):
                if isinstance(part, _Formula):
                    value, alone = part.of_symbols(t, x=x, y=y, u=u), len(self.pieces) == 1
                    constant = value if alone else np.where(piece == index, value, constant)
            return [constant]

        traced = trace(whole, ("constant", "piece", "x", "y", "u"), None)
        return traced[0] if traced else None

    def slope(self, t: When, u: Floats) -> Floats:
        """The derivative by u, from a small step towards the middle of its range."""
        low, high = self.sites.index_map.span(u)
        nudge = 1e-7 * (max(-low, high) or 1.0) * np.where(u > (low + high) / 2, -1, 1)
        return (self(t, u + nudge) - self(t, u)) / nudge

    @cached_property
    def _constant(self) -> Floats:
        return frozen(self._evaluate(None, None))

    def _evaluate(self, t: When, u: Floats | None) -> Floats:
        parts = [
            (group, rows, part(t, self._at_rows(u, rows)) if callable(part) else part)
            for group, rows, part in self.pieces
        ]
        if self.variables <= {"t"}:  # else a huge value is an instability, and is called that
            for _, rows, part in parts:
                self._refuse_absurd(part, rows)
        values = parts[0][2] if len(parts) == 1 else self._merged(parts)
        if self.rules.rank == "tensor" and self.sites.mesh._comm.any(values.ndim == 3):
            values = _as_tensors(values)
        when = f" at t = {float(t):.9g}" if "t" in self.variables and t is not None else ""
        return _checked(values, self.sites, self.name + when, self.rules)

    def _at_rows(self, u: Any, rows: Indices) -> Any:
        """The unknown, or a dict of them, from the cells to some of the sites."""
        if isinstance(u, dict):
            return {name: self._at_rows(values, rows) for name, values in u.items()}
        if u is None or self.variables <= {"t"}:
            return None
        return u[
            rows
            if self.sites.kind == "cell"
            else self.sites.mesh.face_cells[self.sites.indices[rows], 0]
        ]

    def _refuse_absurd(self, values: Floats, rows: Indices) -> None:
        def where(index: int) -> str:
            return f"{self.name} in {self.sites.describe(rows[index // values[0].size])}"

        material = self.rules.sign != "any" and not self.rules.mean
        refuse_absurd(values, where, "Fill the gaps in the data.", self.rules.largest, material)

    def _merged(self, parts: list[tuple[str, Indices, Floats]]) -> Floats:
        shape = max((values.shape[1:] for _, _, values in parts), key=len, default=())
        merged = np.zeros((len(self.sites.indices), *shape))
        setter = np.full(len(merged), -1)
        for index, (group, rows, values) in enumerate(parts):
            if values.shape[1:] != shape:
                values = _as_tensors(values)
            clash = (setter[rows] >= 0) & _any_by_row(merged[rows] != values)
            if clash.any():
                row = rows[clash][0]
                raise InputError(
                    f"{self.name}: {self.sites.describe(row)} is in both "
                    f"{parts[setter[row]][0]!r} and {group!r}, which give it different values."
                )
            merged[rows], setter[rows] = values, index
        return merged


def bind(value: Coefficient, sites: Sites, name: str, rules: Rules) -> Field:
    """Check `value` and tie it to `sites`. Whatever is constant is evaluated now."""
    pieces: list[tuple[str, Indices, Floats | _Formula]] = []
    variables: set[str] = set()
    integrated = False
    for group, rows, label, part, where in _leaves(value, sites, name):
        if not callable(part):
            pieces.append((group, rows, _constant(part, where, label, rules.rank)))
            continue
        formula = _formula(part, where, label, rules)
        varying = {*formula.variables} - {"x", "y"}
        pieces.append((group, rows, formula if varying or rules.live else _fixed(formula, rules)))
        variables |= varying
        integrated |= formula.quadrature is not None
    integrated = sites.mesh._comm.any(integrated)
    field = Field(name, sites, rules, tuple(pieces), frozenset(variables), integrated)
    if not variables:
        field()
    return field


def cell_values(value: Coefficient, mesh: Mesh, name: str, **rules: Any) -> Floats:
    """Evaluate a coefficient that does not change."""
    return bind(value, cells_of(mesh), name, Rules(**rules))()


def uniform(value: float, mesh: Mesh) -> Field:
    """The same number in every cell."""
    return bind(value, cells_of(mesh), "", Rules())


def porosities(value: Coefficient, mesh: Mesh) -> Floats:
    """Evaluate a porosity, which is a share of the volume."""
    values = cell_values(value, mesh, "porosity", sign="positive")
    if (cell := first(values > 1)) is not None:
        raise InputError(
            f"porosity must be at most 1, but is {values[cell]:g} "
            f"in {cells_of(mesh).describe(cell)}."
        )
    return values


def initial_values(value: Coefficient, mesh: Mesh, name: str = "initial") -> Floats:
    """Return the cell means of initial data. A function of t is taken at t = 0."""
    return bind(value, cells_of(mesh), name, Rules(mean=True, variables="t"))(0.0)


def _leaves(value: Any, sites: Sites, name: str) -> list[tuple[str, Indices, str, Any, Sites]]:
    """Split a value by group, into its group, rows, label, own value and sites."""
    everywhere = np.arange(len(sites.indices))
    if not isinstance(value, Mapping):
        return [("*", everywhere, name, as_function(value, name), sites)]
    mesh = sites.mesh
    groups = mesh.cell_groups if sites.kind == "cell" else mesh.face_groups
    parts = {str(group): part for group, part in value.items()}
    chosen = {}
    for group in (group for group in parts if group != "*"):
        if group not in groups:
            raise InputError(f"{name}: {unknown_name(group, f'{sites.kind} group', groups)}")
        chosen[group] = np.flatnonzero(np.isin(sites.indices, groups[group]))
    rest = np.delete(everywhere, np.concatenate([everywhere[:0], *chosen.values()]))
    if len(rest) and "*" not in parts:
        left_out = [
            g for g, members in groups.items() if np.isin(sites.indices[rest], members).any()
        ]
        raise InputError(
            f"{name} has no value for {len(rest):,} {sites.kind}s, such as "
            f"{sites.describe(rest[0])}. Their groups are: {listing(left_out)}. "
            "Add those, or '*' for the rest."
        )
    return [
        (group, rows[inner], label, part, where)
        for group, rows in {**chosen, "*": rest}.items()
        if mesh._comm.any(len(rows))
        for _, inner, label, part, where in _leaves(
            parts[group], sites.subset(rows), f"{name}[{group!r}]"
        )
    ]


def _formula(function: Callable[..., Any], sites: Sites, name: str, rules: Rules) -> _Formula:
    timed = "t" in rules.variables
    meanings = _meanings(function, sites.mesh.dim, name, timed, rules.unknowns)
    variables = tuple(meanings.values())
    for parameter, variable in meanings.items():
        meant = _MISLEADING.get(parameter)
        if parameter in _LEVELS and sites.kind == "face":
            meant = "use a condition that depends on the solution"
        if meant and parameter != variable:
            warn(
                f"{name} is a function of {parameter!r}, which receives the coordinate {variable}. "
                f"Name it {variable} if you mean that, or {meant}."
            )
    if barred := {"t", "u"}.intersection(variables).difference(rules.variables, rules.unknowns):
        raise InputError(f"{name} is a function of {min(barred)}, which it cannot depend on here.")
    quadrature = None
    if (
        rules.mean
        and {*variables} <= _PLACE_AND_TIME
        and {"x", "y"} & {*variables}
        and len(sites.indices)
    ):
        rule = cell_quadrature if sites.kind == "cell" else face_quadrature
        quadrature = rule(sites.mesh, sites.indices)
    if {"x", "y"} & {*variables}:
        function = on_map(function, sites.mesh._record.crs)
    return _Formula(function, variables, sites, quadrature, name, rules.rank)


def _meanings(
    function: Callable[..., Any], dim: int, name: str, timed: bool, unknowns: tuple[str, ...]
) -> dict[str, str]:
    """In a system, each parameter must be named as what it stands for."""
    interpolates = type(function).__module__.startswith("scipy.interpolate")
    if timed and interpolates and _needed_parameters(function, [], timed) == ["x"]:
        warn(
            f"{name} is one of SciPy's interpolators, which receives x and not the time. Say which "
            "you mean, with lambda x: f(x) or lambda t: f(t). A record is best a fv.TimeSeries."
        )
    if not unknowns or isinstance(function, np.ufunc):
        return variables_of(function, dim, name, timed)
    known = [*unknowns, *"xy"[:dim], "t"]
    plain = function.pyfunc if isinstance(function, np.vectorize) else function
    parameters = _needed_parameters(plain, list("xy"[:dim]), timed)
    if strange := [parameter for parameter in parameters if parameter not in known]:
        raise InputError(f"{name} is a function, but {unknown_name(strange[0], 'variable', known)}")
    return dict(zip(parameters, parameters, strict=True))


def _fixed(formula: _Formula, rules: Rules) -> Floats:
    """Evaluate a function of position, resolving any data in it that is finer than the cells."""
    with recording() as data:
        values, sites = formula(None, None), formula.sites
    if not data or sites.kind != "cell" or values.ndim > 1:
        return values
    mesh, cells, function = sites.mesh, sites.indices, formula.function
    raster: Any = function.__wrapped__ if isinstance(function, OnMap) else function
    if hasattr(raster, "_cell_means") and np.array_equal(sites.points, mesh.centroids[cells]):
        return np.asarray(raster._cell_means(mesh, cells, values, rules.mean))

    def sample(points: Floats) -> Floats:
        result = call(function, formula.variables, points, formula.name)
        return at_points(result, points, formula.name)

    return refined_means(sample, data, mesh, cells, values) if rules.mean else values


def _constant(value: Any, sites: Sites, name: str, rank: Rank) -> Floats:
    mesh = sites.mesh
    if isinstance(value, str):
        data = {**mesh.point_data, **mesh.cell_data}
        if value not in data:
            raise InputError(f"{name} is text, but {unknown_name(value, 'mesh data array', data)}")
        value = data[value]
    if hasattr(value, "budget") and hasattr(value, "fields"):
        raise InputError(
            f"{name} is a whole state. Give one of its fields, such as "
            f"state.{next(iter(value.fields), 'u')}, or go on from it with run(start=state)."
        )
    if hasattr(value, "geometry") and hasattr(value, "crs"):
        raise InputError(
            f'{name} is shapes. Give an attribute: fv.Shapes(...).coefficient("name").'
        )
    array = floats(value, name)
    if array.size > 4:  # more than one tensor; a contrast such as 1e9 is meant
        warn_of_codes(array, name, "fill those gaps", most=1e7)
    if any(value is data for data in mesh.point_data.values()):
        array = _from_vertices(array, mesh, sites.kind)
    single = {"scalar": (), "vector": (2,), "tensor": (2, 2)}[rank]
    if array.ndim and (mesh.dim == 1 or array.shape != single):
        array = array[_rows_of(sites, len(array))]
    return _shaped(array, sites.points, name, rank, sites.kind).copy()


def _rows_of(sites: Sites, length: int) -> Indices | slice:
    """Where the sites are in an array for the mesh or the sites, on this rank or on them all."""
    mesh, index_map = sites.mesh, sites.index_map
    if index_map.comm.all(length == (mesh.n_cells if sites.kind == "cell" else mesh.n_faces)):
        return sites.indices
    if index_map.is_serial or index_map.comm.all(length == len(sites.indices)):
        return slice(None)
    if index_map.comm.all(length == index_map.bound):
        return index_map.keys
    return index_map.places if index_map.comm.all(length == index_map.count(0)) else slice(None)


def _from_vertices(values: Floats, mesh: Mesh, kind: str) -> Floats:
    if kind == "face":
        return values[mesh.face_vertices].mean(axis=1)
    sums = np.add.reduceat(values[mesh.cell_vertices], mesh.cell_offsets[:-1])
    return (sums.T / np.diff(mesh.cell_offsets)).T


def _by_point(result: Any, size: int, name: str) -> Floats:
    """Put the points first in what a function returns, such as ``(-y, 1)``."""
    if isinstance(result, tuple | list) and len(result) <= 2:
        parts = [_by_point(part, size, name) for part in result]
        parts = [np.full(size, part) if part.ndim == 0 else part for part in parts]
        if parts and all(part.shape == parts[0].shape for part in parts):
            return np.stack(parts, axis=1)
    array = floats(result, f"What {name} returns")
    components_first = array.ndim > 1 and array.shape[0] != size and array.shape[-1] == size
    return np.moveaxis(array, -1, 0) if components_first else array


def _shaped(array: Floats, points: Floats, name: str, rank: Rank, kind: str = "point") -> Floats:
    size, dim = points.shape
    if dim == 1 and array.ndim > 1 and array.size == len(array):
        array = array.ravel()
    shapes: list[tuple[int, ...]] = [()]
    if dim == 2:
        shapes = [(2,)] if rank == "vector" else [(), (2, 2)] if rank == "tensor" else [()]
    if dim == 1 and rank != "scalar" and array.shape == (1,):
        array = array.reshape(())
    for shape in shapes:
        if array.shape in (shape, (size, *shape)):
            values = np.broadcast_to(array, (size, *shape))
            return values[:, None] if rank == "vector" and dim == 1 else values
    allowed = " or ".join(
        f"{f'shape {shape}' if shape else 'a number'} or shape {(size, *shape)}" for shape in shapes
    )
    raise InputError(
        f"{name} has shape {array.shape}, but it must be one value or one for each {kind}: "
        f"{allowed}."
    )


def _as_tensors(values: Floats) -> Floats:
    return values if values.ndim == 3 else values[:, None, None] * np.eye(2)


def _any_by_row(flags: Mask) -> Mask:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def _checked(values: Floats, sites: Sites, name: str, rules: Rules) -> Floats:
    sign = rules.sign

    def refuse(wrong: Mask, requirement: str) -> None:
        if wrong.any():
            row = np.argmax(wrong)
            others = f" and {wrong.sum() - 1:,} more" * int(wrong.sum() > 1)
            raise InputError(
                f"{name} must be {requirement}, but is {values[row].tolist()} "
                f"in {sites.describe(row)}{others}."
            )

    refuse(_any_by_row(~np.isfinite(values)), "finite")
    if values.ndim < 3:
        if sign != "any":
            refuse(values <= 0 if sign == "positive" else values < 0, sign)
        return values
    sizes = np.abs(values).max(axis=(1, 2))
    (xx, xy), (yx, yy) = values.transpose(1, 2, 0) / np.where(sizes > 0, sizes, 1)
    refuse(np.abs(xy - yx) > 1e4 * _TENSOR_ROUNDING, "a symmetric tensor")
    # The determinant is judged beside the diagonal, so that diag(1, 1e-20) is still elliptic.
    determinant, noise = xx * yy - xy * yx, _TENSOR_ROUNDING * np.abs(xx * yy)
    if sign == "positive":
        refuse((xx <= 0) | (determinant <= noise), "positive definite (elliptic)")
    negative = ((xx < 0) | (yy < 0)) & (not rules.signed)
    refuse(negative | (determinant < -noise), "positive semi-definite")
    return (values + values.transpose(0, 2, 1)) / 2
