"""Ties a dict of conditions to the boundary faces of a mesh.

A slot is a face's place in ``mesh.boundary_faces``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, brief, listing, place, unknown_name
from fvkit._intervals import When, whole_step
from fvkit._mpi import IndexMap
from fvkit.conditions import Dirichlet, Inflow, Neumann, NoFlow, Robin
from fvkit.errors import InputError, warn
from fvkit.fields import Field, Rules, Sites, bind
from fvkit.mesh import Mesh
from fvkit.mesh._partition.pieces import cut_slots

Conditions: TypeAlias = Mapping[Any, Any] | None


@dataclass(frozen=True, eq=False)
class Patch:
    """One entry of the dict."""

    name: str
    condition: Any
    slots: Indices
    empty: bool = False  # on every rank


@dataclass(frozen=True, eq=False)
class BoundaryValues:
    """One attribute of the conditions, for every slot. It is zero where they do not have it."""

    size: int
    fields: tuple[tuple[Indices, Field], ...]

    @property
    def timed(self) -> bool:
        return any(field.variables for _, field in self.fields)

    @property
    def integrated(self) -> bool:
        return any(field.integrated for _, field in self.fields)

    def __call__(self, t: When = None) -> Floats:
        values = np.zeros(self.size)
        for slots, field in self.fields:
            values[slots] = field(t)
        return values


@dataclass(frozen=True, eq=False)
class Boundary:
    """A condition for every boundary face."""

    mesh: Mesh
    patches: tuple[Patch, ...]

    @cached_property
    def index_map(self) -> IndexMap:
        """How the slots are shared among ranks."""
        return self.mesh._face_map.subset(self.mesh.boundary_faces)

    def where(self, *kinds: type) -> Mask:
        """Flag the slots with one of these kinds of condition. The edge of a halo is closed."""
        flags = np.full(len(self.mesh.boundary_faces), NoFlow in kinds)
        for patch in self.patches:
            flags[patch.slots] = isinstance(patch.condition, kinds)
        return flags

    def values(
        self, attributes: Mapping[type, str], rules: Rules, points: Floats | None = None
    ) -> BoundaryValues:
        """Bind an attribute of each kind of condition, at `points` or the faces' midpoints."""
        faces = self.mesh.boundary_faces
        sites = Sites(
            self.mesh, "face", faces, self.mesh._midpoints(faces) if points is None else points
        )
        fields = []
        for patch in self.patches:
            if not patch.empty and (attribute := attributes.get(type(patch.condition))):
                value, name = getattr(patch.condition, attribute), f"boundary[{patch.name!r}]"
                field = bind(value, sites.subset(patch.slots), f"{name}.{attribute}", rules)
                fields.append((patch.slots, field))
        return BoundaryValues(len(faces), tuple(fields))


@dataclass(frozen=True, eq=False)
class ScalarBoundary:
    """The boundary data of an equation with one unknown."""

    conditions: Boundary
    outside: BoundaryValues  # Dirichlet values and Robin references
    exchange: BoundaryValues  # Robin coefficients, per unit of boundary
    inflow: BoundaryValues  # Neumann fluxes, per unit of boundary

    @property
    def data(self) -> list[Field]:
        parts = self.outside, self.exchange, self.inflow
        return [field for part in parts for _, field in part.fields]

    def inflows(self, t: When = None) -> Floats:
        """What the Neumann conditions send in through each whole face."""
        mesh = self.conditions.mesh
        return self.inflow(whole_step(t)) * mesh._boundary_areas


def scalar_boundary(
    conditions: Boundary,
    variables: str,
    points: Floats | None = None,
    unknowns: tuple[str, ...] = (),
) -> ScalarBoundary:
    """Bind the data. Outside values are read at `points`, or else averaged over each face."""
    outside, rules = (
        {Dirichlet: "value", Inflow: "value", Robin: "reference"},
        partial(Rules, variables=variables, unknowns=unknowns),
    )
    return ScalarBoundary(
        conditions,
        conditions.values(outside, rules(mean=points is None), points),
        conditions.values({Robin: "coefficient"}, rules(sign="non-negative")),
        conditions.values({Neumann: "inflow"}, rules(mean=True)),
    )


def assign(mesh: Mesh, boundary: Any, allowed: tuple[type, ...]) -> Boundary:
    """Give each boundary face exactly one condition, of one of the `allowed` kinds."""
    if not isinstance(boundary, Mapping):
        boundary = {} if boundary is None else {"*": boundary}
    conditions = {str(name): condition for name, condition in boundary.items()}
    for name, condition in conditions.items():
        if type(condition) not in allowed:
            kinds = ", ".join(f"fv.{kind.__name__}" for kind in allowed)
            hint = " Add the parentheses." * any(condition is kind for kind in allowed)
            raise InputError(
                f"boundary[{name!r}] is {brief(condition)}, but this model takes {kinds}.{hint}"
            )
    patches: list[Patch] = []
    owners = np.full(len(mesh.boundary_faces), -1)
    for name in (name for name in conditions if name != "*"):
        patch = Patch(name, conditions[name], _slots(mesh, name))
        for other in np.unique(owners[patch.slots]):
            if other >= 0 and not _same(patches[other].condition, patch.condition):
                slot = patch.slots[owners[patch.slots] == other][0]
                raise InputError(
                    f"boundary: the face at {_position(mesh, slot)} is in both "
                    f"{patches[other].name!r} and {name!r}, which give it different conditions."
                )
        owners[patch.slots] = len(patches)
        patches.append(patch)
    rest = np.flatnonzero((owners < 0) & ~cut_slots(mesh))
    if "*" in conditions:
        patches.append(Patch("*", conditions["*"], rest, mesh._comm.all(len(rest) == 0)))
    elif len(rest):
        faces = mesh.boundary_faces[rest]
        groups = [name for name, group in mesh.face_groups.items() if np.isin(faces, group).any()]
        raise InputError(
            f"boundary leaves {len(rest):,} faces with no condition, such as the one at "
            f"{_position(mesh, rest[0])}. Their groups are: {listing(groups)}. "
            "Add those, or '*' for the rest."
        )
    return Boundary(mesh, tuple(patches))


def slots_of(mesh: Mesh, name: str) -> Indices:
    """The slots of a face group."""
    faces = mesh.face_groups[name]
    slots = np.searchsorted(mesh.boundary_faces, faces[mesh.face_cells[faces, 1] < 0])
    return slots[~cut_slots(mesh)[slots]]


def _slots(mesh: Mesh, name: str) -> Indices:
    if name not in mesh.face_groups:
        raise InputError(f"boundary: {unknown_name(name, 'face group', mesh.face_groups)}")
    slots = slots_of(mesh, name)
    outer, members = (
        mesh._face_map.subset(faces).count(len(faces))
        for faces in (mesh.boundary_faces[slots], mesh.face_groups[name])
    )
    interior = members - outer
    if outer == 0:
        why = "lies inside the mesh or is periodic" if interior else "is empty"
        raise InputError(f"boundary: the face group {name!r} {why}, so it can take no condition.")
    if interior:
        warn(
            f"boundary: {interior:,} faces of {name!r} are inside the mesh. "
            f"The condition holds only on the {outer:,} that are on the boundary."
        )
    return slots


def _position(mesh: Mesh, slot: Any) -> str:
    return place(mesh.face_centers[mesh.boundary_faces[slot]])


def _same(one: Any, other: Any) -> bool:
    pairs = zip(vars(one).values(), vars(other).values(), strict=False)
    return type(one) is type(other) and all(a is b or np.array_equal(a, b) for a, b in pairs)
