"""Users' functions of the unknowns, at any values, with their derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, call
from fvkit._autodiff.dual import MANY, Dual, Pattern, chain, value_of
from fvkit._intervals import Instant, Interval, When
from fvkit._time_means import noting_series
from fvkit.errors import InputError
from fvkit.fields import Field, _as_tensors, _by_point, _checked, _Formula, _shaped

Values: TypeAlias = Mapping[str, Any]  # an array or a Dual for each unknown

_NUDGE = 1e-7  # of the size of an argument, for a difference


@dataclass(frozen=True, eq=False)
class StateFunction:
    """A coefficient that may depend on the unknowns. It is not checked: a trial may overflow.

    Its *table* has the values in row 0, and then the derivative by each of the `names`.
    """

    field: Field

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(sorted(self.field.variables - {"t"}))

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether a site's value depends on the unknowns at that site alone."""
        return self.field.index_map.comm.all(all(piece.is_pointwise for piece in self._functions))

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all sites have the same function."""
        alone = len(self.field.pieces) == len(self._functions) == 1
        return self.field.index_map.comm.all(alone and self._functions[0].is_uniform)

    @cached_property
    def broadcasts(self) -> bool:
        """Whether it varies with position, and takes a stack of arrays by site."""
        alone = len(self.field.pieces) == len(self._functions) == 1
        return alone and self._functions[0].broadcasts and not self.is_uniform

    @property
    def may_have_pole(self) -> bool:
        """As far as its derivatives have shown so far."""
        return self.field.index_map.comm.any(any(piece.rational for piece in self._functions))

    def __call__(
        self, t: When, values: Values, rows: Indices | None = None, points: Floats | None = None
    ) -> Any:
        """A scalar at each site; or for each of some `rows` of the sites, at other `points`."""
        if not self.names and points is not None:
            return self._elsewhere(t, rows, points)
        if not self.names:
            return self.field(t) if rows is None else self.field(t)[rows]
        return self.combined(self.table(t, values, rows, points), values)

    def components(self, t: When, values: Values) -> list[Any]:
        """A vector at each site."""
        table = self.table(t, values)
        return [self.combined(table[..., axis], values) for axis in range(table.shape[-1])]

    def combined(self, table: Floats, values: Values) -> Any:
        """From a table of scalars to an array or a Dual."""
        if len(table) == 1:
            return table[0]
        return chain(table[0], zip(table[1:], (values[name] for name in self.names), strict=True))

    def check(self, t: When, values: Values, sign: Any = None) -> Floats:
        """Return the values at a solution, or refuse those that break the field's rules."""
        found, field = (
            self.table(t, {name: value_of(values[name]) for name in self.names}),
            self.field,
        )
        return _checked(
            found[0], field.sites, field.name, replace(field.rules, sign=sign or field.rules.sign)
        )

    def table(
        self,
        t: When,
        values: Values,
        rows: Indices | None = None,
        points: Floats | None = None,
        slopes: bool | None = None,
    ) -> Floats:
        """It has `slopes` if they are asked for, and by default if any value is a Dual."""
        if not self.names:
            return self(t, values, rows)[None]
        if slopes is None:
            slopes = any(isinstance(values[name], Dual) for name in self.names)
        arguments = {name: value_of(values[name]) for name in self.names}
        if len(self._pieces) == 1:
            return self._pieces[0](t, arguments, rows, points, slopes)
        owners, places = self._lookup if rows is None else self._lookup[:, rows]
        parts = []
        for index, piece in enumerate(self._pieces):
            items = np.flatnonzero(owners == index)
            own = {name: argument[items] for name, argument in arguments.items()}
            at = None if points is None else points[items]
            parts.append((items, piece(t, own, places[items], at, slopes)))
        shape = max((table.shape[2:] for _, table in parts), key=len)
        merged = np.zeros((1 + slopes * len(self.names), len(owners), *shape))
        for items, table in parts:
            same = table.shape[2:] == shape
            merged[: len(table), items] = table if same else list(map(_as_tensors, table))
        return merged

    def _elsewhere(self, t: When, rows: Any, points: Floats) -> Floats:
        """A function of position and time, at other points than its sites' if it can be."""
        part, own = self.field.pieces[0][2], self.field(t)[rows]
        if len(self.field.pieces) > 1 or not isinstance(part, _Formula) or not len(rows):
            return own
        try:
            return replace(part, sites=replace(part.sites.subset(rows), points=points))._at(
                t and float(t), None
            )
        except InputError:  # it holds an array with a value for each cell
            return own

    @cached_property
    def _pieces(self) -> list[Callable[..., Floats]]:
        return [
            _Piece(part, self.names)
            if isinstance(part, _Formula) and {*self.names} & {*part.variables}
            else partial(_known, part)
            for _, _, part in self.field.pieces
        ]

    @cached_property
    def _functions(self) -> list["_Piece"]:
        return [piece for piece in self._pieces if isinstance(piece, _Piece)]

    @cached_property
    def _lookup(self) -> Indices:
        """The piece of each site, and its row there."""
        lookup = np.zeros((2, len(self.field.sites.indices)), np.intp)
        for index, (_, rows, _) in enumerate(self.field.pieces):
            lookup[0, rows], lookup[1, rows] = index, np.arange(len(rows))
        return lookup


def repeats_before(rows: Indices) -> Indices:
    """For each entry, how many earlier ones are equal to it."""
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows[order]]
    return repeats


def _known(part: Any, t: When, arguments: Values, rows: Indices, *unused: Any) -> Floats:
    return np.asarray(part(t, None) if callable(part) else part)[None, rows]


class _Piece:
    """One function, on its own sites."""

    def __init__(self, formula: _Formula, names: tuple[str, ...]) -> None:
        self._formula, self._names, self._points = formula, names, formula.sites.points
        self._seeds = {name: Pattern() for name in names}
        self._differentiable, self.rational = True, False
        self.is_pointwise, self._any_length, self.broadcasts = self._habits()
        self.is_uniform = self._any_length and {"x", "y"}.isdisjoint(formula.variables)

    def __call__(
        self, t: When, arguments: Values, rows: Indices | None, points: Floats | None, slopes: bool
    ) -> Floats:
        if points is None and (rows is None or self.is_uniform):
            points = self._points[: None if rows is None else 0]
        elif points is None:
            points = self._points.take(np.asarray(rows), axis=0)
        if rows is None or self._any_length:
            evaluate = partial(self._table, arguments=arguments, points=points, slopes=slopes)
        else:
            evaluate = partial(
                self._in_layers, arguments=arguments, points=points, slopes=slopes, rows=rows
            )
        if not isinstance(t, Instant | Interval):
            return evaluate(t)
        if "t" not in self._formula.variables:
            return evaluate(float(t))
        return np.asarray(self._formula.in_time.read(evaluate, t, fixed=True))

    def _habits(self) -> tuple[bool, bool, bool]:
        """Whether it is pointwise, takes arrays of any length, and takes a stack of whole ones.

        It may hold an array of its own with a value for each site, or take the mean of u.
        """
        size, random = len(self._points), np.random.default_rng(0)
        if not size:
            return True, True, True
        sizes = 10 ** random.uniform(-3, 4, (2, len(self._names), size))
        one, other = sizes * random.choice([1, 1, -1], sizes.shape)
        other[:, ::2], again = one[:, ::2], np.append(np.arange(size)[::-1], 0)

        def at(values: Floats, points: Floats) -> Floats:
            with noting_series():
                return self._table(1.0, dict(zip(self._names, values, strict=True)), points, False)[
                    0
                ]

        def agree(found: Callable[[], Floats], expected: Callable[[], Floats]) -> bool:
            try:
                return bool(np.allclose(found(), expected(), 1e-9, 0, equal_nan=True))
            except (InputError, ValueError):
                return False

        points = self._points
        try:
            whole = at(one, points)
        except InputError:  # it refuses these values, so nothing is known
            return True, False, False
        pointwise = agree(lambda: at(other, points)[::2], lambda: whole[::2])
        any_length = agree(lambda: at(one[:, again], points[again]), lambda: whole[again])
        stacked = np.stack([other, one], axis=1), points
        stacks = whole.ndim == 1 and agree(lambda: at(*stacked)[1], lambda: whole)
        return pointwise, pointwise and any_length, pointwise and stacks

    def _in_layers(
        self, t: float | None, arguments: Values, points: Floats, slopes: bool, rows: Indices
    ) -> Floats:
        """Put the items in as many arrays with a value for each site as it takes."""
        if not len(rows):
            return np.empty((1 + slopes * len(self._names), 0))
        layers = repeats_before(rows)

        def laid(items: Floats, others: Any) -> Floats:
            full = np.empty((layers.max() + 1, len(self._points), *items.shape[1:]))
            full[:] = others
            full[layers, rows] = items
            return full

        full = {name: laid(items, items[0]) for name, items in arguments.items()}
        if self.broadcasts and np.array_equal(points, self._points[rows]):
            return self._table(t, full, self._points, slopes)[:, layers, rows]
        at = laid(points, self._points)
        tables = [
            self._table(t, {name: full[name][k] for name in full}, at[k], slopes)
            for k in range(len(at))
        ]
        return np.stack(tables, axis=1)[:, layers, rows]

    def _table(self, t: float | None, arguments: Values, points: Floats, slopes: bool) -> Floats:
        shape = arguments[self._names[0]].shape
        if shape == (2,):  # a pair of components could not be told from two rows
            tripled = {name: argument[[0, 1, 1]] for name, argument in arguments.items()}
            return self._table(t, tripled, points[[0, 1, 1]] if len(points) else points, slopes)[
                :, :2
            ]
        if not shape[0]:
            vector = (points.shape[1],) * (self._formula.rank == "vector")
            return np.empty((1 + slopes * len(self._names), 0, *vector))

        def raw(arguments: Values) -> Any:
            formula = self._formula
            return call(formula.function, formula.variables, points, formula.name, t=t, **arguments)

        def plain(arguments: Values) -> Floats:
            return self._in_shape(raw(arguments), shape, points.shape[-1])

        table = None
        # Without slopes too, duals pay on many values: they need no copies, and have quick powers.
        if self._differentiable and (slopes or np.prod(shape) > MANY):
            table = self._by_duals(raw, arguments, points.shape[-1], slopes)
        if not slopes:
            return plain(arguments)[None] if table is None else table
        if table is None:
            values = plain(arguments)
            table = np.stack([values, *[np.full(values.shape, np.nan)] * len(self._names)])
        for name, row in zip(self._names, table[1:], strict=True):
            if (wrong := ~np.isfinite(row)).any():  # as at the root of a square root
                row[wrong] = _difference(plain, arguments, name, table[0])[wrong]
        return table

    def _by_duals(
        self, raw: Callable[[Values], Any], arguments: Values, dim: int, slopes: bool
    ) -> Floats | None:
        def part(result: Any, seed: Pattern | None) -> Any:
            if isinstance(result, tuple | list):
                return [part(inner, seed) for inner in result]
            if not isinstance(result, Dual):
                return result if seed is None else np.zeros(np.shape(result))
            self.rational |= result.rational
            found = result.value if seed is None else result.partials.get(seed, 0.0)
            return np.broadcast_to(found, result.shape)

        try:
            result = raw(
                {
                    name: Dual(arguments[name], {self._seeds[name]: 1.0} if slopes else {})
                    for name in self._names
                }
            )
        except InputError:
            raw(arguments)  # if this fails too, then the values are to blame
            self._differentiable, self.rational = False, True
            return None
        shape, seeds = arguments[self._names[0]].shape, (None, *self._seeds.values())
        if not slopes:
            return self._in_shape(part(result, None), shape, dim)[None]
        return np.stack([self._in_shape(part(result, seed), shape, dim) for seed in seeds])

    def _in_shape(self, result: Any, shape: tuple[int, ...], dim: int) -> Floats:
        name, rank = self._formula.name, self._formula.rank
        if getattr(result, "shape", None) == shape and rank != "vector":
            return np.asarray(result, float)
        if len(shape) == 2:
            return np.broadcast_to(np.asarray(result, float), shape)
        return _shaped(_by_point(result, shape[0], name), np.empty((shape[0], dim)), name, rank)


def _difference(
    function: Callable[[Values], Floats], arguments: Values, name: str, values: Floats
) -> Floats:
    """Forwards, or backwards where the function ends; zero where neither will do."""
    at, slopes = arguments[name], np.full(values.shape, np.nan)
    sizes = np.abs(at)
    nudge = _NUDGE * (sizes + (1e-3 * sizes.max() or 1.0))
    for step in (nudge, -nudge):
        if (wrong := ~np.isfinite(slopes)).any():
            try:
                change = function({**arguments, name: at + step}) - values
            except InputError:
                continue
            slopes[wrong] = (change.T / ((at + step) - at).T).T[wrong]
    return np.nan_to_num(slopes, posinf=0, neginf=0)
