"""The water in a few cells, which the kernel notes after every step."""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Records
from fvkit._jit.compiler import no_refcount
from fvkit._jit.loops import rolled


class Gauges(NamedTuple):
    """With a row for each step."""

    places: Indices
    filled: Indices  # one number, of rows
    times: Floats
    water: Floats  # the depth, u and v at each place


def new_gauges(places: Indices, steps: int) -> Gauges:
    """Make room for so many `steps`."""
    rows = np.empty(steps), np.empty((steps, len(places), 3))
    return Gauges(places.astype(np.int64), np.zeros(1, np.int64), *rows)


def take_readings(gauges: Gauges) -> tuple[Floats, Floats]:
    """Empty the rows. Returns their times, and the water by place and then by time."""
    count, gauges.filled[0] = gauges.filled[0], 0
    return gauges.times[:count].copy(), gauges.water[:count].swapaxes(0, 1).copy()


@no_refcount
def note(gauges: Gauges, t: float, cells: Records) -> None:
    """Fill the next row, if there is one."""
    row = gauges.filled[0]
    if row < len(gauges.times):
        gauges.times[row], gauges.filled[0], water = t, row + 1, gauges.water
        for k in rolled(len(gauges.places)):
            cell, i = cells[gauges.places[k] // LANES], gauges.places[k] % LANES
            water[row, k, 0], water[row, k, 1], water[row, k, 2] = (
                cell.depth[i],
                cell.u[i],
                cell.v[i],
            )
