"""Hints that a block will soon be needed. Processors do not foresee its short runs of memory.

A long burst of hints stalls like the loads themselves. So a job gives a few for each vector of
sides, and the next block arrives while this one is computed.
"""

import numpy as np

from fvkit._arguments import Indices
from fvkit._explicit.blocks.records import LANES, Record, Records
from fvkit._jit.compiler import compiled, inlined, no_refcount
from fvkit._jit.memory import CACHE_LINE, prefetch_address
from fvkit._jit.simd import VECTOR

_BURST = 6 * CACHE_LINE  # from each run. One for each vector of sides covers a block
_RECENT = 16  # blocks, which the second-level cache still holds

# The addresses that are still to be fetched, in three runs. It fills a cache line.
CURSOR = np.dtype([("start", np.int64, 4), ("stop", np.int64, 4)])


@no_refcount
def set_cursor(
    cursor: Record, block: int, rows: Indices, cells: Records, sides: Records, traces: Records
) -> None:
    """Point the `cursor` at the start of a block."""
    cursor.start[0], cursor.stop[0] = _addresses(cells, block, block + 1)
    cursor.start[1], cursor.stop[1] = _addresses(sides, rows[block], rows[block + 1])
    cursor.start[2], cursor.stop[2] = _addresses(traces, rows[block], rows[block + 1])


@compiled
def _addresses(records: Records, first: int, last: int) -> tuple[int, int]:
    origin = np.int64(records.ctypes.data)
    return int(origin + first * records.strides[0]), int(origin + last * records.strides[0])


@inlined
def fetch_some(cursor: Record) -> None:
    """Start to load a little more into the second-level cache."""
    for run in range(3):
        start = cursor.start[run]
        if start < cursor.stop[run]:
            for offset in range(0, _BURST, CACHE_LINE):
                prefetch_address(start + offset)
            cursor.start[run] = start + _BURST


@compiled
def list_halo_lines(rows: Indices, sides: Records) -> tuple[Indices, Indices]:
    """For each block, the cache lines of its neighbours that no recent job has read."""
    starts, halo = np.zeros(len(rows), np.int64), np.empty(len(sides) * LANES, np.uint32)
    for block in range(len(rows) - 1):
        count = starts[block]
        for row in range(rows[block], rows[block + 1]):
            for place in sides[row].neighbour:
                line = place - place % VECTOR
                recent = 0 <= block - np.int64(place // LANES) < _RECENT
                if not recent and line not in halo[starts[block] : count]:
                    halo[count], count = line, count + 1
        starts[block + 1] = count
    return starts, halo[: starts[-1]].copy()
