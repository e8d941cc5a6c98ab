"""The conditions of one equation, whose data may depend on the unknowns at the boundary."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fvkit._arguments import Mask
from fvkit._autodiff.dual import value_of
from fvkit._autodiff.sparse import Gather, Scatter
from fvkit._forcing.boundary import BoundaryValues, ScalarBoundary
from fvkit._intervals import When, whole_step
from fvkit._nonlinear.advective import AdvectiveFlux
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction, Values
from fvkit.conditions import Dirichlet, Inflow, Neumann, NoFlow, Outflow, Robin


class BoundaryFunction:
    """One attribute of the conditions, for every boundary face."""

    def __init__(self, values: BoundaryValues) -> None:
        size, bound = values.size, [(s, StateFunction(field)) for s, field in values.fields]
        self.known = BoundaryValues(size, tuple((s, f.field) for s, f in bound if not f.names))
        self.parts = [(Gather(s, size), Scatter(s, size), f) for s, f in bound if f.names]
        self.depends: Mask = np.zeros(size, bool)
        for _, places, _ in self.parts:
            self.depends |= places.covered

    def __call__(self, t: When, traces: Values) -> Any:
        values = self.known(t)
        for slots, places, function in self.parts:
            own = {name: slots(traces[name]) for name in function.names}
            values = places.onto(values, function(t, own))
        return values


class Carried(NamedTuple):
    """An advective term at one state."""

    term: AdvectiveFlux
    rates: Any
    flux: Any


class Conditions:
    """Imposes fluxes on the faces, and says what the unknown's value there must satisfy."""

    def __init__(self, name: str, data: ScalarBoundary) -> None:
        self.name, self.where, self._areas = (
            name,
            data.conditions.where,
            data.conditions.mesh._boundary_areas,
        )
        self.outside, self.exchange, self.inflow = map(
            BoundaryFunction, (data.outside, data.exchange, data.inflow)
        )
        self.fixed, self.robin = self.where(Dirichlet), self.where(Robin)
        self.depends = self.outside.depends | self.exchange.depends | self.inflow.depends

    @cached_property
    def closed(self) -> Mask:
        """Where nothing diffuses."""
        return self.where(NoFlow, Outflow)

    @cached_property
    def _imposed(self) -> Mask:
        return self.where(Neumann, NoFlow, Outflow, Inflow)

    @cached_property
    def _open(self) -> tuple[Mask, Mask]:
        return self.where(Outflow), self.where(Inflow)

    def outflow(self, state: FaceState, natural: Any, carried: Sequence[Carried]) -> Any:
        """What leaves by each boundary face, where the scheme's own flux is `natural`."""
        t, maps, (free, fed) = state.t, state.maps, self._open
        imposed = -self._areas * self.inflow(whole_step(t), state.traces)
        for term, rates, flux in carried:
            rates, cells = maps.to_boundary(rates), maps.behind_boundary.indices
            entering = np.where(value_of(rates) < 0, rates, 0.0)
            imposed = imposed + free * maps.to_boundary(flux)
            if fed.any() or self.outside.known.timed:
                inside = {name: maps.behind_boundary(u) for name, u in state.cells.items()}
                beyond = inside | {self.name: self.outside(whole_step(t), state.traces)}
                brought = entering * term.amount(state, beyond, cells)
                taken = (rates - entering) * term.amount(state, inside, cells)
                imposed = imposed + np.where(fed, brought + taken, 0.0)
                if term.carried is None:  # water brings the step's mean, and diffusion its level
                    levels = self.outside.known(whole_step(t)) - self.outside.known(t)
                    natural = natural + self.fixed * entering * levels
        return np.where(self._imposed, imposed, natural)

    def mismatch(self, state: FaceState, unmet: Any, diffused: Any, stiffness: Any) -> Any:
        """What must come to zero at a face whose value is unknown. It falls as that value rises."""
        if not (self.robin.any() or self.outside.parts):
            return unmet
        excess = state.traces[self.name] - self.outside(state.t, state.traces)
        exchanged = self._areas * self.exchange(state.t, state.traces) * excess
        return np.where(
            self.fixed, -stiffness * excess, np.where(self.robin, diffused - exchanged, unmet)
        )
