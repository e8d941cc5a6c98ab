"""Time series that the kernels read for themselves: hydrographs, tides and hyetographs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Record, Records
from fvkit._jit.compiler import compiled, no_refcount
from fvkit._jit.loops import rolled, vectors

# What a series can set: a point source's, the boundary faces', or every block's.
TARGETS = ("rate", "level", "incoming", "total", "rain")
_RATE, _LEVEL, _INCOMING, _TOTAL, _RAIN = range(len(TARGETS))

# It has the knots from `first` to `last`, and was last read after the knot `row`.
_SERIES = np.dtype(
    [*((name, np.int64) for name in ("first", "last", "row", "stepped")), ("mean", float)]
)
# The `target` in a `record` is a series' mean times the `scale`, less the `datum`.
_LINK = np.dtype(
    [(name, np.int64) for name in ("series", "target", "record")]
    + [(name, float) for name in ("scale", "datum")]
)


class Feed(NamedTuple):
    """A series, and where it goes."""

    series: Any
    target: str
    records: Indices
    scale: Floats | float = 1.0
    datum: float = 0.0


class SeriesTable(NamedTuple):
    """All the feeds of a run."""

    knots: Floats  # a time and a value in each row
    series: Records
    links: Records


def series_table(feeds: Sequence[Feed]) -> SeriesTable:
    """Lay out the feeds for `read_series`. A series that has several is kept once."""
    numbers = {one: k for k, one in enumerate(dict.fromkeys(feed.series for feed in feeds))}
    knots = [np.column_stack([one.times, one.values]) for one in numbers]
    series, starts = np.zeros(len(numbers), _SERIES), np.cumsum([0, *map(len, knots)])
    series["first"], series["row"], series["last"] = starts[:-1], starts[:-1], starts[1:] - 1
    series["stepped"] = [one.method == "step" for one in numbers]
    links = [np.zeros(len(feed.records), _LINK) for feed in feeds]
    for own, feed in zip(links, feeds, strict=True):
        own["series"], own["target"] = numbers[feed.series], TARGETS.index(feed.target)
        own["record"], own["scale"], own["datum"] = feed.records, feed.scale, feed.datum
    return SeriesTable(
        np.concatenate([np.empty((0, 2)), *knots]),
        series,
        np.concatenate([np.empty(0, _LINK), *links]),
    )


@no_refcount
def read_series(
    table: SeriesTable, start: float, end: float, faces: Records, sources: Records, forcing: Records
) -> tuple[float, float]:
    """Set the data to the means from `start` to `end`.

    Returns the rain that falls, if that is among them, and any source's greatest rate times gain.
    """
    rain = greatest = 0.0
    for k in rolled(len(table.series)):
        table.series[k].mean = _mean(table.series[k], table.knots, start, end)
    for k in rolled(len(table.links)):
        link = table.links[k]
        value = table.series[link.series].mean * link.scale - link.datum
        if link.target == _RATE:
            sources[link.record].rate = value
        elif link.target == _LEVEL:
            faces[link.record].level = value
        elif link.target == _INCOMING:
            faces[link.record].incoming = value
        elif link.target == _TOTAL:
            faces[link.record].total = value
        else:
            rain = value
            for block in rolled(len(forcing) * (rain != forcing[0].rain[0])):
                for i in vectors(LANES):
                    forcing[block].rain[i] = rain
    for k in rolled(len(sources)):
        greatest = max(greatest, sources[k].rate * sources[k].gain)
    return max(rain, 0.0), greatest


@compiled
def load_series(
    table: SeriesTable, start: float, end: float, faces: Records, sources: Records, forcing: Records
) -> tuple[float, float]:
    """As `read_series`, for Python to call. It is compiled only for a run that needs it."""
    return read_series(table, start, end, faces, sources, forcing)


@no_refcount
def _mean(series: Record, knots: Floats, start: float, end: float) -> float:
    """The exact mean, from the middles of its pieces. The first and last values hold beyond."""
    row = series.row
    while row >= series.first and knots[row, 0] > start:
        row -= 1
    while row < series.last and knots[row + 1, 0] <= start:
        row += 1
    series.row, mean, early = row, 0.0, start
    while True:
        late = min(knots[row + 1, 0], end) if row < series.last else end
        value = knots[max(row, series.first), 1]
        if series.first <= row < series.last and not series.stepped:
            slope = (knots[row + 1, 1] - value) / (knots[row + 1, 0] - knots[row, 0])
            value += slope * ((early + late) / 2 - knots[row, 0])
        mean += (value - mean) * ((late - early) / (late - start) if early > start else 1.0)
        if not late < end:
            return mean
        row, early = row + 1, late
