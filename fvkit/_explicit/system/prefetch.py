"""The next block is fetched in shorter bursts than shallow water's, since it is larger."""

from fvkit._explicit.blocks.records import Record
from fvkit._jit.compiler import inlined
from fvkit._jit.memory import CACHE_LINE, prefetch_address


@inlined
def fetch_a_little(cursor: Record) -> None:
    """Start to load a little more of each of the `cursor`'s four runs."""
    for run in range(4):
        start = cursor.start[run]
        if start < cursor.stop[run]:
            prefetch_address(start)
            prefetch_address(start + CACHE_LINE)
            prefetch_address(start + 2 * CACHE_LINE)
            cursor.start[run] = start + 3 * CACHE_LINE
