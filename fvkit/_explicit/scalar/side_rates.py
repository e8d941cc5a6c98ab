"""A velocity as the sides of the blocks see it, in one pass, since it may change at every step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar.blocks import LANES, ScalarBlocks
from fvkit._jit.compiler import compiled
from fvkit._jit.memory import aligned
from fvkit._jit.simd import VECTOR, gather, lanes, splat, where

_ROUNDING = 1e-12  # a divergence below this share of a cell's rates is none


class SideRates:
    """What follows from a in ``h = a f``, in the order of the blocks. `fill` overwrites it."""

    def __init__(self, layout: ScalarBlocks) -> None:
        graph, used = layout.graph, layout.entries >= 0
        sides = graph.stencil.sides[layout.entries]
        is_open = np.ones(len(graph.sources), bool)
        is_open[graph.closed] = False
        self._extents, self._open = layout.extents, is_open[sides >> 1]
        self._sources = graph.sources.astype(np.uint32)[sides >> 1]
        self._signs = (1 - 2 * (sides & 1).astype(np.int8)) * used
        self.outwards = aligned(len(sides))  # through each side; nothing through a closed one
        self.throughputs = aligned(len(layout.cells) + VECTOR)  # the more of inflow and outflow
        self.divergences = aligned(len(layout.cells) + VECTOR)

    def fill(self, rates: Floats) -> None:
        """Take the `rates` through the mesh's faces, and then through the wells."""
        sides = self._extents, self._sources, self._signs, self._open
        rates = np.require(rates, float, ["C", "W"])
        _fill(rates, *sides, self.outwards, self.throughputs, self.divergences)


@compiled
def _fill(
    rates: Floats,
    extents: NDArray[Any],
    sources: Indices,
    signs: NDArray[Any],
    is_open: NDArray[Any],
    outwards: Floats,
    throughputs: Floats,
    divergences: Floats,
) -> None:
    for index in range(len(extents)):
        block = extents[index]
        for start in range(0, block.stop - block.start, VECTOR):
            leaving = entering = total = size = splat(0.0)
            for row in range(block.first_row, block.end_row):
                i = lanes(row * LANES + start)
                rate = signs[i] * rates[gather(sources, i)]
                total, size = total + rate, size + abs(rate)
                outwards[i] = carried = is_open[i] * rate
                leaving, entering = leaving + max(carried, 0.0), entering + max(-carried, 0.0)
            cells = lanes(block.start + start)
            throughputs[cells] = max(leaving, entering)
            divergences[cells] = where(abs(total) <= _ROUNDING * size, 0.0, total)
