"""The record from which every mesh is made, and the checks on the groups and data that go in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, brief, first, floats, frozen, place
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.errors import MeshError
from fvkit.mesh._groups import as_array, group_name, members
from fvkit.mesh._tessellation import Tessellation

if TYPE_CHECKING:
    from fvkit.mesh._partition.fragments import Labels
    from fvkit.mesh._partition.pieces import MeshSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshRecord:
    """All that a `Mesh` holds. Its arrays are read-only."""

    tessellation: Tessellation
    cell_groups: Mapping[str, Indices] = field(default_factory=dict)
    face_groups: Mapping[str, Indices] = field(default_factory=dict)
    cell_data: Mapping[str, Floats] = field(default_factory=dict)
    point_data: Mapping[str, Floats] = field(default_factory=dict)
    crs: str | None = None  # as WKT
    # A point for each cell, where it is known that these make the mesh orthogonal.
    generators: Floats | None = None
    # Only a rank's piece of a distributed mesh has the rest.
    cell_map: IndexMap = SERIAL_MAP
    face_map: IndexMap = SERIAL_MAP
    labels: Labels | None = None
    whole: MeshSummary | None = None


def select_cells(
    tessellation: Tessellation, groups: Any, cell_map: IndexMap = SERIAL_MAP
) -> dict[str, Indices]:
    """Turn the selection for each name into sorted cells."""
    return {
        group_name(name): members(where, tessellation.centroids, f"Cell group {name!r}", cell_map)
        for name, where in _named(groups, "cell_groups").items()
    }


def select_faces(
    tessellation: Tessellation, groups: Any, face_map: IndexMap = SERIAL_MAP
) -> dict[str, Indices]:
    """Turn the selection for each name, which may be rows of end points, into sorted faces."""

    def faces(where: Any, label: str) -> Indices:
        if face_map.is_serial and not callable(where) and as_array(where, label).ndim == 2:
            where = _faces_with_ends(tessellation, as_array(where, label), label)
        return members(where, tessellation.face_centers, label, face_map)

    return {
        group_name(name): faces(where, f"Face group {name!r}")
        for name, where in _named(groups, "face_groups").items()
    }


def checked_data(data: Mapping[str, ArrayLike] | None, size: int, label: str) -> dict[str, Floats]:
    """Return private copies of arrays that have `size` rows."""
    arrays = {
        str(name): frozen(floats(values, f"{label}[{name!r}]").copy())
        for name, values in _named(data, label).items()
    }
    for name, array in arrays.items():
        if array.shape[:1] != (size,):
            raise MeshError(f"{label}[{name!r}] needs {size} rows, but its shape is {array.shape}.")
    return arrays


def _faces_with_ends(tessellation: Tessellation, ends: Indices, label: str) -> Indices:
    points, dim = tessellation.points, tessellation.topology.dim
    valid = ends.dtype.kind in "iu" and ((ends >= 0) & (ends < len(points))).all()
    if not valid or ends.shape[1] != dim:
        raise MeshError(f"{label} must have {dim} point indices in each row.")
    faces, matched = tessellation.faces_along(ends)
    if (row := first(~matched)) is not None:
        between = " to ".join(map(place, points[ends[row]]))
        raise MeshError(f"{label}: no face runs from {between}.")
    return faces


def _named(mapping: Mapping[Any, Any] | None, label: str) -> Mapping[Any, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise MeshError(f"{label} must be a dict with names as keys, not {brief(mapping)}.")
    return mapping or {}
