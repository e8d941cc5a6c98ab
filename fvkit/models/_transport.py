"""A solute carried and dispersed by a Darcy flow."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, number, place
from fvkit._coupled.advection_dispersion import SplitStepper
from fvkit._explicit.scalar.flux_table import FluxFunction
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.reaction import Reaction
from fvkit._explicit.scalar.scheme import choose_scheme
from fvkit._explicit.scalar.stepper import ExplicitStepper
from fvkit._forcing.boundary import BoundaryValues, Conditions, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.leakage import stated_exchanges
from fvkit._implicit.advection_diffusion import AdvectionDiffusion, decay_exchange
from fvkit._implicit.nonlinear_diffusion import implicit_stepper
from fvkit._implicit.stepper import check_time_options
from fvkit._mpi import collective
from fvkit._results.flow import Flow
from fvkit.conditions import NoFlow, Outflow, Robin
from fvkit.errors import InputError, warn
from fvkit.fields import (
    Coefficient,
    Rules,
    bind,
    cell_values,
    cells_of,
    initial_values,
    porosities,
    uniform,
)
from fvkit.groundwater import Fixed
from fvkit.operators._advection import blend_of
from fvkit.operators._diffusion import FLOW_CONDITIONS, cell_vectors
from fvkit.operators._scheme_selection import select_scheme
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper


@dataclass(frozen=True, eq=False)
class Transport(Transient):
    """Transport of a `concentration` c by the Darcy flux q.

    ``φ R (c_t + decay * c) + div(q c - D grad c) = source + wells + recharge``, with

    ``D = (φ diffusivity + α_T |q|) I + (α_L - α_T) q qᵀ / |q|``.

    Water that leaves through a well or a negative source of the flow takes the cell's
    concentration. Water that a well injects has the well's `concentration`.

    Parameters
    ----------
    flow : Flow
        The result of ``Darcy(...).solve()`` or ``Aquifer(...).solve()``.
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
        The error allowed in each automatic implicit step, as a share of the range of c.
    local_steps : bool, optional
        Whether cells that allow it take longer steps than the rest, when no `dt` is given. By
        default they do where that saves enough work.
    exchanges : dict
        From names to `Fixed`, for concentrations that are held. They need ``implicit=True``.
    """

    flow: Flow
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
    _advective: ExplicitProblem = field(init=False, repr=False)
    _dispersion: Floats = field(init=False, repr=False)
    _held: tuple[Exchange, ...] = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        if type(self.flow).__name__ == "Aquifer":
            raise InputError(
                "Transport needs a steady flow, and cannot follow an Aquifer as it changes. "
                "Give it aquifer.solve()."
            )
        if not isinstance(self.flow, Flow):
            raise InputError(
                f"flow must be the result of fv.Darcy(...).solve(), not {brief(self.flow)}."
            )
        mesh, cells = self.flow.mesh, cells_of(self.flow.mesh)
        check_time_options(self.theta, number(self.tolerance, "tolerance"))
        if not self.implicit and (self.theta != 1 or self.advection != "exponential"):
            raise InputError("theta and advection belong to the implicit step. Add implicit=True.")
        if self.implicit and self.local_steps is True:
            raise InputError("local_steps belongs to the explicit step. Leave out implicit=True.")
        blend_of(self.advection)
        porosity = porosities(self.porosity, mesh)
        water = porosity * self._wet_thickness()
        retardation = cell_values(self.retardation, mesh, "retardation", sign="positive")
        capacities = water * retardation * mesh.volumes
        conditions = assign(mesh, self.boundary, (*FLOW_CONDITIONS, Outflow))
        _warn_of_dams(self.flow, conditions.where(NoFlow))
        recharge = bind(self.recharge, cells, "recharge", Rules(mean=True, variables="t"))
        source = bind(self.source, cells, "source", Rules(mean=True, variables="tu"))
        decay = cell_values(self.decay, mesh, "decay", sign="non-negative")
        scheme = choose_scheme(order=self.order, limiter=self.limiter, along_an_axis=mesh.dim == 1)
        advective = ExplicitProblem(
            field="concentration",
            flux=FluxFunction((), ()),
            scheme=scheme,
            face_flux=self.flow._face_flux(recharge),
            capacities=capacities,
            initial=initial_values(self.initial, mesh),
            boundary=scalar_boundary(conditions, "t"),
            reaction=Reaction(capacities, source, decay),
            remedy=", or use implicit=True",
        ).with_local_steps(self.local_steps)
        molecular = water * cell_values(self.diffusivity, mesh, "diffusivity", sign="non-negative")
        dispersion = _dispersion(self.flow, self.dispersivity, molecular)
        if not mesh._cell_map.any(dispersion) and conditions.where(Robin).any():
            raise InputError(
                "Robin exchanges by dispersion, so give a dispersivity or a diffusivity."
            )
        object.__setattr__(self, "_advective", advective)
        object.__setattr__(self, "_dispersion", dispersion)
        object.__setattr__(self, "_held", self._held_cells())

    @property
    def peclet(self) -> Floats:
        """The cell Péclet numbers, ``|q·n| h / (n·D n)``."""
        return self._advection_diffusion().peclet(0.0, self._advective.initial)

    def _wet_thickness(self) -> Floats:
        given = cell_values(self.thickness, self.flow.mesh, "thickness", sign="positive")
        if "thickness" not in self.flow.fields:
            return given
        if (given != 1).any():
            raise InputError("The flow of an Aquifer has its own thickness. Leave this one out.")
        wet = self.flow.thickness  # nothing passes a dry cell, but it needs some capacity
        return np.maximum(wet, 1e-6 * self.flow.mesh._cell_map.max(wet) or 1.0)

    def _held_cells(self) -> tuple[Exchange, ...]:
        taken = [block.name for block in self._advective.exchanges.blocks]
        blocks = stated_exchanges(self.exchanges, self.flow.mesh, taken, is_water=False)
        if not all(block.holds for block in blocks):
            raise InputError("Transport takes only fv.Fixed. Give other exchanges to the flow.")
        if blocks and not self.implicit:
            raise InputError("A held concentration needs the implicit step. Add implicit=True.")
        return blocks

    def _advection_diffusion(self) -> AdvectionDiffusion:
        advective, mesh = self._advective, self.flow.mesh
        cells = cells_of(mesh)
        capacity = bind(advective.capacities / mesh.volumes, cells, "capacity", Rules())
        decay = decay_exchange(bind(self.decay, cells, "decay", Rules()), capacity)
        return AdvectionDiffusion(
            field=advective.field,
            geometry=select_scheme(mesh, self._dispersion, "auto"),
            diffusivity=bind(self._dispersion, cells, "dispersion", Rules("tensor")),
            capacity=capacity,
            source=advective.reaction.source,
            initial=advective.initial,
            exchanges=advective.exchanges.plus(decay, *self._held),
            face_flux=advective.face_flux,
            blend=blend_of(self.advection),
        )

    def _stepper(self, schedule: Schedule) -> Stepper:
        if self.implicit:
            problem = self._advection_diffusion()
            return implicit_stepper(problem, self.theta, self.tolerance, schedule)
        if not self.flow.mesh._cell_map.any(self._dispersion):
            return ExplicitStepper(self._advective, schedule)
        # The explicit part takes all but dispersion, and with it any imposed total flux.
        whole, nothing = self._advection_diffusion(), uniform(0.0, self.flow.mesh)
        boundary = replace(whole.boundary, inflow=BoundaryValues(whole.boundary.inflow.size, ()))
        dispersive = replace(whole, source=nothing, exchanges=Exchanges(boundary), face_flux=None)
        return SplitStepper(self._advective, dispersive, self.tolerance, schedule)


def _dispersion(flow: Flow, dispersivity: Any, molecular: Floats) -> Floats:
    """Scheidegger's tensor, or a scalar where that will do."""
    if isinstance(dispersivity, np.ndarray) and dispersivity.ndim:
        dispersivity = list(dispersivity)
    if not isinstance(dispersivity, tuple | list) or len(dispersivity) != 2:
        raise InputError(
            f"dispersivity must be a pair (longitudinal, transverse), not {brief(dispersivity)}."
        )
    along, across = (
        cell_values(value, flow.mesh, f"dispersivity[{index}]", sign="non-negative")
        for index, value in enumerate(dispersivity)
    )
    velocity = cell_vectors(flow.mesh, flow.flux) if "thickness" in flow.fields else flow.velocity
    speeds = np.linalg.norm(velocity, axis=1)
    if flow.mesh.dim == 1 or not flow.mesh._cell_map.any(along != across):
        return molecular + along * speeds
    directions = velocity / np.where(speeds > 0, speeds, 1)[:, None]
    directions[np.abs(directions) < 1e-9] = 0  # so that flow along a grid keeps two-point fluxes
    streamwise = directions[:, :, None] * directions[:, None, :]
    isotropic = (molecular + across * speeds)[:, None, None] * np.eye(2)
    return isotropic + ((along - across) * speeds)[:, None, None] * streamwise


def _warn_of_dams(flow: Flow, closed: Any) -> None:
    mesh, faces = flow.mesh, flow.mesh.boundary_faces
    outflow, slots = flow.flux[faces] * closed, mesh._face_map.subset(faces)
    if slots.max(outflow) > 1e-9 * mesh._face_map.max(np.abs(flow.flux)):
        center = slots.at_greatest(outflow, lambda slot: mesh.face_centers[faces[slot]])
        warn(
            f"Water leaves through the face at {place(center)}, but NoFlow() holds the solute "
            "back, so it will pile up there. Use Outflow()."
        )
