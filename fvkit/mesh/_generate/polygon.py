"""Triangles in a polygon with holes, regions and lines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, number, place
from fvkit._gmsh import in_gmsh
from fvkit.errors import MeshError
from fvkit.mesh._crs import checked_crs, in_degrees, local_utm
from fvkit.mesh._generate.outlines import (
    Domain,
    Refinement,
    checked_domain,
    checked_refinement,
    segments_of,
)
from fvkit.mesh._generate.snapping import snapped
from fvkit.mesh._generate.subdivision import Subdivision, subdivide
from fvkit.mesh._generate.triangulation import PlanarGraph, Sizing, triangulate
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._topology import ranges

_MAX_TRIANGLES = 20_000_000
_FINEST = 1e-6  # relative to the outline's extent
_EQUILATERAL = 3**0.5 / 4  # the area of a triangle with sides of 1


def polygon(
    outline: Any,
    size: float = 0.05,
    *,
    sides: Sequence[str | None] | Mapping[str, Any] | None = None,
    holes: Any = None,
    regions: Mapping[str, Any] | None = None,
    lines: Mapping[str, Any] | None = None,
    refine: Sequence[tuple[Any, float]] = (),
    growth: float = 0.2,
    snap: float | None = None,
    crs: Any = None,
) -> Mesh:
    """Fill a polygon with triangles, through pygmsh.

    Each polygon or line is a list of points, or shapes: `Shapes`, Shapely's or GeoPandas's.

    Parameters
    ----------
    outline : array_like or shapes
        The corners in order, with shape (n, 2). Side i runs from corner i to the next.
    size : float
        The length of the triangles' sides, in the units of the outline.
    sides : list or dict, optional
        A face group's name for each side, or a dict from a name to side numbers or to a line
        along them. Sides with no name form the group "boundary".
    holes : list, dict or shapes, optional
        Polygons to leave out. Their faces form the group "holes", or a group for each key.
    regions : dict, optional
        From a cell group's name to a polygon. Regions may overlap and reach beyond the domain.
    lines : dict, optional
        From a face group's name to the points of a line that faces must follow.
    refine : list of (where, size), optional
        Smaller sizes at a point, along a line of points, or on the group of that name.
    growth : float
        How much the size grows for each unit of distance from a refined place.
    snap : float, optional
        Holes, regions and lines that come this near to an earlier shape are moved on to it. By
        default, holes and regions are, within a tenth of the local size and with a warning.
    crs : str, int or pyproj.CRS, optional
        The mesh's coordinate system, to which shapes are transformed. By default, the outline's.

    Returns
    -------
    Mesh
    """
    size, growth = number(size, "size", above=0), number(growth, "growth", least=0.01)
    snap = None if snap is None else number(snap, "snap", least=0)
    domain = checked_domain(outline, sides, holes, regions, lines, checked_crs(crs))
    if domain.crs and in_degrees(domain.crs) and size > domain.extent:
        raise MeshError(
            f"The outline is in degrees, and only {domain.extent:.3g} across, but size is "
            f'{size:g}. For a mesh in metres, pass crs="{local_utm(domain.corners, domain.crs)}".'
        )
    targets = checked_refinement(refine, domain, size)
    domain = snapped(domain, snap, size, targets, growth)
    parts = subdivide(domain)
    sizing = _sizing(domain, parts, targets, size, growth)
    points, triangles, pieces = _triangulated(parts.graph, sizing, domain)
    used, cells = np.unique(np.concatenate(triangles).ravel(), return_inverse=True)
    owners = np.repeat(np.arange(len(triangles)), list(map(len, triangles)))
    return Mesh(
        points[used],
        cells.reshape(-1, 3),
        {name: np.isin(owners, chosen) for name, chosen in parts.regions.items()},
        {
            name: np.searchsorted(
                used, np.concatenate([pieces[0][:0], *(pieces[e] for e in edges)])
            )
            for name, edges in parts.curves.items()
        },
        weld=False,
        crs=domain.crs,
    )


def _sizing(
    domain: Domain, parts: Subdivision, refine: list[Refinement], size: float, growth: float
) -> Sizing:
    graph, none = parts.graph, np.arange(0)
    sizes = np.full(len(graph.patches), min(size, domain.extent))
    targets = []
    for where, fine, label in refine:
        if isinstance(where, str):
            inner = parts.regions.get(where, none)
            sizes[inner] = np.minimum(sizes[inner], fine)
            rings = [segments_of(ring) for patch in inner for ring in graph.patches[patch]]
            edges = np.concatenate([graph.edges[parts.curves.get(where, none)], *rings])
            targets.append((graph.points[edges], fine))
        else:
            _refuse_distant(where, parts.shapes, size / growth, label)
            targets.append((where, fine))
    _refuse_absurd(domain, parts.shapes, sizes, targets, growth)
    sources = [(_sampled(segments, fine), fine) for segments, fine in targets]
    return Sizing(sizes, sources + _short_edges(graph, sizes.max()), growth)


def _refuse_distant(segments: Floats, patches: Any, reach: float, label: str) -> None:
    import shapely

    if shapely.distance(shapely.multilinestrings(segments), patches).min() > reach:
        raise MeshError(
            f"{label}, at {place(segments[0, 0])}, is too far outside the domain to refine it."
        )


def _refuse_absurd(
    domain: Domain, patches: Any, sizes: Floats, targets: list[tuple[Floats, float]], growth: float
) -> None:
    import shapely

    finest = min([sizes.min(), *(fine for _, fine in targets)])
    if finest < _FINEST * domain.extent:
        raise MeshError(
            f"A size of {finest:g} is too small for an outline that is {domain.extent:g} across. "
            f"Sizes are in the outline's units, and must be at least {_FINEST * domain.extent:g}."
        )
    beside_lines = sum(_lengths(where).sum() / fine for where, fine in targets) * (2 + 2 / growth)
    expected = ((shapely.area(patches) / sizes**2).sum() + beside_lines) / _EQUILATERAL
    if expected > _MAX_TRIANGLES:
        raise MeshError(
            f"Sizes down to {finest:g} would make about {expected:.2g} triangles in an outline "
            f"that is {domain.extent:g} across, and the limit is {_MAX_TRIANGLES:,}. Sizes are in "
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


def _short_edges(graph: PlanarGraph, size: float) -> list[tuple[Floats, float]]:
    """Grade the mesh away from edges that are much shorter than `size`, an octave at a time."""
    segments = graph.points[graph.edges]
    octaves = np.floor(np.log2(size / _lengths(segments)))
    return [
        (segments[octaves == octave].mean(axis=1), size / 2**octave)
        for octave in np.unique(octaves[octaves > 0])
    ]


def _triangulated(
    graph: PlanarGraph, sizing: Sizing, domain: Domain
) -> tuple[Floats, list[Indices], list[Indices]]:
    # Gmsh's tolerances suit a domain of size 1 at the origin. A power of two scales exactly.
    origin, unit = domain.corners.min(axis=0), 2.0 ** np.ceil(np.log2(domain.extent))
    sources = [((points - origin) / unit, size / unit) for points, size in sizing.sources]
    points, triangles, pieces = in_gmsh(
        triangulate,
        replace(graph, points=(graph.points - origin) / unit),
        replace(sizing, patches=sizing.patches / unit, sources=sources),
        label="fv.polygon",
    )
    if empty := [patch for patch, cells in enumerate(triangles) if len(cells) == 0]:
        corner = graph.points[graph.patches[empty[0]][0][0]]
        raise MeshError(f"Gmsh left the part at {place(corner)} empty. Try a smaller size there.")
    return points * unit + origin, triangles, pieces
