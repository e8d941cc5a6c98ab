"""Triangulating a planar straight-line graph with pygmsh, in Gmsh's own process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices


@dataclass(frozen=True, eq=False)
class PlanarGraph:
    """Edges that meet only at their ends, and the patches between them."""

    points: Floats
    edges: Indices
    patches: list[list[Indices]]  # the points round the outside of each, then round its holes
    hosts: Indices  # the first edges bound no patch, and lie within these


@dataclass(frozen=True, eq=False)
class Sizing:
    """The wanted length of the triangles' sides."""

    patches: Floats  # the largest in each patch
    sources: list[tuple[Floats, float]]  # points, and the length beside them
    growth: float


def triangulate(graph: PlanarGraph, sizing: Sizing) -> tuple[Floats, list[Indices], list[Indices]]:
    """Return the points, the triangles of each patch, and the pieces of each edge."""
    import gmsh
    import pygmsh

    geometry = pygmsh.geo.Geometry()
    corners = [geometry.add_point(point) for point in graph.points.tolist()]
    lines = {(a, b): geometry.add_line(corners[a], corners[b]) for a, b in graph.edges.tolist()}
    curves = list(lines.values())

    def loop(ring: Indices) -> Any:
        steps = zip(ring[:-1].tolist(), ring[1:].tolist(), strict=True)
        return geometry.add_curve_loop([lines.get((a, b)) or -lines[b, a] for a, b in steps])

    surfaces = [
        geometry.add_plane_surface(loop(outer), [loop(hole) for hole in holes])
        for outer, *holes in graph.patches
    ]
    for edge, patch in enumerate(graph.hosts):
        geometry.in_surface(curves[edge], surfaces[patch])
    _set_sizes(geometry, surfaces, sizing)
    geometry.generate_mesh(dim=2)
    # Unlike the result of that call, Gmsh tells which line or surface each element comes from.
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 2))
    points[tags] = coordinates.reshape(-1, 3)[:, :2]

    def elements(entity: Any) -> Indices:
        nodes = gmsh.model.mesh.getElementsByType(entity.dim, entity._id)[1]
        return nodes.astype(np.int64).reshape(-1, entity.dim + 1)

    return points, list(map(elements, surfaces)), list(map(elements, curves))


def _set_sizes(geometry: Any, surfaces: list[Any], sizing: Sizing) -> None:
    import gmsh

    sources = [
        ([geometry.add_point(point)._id for point in points.tolist()], size)
        for points, size in sizing.sources
    ]
    geometry.synchronize()
    largest = float(sizing.patches.max())
    fields = [
        _field("Constant", SurfacesList=[surface._id], VIn=size, VOut=largest)
        for surface, size in zip(surfaces, sizing.patches, strict=True)
        if size < largest
    ]
    for tags, size in sources:
        distance = _field("Distance", PointsList=tags)
        ramp = {"DistMin": size, "DistMax": size + (largest - size) / sizing.growth}
        if size < largest:
            ramp |= {"SizeMin": size, "SizeMax": largest}
            fields.append(_field("Threshold", InField=distance, **ramp))
    if fields:
        gmsh.model.mesh.field.setAsBackgroundMesh(_field("Min", FieldsList=fields))
    gmsh.option.setNumber("Mesh.MeshSizeMax", largest)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-5)


def _field(kind: str, **options: Any) -> int:
    import gmsh

    fields = gmsh.model.mesh.field
    tag = fields.add(kind)
    for name, value in options.items():
        (fields.setNumbers if isinstance(value, list) else fields.setNumber)(tag, name, value)
    return tag
