"""Rasters from GDAL's formats. Large ones stay in their files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, choice, place
from fvkit.errors import InputError
from fvkit.io._gis.bands import open_band
from fvkit.io.data._pixel_means import Polygons, edges_of, pixel_means
from fvkit.io.data._raster import Raster
from fvkit.io.data._sampling import settle

_READ_WHOLE = 2**22  # pixels
_TILE = 2048
_MARGIN = 2  # pixels round a window, for interpolation and slopes
_SEARCH_MARGINS = (16, 128, 1024, 3072)  # for the nearest pixel that has data


def read_band(file: Path, band: Any, codes: list[float], crs: Any, **options: Any) -> Raster:
    """Read a raster, given the `options` of `Raster`."""
    values, matrix, stated = open_band(file, band, codes)
    options["crs"] = stated if crs is None else crs
    spans, origin = matrix[:, :2], matrix[:, 2]
    if spans[0, 1] or spans[1, 0]:  # count rows from the bottom, as for any other grid
        origin, spans = origin + spans[:, 1] * values.shape[0], spans * [1, -1]
        values = replace(values, _steps=(-1, 1))
    rotated = np.abs([spans[0, 1], spans[1, 0]]).max() > 1e-12 * np.abs(spans).max()
    steps = np.linalg.norm(spans, axis=0) if rotated else np.diag(spans)
    # Halving a lone row or column keeps its width known.
    x, y = (
        (0 if rotated else start) + step * (np.arange(n) + 0.5 if n > 1 else np.array([0.25, 0.75]))
        for start, step, n in zip(origin, steps, values.shape[::-1], strict=True)
    )
    if min(values.shape) > 1 and np.prod(values.shape) > _READ_WHOLE:
        rows, columns = (1 if step > 0 else -1 for step in steps[::-1])
        x, y, band = (
            x[::columns],
            y[::rows],
            replace(values, _steps=(rows * values._steps[0], columns)),
        )
        kind: Any = WindowedRaster
    else:
        kind, band = Raster, values[:, :]
        for axis in np.flatnonzero(np.array(values.shape) == 1):
            band = band.repeat(2, axis=axis)
    try:
        axes = np.column_stack([spans / steps, origin]) if rotated else None
        return kind(x, y, band, axes=axes, **options)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


@dataclass(frozen=True, eq=False, repr=False)
class WindowedRaster(Raster):
    """A raster whose `values` are a `Band`. It holds one tile at a time."""

    def __post_init__(self) -> None:
        choice(self.method, "method", ("linear", "nearest"))
        settle(self, x=self.x, y=self.y)
        self._settle_options()

    def _lookup(self, x: Floats, y: Floats) -> tuple[Floats, Any]:
        values, outside = np.empty(len(x)), np.empty(len(x), bool)
        for rows in self._by_tile(x, y):
            tile = self._window(x[rows], y[rows], _MARGIN)
            values[rows], outside[rows] = tile._lookup(x[rows], y[rows])
        return values, outside

    def _nearest_known(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        values, distances = np.empty(len(x)), np.empty(len(x))
        pixel = min(self.x[1] - self.x[0], self.y[1] - self.y[0])
        x, y = np.clip(x, self.x[0], self.x[-1]), np.clip(y, self.y[0], self.y[-1])
        for rows in self._by_tile(x, y):
            for margin in _SEARCH_MARGINS:
                tile = self._window(x[rows], y[rows], margin)
                if np.isnan(tile.values).all():
                    continue
                values[rows], distances[rows] = tile._nearest_known(x[rows], y[rows])
                rows = rows[distances[rows] > margin * pixel]
                if len(rows) == 0 or tile.values.shape == self.values.shape:
                    break
            else:
                raise InputError(
                    f"The raster has no data within {margin:,} pixels of its point "
                    f'{place((x[rows[0]], y[rows[0]]))}, which is too far for fill="nearest". '
                    "Check the coordinates, or fill with a number."
                )
        return values, distances

    def _pixel_means(self, cells: Polygons) -> tuple[Floats, Floats]:
        """Sum over tiles, so that even a cell wider than memory is exact."""
        (low, high), edges = cells.bounds, (edges_of(self.x), edges_of(self.y))
        means, shares = np.zeros(len(low)), np.zeros(len(low))
        cuts = [
            np.append(edges[axis][first:last:_TILE], edges[axis][last])
            for axis in (0, 1)
            for first, last in [self._range(axis, low[:, axis].min(), high[:, axis].max(), 1)]
        ]
        for j, i in product(range(len(cuts[1]) - 1), range(len(cuts[0]) - 1)):
            box = np.array([cuts[0][i : i + 2], cuts[1][j : j + 2]]).T
            rows = np.flatnonzero(((high > box[0]) & (low < box[1])).all(axis=1))
            if len(rows) == 0:
                continue
            reach = np.clip([low[rows].min(axis=0), high[rows].max(axis=0)], *box)
            tile = self._window(reach[:, 0], reach[:, 1], _MARGIN)
            if not np.isnan(tile.values).all():
                grid, sloped = (tile.x, tile.y), self.method == "linear"
                mean, share = pixel_means(cells.subset(rows), grid, tile.values, sloped, box)
                rows, mean, share = rows[share > 0], mean[share > 0], share[share > 0]
                shares[rows] += share
                means[rows] += (mean - means[rows]) * (share / shares[rows])
        return means, shares

    def _by_tile(self, x: Floats, y: Floats) -> Iterator[Indices]:
        """Yield the points of each tile that has any."""
        keys = np.searchsorted(self.y[_TILE::_TILE], y) * (len(self.x) // _TILE + 1)
        keys += np.searchsorted(self.x[_TILE::_TILE], x)
        for key in np.flatnonzero(np.bincount(keys)):
            yield np.flatnonzero(keys == key)

    def _range(self, axis: int, low: float, high: float, margin: int) -> tuple[int, int]:
        centers = (self.x, self.y)[axis]
        first, last = np.searchsorted(centers, [low, high]).tolist()
        return max(first - margin - 1, 0), min(last + margin + 1, len(centers))

    def _window(self, x: Floats, y: Floats, margin: int) -> Raster:
        """Read the window that holds some points. Unlike other rasters, it may have no data."""
        columns, rows = (
            slice(*self._range(axis, at.min(), at.max(), margin)) for axis, at in enumerate((x, y))
        )
        tile = object.__new__(Raster)
        values = np.ascontiguousarray(self.values[rows, columns])
        values.flags.writeable = False
        vars(tile).update(x=self.x[columns], y=self.y[rows], values=values)
        vars(tile).update(method=self.method, axes=self.axes)
        tile._check_values()
        return tile
