"""Groundwater flow on the Newton core: of an `Aquifer`, and of `Darcy` with exchanges."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, first, frozen, sum_by
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.time_data import Setting
from fvkit._forcing.wells import Completion
from fvkit._intervals import When
from fvkit._nonlinear.diffusive import DiffusiveFlux, LinearScheme
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction
from fvkit._nonlinear.residual import Balance, Rates, Residual
from fvkit._nonlinear.steady import steady_state
from fvkit._nonlinear.stepper import NewtonStepper
from fvkit._nonlinear.water_table import Layer, StoredWater
from fvkit._results.budget import budget_of
from fvkit._results.flow import Flow, _AquiferFlow
from fvkit.conditions import Dirichlet, Robin
from fvkit.errors import InputError, warn
from fvkit.fields import Field, uniform
from fvkit.operators._diffusion import cell_vectors, vectors_in
from fvkit.operators._scheme_selection import SchemeGeometry
from fvkit.stepping._stepper import Schedule


@dataclass(frozen=True, eq=False, kw_only=True)
class Groundwater:
    """A flow tied to its mesh. With no `layer`, the transmissivity does not change."""

    geometry: SchemeGeometry
    transmissivity: Floats  # of the layer's reference thickness
    exchanges: Exchanges  # as they are asked for; the last is the recharge
    stated: Mapping[str, Any]  # the user's rivers and the like
    layer: Layer | None = None

    def residual(self, head: Floats, storage: StoredWater, check: Any = None) -> Residual:
        layer, table = self.layer, self.exchanges
        if layer:
            table = Exchanges(table.boundary, tuple(map(layer.limited, table.blocks)))
        flux = DiffusiveFlux(
            scheme=self._scheme, potential="head", weighting=layer.at_faces if layer else None
        )
        balance = Balance(
            name="head",
            initial=head,
            storage=storage,
            diffusive=(flux,),
            source=StateFunction(uniform(0.0, self.geometry.mesh)),
            exchanges=table,
            bounds=(layer.base, np.full(len(head), np.inf)) if layer else (-np.inf, np.inf),
        )
        return Residual(self.geometry, [balance], check)

    def solve(self, head: Floats | None = None) -> Flow:
        """The steady state. Its storage only guides the search."""
        mesh, table = self.geometry.mesh, self.exchanges
        if any(datum.variables for datum in table.data):
            raise InputError("solve() needs data that does not depend on t. Use run() for that.")
        low, high = self._levels()
        if low > high:
            self._refuse_floating(has_initial=head is not None)
        head = self._first_guess(low, high) if head is None else head
        floor = self.layer.base if self.layer else np.zeros(mesh.n_cells)
        storage = StoredWater(floor, floor + np.inf, mesh.volumes, mesh.volumes)
        residual = self.residual(head, storage)
        found = steady_state(residual, {"head": head})
        head, rates = found.state.cells["head"].copy(), found.rates[0]
        self.warn_of_dry_wells(None, rates, set())
        return self.flow(
            None,
            rates,
            mesh=mesh,
            fields=self.fields(head, rates) | table.by_cell(rates.entered),
            points=self.geometry.points,
            budget=budget_of(table, rates.entered, gained=np.maximum(rates.entered, 0)),
            _smooth=True,
        )

    def fields(
        self, head: Floats, rates: Rates, cells: Indices | slice = slice(None)
    ) -> dict[str, Floats]:
        mesh, head = self.geometry.mesh, head[cells]
        if isinstance(cells, slice) or mesh._comm.size > 1:
            through = cell_vectors(mesh, rates.flux)[cells]
        else:  # a probe reads a few cells in every step
            through = vectors_in(mesh, rates.flux, cells)
        if self.layer is None:
            return {"head": head, "velocity": through}
        thickness = self.layer.thickness(head, cells)
        velocity = (
            through
            / np.where(thickness > 1e-6 * self.layer.film[cells], thickness, np.inf)[:, None]
        )
        return {"head": head, "thickness": thickness, "velocity": velocity}

    def flow(self, t: float | None, rates: Rates, /, **parts: Any) -> Flow:
        table, head = self.exchanges, parts["fields"]["head"]
        entered, recharge = table.split(rates.entered), table.blocks[-1]
        bored = [well for well in table.wells if well.indices is not None]
        waters = {
            name: (
                sum_by(table[name].cells, entered[name], len(head)),
                getattr(item, "concentration", 0.0),
            )
            for name, item in self.stated.items()
        }
        return (_AquiferFlow if self.layer else Flow)(
            **parts,
            flux=frozen(rates.flux),
            scheme=self.geometry.scheme,
            hybrid_cells=np.flatnonzero(self.geometry.hybrid),
            well_heads={well.name: self.bore(well, t, head, entered[well.name]) for well in bored},
            solver="Newton",
            iterations=0,
            _conductivity=self.transmissivity,
            _recharge=entered[recharge.name],
            _wells=tuple((well, entered[well.name]) for well in table.wells),
            _waters=waters,
            _released=None if t is None else self._released(rates),
        )

    def carrying(self, recharged: Field) -> tuple[Exchange, ...]:
        """The same links as a solute sees them. Their discharges are left for each step."""

        def for_solute(block: Exchange) -> Exchange:
            if block.well:
                return block.well.carrying(np.zeros(len(block.cells)))
            value: Any = recharged
            if block.name in self.stated:
                brought = getattr(self.stated[block.name], "concentration", 0.0)
                value = Setting(brought, f"The concentration of {block.name!r}")
            links = Exchange(name=block.name, cells=block.cells, index_map=block.index_map)
            return replace(links, outside=value, discharge=0.0, data=(value,))

        return tuple(map(for_solute, self.exchanges.blocks))

    def bore(self, well: Completion, t: float | None, head: Floats, rates: Floats) -> float:
        return self.layer.bore(well, t, head, rates) if self.layer else well.bore(head, t)[0]

    def warn_of_dry_wells(self, t: When, rates: Rates, warned: set[str]) -> None:
        entered = self.exchanges.split(rates.entered)
        for well in self.exchanges.wells:
            if well.well.head is not None or well.name in warned:
                continue
            asked = -well.index_map.sum(self.exchanges[well.name].values("rate", t))
            given = -well.index_map.sum(entered[well.name]) + 0.0
            if asked > 0 and given < (1 - 1e-6) * asked:
                warned.add(well.name)
                when = "" if t is None else f" at t = {float(t):.6g}"
                warn(
                    f"{well.name!r} runs dry{when}: it delivers {given:.6g} of the {asked:.6g} "
                    "that is asked of it. The budget has what it delivered."
                )

    def _released(self, rates: Rates) -> Floats:
        """What storage gives to each cell."""
        mesh, (near, far) = self.geometry.mesh, self.geometry.mesh.face_cells.T
        entered = rates.entered[len(mesh.boundary_faces) :]
        gains = sum_by(far[far >= 0], rates.flux[far >= 0], mesh.n_cells)
        gains += sum_by(self.exchanges.cells, entered, mesh.n_cells)
        return mesh._cell_map.update_ghosts(sum_by(near, rates.flux, mesh.n_cells) - gains)

    @cached_property
    def _scheme(self) -> LinearScheme:
        return LinearScheme(self.geometry, self.transmissivity)

    def _levels(self) -> tuple[float, float]:
        """The lowest and the highest level that is given."""
        boundary = self.exchanges.boundary
        given = [boundary.outside(None)[boundary.conditions.where(Dirichlet, Robin)]]
        given += [b.values("outside") for b in self.exchanges.blocks if b.outside is not None]
        return self.geometry.mesh._comm.span(np.concatenate(given))

    def _refuse_floating(self, has_initial: bool) -> None:
        rates, links = self.exchanges.rates(), self.exchanges.index_map
        fills = (net := links.sum(rates)) > 1e-9 * links.sum(np.abs(rates))
        if fills or not has_initial:
            excess = f", and {net:.6g} more enters than leaves" * bool(fills)
            raise InputError(
                f"Nothing sets the level of a steady state{excess}. Add a Dirichlet or Robin "
                "condition, an exchange or a well with a head."
            )

    def _first_guess(self, low: float, high: float) -> Floats:
        """The highest level that is given, with every cell wet."""
        mesh = self.geometry.mesh
        if self.layer is None:
            return np.full(mesh.n_cells, high)
        base = self.layer.base
        relief = max(high, mesh._cell_map.max(base)) - min(low, mesh._cell_map.span(base)[0])
        return np.maximum(high, base + np.maximum(0.1 * relief, 100 * self.layer.film))


def recharge_exchange(recharge: Field, name: str) -> Exchange:
    mesh = recharge.sites.mesh
    return Exchange(
        name=name,
        cells=np.arange(mesh.n_cells),
        index_map=mesh._cell_map,
        rate=lambda t, u: recharge(t) * mesh.volumes,
        data=(recharge,),
    )


class GroundwaterStepper(NewtonStepper):
    """Its states are flows. With `stays_confined`, there is no specific yield."""

    has_source = False

    def __init__(
        self,
        problem: Groundwater,
        head: Floats,
        storage: StoredWater,
        schedule: Schedule,
        *,
        tolerance: float,
        stays_confined: bool,
    ) -> None:
        self._problem, self._warned = problem, set[str]()
        self._top = storage.top if stays_confined else None
        residual = problem.residual(head, storage, self._check)
        super().__init__(residual, schedule, tolerance=tolerance, field="head")

    def accept(self, step: Any, increment: Any) -> None:
        super().accept(step, increment)
        end = increment.end
        self._problem.warn_of_dry_wells(end.state.t, end.rates[0], self._warned)

    def fields(self, cells: Indices | slice) -> dict[str, Floats]:
        own = super().fields(cells)
        return self._problem.fields(self.head, self.present_rates(), cells) | own

    def state(self, **parts: Any) -> Flow:
        return self._problem.flow(parts["t"], self.present_rates(), **parts)

    def at_well(self, well: Completion) -> dict[str, float]:
        rates = self._problem.exchanges.split(self.present_rates().entered)[well.name]
        level = well.mean(self.head[well.cells])
        if well.indices is not None:
            level = self._problem.bore(well, self._t, self.head, rates)
        return {"head": level, "rate": float(well.index_map.sum(rates))}

    @property
    def head(self) -> Floats:
        return self.residual.cells(self.x)["head"]

    def _check(self, state: FaceState, quietly: bool) -> None:
        if self._top is not None and (cell := first(state.cells["head"] < self._top)) is not None:
            raise InputError(
                f"At t = {float(state.t or 0):.6g} the head is below the top in "
                f"{state.maps.mesh._cell_at(cell)}, so the aquifer needs a specific_yield."
            )
