"""From the elements of every dimension that a mesh file lists, to a mesh."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, frozen, place
from fvkit.errors import MeshError, warn
from fvkit.mesh._assembly import Ragged, refuse_too_many
from fvkit.mesh._elements.periodic import Link, joined
from fvkit.mesh._elements.plane import flattened
from fvkit.mesh._groups import group_name
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._topology import batches

# A name and its elements. Several groups may bear one name, and are then merged.
Group = tuple[str, Indices]

# The bits by which VTK and VisIt mark what is no part of a mesh. Of a cell's vtkGhostType they
# are duplicate (1), refined (8) and hidden (32); of a point's, hidden (2).
GHOST_CELLS = {"vtkGhostType": 1 | 8 | 32, "vtkGhostLevels": 255, "avtGhostZones": 255}
_GHOST_POINTS = {"vtkGhostType": 2, "vtkGhostLevels": 0, "avtGhostNodes": 0}
# Each cell's own index, where `to_meshio` had to sort the cells by size.
CELL_ORDER = "fvkit:cell"


@dataclass(frozen=True, eq=False)
class Elements:
    """What a file holds. An element of one corner is a point, of two a line, of more a cell."""

    points: Floats
    corners: Ragged
    groups: Sequence[Group] = ()
    element_data: Mapping[str, Floats] = field(default_factory=dict)
    point_data: Mapping[str, Floats] = field(default_factory=dict)
    point_groups: Sequence[Group] = ()
    links: Sequence[Link] = ()
    crs: str | None = None


def build_mesh(elements: Elements, weld: bool) -> Mesh:
    """Make the mesh of the cells, with the groups of lines as groups of faces."""
    elements = _in_order(_without_ghosts(elements))
    corners = elements.corners
    sizes = np.diff(corners.offsets).clip(max=3).astype(np.int8)
    _check(elements, sizes)
    listed = np.flatnonzero(sizes > 2).astype(np.int32)
    cells, numbers = _without_twins(rows_of(corners, listed))
    n_cells = len(cells.offsets) - 1
    cell_of = np.full(len(sizes), -1, np.int32)
    cell_of[listed] = numbers
    data = {
        name: _by_cell(values[listed], numbers, n_cells)
        for name, values in elements.element_data.items()
    }
    del listed, numbers
    mesh = Mesh(
        flattened(elements.points, cells.vertices),
        cells,
        _merged((name, cell_of[rows[sizes[rows] > 2]]) for name, rows in elements.groups),
        cell_data={name: values for name, values in data.items() if not np.isnan(values).all()},
        point_data=elements.point_data,
        weld=weld,
    )
    lines = _merged((name, rows[sizes[rows] == 2]) for name, rows in elements.groups)
    faces = {
        name: _faces_of_lines(mesh, name, rows_of(corners, rows)) for name, rows in lines.items()
    }
    for name, nodes in _merged(elements.point_groups).items():
        faces.setdefault(name, _faces_among(mesh, nodes))
    groups = {group_name(name): frozen(rows) for name, rows in faces.items() if len(rows)}
    mesh = mesh._with(face_groups=groups, crs=elements.crs)
    return joined(mesh, elements.links) if elements.links else mesh


def runs(values: Indices, starts: Indices, sizes: Indices) -> Ragged:
    """Gather ``values[start:start + size]`` for each start and size."""
    offsets = np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
    places = np.repeat(starts - offsets[:-1], sizes)
    places += np.arange(offsets[-1])
    return Ragged(offsets, values.take(places))


def rows_of(corners: Ragged, rows: Indices) -> Ragged:
    """Select some elements."""
    if len(rows) and (np.diff(rows) == 1).all():
        return corners.part(slice(rows[0], rows[-1] + 1))
    starts = corners.offsets[rows]
    return runs(corners.vertices, starts, corners.offsets[rows + 1] - starts)


def stacked(blocks: Iterable[Indices | Ragged]) -> Ragged:
    """Put blocks of elements, as (n, k) arrays or in flat form, one after the other."""
    sizes: list[Indices] = [np.empty(0, np.int64)]
    vertices = sizes.copy()
    for block in blocks:
        if isinstance(block, Ragged):
            sizes.append(np.diff(block.offsets))
            vertices.append(block.vertices)
        else:
            sizes.append(np.full(len(block), block.shape[1]))
            vertices.append(block.ravel())
    return Ragged.of_sizes(np.concatenate(sizes), np.concatenate(vertices, dtype=np.int64))


def combined(pieces: Sequence[Elements]) -> Elements:
    """Join the pieces of a file. Those that hold the very same array of points share it."""
    if len(pieces) == 1:
        return pieces[0]
    clouds = {id(piece.points): piece.points for piece in pieces}
    point_starts = dict(zip(clouds, accumulate(map(len, clouds.values()), initial=0), strict=False))
    shifts = [point_starts[id(piece.points)] for piece in pieces]
    starts = list(accumulate((len(piece.corners.offsets) - 1 for piece in pieces), initial=0))
    for piece in pieces:
        _check_corners(piece)
    points = np.concatenate([np.pad(p, [(0, 0), (0, 3 - p.shape[1])]) for p in clouds.values()])
    return Elements(
        points,
        stacked(
            Ragged(piece.corners.offsets, piece.corners.vertices + shift)
            for piece, shift in zip(pieces, shifts, strict=True)
        ),
        [
            (name, rows + start)
            for piece, start in zip(pieces, starts, strict=False)
            for name, rows in piece.groups
        ],
        _concatenated([piece.element_data for piece in pieces], starts, starts[-1]),
        _concatenated([piece.point_data for piece in pieces], shifts, len(points)),
    )


def by_value(values: Indices) -> Iterable[tuple[int, Indices]]:
    """Give each distinct value with the places where it stands."""
    order = np.argsort(values, kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return ((int(values[rows[0]]), rows) for rows in places if len(rows))


def solid_error(kind: str) -> MeshError:
    """Say that a mesh has 3D elements."""
    return MeshError(
        f"The mesh is 3D (it has {kind}), but fvkit solves on 2D meshes. Mesh a plane section or "
        "a plan view; in Gmsh, use Mesh > 2D or `gmsh -2`."
    )


def _without_ghosts(elements: Elements) -> Elements:
    """Leave out the ghost and hidden elements, and the arrays that mark them."""
    points, corners = elements.points, elements.corners
    ghosts, element_data = _flagged(elements.element_data, GHOST_CELLS, len(corners.offsets) - 1)
    hidden, point_data = _flagged(elements.point_data, _GHOST_POINTS, len(points))
    if hidden.any() and len(ghosts):
        _check_corners(elements)
        ghosts |= np.logical_or.reduceat(hidden[corners.vertices], corners.offsets[:-1])
        # Blanked points often have no coordinates.
        unplaced = hidden & ~(np.abs(points) < 1e30).all(axis=1)
        points = np.where(unplaced[:, None], points[np.argmin(hidden)], points)
    elements = replace(elements, points=points, element_data=element_data, point_data=point_data)
    if not ghosts.any():
        return elements
    if ghosts[np.diff(corners.offsets) > 2].all():
        raise MeshError("The file has no cells other than hidden ones and ghosts.")
    return _selected(elements, np.flatnonzero(~ghosts))


def _flagged(
    arrays: Mapping[str, Floats], bits: Mapping[str, int], size: int
) -> tuple[Mask, dict[str, Floats]]:
    """Which rows have any of the `bits`, and the other arrays."""
    marks, others = np.zeros(size, bool), dict(arrays)
    for name in bits.keys() & arrays.keys():
        values = np.nan_to_num(others.pop(name)).clip(0, 255).astype(np.uint8)
        marks |= (values & bits[name]).any(axis=tuple(range(1, values.ndim)))
    return marks, others


def _in_order(elements: Elements) -> Elements:
    data = dict(elements.element_data)
    if (order := data.pop(CELL_ORDER, None)) is None or order.ndim > 1:
        return elements
    return _selected(replace(elements, element_data=data), np.argsort(order, kind="stable"))


def _selected(elements: Elements, rows: Indices) -> Elements:
    places = np.full(len(elements.corners.offsets) - 1, -1)
    places[rows] = np.arange(len(rows))
    return replace(
        elements,
        corners=rows_of(elements.corners, rows),
        groups=[(name, places[old][places[old] >= 0]) for name, old in elements.groups],
        element_data={name: values[rows] for name, values in elements.element_data.items()},
    )


def _check(elements: Elements, sizes: Indices) -> None:
    refuse_too_many(int(np.count_nonzero(sizes > 2)))
    if not (sizes > 2).any():
        raise MeshError(
            f"The mesh has {'lines' if (sizes == 2).any() else 'points'} only, and no 2D cells. "
            "Once any physical group exists, Gmsh saves only the elements of physical groups: add "
            "a Physical Surface, and mesh in 2D (`gmsh -2`). For a 1D mesh, use fv.interval."
        )
    _check_corners(elements)


def _check_corners(elements: Elements) -> None:
    vertices, n_points = elements.corners.vertices, len(elements.points)
    if len(vertices) and (vertices.min() < 0 or vertices.max() >= n_points):
        at = np.argmax((vertices < 0) | (vertices >= n_points))
        raise MeshError(
            f"Element {np.searchsorted(elements.corners.offsets, at, 'right') - 1} uses point "
            f"{vertices[at]} (both counted from 0), but there are only {n_points} points."
        )


def _concatenated(
    pieces: Sequence[Mapping[str, Floats]], starts: Sequence[int], size: int
) -> dict[str, Floats]:
    """Lay the arrays of each piece into whole ones, with NaN where a piece has none."""
    wholes: dict[str, Floats] = {}
    for arrays, start in zip(pieces, starts, strict=False):
        for name, values in arrays.items():
            if name not in wholes:
                wholes[name] = np.full((size, *values.shape[1:]), np.nan)
            if wholes[name].shape[1:] != values.shape[1:]:
                raise MeshError(f"Two different arrays are named {name!r}. Rename one of them.")
            wholes[name][start : start + len(values)] = values
    return wholes


def _without_twins(cells: Ragged) -> tuple[Ragged, Indices]:
    """Keep the first copy of each cell; also return the new number of every cell."""
    keys = _corner_keys(cells)
    own = np.arange(len(keys), dtype=np.int32)
    ranked = np.sort(keys)
    if (ranked[1:] != ranked[:-1]).all():
        return cells, own
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    first = firsts[kinds]
    # Two different cells whose keys agree by chance must stay apart.
    sums = np.add.reduceat(cells.vertices, cells.offsets[:-1])
    first = np.where(sums == sums[first], first, own)
    kept = first == own
    return rows_of(cells, own[kept]), (np.cumsum(kept) - 1)[first]


def _corner_keys(cells: Ragged) -> Indices:
    """A sum of random weights, which is the same in whatever order a cell lists its corners."""
    weights = np.random.default_rng(0).integers(2**64, size=cells.vertices.max() + 1, dtype="u8")
    keys = np.empty(len(cells.offsets) - 1, np.uint64)
    for batch in batches(len(keys)):
        some = cells.part(batch)
        keys[batch] = np.add.reduceat(weights.take(some.vertices), some.offsets[:-1])
    return keys


def _by_cell(values: Floats, numbers: Indices, n_cells: int) -> Floats:
    """Give each cell the value of whichever of its copies has one."""
    if len(numbers) == n_cells:
        return values
    result = np.full((n_cells, *values.shape[1:]), np.nan)
    given = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    result[numbers[given]] = values[given]
    return result


def _merged(groups: Iterable[Group]) -> dict[str, Indices]:
    parts: dict[str, list[Indices]] = {}
    for name, rows in groups:
        if len(rows):
            parts.setdefault(name, []).append(rows)
    return {name: np.concatenate(rows) for name, rows in parts.items()}


def _faces_of_lines(mesh: Mesh, name: str, lines: Ragged) -> Indices:
    ends = lines.vertices.reshape(-1, 2)
    faces, matched = mesh._tessellation.faces_along(ends)
    if not matched.all():
        stray = " to ".join(map(place, mesh.points[ends[np.argmin(matched)]]))
        warn(
            f"{np.count_nonzero(~matched)} of the {len(ends)} lines in group {name!r} match no "
            f"face and are left out; the first runs from {stray}. In Gmsh, embed such a curve in "
            "its surface (Curve{...} In Surface{...}), and put that surface in a Physical Surface."
        )
    return faces


def _faces_among(mesh: Mesh, nodes: Indices) -> Indices:
    """The boundary faces that have both ends among `nodes`."""
    chosen = np.zeros(len(mesh.points), bool)
    aliases = mesh._tessellation.repairs.aliases
    chosen[nodes if aliases is None else aliases[nodes]] = True
    return mesh.boundary_faces[chosen[mesh.face_vertices[mesh.boundary_faces]].all(axis=1)]
