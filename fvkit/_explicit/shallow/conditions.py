"""The data of the long-wave conditions, face by face."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, variables_of
from fvkit._explicit.shallow import boundary_faces
from fvkit._forcing.boundary import Boundary, Conditions, Patch, assign, slots_of
from fvkit._forcing.time_data import Datum, Setting
from fvkit._intervals import When, whole_step
from fvkit._time_means import warn_if_named_as_level
from fvkit.conditions import (
    Discharge,
    Level,
    NoFlow,
    NormalDepth,
    Outflow,
    Radiation,
    Rating,
    Velocity,
    Wall,
)
from fvkit.errors import InputError
from fvkit.fields import Coefficient, Field, Rules, Sites, bind, faces_of
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import cross, dot

_KINDS = {
    Wall: boundary_faces.WALL,
    Level: boundary_faces.LEVEL,
    Discharge: boundary_faces.DISCHARGE,
    Velocity: boundary_faces.VELOCITY,
    Radiation: boundary_faces.RADIATION,
    Outflow: boundary_faces.OUTFLOW,
    NormalDepth: boundary_faces.NORMAL_DEPTH,
    Rating: boundary_faces.DISCHARGE,
    NoFlow: boundary_faces.WALL,
}


@dataclass(frozen=True, eq=False)
class _Argument:
    """One argument of one condition."""

    name: str  # in the kernels' boundary faces, or "velocity"
    slots: Indices
    values: Datum


@dataclass(frozen=True, eq=False)
class WaveBoundary:
    """A condition for every boundary face, with its data."""

    conditions: Boundary
    kinds: Indices
    data: tuple[_Argument, ...]
    still: Floats  # the level outside a `Radiation`, unless its data says otherwise

    @property
    def discharges(self) -> list[Indices]:
        """The slots that share each discharge."""
        given = [datum.slots for datum in self.data if datum.name == "total"]
        return given + [patch.slots for patch in self.ratings]

    @property
    def ratings(self) -> list[Patch]:
        return [patch for patch in self.conditions.patches if isinstance(patch.condition, Rating)]

    @property
    def driven(self) -> Indices:
        """The slots whose data can change: with time, or as a discharge is shared out anew."""
        changing = (d.slots for d in self.data if d.values.variables)
        return np.concatenate([self.kinds[:0], *changing, *self.discharges])

    def __call__(self, t: When) -> dict[str, Floats]:
        mesh, size = self.conditions.mesh, len(self.kinds)
        values = {name: self.still.copy() for name in ("level", "incoming")}
        values |= {name: np.zeros(size) for name in ("total", "normal", "along")}
        for datum in self.data:
            value = datum.values(whole_step(t) if datum.name == "total" else t)
            if datum.name == "velocity":
                normals = mesh.face_normals[mesh.boundary_faces[datum.slots]]
                values["normal"][datum.slots] = dot(normals, value)
                values["along"][datum.slots] = cross(normals, value)
            else:
                values[datum.name][datum.slots] = value
        return values


def wave_boundary(mesh: Mesh, boundary: Conditions, surface: Floats) -> WaveBoundary:
    """Bind the conditions. `surface` is the initial one, and -inf in dry cells."""
    conditions = assign(mesh, boundary, tuple(_KINDS))
    kinds, data = np.zeros(len(mesh.boundary_faces), np.int64), []
    for patch in conditions.patches:
        kinds[patch.slots] = _KINDS[type(patch.condition)]
        data += list(_data(mesh, patch))
    inside = surface[mesh.face_cells[mesh.boundary_faces, 0]]
    still = np.where(conditions.where(Radiation), inside, -np.inf)
    bound = WaveBoundary(conditions, kinds, tuple(data), still)
    shared = np.concatenate([kinds[:0], *bound.discharges])
    if len(np.unique(shared)) < len(shared):
        raise InputError(
            "boundary: two groups with a Discharge or a Rating overlap. Each is a total for its "
            "own faces, so give it to one of them only."
        )
    return bound


def split_off_walls(mesh: Mesh, boundary: Conditions) -> tuple[Conditions, list[str]]:
    """Take out the face groups that are wholly inside the mesh and have a wall, and name them."""
    if not isinstance(boundary, Mapping):
        return boundary, []

    def is_thin(name: str) -> bool:
        if name not in mesh.face_groups or not mesh._comm.any(len(mesh.face_groups[name])):
            return False
        return not mesh._comm.any(len(slots_of(mesh, name)))

    walls = [
        str(n) for n, c in boundary.items() if isinstance(c, Wall | NoFlow) and is_thin(str(n))
    ]
    return {name: given for name, given in boundary.items() if str(name) not in walls}, walls


def bind_vector(value: Coefficient, sites: Sites, name: str, rules: Rules) -> Field:
    """Bind a vector, for which a plain 0 will do in 2D too."""

    def expanded(part: Any) -> Any:
        if isinstance(part, dict):
            return {group: expanded(inner) for group, inner in part.items()}
        return (0.0,) * sites.mesh.dim if isinstance(part, int | float) and part == 0 else part

    return bind(expanded(value), sites, name, rules)


def _data(mesh: Mesh, patch: Patch) -> Iterator[_Argument]:
    condition, slots, label = patch.condition, patch.slots, f"boundary[{patch.name!r}]"
    if patch.empty:
        if isinstance(condition, Discharge | Rating):
            kind = type(condition).__name__
            raise InputError(f"{label} has a {kind}, but no face is left for it to enter by.")
        return
    sites = faces_of(mesh, mesh.boundary_faces[slots])

    def bound(name: str, attribute: str) -> _Argument:
        value, where = getattr(condition, attribute), f"{label}.{attribute}"
        if name == "velocity":
            field = bind_vector(value, sites, where, Rules("vector", variables="t"))
        else:
            field = bind(value, sites, where, Rules(variables="t"))
        return _Argument(name, slots, field)

    if isinstance(condition, Level):
        yield bound("level", "z")
    elif isinstance(condition, Velocity):
        yield bound("velocity", "u")
    elif isinstance(condition, Discharge):
        yield _discharge(condition.q, slots, f"{label}.q", mesh.dim)
    elif isinstance(condition, Radiation) and condition.incoming is not None:
        yield bound("incoming", "incoming")
    elif isinstance(condition, Radiation) and condition.level is not None:
        yield bound("incoming", "level")
    if getattr(condition, "level", None) is not None:
        yield bound("level", "level")


def _discharge(q: Any, slots: Indices, name: str, dim: int) -> _Argument:
    if callable(q):
        variables = variables_of(q, dim, name, timed=True)
        if len(variables) > 1 or {"x", "y", "u"}.intersection(variables):
            raise InputError(
                f"{name} is the total through the group, so it can depend on t alone, but it is "
                f"{brief(q)}. For a profile, use fv.Velocity."
            )
        warn_if_named_as_level(q, name)
    else:
        Setting(q, name)()
    return _Argument("total", slots, Setting(q, name))
