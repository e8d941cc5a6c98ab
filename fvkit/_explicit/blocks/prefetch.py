"""Hints that a block will soon be needed. Processors do not foresee its short runs of memory.

A long burst of hints stalls like the loads themselves. So a job gives a few for each vector of
sides, and the next block arrives while this one is computed.
"""

import numpy as np

from fvkit._arguments import Indices
from fvkit._explicit.blocks.records import LANES, Record, Records
from fvkit._explicit.blocks.tasks import UPDATE
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.memory import CACHE_LINE, prefetch_address
from fvkit._jit.simd import VECTOR

_BURST = 3 * CACHE_LINE  # from each run. Two for each vector of sides cover a block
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


@no_refcount
def look_ahead(
    cursor: Record, jobs: Indices, rows: Indices, cells: Records, sides: Records, traces: Records
) -> None:
    """Point the `cursor` at what the next two of the `jobs` lack, while the first is done.

    Usually one job in two finds its block in the cache, so this keeps the memory evenly busy.
    """
    block, stop = _wanted(jobs, np.int64(1))
    cursor.start[0], cursor.stop[0] = _addresses(cells, block, stop)
    cursor.start[1], cursor.stop[1] = _addresses(traces, rows[block], rows[stop])
    block, stop = _wanted(jobs, np.int64(2))
    cursor.start[2], cursor.stop[2] = _addresses(sides, rows[block], rows[stop])


@inlined
def _wanted(jobs: Indices, ahead: int) -> tuple[int, int]:
    """The range of blocks that a job needs from memory: its own, or none."""
    job = np.int64(jobs[min(ahead, len(jobs) - 1)])
    block = job >> 1
    recent = job & 1 == UPDATE and abs((jobs[0] >> 1) - block) < _RECENT
    return int(block), int(block + (not recent))


@no_refcount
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


def list_halo_lines(rows: Indices, sides: Records) -> tuple[Indices, Indices]:
    """For each block, the cache lines of its neighbours that no recent job has read."""
    places = sides["neighbour"]
    blocks = np.repeat(np.arange(len(rows) - 1, dtype=np.uint32), np.diff(rows))
    row, lane = np.nonzero(blocks[:, None] - places // LANES >= _RECENT)  # later ones wrap round
    keys = np.sort(blocks[row].astype(np.int64) << 32 | places[row, lane] // VECTOR * VECTOR)
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.searchsorted(keys >> 32, np.arange(len(rows))), keys.astype(np.uint32)
