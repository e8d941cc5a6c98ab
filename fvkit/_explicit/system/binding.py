"""From a built-in law, or a user's functions with named parameters, to `Physics`."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, choice, floats, listing, unknown_name
from fvkit._explicit.blocks.records import LANES
from fvkit._explicit.system.physics import Physics
from fvkit._jit.callbacks import Callback
from fvkit._jit.table_callbacks import table_callback
from fvkit._system_laws import Acoustics, Euler
from fvkit.errors import InputError
from fvkit.fields import cell_values
from fvkit.mesh import Mesh

_GENERAL_SCHEMES = ("hll", "rusanov")
_PRESSURES, _VELOCITIES = ("p", "pressure"), ("u", "v", "vx", "vy", "velocity")
_NORMAL = f"nx, ny = normal[i], normal[i + {LANES}]"
_MOST_FOR_JACOBIAN = 12  # unknowns; beyond that the characteristic polynomial is ill-conditioned


def parameters_of(function: Any, name: str, known: Collection[str]) -> list[str]:
    """The parameters that `function` is to be given, in order. The rest keep their defaults."""
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a function of any of {listing(known)}, not {brief(function)}."
        ) from None
    needed = [p for p in parameters if p.name in known or p.default is p.empty]
    for parameter in list(parameters)[: len(needed)] + needed:
        if parameter.name not in known:
            raise InputError(f"{name}: {unknown_name(parameter.name, 'parameter', known)}")
        if parameter.kind not in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            raise InputError(f"{name}: {parameter.name!r} must be a plain, positional parameter.")
    return [parameter.name for parameter in needed]


def bind_functions(
    mesh: Mesh,
    sample: Mapping[str, float],
    coefficients: Mapping[str, Floats],
    *,
    flux: Any,
    speeds: Any,
    scheme: Any,
    vector: Any,
) -> Physics:
    """A user's system. `sample` is the unknowns in some cell, on which the functions are tried."""
    keys, known = tuple(sample), [*sample, *coefficients, "nx", "ny"]
    used = {*parameters_of(flux, "flux", known)}
    if mesh.dim == 2 and not {"nx", "ny"} & used:
        raise InputError("flux must be the flux along the unit normal, so a function of nx and ny.")
    if speeds is not None:
        used |= {*parameters_of(speeds, "speeds", known)}
    elif len(keys) > _MOST_FOR_JACOBIAN:
        raise InputError(f"A system of more than {_MOST_FOR_JACOBIAN} unknowns needs its speeds.")
    if callable(scheme):
        used |= {*parameters_of(scheme, "scheme", ["left", "right", *coefficients, "nx", "ny"])}
    else:
        choice(scheme := str(scheme or "hll").lower(), "scheme", _GENERAL_SCHEMES)
    coefficients = {name: values for name, values in coefficients.items() if name in used}
    trial = {**sample, **{name: values[0] for name, values in coefficients.items()}}
    user = _UserFunctions(keys, trial, mesh.dim)
    return Physics(
        keys=keys,
        unknowns=keys,
        coefficients=coefficients,
        vectors=_vectors(vector, keys, mesh.dim),
        flux=user.flux(flux),
        speeds=None if speeds is None else user.speeds(speeds),
        riemann=user.riemann(scheme) if callable(scheme) else None,
        rusanov=scheme == "rusanov",
        fields=lambda unknowns, values: dict(zip(keys, unknowns, strict=True)),
    )


def bind_law(mesh: Mesh, law: Euler | Acoustics, keys: tuple[str, ...], scheme: Any) -> Physics:
    """A built-in law, whose data have these `keys`."""
    equations = law._equations()
    by_unknowns = _check_keys(law, equations.variables, keys, mesh.dim)
    n, m, short = len(keys), len(equations.coefficients), len(keys) < len(equations.variables)
    if callable(scheme):
        raise InputError("scheme can be a function only with a flux of your own.")
    scheme = str(scheme or next(iter(equations.solvers))).lower()
    choice(scheme, "scheme", dict.fromkeys([*equations.solvers, *_GENERAL_SCHEMES]))

    def state(table: str, count: int = n + m, coefficients: str = "") -> str:
        entries = [_entry(table if k < n else coefficients or table, k) for k in range(count)]
        return _tuple([*entries[:2], *["0.0"] * short, *entries[2:]])

    def compiled(function: Any, arguments: str, rows: Sequence[int], padded: bool) -> Callback:
        results = [f"result[{k + (padded and k >= 2)}]" for k in range(len(rows))]
        lines = [_NORMAL, f"result = function({arguments})", *_stores(results, rows)]
        return table_callback(function, "flux", lines, LANES)

    own, width, riemann = state("own"), n + m + equations.extra, None
    if solver := equations.solvers.get(scheme):
        riemann = compiled(solver, f"{own}, {state('other')}, nx, ny", range(n), short)
    unknowns = keys
    if isinstance(law, Euler) and not by_unknowns:
        unknowns = (keys[0], *("momentum_x", "momentum_y")[: n - 2], "energy")
    return Physics(
        keys=keys,
        unknowns=unknowns,
        coefficients={
            name: cell_values(value, mesh, name, sign="positive")
            for name, value in equations.coefficients.items()
        },
        vectors=((1, -1 if short else 2),),
        flux=compiled(equations.flux, f"{own}, nx, ny", range(n), short),
        speeds=compiled(equations.speeds, f"{state('own', width)}, nx, ny", range(2), False),
        riemann=riemann,
        rusanov=scheme == "rusanov",
        fields=_law_fields(keys, unknowns, by_unknowns, mesh.dim),
        primitive=compiled(
            equations.primitive,
            state("own", coefficients="other"),
            [*range(n), *range(n + m, width)],
            short,
        ),
        conserved=compiled(equations.conserved, own, range(n), short),
        keyed_by_unknowns=by_unknowns,
        positive=tuple(row - (short and row > 2) for row in equations.positive),
        extra=equations.extra,
    )


def _check_keys(law: Any, variables: Sequence[str], keys: Sequence[str], dim: int) -> bool:
    """Returns whether they stand for the conserved unknowns, and not for the `variables`."""
    wanted = [name for name in variables if dim == 2 or name != "velocity_y"]
    pressures = [k for k, key in enumerate(keys) if key.lower() in _PRESSURES]
    gas = isinstance(law, Euler)
    by_unknowns = gas and not pressures
    if (
        len(keys) not in (len(wanted), len(variables))
        or pressures not in ([], [len(keys) - 1 if gas else 0])
        or (by_unknowns and any(key.lower() in _VELOCITIES for key in keys))
    ):
        other = " (named p or pressure), or else the density, momentum and total energy" * gas
        raise InputError(
            f"initial has {listing(keys)}, but this law takes, in order: "
            f"{', '.join(wanted)}{other}."
        )
    return by_unknowns


def _law_fields(
    keys: tuple[str, ...], names: tuple[str, ...], by_unknowns: bool, dim: int
) -> Callable[[Floats, Floats], dict[str, Floats]]:
    def fields(unknowns: Floats, values: Floats) -> dict[str, Floats]:
        found = dict(zip(keys, unknowns if by_unknowns else values, strict=False))
        others = dict(zip(names, unknowns, strict=True)) | {"velocity": values[1 : 1 + dim].T}
        others |= {"pressure": values[len(keys) - 1]} if by_unknowns else {}
        return found | {name: field for name, field in others.items() if name not in found}

    return fields


@dataclass(frozen=True)
class _UserFunctions:
    """Writes the calls of a user's functions. `trial` has a value for each row of a table."""

    keys: tuple[str, ...]
    trial: Mapping[str, float]
    dim: int

    def flux(self, function: Any) -> Callback:
        call, results, directed = self._call(function, "flux", (len(self.keys),))
        results = results if directed else [f"nx * {result}" for result in results]
        return table_callback(function, "flux", [_NORMAL, call, *_stores(results)], LANES)

    def speeds(self, function: Any) -> Callback:
        call, results, directed = self._call(function, "speeds", (2, 1))
        if len(results) == 1 or (self.dim == 2 and not directed):
            reach = f"np.maximum(abs({results[0]}), abs({results[-1]}))"
            results = [f"-{reach}", reach]
        else:  # in either order
            pair = ", ".join(results if directed else [f"nx * {result}" for result in results])
            results = [f"np.minimum({pair})", f"np.maximum({pair})"]
        return table_callback(function, "speeds", [_NORMAL, call, *_stores(results)], LANES)

    def riemann(self, function: Any) -> Callback:
        """Both cells of a face ask the same question, so any solver conserves."""
        n, rows = len(self.keys), range(len(self.trial))
        entries = {side: _tuple(f"{side}{k}" for k in range(n)) for side in ("left", "right")}
        trial: dict[str, Any] = dict.fromkeys(entries, tuple(self.trial[k] for k in self.keys))
        for k, name in list(enumerate(self.trial))[n:]:
            entries[name], trial[name] = f"(left{k}, right{k})", (self.trial[name],) * 2
        call, results, _ = self._call(function, "scheme", (n,), entries, trial)
        pairs = [(_entry("own", k), _entry("other", k)) for k in rows]
        lines = [
            _NORMAL,
            "sign = 1.0 if nx > 0 or (nx == 0 and ny > 0) else -1.0",
            "nx, ny = sign * nx, sign * ny",
            *(f"own{k}, other{k} = {own}, {other}" for k, (own, other) in enumerate(pairs)),
            *(f"left{k} = own{k} if sign > 0 else other{k}" for k in rows),
            *(f"right{k} = other{k} if sign > 0 else own{k}" for k in rows),
            call,
            *_stores([f"sign * {result}" for result in results]),
        ]
        return table_callback(function, "scheme", lines, LANES)

    def _call(
        self,
        function: Any,
        name: str,
        counts: tuple[int, ...],
        entries: Mapping[str, str] | None = None,
        trial: Mapping[str, Any] | None = None,
    ) -> tuple[str, list[str], bool]:
        """The line that calls it, its results, and whether it takes the normal."""
        entries = entries or {key: _entry("own", k) for k, key in enumerate(self.trial)}
        entries = {**entries, "nx": "nx", "ny": "ny"}
        trial = {**(trial or self.trial), "nx": np.float64(1), "ny": np.float64(0)}
        parameters = parameters_of(function, name, entries)
        try:
            with np.errstate(all="ignore"):
                result = function(*(trial[parameter] for parameter in parameters))
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__} on the initial data: {error}"
            ) from error
        shape = floats(result, f"What {name} returns").shape
        if len(shape) > 1 or (shape or (1,))[0] not in counts:
            wanted = "the slowest and the fastest wave's"
            wanted = wanted if name == "speeds" else f"a number for each of {listing(self.keys)}"
            raise InputError(f"{name} must return {wanted}, not {brief(result)}.")
        call = f"result = function({', '.join(entries[parameter] for parameter in parameters)})"
        results = [f"result[{k}]" for k in range(shape[0])] if shape else ["result"]
        return call, results, "nx" in parameters or "ny" in parameters


def _vectors(vector: Any, keys: tuple[str, ...], dim: int) -> tuple[tuple[int, int], ...]:
    if vector is None:
        return ()
    groups = [vector] if isinstance(vector, str) or not isinstance(vector, Sequence) else vector
    groups = [groups] if all(isinstance(part, str) for part in groups) else groups
    found = []
    for group in groups:
        if isinstance(group, str) or not isinstance(group, Sequence) or not dim <= len(group) <= 2:
            raise InputError(
                f"vector must name {('one component', 'the x and y components')[dim - 1]} of a "
                f"vector, or be a list of such tuples, not {brief(vector)}."
            )
        for name in group:
            if name not in keys:
                raise InputError(f"vector: {unknown_name(name, 'unknown', keys)}")
        found.append((keys.index(group[0]), keys.index(group[1]) if len(group) > 1 else -1))
    rows = [row for pair in found for row in pair if row >= 0]
    if len({*rows}) < len(rows):
        raise InputError(f"vector names an unknown twice: {brief(vector)}.")
    return tuple(found)


def _entry(table: str, row: int) -> str:
    return f"{table}[i + {row * LANES}]"


def _tuple(entries: Iterable[str]) -> str:
    return f"({', '.join(entries)},)"


def _stores(results: Sequence[str], rows: Sequence[int] | None = None) -> list[str]:
    places = range(len(results)) if rows is None else rows
    return [f"{_entry('out', row)} = {value}" for row, value in zip(places, results, strict=True)]
