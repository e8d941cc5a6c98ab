"""An advection-diffusion problem whose coefficients depend on u, as a `Residual`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.wells import Completion
from fvkit._implicit.advection_diffusion import AdvectionDiffusion, reference_diffusivity
from fvkit._implicit.stepper import ImplicitStepper, read_well
from fvkit._intervals import When
from fvkit._nonlinear.advective import AdvectiveFlux
from fvkit._nonlinear.diffusive import DiffusiveFlux, LinearScheme
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction
from fvkit._nonlinear.quadrature import path_means
from fvkit._nonlinear.residual import Balance, Residual
from fvkit._nonlinear.stepper import NewtonStepper
from fvkit._nonlinear.storage import CapacityStorage, GivenStorage, Storage
from fvkit._nonlinear.terms import is_own_reference, reference_of
from fvkit.conditions import Dirichlet
from fvkit.errors import InputError, warn
from fvkit.stepping._stepper import Schedule, Stepper

_BISECTIONS = 40


def implicit_stepper(
    problem: AdvectionDiffusion, theta: float, tolerance: float, schedule: Schedule
) -> Stepper:
    """The stepper that suits the problem."""
    if theta < 0.5 and any(block.is_mapped for block in problem.exchanges.blocks):
        raise InputError("A model with exchanges cannot be stepped with theta < 0.5.")
    if problem.nonlinear:
        return _Stepper(NonlinearDiffusion(problem), theta, tolerance, schedule)
    return ImplicitStepper(problem, theta, tolerance, schedule)


class NonlinearDiffusion:
    """The `residual` of a problem, for one run or one solve."""

    def __init__(self, problem: AdvectionDiffusion) -> None:
        self.problem, self._diffusivity = problem, StateFunction(problem.diffusivity)
        self._warned: set[str] = set()
        mesh, fixed = problem.mesh, problem.boundary.conditions.where(Dirichlet)
        self._storage: Storage = CapacityStorage("u", StateFunction(problem.capacity), mesh.volumes)
        if problem.storage:
            self._storage = GivenStorage(StateFunction(problem.storage), mesh.volumes)
        levels: Any = (
            problem.boundary.outside(0.0)[fixed] if not problem.boundary.outside.timed else []
        )
        reference = reference_of(
            self._diffusivity, {"u": mesh._comm.span(np.append(problem.initial, levels))}
        )
        self._flux = DiffusiveFlux(
            scheme=LinearScheme(problem.geometry, reference),
            potential="u",
            coefficient=None if is_own_reference(self._diffusivity) else self._diffusivity,
            floored=True,
        )
        self._at_start = _strengths(
            reference_diffusivity(problem.diffusivity, problem.initial)[None]
        )[0]
        moving = problem.face_flux
        balance = Balance(
            name="u",
            initial=problem.initial,
            storage=self._storage,
            diffusive=(self._flux,),
            advective=(AdvectiveFlux(name="u", velocity=moving, blend=problem.blend),)
            if moving
            else (),
            source=StateFunction(problem.source),
            exchanges=replace(
                problem.exchanges, blocks=tuple(map(self._with_law, problem.exchanges.blocks))
            ),
        )
        self.residual = Residual(problem.geometry, [balance], self._check)

    def bore(self, well: Completion, t: float, u: Floats) -> tuple[float, Floats]:
        """The level in a well with a radius, and its rate into each cell."""
        inside = u[well.cells]
        if well.well.head is not None:
            return well.setting("head")(t), self._inflow(well, t, inside, well.setting("head")(t))
        rate, own = well.setting("rate")(t), self._mobility(well, t, inside, inside)
        own = np.where(own > 0, own, 1)

        def falls_short(level: float) -> bool:
            return bool(
                np.sign(rate) * (well.index_map.sum(self._inflow(well, t, inside, level)) - rate)
                < 0
            )

        # Kirchhoff's potential rises with the level, so the level is bracketed and bisected.
        start = well.mean(inside)
        near, far = start, well.bore(u, t, own)[0]
        for _ in range(_BISECTIONS):
            if not falls_short(far):
                break
            near, far = far, 2 * far - start
        else:
            warn(
                "No level in a well's bore gives its rate, as when it runs dry. The level that is "
                "reported takes the diffusivity of the well's cells."
            )
            return well.bore(u, t, own)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (middle, far) if falls_short(middle) else (near, middle)
        return far, rate * well.shares

    def _with_law(self, block: Exchange) -> Exchange:
        if block.name == "decay" and len(block.cells):
            return replace(block, law=partial(self._decay, StateFunction(block.data[0])))  # type: ignore[arg-type]
        if (
            (well := block.well)
            and block.conductance is not None
            and self.problem.diffusivity.variables
        ):
            return replace(
                block, law=lambda t, u: self._inflow(well, t, u, block.values("outside", t))
            )
        return block

    def _decay(self, rate: StateFunction, t: When, u: Any) -> Any:
        return -rate(t, {"u": u}) * self._storage.content({"u": u})

    def _inflow(self, well: Completion, t: When, u: Any, level: Any) -> Any:
        return well.indices * self._mobility(well, t, u, level + np.zeros(len(u))) * (level - u)

    def _mobility(self, well: Completion, t: When, u: Any, level: Floats) -> Any:
        """The mean diffusivity between the cells and the bore, over that of the indices."""
        path = well.cells[None], {"u": u}, {"u": level}
        with np.errstate(all="ignore"):
            means = path_means(self._diffusivity, t, *path, lambda table, _: _strengths(table))
        return means[0].mean / self._at_start[well.cells]

    def _check(self, state: FaceState, quietly: bool) -> None:
        problem, t, u = self.problem, state.t, state.cells["u"]
        check_diffusivity(problem, t, u, self._diffusivity, state.notes.get(self._diffusivity))
        for decay in problem.exchanges["decay"].data:
            decay(t, u)  # or refuse its sign
        if t is not None:
            problem.refuse_feedback(t)
        messages = {
            "oscillation": lambda: problem.oscillation(t, u),
            "slope": lambda: self._unresolved(state),
        }
        for kind in () if quietly else sorted(messages.keys() - self._warned):
            if message := messages[kind]():
                self._warned.add(kind)
                warn(message)

    def _unresolved(self, state: FaceState) -> str | None:
        mesh, flags = self.problem.mesh, self._flux.unresolved(state)
        if not mesh._face_map.any(flags):
            return None
        return (
            "The mesh does not resolve the diffusivity near "
            f"{place(mesh._face_map.at_greatest(flags, mesh.face_centers.__getitem__))}: from cell "
            "to cell, it changes with position as much as it is large. The flux there is only of "
            "first order. Refine the mesh, or for a water table over a slope use fv.Aquifer."
        )


class _Stepper(NewtonStepper):
    def __init__(
        self, model: NonlinearDiffusion, theta: float, tolerance: float, schedule: Schedule
    ) -> None:
        self._model, field = model, model.problem.field
        super().__init__(model.residual, schedule, theta=theta, tolerance=tolerance, field=field)

    def at_well(self, well: Completion) -> dict[str, float]:
        u = self.residual.cells(self.x)["u"]
        return read_well(self._model.problem, well, self._t, u, self._model.bore)


def check_diffusivity(
    problem: AdvectionDiffusion,
    t: When,
    u: Floats,
    function: StateFunction | None = None,
    values: Floats | None = None,
) -> None:
    """Refuse a solution at which the diffusivity is negative, as when an aquifer runs dry.

    A run has that as a `function`, and may know its `values` in the cells.
    """
    if "u" not in problem.diffusivity.variables:
        return
    if (values := problem.diffusivity(t, u) if values is None else values).ndim == 1:
        cells = problem.mesh._cell_map
        cell, allowed = cells.greatest(-values)[1], -1e-3 * cells.max(values)
        if cell is not None and values[cell] < allowed:
            raise InputError(
                f"diffusivity must not be negative, but is {values[cell]:.6g} at "
                f"u = {u[cell]:.6g} in {problem.mesh._cell_at(cell)}. For an aquifer that runs "
                "dry, use fv.Aquifer."
            )
        _check_levels(problem, t, u, function, allowed)


def _check_levels(
    problem: AdvectionDiffusion, t: When, u: Floats, function: StateFunction | None, allowed: float
) -> None:
    """Refuse a set level at which the diffusivity is negative."""
    mesh, boundary = problem.mesh, problem.boundary
    imposed: list[tuple[str, Indices, Floats | float]] = []
    for patch in boundary.conditions.patches:
        if isinstance(patch.condition, Dirichlet) and not patch.empty:
            cells = mesh.face_cells[mesh.boundary_faces[patch.slots], 0]
            imposed.append((f"boundary[{patch.name!r}]", cells, boundary.outside(t)[patch.slots]))
    for well in problem.own_wells:
        if well.well.head is not None:
            imposed.append((repr(well.name), well.cells, well.setting("head")(t)))
    for name, cells, level in imposed:
        held = u.copy()
        held[cells] = level
        try:
            with mesh._comm.together():
                if function and function.is_pointwise:
                    with np.errstate(all="ignore"):
                        values = function(t, {"u": held[cells]}, cells)
                else:
                    values = problem.diffusivity(t, held)[cells]
        except InputError:  # the solver says so, if it matters
            continue
        if (values < min(allowed, -1e-3 * mesh._comm.span(values)[1])).any():
            cell = cells[np.nanargmin(values)]
            raise InputError(
                f"diffusivity must not be negative, but is {np.nanmin(values):.6g} at the level "
                f"u = {held[cell]:.6g} that {name} sets near {place(mesh.centroids[cell])}. "
                "In an aquifer, keep that level above the base, or use fv.Aquifer."
            )


def _strengths(table: Floats) -> Floats:
    """From a table of diffusivities to one of scalars that are not negative."""
    if table.ndim == 4:
        determinants = np.maximum(np.linalg.det(table[0]), 0)
        cofactors = table[0, :, ::-1, ::-1] * [[1, -1], [-1, 1]]
        roots = np.sqrt(determinants)
        slopes = np.einsum("nij,knij->kn", cofactors, table[1:]) / np.where(roots > 0, 2 * roots, 1)
        return np.vstack([roots, slopes])
    return table * (table[0] >= 0)
