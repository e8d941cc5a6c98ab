"""Integrals of a function of the unknowns along straight paths between their values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._autodiff.dual import Dual, chain, value_of
from fvkit._intervals import When
from fvkit._nonlinear.functions import StateFunction, Values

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


def path_means(
    function: StateFunction,
    t: When,
    sides: Indices,
    start: Values,
    end: Values,
    scalar: Callable[[Floats, Any], Floats],
) -> list[PathMean]:
    """Average along each path, for each row of `sides`: the sites whose functions are meant.

    `scalar` takes a table at some entries of the flattened `sides` to a table of scalars.
    """
    names, rows, count = function.names, sides.ravel(), len(sides)
    if not names:
        constants = scalar(function.table(t, start, rows), slice(None)).reshape(sides.shape)
        return [PathMean(constant, constant, constant) for constant in constants]
    first, last = ({n: np.tile(value_of(side[n]), count) for n in names} for side in (start, end))
    slopes = any(isinstance(side[name], Dual) for side in (start, end) for name in names)
    at = {n: np.concatenate([first[n], (first[n] + last[n]) / 2, last[n]]) for n in names}
    table = function.table(t, at, np.tile(rows, 3), slopes=slopes)
    size = len(rows)
    near, centre, far = (scalar(table[:, k * size : (k + 1) * size], slice(None)) for k in range(3))
    mean = (near[0] + 4 * centre[0] + far[0]) / 6
    by_start, by_end = (near[1:] + 2 * centre[1:]) / 6, (far[1:] + 2 * centre[1:]) / 6
    bent = np.flatnonzero(np.abs(near[0] - 2 * centre[0] + far[0]) > _STRAIGHT * np.abs(mean))
    if len(bent):

        def along(items: Indices, shares: Floats) -> Floats:
            at = {n: (1 - shares) * first[n][items] + shares * last[n][items] for n in names}
            return scalar(function.table(t, at, rows[items]), items)[0]

        parts = divided(
            bent, np.zeros(len(bent)), np.ones(len(bent)), max(1, min(300 // len(bent), 16))
        )
        mean[bent] = integrate(along, *parts, size, _ACROSS_FACES)[bent]
        if slopes:
            changes = np.array([last[name][bent] - first[name][bent] for name in names])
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
