"""Checks on the outlines, names and sizes that `polygon` is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, brief, number, place, positions, unknown_name
from fvkit.errors import MeshError
from fvkit.mesh._groups import as_array, group_name

_MAX_CORNERS = 1_000_000

Refinement = tuple[Any, float, str]  # a group's name or segments, a size, and a label for messages


@dataclass(frozen=True, eq=False)
class Domain:
    """The checked geometry."""

    outline: Floats
    holes: dict[str, Floats]  # by the label for messages
    regions: dict[str, Floats]
    curves: dict[str, Floats]  # the segments of each face group, with shape (n, 2, 2)

    @property
    def extent(self) -> float:
        return float(np.ptp(self.outline, axis=0).max())

    def checked_refinement(self, refine: Any, size: float) -> list[Refinement]:
        refine = list(refine.items()) if isinstance(refine, Mapping) else refine
        if not isinstance(refine, list | tuple) or not all(
            isinstance(target, list | tuple) and len(target) == 2 for target in refine
        ):
            raise MeshError(
                "refine must be a list such as [((x, y), size), ('river', size)], "
                f"not {brief(refine)}."
            )
        targets, known = [], [*self.curves, *self.regions]
        for index, (where, fine) in enumerate(refine):
            label = f"refine[{index}]"
            if not isinstance(where, str):
                where = segments_of(_checked_path(where, label, 1))
            elif where not in known:
                raise MeshError(f"{label}: {unknown_name(where, 'group', known)}")
            if number(fine, f"The size of {label}", above=0) > size:
                raise MeshError(f"The size of {label} must be at most size={size:g}, not {fine:g}.")
            targets.append((where, float(fine), label))
        return targets


def segments_of(path: NDArray[Any]) -> NDArray[Any]:
    """The segments of a path. A single point is a segment of no length."""
    return np.stack([path[:-1], path[1:]] if len(path) > 1 else [path, path], axis=1)


def checked_domain(outline: Any, sides: Any, holes: Any, regions: Any, lines: Any) -> Domain:
    ring, holes = _checked_ring(outline, "outline"), _checked_holes(holes)
    groups = _checked_sides(sides, len(ring) - 1)
    parts = [(name, segments_of(ring)[chosen]) for name, chosen in groups.items()]
    parts += [(name, segments_of(hole)) for name, _, hole in holes]
    for name, line in _named(lines, "lines").items():
        parts.append((name, segments_of(_checked_path(line, f"lines[{name!r}]", 2))))
    curves: dict[str, list[Floats]] = {}
    for name, segments in parts:
        curves.setdefault(name, []).append(segments)
    return Domain(
        ring,
        {label: hole for _, label, hole in holes},
        {k: _checked_ring(v, f"regions[{k!r}]") for k, v in _named(regions, "regions").items()},
        {name: np.concatenate(segments) for name, segments in curves.items()},
    )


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
        raise MeshError(f"{label} must be a dict from a name to points, not {brief(value)}.")
    return {group_name(name): item for name, item in (value or {}).items()}


def _checked_holes(holes: Any) -> list[tuple[str, str, Floats]]:
    """Return the group, the label for messages and the ring of each hole."""
    if isinstance(holes, list | tuple | np.ndarray):
        items = [("holes", f"holes[{index}]", ring) for index, ring in enumerate(holes)]
    else:
        items = [(name, f"holes[{name!r}]", ring) for name, ring in _named(holes, "holes").items()]
    return [(name, label, _checked_ring(ring, label)) for name, label, ring in items]


def _checked_sides(sides: Any, n_sides: int) -> dict[str, Indices]:
    """Return the sides in each group, with those that have no name in "boundary"."""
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
