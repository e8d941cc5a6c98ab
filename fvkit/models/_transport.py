"""A solute carried and dispersed by a Darcy flow."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, number
from fvkit._coupled.advection_dispersion import SplitStepper
from fvkit._coupled.changing_flow import SoluteStepper
from fvkit._coupled.solute import Solute, warn_of_dams
from fvkit._coupled.water import ChangingWater, SteadyWater
from fvkit._explicit.scalar.flux_table import FluxFunction
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.reaction import Reaction
from fvkit._explicit.scalar.scheme import Scheme, choose_scheme
from fvkit._explicit.scalar.stepper import ExplicitStepper
from fvkit._forcing.boundary import Conditions, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.face_flux import FaceFlux
from fvkit._forcing.leakage import stated_exchanges
from fvkit._implicit.advection_diffusion import AdvectionDiffusion, decay_exchange
from fvkit._implicit.dispersion import Scheidegger
from fvkit._implicit.nonlinear_diffusion import implicit_stepper
from fvkit._implicit.stepper import check_time_options
from fvkit._mpi import collective
from fvkit._results.flow import Flow
from fvkit._results.state import State
from fvkit.conditions import NoFlow, Outflow, Robin
from fvkit.errors import InputError
from fvkit.fields import (
    Coefficient,
    Rules,
    bind,
    cell_values,
    cells_of,
    initial_values,
    porosities,
)
from fvkit.groundwater import Fixed
from fvkit.mesh import Mesh
from fvkit.models._aquifer import Aquifer
from fvkit.operators._advection import blend_of
from fvkit.operators._diffusion import FLOW_CONDITIONS, cell_vectors
from fvkit.operators._scheme_selection import select_scheme
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper


@dataclass(frozen=True, eq=False)
class Transport(Transient):
    """Transport of a `concentration` c by the Darcy flux q.

    ``(φ R c)_t + decay φ R c + div(q c - D grad c) = source + wells + exchanges``, with

    ``D = (φ diffusivity + α_T |q|) I + (α_L - α_T) q qᵀ / |q|``.

    Water that leaves through a well or a negative source of the flow takes the cell's
    concentration. Water from a well, a `River` or a `Fixed` head has their `concentration`.

    Parameters
    ----------
    flow : Flow or Aquifer
        A state of `Darcy` or `Aquifer`, whose fluxes then stay as they are. Or an `Aquifer` itself,
        which is run along with the solute, so that states have its `head` and `thickness` too.
    porosity : coefficient
        Above 0 and at most 1. φ is this times the `thickness`.
    dispersivity : (coefficient, coefficient)
        The longitudinal and transverse lengths, α_L and α_T.
    initial : coefficient
    boundary : dict
        From face groups to `Dirichlet`, `Outflow`, `Neumann`, `NoFlow` or `Robin`.
    diffusivity : coefficient
        Molecular diffusion in the pore water.
    retardation : coefficient
        R, for linear sorption.
    decay : coefficient
        A first-order rate, for dissolved and sorbed mass alike.
    source : coefficient
        Mass **added** per unit time and area. It may depend on t and u, the concentration.
    recharge : coefficient
        The concentration of the water that the flow's source adds. It may depend on t.
    thickness : coefficient
        Of the aquifer, when the flow's conductivity is a transmissivity. The flow of an `Aquifer`
        brings its own.
    order : {1, 2}
        Of explicit advection: upwind, or MUSCL with Hancock's step.
    limiter : str, optional
        As for `ConservationLaw`.
    implicit : bool
        Whether to take the whole step by the θ-scheme, so that small cells do not limit it.
    theta, advection
        As for `Diffusion`, with ``implicit=True``.
    tolerance : float
        The error allowed in each automatic implicit step, as a share of the range of c. Less than
        the default also shortens the steps of dispersion.
    local_steps : bool, optional
        Whether cells that allow it take longer steps than the rest, when no `dt` is given. By
        default they do where that saves enough work.
    exchanges : dict
        From names to `Fixed`, for concentrations that are held.
    """

    flow: Flow | Aquifer
    porosity: Coefficient
    dispersivity: tuple[Coefficient, Coefficient] = (0.0, 0.0)
    initial: Coefficient = 0.0
    boundary: Conditions = None
    _: KW_ONLY
    diffusivity: Coefficient = 0.0
    retardation: Coefficient = 1.0
    decay: Coefficient = 0.0
    source: Coefficient = 0.0
    recharge: Coefficient = 0.0
    thickness: Coefficient = 1.0
    order: int = 2
    limiter: str | None = None
    implicit: bool = False
    theta: float = 1.0
    advection: str | float = "exponential"
    tolerance: float = 1e-4
    local_steps: bool | None = None
    exchanges: Mapping[str, Fixed] | None = None
    _initial_fields = (("initial", "concentration"),)
    _solute: Solute = field(init=False, repr=False)
    _carried: FaceFlux | None = field(init=False, repr=False)  # if the flow stays as it is

    @collective
    def __post_init__(self) -> None:
        if not isinstance(flow := self.flow, Flow | Aquifer):
            raise InputError(
                "flow must be the result of fv.Darcy(...).solve(), or an fv.Aquifer, "
                f"not {brief(flow)}."
            )
        mesh, cells = flow.mesh, cells_of(flow.mesh)
        conditions = assign(mesh, self.boundary, (*FLOW_CONDITIONS, Outflow))
        recharge = bind(self.recharge, cells, "recharge", Rules(mean=True, variables="t"))
        if isinstance(flow, Aquifer):
            carried, blocks = None, flow._problem.carrying(recharge)
        else:
            carried = flow._face_flux(recharge)
            blocks = carried.exchanges
        held = stated_exchanges(self.exchanges, mesh, [b.name for b in blocks], is_water=False)
        if not all(block.holds for block in held):
            raise InputError("Transport takes only fv.Fixed. Give other exchanges to the flow.")
        solute = Solute(
            exchanges=Exchanges(scalar_boundary(conditions, "t"), (*blocks, *held)),
            porosity=porosities(self.porosity, mesh),
            retardation=cell_values(self.retardation, mesh, "retardation", sign="positive"),
            decay=cell_values(self.decay, mesh, "decay", sign="non-negative"),
            source=bind(self.source, cells, "source", Rules(mean=True, variables="tu")),
            dispersion=_scheidegger(mesh, self.dispersivity, self.diffusivity),
            initial=initial_values(self.initial, mesh),
            order=self.order,
            tolerance=number(self.tolerance, "tolerance"),
        )
        object.__setattr__(self, "_solute", solute)
        object.__setattr__(self, "_carried", carried)
        self._check_options()
        if carried and not self._by_flux_correction:
            warn_of_dams(mesh, carried(), conditions.where(NoFlow))
            object.__setattr__(self, "_advective", self._advective)  # which checks its options
        if conditions.where(Robin).any() and not solute.dispersion:
            raise InputError(
                "Robin exchanges by dispersion, so give a dispersivity or a diffusivity."
            )

    @property
    def peclet(self) -> Floats:
        """The cell Péclet numbers, ``|q·n| h / (n·D n)``, of a flow that does not change."""
        if self._carried is None:
            raise InputError("peclet needs one flow. Give Transport a state of the aquifer.")
        return self._advection_diffusion().peclet(0.0, self._solute.initial)

    def _check_options(self) -> None:
        check_time_options(self.theta, self.tolerance)
        blend_of(self.advection)
        self._scheme()
        if not self.implicit and (self.theta != 1 or self.advection != "exponential"):
            raise InputError("theta and advection belong to the implicit step. Add implicit=True.")
        if self.implicit and self.local_steps is True:
            raise InputError("local_steps belongs to the explicit step. Leave out implicit=True.")
        given = cell_values(self.thickness, self.flow.mesh, "thickness", sign="positive")
        if (self._carried is None or "thickness" in self._state.fields) and (given != 1).any():
            raise InputError("The flow of an Aquifer has its own thickness. Leave this one out.")
        if self._carried is None and self.implicit:
            raise InputError(
                "implicit=True needs a flow that does not change. Leave it out: cells that would "
                "limit the step are implicit in any case."
            )
        if self._by_flux_correction and (self.limiter is not None or self.local_steps):
            raise InputError(
                "limiter and local_steps do not apply where the flow changes, or where cells are "
                "dry or held. Leave them out."
            )

    def _scheme(self) -> Scheme:
        in_1d = self.flow.mesh.dim == 1
        return choose_scheme(order=self.order, limiter=self.limiter, along_an_axis=in_1d)

    @property
    def _state(self) -> Flow:
        assert isinstance(self.flow, Flow)
        return self.flow

    @cached_property
    def _thickness(self) -> Floats:
        if "thickness" in self._state.fields:
            return np.asarray(self._state.thickness)
        return cell_values(self.thickness, self.flow.mesh, "thickness")

    @cached_property
    def _by_flux_correction(self) -> bool:
        """Whether the kernels of `ConservationLaw`, which are quicker, will not do."""
        if self._carried is None or self.implicit:
            return not self.implicit
        thinnest, thickest = self.flow.mesh._cell_map.span(self._thickness)
        has_films = "thickness" in self._state.fields and thinnest <= 0.01 * thickest
        return bool(self.exchanges) or has_films

    @cached_property
    def _water(self) -> Floats:
        """In unit area. Nothing passes a dry cell, but it needs some capacity."""
        wet = self._thickness
        if "thickness" in self._state.fields:
            wet = np.maximum(wet, 1e-6 * self.flow.mesh._cell_map.max(wet) or 1.0)
        return self._solute.porosity * wet

    @cached_property
    def _tensors(self) -> Floats:
        flow = self._state
        through = (
            cell_vectors(flow.mesh, flow.flux) if "thickness" in flow.fields else flow.velocity
        )
        return self._solute.dispersion(through, self._water)

    @cached_property
    def _advective(self) -> ExplicitProblem:
        solute, mesh = self._solute, self.flow.mesh
        capacities = self._water * solute.retardation * mesh.volumes
        assert self._carried is not None
        return ExplicitProblem(
            field="concentration",
            flux=FluxFunction((), ()),
            scheme=self._scheme(),
            face_flux=self._carried,
            capacities=capacities,
            initial=solute.initial,
            boundary=solute.exchanges.boundary,
            reaction=Reaction(capacities, solute.source, solute.decay),
            remedy=", or use implicit=True",
        ).with_local_steps(self.local_steps)

    def _advection_diffusion(self) -> AdvectionDiffusion:
        solute, mesh, cells = self._solute, self.flow.mesh, cells_of(self.flow.mesh)
        capacity = bind(self._advective.capacities / mesh.volumes, cells, "capacity", Rules())
        decay = decay_exchange(bind(self.decay, cells, "decay", Rules()), capacity)
        held = (block for block in solute.exchanges.blocks if block.holds)
        return AdvectionDiffusion(
            field="concentration",
            geometry=select_scheme(mesh, self._tensors, "auto"),
            diffusivity=bind(self._tensors, cells, "dispersion", Rules("tensor")),
            capacity=capacity,
            source=solute.source,
            initial=solute.initial,
            exchanges=self._advective.exchanges.plus(decay, *held),
            face_flux=self._carried,
            blend=blend_of(self.advection),
        )

    def _starting_from(self, state: State) -> Any:
        flow = self.flow
        if isinstance(flow, Aquifer) and "head" in state.fields:
            flow = flow._starting_from(state)
        return replace(self, flow=flow, initial=state._field("concentration"))

    def _stepper(self, schedule: Schedule) -> Stepper:
        if isinstance(self.flow, Aquifer):
            changing = ChangingWater(self.flow._stepper(schedule), self.flow._storage)
            return SoluteStepper(self._solute, changing, schedule)
        if self._by_flux_correction and self._carried:
            steady = SteadyWater(self._carried, self.flow.head, self._thickness)
            return SoluteStepper(self._solute, steady, schedule)
        if self.implicit:
            problem = self._advection_diffusion()
            stepper = implicit_stepper(problem, self.theta, self.tolerance, schedule)
            stepper.review = self._solute.warn_of_overshoot
            return stepper
        if not self._solute.dispersion:
            return ExplicitStepper(self._advective, schedule)
        return SplitStepper(self._advective, self._tensors, self.tolerance, schedule)


def _scheidegger(mesh: Mesh, dispersivity: Any, diffusivity: Coefficient) -> Scheidegger:
    if isinstance(dispersivity, np.ndarray) and dispersivity.ndim:
        dispersivity = list(dispersivity)
    if not isinstance(dispersivity, tuple | list) or len(dispersivity) != 2:
        raise InputError(
            f"dispersivity must be a pair (longitudinal, transverse), not {brief(dispersivity)}."
        )
    along, across = (
        cell_values(value, mesh, f"dispersivity[{index}]", sign="non-negative")
        for index, value in enumerate(dispersivity)
    )
    molecular = cell_values(diffusivity, mesh, "diffusivity", sign="non-negative")
    return Scheidegger(mesh, along, across, molecular)
