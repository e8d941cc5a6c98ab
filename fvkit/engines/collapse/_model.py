"""The public description of a transport-collapse problem."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, count, floats, number, variables_of
from fvkit._forcing.boundary import Conditions
from fvkit._functions import PointFunction, point_function
from fvkit.engines.collapse._box import SIDES, Beyond, Box, box_of
from fvkit.engines.collapse._level_form import LevelForm
from fvkit.engines.collapse._particle_form import ParticleForm
from fvkit.engines.collapse._problem import CollapseProblem
from fvkit.engines.collapse._results import ParticlePaths, paths_through
from fvkit.engines.collapse._stepper import CollapseStepper
from fvkit.errors import InputError
from fvkit.fields import Rules, bind, cells_of
from fvkit.laws import Law, _components_of, _laws_of, _takes_position, linear
from fvkit.mesh import Mesh
from fvkit.stepping import State
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper

_CELLS_1D, _CELLS_2D = 1000, 200  # along the longer side


@dataclass(frozen=True, eq=False)
class TransportCollapse(Transient):
    """Brenier's method for ``u_t + div(velocity * f(u) - diffusivity(u) grad u) = 0``.

    With a pair of functions the flux is ``(f(u), g(u))``. Each level of u is carried at its own
    speed for one step, and what then overhangs falls down. Any time step is stable, and keeps the
    amount and the bounds of u. The error is of first order in dt, `dw` and `dy`.

    The solution is held as particles, one for each jump of `dw`, and needs no mesh. With a
    diffusivity, or a velocity that varies in space, it is held level by level in `cells` instead.
    `run` and `evolve` give `CollapseState` objects.

    Parameters
    ----------
    flux : callable, Law, a pair of these, or None
        Any Lipschitz function of u, convex or not. None is for pure diffusion. In 2D it may be a
        function of (u, x, y), if at each u it has no divergence.
    initial : float, callable or array_like
        Any data of bounded variation. An array holds the values in equal cells, as [y, x] in 2D.
    domain : (a, b) or ((a, b), (c, d))
    dw : float, optional
        The step between levels, shortened to fit the range of the data. By default there are 100.
    dy : float, optional
        The height of a row of particles in 2D, shortened to fit the domain. It should be small
        beside the distance that the fastest level goes in a step. By default there are about 1,000.
    boundary : dict, optional
        From "left", "right", "bottom", "top" or "*" to `Dirichlet`, `Outflow` or, where only
        diffusion would cross, `NoFlow`. Without it the particles move on the whole line or plane,
        over which the initial data go on with their values at the edge of `domain`.
    periodic : bool or (bool, bool)
        Whether opposite sides are joined.
    velocity : vector or callable, optional
        It may depend on t, and in 2D on x and y if it has no divergence. It is 1 by default in 1D.
        A pair of functions takes none.
    diffusivity : float or function of u, optional
        A'(u) in ``div(grad A(u))``. It may vanish, but not be negative.
    cells : int or (int, int), optional
        The cells of `mesh`, over which states hold their means. By default the longer side has
        1,000 in 1D and 200 in 2D.

    References
    ----------
    Y. Brenier, Calcul des lois de conservation scalaires par la méthode de transport-écroulement,
    INRIA report RR-0053, 1981.
    """

    flux: Any
    initial: ArrayLike | Callable[..., Any] = 0.0
    domain: ArrayLike | None = None
    dw: float | None = None
    dy: float | None = None
    boundary: Conditions = None
    _: KW_ONLY
    periodic: bool | tuple[bool, bool] = False
    velocity: Any = None
    diffusivity: float | Callable[[Any], Any] | None = None
    cells: int | tuple[int, int] | None = None
    _problem: CollapseProblem = field(init=False, repr=False)

    _initial_fields: ClassVar = (("initial", "u"),)

    def __post_init__(self) -> None:
        box = box_of(self.domain, self.periodic, self.boundary)
        shape, initial = _cells_and_data(box, self.cells, self.initial)
        if self.cells is None and not callable(self.initial) and np.ndim(self.initial) == 2:
            # A state that starts a run gives a flat array, which does not tell the shape.
            object.__setattr__(self, "cells", shape)
        components = self._components(box.dim)
        laws = (linear(),) * 2 if components else self._laws(box.dim)
        drift, varying = ((0.0, 0.0), _at_rest) if components else self._velocities(box.dim)
        dw = None if self.dw is None else number(self.dw, "dw", above=0)
        dy = None if self.dy is None else number(self.dy, "dy", above=0)
        one_cell = cells_of(box.conditions.mesh)
        uniform = bind(drift, one_cell, "velocity", Rules("vector", variables="t"))
        problem = CollapseProblem(
            box=box,
            shape=shape,
            mesh=box.grid(shape),
            initial=initial,
            laws=laws,
            drift=uniform,
            velocity=varying,
            diffusivity=_diffusivity(self.diffusivity),
            dw=dw,
            dy=dy,
            components=components,
        )
        _refuse_misfits(problem)
        object.__setattr__(self, "_problem", problem)

    @property
    def mesh(self) -> Mesh:
        """The equal cells over which states hold their means."""
        return self._problem.mesh

    def paths(self, until: float, dt: float, every: ArrayLike | None = None) -> ParticlePaths:
        """Run, and record the particles at each output time: by default, after every step."""
        return paths_through(self.evolve(until, dt, dt if every is None else every))

    def _stepper(self, schedule: Schedule) -> Stepper:
        form = LevelForm if _on_grid(self._problem) else ParticleForm
        return CollapseStepper(self._problem, form(self._problem, schedule), schedule)

    @property
    def _pure_arguments(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("flux",) if self._problem.components else ()

    def _components(self, dim: int) -> list[Callable[..., Any]]:
        if not _takes_position(self.flux):
            return []
        if dim == 1:
            raise InputError(
                "At each u the flux must have no divergence, so in 1D it cannot depend on x. Use "
                "fv.ConservationLaw."
            )
        return _components_of(self.flux, self.velocity, dim, "domain")

    def _laws(self, dim: int) -> tuple[Law, ...]:
        if self.flux is None and self.diffusivity is not None and self.velocity is None:
            return (linear(0),) * dim
        laws = _laws_of(self.flux, self.velocity, dim, "domain")
        return laws if len(laws) == 2 else laws * dim

    def _velocities(self, dim: int) -> tuple[Any, Callable[..., Any] | None]:
        """The part of the velocity that is the same everywhere, and the part that is not."""
        velocity, still = self.velocity, (0.0,) * dim
        if self.flux is None:
            return still, None
        if isinstance(self.flux, tuple | list):
            return (1.0, 1.0), None
        if isinstance(velocity, State):
            raise InputError(
                "velocity must be a vector or a function here. For a Darcy solution, use "
                "fv.Transport or fv.ConservationLaw."
            )
        if not callable(velocity):
            return 1.0 if velocity is None else velocity, None
        if {"x", "y"}.isdisjoint(variables_of(velocity, dim, "velocity", timed=True).values()):
            return velocity, None
        if dim == 1:
            raise InputError(
                "velocity must have no divergence, so in 1D it can depend only on t. "
                "Use fv.ConservationLaw for one that depends on x."
            )
        return still, velocity


def _at_rest(x: Floats) -> tuple[float, float]:
    return 0.0, 0.0


def _on_grid(problem: CollapseProblem) -> bool:
    return problem.velocity is not None or problem.diffusivity is not None


def _cells_and_data(box: Box, cells: Any, initial: Any) -> tuple[tuple[int, ...], PointFunction]:
    """The shape of the mesh, which an array of initial values sets by default, and those data."""
    plain = callable(initial) or isinstance(initial, dict | str)
    values = np.zeros(()) if plain else floats(initial, "initial")
    if cells is not None:
        counts = cells if isinstance(cells, tuple | list) else [cells] * box.dim
        if len(counts) != box.dim:
            raise InputError(f"cells must be one number, or two in 2D, not {brief(cells)}.")
        shape = tuple(count(n, "cells") for n in counts)
    elif values.ndim == box.dim and values.size:
        shape = values.shape[::-1]
    else:
        longest = _CELLS_1D if box.dim == 1 else _CELLS_2D
        shape = tuple(max(round(longest * side / box.size.max()), 1) for side in box.size)
    if values.ndim == 0:
        return shape, point_function(initial, box.dim, "initial")
    if values.shape not in (shape[::-1], (math.prod(shape),)):
        raise InputError(
            f"initial has shape {values.shape}, but the cells need {shape[::-1]}. "
            "Give an array with a value for each, or a function."
        )
    return shape, _constant_in_cells(values.reshape(shape[::-1]).copy(), box)


def _constant_in_cells(values: Floats, box: Box) -> PointFunction:
    """Take `values`, indexed [y, x], as constant in the equal cells of a box."""
    shape = np.array(values.shape[::-1])

    def read(points: Floats, t: float) -> Floats:
        cells = np.clip(((points - box.low) / box.size * shape).astype(int), 0, shape - 1)
        return values[tuple(cells.T[::-1])]

    return PointFunction("initial", read)


def _diffusivity(value: Any) -> Callable[[Any], Any] | None:
    if value is None:
        return None
    if not callable(value):
        constant = number(value, "diffusivity", least=0)
        return lambda u: constant
    parameters = variables_of(value, 2, "diffusivity")
    if len(parameters) != 1 or {"x", "y", "t"}.intersection(parameters):
        raise InputError(
            f"diffusivity is a function of ({', '.join(parameters)}), but here it can depend only "
            "on u. Use fv.Diffusion for one that varies in space or time."
        )
    return value


def _refuse_misfits(problem: CollapseProblem) -> None:
    """Refuse the arguments that the form of the method cannot honour."""
    box, on_grid = problem.box, _on_grid(problem)
    if problem.dy is not None and (on_grid or box.dim == 1):
        raise InputError(
            "dy is the height of the rows of particles in 2D, and this problem has none. "
            f"Leave it out{', and set cells' * on_grid}."
        )
    if on_grid and Beyond.SPACE in box.beyond:
        raise InputError(
            "With a diffusivity, or a velocity or flux that varies in space, the domain needs a "
            'boundary, such as boundary={"*": fv.Outflow()}, or periodic=True.'
        )
    for side in (side for side, kind in enumerate(box.beyond) if kind is Beyond.WALL):
        if problem.drift.variables or problem.drift()[0, side // 2]:
            raise InputError(
                f"boundary: the {SIDES[side]} side is NoFlow, but the flux carries u across it. "
                "Use Outflow, or Dirichlet with a value at which the flux vanishes."
            )
