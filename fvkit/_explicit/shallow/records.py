"""The records on which the kernels work.

Cells are taken in the locality order, `LANES` at a time. A block has as many rows of sides as its
most-sided cell, so every inner loop runs over the lanes with no indirection, and vectorises. Spare
lanes are dry cells, and spare sides have no length. After the mesh's blocks come exterior cells,
one beyond each boundary face, which only bound the slopes.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

LANES = 64
# It guards divisions, and slower water is at rest: a wave's tail would fill with slow subnormals.
TINY = 1e-80

Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def _lanes(**names_by_type: str) -> np.dtype[Any]:
    kinds = names_by_type.items()
    return np.dtype([(name, kind, LANES) for kind, names in kinds for name in names.split()])


# `middle` is the depth half a step ahead, and `top_speed` what the step can give at most.
# `inverse_length` is the CFL condition's: the greatest perimeter / (2 volume) in and around a cell.
# `level` and `update_level` are explained with the clock. `ceiling` is the highest level allowed.
# Only cells that this rank has `owned` count in the budget.
CELL = _lanes(
    float64="depth bed u v drag middle top_speed inverse_volume inverse_length least_rate "
    "max_depth max_speed arrival_time arrival_depth",
    uint8="level update_level ceiling owned",
)
# The drag coefficient is `roughness`, over the cube root of the depth with Manning's law.
FORCING = _lanes(float64="roughness coriolis rain")
# `twin` is the same face seen from the neighbour. Slopes need no more than single precision.
SIDE = _lanes(float64="nx ny length", float32="fit_x fit_y arm_x arm_y", uint32="neighbour twin")
# The water at a side, with its velocity along the outward normal and to the left of that.
# `supply` is the greatest outflow, per unit of length, that the cell can afford there.
TRACE = _lanes(float64="surface depth normal along supply")
CELL_STRIDE, TRACE_STRIDE = CELL.itemsize // 8, TRACE.itemsize // 8  # in floats


class Method(NamedTuple):
    """The constants of a run."""

    g: float
    dry: float  # water no deeper than this stays where it is
    flux: int
    second_order: bool
    manning: bool
    momentum_sources: bool  # whether there is friction or a Coriolis force
    raining: bool
