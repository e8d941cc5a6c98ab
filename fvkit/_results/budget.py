"""What entered, what left and what stayed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, unknown_name
from fvkit._display import html_table
from fvkit._forcing.boundary import Boundary, slots_of
from fvkit._forcing.exchanges import Exchanges
from fvkit.errors import InputError, required
from fvkit.io._output.csv import write_csv

_TITLE = "Budget (inflow is positive)"


class UnknownEntryError(InputError, KeyError):
    """A name that a mapping lacks. Unlike a plain KeyError, it prints as a sentence."""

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
    inflow, outflow : dict
        For each of the model's `exchanges`, what entered and what left. Neither is negative.
    imbalance : float
        ``|entered - storage|``, relative to the largest of the inflow, the outflow and the content.
    """

    _entries: dict[str, float]
    _groups: dict[str, float]
    storage: float
    imbalance: float
    _unknowns: dict[str, "Budget"] = field(default_factory=dict)  # of a system of equations
    _carried: dict[str, "Budget"] = field(default_factory=dict)  # of the tracers in this water
    _gained: dict[str, float] = field(default_factory=dict)  # the part of an entry that entered

    @property
    def inflow(self) -> dict[str, float]:
        return dict(self._gained)

    @property
    def outflow(self) -> dict[str, float]:
        return {name: max(gain - self._entries[name], 0.0) for name, gain in self._gained.items()}

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .csv file of one row. For a row at each time, see `write_budgets`.

        The columns are ``inflow:NAME`` for each entry, ``group:NAME`` for the other face groups
        (whose flow the entries already count), ``in:NAME`` and ``out:NAME`` for the two parts
        of each exchange, ``storage`` and ``imbalance``.
        """
        write_csv(path, {name: [value] for name, value in self._columns().items()})

    def to_dataframe(self) -> Any:
        """Return a ``pandas.DataFrame`` of one row, with the columns of `write`."""
        return required("pandas", "to_dataframe", "gis").DataFrame([self._columns()])

    def __getitem__(self, name: str) -> float:
        known = self._groups | self._entries
        if len(self._unknowns) > 1:
            example = f"budgets[{next(iter(self._unknowns))!r}][{name!r}]"
            raise UnknownEntryError(f"Each unknown has its own budget. Use {example}.")
        if str(name) not in known:
            raise UnknownEntryError(f"budget: {unknown_name(name, 'name', known)}")
        return known[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join([_TITLE, *(f"  {name:<{width}}  {text}" for name, text in rows)])

    def _repr_html_(self) -> str:
        return html_table(_TITLE, self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        if len(self._unknowns) > 1:
            parts = self._unknowns.items()
            return [(f"{u}: {name}", text) for u, part in parts for name, text in part._rows()]
        rows = []
        for name, value in self._entries.items():
            rows.append((name, value))
            if name in self._gained:
                rows += [("  in", self.inflow[name]), ("  out", -self.outflow[name])]
            if name == "*":
                rows += [(f"  {group}", part) for group, part in self._groups.items() if part]
        rows += [("storage", self.storage)] * (self.storage != 0)
        amounts = [(name, f"{value + 0.0: .6e}") for name, value in rows]
        return [*amounts, ("imbalance", f"{self.imbalance: .1e}")]

    def _columns(self) -> dict[str, float]:
        if len(self._unknowns) > 1:
            parts = self._unknowns.items()
            return {f"{u}:{name}": v for u, part in parts for name, v in part._columns().items()}
        entries = {f"inflow:{name}": value for name, value in self._entries.items()}
        groups = {f"group:{name}": value for name, value in self._groups.items()}
        for side, amounts in (("in", self.inflow), ("out", self.outflow)):
            groups |= {f"{side}:{name}": value for name, value in amounts.items()}
        parts = self._carried.items()
        carried = {f"{c}:{name}": v for c, part in parts for name, v in part._columns().items()}
        return entries | groups | {"storage": self.storage, "imbalance": self.imbalance} | carried

    def _to_json(self) -> dict[str, Any]:
        if self._unknowns:
            return {"unknowns": {name: part._to_json() for name, part in self._unknowns.items()}}
        parts: dict[str, Any] = {"entries": self._entries, "groups": self._groups}
        if self._gained:
            parts["gained"] = self._gained
        if self._carried:
            parts["carried"] = {name: part._to_json() for name, part in self._carried.items()}
        return parts | {"storage": self.storage, "imbalance": self.imbalance}

    @classmethod
    def _from_json(cls, data: Any) -> "Budget":
        if data is None:  # none was kept, which must not look like one that closes
            return cls({}, {}, np.nan, np.nan)
        if "unknowns" in data:
            return joint_budget({u: cls._from_json(part) for u, part in data["unknowns"].items()})
        entries, groups = (
            {name: float(value) for name, value in data[part].items()}
            for part in ("entries", "groups")
        )
        carried = {name: cls._from_json(part) for name, part in data.get("carried", {}).items()}
        gained = {name: float(value) for name, value in data.get("gained", {}).items()}
        totals = float(data["storage"]), float(data["imbalance"])
        return cls(entries, groups, *totals, _carried=carried, _gained=gained)


def joint_budget(budgets: dict[str, Budget]) -> Budget:
    """What a stepper returns for a system, so that its states have `budgets` by unknown."""
    if len(budgets) == 1:
        return replace(next(iter(budgets.values())), _unknowns=budgets)
    return Budget({}, {}, np.nan, max(part.imbalance for part in budgets.values()), budgets)


def budget_of(
    exchanges: Exchanges,
    entered: Floats,
    added: Floats | None = None,
    *,
    others: Mapping[str, ArrayLike] | None = None,
    gained: Floats | None = None,
    before: Floats | float = 0.0,
    after: Floats | float = 0.0,
) -> Budget:
    """Name what `entered` through each link of the table, and what the source `added` to cells.

    `gained` leaves out what went the other way, and splits the entries of the mapped blocks.
    """
    conditions = exchanges.boundary.conditions
    named = exchanges.split(exchanges.index_map.without_ghosts(entered))
    if added is not None:
        named["source"] = conditions.mesh._cell_map.without_ghosts(added) + named.pop("source", 0.0)
    if "decay" in named:  # it is listed last
        named["decay"] = named.pop("decay")
    through_faces = entered[: len(conditions.mesh.boundary_faces)]
    budget = close_budget(conditions, through_faces, {**named, **(others or {})}, before, after)
    if gained is None:
        return budget
    parts, mapped = exchanges.split(gained), (b for b in exchanges.blocks if b.is_mapped)
    return replace(budget, _gained={b.name: float(b.index_map.sum(parts[b.name])) for b in mapped})


def close_budget(
    boundary: Boundary,
    through_faces: Floats,
    others: Mapping[str, ArrayLike],
    before: Floats | float = 0.0,
    after: Floats | float = 0.0,
) -> Budget:
    """Sum what entered through each boundary face and otherwise, against the cells' contents.

    On a distributed mesh, `others` must leave out what other ranks count.
    """
    mesh, comm = boundary.mesh, boundary.mesh._comm
    through_faces = boundary.index_map.without_ghosts(through_faces)
    before, after = (mesh._cell_map.without_ghosts(np.asarray(held)) for held in (before, after))
    listed = {patch.name: patch.slots for patch in boundary.patches}
    unlisted = {name: slots_of(mesh, name) for name in mesh.face_groups if name not in listed}
    sizes = comm.max([len(slots) for slots in unlisted.values()])
    unlisted = {name: unlisted[name] for name, size in zip(unlisted, sizes, strict=True) if size}

    def totals(named: Mapping[str, ArrayLike]) -> dict[str, float]:
        sums = comm.sum([float(np.sum(amounts)) for amounts in named.values()])
        return dict(zip(named, map(float, sums), strict=True))

    entries, groups = (
        totals({name: through_faces[slots] for name, slots in chosen.items()})
        for chosen in (listed, unlisted)
    )
    for name, amount in totals(others).items():
        taken = name in entries or name in groups  # by a face group called "source"
        entries[f"{name} (cells)" if taken else name] = amount
    terms = np.concatenate([through_faces, *map(np.ravel, others.values())])
    flows = terms[terms > 0], -terms[terms < 0], np.abs(before), np.abs(after)
    net, storage, *sizes = comm.sum([np.sum(part) for part in (terms, after - before, *flows)])
    imbalance = abs(net - storage) / max(sizes) if max(sizes) else 0.0
    return Budget(entries, groups, float(storage), float(imbalance))
