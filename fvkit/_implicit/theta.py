"""One step of the θ-scheme, for a linear problem.

    stored / dt = θ rate(t + dt) + (1 − θ) rate(t)

Here `rate` is what enters each cell. The faces of hybrid cells store nothing and always balance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._implicit.advection_diffusion import AdvectionDiffusion
from fvkit._implicit.propagator import PROPAGATOR_FROM, ChebyshevPropagator
from fvkit._implicit.steady import RightHandSide
from fvkit._intervals import Instant, Interval
from fvkit._linalg.products import vectorised
from fvkit._linalg.solver import Solver, solver_for
from fvkit._mpi import IndexMap
from fvkit.errors import SolverError
from fvkit.mesh._ordering import inverse
from fvkit.operators._network import Network
from fvkit.stepping._stepper import refuse_blow_up

_TOLERANCE = 1e-13  # on the summed residual, relative to the terms of the equation
_PROPAGATOR_TOLERANCE = 1e-11  # on the budget
_NEGLIGIBLE = 1e-280  # smaller residuals are subnormal, as in the tail of a Gaussian pulse
_ROUNDS = 6
# Automatic steps come back to their lengths after each jump in the data, so factors are kept: as
# many as have `_KEPT_ENTRIES` in their matrices, between these numbers.
_KEPT_ENTRIES, _LEAST_KEPT, _MOST_KEPT = 6_000_000, 4, 24
# Under strong anisotropy each factorisation costs more.
_KEPT_IF_PENALISED, _UP_TO_ENTRIES = 9, 3_000_000


@dataclass(frozen=True, eq=False)
class TimeLevel:
    """The solution at one time, and the amounts since the start."""

    values: Floats  # at the nodes
    stored: Floats  # in each cell, since the start
    entered: Floats  # through each outer link
    added: Floats  # to each cell, by the source
    crossed: Floats | float = 0.0  # through the watched faces, since they were last read

    def plus(self, later: "TimeLevel") -> "TimeLevel":
        """Go on to a level whose amounts are counted from this one."""
        amounts = self.stored + later.stored, self.entered + later.entered, self.added + later.added
        return TimeLevel(later.values, *amounts, self.crossed + later.crossed)


@dataclass(frozen=True, eq=False)
class _Balance:
    """The terms of the equation at one time."""

    values: Floats
    outflow: Floats  # from each node
    inflow: Floats  # through each outer link
    sources: Floats
    watched: Floats  # the flux through those faces


class ThetaScheme:
    """Steps an `AdvectionDiffusion` problem, and keeps its factorisations while they hold."""

    def __init__(self, problem: AdvectionDiffusion, t: float) -> None:
        self._problem, self._size = problem, problem.mesh.n_cells
        network = problem.network(t)
        self._order = network.node_order(problem.mesh._order).astype(np.intp)
        self._places, self.nodes = inverse(self._order), network.nodes
        self._rows = network.nodes.subset(self._order)  # of the matrices
        self._face_rows = self._rows.subset(self._order >= self._size)
        self._assembled: tuple[Network, sparse.csr_array] | None = None
        self._solvers: dict[float, Solver] = {}
        self.watched: Indices = np.empty(0, np.intp)
        self._nothing = empty = np.zeros(self._size)
        values = network.nodes.update_ghosts(problem.initial[network.hosts])
        self.start = TimeLevel(values, empty, np.zeros(len(network.outer)), empty)

    def step(self, level: TimeLevel, step: Interval, theta: float) -> TimeLevel:
        """Return the level at the end of the `step`."""
        problem, size = self._problem, self._size
        (t, _, dt), (early, late) = step, step.inner_ends
        old = self._balanced(level.values, early) if theta < 1 else None
        carried = self._nothing if old is None else (1 - theta) * (old.sources - old.outflow[:size])

        values, new = level.values if old is None else old.values, None
        if theta == 0:
            stored = dt * carried
            ahead = problem.mesh._cell_map.update_ghosts(
                values[:size] + stored / problem.capacities
            )
            values = np.concatenate([ahead, values[size:]])
        else:
            known = carried if theta == 1 else carried / theta
            new, change = self._implicit(values, late, known, theta * dt)
            values, stored = new.values, problem.capacities * change
        refuse_blow_up(values[:size], problem.mesh, t)
        entered, added, crossed = level.entered, level.added, level.crossed
        for weight, part in ((1 - theta, old), (theta, new)):
            if part:
                entered = entered + weight * dt * part.inflow
                added = added + weight * dt * part.sources
                crossed = crossed + weight * dt * part.watched
        return TimeLevel(values, level.stored + stored, entered, added, crossed)

    def euler(self, values: Floats, t: float, span: float, loads: RightHandSide) -> TimeLevel:
        """A backward Euler step under given `loads`, with its own amounts alone."""
        new, change = self._implicit(values, t, self._nothing, span, loads)
        refuse_blow_up(change, self._problem.mesh, t - span)
        amounts = (span * rate for rate in (new.inflow, new.sources, new.watched))
        return TimeLevel(new.values, self._problem.capacities * change, *amounts)

    def damped(self, u: Floats, span: float) -> Floats:
        """Roughly what a backward Euler step leaves of a disturbance `u`."""
        network, diagonal_term = self._problem.network(None), self._problem.capacities / span
        loads = np.pad(diagonal_term * u, (0, network.n_nodes - self._size))
        solver, size = self._solver(network, diagonal_term, span), self.nodes.sum(np.abs(loads))
        return solver(loads.take(self._order), 1e-6, 1e-6 * size).take(self._places[: self._size])

    def propagate(
        self, level: TimeLevel, t: float, dt: float, theta: float, count: int
    ) -> tuple[TimeLevel, int] | None:
        """Take up to `count` steps at once and say how many, or return None if it does not pay."""
        propagator = self._propagator
        if propagator is None or (longest := propagator.longest(dt, theta, count)) is None:
            return None
        (count, series), size, old = longest, self._size, self._balanced(level.values, t)
        network = self._problem.network(t)
        change, integral = propagator.take(series, old.sources - old.outflow[:size])
        stored, added = propagator.capacities * change[:size], count * dt * old.sources
        entered = count * dt * old.inflow - network.balance(integral)[0][network.outer]
        # The two series are summed apart, so the budget checks them.
        terms = entered, added, -stored
        sizes = sum(
            np.abs(part).sum() for part in (*terms, propagator.capacities * old.values[:size])
        )
        if not abs(sum(part.sum() for part in terms)) <= _PROPAGATOR_TOLERANCE * sizes:
            self._propagator = None
            return None
        amounts = level.stored + stored, level.entered + entered, level.added + added
        return TimeLevel(old.values + change, *amounts), count

    @cached_property
    def _propagator(self) -> ChebyshevPropagator | None:
        problem = self._problem
        plain = self.nodes.is_serial and not (problem.time_data or problem.face_flux)
        if not plain or self._size < PROPAGATOR_FROM:
            return None
        network = problem.network(None)
        return ChebyshevPropagator.of(
            network, self._matrix(network), self._order, problem.capacities
        )

    def stiffness(self, t: float) -> tuple[Floats, Floats]:
        """How fast each cell drains itself, and Gershgorin's bound on half the fastest mode."""
        network, capacities = self._problem.network(t), self._problem.capacities
        cells = self._order < self._size
        matrix = self._matrix(network)[cells][:, cells]
        own, row_sums = np.empty((2, self._size))
        own[self._order[cells]], row_sums[self._order[cells]] = (
            matrix.diagonal(),
            abs(matrix).sum(axis=1),
        )
        bound = row_sums / 2 if network.advective_rates is None else np.maximum(own, row_sums / 2)
        return own / capacities, bound / capacities

    def outlook(self, level: TimeLevel, times: Floats, span: float) -> Floats:
        """Values that u may roughly reach within `span`, under the data of each of `times`."""
        u, comm = level.values[: self._size], self._problem.mesh._comm
        return np.ravel(
            [comm.span(u + self._implicit(level.values, t, 0 * u, span)[1]) for t in times]
        )

    def _implicit(
        self,
        guess: Floats,
        t: float | Instant,
        known: Floats,
        span: float,
        loads: RightHandSide | None = None,
    ) -> tuple[_Balance, Floats]:
        """Solve ``capacities * change / span = known + rate``, for the change from `guess`."""
        problem, size, order = self._problem, self._size, self._order
        network, loads, diagonal_term = (
            problem.network(t),
            loads or problem.loads(t),
            problem.capacities / span,
        )
        solver = self._solver(network, diagonal_term, span)
        flux, outflow, first_flux = network.balance(guess, loads.outside, loads.inflow)
        change: Floats = np.zeros(network.n_nodes)
        last_flux = first_flux
        in_cells = [
            problem.mesh._cell_map.without_ghosts(term)
            for term in (loads.sources, known, diagonal_term)
        ]
        for attempt in range(_ROUNDS):
            residual, *sizes = _residual(self.nodes.without_ghosts(outflow), *in_cells, change)
            left, terms = self.nodes.comm.sum(sizes)
            allowed = _TOLERANCE * (terms + first_flux + last_flux) + _NEGLIGIBLE
            if attempt and not left > allowed:
                inflow, watched = -flux[network.outer], flux[self.watched]
                new = _Balance(guess + change, outflow, inflow, loads.sources, watched)
                return new, change[:size]
            correction = solver(residual.take(order), enough=allowed / 2).take(self._places)
            change = change + correction if attempt else correction
            flux, outflow, last_flux = network.balance(correction, onto=flux)
        cell = self.nodes.at_greatest(
            np.abs(residual), lambda node: problem.mesh._cell_at(network.hosts[node])
        )
        raise SolverError(
            f"The step to t = {float(t):.6g} did not converge; the residual is largest in {cell}."
        )

    def _balanced(self, values: Floats, t: float | Instant) -> _Balance:
        """The terms at the start of a step, with the faces' values set to balance."""
        problem, size = self._problem, self._size
        network, loads = problem.network(t), problem.loads(t)
        flux, outflow, _ = network.balance(values, loads.outside, loads.inflow)
        if problem.geometry.n_hybrid and self.nodes.comm.any(network.n_nodes > size):
            faces = self._order >= size
            matrix = self._matrix(network)
            if 0.0 not in self._solvers:
                self._solvers[0.0] = _solver_for(
                    matrix[faces][:, faces], network, self._face_rows, reused=True
                )
            change = np.zeros(network.n_nodes)
            change[self._order[faces]] = self._solvers[0.0](-outflow[self._order[faces]])
            values, (flux, outflow, _) = values + change, network.balance(change, onto=flux)
        return _Balance(values, outflow, -flux[network.outer], loads.sources, flux[self.watched])

    def _matrix(self, network: Network) -> sparse.csr_array:
        if self._assembled is None or self._assembled[0] is not network:
            self._assembled, self._solvers = (
                (network, network.matrix(self._order.astype(np.int32))),
                {},
            )
        return self._assembled[1]

    def _solver(self, network: Network, diagonal_term: Floats, span: float) -> Solver:
        matrix = self._matrix(network)
        reused = not self._problem.varying_network
        # Equal output intervals differ by rounding, which the residual check makes up for.
        key = next((key for key in self._solvers if abs(key - span) <= 1e-9 * span), span)
        solver = self._solvers.pop(key, None)
        if solver is None or not reused:
            diagonal = np.pad(diagonal_term, (0, network.n_nodes - self._size))[self._order]
            shifted = matrix + sparse.diags_array(diagonal)
            solver = _solver_for(shifted, network, self._rows, reused=reused, linear_step=True)
        self._solvers[key] = solver
        kept = _LEAST_KEPT
        if reused and self.nodes.is_serial:
            kept = max(kept, min(_KEPT_ENTRIES // (matrix.nnz + 1), _MOST_KEPT))
        if network.penalised and self.nodes.is_serial and matrix.nnz <= _UP_TO_ENTRIES:
            kept = max(kept, _KEPT_IF_PENALISED)
        if len(self._solvers) > kept:
            del self._solvers[next(iter(self._solvers))]
        return solver


@vectorised
def _residual(
    outflow: Floats, given: Floats, known: Floats, diagonal_term: Floats, change: Floats
) -> tuple[Floats, float, float]:
    """The residual, and the summed sizes of it and of the terms in the cells."""
    residual, left, terms = -outflow, 0.0, 0.0
    for cell in range(len(given)):
        held = diagonal_term[cell] * change[cell]
        residual[cell] += given[cell] + known[cell] - held
        terms += abs(given[cell]) + abs(known[cell]) + abs(held)
    for node in range(len(residual)):
        left += abs(residual[node])
    return residual, left, terms


def _solver_for(
    matrix: sparse.csr_array, network: Network, rows: IndexMap, **hints: bool
) -> Solver:
    # A face across which nothing moves has an empty row, and may keep its value.
    diagonal = matrix.diagonal()
    if not diagonal.all():
        matrix = matrix + sparse.diags_array((diagonal == 0) * (diagonal.max() or 1.0))
    return solver_for(sparse.csr_array(matrix), network.advective_rates is None, rows, **hints)
