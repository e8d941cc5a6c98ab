"""What entered, what left and what stayed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, unknown_name
from fvkit._boundary import Boundary, slots_of
from fvkit.errors import InputError


class _UnknownEntryError(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Mapping[str, float]):
    """What **entered** through each boundary entry, well and source, from the scheme's own fluxes.

    The values are rates in a steady state, and amounts since t = 0 otherwise. Iteration gives the
    keys of the model's `boundary`, then the wells and the other terms. Any other face group on the
    boundary can be looked up too.

    Attributes
    ----------
    storage : float
        How much more the mesh holds than at the start. It is zero in a steady state.
    imbalance : float
        ``|entered - storage|``, relative to the largest of the inflow, the outflow and the content.
    """

    _entries: dict[str, float]
    _groups: dict[str, float]
    storage: float
    imbalance: float

    def __getitem__(self, name: str) -> float:
        known = self._groups | self._entries
        if str(name) not in known:
            raise _UnknownEntryError(f"budget: {unknown_name(name, 'name', known)}")
        return known[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        rows = []
        for name, value in self._entries.items():
            rows.append((name, value))
            if name == "*":
                rows += [(f"  {group}", part) for group, part in self._groups.items() if part]
        rows += [("storage", self.storage)] * (self.storage != 0)
        width = max([9, *(len(name) for name, _ in rows)])
        lines = [f"  {name:<{width}}  {value + 0.0: .6e}" for name, value in rows]
        closing = f"  {'imbalance':<{width}}  {self.imbalance: .1e}"
        return "\n".join(["Budget (inflow is positive)", *lines, closing])


def close_budget(
    boundary: Boundary,
    through_faces: Floats,
    others: Mapping[str, ArrayLike],
    before: Floats | float = 0.0,
    after: Floats | float = 0.0,
) -> Budget:
    """Sum what entered through each boundary face and otherwise, against the cells' contents."""
    mesh = boundary.mesh
    entries = {patch.name: float(through_faces[patch.slots].sum()) for patch in boundary.patches}
    unlisted = {name: slots_of(mesh, name) for name in mesh.face_groups if name not in entries}
    groups = {name: float(through_faces[at].sum()) for name, at in unlisted.items() if len(at)}
    for name, amounts in others.items():
        taken = name in entries or name in groups  # by a face group called "source"
        entries[f"{name} (cells)" if taken else name] = float(np.sum(amounts))
    terms = np.concatenate([through_faces, *map(np.ravel, others.values())])
    storage = float(np.sum(after - before))
    contents = [np.abs(held).sum() for held in (before, after)]
    scale = max(terms[terms > 0].sum(), -terms[terms < 0].sum(), *contents)
    imbalance = abs(terms.sum() - storage) / scale if scale else 0.0
    return Budget(entries, groups, storage, float(imbalance))
