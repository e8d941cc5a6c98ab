"""Joining shapes that nearly meet, since a gap or a sliver between them would make tiny cells."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit.errors import warn
from fvkit.mesh._generate.outlines import TOUCHING, Domain, Refinement, sides_of
from fvkit.mesh._geometry import dot, rounding
from fvkit.mesh._shapes import exploded

_SHARE = 0.1  # the default tolerance, as a share of the size that is wanted in that place


@dataclass(frozen=True, eq=False)
class _Tolerance:
    """How far a point may move: `largest`, but less near some shapes."""

    largest: float
    noise: float  # points this close are already together
    tree: Any
    limits: Floats  # on each shape of the tree
    slope: float

    def at(self, points: Floats) -> Floats:
        import shapely

        result = np.full(len(points), self.largest)
        if len(self.limits):
            queries = shapely.points(points)
            point, shape = self.tree.query(queries, "dwithin", self.largest / self.slope)
            distances = shapely.distance(queries[point], self.tree.geometries[shape])
            np.minimum.at(result, point, self.limits[shape] + self.slope * distances)
        return result


def snapped(
    domain: Domain, snap: float | None, size: float, refine: list[Refinement], growth: float
) -> Domain:
    """Move each shape on to the earlier ones that it nearly meets. The outline stays as it is."""
    import shapely

    if snap == 0:
        return domain
    shapes = np.concatenate([layer.shapes for layer in domain.layers])
    kinds = np.concatenate([[layer.kind] * len(layer.shapes) for layer in domain.layers])
    tolerance = _tolerance(domain, shapes, snap, size, refine, growth)
    drawn = np.where(kinds == "line", shapes, shapely.boundary(shapes))
    later, earlier = shapely.STRtree(drawn).query(drawn, "dwithin", tolerance.largest)
    wanted = (earlier < later) & (kinds[later] != "outline")
    later, earlier = later[wanted], earlier[wanted]
    if snap is None:
        wanted = _are_footprints(shapes, kinds, later, earlier, tolerance.largest)
        later, earlier = later[wanted], earlier[wanted]
    result = shapes.copy()
    for index in np.flatnonzero(kinds != "outline"):
        neighbours = earlier[slice(*np.searchsorted(later, [index, index + 1]))]
        result[index] = _moved(shapes[index], result[neighbours], tolerance)
    if snap is None:
        _warn_of_changes(shapes, result, tolerance)
    parts = np.split(result, np.cumsum([len(layer.shapes) for layer in domain.layers])[:-1])
    layers = zip(domain.layers, parts, strict=True)
    return replace(domain, layers=[replace(old, shapes=exploded(new)[0]) for old, new in layers])


def _tolerance(
    domain: Domain,
    shapes: Any,
    snap: float | None,
    size: float,
    refine: list[Refinement],
    growth: float,
) -> _Tolerance:
    import shapely

    largest = _SHARE * min(size, domain.extent) if snap is None else snap
    # A shape that is thin itself, such as a wall or a fracture, is meant to be.
    widths = 2 * shapely.area(shapes) / shapely.length(shapes)
    thin = (widths > 0) & (widths < 2 * largest)
    near, limits = list(shapes[thin]), list(widths[thin] / 2)
    for where, fine, _ in refine if snap is None else ():
        places = domain.shapes_of(where) if isinstance(where, str) else shapely.linestrings(where)
        near += list(np.where(shapely.length(places) > 0, places, shapely.get_point(places, 0)))
        limits += [_SHARE * fine] * len(places)
    noise = TOUCHING * domain.extent + rounding(domain.corners)
    return _Tolerance(largest, noise, shapely.STRtree(near), np.array(limits), _SHARE * growth)


def _are_footprints(shapes: Any, kinds: Any, one: Indices, other: Indices, width: float) -> Any:
    """Flag pairs of holes, and of polygons that lie beside or within each other but for slivers.

    Other shapes cross on purpose, and it is by chance that a corner is near the crossing.
    """
    import shapely

    a, b = shapes[one], shapes[other]
    pieces = [shapely.intersection(a, b), shapely.difference(a, b), shapely.difference(b, a)]
    slight = shapely.is_empty(shapely.buffer(pieces, -width / 2)).any(axis=0)
    holes = (kinds[one] == "hole") & (kinds[other] == "hole")
    return (holes | slight) & (kinds[one] != "line")


def _moved(shape: Any, neighbours: Any, tolerance: _Tolerance) -> Any:
    import shapely

    is_line = shape.geom_type != "Polygon"
    paths = [shapely.get_coordinates(p) for p in ([shape] if is_line else shapely.get_rings(shape))]
    moved = paths if is_line else [_without_jogs(path, tolerance) for path in paths]
    if len(neighbours):
        fixed = sides_of(exploded(neighbours)[0])
        low, high = np.reshape(shape.bounds, (2, 2)) + np.array([[-2], [2]]) * tolerance.largest
        fixed = fixed[((fixed.max(axis=1) >= low) & (fixed.min(axis=1) <= high)).all(axis=1)]
        moved = [_snapped_path(path, fixed, tolerance) for path in moved] if len(fixed) else moved
    if all(map(np.array_equal, paths, moved)):
        return shape
    if is_line:
        result = shapely.LineString(moved[0])
    else:
        result = shapely.Polygon(moved[0], moved[1:])
        result = shapely.make_valid(result, method="structure", keep_collapsed=False)
    return result if result.length > 0 else shape


def _without_jogs(ring: Floats, tolerance: _Tolerance) -> Floats:
    """Drop a side that is very short between two long ones, unless it ends a thin wall."""
    sides = np.diff(ring, axis=0)
    lengths = np.linalg.norm(sides, axis=1)
    short = (lengths > tolerance.noise) & (lengths < tolerance.largest)
    if not short.any():
        return ring
    before, after = np.roll(lengths, 1), np.roll(lengths, -1)
    short &= (lengths < tolerance.at(ring[:-1])) & (lengths < _SHARE * np.minimum(before, after))
    short &= dot(np.roll(sides, 1, axis=0), np.roll(sides, -1, axis=0)) > -0.5 * before * after
    kept = ring[:-1][~short]
    return np.concatenate([kept, kept[:1]]) if len(kept) > 2 else ring


def _snapped_path(path: Floats, fixed: Floats, tolerance: _Tolerance) -> Floats:
    """Move corners to the `fixed` segments, and then bend sides through the ends of those."""
    import shapely

    corners, path = np.unique(fixed.reshape(-1, 2), axis=0), path.copy()
    reach = tolerance.at(path)
    _, feet, to_side = _nearest(path, fixed)
    nearest = corners[shapely.STRtree(shapely.points(corners)).nearest(shapely.points(path))]
    to_corner = np.linalg.norm(nearest - path, axis=1)
    cornered = (to_side <= reach) & (np.linalg.norm(nearest - feet, axis=1) <= reach)
    for chosen, targets, distances in ((cornered, nearest, to_corner), (~cornered, feet, to_side)):
        moving = chosen & (to_side <= reach) & (distances > tolerance.noise)
        path[moving] = targets[moving]
    sides = np.stack([path[:-1], path[1:]], axis=1)
    side, feet, distances = _nearest(corners, sides)
    reach = tolerance.at(corners)
    from_ends = np.linalg.norm(feet[:, None] - sides[side], axis=2)
    passed = (distances <= reach) & (from_ends.min(axis=1) > reach)
    # Once a side is bent, it must also be held at the corners that were on it.
    passed &= np.isin(side, side[passed & (distances > tolerance.noise)])
    order = np.flatnonzero(passed)[np.lexsort([from_ends[passed, 0], side[passed]])]
    return np.insert(path, side[order] + 1, corners[order], axis=0)


def _nearest(points: Floats, segments: Floats) -> tuple[Indices, Floats, Floats]:
    """Return for each point the nearest segment, the nearest point on that, and the distance."""
    import shapely

    index = shapely.STRtree(shapely.linestrings(segments)).nearest(shapely.points(points))
    start, span = segments[index, 0], segments[index, 1] - segments[index, 0]
    squares = dot(span, span)
    along = np.clip(dot(points - start, span) / np.where(squares > 0, squares, 1), 0, 1)
    feet = start + along[:, None] * span
    return index, feet, np.linalg.norm(points - feet, axis=1)


def _warn_of_changes(before: Any, after: Any, tolerance: _Tolerance) -> None:
    import shapely

    changed = np.flatnonzero(~shapely.equals_exact(before, after))
    if len(changed):
        old, new = (shapely.extract_unique_points(each[changed[0]]) for each in (before, after))
        where = shapely.get_coordinates([old ^ new, old])[0]
        warn(
            f"fv.polygon closed gaps and slivers narrower than {tolerance.largest:.3g} at "
            f"{len(changed):,} of its shapes, as at {place(where)}, since they would make tiny "
            f"cells. Pass snap={tolerance.largest:.3g} to accept that, or snap=0 to keep them."
        )
