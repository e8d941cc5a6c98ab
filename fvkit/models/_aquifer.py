"""Groundwater in one layer, seen from above."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real

import numpy as np

from fvkit._arguments import Floats, choice, first, number
from fvkit._forcing.boundary import Conditions, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.leakage import Stated, stated_exchanges
from fvkit._forcing.wells import named_wells
from fvkit._implicit.groundwater import Groundwater, GroundwaterStepper, recharge_exchange
from fvkit._implicit.peaceman import complete_wells
from fvkit._mpi import collective
from fvkit._nonlinear.water_table import Layer, StoredWater
from fvkit._results.flow import Flow
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.fields import Coefficient, Rules, bind, cell_values, cells_of
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._diffusion import FLOW_CONDITIONS
from fvkit.operators._scheme_selection import SCHEMES, select_scheme
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule


@dataclass(frozen=True, eq=False)
class Aquifer(Transient):
    """Dupuit flow in an aquifer that is confined, unconfined or both, and whose cells may dry.

    ``d(water)/dt - div(conductivity * thickness * grad head) = recharge + wells + exchanges``

    The wet ``thickness`` is ``min(head, top) - base``, and the ``water`` in unit area is
    ``specific_yield * thickness + storativity * max(head - top, 0)``. Its states are `Flow`s with
    the fields `head`, `thickness`, `velocity` and one for each exchange.

    Parameters
    ----------
    mesh : Mesh
    conductivity : coefficient
        Positive, or a symmetric positive definite tensor.
    base, top : coefficient
        Elevations. With no `top`, the aquifer is unconfined.
    specific_yield : coefficient, optional
        Above 0 and at most 1. A run needs it, unless the head stays above the top.
    storativity : coefficient
        Where the head is above the top.
    recharge : coefficient
        Volume **added** per unit time and area. It may depend on t.
    wells : list of Well
        Their rates are for the whole thickness. One that runs dry delivers what it can, and warns.
    exchanges : dict
        From names to `River`, `Drain`, `Evaporation` or `Fixed`.
    initial : coefficient, optional
        The head at the start of a run. A cell is dry where it is not above the base.
    boundary : dict
        From face groups to `Dirichlet`, `Neumann`, `Robin` or `NoFlow`, with "*" for the rest.
        Their flows are for the whole thickness.
    scheme : {"auto", "tpfa", "hybrid"}
        As for `Darcy`.
    tolerance : float
        The error allowed in each automatic step, as a share of the range of the head.
    """

    mesh: Mesh
    conductivity: Coefficient
    base: Coefficient
    top: Coefficient = np.inf
    specific_yield: Coefficient | None = None
    storativity: Coefficient = 0.0
    recharge: Coefficient = 0.0
    wells: Sequence[Well] = ()
    exchanges: Mapping[str, Stated] | None = None
    initial: Coefficient | None = None
    boundary: Conditions = None
    _: KW_ONLY
    scheme: str = "auto"
    tolerance: float = 1e-3
    _initial_fields = (("initial", "head"),)
    _problem: Groundwater = field(init=False, repr=False)
    _storage: StoredWater = field(init=False, repr=False)
    _head: Floats | None = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        choice(self.scheme, "scheme", SCHEMES)
        number(self.tolerance, "tolerance", least=1e-12)
        conductivity = cell_values(
            self.conductivity, mesh, "conductivity", rank="tensor", sign="positive"
        )
        conditions, wells = (
            assign(mesh, self.boundary, FLOW_CONDITIONS),
            named_wells(self.wells, mesh),
        )
        if "recharge" in wells:
            raise InputError("The well name 'recharge' is already taken in the budget.")
        geometry = select_scheme(mesh, conductivity, self.scheme, True)
        geometry.warn_if_inconsistent()
        layer = self._layer(geometry.points)
        transmissivity = (conductivity.T * layer.reference).T
        recharge = bind(self.recharge, cells_of(mesh), "recharge", Rules(mean=True, variables="t"))
        blocks = (
            *complete_wells(wells, geometry, transmissivity, self.scheme),
            *stated_exchanges(self.exchanges, mesh, wells),
            recharge_exchange(recharge, "recharge"),
        )
        problem = Groundwater(
            geometry=geometry,
            transmissivity=transmissivity,
            exchanges=Exchanges(
                scalar_boundary(conditions, "t", geometry.boundary_points()), blocks
            ),
            stated=dict(self.exchanges or {}),
            layer=layer,
        )
        head = None
        if self.initial is not None:
            head = np.maximum(self._level(self.initial, "initial", geometry.points), layer.base)
        object.__setattr__(self, "_problem", problem)
        object.__setattr__(self, "_storage", self._stored_water(layer))
        object.__setattr__(self, "_head", head)

    @collective
    def solve(self) -> Flow:
        """Return the steady flow. It needs no storage and no `initial`, and no data may vary."""
        return self._problem.solve(self._head)

    def _level(self, value: Coefficient, name: str, points: Floats) -> Floats:
        """Read an elevation where the heads live, so that a thin sheet has the right slope."""
        sites = replace(cells_of(self.mesh), points=points)
        with suppress(InputError), self.mesh._comm.together():  # they may be off a raster
            return bind(value, sites, name, Rules())()
        return cell_values(value, self.mesh, name)

    def _layer(self, points: Floats) -> Layer:
        base = self._level(self.base, "base", points)
        unconfined = isinstance(self.top, Real) and self.top == np.inf
        top = base + np.inf if unconfined else self._level(self.top, "top", points)
        if (cell := first(top <= base)) is not None:
            raise InputError(
                f"top must be above the base, but is {top[cell]:.6g} in "
                f"{self.mesh._cell_at(cell)}, where the base is {base[cell]:.6g}."
            )
        return Layer(self.mesh, base, top)

    def _stored_water(self, layer: Layer) -> StoredWater:
        mesh = self.mesh
        drained = elastic = cell_values(self.storativity, mesh, "storativity", sign="non-negative")
        if np.isinf(layer.top).any() and elastic.any():
            raise InputError(
                "storativity acts where the head is above the top. Give a top, or for an "
                "unconfined aquifer give specific_yield alone."
            )
        if self.specific_yield is not None:
            drained = cell_values(self.specific_yield, mesh, "specific_yield", sign="positive")
            if drained.max() > 1:
                raise InputError(f"specific_yield must be at most 1, but is {drained.max():g}.")
        return StoredWater(layer.base, layer.top, mesh.volumes * drained, mesh.volumes * elastic)

    def _stepper(self, schedule: Schedule) -> GroundwaterStepper:
        if self._head is None and schedule.start == 0:  # a later start brings its own heads
            raise InputError("A run needs the heads at its start. Give `initial`, or start=.")
        if not self.mesh._cell_map.any(self._storage.unconfined):
            raise InputError("A run needs a specific_yield, or if it is confined a storativity.")
        return GroundwaterStepper(
            self._problem,
            self._storage.base if self._head is None else self._head,
            self._storage,
            schedule,
            tolerance=self.tolerance,
            stays_confined=self.specific_yield is None,
        )
