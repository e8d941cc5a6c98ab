"""The methods of characteristics on a grid, as a user states them."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from fvkit._arguments import Floats, choice, first, number
from fvkit._forcing.boundary import Conditions, assign
from fvkit._nodata import LARGEST_ELEVATION
from fvkit.conditions import Level, Radiation, Velocity, Wall
from fvkit.engines.characteristics._ghost_layer import Forces, ghost_layer_of
from fvkit.engines.characteristics._grid import grid_of
from fvkit.engines.characteristics._stepper import METHODS, GridProblem, GridStepper
from fvkit.errors import InputError
from fvkit.fields import Coefficient, Rules, bind, cell_values, cells_of
from fvkit.friction import Friction, drag_of
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper


@dataclass(frozen=True, eq=False)
class Characteristics2D(Transient):
    """Smooth, wet, subcritical long waves on a regular grid, by characteristics, to second order.

    With ``depth = surface - bed``, and ``u⊥ = (v, -u)``::

        depth_t + div(depth u) = 0
        u_t + (u · grad) u + g grad(surface) = coriolis u⊥ - friction

    The fields are `depth`, `surface` and `velocity`, at the centres of the cells. The methods are
    not conservative, so the budget's imbalance is a measure of their error.

    Parameters
    ----------
    mesh : Mesh
        A grid of equal rectangles, which may be periodic.
    bed : coefficient
        The elevation of the bed, which must be continuous.
    surface, depth : coefficient
        One of the two, at t = 0.
    velocity : coefficient
        A vector, at t = 0.
    friction : Manning, Chezy or Drag, optional
    coriolis : coefficient
        Positive in the northern hemisphere, where it turns the flow to the right.
    boundary : dict
        From face groups to `Wall`, `Radiation`, `Level` or `Velocity`.
    method : {"bicharacteristic", "reference-plane", "five-point"}
        Butler's (1960), on the whole cone; Camarero's (1976), in the planes of constant y; or
        Daubert and Graffe's, which is only of first order.
    g : float
    """

    mesh: Mesh
    bed: Coefficient = 0.0
    _: KW_ONLY
    surface: Coefficient | None = None
    depth: Coefficient | None = None
    velocity: Coefficient = 0.0
    friction: Friction = None
    coriolis: Coefficient = 0.0
    boundary: Conditions = None
    method: str = "bicharacteristic"
    g: float = 9.81
    _problem: GridProblem = field(init=False, repr=False)
    _initial_fields = (("surface", "surface"), ("depth", None), ("velocity", "velocity"))

    def __post_init__(self) -> None:
        choice(self.method, "method", METHODS)
        grid, g = grid_of(check_mesh(self.mesh)), number(self.g, "g", above=0)
        bed = cell_values(self.bed, self.mesh, "bed", largest=LARGEST_ELEVATION)
        extras = np.zeros((2, len(bed)))
        columns = [*self._water(bed, g), *extras, bed, grid.slope(bed, 0), grid.slope(bed, 1)]
        start = np.stack([grid.padded(column) for column in columns], axis=-1)
        boundary = assign(self.mesh, self.boundary, (Wall, Radiation, Level, Velocity))
        drags, exponent = drag_of(
            self.friction,
            g,
            lambda value, name, sign: cell_values(value, self.mesh, name, sign=sign),
        )
        coriolis = cell_values(self.coriolis, self.mesh, "coriolis")
        forces = Forces(grid.padded(coriolis), grid.padded(drags), exponent, g)
        problem = GridProblem(ghost_layer_of(grid, boundary, forces, start), start, self.method)
        object.__setattr__(self, "_problem", problem)

    def _stepper(self, schedule: Schedule) -> Stepper:
        return GridStepper(self._problem, schedule)

    def _water(self, bed: Floats, g: float) -> list[Floats]:
        """The initial surface and the two components of the velocity."""
        cells, timed = cells_of(self.mesh), Rules(variables="t")
        if self.surface is not None and self.depth is None:
            surface = bind(self.surface, cells, "surface", timed)(0.0)
        elif self.depth is not None and self.surface is None:
            surface = bed + bind(self.depth, cells, "depth", timed)(0.0)
        else:
            raise InputError("Give the initial water as surface= or as depth=, and not both.")
        at_rest = isinstance(self.velocity, int | float) and self.velocity == 0
        given = (0.0, 0.0) if at_rest else self.velocity
        u, v = bind(given, cells, "velocity", Rules("vector", variables="t"))(0.0).T
        if (cell := first(u**2 + v**2 >= g * (surface - bed))) is not None:
            fault = "dry" if surface[cell] <= bed[cell] else "supercritical"
            raise InputError(
                f"The initial flow is {fault} in {cells.describe(cell)}, but characteristics need "
                "it wet and subcritical. Use fv.ShallowWater."
            )
        return [surface, u, v]
