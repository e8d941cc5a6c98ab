"""Scalar conservation laws."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fvkit._arguments import Mask, choice
from fvkit._explicit.scalar.flux_table import FluxFunction
from fvkit._explicit.scalar.limiters import FLAT, FLAT_AT_FACES
from fvkit._explicit.scalar.problem import ExplicitProblem
from fvkit._explicit.scalar.reaction import Reaction
from fvkit._explicit.scalar.scheme import CENTRED_IMPLICIT, choose_scheme, normalise_name
from fvkit._explicit.scalar.stepper import ExplicitStepper
from fvkit._forcing.boundary import Conditions, assign, scalar_boundary
from fvkit._forcing.face_flux import FaceFlux, face_flux_of, in_advective_form
from fvkit._implicit.advection_diffusion import AdvectionDiffusion, decay_exchange
from fvkit._implicit.nonlinear_diffusion import implicit_stepper
from fvkit._mpi import collective
from fvkit.conditions import Dirichlet, Neumann, NoFlow, Outflow
from fvkit.errors import InputError, warn
from fvkit.fields import Coefficient, Rules, bind, cells_of, initial_values, uniform
from fvkit.laws import Law, _components_of, _laws_of, _takes_position
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.models._position_law import as_system
from fvkit.operators._scheme_selection import select_scheme
from fvkit.stepping._loop import Transient
from fvkit.stepping._splitting import lie, strang
from fvkit.stepping._stepper import Schedule, Stepper

_SPLITTINGS: dict[str, Any] = {"lie": lie, "strang": strang}


@dataclass(frozen=True, eq=False)
class ConservationLaw(Transient):
    """A scalar law for a field `u`: ``u_t + div(velocity * f(u)) = source``.

    With a pair of functions it is ``u_t + f(u)_x + g(u)_y = source``.

    Parameters
    ----------
    mesh : Mesh
    flux : callable, Law, or a pair of these
        Any Lipschitz function of u, convex or not. It is compiled when a run starts. A function of
        (u, x) or (u, x, y) may vary or jump in space, and takes Godunov's flux only.
    velocity : coefficient or Flow, optional
        A vector, which may depend on t, or a `Darcy` solution with its wells. It is 1 by default
        in 1D. A pair of functions takes none.
    initial : coefficient
    boundary : dict
        From face groups to `Dirichlet`, `Outflow`, `Neumann` or `NoFlow`.
    scheme : str or callable
        The numerical flux: "godunov", "rusanov", "engquist-osher", "roe", "roe-uncorrected",
        "harten", "upwind" or "lax-friedrichs". Or a classical scheme: "lax-wendroff",
        "lax-wendroff-midpoint", "richtmyer", "beam-warming", "three-point", "left", "right",
        "centred" or "centred-implicit". Or a function with any of the parameters left, right,
        f_left, f_right, slowest, fastest, speed and grid_speed.
    order : {1, 2}
        2 adds MUSCL's linear reconstruction.
    limiter : str or callable, optional
        "barth-jespersen" (the default) or "unlimited". In 1D or with splitting, also "minmod",
        "superbee", "van-leer", "ultrabee", or a function φ(r) of the upwind slope over the downwind
        one. If the flux has an inflection within the range of u, those that are TVD all
        act as minmod, because sharper ones converge to a wrong shock.
    source : coefficient
        What is **added** per unit time and area. It may depend on t and u.
    stepping : {"hancock", "heun"}
        The second-order time step.
    splitting : {"lie", "strang"}, optional
        Sweep a Cartesian grid along x and y in turn.
    form : {"conservative", "advective"}
        "advective" solves ``u_t + velocity · grad f(u) = source``.
    q : float
        The viscosity of "three-point": 0 is centred, and 1 is Lax-Friedrichs.
    epsilon : float, optional
        The wave speed below which "harten" adds viscosity. By default each face has its own.
    cfl : float, optional
        The share of the stability limit that the automatic step takes. The default is 0.9 at first
        order, 0.7 with Hancock's step and 0.5 with Heun's.
    allow_unstable : bool
        Run an unstable scheme or time step, which is otherwise refused.
    local_steps : bool, optional
        Whether cells that allow it take longer steps than the rest, when no `dt` is given. By
        default they do where that saves enough work.
    """

    mesh: Mesh
    flux: Any
    velocity: Any = None
    initial: Coefficient = 0.0
    boundary: Conditions = None
    scheme: str | Callable[..., Any] = "godunov"
    order: int = 1
    limiter: str | Callable[[Any], Any] | None = None
    _: KW_ONLY
    source: Coefficient = 0.0
    stepping: str = "hancock"
    splitting: str | None = None
    form: str = "conservative"
    q: float | None = None
    epsilon: float | None = None
    cfl: float | None = None
    allow_unstable: bool = False
    local_steps: bool | None = None
    _initial_fields = (("initial", "u"),)
    _problem: ExplicitProblem = field(init=False, repr=False)
    _system: Transient | None = field(default=None, init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        if _takes_position(self.flux):
            components = _components_of(self.flux, self.velocity, mesh.dim, "mesh")
            object.__setattr__(self, "_system", as_system(self, components))
            return
        laws, splitting = self._laws(), normalise_name(self.splitting)
        choice(splitting, "splitting", [None, *_SPLITTINGS])
        choice(self.form, "form", ("conservative", "advective"))
        options = self.scheme, self.order, self.limiter, self.stepping, self.q, self.cfl
        along_an_axis = mesh.dim == 1 or splitting is not None
        scheme = choose_scheme(*options, self.allow_unstable, along_an_axis, self.epsilon)
        if scheme.name == CENTRED_IMPLICIT and (laws or splitting):
            raise InputError(
                'scheme="centred-implicit" needs flux=fv.laws.linear(), and no splitting.'
            )
        if normalise_name(self.limiter) == "ultrabee" and laws:
            warn('limiter="ultrabee" is made for fv.laws.linear(). It turns fans into staircases.')
        face_flux = self._face_flux(laws)
        if self.form == "advective" and len(laws) < 2:
            face_flux = in_advective_form(face_flux, by_axis=splitting is not None)
        if scheme.name == CENTRED_IMPLICIT and face_flux.exchanges:
            raise InputError(
                'scheme="centred-implicit" takes neither form="advective" nor a flow that has '
                "wells or a source. Use an explicit scheme."
            )
        if scheme.name == "beam-warming" and not laws and _is_uniform(mesh, face_flux):
            scheme = replace(scheme, reach=2.0)
        if scheme.limiter == FLAT and face_flux.exchanges:  # as the advective form has
            scheme = replace(scheme, limiter=FLAT_AT_FACES)
        source = bind(self.source, cells_of(mesh), "source", Rules(mean=True, variables="tu"))
        conditions = assign(mesh, self.boundary, (Dirichlet, Outflow, Neumann, NoFlow))
        problem = ExplicitProblem(
            field="u",
            flux=FluxFunction((), ()),
            scheme=scheme,
            face_flux=face_flux,
            capacities=mesh.volumes,
            initial=initial_values(self.initial, mesh),
            boundary=scalar_boundary(conditions, "t"),
            reaction=Reaction(mesh.volumes, source),
            remedy=", make it smaller, or pass allow_unstable=True",
        )
        if splitting:
            parts = _by_axis(mesh, len(problem.exchanges.cells), self.form == "advective")
            problem = replace(problem, parts=parts, splitting=_SPLITTINGS[splitting])
        object.__setattr__(self, "_problem", problem.with_local_steps(self.local_steps))

    @property
    def _pure_arguments(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("limiter", "flux") if self._system else ("limiter",)

    def _laws(self) -> tuple[Law, ...]:
        """The functions to compile. A single linear law is only a factor of the velocity."""
        laws = _laws_of(self.flux, self.velocity, self.mesh.dim, "mesh")
        return () if len(laws) == 1 and laws[0]._speed is not None else laws

    def _face_flux(self, laws: tuple[Law, ...]) -> FaceFlux:
        mesh = self.mesh
        if len(laws) == 2:
            return FaceFlux(mesh, lambda t: mesh.face_normals.T * mesh.face_areas)
        face_flux = face_flux_of(1.0 if self.velocity is None else self.velocity, mesh)
        return face_flux if laws else face_flux.scaled(self.flux._speed)

    def _stepper(self, schedule: Schedule) -> Stepper:
        if self._system:
            return self._system._stepper(schedule)
        problem = self._problem
        if problem.scheme.name != CENTRED_IMPLICIT:
            return ExplicitStepper(replace(problem, flux=FluxFunction.of(self._laws())), schedule)
        zero, one = uniform(0.0, self.mesh), uniform(1.0, self.mesh)
        centred = AdvectionDiffusion(
            field="u",
            geometry=select_scheme(self.mesh, one(), "tpfa"),
            diffusivity=zero,
            capacity=one,
            source=problem.reaction.source,
            initial=problem.initial,
            exchanges=problem.exchanges.plus(decay_exchange(zero, one)),
            face_flux=problem.face_flux,
            blend=0.0,
            may_oscillate=True,
        )
        if schedule.dt is None:  # the step that an explicit scheme would take is a fair default
            upwind = ExplicitStepper(replace(problem, scheme=choose_scheme()), schedule)
            upwind.look_ahead(schedule.start, schedule.until)
            schedule = replace(schedule, dt=min(upwind.automatic_step, schedule.until) or None)
        return implicit_stepper(centred, 1.0, 1.0, schedule)


def _is_uniform(mesh: Mesh, face_flux: FaceFlux) -> bool:
    """Whether all cells are alike: equal, with no boundary, and in one steady velocity."""
    (least, most), faces = mesh._cell_map.span(mesh.volumes), mesh._face_map
    if face_flux.variables or faces.any(mesh.face_cells[:, 1] < 0) or most - least > 1e-9 * most:
        return False
    rates = face_flux(0.0) * mesh.face_normals.sum(axis=1)
    axes, noise = np.abs(mesh.face_normals).argmax(axis=1), 1e-9 * faces.max(np.abs(rates))
    spans = (faces.subset(axes == axis).span(rates[axes == axis]) for axis in range(mesh.dim))
    return all(high - low <= noise for low, high in spans)


def _by_axis(mesh: Mesh, n_links: int, advective: bool) -> tuple[Mask, Mask]:
    """Share the faces and exchanges of a Cartesian grid between the two sweeps."""
    wrong = np.flatnonzero(np.diff(mesh.cell_offsets) != 4)
    if mesh.dim == 2 and len(wrong) == 0:
        wrong = mesh.face_cells[np.abs(mesh.face_normals).min(axis=1) > 1e-7, 0]
    if len(wrong):
        raise InputError(
            f"splitting needs a 2D Cartesian grid, but {mesh._cell_at(wrong[0])} "
            "is not a rectangle along the axes."
        )
    if n_links and not advective:
        raise InputError("splitting cannot take a flow that has wells or a source.")
    faces, links = np.abs(mesh.face_normals[:, 0]) > 0.5, np.arange(n_links) < mesh.n_cells
    across_x = np.concatenate([faces, links])
    return across_x, ~across_x
