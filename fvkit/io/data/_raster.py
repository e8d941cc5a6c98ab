"""Values on a rectangular grid."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, Mask, choice, first, floats, place
from fvkit._nodata import refuse_absurd, warn_of_codes
from fvkit.errors import InputError, warn
from fvkit.io.data._pixel_means import Polygons, edges_of, pixel_means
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
from fvkit.mesh._averaging import record
from fvkit.mesh._crs import as_pyproj, checked_crs, crs_name, from_mesh, transformed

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
    crs : str, int or pyproj.CRS, optional
        The coordinate system. A model whose mesh is in another transforms its points to this.
    axes : array_like, optional
        For a rotated grid, the 2 by 3 matrix that takes its own (x, y, 1) to points on the map.
    """

    x: Floats
    y: Floats
    values: Floats
    _: KW_ONLY
    method: Literal["linear", "nearest"] = "linear"
    fill: Fill = None
    crs: Any = None
    axes: Floats | None = None

    def __post_init__(self) -> None:
        choice(self.method, "method", ("linear", "nearest"))
        x, y, values = finite(self.x, "x"), finite(self.y, "y"), floats(self.values, "values")
        columns, rows = _rising(x, "x"), _rising(y, "y")
        if values.shape != (len(y), len(x)):
            raise InputError(
                f"values must have a row for each y and a column for each x, so shape "
                f"{(len(y), len(x))}, but its shape is {values.shape}."
            )
        settle(self, x=x[columns], y=y[rows], values=values[rows, columns])
        self._settle_options()
        if np.isnan(values).all():
            raise InputError("The raster has no data in any cell. Check how it was exported.")
        self._check_values()

    @classmethod
    def from_xarray(cls, array: Any, **options: Any) -> "Raster":
        """Convert a DataArray that has the coordinates x and y, or lon and lat.

        The `options` are `method`, `fill` and `crs`, which by default is the array's own.
        """
        from fvkit.io.data._foreign import raster_of

        return raster_of(array, "array", **options)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Any:
        """Return the values at points, in the shape of `x` and `y`."""
        x, y, shape = queries(x, y)
        along, up = self._on_grid(*from_mesh(x, y, self._wkt))
        values, outside = self._lookup(along, up)
        holes = np.isnan(values)
        fill = "nearest" if record(self) and self.fill is None else self.fill
        if fill is None:
            self._refuse(x, y, outside, holes)
        elif fill != "nearest":
            values[outside | holes] = fill
        elif holes.any():
            values[holes] = self._nearest_known(along[holes], up[holes])[0]
        return values.reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Raster of {len(self.y):,} rows and {len(self.x):,} columns; {self._extent()}>"

    def _settle_options(self) -> None:
        axes = None if self.axes is None else finite(self.axes, "axes")
        if axes is not None and (axes.shape != (2, 3) or np.linalg.det(axes[:, :2]) == 0):
            raise InputError(f"axes must be a 2 by 3 matrix of rank 2, not {axes.tolist()}.")
        settle(self, fill=checked_fill(self.fill), crs=as_pyproj(checked_crs(self.crs)), axes=axes)

    def _check_values(self) -> None:
        def where(index: int) -> str:
            row, column = divmod(index, len(self.x))
            return place(self._on_map(self.x[[column]], self.y[[row]])[0])

        if (index := first(np.isinf(self.values))) is not None:
            raise InputError(f"The raster is infinite at {where(index)}. Use NaN for no data.")
        remedy = f"Either {_NODATA_REMEDY}."
        refuse_absurd(self.values, lambda index: f"The raster at {where(index)}", remedy)
        warn_of_codes(self.values, "The raster", _NODATA_REMEDY)

    @cached_property
    def _wkt(self) -> str | None:
        return checked_crs(self.crs)

    def _on_grid(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """From points on the map to the grid's own coordinates."""
        if self.axes is None:
            return x, y
        x, y = np.linalg.inv(self.axes[:, :2]) @ [x - self.axes[0, 2], y - self.axes[1, 2]]
        return x, y

    def _on_map(self, x: Floats, y: Floats) -> Floats:
        points = np.column_stack([x, y])
        return points if self.axes is None else points @ self.axes[:, :2].T + self.axes[:, 2]

    def _corners(self, columns: Indices, rows: Indices) -> Floats:
        """Where the lower left corners of some pixels are on the map."""
        return self._on_map(edges_of(self.x)[columns], edges_of(self.y)[rows])

    def _polygons(self, mesh: Mesh, cells: Indices) -> Polygons:
        points = transformed(mesh.points, mesh._record.crs, self._wkt, "The mesh")
        points = np.column_stack(self._on_grid(*points.T))
        return Polygons(points[mesh.cell_vertices], mesh.cell_offsets).subset(cells)

    def _widths(self, cells: Polygons) -> Floats:
        """Return the width of each cell in pixels, along the axis where that is greater."""
        low, high = cells.bounds
        axes = zip((self.x, self.y), (low + high).T / 2, strict=True)
        pixels = [np.diff(centers)[_bracket(centers, at).lower] for centers, at in axes]
        return np.asarray(((high - low) / np.transpose(pixels)).max(axis=1))

    def _divisions(self, mesh: Mesh, cells: Indices) -> Floats:
        if mesh.dim == 1:  # a section, in a direction that is not known
            widths = mesh.volumes[cells] / min(np.diff(self.x).min(), np.diff(self.y).min())
        else:
            widths = self._widths(self._polygons(mesh, cells))
        return np.where(widths > 1 + _NEGLIGIBLE, np.maximum(widths, 4), 0)

    def _cell_means(self, mesh: Mesh, cells: Indices, sampled: Floats, mean: bool) -> Floats:
        """Replace the `sampled` values by true means, where a cell is as wide as a pixel.

        Zones are blended only in a quantity that is itself a `mean`, such as a bed or a source.
        """
        self._warn_if_apart(mesh)
        polygons = self._polygons(mesh, cells)
        wide = self._widths(polygons) >= 1 - _NEGLIGIBLE
        if not wide.any() or (self.method == "nearest" and not mean):
            return sampled
        means, shares = self._pixel_means(polygons.subset(np.flatnonzero(wide)))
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

    def _warn_if_apart(self, mesh: Mesh) -> None:
        box = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
        corners = np.column_stack([box[[0, 0, 1, 1], 0], box[[0, 1, 0, 1], 1]])
        x, y = self._on_grid(*transformed(corners, mesh._record.crs, self._wkt, "The mesh").T)
        rims = (x, _rim(self.x)), (y, _rim(self.y))
        if any(at.max() < rim[0] or at.min() > rim[1] for at, rim in rims):
            warn(
                f"The raster, which covers {self._extent()}, misses the whole mesh, from "
                f"{place(box[0])} to {place(box[1])}. Every cell gets its fill."
            )

    def _pixel_means(self, cells: Polygons) -> tuple[Floats, Floats]:
        return pixel_means(cells, (self.x, self.y), self.values, self.method == "linear")

    def _lookup(self, x: Floats, y: Floats) -> tuple[Floats, Mask]:
        """Return the values, with NaN for no data, and which points are outside."""
        across, up = _bracket(self.x, x), _bracket(self.y, y)
        values = self._linear(across, up) if self.method == "linear" else self._nearest(across, up)
        return values, across.outside | up.outside

    def _nearest_known(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the value of the nearest cell that has one, and how far its centre is."""
        tree, shore = self._shore
        distances, nearest = tree.query(np.column_stack([x, y]))
        return shore[nearest], distances

    def _linear(self, across: "_Bracket", up: "_Bracket") -> Floats:
        corners, weights = self._around(across, up)
        values = np.einsum("kn,kn->n", corners, weights)
        # Beside a hole, a point on a cell that has data takes the neighbours that have data too.
        near = np.flatnonzero(np.isnan(values))
        if len(near):
            near = near[~np.isnan(self._nearest(across.part(near), up.part(near)))]
            corners, weights = corners[:, near], weights[:, near]
            weights[np.isnan(corners)] = 0
            values[near] = np.nansum(corners * weights, axis=0) / weights.sum(axis=0)
        return values

    def _around(self, across: "_Bracket", up: "_Bracket") -> tuple[Floats, Floats]:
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
        x, y = self._on_map(np.repeat(_rim(self.x), 2), np.tile(_rim(self.y), 2)).T
        system = f" in {crs_name(self._wkt)}" if self._wkt else ""
        return f"x = {span(x)}, y = {span(y)}{system}"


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
