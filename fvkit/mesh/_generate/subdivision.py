"""Cutting a polygon into patches along its holes, regions and lines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit.errors import MeshError
from fvkit.mesh._generate.outlines import TOUCHING, Domain, Layer, segments_of, sides_of
from fvkit.mesh._generate.triangulation import PlanarGraph
from fvkit.mesh._geometry import rounding
from fvkit.mesh._segments import arranged, pair_keys


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The patches of a domain, and where the groups are among them."""

    graph: PlanarGraph
    shapes: Any  # the patches as Shapely polygons
    curves: dict[str, Indices]  # the edges of each face group
    regions: dict[str, Indices]  # the patches of each cell group


def subdivide(domain: Domain) -> Subdivision:
    """Cut the domain along every line, and drop what is outside it."""
    import shapely

    parts = [*domain.curves.values(), *(sides_of(r.shapes) for r in domain.of_kind("region"))]
    points = np.concatenate(parts).reshape(-1, 2)
    margins = np.full(len(points), TOUCHING * domain.extent + rounding(domain.corners))
    points, pieces, parents = arranged(points, margins, np.arange(len(points)).reshape(-1, 2))
    edges = pieces[np.unique(pair_keys(pieces), return_index=True)[1]]
    # The third coordinate carries each point's number through the search for loops.
    lines = shapely.linestrings(np.column_stack([points, np.arange(len(points))])[edges])
    shapes, regions = _within(domain, shapely.get_parts(shapely.polygonize(lines)))
    graph, kept = _planar_graph(points, edges, shapes)
    owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))[parents]
    curves: dict[str, Indices] = {}
    holes = {layer.group for layer in domain.of_kind("hole")}  # one may lie within another
    for index, (name, segments) in enumerate(domain.curves.items()):
        curves[name] = np.flatnonzero(np.isin(pair_keys(kept), pair_keys(pieces[owners == index])))
        if len(curves[name]) == 0 and name not in holes:
            raise MeshError(
                f"The face group {name!r}, from {place(segments[0, 0])} on, has no length within "
                "the domain. Check its coordinates against the outline and the holes."
            )
    return Subdivision(graph, shapes, curves, regions)


def _planar_graph(points: Floats, edges: Indices, shapes: Any) -> tuple[PlanarGraph, Indices]:
    """Keep the edges that bound `shapes` or lie within them; also return those edges as given."""
    import shapely

    rings = [
        [np.array(ring.coords)[:, 2].astype(np.intp) for ring in shapely.get_rings(shape)]
        for shape in shapes
    ]
    outlines = np.concatenate([segments_of(ring) for patch in rings for ring in patch])
    bounding = np.isin(pair_keys(edges), pair_keys(outlines))
    middles = shapely.points(points[edges[~bounding]].mean(axis=1))
    found, hosts = shapely.STRtree(shapes).query(middles, "within")
    kept = np.concatenate([edges[~bounding][found], edges[bounding]])
    used = np.unique(kept)
    patches: list[list[Indices]] = [
        [np.searchsorted(used, ring) for ring in patch] for patch in rings
    ]
    return PlanarGraph(points[used], np.searchsorted(used, kept), patches, hosts), kept


def _within(domain: Domain, patches: Any) -> tuple[Any, dict[str, Indices]]:
    """Keep the patches that are in the domain, and find those of each region."""
    import shapely

    tree = shapely.STRtree(shapely.point_on_surface(patches))

    def held(layer: Layer, among: Any) -> Any:
        inside = np.zeros(len(patches), bool)
        inside[tree.query(layer.shapes, "contains")[1]] = True
        if not (inside & among).any():
            raise MeshError(
                f"{layer.label}, at {place(layer.shapes[0].exterior.coords[0])}, covers none of "
                "the domain. Check its coordinates."
            )
        return inside & among

    outlined = held(domain.layers[0], True)
    kept = outlined.copy()
    for layer in domain.of_kind("hole"):
        kept &= ~held(layer, outlined)
    if not kept.any():
        raise MeshError("The holes cover the whole outline, so nothing is left to mesh.")
    return patches[kept], {
        layer.group: np.flatnonzero(held(layer, kept)[kept]) for layer in domain.of_kind("region")
    }
