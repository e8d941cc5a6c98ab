"""Hints that a block will soon be needed. Processors do not foresee its short runs of memory.

A long burst of hints stalls like the loads themselves. So a job gives a few between each two of its
loops, and the next block arrives while this one is computed.
"""

import numpy as np

from fvkit._arguments import Indices
from fvkit._compiled import compiled, uncounted
from fvkit._memory import CACHE_LINE, _hint
from fvkit.hyperbolic.shallow._blocks import Record, Records

_BURST = 12 * CACHE_LINE  # from each run. Four for each row of sides cover a block

# The addresses that are still to be fetched, in three runs. It fills a cache line.
ERRAND = np.dtype([("start", np.int64, 4), ("stop", np.int64, 4)])


@uncounted
def aim(
    errand: Record, block: int, rows: Indices, cells: Records, sides: Records, traces: Records
) -> None:
    """Make it the `errand` to fetch a block."""
    errand.start[0], errand.stop[0] = _addresses(cells, block, block + 1)
    errand.start[1], errand.stop[1] = _addresses(sides, rows[block], rows[block + 1])
    errand.start[2], errand.stop[2] = _addresses(traces, rows[block], rows[block + 1])


@compiled
def _addresses(records: Records, first: int, last: int) -> tuple[int, int]:
    origin = np.int64(records.ctypes.data)
    return int(origin + first * records.itemsize), int(origin + last * records.itemsize)


@compiled
def fetch_some(errand: Record) -> None:
    """Start to load a little more into the second-level cache."""
    for run in range(3):
        start = errand.start[run]
        if start < errand.stop[run]:
            for offset in range(0, _BURST, CACHE_LINE):
                _hint(start + offset)  # type: ignore[call-arg]
            errand.start[run] = start + _BURST
