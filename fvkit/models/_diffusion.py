"""Diffusion, with advection, decay and sources."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._forcing.boundary import Conditions, ScalarBoundary, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.face_flux import face_flux_of
from fvkit._forcing.time_data import Setting
from fvkit._forcing.wells import named_wells
from fvkit._implicit.advection_diffusion import (
    AdvectionDiffusion,
    decay_exchange,
    reference_diffusivity,
)
from fvkit._implicit.peaceman import complete_wells
from fvkit._implicit.steady import solve_steady
from fvkit._implicit.stepper import ImplicitStepper, check_time_options
from fvkit._linalg.anderson import fixed_point
from fvkit._mpi import collective
from fvkit._results.budget import budget_of
from fvkit.conditions import Dirichlet, Outflow, Robin, Well
from fvkit.errors import InputError, SolverError
from fvkit.fields import Coefficient, Field, Rules, bind, cells_of, initial_values
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._advection import blend_of
from fvkit.operators._diffusion import FLOW_CONDITIONS
from fvkit.operators._scheme_selection import select_scheme
from fvkit.stepping import State
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule

_PICARD_ITERATIONS = 300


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
        Also the first guess of a steady state that needs iteration.
    boundary : dict
        From face groups to `Dirichlet`, `Neumann`, `Robin`, `NoFlow` or `Outflow`.
    theta : float
        The weight of the new time level: 0 is explicit, ½ is Crank-Nicolson, 1 is implicit.
    wells : list of Well
        Point sources of u, as when u is the head in an aquifer.
    advection : {"exponential", "upwind", "centred"} or float
        Exponential fitting, or a share γ of upwinding from 0 (centred) to 1.
    scheme : {"auto", "tpfa", "hybrid"}
        As for `Darcy`.
    tolerance : float, optional
        The error allowed in each automatic step with θ ≥ ½, as a share of the range of u. The
        default is 1e-5, or 1e-3 when a coefficient depends on u and each step needs iteration.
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
    wells: Sequence[Well] = ()
    advection: str | float = "exponential"
    scheme: str = "auto"
    tolerance: float | None = None
    _initial_fields = (("initial", "u"),)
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
        boundary = scalar_boundary(conditions, "t", geometry.boundary_points())
        problem = AdvectionDiffusion(
            field="u",
            geometry=geometry,
            diffusivity=diffusivity,
            capacity=capacity,
            source=bind(self.source, cells, "source", Rules(mean=True, variables="tu")),
            initial=initial,
            exchanges=Exchanges(boundary, (*carried, decay_exchange(decay, capacity), *completed)),
            face_flux=face_flux,
            blend=blend_of(self.advection),
        )
        problem.check_diffusivity(0.0, initial)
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
        if not problem.nonlinear:
            state = _frozen_steady(problem, problem.initial)[1]
        else:
            guess, wells = problem.initial, [well.well for well in problem.own_wells]
            if not self.mesh._cell_map.any(guess):
                guess = guess + _mean_level(problem.boundary, wells)
            state = _iterated_steady(problem, guess)
        problem.check_diffusivity(None, state.u)
        problem.warn_of_oscillation(None, state.u)
        return state

    def _stepper(self, schedule: Schedule) -> ImplicitStepper:
        if self._needs_initial and schedule.start == 0:  # a later start brings its own values
            raise InputError(
                "initial is 0, where the diffusivity is negative or not defined. "
                "Give `initial`, or start=model.solve()."
            )
        tolerance = self.tolerance or (1e-3 if self._problem.nonlinear else 1e-5)
        return ImplicitStepper(self._problem, self.theta, tolerance, schedule)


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


def _iterated_steady(problem: AdvectionDiffusion, guess: Floats) -> State:
    latest = guess

    def improve(u: Floats) -> tuple[Floats, State]:
        nonlocal latest
        latest, state = _frozen_steady(problem, u)
        return latest, state

    try:
        return fixed_point(improve, guess, _PICARD_ITERATIONS, problem.mesh._cell_map)
    except (InputError, SolverError) as error:
        try:
            with problem.mesh._comm.together():
                problem.check_diffusivity(None, latest)
        except InputError as cause:  # which says more than the failure that followed from it
            raise InputError(
                f"No steady state was found: {cause} An aquifer that is pumped dry has none."
            ) from error
        if isinstance(error, InputError):
            raise
        raise SolverError(f"{error} Give a closer `initial`, or use run().") from error


def _frozen_steady(problem: AdvectionDiffusion, u: Floats) -> tuple[Floats, State]:
    """Solve with the coefficients taken at `u`."""
    mesh, exchanges, jacobian = problem.mesh, problem.exchanges, problem.source_jacobian(None, u)
    if mesh._cell_map.any(jacobian):  # a link from each cell carries the source's fall as u rises
        cells = np.arange(mesh.n_cells)
        links = Exchange(
            name="source", cells=cells, index_map=mesh._cell_map, conductance=jacobian, outside=u
        )
        exchanges = exchanges.plus(links)
    network, mobility = problem.face_network(None, u), problem.mobility(None, u)
    steady = solve_steady(network, exchanges, problem.source, u=u, mobility=mobility)
    budget, points = budget_of(exchanges, steady.entered, steady.sources), problem.geometry.points
    state = State(
        mesh=mesh, fields={"u": steady.values}, points=points, budget=budget, _smooth=True
    )
    return steady.values, state
