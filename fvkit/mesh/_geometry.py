"""Sizes, centres and normals.

Everything is computed from differences between the vertices of one cell. That keeps it accurate
far from the origin, and makes a periodic face need no special case.

Points are fetched ahead of the arithmetic, a batch at a time. A mesher scatters them in memory, and
only a bare loop of loads waits for many at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, frozen
from fvkit._jit.compiler import compiled
from fvkit.mesh._topology import Topology, batches


@dataclass(frozen=True, eq=False)
class CellGeometry:
    """The measures of every cell."""

    volumes: Floats
    shifts: Floats  # from the cell's first vertex to its centroid
    diameters: Floats  # of the bounding box
    degenerate: Mask  # no volume, up to the rounding of the coordinates


class HalfFaces(NamedTuple):
    """Faces as their own cells see them."""

    areas: Floats
    normals: Floats  # of unit length, out of the cell
    arms: Floats  # from the cell's centroid to the middle of the face


def dot(a: Floats, b: Floats) -> Floats:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def cross(a: Floats, b: Floats) -> Floats:
    """Cross products along the last axis, which are zero in 1D."""
    return a[..., 0] * b[..., -1] - a[..., -1] * b[..., 0]


def rounding(points: Floats) -> float:
    """How far a point may be from where it was meant to be, because it is stored as a float."""
    return 4 * float(np.spacing(max(points.max(), -points.min())))


def orient(points: Floats, offsets: Indices, vertices: Indices) -> CellGeometry:
    """Measure the cells, and put their `vertices` anticlockwise (left to right) in place."""
    if points.shape[1] == 1:
        pairs = vertices.reshape(-1, 2)
        backwards = points[pairs[:, 0], 0] > points[pairs[:, 1], 0]
        pairs[backwards] = pairs[backwards, ::-1]
        volumes = diameters = points[pairs[:, 1], 0] - points[pairs[:, 0], 0]
        shifts, widths = volumes[:, None] / 2, volumes
    else:
        volumes, shifts, diameters = _orient_polygons(points, offsets, vertices)
        widths = volumes / np.maximum(diameters, np.finfo(float).tiny)
    degenerate = widths <= 1e-13 * diameters + rounding(points)
    thin = np.flatnonzero(degenerate)  # only these need the rounding at their own position
    noise = np.spacing(np.abs(points[vertices[offsets[thin]]])).sum(axis=1)
    degenerate[thin] = widths[thin] <= 1e-13 * diameters[thin] + noise
    return CellGeometry(*map(frozen, (volumes, shifts, diameters, degenerate)))


def measure_half_faces(
    points: Floats, topology: Topology, cells: CellGeometry, halves: Indices
) -> HalfFaces:
    """Measure the half-faces with the given numbers."""
    if topology.dim == 1:
        normals = np.where(halves % 2, 1.0, -1.0)[:, None]
        return HalfFaces(np.ones(len(halves)), normals, normals * cells.shifts[halves // 2])
    size = len(halves)
    areas, normals, arms = np.empty(size), np.zeros((size, 2)), np.empty((size, 2))
    polygons = topology.offsets, topology.vertices, topology.cells, cells.shifts
    for batch in batches(size):
        some = np.array(halves[batch], np.int32)
        starts = points.take(topology.vertices.take(some), axis=0)
        _measure_edges(points, *polygons, some, starts, areas[batch], normals[batch], arms[batch])
    return HalfFaces(areas, normals, arms)


def _orient_polygons(
    points: Floats, offsets: Indices, vertices: Indices
) -> tuple[Floats, Floats, Floats]:
    n_cells = len(offsets) - 1
    volumes, shifts, diameters = np.empty(n_cells), np.empty((n_cells, 2)), np.empty(n_cells)
    for batch in batches(n_cells):
        bounds = offsets[batch.start : batch.stop + 1]
        rings = vertices[bounds[0] : bounds[-1]]
        measures = volumes[batch], shifts[batch], diameters[batch]
        # Measuring again makes the result that of the cells as they are stored, to the last bit.
        for _ in range(2):
            if not _orient_rings(points.take(rings, axis=0), bounds - bounds[0], rings, *measures):
                break
    return volumes, shifts, diameters


@compiled
def _orient_rings(
    corners: Floats,
    offsets: Indices,
    vertices: Indices,
    volumes: Floats,
    shifts: Floats,
    diameters: Floats,
) -> bool:
    """Return whether any cell had to be turned."""
    turned = False
    for cell in range(len(volumes)):
        start, stop = offsets[cell], offsets[cell + 1]
        x0, y0 = corners[start, 0], corners[start, 1]
        ax = ay = doubled = moment_x = moment_y = west = east = south = north = 0.0
        for corner in range(start + 1, stop):
            bx, by = corners[corner, 0] - x0, corners[corner, 1] - y0
            wedge = ax * by - ay * bx
            doubled += wedge
            moment_x += wedge * (ax + bx)
            moment_y += wedge * (ay + by)
            west, east, south, north = min(west, bx), max(east, bx), min(south, by), max(north, by)
            ax, ay = bx, by
        volumes[cell] = abs(doubled) / 2
        diameters[cell] = np.sqrt((east - west) ** 2 + (north - south) ** 2)
        if abs(doubled) > 1e-14 * diameters[cell] ** 2:
            shifts[cell, 0], shifts[cell, 1] = moment_x / (3 * doubled), moment_y / (3 * doubled)
        else:
            shifts[cell, 0], shifts[cell, 1] = (west + east) / 2, (south + north) / 2
        if doubled < 0:
            turned = True
            for step in range(1, (stop - start + 1) // 2):
                a, b = start + step, stop - step
                vertices[a], vertices[b] = vertices[b], vertices[a]
    return turned


@compiled
def _measure_edges(
    points: Floats,
    offsets: Indices,
    vertices: Indices,
    cells: Indices,
    shifts: Floats,
    halves: Indices,
    starts: Floats,
    areas: Floats,
    normals: Floats,
    arms: Floats,
) -> None:
    for row in range(len(halves)):
        half = halves[row]
        cell = cells[half]
        origin, ax, ay = vertices[offsets[cell]], starts[row, 0], starts[row, 1]
        b = vertices[half + 1] if half + 1 < offsets[cell + 1] else origin
        dx, dy = points[b, 0] - ax, points[b, 1] - ay
        areas[row] = np.sqrt(dx * dx + dy * dy)
        if areas[row] > 0:
            normals[row, 0], normals[row, 1] = dy / areas[row], -dx / areas[row]
        arms[row, 0] = (ax - points[origin, 0]) + dx / 2 - shifts[cell, 0]
        arms[row, 1] = (ay - points[origin, 1]) + dy / 2 - shifts[cell, 1]
