"""Transport and collapse of rows of particles.

A particle is a jump of one band in its row: a position, and a tag that packs its label, its band
and its sign. Row j holds the particles from offsets[j] to offsets[j + 1], and has the level
bases[j] to their left. Unless the rows repeat, the first and last also stand for all beyond them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled

LABEL_SHIFT = 27
_BAND_MASK = (1 << LABEL_SHIFT) - 2
_FAR = 1 << 60
_SHORT_RUN = 16


class RowDomain(NamedTuple):
    """The domain, as the kernels see it."""

    left: float
    right: float
    floor: float  # particles are held between these two
    ceiling: float
    wraps_x: bool
    wraps_y: bool
    first_row: int  # the rows of the domain; the others lie beyond it
    end_row: int
    tie: float  # positions that differ by no more are the same, up to round-off


def band_of(tags: Any) -> Any:
    """The band of one tag, or of many."""
    return (tags & _BAND_MASK) >> 1


def sign_of(tags: Any) -> Any:
    """+1 where u rises with x, and -1 where it falls."""
    return 2 * (tags & 1) - 1


_band, _sign = compiled(band_of), compiled(sign_of)


@compiled
def _span(row: int, n_rows: int, wraps: bool) -> tuple[int, int]:
    """The rows that a row stands for."""
    low = -_FAR if row == 0 and not wraps else row
    return low, (_FAR if row == n_rows - 1 and not wraps else row + 1)


@compiled
def _landing(low: int, high: int, shift: int, n_rows: int, wraps: bool) -> tuple[int, int]:
    """The rows on which a span lands."""
    if wraps:
        row = low + shift
        row = row if 0 <= row < n_rows else row % n_rows
        return row, row + 1
    return min(max(low + shift, 0), n_rows), max(min(high + shift, n_rows), 0)


@compiled
def _crossing(low: int, high: int, shift: int, line: int) -> int:
    """How many rows of a span go up through the bottom of row `line`."""
    return min(max(line, low), high) - min(max(line - shift, low), high)


@compiled
def arrivals(tags: Indices, offsets: Indices, shifts: Indices, wraps: bool) -> Indices:
    """Return the offsets of the rows once each band has moved by its whole number of rows."""
    n_rows = len(offsets) - 1
    changes = np.zeros(n_rows + 2, np.int64)
    for row in range(n_rows):
        low, high = _span(row, n_rows, wraps)
        for at in range(offsets[row], offsets[row + 1]):
            first, end = _landing(low, high, shifts[_band(tags[at])], n_rows, wraps)
            changes[first + 1] += 1
            changes[end + 1] -= 1
    count = total = 0
    for row in range(n_rows + 1):
        count += changes[row]
        total += count
        changes[row] = total
    return changes[:-1]


@compiled
def shift_bases(bases: Indices, shifts: Indices, domain: RowDomain, upward: Floats) -> Indices:
    """Move the bands that reach the far left, and add what goes `upward` through bottom and top."""
    n_rows, full, width = len(bases), bases.min(), domain.right - domain.left
    for band in range(full):  # these fill the plane, so moving them changes nothing
        upward[0] += width * shifts[band]
        upward[1] += width * shifts[band]
    moved = np.full(n_rows, full)
    for row in range(n_rows):
        low, high = _span(row, n_rows, domain.wraps_y)
        for band in range(full, bases[row]):
            first, end = _landing(low, high, shifts[band], n_rows, domain.wraps_y)
            for target in range(first, end):
                moved[target] += 1
            upward[0] += width * _crossing(low, high, shifts[band], domain.first_row)
            upward[1] += width * _crossing(low, high, shifts[band], domain.end_row)
    return moved


@compiled
def transport(
    old: tuple[Floats, Indices, Indices],
    new: tuple[Floats, Indices, Indices, Indices],
    moves: Floats,
    shifts: Indices,
    domain: RowDomain,
    label: int,
    crossed: Floats,
) -> int:
    """Move each band by its distance along x, and then by its rows. Return the next free label.

    `crossed` gains the lengths of band that the particles take through each side, along its axis.
    """
    x, tags, offsets = old
    new_x, new_tags, new_offsets, new_bases = new
    n_rows, left, right = len(new_bases), domain.left, domain.right
    free = new_offsets.copy()
    for row in range(n_rows):
        low, high = _span(row, n_rows, domain.wraps_y)
        at_left = at_right = at_bottom = at_top = 0.0
        for at in range(offsets[row], offsets[row + 1]):
            tag, start = tags[at], x[at]
            sign, shift, end = _sign(tag), shifts[_band(tag)], start + moves[_band(tag)]
            at_left += sign * (min(end, left) - min(start, left))
            at_right += sign * (min(end, right) - min(start, right))
            ahead, turns = right - min(max(end, left), right), 0
            if domain.wraps_x:
                ahead, turns = right - end, math.floor((end - left) / (right - left))
                end -= turns * (right - left)
            at_bottom += sign * ahead * _crossing(low, high, shift, domain.first_row)
            at_top += sign * ahead * _crossing(low, high, shift, domain.end_row)
            first, stop = _landing(low, high, shift, n_rows, domain.wraps_y)
            for target in range(first, stop):
                place = free[target]
                free[target] += 1
                new_x[place], new_tags[place] = min(max(end, domain.floor), domain.ceiling), tag
                new_bases[target] -= turns * sign
                if not domain.wraps_y and target != row + shift:  # it comes from beyond the rows
                    new_tags[place] = (tag & (_BAND_MASK + 1)) | (label << LABEL_SHIFT)
                    label += 1
        if domain.first_row <= row < domain.end_row:
            crossed[0] += at_left
            crossed[1] += at_right
        crossed[2] += at_bottom
        crossed[3] += at_top
    return label


@compiled
def _insertion_sort(keys: Floats, tags: Indices, start: int, end: int) -> None:
    for at in range(start + 1, end):
        key, tag, hole = keys[at], tags[at], at
        while hole > start and keys[hole - 1] > key:
            keys[hole], tags[hole] = keys[hole - 1], tags[hole - 1]
            hole -= 1
        keys[hole], tags[hole] = key, tag


@compiled
def _sort(keys: Floats, tags: Indices, start: int, end: int, spare: tuple[Floats, Indices]) -> None:
    """A stable merge sort, which takes linear time on what is already in order."""
    for first in range(start, end, _SHORT_RUN):
        _insertion_sort(keys, tags, first, min(first + _SHORT_RUN, end))
    spare_keys, spare_tags = spare
    size = _SHORT_RUN
    while size < end - start:
        for middle in range(start + size, end, 2 * size):
            if keys[middle - 1] <= keys[middle]:
                continue
            out, one, other, stop = middle - size, 0, middle, min(middle + size, end)
            for at in range(size):
                spare_keys[at], spare_tags[at] = keys[out + at], tags[out + at]
            while out < other:
                if other < stop and keys[other] < spare_keys[one]:
                    keys[out], tags[out] = keys[other], tags[other]
                    other += 1
                else:
                    keys[out], tags[out] = spare_keys[one], spare_tags[one]
                    one += 1
                out += 1
        size *= 2


@compiled
def _break_tie(x: Floats, tags: Indices, start: int, end: int, spare: Any) -> int:
    """Cancel the opposite signs at one position, and put the rest in order. Return their end.

    Of two that survive, the one that was higher before the collapse is higher after it.
    """
    net = 0
    for at in range(start, end):
        net += _sign(tags[at])
    if net == 0:
        return start
    sign, position = (1 if net > 0 else -1), x[start]
    for at in range(start, end):  # in a band, those that must go come first
        x[at] = 2 * sign * _band(tags[at]) + (_sign(tags[at]) == sign)
    _sort(x, tags, start, end, spare)
    kept, owed = start, 0
    for at in range(start, end):
        if _sign(tags[at]) != sign:
            owed += 1
        elif owed:
            owed -= 1
        else:
            tags[kept] = tags[at]
            kept += 1
    for at in range(start, kept):
        x[at] = position
    return start + abs(net)


@compiled
def collapse(
    x: Floats,
    tags: Indices,
    offsets: Indices,
    bases: Indices,
    kept: tuple[float, float],
    tie: float,
) -> Indices:
    """Sort each row and stack its bands anew, in place. Return the level at each row's far right.

    Particles that are not strictly between the positions `kept` have left for good.
    """
    longest = 0
    for row in range(len(bases)):
        longest = max(longest, offsets[row + 1] - offsets[row])
    spare = np.empty(longest), np.empty(longest, np.int64)
    ends = np.empty_like(bases)
    out = at = 0
    for row in range(len(bases)):
        end = offsets[row + 1]
        _sort(x, tags, at, end, spare)
        while at < end and x[at] <= kept[0]:
            bases[row] += _sign(tags[at])
            at += 1
        level = bases[row]
        while at < end and x[at] < kept[1]:
            following = at + 1
            while following < end and x[following] - x[at] <= tie and x[following] < kept[1]:
                following += 1
            stop = _break_tie(x, tags, at, following, spare) if following > at + 1 else following
            for survivor in range(at, stop):
                tag = tags[survivor]
                band = level - 1 + (tag & 1)
                x[out], tags[out] = x[survivor], (tag & ~_BAND_MASK) | (band << 1)
                level += _sign(tag)
                out += 1
            at = following
        at, offsets[row + 1], ends[row] = end, out, level
    return ends
