"""What the scheme knows of the bed between the cells' means. It is fixed for a run."""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Records

_MISFIT = 4  # times the change of slope across a face: by this much, smooth ground is doubted
_STEEPENING = 3  # a drop that is this many times the rise behind it is a step, not a slope


class BedShape(NamedTuple):
    """By row or block, and lane."""

    rises: Floats  # from a cell's mean to the bed at each side, which both of its cells share
    falls: Floats  # by which a film can slide across each cell


def bed_shape(bed: Floats, rows: Indices, sides: Records) -> BedShape:
    """Find the bed at the faces, from the `bed` in the cells' blocks.

    It lies between the two cells' means, so it makes no sill. Only where the ground is smooth may
    it lie beyond them, as a plane does on triangles.
    """
    counts, twins = np.diff(rows), sides["twin"].astype(np.intp)
    outer = sides["neighbour"] >= bed.size

    def by_cell(function: np.ufunc, values: Floats) -> Floats:
        return np.asarray(function.reduceat(values, rows[:-1], axis=0))

    def by_side(values: Floats) -> Floats:
        return np.repeat(values, counts, axis=0)

    def beyond(values: Floats) -> Floats:
        return np.where(outer, values, values.take(twins))

    own = by_side(bed)
    jumps = (beyond(own) - own).astype(np.float32)
    x, y = (by_side(by_cell(np.add, sides[fit] * jumps)) for fit in ("fit_x", "fit_y"))
    linear = x * sides["arm_x"] + y * sides["arm_y"]
    arms = np.hypot(sides["arm_x"], sides["arm_y"])
    misfit = np.hypot(beyond(x) - x, beyond(y) - y) * (arms + beyond(arms))
    misfit = _MISFIT * np.where(outer, by_side(by_cell(np.maximum, misfit)), misfit)
    rises = 0.5 * (linear + beyond(linear) + jumps)
    between = np.clip(rises, np.minimum(jumps, 0), np.maximum(jumps, 0))
    rises += np.clip(between - rises, -misfit, misfit)

    behind = by_cell(np.maximum, np.maximum(jumps, 2 * rises))
    falls = np.minimum(-by_cell(np.minimum, jumps), _STEEPENING * behind)
    return BedShape(rises, np.maximum(falls, 0).astype(float).reshape(-1, LANES))
