"""A mesh of the pixels of a raster that have data."""

from typing import Any

import numpy as np

from fvkit._arguments import brief
from fvkit._labelled import as_function
from fvkit.errors import MeshError
from fvkit.mesh._assembly import refuse_too_many
from fvkit.mesh._mesh import Mesh


def from_raster(raster: Any) -> Mesh:
    """Number the cells as MODFLOW does: by rows, from the top left."""
    raster = as_function(raster, "raster")
    if not hasattr(raster, "_corners"):
        raise MeshError(f"raster must be a Raster, as fv.read_raster gives, not {brief(raster)}.")
    values = np.asarray(raster.values)[::-1]
    valid = ~np.isnan(values)
    refuse_too_many(int(valid.sum()))
    (rows, columns), (height, width) = np.nonzero(valid), values.shape
    top_left = rows * (width + 1) + columns
    around = top_left[:, None] + [width + 1, width + 2, 1, 0]
    used, corners = np.unique(around, return_inverse=True)
    corners = corners.reshape(-1, 4)
    beside = np.pad(valid, 1, constant_values=True)
    sides = {  # the corners of each, the step to the neighbour, and the cells on the rim
        "left": ([3, 0], (0, -1), columns == 0),
        "right": ([1, 2], (0, 1), columns == width - 1),
        "bottom": ([0, 1], (1, 0), rows == height - 1),
        "top": ([2, 3], (-1, 0), rows == 0),
    }
    groups = {name: corners[rim][:, ends] for name, (ends, _, rim) in sides.items()}
    groups["nodata"] = np.concatenate(
        [corners[~beside[rows + 1 + j, columns + 1 + i]][:, e] for e, (j, i), _ in sides.values()]
    )
    return Mesh(
        raster._corners(used % (width + 1), height - used // (width + 1)),
        corners,
        face_groups={name: ends for name, ends in groups.items() if len(ends)},
        cell_data={"value": values[valid], "row": rows, "column": columns},
        weld=False,
        crs=raster.crs,
    )
