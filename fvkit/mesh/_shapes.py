"""Shapes from any library, as Shapely geometries in a mesh's coordinate system."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import Floats, Mask, brief, first, place
from fvkit.errors import InputError, MeshError
from fvkit.mesh._crs import checked_crs, differ, extent_of, transformed

if TYPE_CHECKING:
    from fvkit.mesh._mesh import Mesh

_GEOJSON_MEMBERS = {"coordinates", "geometries", "geometry", "features"}
_FIRST_MULTIPART = 4  # among Shapely's type ids
_ALONG = 0.1  # a face whose ends are this near to a line, for its length, lies along it


def as_geometry(value: Any, mesh: Mesh, name: str) -> Any:
    """Return `value` as one plane Shapely geometry in the mesh's system, or None if it is no shape.

    It may be a geometry or a list of them, `Shapes`, a GeoSeries or GeoDataFrame, GeoJSON as a
    dict, or anything with ``__geo_interface__``. Polygons are united, and lines keep their
    direction. Empty and invalid shapes are refused, and so are those far from the mesh.
    """
    parts = simple_parts(value, mesh._record.crs, name)
    if parts is None:
        return None
    import shapely

    refuse_missing(shapely.total_bounds(parts), mesh, name)
    if len(parts) == 1:
        return parts[0]
    dimensions = set(shapely.get_dimensions(parts).tolist())
    if len(dimensions) > 1:
        return shapely.geometrycollections(parts)
    joined = (shapely.multipoints, shapely.multilinestrings, shapely.union_all)
    return joined[dimensions.pop()](parts)


def refuse_missing(bounds: Floats, mesh: Mesh, name: str) -> None:
    """Refuse data whose `bounds`, in the mesh's system, are clear of the mesh's."""
    if mesh.dim != 2:
        raise InputError(f"{name} is on a map, so it needs a 2D mesh.")
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    slack = 0.01 * (high - low).max()
    if (bounds[:2] > high + slack).any() or (bounds[2:] < low - slack).any():
        crs = mesh._record.crs
        remedy = "Check its coordinate system" + " and give the mesh one: mesh.with_crs(...)" * (
            crs is None
        )
        raise InputError(
            f"{name} misses the mesh: it reaches from {place(bounds[:2])} to {place(bounds[2:])}, "
            f"and the mesh from {extent_of([*low, *high], crs)}. {remedy}."
        )


def features_of(value: Any, name: str) -> Any:
    """Return an array with a geometry or None for each feature, or None if `value` is no shape."""
    if isinstance(value, Mapping):
        is_geojson = isinstance(value.get("type"), str) and _GEOJSON_MEMBERS & value.keys()
        return _from_geojson(value, name) if is_geojson else None
    if shapely := sys.modules.get("shapely"):  # or else nothing can be a geometry
        held = getattr(value, "geometry", value)
        if isinstance(held, shapely.Geometry):
            return np.array([held])
        kind = getattr(getattr(held, "dtype", None), "kind", None)
        if isinstance(held, list | tuple) or (kind == "O" and np.ndim(held) == 1):
            found = shapely.is_geometry(items := np.fromiter(held, object))
            if shapely.is_valid_input(items).all() and (found.any() or hasattr(value, "crs")):
                return items
    if hasattr(value, "__geo_interface__"):
        return _from_geojson(value.__geo_interface__, name)
    return None


def crs_of(value: Any) -> str | None:
    """The system that some shapes say they are in."""
    return checked_crs(getattr(value, "crs", None))


def simple_parts(value: Any, crs: str | None, name: str) -> Any:
    """Return the points, lines and polygons of `value` in `crs`, or None if it is no shape."""
    features = features_of(value, name)
    if features is None:
        return None
    parts = exploded(projected(checked_features(features, name), crs_of(value), crs, name))[0]
    if len(parts) == 0:
        raise InputError(f"{name} is empty: it has no shapes. Check the layer, or the selection.")
    return parts


def exploded(features: Any) -> tuple[Any, Any]:
    """Return the single parts that are not empty, and the feature of each."""
    import shapely

    parts, owners = shapely.get_parts(features, return_index=True)
    while (shapely.get_type_id(parts) >= _FIRST_MULTIPART).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owners = owners[inner]
    kept = ~shapely.is_empty(parts)
    return parts[kept], owners[kept]


def checked_features(features: Any, name: str) -> Any:
    """Return the features without heights. Parts may touch or overlap, but each must be valid."""
    import shapely

    parts, owners = exploded(features)
    if (part := first(~shapely.is_valid(parts))) is not None:
        reason, _, where = shapely.is_valid_reason(parts[part]).rstrip("]").partition("[")
        which = f"Feature {owners[part]} of {name}" if len(features) > 1 else name
        raise InputError(
            f"{which} is not a valid {parts[part].geom_type.lower()}: {reason.lower()} at "
            f"{place(map(float, where.split()[:2]))}. Redraw it, or repair it with "
            "shapely.make_valid or QGIS's Fix Geometries."
        )
    return shapely.force_2d(features)


def projected(features: Any, source: str | None, target: str | None, name: str) -> Any:
    """Transform the vertices of geometries."""
    import shapely

    if not differ(source, target):
        return features
    return shapely.transform(features, lambda points: transformed(points, source, target, name))


def cells_in(geometry: Any, mesh: Mesh, name: str) -> Mask:
    """Flag the cells whose centroids are in a polygon, that a line crosses or that hold a point."""
    import shapely

    parts, chosen = exploded(geometry)[0], np.zeros(mesh.n_cells, bool)
    points, lines, polygons = (parts[shapely.get_dimensions(parts) == d] for d in range(3))
    if len(points):
        cells = mesh.locate(shapely.get_coordinates(points))
        chosen[cells[cells >= 0]] = True
    if len(lines):
        cells = cell_polygons(mesh)
        line, cell = shapely.STRtree(cells).query(lines, "intersects")
        chosen[cell[shapely.length(shapely.intersection(lines[line], cells[cell])) > 0]] = True
    if len(polygons):
        chosen |= shapely.intersects_xy(shapely.union_all(polygons), *mesh.centroids.T)
    if not mesh._comm.any(chosen.any()):
        raise MeshError(f"{name} would be empty: the shape holds no cell's centroid.")
    return chosen


def faces_on(geometry: Any, mesh: Mesh, name: str) -> Mask:
    """Flag the faces that lie along a line, or whose centres are in a polygon."""
    chosen = segments_on(geometry, mesh.points[mesh.face_vertices])
    if not mesh._comm.any(chosen.any()):
        raise MeshError(
            f"{name} would be empty: no face lies along the line, or in the polygon. To make "
            "faces follow a line, give it to fv.polygon among its lines."
        )
    return chosen


def segments_on(geometry: Any, segments: Floats) -> Mask:
    """Flag the segments that lie along a line, or whose middles are in a polygon."""
    import shapely

    parts, middles = exploded(geometry)[0], segments.mean(axis=1)
    lines, polygons = (parts[shapely.get_dimensions(parts) == d] for d in (1, 2))
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)

    def near(shape: Any, points: Floats, distances: Floats) -> Any:
        shapely.prepare(shape)
        return shapely.dwithin(shape, shapely.points(points), distances)

    chosen = np.zeros(len(segments), bool)
    if len(polygons):
        chosen |= near(shapely.union_all(polygons), middles, 1e-6 * lengths)
    if len(lines):
        line, reach = shapely.multilinestrings(lines), _ALONG * lengths
        rows = np.flatnonzero(near(line, middles, reach))
        chosen[rows[near(line, segments[rows], reach[rows, None]).all(axis=1)]] = True
    return chosen


def cell_polygons(mesh: Mesh, cells: Any = None) -> Any:
    """Return the cells, or some of them, as an array of Shapely polygons."""
    import shapely

    corners, owners = mesh._topology.halves_of(np.arange(mesh.n_cells) if cells is None else cells)
    points = mesh.points[mesh.cell_vertices[corners]]
    return shapely.polygons(shapely.linearrings(points, indices=owners))


def _from_geojson(mapping: Any, name: str) -> Any:
    import shapely.geometry

    try:
        items = mapping["features"] if mapping["type"] == "FeatureCollection" else [mapping]
        shapes = [item["geometry"] if item["type"] == "Feature" else item for item in items]
        return np.fromiter((shapely.geometry.shape(s) if s else None for s in shapes), object)
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise InputError(f"{name} is not valid GeoJSON: {brief(mapping)}.") from None
