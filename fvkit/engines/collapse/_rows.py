"""Rows of particles, and how they are taken apart and put together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.engines.collapse._kernels import LABEL_SHIFT
from fvkit.errors import InputError

MAX_PARTICLES = 50_000_000
_WHOLE = ("labels", "jumps", "offsets", "bases", "ends")


@dataclass(frozen=True, eq=False)
class Rows:
    """Row j has the level ``bases[j]``, then its particles in order, then the level ``ends[j]``."""

    x: Floats
    tags: Indices
    offsets: Indices
    bases: Indices
    ends: Indices

    @property
    def owners(self) -> Indices:
        """The row of each particle."""
        return np.repeat(np.arange(len(self.bases)), np.diff(self.offsets))

    def part(self, first: int, end: int) -> "Rows":
        held = slice(self.offsets[first], self.offsets[end])
        offsets = self.offsets[first : end + 1] - held.start
        bases, ends = self.bases[first:end], self.ends[first:end]
        return Rows(self.x[held], self.tags[held], offsets, bases, ends)

    def repeated(self, times: int) -> "Rows":
        """Stack copies of a single row."""
        refuse_too_many(times * len(self.x))
        x, tags = np.tile(self.x, times), np.tile(self.tags, times)
        bases, ends = self.bases.repeat(times), self.ends.repeat(times)
        return Rows(x, tags, len(self.x) * np.arange(times + 1), bases, ends)

    def labelled(self, first: int) -> "Rows":
        """Number the particles anew."""
        labels = np.arange(first, first + len(self.x)) << LABEL_SHIFT
        tags = self.tags & ((1 << LABEL_SHIFT) - 1) | labels
        return Rows(self.x, tags, self.offsets, self.bases, self.ends)

    def memory(self) -> dict[str, Floats]:
        """The arrays as floats. A whole tag could have more digits than one holds."""
        labels, jumps = np.divmod(self.tags, 1 << LABEL_SHIFT)
        whole = labels, jumps, self.offsets, self.bases, self.ends
        return {"x": self.x} | {k: v.astype(float) for k, v in zip(_WHOLE, whole, strict=True)}

    @classmethod
    def restored(cls, memory: Mapping[str, Floats]) -> "Rows":
        """Undo `memory`."""
        labels, jumps, *rest = (memory[name].astype(np.int64) for name in _WHOLE)
        return cls(memory["x"].copy(), labels << LABEL_SHIFT | jumps, *rest)

    def raised(self, levels: int) -> "Rows":
        """Count the levels from a lower one."""
        tags = self.tags + 2 * levels
        return Rows(self.x, tags, self.offsets, self.bases + levels, self.ends + levels)


def stacked(parts: Sequence[Rows]) -> Rows:
    """Put rows above one another."""
    return Rows(
        np.concatenate([part.x for part in parts]),
        np.concatenate([part.tags for part in parts]),
        np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])),
        np.concatenate([part.bases for part in parts]),
        np.concatenate([part.ends for part in parts]),
    )


def joined(before: Rows, after: Rows) -> Rows:
    """Continue each row of `before` with that of `after`."""
    places = before.offsets[1:][after.owners]
    x, tags = np.insert(before.x, places, after.x), np.insert(before.tags, places, after.tags)
    return Rows(x, tags, before.offsets + after.offsets, before.bases.copy(), after.ends)


def jumps(position: float, start: Indices, end: Indices) -> Rows:
    """Make rows that go from the levels `start` to `end` at one position."""
    offsets, tags = climbs(start, end)
    return Rows(np.full(len(tags), position), tags, offsets, start, end)


def climbs(start: Indices, end: Indices) -> tuple[Indices, Indices]:
    """Return the offsets and the tags of the particles that lead from each `start` to its `end`."""
    counts, rising = np.abs(end - start), end > start
    offsets = np.concatenate([[0], np.cumsum(counts)])
    refuse_too_many(offsets[-1])
    first, change = 2 * start + np.where(rising, 1, -2), np.where(rising, 2, -2)
    tags = np.repeat(first - change * offsets[:-1], counts)
    return offsets, tags + np.repeat(change, counts) * np.arange(offsets[-1])


def refuse_too_many(count: int) -> None:
    """Refuse more particles than memory is likely to hold."""
    if count > MAX_PARTICLES:
        raise InputError(
            f"The data need at least {count:.3g} particles, one for each change of dw along each "
            f"row, but the limit is {MAX_PARTICLES:,}. Make dw larger, or dy in 2D."
        )
