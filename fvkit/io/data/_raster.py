"""Values on a rectangular grid."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, Mask, choice, first, floats, place
from fvkit._nodata import refuse_absurd, warn_of_codes
from fvkit.errors import InputError, warn
from fvkit.io.data._pixel_means import pixel_means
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
from fvkit.mesh import Mesh
from fvkit.mesh._averaging import extents, record

# Headers round the cell size, so an edge is known only to about this fraction of a cell.
_EDGE_SLACK = 1e-6
_NEGLIGIBLE = 1e-4  # as a share of a mesh's cell
_NODATA_REMEDY = "make it NaN, or read the file with nodata={}"


@dataclass(frozen=True, eq=False, repr=False)
class Raster:
    """A function of position, given by values on a grid. Call it as ``raster(x, y)``.

    Each value has a cell that reaches halfway to its neighbours, and as far outwards at the rim.
    The raster is defined on the cells that have data, up to their edges. In a model, a cell of
    the mesh that is at least as wide as these gets the mean of those that it covers, by area.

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
        if (index := first(np.isinf(values))) is not None:
            row, column = divmod(index, len(x))
            raise InputError(
                f"The raster is infinite at {place((x[column], y[row]))}. Use NaN for no data."
            )
        if np.isnan(values).all():
            raise InputError("The raster has no data in any cell. Check how it was exported.")
        refuse_absurd(
            values,
            lambda index: f"The raster at {place((x[index % len(x)], y[index // len(x)]))}",
            f"Either {_NODATA_REMEDY}.",
        )
        warn_of_codes(values, "The raster", _NODATA_REMEDY)
        fill = checked_fill(self.fill)
        settle(self, x=x[columns], y=y[rows], values=values[rows, columns], fill=fill)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Any:
        """Return the values at points, in the shape of `x` and `y`."""
        x, y, shape = queries(x, y)
        across, up = _bracket(self.x, x), _bracket(self.y, y)
        values = self._linear(across, up) if self.method == "linear" else self._nearest(across, up)
        outside, holes = across.outside | up.outside, np.isnan(values)
        fill = "nearest" if record(self) and self.fill is None else self.fill
        if fill is None:
            self._refuse(x, y, outside, holes)
        elif fill != "nearest":
            values[outside | holes] = fill
        elif holes.any():
            tree, shore = self._shore
            values[holes] = shore[tree.query(np.column_stack([x[holes], y[holes]]))[1]]
        return values.reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Raster of {len(self.y):,} rows and {len(self.x):,} columns; {self._extent()}>"

    def _widths(self, mesh: Mesh, cells: Indices) -> Floats:
        """Return the width of each cell in pixels, along the axis where that is greater."""
        axes = zip((self.x, self.y), mesh.centroids[cells].T, strict=True)
        pixels = [np.diff(centers)[_bracket(centers, at).lower] for centers, at in axes]
        return np.asarray((extents(mesh, cells) / np.transpose(pixels)).max(axis=1))

    def _divisions(self, mesh: Mesh, cells: Indices) -> Floats:
        if mesh.dim == 1:  # a section, in a direction that is not known
            widths = mesh.volumes[cells] / min(np.diff(self.x).min(), np.diff(self.y).min())
        else:
            widths = self._widths(mesh, cells)
        return np.where(widths > 1 + _NEGLIGIBLE, np.maximum(widths, 4), 0)

    def _cell_means(self, mesh: Mesh, cells: Indices, sampled: Floats, mean: bool) -> Floats:
        """Replace the `sampled` values by true means, where a cell is as wide as a pixel.

        Zones are blended only in a quantity that is itself a `mean`, such as a bed or a source.
        """
        wide = self._widths(mesh, cells) >= 1 - _NEGLIGIBLE
        if not wide.any() or (self.method == "nearest" and not mean):
            return sampled
        means, shares = pixel_means(
            mesh, cells[wide], (self.x, self.y), self.values, self.method == "linear"
        )
        partial = shares < 1 - _NEGLIGIBLE
        if isinstance(self.fill, float):
            means[partial] = (shares * means + (1 - shares) * self.fill)[partial]
        elif self.fill is None and partial.any():
            warn(
                f"The raster has no data for {1 - shares.min():.2%} of the cell at "
                f"{place(mesh.centroids[cells[wide][shares.argmin()]])}, and for a part of "
                f"{partial.sum():,} cells in all. They get the mean of the rest. Pass "
                'fill="nearest" to accept that.'
            )
        values = np.array(sampled)
        values[wide] = np.where(shares > 0, means, sampled[wide])
        return values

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
        start = up.lower * len(self.x) + across.lower
        corners = self.values.take(start + np.array([[0], [1], [len(self.x)], [len(self.x) + 1]]))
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
            if (index := first(bad)) is not None:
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
    if (before := first(np.diff(centers) * direction <= 0)) is not None:
        index = before + 1
        raise InputError(
            f"The raster's {name} must rise or fall steadily, but {name}[{index}] is "
            f"{centers[index]:.9g}, after {centers[index - 1]:.9g}."
        )
    return slice(None, None, direction)
