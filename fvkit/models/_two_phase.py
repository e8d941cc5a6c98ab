"""Immiscible flow of water and oil."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from fvkit._arguments import brief, first, floats, number
from fvkit._coupled.impes import ImpesStepper
from fvkit._coupled.reservoir import Reservoir
from fvkit._explicit.scalar.scheme import choose_scheme
from fvkit._forcing.boundary import Conditions, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.wells import named_wells
from fvkit._implicit.peaceman import complete_wells
from fvkit._mpi import collective
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.fields import Coefficient, cell_values, initial_values, porosities
from fvkit.laws import Corey
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._diffusion import FLOW_CONDITIONS
from fvkit.operators._scheme_selection import select_scheme
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule


@dataclass(frozen=True, eq=False)
class TwoPhase(Transient):
    """Incompressible water and oil, with the water `saturation` s and one `pressure` p.

    ``porosity * s_t + div q_w = wells`` and ``div(q_w + q_o) = wells``, where each phase flows as

    ``q = -permeability * (k_r(s) / viscosity) * (grad p - density * gravity)``.

    There is no capillary pressure. The states are of the type `Flood`.

    Parameters
    ----------
    mesh : Mesh
    permeability : coefficient
        Positive, or a symmetric positive definite tensor.
    porosity : coefficient
        Above 0 and at most 1.
    viscosity : (float, float)
        Of the water and of the oil.
    wells : list of Well
        With a total rate, or a pressure and a radius.
    boundary : dict
        Conditions on the pressure and the total flow: `NoFlow`, `Dirichlet`, `Neumann` or `Robin`.
    initial : coefficient, optional
        The water saturation. The default is the residual one.
    relative_permeability : Corey or (callable, callable)
        The water's and the oil's, as functions of the water saturation.
    density : (float, float), optional
        Of the water and of the oil. It goes with `gravity`.
    gravity : array_like, optional
        The acceleration, such as (0, -9.81) for a vertical section.
    injected : float, optional
        The saturation of what enters through wells and the boundary. The default is water alone.
    order : {1, 2}
        Of the saturation's step.
    scheme : {"auto", "tpfa", "hybrid"}
        Of the pressure, as for `Darcy`.
    """

    mesh: Mesh
    permeability: Coefficient
    porosity: Coefficient
    viscosity: tuple[float, float]
    wells: Sequence[Well] = ()
    boundary: Conditions = None
    _: KW_ONLY
    initial: Coefficient | None = None
    relative_permeability: Any = field(default_factory=Corey)
    density: tuple[float, float] | None = None
    gravity: Any = None
    injected: float | None = None
    order: int = 2
    scheme: str = "auto"
    _initial_fields = (("initial", "saturation"),)
    _reservoir: Reservoir = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        curves, dry, wet = self.relative_permeability, 0.0, 1.0
        if isinstance(curves, Corey):
            dry, wet = curves.residual_water, 1 - curves.residual_oil
            curves = curves.water, curves.oil
        pair = isinstance(curves, tuple | list) and len(curves) == 2
        if not (pair and all(map(callable, curves))):
            raise InputError(
                f"relative_permeability must be fv.Corey(...) or two functions, "
                f"not {brief(curves)}."
            )
        if (self.density is None) != (self.gravity is None):
            raise InputError("density and gravity go together: give both or neither.")
        given = np.zeros(mesh.dim) if self.gravity is None else self.gravity
        gravity = floats(given, "gravity").ravel()
        if gravity.shape != (mesh.dim,) or not np.isfinite(gravity).all():
            raise InputError(
                f"gravity must be a vector of {mesh.dim} finite numbers, not {brief(self.gravity)}."
            )
        initial = initial_values(dry if self.initial is None else self.initial, mesh)
        if (cell := first((initial < 0) | (initial > 1))) is not None:
            raise InputError(
                f"initial must be from 0 to 1, but is {initial[cell]:g} in {mesh._cell_at(cell)}."
            )
        if self.injected is not None and number(self.injected, "injected", least=0) > 1:
            raise InputError(f"injected must be from 0 to 1, not {self.injected}.")

        permeability = cell_values(
            self.permeability, mesh, "permeability", rank="tensor", sign="positive"
        )
        geometry = select_scheme(mesh, permeability, self.scheme, varying=True)
        geometry.warn_if_inconsistent()
        injected = wet if self.injected is None else float(self.injected)
        low, high = mesh._cell_map.span(initial)
        conditions = assign(mesh, self.boundary, FLOW_CONDITIONS)
        wells = complete_wells(named_wells(self.wells, mesh), geometry, permeability, self.scheme)
        boundary = scalar_boundary(conditions, "t", geometry.boundary_points())
        reservoir = Reservoir(
            geometry=geometry,
            permeability=permeability,
            pore_volumes=porosities(self.porosity, mesh) * mesh.volumes,
            curves=(curves[0], curves[1]),
            viscosity=_of_phases(self.viscosity, "viscosity"),
            density=(1.0, 1.0) if self.density is None else _of_phases(self.density, "density"),
            gravity=gravity,
            initial=initial,
            injected=injected,
            bounds=(min(dry, injected, low), max(wet, injected, high)),
            exchanges=Exchanges(boundary, wells),
            scheme=choose_scheme(order=self.order),
        )
        object.__setattr__(self, "_reservoir", reservoir)

    def _stepper(self, schedule: Schedule) -> ImpesStepper:
        return ImpesStepper(self._reservoir, schedule)


def _of_phases(value: Any, name: str) -> tuple[float, float]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise InputError(f"{name} must be a pair (water, oil), not {brief(value)}.")
    water = number(value[0], f"The water's {name}", above=0)
    return water, number(value[1], f"The oil's {name}", above=0)
