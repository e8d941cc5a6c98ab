"""Triangles in a polygon with holes, regions and lines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fvkit._arguments import Floats, Indices, brief, number, place, unknown_name
from fvkit._gmsh import in_gmsh
from fvkit.errors import MeshError
from fvkit.mesh._geometry import rounding
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._outlines import checked_holes, checked_path, checked_ring, checked_sides, named
from fvkit.mesh._segments import arranged, pair_keys
from fvkit.mesh._topology import ranges
from fvkit.mesh._triangulation import Drawing, Sizing, triangulate

_MAX_TRIANGLES = 20_000_000
# Relative to the outline's extent: the smallest size, and the distance at which lines touch.
_FINEST = 1e-6
_TOUCHING = 1e-7
_EQUILATERAL = 3**0.5 / 4  # the area of a triangle with sides of 1


@dataclass(frozen=True, eq=False)
class _Plan:
    """The checked geometry."""

    outline: Floats
    holes: dict[str, Floats]  # by the label for messages
    regions: dict[str, Floats]
    traces: dict[str, Floats]  # the segments of each face group, with shape (n, 2, 2)

    @property
    def extent(self) -> float:
        return float(np.ptp(self.outline, axis=0).max())


def polygon(
    outline: ArrayLike,
    size: float = 0.05,
    *,
    sides: Sequence[str | None] | Mapping[str, Any] | None = None,
    holes: Sequence[ArrayLike] | Mapping[str, ArrayLike] | None = None,
    regions: Mapping[str, ArrayLike] | None = None,
    lines: Mapping[str, ArrayLike] | None = None,
    refine: Sequence[tuple[Any, float]] = (),
    growth: float = 0.2,
) -> Mesh:
    """Fill a polygon with triangles, through pygmsh.

    Parameters
    ----------
    outline : array_like
        The corners in order, with shape (n, 2). Side i runs from corner i to the next.
    size : float
        The length of the triangles' sides, in the units of the outline.
    sides : list or dict, optional
        A face group's name for each side, or a dict from a name to side numbers. Sides with no
        name form the group "boundary".
    holes : list or dict, optional
        Polygons to leave out. Their faces form the group "holes", or a group for each key.
    regions : dict, optional
        From a cell group's name to a polygon. Regions may overlap and reach beyond the domain.
    lines : dict, optional
        From a face group's name to the points of a line that faces must follow.
    refine : list of (where, size), optional
        Smaller sizes at a point, along a line of points, or on the group of that name.
    growth : float
        How much the size grows for each unit of distance from a refined place.

    Returns
    -------
    Mesh
    """
    size, growth = number(size, "size", above=0), number(growth, "growth", least=0.01)
    plan = _checked_plan(outline, sides, holes, regions, lines)
    drawing, patches, face_edges, region_patches = _draw(plan)
    sizes = np.full(len(patches), min(size, plan.extent))
    wishes = []
    for where, fine, label in _checked_refinement(refine, plan, size):
        if isinstance(where, str):
            inner = region_patches.get(where, np.arange(0))
            sizes[inner] = np.minimum(sizes[inner], fine)
            edges = drawing.edges[face_edges.get(where, np.arange(0))]
            rings = [_segments(drawing.points[r]) for p in inner for r in drawing.patches[p]]
            where = np.concatenate([drawing.points[edges], *rings])
        else:
            _refuse_distant(where, patches, size / growth, label)
        wishes.append((where, fine))
    _refuse_absurd(plan, patches, sizes, wishes, growth)
    spots = [(_sampled(where, fine), fine) for where, fine in wishes]
    sizing = Sizing(sizes, spots + _short_edges(drawing, sizes.max()), growth)
    points, triangles, pieces = _triangulated(drawing, sizing, plan)
    used, cells = np.unique(np.concatenate(triangles).ravel(), return_inverse=True)
    owners = np.repeat(np.arange(len(triangles)), list(map(len, triangles)))
    return Mesh(
        points[used],
        cells.reshape(-1, 3),
        {name: np.isin(owners, chosen) for name, chosen in region_patches.items()},
        {
            name: np.searchsorted(used, np.concatenate([pieces[edge] for edge in edges]))
            for name, edges in face_edges.items()
        },
        weld=False,
    )


def _checked_plan(outline: Any, sides: Any, holes: Any, regions: Any, lines: Any) -> _Plan:
    ring, holes = checked_ring(outline, "outline"), checked_holes(holes)
    parts = [(name, _segments(ring)[s]) for name, s in checked_sides(sides, len(ring) - 1).items()]
    parts += [(name, _segments(hole)) for name, _, hole in holes]
    for name, line in named(lines, "lines").items():
        parts.append((name, _segments(checked_path(line, f"lines[{name!r}]", 2))))
    traces: dict[str, list[Floats]] = {}
    for name, segments in parts:
        traces.setdefault(name, []).append(segments)
    return _Plan(
        ring,
        {label: hole for _, label, hole in holes},
        {k: checked_ring(v, f"regions[{k!r}]") for k, v in named(regions, "regions").items()},
        {name: np.concatenate(segments) for name, segments in traces.items()},
    )


def _segments(path: NDArray[Any]) -> NDArray[Any]:
    """The segments of a path. A single point is a segment of no length."""
    return np.stack([path[:-1], path[1:]] if len(path) > 1 else [path, path], axis=1)


def _draw(plan: _Plan) -> tuple[Drawing, Any, dict[str, Indices], dict[str, Indices]]:
    """Cut the domain along every line.

    Returns the drawing, its patches as shapes, and the edges or patches of each group.
    """
    import shapely

    parts = [*plan.traces.values(), *map(_segments, plan.regions.values())]
    points = np.concatenate(parts).reshape(-1, 2)
    margins = np.full(len(points), _TOUCHING * plan.extent + rounding(plan.outline))
    points, pieces, parents = arranged(points, margins, np.arange(len(points)).reshape(-1, 2))
    _, firsts, copies = np.unique(pair_keys(pieces), return_index=True, return_inverse=True)
    edges = pieces[firsts]
    # The third coordinate carries each point's number through the search for loops.
    strokes = shapely.linestrings(np.column_stack([points, np.arange(len(points))])[edges])
    patches, region_patches = _within(plan, shapely.get_parts(shapely.polygonize(strokes)))
    rings: list[list[Indices]] = [
        [np.array(ring.coords)[:, 2].astype(np.intp) for ring in shapely.get_rings(patch)]
        for patch in patches
    ]
    outlines = np.concatenate([_segments(ring) for patch in rings for ring in patch])
    kept = np.isin(pair_keys(edges), pair_keys(outlines))
    spare = np.flatnonzero(~kept)
    found, hosts = shapely.STRtree(patches).query(shapely.centroid(strokes[spare]), "within")
    kept[spare[found]] = True
    numbers = np.cumsum(kept) - 1
    groups = np.repeat(np.arange(len(parts)), list(map(len, parts)))[parents]
    face_edges = {
        name: np.unique(numbers[copies[(groups == index) & kept[copies]]])
        for index, name in enumerate(plan.traces)
    }
    for name in [name for name, chosen in face_edges.items() if len(chosen) == 0][:1]:
        raise MeshError(
            f"The face group {name!r}, from {place(plan.traces[name][0, 0])} on, has no length "
            "within the domain. Check its coordinates against the outline and the holes."
        )
    used, compact = np.unique(edges[kept].ravel(), return_inverse=True)
    rings = [[np.searchsorted(used, ring) for ring in patch] for patch in rings]
    loose = np.column_stack([numbers[spare[found]], hosts])
    return (
        Drawing(points[used], compact.reshape(-1, 2), rings, loose),
        patches,
        face_edges,
        region_patches,
    )


def _within(plan: _Plan, patches: Any) -> tuple[Any, dict[str, Indices]]:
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


def _checked_refinement(refine: Any, plan: _Plan, size: float) -> list[tuple[Any, float, str]]:
    """Return a group's name or segments, a size and a label for each wish."""
    refine = list(refine.items()) if isinstance(refine, Mapping) else refine
    if not isinstance(refine, list | tuple) or not all(
        isinstance(wish, list | tuple) and len(wish) == 2 for wish in refine
    ):
        raise MeshError(
            f"refine must be a list such as [((x, y), size), ('river', size)], not {brief(refine)}."
        )
    wishes, known = [], [*plan.traces, *plan.regions]
    for index, (where, fine) in enumerate(refine):
        label = f"refine[{index}]"
        if not isinstance(where, str):
            where = _segments(checked_path(where, label, 1))
        elif where not in known:
            raise MeshError(f"{label}: {unknown_name(where, 'group', known)}")
        if number(fine, f"The size of {label}", above=0) > size:
            raise MeshError(f"The size of {label} must be at most size={size:g}, not {fine:g}.")
        wishes.append((where, float(fine), label))
    return wishes


def _refuse_distant(segments: Floats, patches: Any, reach: float, label: str) -> None:
    import shapely

    if shapely.distance(shapely.multilinestrings(segments), patches).min() > reach:
        raise MeshError(
            f"{label}, at {place(segments[0, 0])}, is too far outside the domain to refine it."
        )


def _refuse_absurd(
    plan: _Plan, patches: Any, sizes: Floats, wishes: list[tuple[Floats, float]], growth: float
) -> None:
    import shapely

    finest = min([sizes.min(), *(fine for _, fine in wishes)])
    if finest < _FINEST * plan.extent:
        raise MeshError(
            f"A size of {finest:g} is too small for an outline that is {plan.extent:g} across. "
            f"Sizes are in the outline's units, and must be at least {_FINEST * plan.extent:g}."
        )
    beside_lines = sum(_lengths(where).sum() / fine for where, fine in wishes) * (2 + 2 / growth)
    expected = ((shapely.area(patches) / sizes**2).sum() + beside_lines) / _EQUILATERAL
    if expected > _MAX_TRIANGLES:
        raise MeshError(
            f"Sizes down to {finest:g} would make about {expected:.2g} triangles in an outline "
            f"that is {plan.extent:g} across, and the limit is {_MAX_TRIANGLES:,}. Sizes are in "
            "the outline's units: choose larger ones."
        )


def _lengths(segments: Floats) -> Floats:
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)


def _sampled(segments: Floats, spacing: float) -> Floats:
    """Points along `segments`, at most `spacing` apart."""
    n_steps = (_lengths(segments) / spacing).astype(np.intp) + 1
    steps, owners = ranges(np.zeros_like(n_steps), n_steps + 1)
    start, end = segments[owners, 0], segments[owners, 1]
    return np.unique(start + (end - start) * (steps / n_steps[owners])[:, None], axis=0)


def _short_edges(drawing: Drawing, size: float) -> list[tuple[Floats, float]]:
    """Grade the mesh away from edges that are much shorter than `size`, an octave at a time."""
    segments = drawing.points[drawing.edges]
    octaves = np.floor(np.log2(size / _lengths(segments)))
    return [
        (segments[octaves == octave].mean(axis=1), size / 2**octave)
        for octave in np.unique(octaves[octaves > 0])
    ]


def _triangulated(
    drawing: Drawing, sizing: Sizing, plan: _Plan
) -> tuple[Floats, list[Indices], list[Indices]]:
    # Gmsh's tolerances suit a domain of size 1 at the origin. A power of two scales exactly.
    origin, unit = plan.outline.min(axis=0), 2.0 ** np.ceil(np.log2(plan.extent))
    spots = [((points - origin) / unit, size / unit) for points, size in sizing.spots]
    points, triangles, pieces = in_gmsh(
        triangulate,
        replace(drawing, points=(drawing.points - origin) / unit),
        replace(sizing, patches=sizing.patches / unit, spots=spots),
        label="fv.polygon",
    )
    for patch in [patch for patch, cells in enumerate(triangles) if len(cells) == 0][:1]:
        corner = drawing.points[drawing.patches[patch][0][0]]
        raise MeshError(f"Gmsh left the part at {place(corner)} empty. Try a smaller size there.")
    return points * unit + origin, triangles, pieces
