"""Particles from data: one wherever a row passes halfway between two levels."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.engines.collapse._kernels import band_of
from fvkit.engines.collapse._levels import Levels
from fvkit.engines.collapse._rows import Rows, climbs, refuse_too_many
from fvkit.errors import InputError

Reader = Callable[[Floats, Indices], Floats]  # the data at positions x, in those rows

_STRAIGHT = 1e-4  # the share of a band by which a straight piece may curve
_CUT = 0.4903  # off centre, or a jump that takes its mean value in the middle would look straight
_BLOCK = 1 << 16
_SURPRISE, _FEW = 4, 500_000  # how many more particles than the scan showed may turn up


class _Pieces(NamedTuple):
    """Stretches of rows, with the data's heights at both ends."""

    row: Indices
    left: Floats
    right: Floats
    start: Floats
    end: Floats

    def changes(self, levels: Levels) -> Indices:
        """How many particles each needs."""
        return np.abs(levels.nearest(self.end) - levels.nearest(self.start))

    def where(self, chosen: Indices) -> "_Pieces":
        columns: Iterable[Any] = self
        return _Pieces(*(column[chosen] for column in columns))


def _gathered(parts: Iterable[tuple[Any, ...]]) -> _Pieces:
    return _Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def scan(read: Reader, x: Floats, n_rows: int) -> Floats:
    """Read each row at the positions `x`, a few rows at a time."""
    values, size = np.empty((n_rows, len(x))), max(_BLOCK // len(x), 1)
    for first in range(0, n_rows, size):
        rows = np.arange(first, min(first + size, n_rows))
        values[rows] = read(np.tile(x, len(rows)), np.repeat(rows, len(x))).reshape(len(rows), -1)
    return values


def seed(read: Reader, x: Floats, scanned: Floats, levels: Levels) -> Rows:
    """Place the particles of the rows that were `scanned` at `x`."""
    heights = levels.heights(scanned)
    nearest = levels.nearest(heights)
    row, at = np.nonzero(nearest[:, 1:] != nearest[:, :-1])
    pieces = _Pieces(row, x[at], x[at + 1], heights[row, at], heights[row, at + 1])
    resolution = 4 * np.spacing(np.abs(x).max())
    pieces = _straightened(pieces, read, levels, resolution)
    pieces = pieces.where(np.lexsort((pieces.left, pieces.row)))

    firsts, tags = climbs(levels.nearest(pieces.start), levels.nearest(pieces.end))
    owners = np.repeat(np.arange(len(pieces.row)), np.diff(firsts))
    shares = (band_of(tags) + 0.5 - pieces.start[owners]) / (pieces.end - pieces.start)[owners]
    positions = pieces.left[owners] + shares.clip(0, 1) * (pieces.right - pieces.left)[owners]
    offsets = firsts[np.searchsorted(pieces.row, np.arange(len(scanned) + 1))]
    return Rows(positions, tags, offsets, nearest[:, 0].copy(), nearest[:, -1].copy())


def _straightened(pieces: _Pieces, read: Reader, levels: Levels, resolution: float) -> _Pieces:
    """Cut the pieces that change level until each is straight, or a jump."""
    done, expected = [pieces.where(np.arange(0))], pieces.changes(levels).sum()
    refuse_too_many(expected)
    while len(pieces.row):
        row, left, right, start, end = pieces
        middle = left + _CUT * (right - left)
        height = levels.heights(read(middle, row))
        straight = np.abs(height - start - _CUT * (end - start)) <= _STRAIGHT
        finished = straight | (right - left <= resolution)
        if finished.any():
            done.append(pieces.where(np.flatnonzero(finished)))
        halves = (row, left, middle, start, height), (row, middle, right, height, end)
        pieces = _gathered(halves)
        changes = pieces.changes(levels)
        if changes.sum() > _SURPRISE * expected + _FEW:
            raise InputError(
                f"The data oscillate ever faster near x = {np.median(pieces.left):.6g}, but they "
                "must be of bounded variation. Smooth them, or raise cells to resolve them."
            )
        pieces = pieces.where(np.flatnonzero((changes > 0) & ~np.concatenate([finished] * 2)))
    return _gathered(done)
