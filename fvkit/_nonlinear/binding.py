"""Checks a user's equations, and ties them to a mesh as a residual."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from keyword import iskeyword
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, first, listing, number, unknown_name
from fvkit._forcing.boundary import Boundary, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.face_flux import FaceFlux, face_flux_of
from fvkit._nonlinear.advective import AdvectiveFlux
from fvkit._nonlinear.diffusive import DiffusiveFlux, LinearScheme
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction
from fvkit._nonlinear.residual import Balance, Residual
from fvkit._nonlinear.storage import CapacityStorage, GivenStorage, Storage
from fvkit._nonlinear.terms import is_own_reference, reference_of, shared_geometry
from fvkit._results.state import State
from fvkit.conditions import Dirichlet, Inflow, Neumann, NoFlow, Outflow, Robin
from fvkit.equations import Advective, Diffusive, Equation
from fvkit.errors import InputError
from fvkit.fields import Rules, Sites, bind, cells_of, initial_values
from fvkit.mesh import Mesh
from fvkit.operators._scheme_selection import SchemeGeometry

_CONDITIONS = (Dirichlet, Neumann, Robin, NoFlow, Outflow, Inflow)
_RESERVED = {
    "x",
    "y",
    "t",
    "name",
    "function",
    "variables",
    *dir(State),
    *State.__dataclass_fields__,
}


def checked_equations(equations: Any) -> dict[str, Equation]:
    """Refuse what is not a dict of equations under usable names."""
    if not isinstance(equations, Mapping) or not equations:
        raise InputError(
            f"equations must be a dict from names to fv.Equation, not {brief(equations)}."
        )
    for name, equation in equations.items():
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or iskeyword(name)
            or name in _RESERVED
        ):
            raise InputError(
                f"An unknown cannot be called {brief(name)}: its name is a parameter of your "
                "functions, beside x, y and t, and an attribute of the state. Choose another."
            )
        if not isinstance(equation, Equation):
            raise InputError(f"equations[{name!r}] must be an fv.Equation, not {brief(equation)}.")
        for term in _terms(equation):
            if not isinstance(term, Diffusive | Advective):
                raise InputError(
                    f"The flux of {name!r} must be fv.Diffusive, fv.Advective or a list of them, "
                    f"not {brief(term)}."
                )
    return dict(equations)


@dataclass(frozen=True, eq=False)
class Binding:
    """Equations on a mesh."""

    mesh: Mesh
    equations: dict[str, Equation]
    scheme: str

    @cached_property
    def residual(self) -> Residual:
        balances = [self._balance(name) for name in self._in_order()]
        return Residual(self._geometry, balances, self._check, listed=list(self.equations))

    @cached_property
    def _initial(self) -> dict[str, Floats]:
        pairs = self.equations.items()
        return {
            name: initial_values(eq.initial, self.mesh, f"The initial {name}") for name, eq in pairs
        }

    @cached_property
    def _coefficients(self) -> dict[Diffusive, tuple[StateFunction, Floats]]:
        """Each diffusive term's coefficient, and the reference of its scheme."""
        ranges = {name: self.mesh._cell_map.span(u) for name, u in self._initial.items()}
        found = {}
        for name, equation in self.equations.items():
            for term in _terms(equation):
                if isinstance(term, Diffusive):
                    label = f"The coefficient of {name!r}"
                    coefficient = self._bind(term.coefficient, label, Rules("tensor", signed=True))
                    found[term] = coefficient, reference_of(coefficient, ranges)
        return found

    @cached_property
    def _geometry(self) -> SchemeGeometry:
        parts = list(zip(*self._coefficients.values(), strict=True)) or [(), ()]
        geometry = shared_geometry(self.mesh, parts[0], parts[1], self.scheme)
        geometry.warn_if_inconsistent()
        return geometry

    def _bind(
        self, value: Any, label: str, rules: Rules, sites: Sites | None = None
    ) -> StateFunction:
        if isinstance(value, str) and value in self.equations:
            value = _unknown(value)
        rules = replace(rules, variables=rules.variables or "t", unknowns=tuple(self.equations))
        return StateFunction(bind(value, sites or cells_of(self.mesh), label, rules))

    def _in_order(self) -> list[str]:
        """An equation comes after those whose fluxes are its velocities."""
        needs = {
            name: [
                t.velocity
                for t in _terms(eq)
                if isinstance(t, Advective) and self._is_name(t.velocity)
            ]
            for name, eq in self.equations.items()
        }
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            raise InputError(
                f"The velocities of {listing(error.args[1][1:])} are fluxes that depend on one "
                "another. Name an equation whose flux does not need this one's."
            ) from None

    def _is_name(self, value: Any) -> bool:
        known = {*self.equations, *self.mesh.cell_data, *self.mesh.point_data}
        if isinstance(value, str) and value not in known:
            raise InputError(f"velocity: {unknown_name(value, 'equation', self.equations)}")
        return isinstance(value, str) and value in self.equations

    def _balance(self, name: str) -> Balance:
        equation, bounds = self.equations[name], self._bounds(name)
        terms = _terms(equation)
        diffusive = tuple(
            self._diffusive(name, t, bounds) for t in terms if isinstance(t, Diffusive)
        )
        advective = tuple(self._advective(name, t) for t in terms if isinstance(t, Advective))
        flows = [
            t.velocity
            for t in advective
            if isinstance(t.velocity, FaceFlux) and t.velocity.exchanges
        ]
        if len(flows) > 1:
            raise InputError(f"{name!r} is carried by two flows with wells or recharge. Give one.")
        points = self._geometry.boundary_points()
        boundary = scalar_boundary(self._conditions(name), "t", points, tuple(self.equations))
        storage = self._storage(name)
        source = self._bind(equation.source, f"The source of {name!r}", Rules(mean=True))
        if not (terms or storage or source.names):
            raise InputError(
                f"The equation of {name!r} has no storage, no flux and no unknown in its source."
            )
        return Balance(
            name=name,
            initial=self._initial[name],
            storage=storage,
            diffusive=diffusive,
            advective=advective,
            source=source,
            exchanges=Exchanges(boundary, flows[0].exchanges if flows else ()),
            bounds=bounds,
        )

    def _conditions(self, name: str) -> Boundary:
        equation = self.equations[name]
        diffuses = any(isinstance(term, Diffusive) for term in _terms(equation))
        given = (
            NoFlow() if equation.boundary is None and not _terms(equation) else equation.boundary
        )
        try:
            conditions = assign(self.mesh, given, _CONDITIONS)
        except InputError as error:
            raise InputError(f"The equation of {name!r}: {error}") from None
        kinds = {type(patch.condition) for patch in conditions.patches}
        if (Robin in kinds and not diffuses) or (Dirichlet in kinds and not _terms(equation)):
            raise InputError(
                f"The boundary of {name!r} acts through a flux that its equation does not have. "
                "Add an fv.Diffusive, or use Neumann."
            )
        return conditions

    def _bounds(self, name: str) -> tuple[float, float]:
        given, label = self.equations[name].bounds or (None, None), f"The bounds of {name!r}"
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"{label} must be a pair (low, high), not {brief(given)}.")
        low, high = (
            endless if end is None or end == endless else number(end, label)
            for end, endless in zip(given, (-np.inf, np.inf), strict=True)
        )
        if low >= high:
            raise InputError(f"{label} must be (low, high) in that order, not {brief(given)}.")
        u = self._initial[name]
        slack = 1e-12 * np.abs(u)  # of a mean over a cell
        if (cell := first((u < low - slack) | (u > high + slack))) is not None:
            raise InputError(
                f"The initial {name} is {u[cell]:.6g} in {self.mesh._cell_at(cell)}, which is "
                f"outside its bounds, {low:g} to {high:g}."
            )
        self._initial[name] = np.clip(u, low, high)
        return low, high

    def _storage(self, name: str) -> Storage | None:
        given, volumes = self.equations[name].storage, self.mesh.volumes
        function = self._bind(
            1.0 if given is None else given, f"The storage of {name!r}", Rules(variables=" ")
        )
        if function.names:
            return GivenStorage(function, volumes)
        if not self.mesh._cell_map.any(function.check(None, {}, "non-negative")):
            return None
        return CapacityStorage(name, function, volumes)

    def _diffusive(self, name: str, term: Diffusive, bounds: tuple[float, float]) -> DiffusiveFlux:
        (coefficient, reference), geometry = self._coefficients[term], self._geometry
        potential: Any = name if term.potential is None else term.potential
        if isinstance(potential, str) and potential not in self.equations:
            raise InputError(
                f"The potential of {name!r}: {unknown_name(potential, 'unknown', self.equations)}"
            )
        if not isinstance(potential, str):
            sites = replace(cells_of(self.mesh), points=geometry.points)
            potential = self._bind(potential, f"The potential of {name!r}", Rules(live=True), sites)
        parts = {"mobility": (term.mobility, Rules()), "force": (term.force, Rules("vector"))}
        mobility, force = (
            None if value is None else self._bind(value, f"The {part} of {name!r}", rules)
            for part, (value, rules) in parts.items()
        )
        return DiffusiveFlux(
            scheme=LinearScheme(geometry, reference),
            potential=potential,
            coefficient=None if is_own_reference(coefficient) else coefficient,
            mobility=mobility,
            force=force,
            floored=self._must_be_positive(name),
            bounds=bounds if potential == name else (-np.inf, np.inf),
        )

    def _advective(self, name: str, term: Advective) -> AdvectiveFlux:
        velocity: Any = term.velocity
        if not self._is_name(velocity):
            label = f"The velocity of {name!r}"
            function = (
                None
                if isinstance(velocity, State)
                else self._bind(velocity, label, Rules("vector"))
            )
            velocity = (
                function if function and function.names else face_flux_of(velocity, self.mesh)
            )
        if term.carried is None or (isinstance(term.carried, str) and term.carried == name):
            return AdvectiveFlux(name=name, velocity=velocity)
        carried = self._bind(term.carried, f"What {name!r} carries", Rules())
        return AdvectiveFlux(name=name, velocity=velocity, carried=carried)

    def _must_be_positive(self, name: str) -> bool:
        """Whether one term is all that diffuses an unknown, so that a negative one is ill-posed."""
        terms = [term for term in _terms(self.equations[name]) if isinstance(term, Diffusive)]
        own = len(terms) == 1 and terms[0].potential in (None, name)
        return own and self.equations[name].storage is None and terms[0].mobility is None

    def _check(self, state: FaceState, quietly: bool) -> None:
        cells = self.mesh._cell_map
        for name in filter(self._must_be_positive, self.equations):
            term = next(t for t in _terms(self.equations[name]) if isinstance(t, Diffusive))
            function = self._coefficients[term][0]
            values = state.notes[function] if function.names else function.check(state.t, {})
            values = values if values.ndim == 1 else np.trace(values, axis1=1, axis2=2)
            cell, allowed = cells.greatest(-values)[1], -1e-3 * cells.max(values)
            if cell is not None and values[cell] < min(allowed, 0):
                raise InputError(
                    f"The coefficient of {name!r} is {values[cell]:.6g} in "
                    f"{self.mesh._cell_at(cell)}. Diffusion with a negative one has no solution."
                )


def _terms(equation: Equation) -> list[Any]:
    return list(equation.flux) if isinstance(equation.flux, list | tuple) else [equation.flux]


def _unknown(name: str) -> Any:
    """The function that returns an unknown."""
    from inspect import Parameter, Signature

    def identity(value: Any) -> Any:
        return value

    identity.__signature__ = Signature([Parameter(name, Parameter.POSITIONAL_ONLY)])  # type: ignore[attr-defined]
    return identity
