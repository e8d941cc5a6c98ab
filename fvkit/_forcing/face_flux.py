"""What carries a quantity: a velocity or a Darcy flow, as rates through faces and outlets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._forcing.wells import WellField
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.fields import Field, Rules, bind, cells_of, faces_of
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import dot
from fvkit.models._darcy import Flow


def _nothing(t: float | None) -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Outlets:
    """Ways in and out of single cells: wells, and then the cells of a wide source."""

    cells: Indices = field(default_factory=lambda: np.empty(0, np.int32))
    leaving: Mask = field(default_factory=lambda: np.empty(0, bool))  # with the cell's own value
    injected: Callable[[float | None], Floats] = _nothing  # what the others bring in
    timed: bool = False  # whether that varies
    wells: WellField = field(default_factory=lambda: WellField(()))
    source_name: str | None = None  # if there is a wide source
    index_map: IndexMap = SERIAL_MAP

    def accounts(self, amounts: Floats) -> dict[str, Floats]:
        """Name what entered through each outlet, for a budget."""
        size, amounts = len(self.wells.cells), self.index_map.without_ghosts(amounts)
        wide = {self.source_name: amounts[size:]} if self.source_name else {}
        return self.wells.split(amounts[:size]) | wide


@dataclass(frozen=True, eq=False)
class Carrier:
    """Rates along the faces' normals, and then out through the outlets."""

    rates: Callable[[float | None], Floats]
    timed: bool = False
    outlets: Outlets = field(default_factory=Outlets)

    def produced(self, well: Well, read: Callable[[Indices], Floats]) -> float:
        """The value in what a flow's well yields, given a way to `read` it in some cells."""
        rates, wells = self.rates(None), self.outlets.wells
        outflows = rates[len(rates) - len(self.outlets.cells) :][: len(wells.cells)]
        found = wells.completion(well)
        assert found is not None
        return found.mixed(read(found.cells), wells.split(outflows)[found.name])

    def scaled(self, factor: float) -> "Carrier":
        return replace(self, rates=lambda t: factor * self.rates(t))


def carrier_of(velocity: Any, mesh: Mesh) -> Carrier:
    """Integrate a vector, a function or a value in each cell over the faces; or take a flow."""
    if isinstance(velocity, Flow):
        if not _same_mesh(velocity.mesh, mesh):
            raise InputError("velocity is a Darcy solution on another mesh.")
        return carrier_of_flow(velocity)
    if callable(velocity):
        sites, rules = (
            faces_of(mesh, np.arange(mesh.n_faces)),
            Rules("vector", mean=True, variables="t"),
        )
    else:
        sites, rules = cells_of(mesh), Rules("vector", variables="t")
    vectors = bind(velocity, sites, "velocity", rules)

    def rates(t: float | None) -> Floats:
        values = vectors(t)
        if sites.kind == "cell":
            first, second = mesh.face_cells.T
            values = (values[first] + values[np.where(second < 0, first, second)]) / 2
        return mesh.face_areas * dot(values, mesh.face_normals)

    if vectors.variables:
        return Carrier(rates, timed=True)
    constant = rates(None)
    return Carrier(lambda t: constant)


def carrier_of_flow(flow: Flow, recharged: Field | None = None) -> Carrier:
    """Take the fluxes, wells and source of a flow. Its source brings the values `recharged`."""
    wells, wide = flow._wells, np.flatnonzero(flow._recharge)
    inflows = np.concatenate([*flow._well_rates.values(), flow._recharge[wide]])
    rates = np.concatenate([flow.flux, -inflows])

    def injected(t: float | None) -> Floats:
        by_recharge = np.zeros(len(wide)) if recharged is None else recharged(t)[wide]
        return np.concatenate(
            [wells.by_link(lambda well: well.setting("concentration", t)), by_recharge]
        )

    timed = wells.timed("concentration") or bool(recharged and recharged.variables)
    cells, all_cells = np.concatenate([wells.cells, wide]), flow.mesh._cell_map
    name = "recharge" if all_cells.any(flow._recharge) else None
    index_map = wells.index_map.concatenate(all_cells.subset(wide))
    outlets = Outlets(cells, inflows <= 0, injected, timed, wells, name, index_map)
    return Carrier(lambda t: rates, False, outlets)


def in_advective_form(carrier: Carrier, mesh: Mesh, by_axis: bool) -> Carrier:
    """Make ``div(v u)`` into ``v·grad u``, by an outlet in each cell that cancels its divergence.

    With `by_axis` there are two sets of outlets, for the faces across x and across y.
    """
    first, second = mesh.face_cells.T
    inner, across_x = second >= 0, np.abs(mesh.face_normals[:, 0]) > 0.5
    parts = [across_x, ~across_x] if by_axis else [np.True_]

    def inflow(faces: Floats) -> Floats:
        entering = sum_by(second[inner], faces[inner], mesh.n_cells)
        return entering - sum_by(first, faces, mesh.n_cells)

    def rates(t: float | None) -> Floats:
        faces = carrier.rates(t)[: mesh.n_faces]
        return np.concatenate([faces, *(inflow(faces * part) for part in parts)])

    cells = np.tile(np.arange(mesh.n_cells), len(parts))
    outlets = Outlets(cells, np.ones(len(cells), bool), lambda t: np.zeros(len(cells)))
    index_map = SERIAL_MAP.concatenate(*[mesh._cell_map] * len(parts))
    return Carrier(
        rates, carrier.timed, replace(outlets, source_name="divergence", index_map=index_map)
    )


def _same_mesh(one: Mesh, other: Mesh) -> bool:
    arrays = ("points", "cell_vertices", "cell_faces")
    return one is other or all(np.array_equal(getattr(one, a), getattr(other, a)) for a in arrays)
