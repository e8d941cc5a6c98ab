"""Uniform refinement."""

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit.mesh._assembly import Ragged, refuse_too_many
from fvkit.mesh._geometry import cross
from fvkit.mesh._groups import faces_between
from fvkit.mesh._mesh import Mesh, check_mesh
from fvkit.mesh._topology import Topology, connect, ranges

# How far the middle of a cell must be from the line of each side, relative to the cell's width.
_VISIBLE = 1e-3


def refine(mesh: Mesh) -> Mesh:
    """Halve every face, or every cell in 1D."""
    refuse_too_many(check_mesh(mesh).n_cells * 2**mesh.dim)
    return _refine_intervals(mesh) if mesh.dim == 1 else _refine_polygons(mesh)


def _refine_intervals(mesh: Mesh) -> Mesh:
    ends = mesh.cell_vertices.reshape(-1, 2)
    middles = len(mesh.points) + np.arange(mesh.n_cells)
    cells = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
    groups = {name: mesh.face_vertices[faces] for name, faces in mesh.face_groups.items()}
    means, parents = Ragged(mesh.cell_offsets, mesh.cell_vertices), np.arange(len(cells)) // 2
    return _rejoined(_child(mesh, means, cells, parents, groups), *mesh._topology.seams())


def _refine_polygons(mesh: Mesh) -> Mesh:
    shapes, parents = _star_shaped(mesh)
    sizes = np.diff(shapes.offsets)
    edges = shapes.ends(shapes.face_halves[:, 0])
    polygons = np.flatnonzero(sizes > 3)
    means = Ragged.of_sizes(
        np.concatenate([np.full(len(edges), 2), sizes[polygons]]),
        np.concatenate([edges.ravel(), shapes.vertices[shapes.halves_of(polygons)[0]]]),
    )
    cells, owners = _quartered(shapes, len(mesh.points))
    groups = {
        name: _halved(shapes, mesh.face_vertices[faces], len(mesh.points))
        for name, faces in mesh.face_groups.items()
    }
    seams = (_halved(shapes, side, len(mesh.points)) for side in mesh._topology.seams())
    return _rejoined(_child(mesh, means, cells, parents[owners], groups), *seams)


def _rejoined(fine: Mesh, kept: Indices, dropped: Indices) -> Mesh:
    if len(kept) == 0:
        return fine
    return fine._joined(faces_between(fine._topology, kept), faces_between(fine._topology, dropped))


def _quartered(shapes: Topology, n_points: int) -> tuple[Ragged, Indices]:
    """A cell at each corner and one more amid each triangle, with the cell that each comes from."""
    sizes, firsts = np.diff(shapes.offsets), shapes.offsets[:-1]
    after = n_points + shapes.faces
    before = np.roll(after, 1)
    before[firsts] = after[shapes.offsets[1:] - 1]
    centers = np.where(sizes > 3, n_points + len(shapes.face_halves) + np.cumsum(sizes > 3) - 1, -1)
    rows = np.column_stack([shapes.vertices, after, centers[shapes.cells], before])
    triangles = np.flatnonzero(sizes == 3)
    inner = np.column_stack([after[firsts[triangles, None] + np.arange(3)], centers[triangles]])
    rows = np.insert(rows, firsts[triangles] + 3, inner, axis=0)
    owners = np.insert(shapes.cells, firsts[triangles] + 3, triangles)
    return Ragged.of_sizes((rows >= 0).sum(axis=1), rows[rows >= 0]), owners


def _halved(shapes: Topology, ends: Indices, n_points: int) -> Indices:
    middles = n_points + faces_between(shapes, ends)
    return np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)


def _child(
    mesh: Mesh,
    means: Ragged,
    cells: Ragged | Indices,
    parents: Indices,
    face_groups: dict[str, Indices],
) -> Mesh:
    """Build the fine mesh, whose new points are the means of the vertex lists in `means`."""

    def extended(values: Floats) -> Floats:
        return np.concatenate([values, _means(values, means)])

    return Mesh(
        extended(mesh.points),
        cells,
        {name: np.isin(parents, group) for name, group in mesh.cell_groups.items()},
        face_groups,
        cell_data={name: values[parents] for name, values in mesh.cell_data.items()},
        point_data={name: extended(values) for name, values in mesh.point_data.items()},
        weld=False,
    )


def _means(values: Floats, lists: Ragged) -> Floats:
    sums = np.add.reduceat(values[lists.vertices], lists.offsets[:-1])
    return (sums.T / np.diff(lists.offsets)).T


def _star_shaped(mesh: Mesh) -> tuple[Topology, Indices]:
    """Undo periodic joins, and triangulate the cells that hide a side from their middle."""
    topology, sizes = mesh._topology, np.diff(mesh.cell_offsets)
    hiding = _hides_a_side(mesh)
    parents, vertices = np.flatnonzero(~hiding), topology.vertices[~hiding[topology.cells]]
    sizes = sizes[parents]
    if hiding.any():
        triangles, owners = _triangulated(mesh, np.flatnonzero(hiding))
        parents = np.concatenate([parents, owners])
        sizes = np.concatenate([sizes, np.full(len(owners), 3)])
        order = np.argsort(parents, kind="stable")
        corners = ranges((np.cumsum(sizes) - sizes)[order], sizes[order])[0]
        vertices = np.concatenate([vertices, triangles.ravel()])[corners]
        parents, sizes = parents[order], sizes[order]
    offsets = Ragged.of_sizes(sizes, vertices).offsets
    return connect(2, offsets.astype(np.int32), vertices.astype(np.int32))[0], parents


def _hides_a_side(mesh: Mesh) -> Mask:
    topology, sizes = mesh._topology, np.diff(mesh.cell_offsets)
    halves = np.flatnonzero(sizes[topology.cells] > 3)
    cells = topology.cells[halves]
    start, end = mesh.points[topology.ends(halves).T]
    middles = _means(mesh.points, Ragged(topology.offsets, topology.vertices))[cells]
    widths = (mesh.volumes / mesh._geometry.diameters)[cells]
    least = _VISIBLE * widths * np.linalg.norm(end - start, axis=1)
    return np.bincount(cells[cross(end - start, middles - start) < least], minlength=len(sizes)) > 0


def _triangulated(mesh: Mesh, cells: Indices) -> tuple[Indices, Indices]:
    """Cut `cells` into triangles between their own vertices; also return the cell of each."""
    import shapely

    halves, owners = mesh._topology.halves_of(cells)
    vertices = mesh.cell_vertices[halves]
    origins = mesh.centroids[cells[owners]]
    # The third coordinate carries each vertex's number through the triangulation.
    rings = shapely.linearrings(*(mesh.points[vertices] - origins).T, vertices, indices=owners)
    pieces = shapely.constrained_delaunay_triangles(shapely.polygons(rings))
    triangles, owners = shapely.get_parts(pieces, return_index=True)
    corners = shapely.get_coordinates(triangles, include_z=True)[:, 2].reshape(-1, 4)
    return corners[:, :3].astype(np.int32), cells[owners]
