"""The Voronoi diagram of a mesh's vertices, clipped to its domain.

The unclipped diagram and the borders (the boundary, and the faces that groups depend on) are drawn
on top of each other, and the cells are the loops of that drawing that lie within the domain.
"""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, frozen, place
from fvkit._jit.compiler import compiled
from fvkit.errors import MeshError
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._geometry import cross, dot, rounding
from fvkit.mesh._mesh import Mesh, check_mesh
from fvkit.mesh._ordering import inverse
from fvkit.mesh._segments import arranged, components, pair_keys

# Corners this close, relative to the spacing of the vertices, come from cocircular vertices.
_COCIRCULAR = 1e-9
_MAX_VERTICES = 20_000_000


def dual(mesh: Mesh) -> Mesh:
    """Return the clipped diagram, with the generating vertex of each cell."""
    from scipy.spatial import KDTree

    if len(seams := check_mesh(mesh)._topology.seams()[0]):
        middle = mesh.points[seams[0]].mean(axis=0)
        raise MeshError(
            f"voronoi() cannot cross the periodic face at {place(middle)}. "
            "Build the mesh without joining its sides."
        )
    vertices = np.flatnonzero(np.bincount(mesh.cell_vertices))
    if len(vertices) > _MAX_VERTICES:
        raise MeshError(f"voronoi() takes up to {_MAX_VERTICES:,} vertices, not {len(vertices):,}.")
    borders = np.flatnonzero(_is_border(mesh))
    clipped = _clip_line(mesh, borders) if mesh.dim == 1 else _clip_plane(mesh, vertices, borders)
    points, cells, hosts, pieces, origins = clipped
    used, corners = np.unique(cells.vertices, return_inverse=True)
    pieces = np.searchsorted(used, pieces)
    result = Mesh(
        points[used],
        replace(cells, vertices=corners),
        {name: np.isin(hosts, group) for name, group in mesh.cell_groups.items()},
        {name: pieces[np.isin(origins, group)] for name, group in mesh.face_groups.items()},
        weld=False,
    )
    # A whole Voronoi cell is convex, so it holds the centroid of any piece of it.
    nearest = vertices[KDTree(mesh.points[vertices]).query(result.centroids)[1]]
    data = {name: frozen(values[nearest]) for name, values in mesh.point_data.items()}
    return result._with(generators=frozen(mesh.points[nearest]), cell_data=data)


def _is_border(mesh: Mesh) -> Mask:
    first, second = mesh.face_cells.T
    border = second < 0
    for faces in mesh.face_groups.values():
        border[faces] = True
    for cells in mesh.cell_groups.values():
        member = np.zeros(mesh.n_cells, bool)
        member[cells] = True
        border |= member[first] != member[second]
    return border


def _clip_line(mesh: Mesh, borders: Indices) -> tuple[Floats, Ragged, Indices, Indices, Indices]:
    """As `_clip_plane`, in 1D."""
    order = np.argsort(mesh.centroids[:, 0])
    ends, faces = mesh.cell_vertices.reshape(-1, 2)[order], mesh.cell_faces.reshape(-1, 2)[order]
    nodes = np.column_stack([ends[:, 0], len(mesh.points) + order, ends[:, 1]])
    kept = np.insert(np.isin(faces, borders), 1, True, axis=1)
    chain, hosts = nodes[kept], np.repeat(order, 3)[kept.ravel()]
    # Each node starts a cell, unless it is the right end of a cell of the mesh.
    starts = np.flatnonzero(np.nonzero(kept)[1] < 2)
    cells = Ragged.of_sizes(np.full(len(starts), 2), chain[starts[:, None] + np.arange(2)].ravel())
    points = np.concatenate([mesh.points, mesh.centroids])
    return points, cells, hosts[starts], mesh.face_vertices[borders], borders


def _clip_plane(
    mesh: Mesh, vertices: Indices, borders: Indices
) -> tuple[Floats, Ragged, Indices, Indices, Indices]:
    """Return points, cells, a cell of `mesh` in the same groups as each, and border pieces.

    The pieces come as pairs of points, followed by the face that each was cut from.
    """
    ends = np.searchsorted(vertices, mesh.face_vertices[borders])
    points, margins, ridges = _diagram(mesh.points[vertices], ends)
    points, pieces, parents = arranged(points, margins, np.concatenate([ends, ridges]), len(ends))
    on_border = parents < len(ends)
    keys, origins = pair_keys(pieces), borders[parents[on_border]]
    firsts = np.sort(np.unique(keys, return_index=True)[1])
    if on_border[firsts].sum() < len(origins):
        _refuse_close(points[pieces[np.setdiff1d(np.flatnonzero(on_border), firsts)[0], 0]])
    # Edge e is drawn once each way, as rows 2e and 2e + 1, and the borders come first.
    starts = pieces[firsts].ravel()
    walk, loops = _loops(_successors(points, starts))
    left, right = loops[2 * len(origins) :].reshape(-1, 2).T
    patches = components(loops.max() + 1, left, right)
    hosts = np.full(len(patches), -1)
    hosts[patches[loops[: 2 * len(origins)]]] = mesh.face_cells[origins].ravel()
    hosts = hosts[patches]
    inside = hosts >= 0
    cells = Ragged.of_sizes(np.bincount(loops)[inside], starts[walk[inside[loops[walk]]]])
    return points, cells, hosts[inside], pieces[on_border], origins


def _diagram(sites: Floats, borders: Indices) -> tuple[Floats, Floats, Indices]:
    """Return the sites followed by the diagram's corners, a margin for each, and its edges."""
    from scipy.spatial import Delaunay

    middle, extent = (sites.min(axis=0) + sites.max(axis=0)) / 2, np.ptp(sites, axis=0).max()
    # Four far sites close every cell, without taking any of the domain.
    far = middle + 2 * extent * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    padded = np.concatenate([sites, far])
    delaunay = Delaunay((padded - middle) / extent)
    if len(delaunay.coplanar):
        _refuse_close(sites[delaunay.coplanar[0, 0]])
    triangles = delaunay.simplices
    a, b = (padded[triangles[:, corner]] - padded[triangles[:, 0]] for corner in (1, 2))
    turned = (b * dot(a, a)[:, None] - a * dot(b, b)[:, None]) / (2 * cross(a, b))[:, None]
    corners = padded[triangles[:, 0]] + turned[:, ::-1] * [1, -1]
    lengths = np.sqrt([dot(a, a), dot(b, b), dot(a - b, a - b)])
    shortest = lengths.min(axis=0)
    spacing = np.full(len(padded), np.inf)
    np.minimum.at(spacing, triangles, shortest[:, None])
    # The circumcentre of a slender triangle magnifies the rounding of its vertices.
    blur = np.minimum(rounding(sites) * lengths.max(axis=0) / shortest, 1e-4 * shortest)
    margins = np.concatenate([_COCIRCULAR * spacing[:-4], _COCIRCULAR * shortest + blur])
    margins += rounding(sites)
    one, side = np.nonzero(delaunay.neighbors > np.arange(len(triangles))[:, None])
    ridges = len(sites) + np.column_stack([one, delaunay.neighbors[one, side]])
    extensions = _extensions(sites, borders, triangles, corners)
    return np.concatenate([sites, corners]), margins, np.concatenate([ridges, extensions])


def _extensions(sites: Floats, borders: Indices, triangles: Indices, corners: Floats) -> Indices:
    """Prolong each line that ends within a cell to the corner ahead, so that it cuts the cell."""
    loose = np.bincount(borders.ravel(), minlength=len(sites) + 4) == 1
    behind = np.zeros(len(sites), np.intp)
    behind[borders] = borders[:, ::-1]
    around, position = np.nonzero(loose[triangles])
    tips = triangles[around, position]
    ahead, reach = sites[tips] - sites[behind[tips]], corners[around] - sites[tips]
    order = np.argsort(-dot(ahead, reach) / np.linalg.norm(reach, axis=1))
    best = order[np.unique(tips[order], return_index=True)[1]]
    return np.column_stack([tips[best], len(sites) + around[best]])


def _successors(points: Floats, starts: Indices) -> Indices:
    """The directed edge that follows each one round the loop on its left."""
    twins = np.arange(len(starts)) ^ 1
    spans = points[starts[twins]] - points[starts]
    fan = np.lexsort([np.arctan2(spans[:, 1], spans[:, 0]), starts])
    firsts = np.flatnonzero(np.diff(starts[fan], prepend=-1))
    clockwise = np.roll(fan, 1)
    clockwise[firsts] = fan[np.roll(firsts, -1) - 1]
    return clockwise[inverse(fan)[twins]]


@compiled
def _loops(successors: Indices) -> tuple[Indices, Indices]:
    """Return the directed edges loop after loop, and the loop of each edge."""
    walk, loops = np.empty(len(successors), np.int64), np.full(len(successors), -1)
    n_steps = n_loops = 0
    for first in range(len(successors)):
        if loops[first] < 0:
            edge = first
            while loops[edge] < 0:
                walk[n_steps], loops[edge] = edge, n_loops
                n_steps += 1
                edge = successors[edge]
            n_loops += 1
    return walk, loops


def _refuse_close(where: Floats) -> NoReturn:
    raise MeshError(
        f"voronoi() cannot tell apart the vertices or faces near {place(where)}. It takes no "
        "slits, and no cells below about a millionth of the domain's size."
    )
