"""The dam break of `shallow_water` on a million triangles, for as long as ANUGA needs a minute."""

from collections.abc import Iterator

from benchmarks.harness import Options, Row
from benchmarks.shallow_water import quicker_mode, race

UNTIL = 0.0175


def compare(options: Options) -> Iterator[Row]:
    n_cells = 1_000_000 * options.scale
    yield from race(n_cells, UNTIL, quicker_mode(n_cells / 10), options.repeat)
