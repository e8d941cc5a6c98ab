"""The dam break of `shallow_water` on a million triangles, for as long as ANUGA needs a minute."""

from collections.abc import Iterator

from benchmarks.growth import shallow_water, warmed
from benchmarks.harness import Options, Row, in_turn, threads
from benchmarks.shallow_water import quicker_mode, race

UNTIL = 0.0175


def compare(options: Options) -> Iterator[Row]:
    n_cells = 1_000_000 * options.scale
    yield from race(n_cells, UNTIL, quicker_mode(n_cells / 10), options.repeat)
    calls = (threads(n, warmed, shallow_water, n_cells / 10, n_cells) for n in (2, 1))
    two, one = in_turn(max(options.repeat, 3), *calls)
    work = f"Shallow water, {n_cells:,.0f} triangles, 25 steps and an output on two threads"
    yield Row(work, two["time"], one["time"], "one thread", "ns", 1.7)
