"""The growth of the net, row by row, until it covers the run or the wave breaks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.engines.massau import _nodes as kernels
from fvkit.engines.massau._cuts import RowBlock, block_of
from fvkit.engines.massau._nodes import COARSE, DRY, SOUND, SUPERCRITICAL, Channel, R, S, T, X
from fvkit.engines.massau._sides import Side
from fvkit.errors import FvkitError, InputError, StepError

_BLOCK_NODES = 1 << 16
_MAX_READINGS = 12  # of the boundary data for one node; where it jumps, the time may not settle
_FAULTS = {
    DRY: "The channel runs dry {}. For wetting and drying, use fv.ShallowWater.",
    SUPERCRITICAL: "The flow turns supercritical {}, which the net cannot carry. "
    "Use fv.ShallowWater.",
    COARSE: "The net is too coarse for the friction or the bed {}. Use a larger n. If the water "
    "is running dry or turning supercritical there, use fv.ShallowWater.",
}


class RestartRow(NamedTuple):
    """A row that any longer run would build too, so that one can go on from it."""

    number: int
    row: Floats
    breaking: tuple[float, float] | None = None

    @property
    def t(self) -> float:
        """The time of its latest node."""
        return float(self.row[:, T].max())


@dataclass
class March:
    """One run. A row is not at one time, so a part of it may already be past the end.

    Whatever goes wrong there, or after the wave has broken, is not an error of the run.
    """

    channel: Channel
    ends: tuple[Side, Side]
    until: float
    multivalued: bool
    max_rows: int
    mark: RestartRow  # the row to start from, and then the last that a run could go on from
    breaking: tuple[float, float] | None = field(default=None, init=False)
    _failure: tuple[float, FvkitError] | None = field(default=None, init=False)

    @property
    def horizon(self) -> float:
        """The time up to which the net is wanted."""
        return self.breaking[1] if self.breaking and not self.multivalued else self.until

    def blocks(self, pause: Callable[[], bool]) -> Iterator[RowBlock]:
        """Yield the net that grows from the mark. A block ends early if a `pause` is wanted."""
        first, start, self.breaking = self.mark
        rows = np.empty((max(_BLOCK_NODES // len(start), 1) + 1, *start.shape))
        faults = np.zeros(len(start), np.int64)
        rows[0], done = start, False
        while not done:
            for last in range(1, len(rows)):
                self._add_row(rows[last - 1], rows[last], first + last, faults)
                end = min(self.horizon, self._failure[0]) if self._failure else self.horizon
                early = np.count_nonzero(rows[last, :, T] < end)
                sound = early == len(start) and (self.multivalued or not self.breaking)
                if sound and self.mark.number == first + last - 1:
                    self.mark = RestartRow(first + last, rows[last].copy(), self.breaking)
                if (done := not early) or pause():
                    break
            if done and self._failure and self._failure[0] <= self.horizon:
                raise self._failure[1]
            yield self._block(first, rows[: last + 1])
            rows[0], first = rows[last], first + last

    def _add_row(self, before: Floats, row: Floats, index: int, faults: Indices) -> None:
        if index > self.max_rows:
            raise StepError(
                f"After {self.max_rows:,} rows the net has reached only t = "
                f"{np.nanmin(before[:, T]):.6g}. Use a smaller n, or keep_net=False."
            )
        kernels.inner_nodes(before, row, self.channel, faults)
        self._add_end(before, row, 1, faults)
        self._add_end(before, row, -1, faults)
        if faults.any():
            wrong = np.flatnonzero(faults)
            m = wrong[before[wrong, T].argmin()]
            where = f"near x = {before[m, X]:.6g}, t = {before[m, T]:.6g}"
            self._fail(before[m, T], StepError(_FAULTS[faults[m]].format(where)))
            faults[:] = SOUND
        x, t = kernels.first_fold(before, row, index)
        if t <= (self.breaking[1] if self.breaking else self.until):
            self.breaking = (x, t)

    def _add_end(self, before: Floats, row: Floats, inward: int, faults: Indices) -> None:
        """The node's time depends on the data, which is read at that time, so iterate."""
        side, m = (self.ends[0], 0) if inward > 0 else (self.ends[1], len(row) - 1)
        step = 2 * float(row[m + inward, T] - before[m, T])
        guess = float(before[m, T]) + step
        if np.isnan(guess):
            row[m] = np.nan
            return
        for _ in range(_MAX_READINGS):
            try:
                psi = self._reading(side, guess, step)
            except InputError as error:
                self._fail(before[m, T], error)
                row[m] = np.nan
                return
            t = kernels.end_node(row, inward, side.gamma, psi, side.discharge, self.channel, faults)
            if faults[m] or not side.timed or abs(t - guess) <= 1e-11 * abs(step) + 1e-15 * t:
                return
            guess = t

    def _reading(self, side: Side, t: float, step: float) -> float:
        try:
            return float(side.psi(t)[0])
        except InputError:
            if t <= self.until:
                raise
        # The last nodes lie past the end of the run, where a record may have stopped.
        last, earlier = (float(side.psi(max(self.until - lag, 0.0))[0]) for lag in (0, abs(step)))
        return last + (last - earlier) * (t - self.until) / abs(step)

    def _fail(self, t: float, error: FvkitError) -> None:
        if self._failure is None or t < self._failure[0]:
            self._failure = (t, error)

    def _block(self, first: int, rows: Floats) -> RowBlock:
        x, t, r, s = (rows[..., k] for k in (X, T, R, S))
        surface = (r - s) ** 2 / (16 * self.channel.g) - still_depth(self.channel, x)
        nodes = np.stack([x, t, (r + s) / 2, surface], axis=-1)
        return block_of(first, (0.0, self.channel.length), nodes)


def still_depth(channel: Channel, x: Floats) -> Floats:
    """Return the depth below the datum, as the kernels see it."""
    last = len(channel.depths) - 1
    at = np.nan_to_num(x * (last / channel.length)).clip(0, last)
    index = np.minimum(at.astype(int), last - 1)
    low, high = channel.depths[index], channel.depths[index + 1]
    return low + (high - low) * (at - index)
