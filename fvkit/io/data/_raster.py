"""Values on a rectangular grid."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, Mask, choice, floats, place
from fvkit.errors import InputError
from fvkit.io.data._sampling import (
    FILL_REMEDY,
    Fill,
    checked_fill,
    finite,
    queries,
    round_off,
    settle,
    span,
)

# Headers round the cell size, so an edge is known only to about this fraction of a cell.
_EDGE_SLACK = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Raster:
    """A function of position, given by values on a grid. Call it as ``raster(x, y)``.

    Each value has a cell that reaches halfway to its neighbours, and as far outwards at the rim.
    The raster is defined on the cells that have data, up to their edges.

    Parameters
    ----------
    x, y : array_like
        Where the columns and the rows stand: the centres of the cells. Each may rise or fall, and
        is stored rising.
    values : array_like
        ``values[j, i]`` stands at ``(x[i], y[j])``. NaN or a masked entry means no data.
    method : {"linear", "nearest"}
        Bilinear interpolation, or the value of the cell, which suits zone numbers.
    fill : float or "nearest", optional
        What a point outside or on a cell with no data gets. By default that is an error.
    """

    x: Floats
    y: Floats
    values: Floats
    _: KW_ONLY
    method: Literal["linear", "nearest"] = "linear"
    fill: Fill = None

    def __post_init__(self) -> None:
        choice(self.method, "method", ("linear", "nearest"))
        x, y, values = finite(self.x, "x"), finite(self.y, "y"), floats(self.values, "values")
        columns, rows = _rising(x, "x"), _rising(y, "y")
        if values.shape != (len(y), len(x)):
            raise InputError(
                f"values must have a row for each y and a column for each x, so shape "
                f"{(len(y), len(x))}, but its shape is {values.shape}."
            )
        for row, column in np.argwhere(np.isinf(values))[:1]:
            raise InputError(
                f"The raster is infinite at {place((x[column], y[row]))}. Use NaN for no data."
            )
        if np.isnan(values).all():
            raise InputError("The raster has no data in any cell. Check how it was exported.")
        fill = checked_fill(self.fill)
        settle(self, x=x[columns], y=y[rows], values=values[rows, columns], fill=fill)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Any:
        """Return the values at points, in the shape of `x` and `y`."""
        x, y, shape = queries(x, y)
        across, up = _bracket(self.x, x), _bracket(self.y, y)
        values = self._linear(across, up) if self.method == "linear" else self._nearest(across, up)
        outside, holes = across.outside | up.outside, np.isnan(values)
        if self.fill is None:
            self._refuse(x, y, outside, holes)
        elif self.fill != "nearest":
            values[outside | holes] = self.fill
        elif holes.any():
            tree, shore = self._shore
            values[holes] = shore[tree.query(np.column_stack([x[holes], y[holes]]))[1]]
        return values.reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Raster of {len(self.y):,} rows and {len(self.x):,} columns; {self._extent()}>"

    def _linear(self, across: "_Bracket", up: "_Bracket") -> Floats:
        corners, weights = self._corners(across, up)
        values = np.einsum("kn,kn->n", corners, weights)
        # Beside a hole, a point on a cell that has data takes the neighbours that have data too.
        near = np.flatnonzero(np.isnan(values))
        if len(near):
            near = near[~np.isnan(self._nearest(across.part(near), up.part(near)))]
            corners, weights = corners[:, near], weights[:, near]
            weights[np.isnan(corners)] = 0
            values[near] = np.nansum(corners * weights, axis=0) / weights.sum(axis=0)
        return values

    def _corners(self, across: "_Bracket", up: "_Bracket") -> tuple[Floats, Floats]:
        """Return the four values round each point and their bilinear weights."""
        first = up.lower * len(self.x) + across.lower
        corners = self.values.take(first + np.array([[0], [1], [len(self.x)], [len(self.x) + 1]]))
        right, top = across.fraction, up.fraction
        weights = [(1 - right) * (1 - top), right * (1 - top), (1 - right) * top, right * top]
        return corners, np.array(weights)

    def _nearest(self, across: "_Bracket", up: "_Bracket") -> Floats:
        """Return the value of each point's cell. On an edge, a cell with data is preferred."""
        values = np.full(len(across.lower), np.nan)
        for row in up.cells():
            for column in across.cells():
                empty = np.isnan(values)
                values[empty] = self.values[row[empty], column[empty]]
        return values

    @cached_property
    def _shore(self) -> tuple[Any, Floats]:
        """A search tree of the cells with data that touch a hole or the rim, and their values."""
        from scipy.ndimage import binary_erosion
        from scipy.spatial import KDTree

        known = ~np.isnan(self.values)
        rows, columns = np.nonzero(known & ~binary_erosion(known))
        return KDTree(np.column_stack([self.x[columns], self.y[rows]])), self.values[rows, columns]

    def _refuse(self, x: Floats, y: Floats, outside: Mask, holes: Mask) -> None:
        for bad, fault in ((outside, "outside the raster"), (holes, "on NODATA in the raster")):
            for index in np.flatnonzero(bad)[:1]:
                raise InputError(
                    f"The point {place((x[index], y[index]))} is {fault}, which covers "
                    f"{self._extent()} ({bad.sum():,} of {len(x):,} points are). {FILL_REMEDY}"
                )

    def _extent(self) -> str:
        return f"x = {span(_rim(self.x))}, y = {span(_rim(self.y))}"


@dataclass(frozen=True)
class _Bracket:
    """Where points lie along one axis: a `fraction` of the way from centre `lower` to the next."""

    lower: Indices
    fraction: Floats
    outside: Mask
    slack: float

    def cells(self) -> tuple[Indices, Indices]:
        """Return the cell of each point twice, or both cells for a point on an edge."""
        return (
            self.lower + (self.fraction >= 0.5 - self.slack),
            self.lower + (self.fraction > 0.5 + self.slack),
        )

    def part(self, points: Indices) -> "_Bracket":
        return _Bracket(self.lower[points], self.fraction[points], self.outside[points], self.slack)


def _bracket(centers: Floats, points: Floats) -> _Bracket:
    gaps = np.diff(centers)
    slack = _EDGE_SLACK * gaps.min() + round_off(centers)
    start, end = _rim(centers)
    # np.interp starts each search from the last, which is quick for the points of a mesh.
    lower = np.interp(points, centers, np.arange(len(centers))).astype(np.intp)
    np.minimum(lower, len(gaps) - 1, out=lower)
    fraction = np.clip(points - centers[lower], 0, gaps[lower]) / gaps[lower]
    outside = (points < start - slack) | (points > end + slack)
    return _Bracket(lower, fraction, outside, min(slack / gaps.min(), 0.25))


def _rim(centers: Floats) -> Floats:
    """Return the outer edges of the first and last cells."""
    return centers[[0, -1]] + (centers[[0, -1]] - centers[[1, -2]]) / 2


def _rising(centers: Floats, name: str) -> slice:
    """Return the slice that puts the centres in rising order."""
    if centers.ndim != 1 or len(centers) < 2:
        raise InputError(
            f"{name} must list at least two cell centres, but its shape is {centers.shape}."
        )
    direction = 1 if centers[-1] > centers[0] else -1
    for index in np.flatnonzero(np.diff(centers) * direction <= 0)[:1] + 1:
        raise InputError(
            f"The raster's {name} must rise or fall steadily, but {name}[{index}] is "
            f"{centers[index]:.9g}, after {centers[index - 1]:.9g}."
        )
    return slice(None, None, direction)
