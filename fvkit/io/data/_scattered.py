"""Values at scattered points, or along a profile."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, choice, place
from fvkit._nodata import refuse_absurd, warn_of_codes
from fvkit.errors import InputError
from fvkit.io.data._hull import Polygon, Segment, hull_of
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
from fvkit.mesh._crs import as_pyproj, checked_crs, differ, from_mesh, transformed

# With more points than this in and round a cell, a Gauss rule misses their detail. By dimension.
_DENSE = {1: 2, 2: 12}
_NODATA_REMEDY = "leave it out, or read the file with missing={}"


@dataclass(frozen=True, eq=False, repr=False)
class Scattered:
    """A function of position, given by values at points. Call it as ``data(x, y)``.

    It is defined on the convex hull of the points, which is a segment if they lie on one line.
    A profile is called as ``data(x)``, and on a 2D mesh it is the same for every y.

    Parameters
    ----------
    points : array_like
        Coordinates, with shape (n, 2), or (n,) for a profile along x. Any order will do.
    values : array_like
        One for each point.
    method : {"linear", "nearest"}
        Linear interpolation on Delaunay triangles, or the value of the nearest point.
    fill : float or "nearest", optional
        What a point outside the hull gets. By default that is an error.
    duplicates : {"error", "mean"}
        What to do where one point has different values. Exact repeats always count once.
    crs : str, int or pyproj.CRS, optional
        The coordinate system. A model whose mesh is in another transforms its points to this.
    """

    points: Floats
    values: Floats
    _: KW_ONLY
    method: Literal["linear", "nearest"] = "linear"
    fill: Fill = None
    duplicates: Literal["error", "mean"] = "error"
    crs: Any = None

    def __post_init__(self) -> None:
        choice(self.method, "method", ("linear", "nearest"))
        points, values = finite(self.points, "points"), finite(self.values, "values")
        n = values.size
        if values.ndim != 1 or not n or points.shape not in ((n,), (n, 1), (n, 2)):
            raise InputError(
                "points must have shape (n, 2), or (n,) for a profile, and values shape (n,), but "
                f"they have {points.shape} and {values.shape}. Use np.column_stack([x, y])."
            )
        refuse_absurd(points, lambda _: "A coordinate", "Leave that point out.")
        refuse_absurd(values, lambda row: f"values[{row}]", f"Either {_NODATA_REMEDY}.")
        for axis, coordinates in zip("xy", points.reshape(n, -1).T, strict=False):
            warn_of_codes(coordinates, f"The coordinate {axis}", "leave those points out")
        warn_of_codes(values, "The set of points", _NODATA_REMEDY)
        points, values = distinct(
            points.reshape(n, -1), values, self.duplicates, lambda row: f"points[{row}]"
        )
        settle(self, points=points, values=values, fill=checked_fill(self.fill))
        settle(self, crs=as_pyproj(checked_crs(self.crs)))

    # variables_of passes y only on a 2D mesh, because it has a default.
    def __call__(self, x: ArrayLike, y: ArrayLike | None = None) -> Any:
        """Return the values at points, in the shape of `x` and `y`."""
        fill = "nearest" if record(self) and self.fill is None else self.fill
        dim = self.points.shape[1]
        if y is None and dim == 2:
            raise InputError(
                "These points have x and y, but only x was given, as on a 1D mesh. Give a profile "
                "of x and values, or take a section, as in `lambda x: data(x, 0.0)`."
            )
        x, y, shape = queries(x, 0.0 if y is None else y)
        wanted = np.column_stack(from_mesh(x, y, checked_crs(self.crs))[:dim])
        local = self._local(wanted)
        inside = self._hull.holds(local)
        if fill is None and not inside.all():
            raise self._outside(wanted[~inside], len(wanted))
        values = np.full(len(x), fill if isinstance(fill, float) else np.nan)
        if self.method == "linear" and inside.any():
            values[inside] = self._hull.interpolate(self.values, local[inside])
        elif self.method == "nearest":
            values[inside] = np.nan
        if (rest := np.isnan(values)).any():
            values[rest] = self.values[self._tree.query(local[rest])[1]]
        return values.reshape(shape)[()]

    def __repr__(self) -> str:
        return f"<Scattered of {len(self.values):,} values, {span(self.values)}; {self._extent()}>"

    def _divisions(self, mesh: Mesh, cells: Indices) -> Floats:
        dim = self.points.shape[1]
        if len(self.values) <= _DENSE[dim] or dim > mesh.dim:
            return np.zeros(len(cells))
        middles, halves = mesh.centroids[cells], extents(mesh, cells) / 2
        if differ(*(systems := (mesh._record.crs, checked_crs(self.crs)))):
            middles, ends = (
                transformed(p, *systems, "The mesh") for p in (middles, middles + halves)
            )
            halves = ends - middles
        middles, reach = self._local(middles[:, :dim]), np.linalg.norm(halves[:, :dim], axis=1)
        counts = self._tree.query_ball_point(middles, reach, return_length=True)
        return np.where(counts > _DENSE[dim], 2 * counts if dim == 1 else np.sqrt(counts), 0)

    def _local(self, points: Floats) -> Floats:
        """Measure from the middle of the data, with a profile laid along the x axis."""
        return np.pad(points - self._middle, ((0, 0), (0, 2 - points.shape[1])))

    @cached_property
    def _middle(self) -> Floats:
        return self.points[0] + (self.points - self.points[0]).mean(axis=0)

    @cached_property
    def _hull(self) -> Segment | Polygon:
        return hull_of(self._local(self.points), round_off(self.points))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._hull.points, balanced_tree=False)

    def _outside(self, strays: Floats, total: int) -> InputError:
        on_a_line = self.points.shape[1] == 2 and isinstance(self._hull, Segment)
        shape = "lie on one line, with" if on_a_line else "span"
        return InputError(
            f"The point {place(strays[0])} is outside the hull of the data points, which {shape} "
            f"{self._extent()} ({len(strays):,} of {total:,} points are). {FILL_REMEDY}"
        )

    def _extent(self) -> str:
        axes = zip("xy", self.points.T, strict=False)
        return ", ".join(f"{axis} = {span(coordinates)}" for axis, coordinates in axes)


def distinct(
    points: Floats, values: Floats, duplicates: str, where: Callable[[int], str]
) -> tuple[Floats, Floats]:
    """Return each point once, in order of appearance. `where` names a row in messages."""
    choice(duplicates, "duplicates", ("error", "mean"))
    # Sorting one number for each point is much quicker, and usually shows that all differ.
    if np.diff(np.sort(points[:, 0] + np.pi * points[:, -1])).all():
        return points, values
    keys = points[:, 0] + 1j * points[:, -1]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    excess = values - values[firsts[groups]]
    if duplicates == "error" and excess.any():
        row = int(np.flatnonzero(excess)[0])
        first = firsts[groups[row]]
        raise InputError(
            f"{where(row)}: the point {place(points[row])} has the value {values[row]:.9g}, but "
            f'{values[first]:.9g} at {where(first)}. Keep one, or pass duplicates="mean".'
        )
    means = values[firsts] + np.bincount(groups, excess) / np.bincount(groups)
    order = np.argsort(firsts)
    return points[firsts[order]], means[order]
