"""Triangles in a polygon with holes, regions and lines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, number, place
from fvkit._gmsh import in_gmsh
from fvkit.errors import MeshError
from fvkit.mesh._generate.drawing import Layout, draw
from fvkit.mesh._generate.outlines import Plan, checked_plan, checked_refinement, segments_of
from fvkit.mesh._generate.triangulation import Drawing, Sizing, triangulate
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._topology import ranges

_MAX_TRIANGLES = 20_000_000
_FINEST = 1e-6  # relative to the outline's extent
_EQUILATERAL = 3**0.5 / 4  # the area of a triangle with sides of 1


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
    plan = checked_plan(outline, sides, holes, regions, lines)
    layout = draw(plan)
    sizing = _sizing(plan, layout, checked_refinement(refine, plan, size), size, growth)
    points, triangles, pieces = _triangulated(layout.drawing, sizing, plan)
    used, cells = np.unique(np.concatenate(triangles).ravel(), return_inverse=True)
    owners = np.repeat(np.arange(len(triangles)), list(map(len, triangles)))
    return Mesh(
        points[used],
        cells.reshape(-1, 3),
        {name: np.isin(owners, chosen) for name, chosen in layout.regions.items()},
        {
            name: np.searchsorted(used, np.concatenate([pieces[edge] for edge in edges]))
            for name, edges in layout.traces.items()
        },
        weld=False,
    )


def _sizing(
    plan: Plan, layout: Layout, refine: list[tuple[Any, float, str]], size: float, growth: float
) -> Sizing:
    drawing, none = layout.drawing, np.arange(0)
    sizes = np.full(len(drawing.patches), min(size, plan.extent))
    wishes = []
    for where, fine, label in refine:
        if isinstance(where, str):
            inner = layout.regions.get(where, none)
            sizes[inner] = np.minimum(sizes[inner], fine)
            rings = [segments_of(ring) for patch in inner for ring in drawing.patches[patch]]
            edges = np.concatenate([drawing.edges[layout.traces.get(where, none)], *rings])
            wishes.append((drawing.points[edges], fine))
        else:
            _refuse_distant(where, layout.shapes, size / growth, label)
            wishes.append((where, fine))
    _refuse_absurd(plan, layout.shapes, sizes, wishes, growth)
    spots = [(_sampled(segments, fine), fine) for segments, fine in wishes]
    return Sizing(sizes, spots + _short_edges(drawing, sizes.max()), growth)


def _refuse_distant(segments: Floats, patches: Any, reach: float, label: str) -> None:
    import shapely

    if shapely.distance(shapely.multilinestrings(segments), patches).min() > reach:
        raise MeshError(
            f"{label}, at {place(segments[0, 0])}, is too far outside the domain to refine it."
        )


def _refuse_absurd(
    plan: Plan, patches: Any, sizes: Floats, wishes: list[tuple[Floats, float]], growth: float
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
    drawing: Drawing, sizing: Sizing, plan: Plan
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
