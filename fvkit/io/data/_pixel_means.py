"""Means of a raster over the cells of a mesh, by the areas that they share with its pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.mesh._topology import ranges


@dataclass(frozen=True, eq=False)
class Polygons:
    """Some cells of a mesh, in a raster's coordinates."""

    corners: Floats  # of each in turn
    offsets: Indices

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest coordinates of each."""
        starts = self.offsets[:-1]
        return np.minimum.reduceat(self.corners, starts), np.maximum.reduceat(self.corners, starts)

    def subset(self, rows: Indices) -> "Polygons":
        sizes = self.offsets[rows + 1] - self.offsets[rows]
        corners = self.corners[ranges(self.offsets[rows], sizes)[0]]
        return Polygons(corners, np.append(0, np.cumsum(sizes)))


def edges_of(c: Floats) -> Floats:
    """The edges of the pixels that have the centres `c`."""
    return np.concatenate(
        [[1.5 * c[0] - c[1] / 2], (c[1:] + c[:-1]) / 2, [1.5 * c[-1] - c[-2] / 2]]
    )


def pixel_means(
    cells: Polygons,
    centers: tuple[Floats, Floats],
    values: Floats,
    sloped: bool,
    box: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return each cell's mean over the pixels with data, and the share of it that they cover.

    A pixel counts by the area that it shares with the cell. If `sloped`, it has minmod slopes, so
    that a plane is exact, while a step stays sharp and a whole pixel counts as its own value.
    Given the two corners of a `box`, only what lies in that counts.
    """
    edges = [edges_of(c) for c in centers]
    if box is not None:
        edges = [np.clip(each, *ends) for each, ends in zip(edges, box.T, strict=True)]
    offsets, size = np.array(cells.offsets, np.int64), len(cells.offsets) - 1
    means, shares = np.full(size, np.nan), np.zeros(size)
    x, y = centers
    _integrate(cells.corners, offsets, x, y, edges[0], edges[1], values, sloped, means, shares)
    # The slope of a pixel on the rim could lead out of the range of the data.
    return np.clip(means, np.nanmin(values), np.nanmax(values)), shares


@compiled
def _integrate(
    corners: Floats,
    offsets: Indices,
    x: Floats,
    y: Floats,
    x_edges: Floats,
    y_edges: Floats,
    values: Floats,
    sloped: bool,
    means: Floats,
    shares: Floats,
) -> None:
    for cell in range(len(means)):
        start, size = offsets[cell], offsets[cell + 1] - offsets[cell]
        # A cut adds at most half as many corners again.
        whole, strip, piece, spare = np.empty((4, 6 * size, 2))
        x0, y0 = corners[start, 0], corners[start, 1]
        for k in range(size):
            whole[k, 0], whole[k, 1] = corners[start + k, 0] - x0, corners[start + k, 1] - y0
        full_area = _moments(whole, size)[0]
        covered, excess, base = 0.0, 0.0, np.nan
        first_row, end_row = _reach(whole, size, 1, y0, y_edges)
        for j in range(first_row, end_row):
            n = _between(whole, size, 1, y_edges[j] - y0, y_edges[j + 1] - y0, spare, strip)
            first_column, end_column = _reach(strip, n, 0, x0, x_edges)
            for i in range(first_column, end_column):
                m = _between(strip, n, 0, x_edges[i] - x0, x_edges[i + 1] - x0, spare, piece)
                area, moment_x, moment_y = _moments(piece, m)
                if np.isnan(values[j, i]) or area / full_area < 1e-13:
                    continue
                if np.isnan(base):  # so that a constant comes back exactly
                    base = values[j, i]
                covered += area
                excess += area * (values[j, i] - base)
                if sloped:
                    excess += _slope(values[j], x, i) * (moment_x - area * (x[i] - x0))
                    excess += _slope(values[:, i], y, j) * (moment_y - area * (y[j] - y0))
        if covered:
            means[cell], shares[cell] = base + excess / covered, covered / full_area


@compiled
def _reach(polygon: Floats, size: int, axis: int, origin: float, edges: Floats) -> tuple[int, int]:
    """Return the range of the pixels that a polygon reaches along an axis."""
    low, high = np.inf, -np.inf
    for k in range(size):
        low, high = min(low, polygon[k, axis]), max(high, polygon[k, axis])
    first, end = np.searchsorted(edges, low + origin), np.searchsorted(edges, high + origin)
    return max(int(first) - 1, 0), min(int(end), len(edges) - 1)


@compiled
def _between(
    polygon: Floats, size: int, axis: int, low: float, high: float, spare: Floats, out: Floats
) -> int:
    """Clip a polygon to a band (Sutherland and Hodgman, 1974). Return the number of corners."""
    return _clip(spare, _clip(polygon, size, axis, low, 1.0, spare), axis, high, -1.0, out)


@compiled
def _clip(polygon: Floats, size: int, axis: int, bound: float, side: float, out: Floats) -> int:
    count, last = 0, size - 1
    for k in range(size):
        before, here = side * (polygon[last, axis] - bound), side * (polygon[k, axis] - bound)
        if (before < 0) != (here < 0):
            start, end = polygon[last, 1 - axis], polygon[k, 1 - axis]
            out[count, axis] = bound
            out[count, 1 - axis] = start + (end - start) * before / (before - here)
            count += 1
        if here >= 0:
            out[count, 0], out[count, 1] = polygon[k, 0], polygon[k, 1]
            count += 1
        last = k
    return count


@compiled
def _moments(polygon: Floats, size: int) -> tuple[float, float, float]:
    """Return the integrals of 1, x and y over a polygon."""
    area = moment_x = moment_y = 0.0
    x0, y0 = polygon[0, 0], polygon[0, 1]
    for k in range(2, size):
        x1, y1, x2, y2 = polygon[k - 1, 0], polygon[k - 1, 1], polygon[k, 0], polygon[k, 1]
        triangle = ((x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)) / 2
        area += triangle
        moment_x += triangle * (x0 + x1 + x2) / 3
        moment_y += triangle * (y0 + y1 + y2) / 3
    return area, moment_x, moment_y


@compiled
def _slope(values: Floats, centers: Floats, index: int) -> float:
    """Return the gentler of the two nearest slopes, or 0 at an extremum or beside a hole."""
    if len(values) == 2:
        left = right = (values[1] - values[0]) / (centers[1] - centers[0])
    else:
        k = min(max(index, 1), len(values) - 2)
        left = (values[k] - values[k - 1]) / (centers[k] - centers[k - 1])
        right = (values[k + 1] - values[k]) / (centers[k + 1] - centers[k])
    if not left * right > 0:
        return 0.0
    return float(left if abs(left) < abs(right) else right)
