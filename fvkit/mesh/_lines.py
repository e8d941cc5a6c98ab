"""The faces that stand for a line, which need not follow them.

They are those whose path from centroid to centroid crosses it. So they leave no gap, and what
passes them is what passes the line.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fvkit._arguments import Floats, Indices, Mask, brief, positions, sum_by, unknown_name
from fvkit.errors import InputError
from fvkit.mesh._geometry import cross
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._partition.pieces import cut_slots
from fvkit.mesh._shapes import as_geometry

# In the shortest arm of any cell. It takes a line off the centres and faces that it runs through.
_SHIFT = np.array([0.83e-4, 0.56e-4])
_BEYOND = 0.01  # of its arm, by which the path through a boundary face goes on
_SAMPLES = 20_000  # along a line, for its length within the mesh


@dataclass(frozen=True, eq=False)
class FaceLine:
    """Faces in their order in the mesh, and their parts of a line."""

    faces: Indices
    signs: Floats  # 1 where the normal points to the line's right, and -1 where to its left
    widths: Floats  # of the face, as seen across the line
    points: Floats  # where the line is crossed
    vertices: Floats  # the same, counted in the line's vertices

    def subset(self, rows: Mask) -> "FaceLine":
        return FaceLine(*(values[rows] for values in vars(self).values()))


def line_points(where: Any) -> Any:
    """Turn a shapely line, or a polygon's outline, into its points. Leave anything else."""
    if not isinstance(where, shapely.Geometry):
        return where
    line = where.boundary if isinstance(where, shapely.Polygon) else where
    if isinstance(line, shapely.MultiLineString):
        line = shapely.line_merge(line, directed=True)
    if not isinstance(line, shapely.LineString):
        raise InputError(f"A line must be in one piece, but this is a {line.geom_type}.")
    return shapely.get_coordinates(line)


def faces_along(mesh: Mesh, where: Any, name: str) -> FaceLine:
    """Find the faces of a face group, of a line of points, or in 1D of one point."""
    if isinstance(where, str):
        if where not in mesh.face_groups:
            raise InputError(f"{name}: {unknown_name(where, 'face group', mesh.face_groups)}")
        line = _of_group(mesh, mesh.face_groups[where])
    else:
        line = _of_points(mesh, vertices_of(mesh, where, name))
    line = line.subset(~np.isin(line.faces, mesh.boundary_faces[cut_slots(mesh)]))
    if not mesh._comm.any(len(line.faces)):
        raise InputError(
            f"{name} crosses no face: {brief(where)} is outside the mesh, or shorter than a cell."
        )
    return line


def length_within(mesh: Mesh, points: Floats) -> float:
    """How much of a line in 2D lies in the mesh."""
    along = np.append(0, np.cumsum(np.hypot(*np.diff(points, axis=0).T)))
    at = along[-1] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    samples = np.column_stack([np.interp(at, along, axis) for axis in points.T])
    return float(along[-1] * np.mean(mesh._comm.max(1.0 * (mesh.locate(samples) >= 0))))


def vertices_of(mesh: Mesh, where: Any, name: str) -> Floats:
    """The points of a line, which may be given as shapes in any coordinate system."""
    shape = as_geometry(where, mesh, name)
    points = positions(where if shape is None else line_points(shape), mesh.dim, name)
    if mesh.dim == 1:
        if len(points) != 1:
            raise InputError(f"{name} must be one point on a 1D mesh, not {brief(where)}.")
        return np.array([(points[0, 0], -1.0), (points[0, 0], 1.0)])
    if len(points) < 2:
        raise InputError(f"{name} must be a face group, or a line of two or more points.")
    return points


def _in_plane(vectors: Floats) -> Floats:
    return np.pad(vectors, ((0, 0), (0, 2 - vectors.shape[1])))


def _of_points(mesh: Mesh, points: Floats) -> FaceLine:
    # Each face has two legs: from its first cell to it, and from it to its second cell.
    halves, outer = mesh._topology.face_halves, mesh.face_cells[:, 1] < 0
    halves = np.append(halves[:, 0], np.where(outer, halves[:, 0], halves[:, 1]))
    arms, origin = _in_plane(mesh._half_faces(halves).arms), points[0]
    at_faces = _in_plane(mesh.centroids)[mesh._topology.cells[halves]] - origin + arms
    legs = arms * np.append(np.ones(len(outer)), np.where(outer, _BEYOND, -1.0))[:, None]
    starts = at_faces - legs * (np.arange(len(legs)) < len(outer))[:, None]
    shifted = points - origin + _SHIFT * mesh._comm.min(np.hypot(*arms.T).min())

    found = _crossings(starts, legs, np.arange(len(legs)), shifted, 0, len(points) - 1)
    rows, signs, vertices = (np.concatenate(part) for part in zip(*found, strict=True))
    faces, firsts, groups = np.unique(rows % mesh.n_faces, return_index=True, return_inverse=True)
    net, vertices = sum_by(groups, signs), vertices[firsts]
    tangents = np.diff(points, axis=0)[np.minimum(vertices.astype(int), len(points) - 2)]
    facing = np.abs(cross(_in_plane(mesh.face_normals[faces]), tangents)) / np.hypot(*tangents.T)
    crossed = [np.interp(vertices, np.arange(len(points)), axis) for axis in points.T[: mesh.dim]]
    line = FaceLine(faces, net, facing * mesh.face_areas[faces], np.column_stack(crossed), vertices)
    return line.subset(net != 0)


def _crossings(
    starts: Floats, legs: Floats, rows: Indices, points: Floats, first: int, last: int
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Which legs cross the line between two of its vertices, in which sense, and where."""
    part, ends = points[first : last + 1], (starts, starts + legs)
    near = (np.maximum(*ends) >= part.min(axis=0)) & (np.minimum(*ends) <= part.max(axis=0))
    starts, legs, rows = (values[near.all(axis=1)] for values in (starts, legs, rows))
    if last - first > 1 and len(rows):
        yield from _crossings(starts, legs, rows, points, first, (first + last) // 2)
        yield from _crossings(starts, legs, rows, points, (first + last) // 2, last)
        return
    p, q = points[first] - starts, points[last] - starts
    from_left, to_left = cross(p, q) > 0, cross(p - legs, q - legs) > 0
    before, after = cross(legs, p), cross(legs, q)
    met = (from_left != to_left) & ((before > 0) != (after > 0))
    yield (
        rows[met],
        np.where(from_left[met], 1.0, -1.0),
        first + before[met] / (before - after)[met],
    )


def _of_group(mesh: Mesh, faces: Indices) -> FaceLine:
    """A group has no direction. Crossing towards greater x or y counts, or out of a ring."""
    normals, centers = mesh.face_normals[faces], mesh.face_centers[faces]
    signs = np.sign(normals[:, 0])
    if mesh.dim == 2:
        ends = mesh._face_map.subset(faces).gather(mesh.points[mesh.face_vertices[faces]], True)
        if len(faces):
            chains = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(ends)))
            links = np.concatenate([_directed(chain) for chain in chains])
            nearest = shapely.STRtree(shapely.linestrings(links)).nearest(shapely.points(centers))
            signs = np.sign(cross(normals, links[nearest, 1] - links[nearest, 0]))
    return FaceLine(faces, signs, mesh.face_areas[faces], centers, np.zeros(len(faces)))


def _directed(chain: Any) -> Floats:
    """The pairs of ends of a chain's links."""
    points = shapely.get_coordinates(chain)
    x, y = points[-1] - points[0]
    forwards = shapely.is_ccw(chain) if chain.is_closed else (y > 0 if abs(y) >= abs(x) else x < 0)
    points = points if forwards else points[::-1]
    return np.stack([points[:-1], points[1:]], axis=1)
