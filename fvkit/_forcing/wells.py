"""Wells as links between cells and the outside."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief, call, number, place, positions, variables_of
from fvkit._implicit.steady import RightHandSide
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.mesh import Mesh
from fvkit.operators._network import Network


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

    def setting(self, key: str, t: float | None) -> float:
        """The well's rate, head or concentration at time `t`; zero if it is not set."""
        value = getattr(self.well, key)
        return 0.0 if value is None else value_at(value, t, f"The {key} of {self.name!r}")

    def bore(
        self, heads: Floats, t: float | None = None, mobility: Floats | float = 1.0
    ) -> tuple[float, Floats]:
        """The head in the bore and the rate into each cell. The well must have a radius."""
        assert self.indices is not None
        indices, heads = self.indices * mobility, heads[self.cells]
        if self.well.head is not None:
            level = self.setting("head", t)
            return level, indices * (level - heads)
        rates = self.setting("rate", t) * self.shares
        return self.mean(heads + rates / indices), rates


@dataclass(frozen=True, eq=False)
class WellField:
    """Wells as the last outlets of a network: one link for each cell of each well."""

    completions: tuple[Completion, ...]

    @property
    def cells(self) -> Indices:
        return np.concatenate([np.empty(0, np.int32), *(well.cells for well in self.completions)])

    @property
    def index_map(self) -> IndexMap:
        """How the links are shared among ranks."""
        return SERIAL_MAP.concatenate(*(well.index_map for well in self.completions))

    def completion(self, well: Well) -> Completion | None:
        return next((known for known in self.completions if known.well is well), None)

    def timed(self, *keys: str) -> bool:
        """Whether any well has a function of time for one of these settings."""
        return any(callable(getattr(well.well, key)) for well in self.completions for key in keys)

    def added_to(self, network: Network, mobility: Floats | float = 1.0) -> Network:
        """A well with a set head conducts. One with a set rate is an imposed inflow."""
        transmissibilities = self.by_link(
            lambda well: 0.0 if well.well.head is None else well.indices
        )
        return network.with_outlets(self.cells, transmissibilities * mobility)

    def loads(
        self, outside: Floats, inflow: Floats, sources: Floats, t: float | None = None
    ) -> RightHandSide:
        """Put the wells' heads and rates after the data of the other outer links."""
        heads = self.by_link(lambda well: well.setting("head", t))
        rates = self.by_link(lambda well: well.setting("rate", t) * well.shares)
        return RightHandSide(
            np.concatenate([outside, heads]), np.concatenate([inflow, rates]), sources
        )

    def split(self, by_link: Floats) -> dict[str, Floats]:
        """Share out the last entries of an array among the wells, by name."""
        ends = np.cumsum([0, *(len(well.cells) for well in self.completions)])
        parts = np.split(by_link[len(by_link) - ends[-1] :], ends[1:])
        return {well.name: part for well, part in zip(self.completions, parts, strict=False)}

    def accounts(self, by_link: Floats) -> dict[str, Floats]:
        """The same for a budget, which must not count a ghost."""
        amounts = self.split(by_link)
        return {
            well.name: well.index_map.without_ghosts(amounts[well.name])
            for well in self.completions
        }

    def by_link(self, value_of: Callable[[Completion], Any]) -> Floats:
        """Gather a value for each well, or for each of its cells."""
        parts = (np.broadcast_to(value_of(well), well.cells.shape) for well in self.completions)
        return np.concatenate([np.empty(0), *parts])


def value_at(value: float | Callable[..., Any], t: float | None, name: str) -> float:
    """Evaluate a number, or a function of time."""
    if callable(value):
        variables = ["t"] * len(variables_of(value, 1, name, timed=True))
        value = call(value, variables, np.empty((1, 0)), name, t=t)
    return number(value + 0 if isinstance(value, np.bool_) else value, name)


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
