"""Any hyperbolic system of conservation laws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, choice, first, number
from fvkit._explicit.system import checks
from fvkit._explicit.system.binding import bind_functions, bind_law
from fvkit._explicit.system.conditions import system_boundary
from fvkit._explicit.system.physics import Physics
from fvkit._explicit.system.source import bind_source
from fvkit._explicit.system.stepper import SystemProblem, SystemStepper
from fvkit._forcing.boundary import Conditions
from fvkit._mpi import collective
from fvkit._results.state import State
from fvkit._system_laws import Acoustics, Euler
from fvkit.errors import InputError
from fvkit.fields import Coefficient, cell_values, initial_values
from fvkit.laws import acoustics, euler
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.stepping._loop import Transient
from fvkit.stepping._stepper import Schedule, Stepper

_RESERVED = ("x", "y", "t", "nx", "ny", "left", "right")
_MOST_NAMES = 64


@dataclass(frozen=True, eq=False)
class HyperbolicSystem(Transient):
    """Conservation laws for several unknowns, ``U_t + div F(U) = source``.

    A state has a field and an entry of `budgets` for each unknown. The parameters of a function
    say by their names what it takes: any of the unknowns, the `coefficients`, and x and y.

    Parameters
    ----------
    mesh : Mesh
    flux : callable, fvkit.laws.euler() or fvkit.laws.acoustics()
        Returns ``F·n`` for each unknown, along the unit normal (nx, ny). It is given plain numbers.
        In 1D ny is 0, and a function without nx is the flux towards greater x.
    initial : dict
        From each unknown's name, in the order of the flux, to a coefficient.
    speeds : callable, optional
        Returns the slowest and the fastest wave along the normal, or one bound on both. A NaN
        says that the state is not admissible. By default they come from the flux's Jacobian.
    vector : tuple of str, optional
        The unknowns that are the components of a vector, which a `Wall` reflects; or a list of
        such tuples.
    coefficients : dict, optional
        From a name to a coefficient, which may vary in space.
    source : callable or dict, optional
        What is **added** in unit time and volume: a vectorised function, which may take t too and
        returns a rate for each unknown, or a dict from some unknowns to a function or coefficient.
    boundary : dict
        From face groups to `Wall`, `Outflow`, `NoFlow`, or `Dirichlet` with a dict of outer values.
    scheme : {"hll", "rusanov"} or callable, optional
        The numerical flux. A function takes the tuples `left` and `right`, the normal from left to
        right, and a pair of values for any coefficient. The default is "hll", or a law's own.
    order : {2, 1}
    cfl : float
        The share of the stability limit that the automatic step takes.
    local_steps : bool, optional
        Whether large cells take longer steps than small ones, when a run has no `dt` and no
        source. By default they do where it pays.
    """

    mesh: Mesh
    flux: Callable[..., Any] | Euler | Acoustics
    initial: Mapping[str, Coefficient]
    _: KW_ONLY
    speeds: Callable[..., Any] | None = None
    vector: Sequence[Any] | None = None
    coefficients: Mapping[str, Coefficient] | None = None
    source: Any = None
    boundary: Conditions = None
    scheme: str | Callable[..., Any] | None = None
    order: int = 2
    cfl: float = 0.9
    local_steps: bool | None = None
    _problem: SystemProblem = field(init=False, repr=False)

    _initial_fields = (("initial", None),)
    _pure_arguments = ("flux", "speeds", "coefficients", "source", "scheme")

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        choice(self.order, "order", (1, 2))
        choice(self.local_steps, "local_steps", (None, True, False))
        if (cfl := number(self.cfl, "cfl", above=0)) > 1:
            raise InputError(f"cfl is a share of the stability limit, so at most 1, not {cfl:g}.")
        self._check_names()
        given = np.array(
            [initial_values(v, mesh, f"initial[{name!r}]") for name, v in self.initial.items()]
        )
        coefficients = {
            name: cell_values(value, mesh, f"coefficients[{name!r}]")
            for name, value in (self.coefficients or {}).items()
        } | dict(zip("xy", mesh.centroids.T, strict=False))
        physics = self._physics(given, coefficients)
        constants = np.reshape([*physics.coefficients.values()], (-1, mesh.n_cells))
        unknowns = physics.unknowns_of(given, constants)
        values = physics.values_of(unknowns, constants)
        boundary = system_boundary(mesh, self.boundary, physics)
        scales = checks.typical_sizes(physics, mesh, values, boundary(0.0))
        self._check_state(physics, unknowns, values, scales)
        fields, known = physics.fields(unknowns, values), {**physics.coefficients, **coefficients}
        problem = SystemProblem(
            mesh=mesh,
            physics=physics,
            initial=unknowns,
            values=values,
            scales=scales,
            boundary=boundary,
            source=bind_source(self.source, mesh, physics, fields, known),
            second_order=bool(self.order == 2),
            cfl=cfl,
            local_steps=self.local_steps,
        )
        problem.outside(0.0, scales)
        if physics.primitive is None:
            checks.warn_of_hidden_waves(physics, values, boundary(0.0), scales, mesh.dim)
        object.__setattr__(self, "_problem", problem)

    def _check_names(self) -> None:
        if not isinstance(self.initial, Mapping) or not self.initial:
            raise InputError(
                "initial must be a dict from the unknowns' names to their values, such as "
                f"{{'p': 1, 'u': 0}}, not {brief(self.initial)}."
            )
        if not isinstance(self.coefficients, Mapping | None):
            raise InputError(f"coefficients must be a dict, not {brief(self.coefficients)}.")
        names = [*self.initial, *(self.coefficients or ())]
        if len(names) > _MOST_NAMES:
            raise InputError(f"There may be at most {_MOST_NAMES} unknowns and coefficients.")
        for name in names:
            if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED:
                raise InputError(
                    f"{name!r} cannot name an unknown or a coefficient. It must be fit to name a "
                    f"parameter, and be none of {', '.join(_RESERVED)}."
                )
            if names.count(name) > 1:
                raise InputError(f"{name!r} is both an unknown and a coefficient.")

    def _physics(self, given: Floats, coefficients: Mapping[str, Floats]) -> Physics:
        law, keys = self.flux, tuple(self.initial)
        if law is euler or law is acoustics:
            raise InputError(f"flux needs its parentheses: fv.laws.{law.__name__}().")
        if not isinstance(law, Euler | Acoustics):
            sample = dict(zip(keys, given[:, 0], strict=True))
            options = {name: getattr(self, name) for name in ("flux", "speeds", "scheme", "vector")}
            return bind_functions(self.mesh, sample, coefficients, **options)
        physics = bind_law(self.mesh, law, keys, self.scheme)
        usual = (
            ["p", "u", "v"]
            if isinstance(law, Acoustics)
            else [*["rho", "u", "v"][: len(keys) - 1], "p"]
        )
        if any(key in usual and usual.index(key) != place for place, key in enumerate(keys)):
            order = ", ".join(usual[: len(keys)])
            raise InputError(f"The keys of initial count by their order, which must be {order}.")
        vector = [keys[row] for row in physics.vectors[0] if row >= 0]
        if self.speeds is not None or np.ravel(self.vector or vector).tolist() != vector:
            raise InputError("A built-in law has its own speeds and vector, so leave them out.")
        return physics

    def _check_state(
        self, physics: Physics, unknowns: Floats, values: Floats, scales: Floats
    ) -> None:
        """Refuse initial data that the law cannot take, and a law that is not hyperbolic."""
        mesh, cells = self.mesh, checks.sample_cells(values)
        row, reason = checks.complex_waves(physics, values[:, cells], scales, mesh.dim)
        if reason:
            raise InputError(
                f"The system is not hyperbolic: in {mesh._cell_at(cells[row])} {reason}."
            )
        wrong = ~np.isfinite(physics.call(physics.flux, values, (1, 0))).all(axis=0)
        if physics.speeds:
            wrong |= np.isnan(physics.wave_speeds(values, (1, 0), scales)[0])
        if (cell := first(np.asarray(wrong))) is not None:
            rule = "its flux or its speeds are not finite"
            rule = "the density and the pressure must be positive" if physics.positive else rule
            raise InputError(
                f"initial is not admissible in {mesh._cell_at(cell)}, where "
                f"{physics.describe(unknowns[:, cell], values[:, cell])}: {rule}."
            )
        if physics.primitive is None:
            checks.check_functions(physics, values[:, cells], scales, mesh.dim)

    def _starting_from(self, state: State) -> "HyperbolicSystem":
        return replace(self, initial={name: state._field(name) for name in self.initial})

    def _stepper(self, schedule: Schedule) -> Stepper:
        return SystemStepper(self._problem, schedule)
