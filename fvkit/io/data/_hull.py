"""The region that scattered points cover, and linear interpolation in it.

Coordinates here are measured from the mean of the points, so that map offsets cost no digits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Mask
from fvkit.errors import InputError
from fvkit.mesh._ordering import locality_order

# Points are on one line if they stray from it by less than this fraction of its length.
_STRAIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class Segment:
    """The hull of points that lie on one line."""

    points: Floats
    direction: Floats
    slack: float

    def holds(self, queries: Floats) -> Mask:
        """Tell which queries are on the segment."""
        known, along = self.points @ self.direction, queries @ self.direction
        nearest = np.outer(np.clip(along, known.min(), known.max()), self.direction)
        return np.hypot(*(queries - nearest).T) <= self.slack

    def interpolate(self, values: Floats, queries: Floats) -> Floats:
        """Interpolate at queries that the hull holds."""
        known = self.points @ self.direction
        order = np.argsort(known)
        return np.interp(queries @ self.direction, known[order], values[order])


@dataclass(frozen=True, eq=False)
class Polygon:
    """The convex hull of points that cover an area."""

    points: Floats
    slack: float

    def holds(self, queries: Floats) -> Mask:
        """Tell which queries are in the polygon or on its edge."""
        bearings, normals, distances = self._sides
        side = np.searchsorted(bearings, np.arctan2(queries[:, 1], queries[:, 0]), side="right") - 1
        return np.einsum("ij,ij->i", queries, normals[side]) <= distances[side] + self.slack

    def interpolate(self, values: Floats, queries: Floats) -> Floats:
        """Interpolate on the Delaunay triangles, at queries that the hull holds."""
        # Round-off lines a straight side with slivers that join distant points. Looking for each
        # triangle a hair nearer the middle passes them by, and catches points just outside.
        inward = queries * (1 - 2 * self.slack / self._sides[2].min())
        order = locality_order(inward)  # each search starts where the last one ended
        triangles = np.empty(len(queries), dtype=np.intp)
        triangles[order] = self._triangulation.find_simplex(inward[order], tol=1e-9)
        if (triangles < 0).any():
            raise InputError('The points are too uneven to triangulate. Pass method="nearest".')
        vertices = self._triangulation.simplices[triangles]
        a, b, c = (self.points[vertex] - queries for vertex in vertices.T)
        areas, corners = np.array([_cross(b, c), _cross(c, a), _cross(a, b)]), values[vertices.T]
        interpolated = (areas / areas.sum(axis=0) * corners).sum(axis=0)
        return np.clip(interpolated, corners.min(axis=0), corners.max(axis=0))

    @cached_property
    def _sides(self) -> tuple[Floats, Floats, Floats]:
        """For each side: the bearing of its start, its normal and its distance from the middle."""
        from scipy.spatial import ConvexHull

        starts = self.points[ConvexHull(self.points).vertices]
        bearings = np.arctan2(starts[:, 1], starts[:, 0])
        starts = starts[np.argsort(bearings)]
        dx, dy = (np.roll(starts, -1, axis=0) - starts).T
        normals = np.column_stack([dy, -dx]) / np.hypot(dx, dy)[:, None]
        return np.sort(bearings), normals, np.einsum("ij,ij->i", starts, normals)

    @cached_property
    def _triangulation(self) -> Any:
        from scipy.spatial import Delaunay

        return Delaunay(self.points)


def hull_of(points: Floats, round_off: float) -> Segment | Polygon:
    """Return the convex hull of points whose mean is zero and which are known to `round_off`."""
    radii = np.hypot(*points.T)
    radius = radii.max()
    if radius == 0:
        return Segment(points, np.array([1.0, 0.0]), round_off)
    direction = points[radii.argmax()] / radius
    width = np.abs(_cross(points, direction)).max()
    slack = 1e-11 * radius + round_off
    if width <= _STRAIGHT * radius + 8 * slack:
        return Segment(points, direction, 2 * width + slack)
    return Polygon(points, slack)


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
