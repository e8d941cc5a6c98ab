"""Integrals of a function of the unknowns along straight paths between their values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._autodiff.dual import Dual, chain, value_of
from fvkit._intervals import When
from fvkit._jit.compiler import compiled
from fvkit._nonlinear.functions import StateFunction, Values, repeats_before

# Lobatto's rule of four points and its extension to seven (Gander and Gautschi, 2000). They have
# points at the ends, so a jump anywhere makes them differ.
_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_ERROR = _WEIGHTS - np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_TOLERANCE, _ACROSS_FACES = 1e-12, 1e-10  # on the error of the lesser rule
_PARTS, _LEVELS = 8, 14
_STRAIGHT = 1e-4  # a function that bends less than this share of its size is left to Simpson's rule

Integrand = Callable[[Indices, Floats], Floats]  # of some items, at a place for each


def integrate(
    function: Integrand,
    items: Indices,
    start: Floats,
    end: Floats,
    size: int,
    tolerance: float = _TOLERANCE,
) -> Floats:
    """For each of `size` items, the sum of the integrals over its intervals, adaptively."""
    total, settled, most = np.zeros(size), np.zeros(size), max(20_000, 2 * len(items))
    for level in range(_LEVELS):
        places = np.outer(1 - _NODES, start) + np.outer(_NODES, end)
        samples = function(np.tile(items, len(_NODES)), places.ravel()).reshape(places.shape)
        parts, errors = (end - start) * (_WEIGHTS @ samples), (end - start) * (_ERROR @ samples)
        sizes = settled + sum_by(items, np.abs(parts), size)
        rough = np.abs(errors) > tolerance * sizes[items]
        if level == _LEVELS - 1 or _PARTS * rough.sum() > most:  # the function is noisy
            rough[:] = False
        total += sum_by(items[~rough], parts[~rough], size)
        if not rough.any():
            break
        settled += sum_by(items[~rough], np.abs(parts[~rough]), size)
        count = _PARTS * (8 if rough.sum() < 10 else 1)  # a call costs as much as many points
        items, start, end = divided(items[rough], start[rough], end[rough], count)
    return total


def divided(items: Indices, start: Floats, end: Floats, counts: Any) -> tuple[Any, Floats, Floats]:
    """Cut each interval into so many equal ones."""
    counts = np.broadcast_to(counts, items.shape)
    whole = np.repeat(np.arange(len(items)), counts)
    index = np.arange(len(whole)) - (np.cumsum(counts) - counts)[whole]
    shares = (index + np.array([[0], [1]])) / counts[whole]
    first, last = (1 - shares) * start[whole] + shares * end[whole]
    return items[whole], first, last


class PathMean(NamedTuple):
    """A function's mean along each path, and its values at the two ends."""

    mean: Any
    at_start: Any
    at_end: Any


class Layers(NamedTuple):
    """Each cell's own value, and those at the middle and the far end of each path from it.

    They are a stack of arrays by cell, so that what depends on position is computed only once.
    """

    sources: Indices  # of the stack's entries, among the starts, the middles and the ends
    picks: Indices  # of those three for each side of each face, in the stack

    @classmethod
    def of(cls, sides: Indices, n_cells: int) -> "Layers | None":
        """There are none if a few cells have so many faces that most entries would be idle."""
        size, inner = sides.shape[1], sides[0] != sides[1]
        faces = np.concatenate([np.arange(size), np.flatnonzero(inner)])
        cells, is_left = np.concatenate([sides[0], sides[1, inner]]), np.arange(len(faces)) < size
        layers = repeats_before(cells)
        if (most := layers.max(initial=0) + 1) * n_cells > 2 * len(cells):
            return None
        middle, across = ((first + layers) * n_cells + cells for first in (1, 1 + most))
        sources = np.zeros((1 + 2 * most, n_cells), np.uint32)
        sources[:, cells] = faces + 2 * size * ~is_left
        sources.flat[middle], sources.flat[across] = faces + size, faces + 2 * size * is_left
        picks = np.empty((3, 2, size), np.uint32)
        picks[:] = np.array([cells, middle, across])[:, None, :size]
        picks[:, 1, inner] = np.array([across, middle, cells])[:, size:]
        return cls(sources, picks.reshape(3, -1))


def path_means(
    function: StateFunction,
    t: When,
    sides: Indices,
    start: Values,
    end: Values,
    scalar: Callable[[Floats, Any], Floats],
    layers: Layers | None = None,
) -> list[PathMean]:
    """Average along each path, for each row of `sides`: the sites whose functions are meant.

    `scalar` takes a table at some entries of the flattened `sides` to a table of scalars.
    """
    names, rows, count = function.names, sides.ravel(), len(sides)
    if not names:
        constants = scalar(function.table(t, start, rows), slice(None)).reshape(sides.shape)
        return [PathMean(constant, constant, constant) for constant in constants]
    first, last = ({n: value_of(side[n]) for n in names} for side in (start, end))
    slopes = any(isinstance(side[name], Dual) for side in (start, end) for name in names)
    samples = _samples(function, t, sides, first, last, slopes, layers)
    near, centre, far = (scalar(table, slice(None)) for table in samples)
    mean, is_bent = _simpson(near[0], centre[0], far[0])
    by_start, by_end = (near[1:] + 2 * centre[1:]) / 6, (far[1:] + 2 * centre[1:]) / 6
    if len(bent := np.flatnonzero(is_bent)):

        def along(items: Indices, shares: Floats) -> Floats:
            own, paths = bent[items], bent[items] % sides.shape[1]
            at = {n: (1 - shares) * first[n][paths] + shares * last[n][paths] for n in names}
            return scalar(function.table(t, at, rows[own]), own)[0]

        parts = divided(
            np.arange(len(bent)),
            np.zeros(len(bent)),
            np.ones(len(bent)),
            max(1, min(300 // len(bent), 16)),
        )
        mean[bent] = integrate(along, *parts, len(bent), _ACROSS_FACES)
        if slopes:
            paths = bent % sides.shape[1]
            changes = np.array([last[name][paths] - first[name][paths] for name in names])
            _fit_slopes(by_start, bent, changes, mean[bent] - near[0, bent])
            _fit_slopes(by_end, bent, changes, far[0, bent] - mean[bent])
    operands, found = [side[name] for side in (start, end) for name in names], []
    for own in (slice(k * sides.shape[1], (k + 1) * sides.shape[1]) for k in range(count)):
        whole = mean[own]
        if slopes:
            whole = chain(whole, zip([*by_start[:, own], *by_end[:, own]], operands, strict=True))
        ends = function.combined(near[:, own], start), function.combined(far[:, own], end)
        found.append(PathMean(whole, *ends))
    return found


def _samples(
    function: StateFunction,
    t: When,
    sides: Indices,
    first: Values,
    last: Values,
    slopes: bool,
    layers: Layers | None,
) -> list[Floats]:
    """The function's tables at the starts, the middles and the ends of the paths."""
    if layers:
        stacks = {n: _stacked(first[n], last[n], layers.sources) for n in first}
        table = function.table(t, stacks, slopes=slopes)
        table = np.ascontiguousarray(table).reshape(len(table), -1)
        return [_picked(table, picks) for picks in layers.picks]
    middle, rows = {n: (first[n] + last[n]) / 2 for n in first}, sides.ravel()
    at = {n: np.concatenate([v[n] for v in (first, middle, last) for _ in sides]) for n in first}
    table = function.table(t, at, rows if function.is_uniform else np.tile(rows, 3), slopes=slopes)
    return np.split(table, 3, axis=1)


@compiled
def _stacked(first: Floats, last: Floats, sources: Indices) -> Floats:
    size = len(first)
    values, stack = np.empty(3 * size), np.empty(sources.shape)
    for at in range(size):
        values[at], values[2 * size + at] = first[at], last[at]
        values[size + at] = (first[at] + last[at]) / 2
    for layer in range(len(stack)):
        for cell in range(len(stack[0])):
            stack[layer, cell] = values[sources[layer, cell]]
    return stack


@compiled
def _picked(table: Floats, picks: Indices) -> Floats:
    found = np.empty((len(table), len(picks)))
    for row in range(len(table)):
        for at in range(len(picks)):
            found[row, at] = table[row, picks[at]]
    return found


@compiled
def _simpson(near: Floats, centre: Floats, far: Floats) -> tuple[Floats, Mask]:
    """The means by Simpson's rule, and flags where that will not do."""
    means, is_bent = np.empty(len(near)), np.empty(len(near), np.bool_)
    for at in range(len(near)):
        means[at] = (near[at] + 4 * centre[at] + far[at]) / 6
        is_bent[at] = abs(near[at] - 2 * centre[at] + far[at]) > _STRAIGHT * abs(means[at])
    return means, is_bent


def _fit_slopes(slopes: Floats, items: Indices, changes: Floats, exact: Floats) -> None:
    """Along the path, the slope of a mean is known exactly, even across a jump. Make it so."""
    shares = np.abs(changes * slopes[:, items])
    shares += (changes != 0) * (1e-9 * shares.sum(axis=0) + (shares.sum(axis=0) == 0))
    shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    missing = exact - (changes * slopes[:, items]).sum(axis=0)
    slopes[:, items] += shares * missing / np.where(changes == 0, 1, changes)


def crosses_pole(function: StateFunction, t: When, start: Values, end: Values) -> Mask:
    """Flag the sites whose function is unbounded between two states, by closing in on its bend."""
    flags = np.zeros(len(function.field.sites.indices), bool)
    items, low, width = np.arange(len(flags)), np.zeros(len(flags)), 1.0
    before = sizes = np.zeros(len(flags))
    for level in range(16):
        shares = low + width * np.linspace(0, 1, 9)[:, None]
        at = {
            n: ((1 - shares) * start[n][items] + shares * end[n][items]).ravel()
            for n in function.names
        }
        samples = function.table(t, at, np.tile(items, 9))[0].reshape(shares.shape)
        bends = np.nan_to_num(np.abs(np.diff(samples, 2, axis=0)))
        if level == 0:
            sizes = np.nan_to_num(np.abs(samples), posinf=0).max(axis=0)
        greatest = bends.max(axis=0)
        flags[items] = greatest > 1e4 * sizes[items]
        kept = ~flags[items] & (greatest > 1e-9 * sizes[items]) & (greatest > 1e-3 * before)
        if not kept.any():
            break
        low, before = (low + width * bends.argmax(axis=0) / 8)[kept], greatest[kept]
        items, width = items[kept], width / 4
    return flags
