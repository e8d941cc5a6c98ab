"""Checks on the outlines, names and sizes that `polygon` is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, brief, number, place, positions, unknown_name
from fvkit.errors import MeshError
from fvkit.mesh._groups import as_array, group_name
from fvkit.mesh._shapes import crs_of, features_of, segments_on, simple_parts

TOUCHING = 1e-7  # lines this close, relative to the outline's extent, touch
_MAX_CORNERS = 1_000_000

Refinement = tuple[Any, float, str]  # a group's name or segments, a size, and a label for messages


Kind = Literal["outline", "hole", "region", "line"]


@dataclass(frozen=True, eq=False)
class Layer:
    """The shapes that one argument gives, or one item of it."""

    kind: Kind
    group: str
    label: str  # for messages
    shapes: Any  # an array of Shapely polygons or lines


@dataclass(frozen=True, eq=False)
class Domain:
    """The checked geometry."""

    layers: list[Layer]  # the outline, and then the holes, regions and lines
    sides: dict[str, Floats]  # the outline's segments in each face group, with shape (n, 2, 2)
    crs: str | None

    @cached_property
    def corners(self) -> Floats:
        return sides_of(self.layers[0].shapes).reshape(-1, 2)

    @property
    def extent(self) -> float:
        return float(np.ptp(self.corners, axis=0).max())

    @cached_property
    def curves(self) -> dict[str, Floats]:
        """The segments of each face group."""
        curves = {name: [segments] for name, segments in self.sides.items()}
        for layer in self.of_kind("hole") + self.of_kind("line"):
            curves.setdefault(layer.group, []).append(sides_of(layer.shapes))
        return {name: np.concatenate(segments) for name, segments in curves.items()}

    def of_kind(self, kind: Kind) -> list[Layer]:
        return [layer for layer in self.layers if layer.kind == kind]

    def shapes_of(self, group: str) -> Any:
        """The lines and polygons of the groups that have a name."""
        import shapely

        regions = [layer.shapes for layer in self.of_kind("region") if layer.group == group]
        lines = [shapely.linestrings(self.curves[group])] if group in self.curves else []
        return np.concatenate(regions + lines)


def segments_of(path: NDArray[Any]) -> NDArray[Any]:
    """The segments of a path. A single point is a segment of no length."""
    return np.stack([path[:-1], path[1:]] if len(path) > 1 else [path, path], axis=1)


def sides_of(shapes: Any) -> Floats:
    """The segments of an array of points, lines and polygons."""
    import shapely

    dimensions = shapely.get_dimensions(shapes)
    paths = np.concatenate([shapes[dimensions == 1], shapely.get_rings(shapes)])
    points, path = shapely.get_coordinates(paths, return_index=True)
    dots = shapely.get_coordinates(shapes[dimensions == 0])
    segments = np.stack([points[:-1], points[1:]], axis=1)[path[:-1] == path[1:]]
    return np.concatenate([segments, np.stack([dots, dots], axis=1)])


def checked_domain(
    outline: Any, sides: Any, holes: Any, regions: Any, lines: Any, crs: str | None
) -> Domain:
    """Without a `crs`, the domain is in that of the first shapes that have one."""
    import shapely

    given: list[tuple[Kind, str, str, Any]] = [("outline", "", "outline", outline)]
    given += [("hole", *hole) for hole in _listed_holes(holes)]
    given += [("region", k, f"regions[{k!r}]", v) for k, v in _named(regions, "regions").items()]
    given += [("line", k, f"lines[{k!r}]", v) for k, v in _named(lines, "lines").items()]
    crs = crs or next(filter(None, (crs_of(value) for *_, value in given)), None)
    layers = [
        Layer(kind, group, label, _checked_shapes(value, kind, label, crs))
        for kind, group, label, value in given
    ]
    united = layers[0].shapes
    if len(united) > 1:
        united = shapely.get_parts(shapely.union_all(united))
    outer = shapely.polygons(shapely.get_exterior_ring(united))
    inner = shapely.get_rings(united)[~_first_rings(united)]
    layers[0] = Layer("outline", "", "outline", united)
    named = _checked_sides(sides, segments := sides_of(outer), crs)
    curves = {name: segments[chosen] for name, chosen in named.items()}
    if len(inner):
        curves["holes"] = np.concatenate([curves.get("holes", segments[:0]), sides_of(inner)])
    return Domain(layers, curves, crs)


def _first_rings(polygons: Any) -> Any:
    import shapely

    return np.diff(shapely.get_rings(polygons, return_index=True)[1], prepend=-1) > 0


def checked_refinement(refine: Any, domain: Domain, size: float) -> list[Refinement]:
    refine = list(refine.items()) if isinstance(refine, Mapping) else refine
    if not isinstance(refine, list | tuple) or not all(
        isinstance(target, list | tuple) and len(target) == 2 for target in refine
    ):
        raise MeshError(
            f"refine must be a list such as [((x, y), size), ('river', size)], not {brief(refine)}."
        )
    targets, known = [], [*domain.curves, *(layer.group for layer in domain.of_kind("region"))]
    for index, (where, fine) in enumerate(refine):
        label = f"refine[{index}]"
        if (shapes := simple_parts(where, domain.crs, label)) is not None:
            where = sides_of(shapes)
        elif not isinstance(where, str):
            where = segments_of(_checked_path(where, label, 1))
        elif where not in known:
            raise MeshError(f"{label}: {unknown_name(where, 'group', known)}")
        if number(fine, f"The size of {label}", above=0) > size:
            raise MeshError(f"The size of {label} must be at most size={size:g}, not {fine:g}.")
        targets.append((where, float(fine), label))
    return targets


def _checked_shapes(value: Any, kind: Kind, label: str, crs: str | None) -> Any:
    """Return an array of lines for the kind "line", or else of polygons."""
    import shapely

    shapes = simple_parts(value, crs, label)
    if shapes is None:
        if kind == "line":
            return np.array([shapely.LineString(_checked_path(value, label, 2))])
        return np.array([shapely.Polygon(_checked_ring(value, label))])
    if shapely.get_num_coordinates(shapes).sum() > _MAX_CORNERS:
        raise MeshError(f"{label} may have at most {_MAX_CORNERS:,} points. Simplify it first.")
    dimensions = shapely.get_dimensions(shapes)
    wrong = dimensions == 0 if kind == "line" else (dimensions < 2) & ~shapely.is_ring(shapes)
    if wrong.any():
        shape = shapes[wrong][0]
        raise MeshError(
            f"{label} must be {'lines' if kind == 'line' else 'polygons or closed lines'}, but has "
            f"a {shape.geom_type} at {place(shape.coords[0])}."
        )
    if kind == "line":
        return np.concatenate([shapes[dimensions == 1], shapely.get_rings(shapes)])
    return np.array([s if s.area else shapely.Polygon(s.coords) for s in shapes])


def _checked_path(value: Any, label: str, least: int) -> Floats:
    """Return at least `least` points, with shape (n, 2)."""
    points = positions(value, 2, label)
    if len(points) > _MAX_CORNERS:
        raise MeshError(f"{label} may have at most {_MAX_CORNERS:,} points. Simplify it first.")
    if len(np.unique(points, axis=0)) < least:
        raise MeshError(f"{label} needs at least {least} different points, not {brief(value)}.")
    return points


def _checked_ring(value: Any, label: str) -> Floats:
    """Return the corners of a simple polygon, with the first one repeated at the end."""
    import shapely

    ring = _checked_path(value, label, 3)
    if (ring[0] != ring[-1]).any():
        ring = np.concatenate([ring, ring[:1]])
    shape = shapely.Polygon(ring)
    if not shape.is_valid:
        where = shapely.is_valid_reason(shape).partition("[")[2].rstrip("]").split()
        raise MeshError(
            f"{label} crosses or touches itself at {place(map(float, where))}. "
            "List its corners in order, once round."
        )
    return ring


def _named(value: Any, label: str) -> dict[str, Any]:
    """Return a dict with group names as keys."""
    if value is not None and not isinstance(value, Mapping):
        raise MeshError(
            f"{label} must be a dict from a name to points or shapes, not {brief(value)}."
        )
    return {group_name(name): item for name, item in (value or {}).items()}


def _listed_holes(holes: Any) -> list[tuple[str, str, Any]]:
    """Return the group, the label for messages and the value of each hole or layer of holes."""
    if features_of(holes, "holes") is not None:
        return [("holes", "holes", holes)]
    if isinstance(holes, list | tuple | np.ndarray):
        return [("holes", f"holes[{index}]", ring) for index, ring in enumerate(holes)]
    return [(name, f"holes[{name!r}]", ring) for name, ring in _named(holes, "holes").items()]


def _checked_sides(sides: Any, segments: Floats, crs: str | None) -> dict[str, Indices]:
    """Return the sides in each group, with those that have no name in "boundary"."""
    n_sides = len(segments)
    groups: dict[str, Indices] = {}
    if isinstance(sides, list | tuple) and len(sides) == n_sides:
        names = np.array([group_name("boundary" if name is None else name) for name in sides])
        return {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}
    if sides is not None and not isinstance(sides, Mapping):
        raise MeshError(
            f"sides must list a name for each of the outline's {n_sides} sides, or be a dict from "
            f"a name to side numbers, not {brief(sides)}."
        )
    for name, chosen in _named(sides, "sides").items():
        if (shapes := simple_parts(chosen, crs, f"sides[{name!r}]")) is not None:
            chosen = np.flatnonzero(segments_on(shapes, segments))
            if len(chosen) == 0:
                raise MeshError(
                    f"No whole side of the outline lies along sides[{name!r}]. For a part of a "
                    "side, give the line among lines."
                )
        groups[name] = as_array(chosen, f"sides[{name!r}]").ravel()
        if groups[name].dtype.kind not in "iu" or not np.isin(groups[name], range(n_sides)).all():
            raise MeshError(
                f"sides[{name!r}] must be side numbers from 0 to {n_sides - 1}, not "
                f"{brief(chosen)}. Side i runs from corner i to the next."
            )
    rest = np.setdiff1d(np.arange(n_sides), np.concatenate([np.arange(0), *groups.values()]))
    if len(rest):
        groups["boundary"] = np.union1d(groups.get("boundary", rest), rest)
    return groups
