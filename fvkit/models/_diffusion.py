"""Diffusion, with advection, decay and sources."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._forcing.boundary import Conditions, ScalarBoundary, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.face_flux import face_flux_of
from fvkit._forcing.leakage import Stated, stated_exchanges
from fvkit._forcing.time_data import Setting
from fvkit._forcing.wells import named_wells
from fvkit._implicit.advection_diffusion import (
    AdvectionDiffusion,
    decay_exchange,
    reference_diffusivity,
)
from fvkit._implicit.nonlinear_diffusion import (
    NonlinearDiffusion,
    check_diffusivity,
    implicit_stepper,
)
from fvkit._implicit.peaceman import complete_wells
from fvkit._implicit.steady import solve_steady
from fvkit._implicit.stepper import check_time_options
from fvkit._mpi import collective
from fvkit._nonlinear.steady import steady_state
from fvkit._results.budget import budget_of
from fvkit.conditions import Dirichlet, Outflow, Robin, Well
from fvkit.errors import InputError
from fvkit.fields import Coefficient, Field, Rules, bind, cells_of, initial_values
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._advection import blend_of
from fvkit.operators._diffusion import FLOW_CONDITIONS
from fvkit.operators._scheme_selection import select_scheme
from fvkit.stepping import State
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper


@dataclass(frozen=True, eq=False)
class Diffusion(Transient):
    """Diffusion of a field `u`, with advection, decay and sources.

    ``capacity * (u_t + decay * u) + div(velocity * u - diffusivity * grad u) = source + wells``

    Parameters
    ----------
    mesh : Mesh
    diffusivity : coefficient
        Non-negative, or a symmetric tensor. It may depend on t and u.
    capacity : coefficient
        Positive: a storativity, a heat capacity or a porosity. It may depend on u.
    velocity : coefficient or Flow, optional
        A vector, which may depend on t, or a `Darcy` solution with its wells.
    decay : coefficient
        A non-negative rate. It may depend on t and u.
    source : coefficient
        What is **added** per unit time and area. It may depend on t and u.
    initial : coefficient
        A steady state is the one that it leads to, where there are several.
    boundary : dict
        From face groups to `Dirichlet`, `Neumann`, `Robin`, `NoFlow` or `Outflow`.
    theta : float
        The weight of the new time level: 0 is explicit, ½ is Crank-Nicolson, 1 is implicit.
    storage : callable, optional
        The amount in unit area as a function of u, such as an enthalpy or a water content. Its
        derivative then stands for the `capacity`, and `decay` acts on it.
    wells : list of Well
        Point sources of u, as when u is the head in an aquifer.
    advection : {"exponential", "upwind", "centred"} or float
        Exponential fitting, or a share γ of upwinding from 0 (centred) to 1.
    scheme : {"auto", "tpfa", "hybrid"}
        As for `Darcy`.
    tolerance : float, optional
        The error allowed in each automatic step with θ ≥ ½, as a share of the range of u. The
        default is 1e-5, or 1e-3 when a coefficient depends on u and each step needs iteration.
    exchanges : dict
        From names to `River`, `Drain`, `Evaporation` or `Fixed`, in which u stands for the head.
        They need θ ≥ ½, and their steps need iteration.
    allow_unstable : bool
        Take a given `dt` that is unstable with θ < ½, which is otherwise refused.
    """

    mesh: Mesh
    diffusivity: Coefficient
    capacity: Coefficient = 1.0
    velocity: Any = None
    decay: Coefficient = 0.0
    source: Coefficient = 0.0
    initial: Coefficient = 0.0
    boundary: Conditions = None
    theta: float = 1.0
    _: KW_ONLY
    storage: Any = None
    wells: Sequence[Well] = ()
    advection: str | float = "exponential"
    scheme: str = "auto"
    tolerance: float | None = None
    exchanges: Mapping[str, Stated] | None = None
    allow_unstable: bool = False
    _initial_fields = (("initial", "u"),)
    _pure_arguments = ("storage",)
    _problem: AdvectionDiffusion = field(init=False, repr=False)
    _needs_initial: bool = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        cells = cells_of(mesh)
        check_time_options(self.theta, self.tolerance)
        conditions = assign(mesh, self.boundary, (*FLOW_CONDITIONS, Outflow))
        initial, wells = initial_values(self.initial, mesh), named_wells(self.wells, mesh)
        rules = Rules("tensor", "non-negative", variables="tu")
        diffusivity = bind(self.diffusivity, cells, "diffusivity", rules)
        # Zero, the default, may be below an aquifer's base. A steady state can start elsewhere.
        needs_initial = not mesh._cell_map.any(initial) and _fails_at(diffusivity, initial)
        if needs_initial:
            initial = initial + _mean_level(scalar_boundary(conditions, "t"), wells.values())
        object.__setattr__(self, "_needs_initial", needs_initial)
        if "u" in diffusivity.variables:  # its sign is checked on solutions, not on iterates
            diffusivity = replace(diffusivity, rules=replace(diffusivity.rules, sign="any"))
        reference = reference_diffusivity(diffusivity, initial)
        varying = bool(diffusivity.variables)
        # A tensor that varies may turn, and then no cell stays aligned with it.
        turning = np.full(mesh.n_cells, varying and reference.ndim == 3)
        geometry = select_scheme(mesh, reference, self.scheme, varying, turning)
        geometry.warn_if_inconsistent()
        capacity = bind(self.capacity, cells, "capacity", Rules(sign="positive", variables="u"))
        decay = bind(self.decay, cells, "decay", Rules(sign="non-negative", variables="tu"))
        face_flux = None if self.velocity is None else face_flux_of(self.velocity, mesh)
        carried = face_flux.exchanges if face_flux else ()
        if twice := wells.keys() & {block.name for block in carried}:
            raise InputError(
                f"The flow already has a well named {min(twice)!r}. Give this one a name."
            )
        completed = complete_wells(wells, geometry, reference, self.scheme)
        taken = [*wells, *(block.name for block in carried)]
        completed += stated_exchanges(self.exchanges, mesh, taken, is_water=False)
        boundary = scalar_boundary(conditions, "t", geometry.boundary_points())
        problem = AdvectionDiffusion(
            field="u",
            geometry=geometry,
            diffusivity=diffusivity,
            capacity=capacity,
            source=bind(self.source, cells, "source", Rules(mean=True, variables="tu")),
            initial=initial,
            storage=self._bound_storage(),
            exchanges=Exchanges(boundary, (*carried, decay_exchange(decay, capacity), *completed)),
            face_flux=face_flux,
            blend=blend_of(self.advection),
        )
        check_diffusivity(problem, 0.0, initial)
        object.__setattr__(self, "_problem", problem)

    @property
    def peclet(self) -> Floats:
        """The cell Péclet numbers, ``|v·n| h / diffusivity``, at the start."""
        return self._problem.peclet(0.0, self._problem.initial)

    @property
    def hybrid_cells(self) -> Indices:
        """The cells that do not use two-point fluxes. With none, the maximum principle holds."""
        return np.flatnonzero(self._problem.geometry.hybrid)

    @collective
    def solve(self) -> State:
        """Return the steady state. No data may depend on t."""
        problem = self._problem
        if problem.time_data:
            raise InputError("solve() needs data that does not depend on t. Use run() for that.")
        if problem.nonlinear:
            guess, wells = problem.initial, [well.well for well in problem.own_wells]
            if not self.mesh._cell_map.any(guess):
                guess = guess + _mean_level(problem.boundary, wells)
            found = steady_state(NonlinearDiffusion(problem).residual, {"u": guess})
            u, terms = found.state.cells["u"].copy(), (found.rates[0].entered, found.rates[0].added)
        else:
            held = problem.capacities, problem.initial
            steady = solve_steady(
                problem.face_network(None), problem.exchanges, problem.source, held=held
            )
            steady.warn_if_locked()
            u, terms = steady.values, (steady.entered, steady.sources)
            problem.warn_of_oscillation(None, u)
        budget = budget_of(problem.exchanges, *terms, gained=np.maximum(terms[0], 0))
        fields, points = {"u": u} | problem.exchanges.by_cell(terms[0]), problem.geometry.points
        return State(mesh=self.mesh, fields=fields, points=points, budget=budget, _smooth=True)

    def _bound_storage(self) -> Field | None:
        if self.storage is None:
            return None
        storage = bind(self.storage, cells_of(self.mesh), "storage", Rules(variables="u"))
        if not storage.variables or not (np.isscalar(self.capacity) and self.capacity == 1):
            raise InputError("Give either a capacity, or a storage that is a function of u.")
        return storage

    def _stepper(self, schedule: Schedule) -> Stepper:
        if self._needs_initial and schedule.start == 0:  # a later start brings its own values
            raise InputError(
                "initial is 0, where the diffusivity is negative or not defined. "
                "Give `initial`, or start=model.solve()."
            )
        schedule = replace(schedule, allow_unstable=bool(self.allow_unstable))
        tolerance = self.tolerance or (1e-3 if self._problem.nonlinear else 1e-5)
        return implicit_stepper(self._problem, self.theta, tolerance, schedule)


def _fails_at(diffusivity: Field, u: Floats) -> bool:
    """Whether a diffusivity that depends on u is negative or not defined at these values."""
    if "u" not in diffusivity.variables:
        return False
    try:
        with diffusivity.sites.index_map.comm.together():
            diffusivity(0.0, u)
    except InputError:
        return True
    return False


def _mean_level(boundary: ScalarBoundary, wells: Iterable[Well]) -> float:
    """The mean of the levels that the boundary sets, or else the wells; zero if none does."""
    tied = boundary.conditions.where(Dirichlet, Robin)
    slots = boundary.conditions.index_map.subset(tied)
    levels = slots.gather(boundary.outside(0.0)[tied], everywhere=True).tolist()
    heads = [Setting(well.head, "A well's head")(0.0) for well in wells if well.head is not None]
    return float(np.mean(levels or heads or [0.0]))
