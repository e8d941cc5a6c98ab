"""The conditions of a system, face by face."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, brief, listing, unknown_name
from fvkit._explicit.system.physics import Physics
from fvkit._explicit.system.records import CLOSED, OPEN, WALL
from fvkit._forcing.boundary import Boundary, Conditions, Patch, assign
from fvkit._intervals import When
from fvkit.conditions import Dirichlet, NoFlow, Outflow, Wall
from fvkit.errors import InputError
from fvkit.fields import Coefficient, Field, Rules, bind, faces_of
from fvkit.mesh import Mesh


@dataclass(frozen=True, eq=False)
class SystemBoundary:
    """A condition for every boundary face, with its data."""

    conditions: Boundary
    kinds: Indices
    size: int
    data: tuple[tuple[int, Indices, Field], ...]  # the row of a key, some slots, and its values

    @property
    def driven(self) -> Indices:
        """The slots whose data change with time."""
        timed = (slots for _, slots, field in self.data if field.variables)
        return np.concatenate([self.kinds[:0], *timed])

    def __call__(self, t: When) -> Floats:
        """A row for each key, which is NaN where it is not imposed."""
        values = np.full((self.size, len(self.kinds)), np.nan)
        for row, slots, field in self.data:
            values[row, slots] = field(t)
        return values


def system_boundary(mesh: Mesh, boundary: Conditions, physics: Physics) -> SystemBoundary:
    """Bind the conditions."""
    conditions = assign(mesh, boundary, (Wall, Outflow, Dirichlet, NoFlow))
    kinds, data = np.full(len(mesh.boundary_faces), OPEN), []
    for patch in conditions.patches:
        label, condition = f"boundary[{patch.name!r}]", patch.condition
        if isinstance(condition, Wall) and not physics.vectors and not patch.empty:
            raise InputError(
                f"{label} is a Wall, so vector must name the components that it reflects, as in "
                "vector=('u', 'v'). For a side that nothing crosses, use fv.NoFlow()."
            )
        if isinstance(condition, Wall | NoFlow):
            kinds[patch.slots] = WALL if physics.vectors else CLOSED
        elif isinstance(condition, Dirichlet) and not patch.empty:
            sites = faces_of(mesh, mesh.boundary_faces[patch.slots])
            for key, value in _outer_state(patch, physics, label).items():
                field = bind(value, sites, f"{label}.value[{key!r}]", Rules(variables="t"))
                data.append((physics.keys.index(key), patch.slots, field))
    return SystemBoundary(conditions, kinds, physics.size, tuple(data))


def _outer_state(patch: Patch, physics: Physics, label: str) -> Mapping[str, Coefficient]:
    value, keys = patch.condition.value, physics.keys
    if not isinstance(value, Mapping) and len(keys) == 1:
        return {keys[0]: value}
    if not isinstance(value, Mapping) or not value:
        raise InputError(
            f"{label}: Dirichlet takes a dict of the outer values of {listing(keys)}, "
            f"not {brief(value)}."
        )
    for key in value:
        if key not in keys:
            raise InputError(f"{label}: {unknown_name(key, 'unknown', keys)}")
    if physics.primitive and physics.keyed_by_unknowns and len(value) < len(keys):
        raise InputError(
            f"{label} needs all of {listing(keys)}. To impose only some of the state, give "
            "initial as the density, the velocity and the pressure."
        )
    return value
