"""The records on which the kernels work.

Spare lanes are dry cells. The exterior cells only bound the slopes.
"""

from typing import Any, NamedTuple

import numpy as np

from fvkit._explicit.blocks.records import LANES, by_lane
from fvkit._jit.simd import VECTOR

# `middle` is the depth half a step ahead, and `top_speed` what the step can give at most.
# Only cells that this rank has `owned` count in the budget.
CELL = by_lane(
    float64="depth bed u v drag middle top_speed inverse_volume inverse_length least_rate "
    "max_depth max_speed max_hazard arrival_time arrival_depth",
    uint8="level update_level ceiling owned",
)
# The drag coefficient is `roughness`, over the cube root of the depth with Manning's law.
# The wind is a stress over the water's density.
FORCING = by_lane(float64="roughness coriolis rain wind_x wind_y")
WIND_DEPTH = (
    0.01  # in metres. Thinner water feels less of the wind, which would speed it without bound
)
# `suction` is times the deficit. The depth `infiltrated` is a sum, `lost` the part of it that
# rounding has dropped, and `taken` its last term.
SOIL = by_lane(float64="conductivity suction infiltrated lost taken")
# The water at a side, with its velocity along the outward normal and to the left of that.
# `supply` is the greatest outflow, per unit of length, that the cell can afford there. The fixed
# bed there is `rise` above the cell's mean.
TRACE = by_lane(float64="surface depth normal along supply", float32="rise")
CELL_STRIDE, TRACE_STRIDE = CELL.itemsize // 8, TRACE.itemsize // 8  # in floats


def scratch(names: str) -> np.dtype[Any]:
    """Working space for one block, in which each stage of a job leaves its results for the next.

    A stage is a short loop over the vectors at `starts`, which are those with work to do. The
    processor overlaps its turns, where in one long loop it would wait for each root and quotient.
    """
    floats = [(name, float, LANES) for name in names.split()]
    return np.dtype([*floats, ("starts", np.int64, LANES // VECTOR)])


class Method(NamedTuple):
    """The constants of a run."""

    g: float
    dry: float  # water no deeper than this stays where it is
    flux: int
    second_order: bool
    manning: bool
    momentum_sources: bool  # whether there is friction or a Coriolis force
    rotating: bool
    raining: bool
    infiltrating: bool
    windy: bool
