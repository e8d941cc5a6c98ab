"""Wells as links between cells and the outside."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, place, positions
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.time_data import Setting
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Completion:
    """A well, with the cells that it is open to."""

    well: Well
    name: str
    cells: Indices
    shares: Floats  # of a set rate; they sum to 1
    indices: Floats | None  # inflow for each unit of head that the bore has over the cell
    index_map: IndexMap  # of the cells

    def mean(self, values: Floats, shares: Floats | None = None) -> float:
        """Weigh a value in each of the cells, by default as the rate is shared."""
        return float(self.index_map.sum(values * (self.shares if shares is None else shares)))

    def mixed(self, values: Floats, outflows: Floats) -> float:
        """The value in what the well yields, given the values and the outflows of its cells."""
        produced = np.maximum(outflows, 0)
        total = self.index_map.sum(produced)
        return self.mean(values, produced / total if total else None)

    def gathered(self, everywhere: bool) -> "Completion":
        """The same well in the whole mesh."""
        gather = partial(self.index_map.gather, everywhere=everywhere)
        indices = None if self.indices is None else gather(self.indices)
        cells, shares = gather(self.index_map.keys), gather(self.shares)
        return Completion(self.well, self.name, cells, shares, indices, SERIAL_MAP)

    def setting(self, key: str) -> Setting:
        """The well's rate, head or concentration."""
        return Setting(getattr(self.well, key), f"The {key} of {self.name!r}")

    def exchange(self) -> Exchange:
        """A well with a set head conducts. One with a set rate is an imposed inflow."""
        if self.well.head is not None:
            head = self.setting("head")
            return self._links(conductance=self.indices, outside=head, data=(head,))
        rate = self.setting("rate")
        return self._links(rate=lambda t, u: rate(t) * self.shares, data=(rate,))

    def carrying(self, inflows: Floats) -> Exchange:
        """The well as a solute sees it, given the water that enters each cell."""
        concentration = self.setting("concentration")
        return self._links(discharge=inflows, outside=concentration, data=(concentration,))

    def _links(self, **terms: Any) -> Exchange:
        return Exchange(
            name=self.name, cells=self.cells, index_map=self.index_map, well=self, **terms
        )

    def bore(
        self, heads: Floats, t: float | None = None, mobility: Floats | float = 1.0
    ) -> tuple[float, Floats]:
        """The head in the bore and the rate into each cell. The well must have a radius."""
        assert self.indices is not None
        indices, heads = self.indices * mobility, heads[self.cells]
        if self.well.head is not None:
            level = self.setting("head")(t)
            return level, indices * (level - heads)
        rates = self.setting("rate")(t) * self.shares
        return self.mean(heads + rates / indices), rates


def named_wells(wells: Iterable[Well] | Well, mesh: Mesh) -> dict[str, Well]:
    """Check the wells, and give each a name of its own."""
    listed = list(wells) if isinstance(wells, Iterable) else [wells]
    named: dict[str, Well] = {}
    for index, well in enumerate(listed, start=1):
        if not isinstance(well, Well):
            raise InputError(f"wells must be a list of fv.Well, but it holds {brief(well)}.")
        name = well.name or f"well {index}"
        if name in (*named, *mesh.face_groups, "source", "decay", "*"):
            raise InputError(f"The well name {name!r} is already taken in the budget.")
        points = positions(well.position, mesh.dim, f"The position of {name!r}")
        if len(points) != 1:
            raise InputError(f"The position of {name!r} must be one point, not {len(points)}.")
        if mesh._comm.all(mesh.locate(points)[0] < 0):
            raise InputError(
                f"{name!r} at {place(points[0])} is outside the mesh, which lies within "
                f"{place(mesh.points.min(axis=0))} to {place(mesh.points.max(axis=0))}."
            )
        if mesh.dim == 1 and well.radius is not None:
            raise InputError(f"{name!r} has a radius, which has no meaning in 1D. Give it a rate.")
        named[name] = well
    return named
