"""A user's own coupled equations."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from fvkit._arguments import Indices, choice
from fvkit._implicit.stepper import check_time_options
from fvkit._mpi import collective
from fvkit._nonlinear.binding import Binding, checked_equations
from fvkit._nonlinear.residual import Residual
from fvkit._nonlinear.steady import steady_state
from fvkit._nonlinear.stepper import NewtonStepper, report
from fvkit.equations import Equation
from fvkit.errors import InputError
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._scheme_selection import SCHEMES
from fvkit.stepping import State
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule


@dataclass(frozen=True, eq=False)
class System(Transient):
    """Coupled equations ``d(storage)/dt + div(flux) = source``, one for each unknown.

    Functions are plain NumPy, and their parameters' names say what they depend on: x, y, t and the
    unknowns. They are differentiated automatically, for Newton's method. A state has a field for
    each unknown and ``budgets[name]``, in which what enters is positive.

    Parameters
    ----------
    mesh : Mesh
    equations : dict
        From each unknown's name to its `Equation`.
    theta : float
        The weight of the new time level in steps of a given `dt`: 1 is backward Euler, and ½ is
        Crank-Nicolson. Automatic steps are of second order, unless it is below ½.
    scheme : {"auto", "tpfa", "hybrid"}
        As for `Darcy`.
    tolerance : float
        The error allowed in each automatic step, as a share of each unknown's range.
    """

    mesh: Mesh
    equations: Mapping[str, Equation]
    theta: float = 1.0
    _: KW_ONLY
    scheme: str = "auto"
    tolerance: float = 1e-3
    _initial_fields = (("initial", None),)  # each equation has its own
    _pure_arguments = ("equations",)
    _residual: Residual = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        check_mesh(self.mesh, in_pieces=True)
        check_time_options(self.theta, self.tolerance)
        choice(self.scheme, "scheme", SCHEMES)
        object.__setattr__(self, "equations", equations := checked_equations(self.equations))
        residual = Binding(self.mesh, equations, self.scheme).residual
        if self.theta < 0.5 and not all(balance.storage for balance in residual.balances):
            raise InputError("An equation with no storage cannot be stepped with theta < 0.5.")
        object.__setattr__(self, "_residual", residual)

    @property
    def hybrid_cells(self) -> Indices:
        """The cells that do not use two-point fluxes."""
        return np.flatnonzero(self._residual.geometry.hybrid)

    @collective
    def solve(self) -> State:
        """Return the steady state that `initial` leads to. No data may depend on t."""
        residual = self._residual
        found = steady_state(residual, {b.name: b.initial for b in residual.balances})
        fields = {name: found.state.cells[name].copy() for name in self.equations}
        budget, points = report(residual, found), residual.geometry.points
        return State(mesh=self.mesh, fields=fields, points=points, budget=budget, _smooth=True)

    def _starting_from(self, state: State) -> "System":
        pairs = self.equations.items()
        return replace(self, equations={n: replace(eq, initial=state._field(n)) for n, eq in pairs})

    def _stepper(self, schedule: Schedule) -> NewtonStepper:
        return NewtonStepper(self._residual, schedule, theta=self.theta, tolerance=self.tolerance)
