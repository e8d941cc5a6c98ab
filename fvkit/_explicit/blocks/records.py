"""The records of a mesh in blocks.

Cells are taken in the locality order, `LANES` at a time. A block has as many rows of sides as its
most-sided cell, so every inner loop runs over the lanes with no indirection, and vectorises. Spare
sides have no length. After the mesh's blocks come exterior cells, one beyond each boundary face.

A kernel's own record of a cell must have these fields. `inverse_length` is the CFL condition's: the
greatest perimeter / (2 volume) in and around the cell, from `inverse_volume`. `least_rate` bounds
its step when the waves do not. `level` and `update_level` are explained with the clock, and
`ceiling` is the highest level allowed.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvkit._jit.compiler import no_refcount

LANES = 64
# It guards divisions, and slower motion is rest: a wave's tail would fill with slow subnormals.
TINY = 1e-80

Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def by_lane(**names_by_type: str) -> np.dtype[Any]:
    """A record whose every field has a value for each lane."""
    kinds = names_by_type.items()
    return np.dtype([(name, kind, LANES) for kind, names in kinds for name in names.split()])


# `twin` is the same face seen from the neighbour. Slopes need no more than single precision.
SIDE = by_lane(float64="nx ny length", float32="fit_x fit_y arm_x arm_y", uint32="neighbour twin")


@no_refcount
def kahan_add(account: Record, volume: float) -> None:
    """Add without the drift of a long plain sum (Kahan, 1965)."""
    volume += account.lost
    total = account.entered + volume
    account.lost, account.entered = volume - (total - account.entered), total
