"""Cutting a polygon into patches along its holes, regions and lines."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit.errors import MeshError
from fvkit.mesh._generate.outlines import Plan, segments_of
from fvkit.mesh._generate.triangulation import Drawing
from fvkit.mesh._geometry import rounding
from fvkit.mesh._segments import arranged, pair_keys

# Lines this close, relative to the outline's extent, touch.
_TOUCHING = 1e-7


@dataclass(frozen=True, eq=False)
class Layout:
    """A drawing, and where the groups are in it."""

    drawing: Drawing
    shapes: Any  # the patches as Shapely polygons
    traces: dict[str, Indices]  # the edges of each face group
    regions: dict[str, Indices]  # the patches of each cell group


def draw(plan: Plan) -> Layout:
    """Cut the domain along every line, and drop what is outside it."""
    import shapely

    parts = [*plan.traces.values(), *map(segments_of, plan.regions.values())]
    points = np.concatenate(parts).reshape(-1, 2)
    margins = np.full(len(points), _TOUCHING * plan.extent + rounding(plan.outline))
    points, pieces, parents = arranged(points, margins, np.arange(len(points)).reshape(-1, 2))
    edges = pieces[np.unique(pair_keys(pieces), return_index=True)[1]]
    # The third coordinate carries each point's number through the search for loops.
    strokes = shapely.linestrings(np.column_stack([points, np.arange(len(points))])[edges])
    shapes, regions = _within(plan, shapely.get_parts(shapely.polygonize(strokes)))
    drawing, kept = _drawing(points, edges, shapes)
    owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))[parents]
    traces: dict[str, Indices] = {}
    for index, (name, segments) in enumerate(plan.traces.items()):
        traces[name] = np.flatnonzero(np.isin(pair_keys(kept), pair_keys(pieces[owners == index])))
        if len(traces[name]) == 0:
            raise MeshError(
                f"The face group {name!r}, from {place(segments[0, 0])} on, has no length within "
                "the domain. Check its coordinates against the outline and the holes."
            )
    return Layout(drawing, shapes, traces, regions)


def _drawing(points: Floats, edges: Indices, shapes: Any) -> tuple[Drawing, Indices]:
    """Draw the edges that bound `shapes` or lie within them; also return those edges as given."""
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
    return Drawing(
        points[used],
        np.searchsorted(used, kept),
        [[np.searchsorted(used, ring) for ring in patch] for patch in rings],
        hosts,
    ), kept


def _within(plan: Plan, patches: Any) -> tuple[Any, dict[str, Indices]]:
    """Keep the patches that are in the domain, and find those of each region."""
    import shapely

    x, y = shapely.get_coordinates(shapely.point_on_surface(patches)).T

    def held(ring: Floats, among: Any, label: str) -> Any:
        inside = shapely.contains_xy(shapely.Polygon(ring), x, y) & among
        if not inside.any():
            raise MeshError(
                f"{label}, at {place(ring[0])}, covers none of the domain. Check its coordinates."
            )
        return inside

    outlined = held(plan.outline, True, "outline")
    kept = outlined.copy()
    for label, ring in plan.holes.items():
        kept &= ~held(ring, outlined, label)
    if not kept.any():
        raise MeshError("The holes cover the whole outline, so nothing is left to mesh.")
    return patches[kept], {
        name: np.flatnonzero(held(ring, kept, f"regions[{name!r}]")[kept])
        for name, ring in plan.regions.items()
    }
