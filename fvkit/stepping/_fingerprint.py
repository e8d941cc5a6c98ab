"""Tells a user's function from a changed one, in a way that outlasts a new Python or machine.

Bytecode does not, so a function is known by its values at many arguments and by its numbers.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from fvkit._arguments import Floats
from fvkit._time_means import noting_series
from fvkit.mesh import Mesh

_SIZES = np.concatenate([np.geomspace(0.0137, 410, 20), np.geomspace(1.3e-9, 1.7e9, 8)])
_ARGUMENTS = np.concatenate([_SIZES, -_SIZES[::2]])
_DEEPEST = 3  # functions that are called by one another


def fingerprint(function: Callable[..., Any], mesh: Mesh) -> dict[str, list[float]]:
    """Sums that change with the function. They are the same on any number of ranks."""
    low, high = mesh._comm.min(mesh.points.min(axis=0)), mesh._comm.max(mesh.points.max(axis=0))
    try:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.default is p.empty or p.name in ("x", "y", "t")]
    except (TypeError, ValueError):
        names = ["u"]
    shared, in_cells = np.zeros(2), np.zeros(2)
    for trial in range(len(_ARGUMENTS)):
        point = dict(
            zip("xy", low + (high - low) * (trial * np.sqrt([2, 3])[: mesh.dim] % 1), strict=False)
        )
        values = np.roll(_ARGUMENTS, -trial)[11 * np.arange(len(names)) % len(_ARGUMENTS)]
        arguments = [
            point.get(n, abs(v) if n == "t" else v) for n, v in zip(names, values, strict=True)
        ]
        for index, result in enumerate(_results(function, names, arguments), start=trial):
            if len(result) == mesh._total_cells > 4:
                result = result[mesh.global_cells]
            if len(result) == mesh.n_cells > 4:
                own = mesh._cell_map.owned
                in_cells += _sums(result[own], index + mesh.global_cells[own])
            elif len(result) <= 4:
                shared += _sums(result, index + np.arange(len(result)))
    numbers = np.array(sorted({*_numbers(function, _DEEPEST)} - {0.0}))
    return {
        "values": [*map(float, shared + mesh._comm.sum(in_cells))],
        "numbers": [*map(float, _sums(numbers, np.arange(len(numbers))))],
    }


def _results(function: Callable[..., Any], names: list[str], arguments: list[Any]) -> list[Floats]:
    """What it returns, part by part; nothing if it is not defined there."""
    arrays = [v if n == "t" else np.array([v]) for n, v in zip(names, arguments, strict=True)]
    for attempt in (arrays, arguments):
        with suppress(Exception), np.errstate(all="ignore"), noting_series():
            return list(_parts(function(*attempt)))
    return []


def _parts(result: Any) -> Iterator[Floats]:
    if isinstance(result, tuple | list):
        for part in result:
            yield from _parts(part)
    else:
        values = np.atleast_1d(np.asarray(result, float))
        yield from values.reshape(len(values), -1).T


def _sums(values: Floats, keys: Any) -> Floats:
    """Of logarithms and of signs, so that small values count as much as large ones."""
    values, weights = np.nan_to_num(values, nan=7.0), 1 + (keys * 0.6180339887498949) % 1
    sizes = np.abs(np.log(np.clip(np.abs(values), 1e-40, 1e40) / 3))
    return np.array([weights @ sizes, weights @ (2 + np.sign(values))])


def _numbers(value: Any, depth: int) -> Iterator[float]:
    """The numbers that a function spells out or refers to."""
    if isinstance(value, Real) and np.isfinite(float(value)):
        yield abs(float(value))
    elif isinstance(value, tuple):
        for part in value:
            yield from _numbers(part, depth)
    elif inspect.isfunction(value) and depth and not _is_installed(value):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        with suppress(ValueError):  # a cell is still empty
            named += [cell.cell_contents for cell in value.__closure__ or ()]
        # Some versions of Python keep small whole numbers out of the constants.
        spelt = [c for c in value.__code__.co_consts if not (type(c) is int and 0 <= c < 256)]
        yield from _numbers((*spelt, *named, *(value.__defaults__ or ())), depth - 1)


def _is_installed(function: Any) -> bool:
    """A library's numbers may change from one version to the next."""
    package = (function.__module__ or "").partition(".")[0]
    return package == "fvkit" or "site-packages" in function.__code__.co_filename
