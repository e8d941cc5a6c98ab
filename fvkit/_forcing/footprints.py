"""The cells that a group or a shape covers, and how much of it each has."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, first, place, sum_by, unknown_name
from fvkit._mpi import IndexMap
from fvkit.errors import InputError
from fvkit.fields import Field, Rules, Sites, bind
from fvkit.mesh import Mesh
from fvkit.mesh._shapes import as_geometry, cell_polygons, exploded

_SLIVER = 1e-9  # of a cell: a smaller share of a shape is rounding


@dataclass(frozen=True, eq=False)
class Footprint:
    """Links to cells. Data is read at the middle of each link's own part of the shape."""

    sites: Sites
    sizes: Floats  # areas, lengths, or 1 for a point
    index_map: IndexMap
    listed: tuple[int, Indices] | None = None  # how many points there are, and which are here
    is_group: bool = False  # so the user knows the order of its cells

    def bind(self, value: Any, name: str, rules: Rules) -> Field:
        """Tie data to the links. It may depend on t."""
        mesh = self.sites.mesh
        if isinstance(value, np.ndarray | list | tuple) or hasattr(value, "iloc"):
            length = len(value) if np.ndim(value) else None
            if self.listed and length == self.listed[0]:
                value = np.asarray(value)[self.listed[1]]
            elif not self.is_group and length not in (None, mesh.n_cells, mesh._total_cells):
                each = f", one for each of the {self.listed[0]} points" if self.listed else ""
                raise InputError(
                    f"{name} has {length} values. Give one number{each}, one for each cell of "
                    "the mesh, or a function of position."
                )
        return bind(value, self.sites, name, replace(rules, variables="t"))


def footprint_of(where: Any, mesh: Mesh, name: str, whole_cells: bool = False) -> Footprint:
    """Find the links. With `whole_cells`, a polygon takes the cells whose centroids it holds."""
    if isinstance(where, str):
        return _of_group(where, mesh, name)
    shape = as_geometry(where, mesh, name)
    if shape is None:
        raise InputError(
            f"{name} must be on a cell group, a face group or Shapely geometry, not {brief(where)}."
        )
    import shapely

    parts = exploded(shape)[0]
    dimensions = set(shapely.get_dimensions(parts).tolist())
    if len(dimensions) > 1:
        raise InputError(
            f"{name} mixes points, lines and polygons, whose conductances have different units. "
            "Give each kind an exchange of its own."
        )
    if dimensions == {0}:
        return _of_points(shapely.get_coordinates(parts), mesh, name)
    if dimensions == {1}:
        found = _of_lines(parts, mesh)
    elif whole_cells:
        found = _of_cells(np.flatnonzero(shapely.intersects_xy(shape, *mesh.centroids.T)), mesh)
    else:
        found = _of_polygon(shape, mesh)
    if not mesh._comm.any(len(found.sizes)):
        missed = "holds no cell's centroid" if whole_cells and 2 in dimensions else "is in no cell"
        raise InputError(f"{name} misses the mesh: its shape {missed}.")
    return found


def _of_group(group: str, mesh: Mesh, name: str) -> Footprint:
    if group == "*" or group in mesh.cell_groups:
        cells = np.arange(mesh.n_cells) if group == "*" else mesh.cell_groups[group]
        return replace(_of_cells(cells, mesh), is_group=True)
    if group not in mesh.face_groups:
        known = [*mesh.cell_groups, *mesh.face_groups]
        raise InputError(f"{name}: {unknown_name(group, 'group', known)}")
    faces = mesh.face_groups[group]
    beside = mesh.face_cells[faces]
    rows, sides = np.nonzero(beside >= 0)
    lengths = mesh.face_areas[faces] / (beside >= 0).sum(axis=1)
    return _by_cell(beside[rows, sides], lengths[rows], mesh.face_centers[faces][rows], mesh)


def _of_cells(cells: Indices, mesh: Mesh) -> Footprint:
    sites = Sites(mesh, "cell", cells, mesh.centroids[cells])
    return Footprint(sites, mesh.volumes[cells], sites.index_map)


def _of_points(points: Floats, mesh: Mesh, name: str) -> Footprint:
    cells = mesh.locate(points)
    if (lost := first(mesh._comm.max(1.0 * (cells >= 0)) == 0)) is not None:
        raise InputError(f"{name} misses the mesh: its point {place(points[lost])} is outside.")
    here = np.flatnonzero(cells >= 0)
    sites = Sites(mesh, "cell", cells[here], points[here])
    index_map = sites.index_map
    if not index_map.is_serial:  # several points may share a cell
        index_map = replace(index_map, keys=here, bound=len(points))
    return Footprint(sites, np.ones(len(here)), index_map, (len(points), here))


def _of_lines(lines: Any, mesh: Mesh) -> Footprint:
    import shapely

    points, owners = shapely.get_coordinates(lines, return_index=True)
    ends = np.stack([points[:-1], points[1:]], axis=1)[owners[1:] == owners[:-1]]
    # Polygons are slow to make, so only cells that may reach a line get one.
    reach = shapely.multilinestrings(lines).buffer(1.1 * mesh._geometry.diameters.max())
    near = np.flatnonzero(shapely.intersects_xy(reach, *mesh.centroids.T))
    near = near if len(near) else np.arange(1)
    segments, polygons = shapely.linestrings(ends), cell_polygons(mesh, near)
    segment, cells = shapely.STRtree(polygons).query(segments, "intersects")
    pieces, rows = exploded(shapely.intersection(segments[segment], polygons[cells]))
    segment, cells, lengths = segment[rows], near[cells[rows]], shapely.length(pieces)
    middles = shapely.get_coordinates(shapely.centroid(pieces))
    # A piece that lies along a face is found in both of its cells, which share it.
    _, same, counts = np.unique(
        np.column_stack([segment, shapely.bounds(pieces)]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    kept = lengths > _SLIVER * np.sqrt(mesh.volumes[cells])
    return _by_cell(cells[kept], (lengths / counts[same.ravel()])[kept], middles[kept], mesh)


def _of_polygon(shape: Any, mesh: Mesh) -> Footprint:
    import shapely

    polygons = cell_polygons(mesh)
    shapely.prepare(shape)
    cells = np.flatnonzero(shapely.intersects(shape, polygons))
    pieces = polygons[cells]
    cut = ~shapely.contains(shape, pieces)
    pieces[cut] = shapely.intersection(pieces[cut], shape)
    kept = shapely.area(pieces) > _SLIVER * mesh.volumes[cells]
    middles = shapely.get_coordinates(shapely.centroid(pieces[kept]))
    return _by_cell(cells[kept], shapely.area(pieces[kept]), middles, mesh)


def _by_cell(cells: Indices, sizes: Floats, middles: Floats, mesh: Mesh) -> Footprint:
    """Join the parts that are in one cell."""
    cells, links = np.unique(cells, return_inverse=True)
    totals = sum_by(links, sizes, len(cells))
    points = np.column_stack([sum_by(links, sizes * x, len(cells)) / totals for x in middles.T])
    sites = Sites(mesh, "cell", cells, points)
    return Footprint(sites, totals, sites.index_map)
