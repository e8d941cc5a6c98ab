"""A step of dispersion that keeps the bounds: implicit diamond fluxes, which are then limited."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.time_data import LEAST_STEPS, Datum, TimeData
from fvkit._intervals import Interval, When
from fvkit._linalg.direct import factor
from fvkit._linalg.gcr import minimise_residual
from fvkit._linalg.ilu import IncompleteFactors
from fvkit._linalg.petsc import DistributedSolver
from fvkit.conditions import Dirichlet, Robin
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse
from fvkit.operators._diamond import Diamond
from fvkit.operators._flux_limiter import limit_amounts
from fvkit.stepping._stepper import Plan, plan_steps, refuse_blow_up

_GAMMA = 1 - 0.5**0.5
_USUAL_TOLERANCE = 1e-4
_REDUCTION = 1e-3  # of the residual. What is left moves no mass, and fades in the next step
_FACTORED = 2_000  # cells
_ITERATIONS = 80  # after which the matrix is factored


@dataclass(frozen=True, eq=False)
class Scheidegger:
    """``D = (water * diffusivity + α_T |q|) I + (α_L - α_T) q qᵀ / |q|``, in each cell."""

    mesh: Mesh
    longitudinal: Floats
    transverse: Floats
    diffusivity: Floats

    def __bool__(self) -> bool:
        return self.mesh._cell_map.any(self.longitudinal + self.transverse + self.diffusivity)

    def __call__(self, velocity: Floats, water: Floats) -> Floats:
        """The tensor, or a scalar where that will do."""
        along, across, molecular = self.longitudinal, self.transverse, water * self.diffusivity
        speeds = np.linalg.norm(velocity, axis=1)
        if self.mesh.dim == 1 or not self.mesh._cell_map.any(along != across):
            return np.asarray(molecular + along * speeds)
        directions = velocity / np.where(speeds > 0, speeds, 1)[:, None]
        directions[np.abs(directions) < 1e-9] = 0  # flow along a grid keeps two-point fluxes
        streamwise = directions[:, :, None] * directions[:, None, :]
        isotropic = (molecular + across * speeds)[:, None, None] * np.eye(2)
        return np.asarray(isotropic + ((along - across) * speeds)[:, None, None] * streamwise)


class Dispersion:
    """Steps ``capacities * u_t = div(tensors grad u)`` by Alexander's L-stable scheme (1977).

    It acts on the boundary under `Dirichlet` and `Robin`, and leaves held cells as they are.
    """

    def __init__(self, exchanges: Exchanges, tolerance: float) -> None:
        self._tolerance = tolerance
        self._boundary: ScalarBoundary = exchanges.boundary
        self._mesh = self._boundary.conditions.mesh
        self._diamond = Diamond(self._mesh, self._boundary.conditions.where(Dirichlet))
        self._open = self._boundary.conditions.where(Dirichlet, Robin)
        self._held: Indices = exchanges.cells[exchanges.by_link(lambda block: block.holds)]
        data: list[Datum] = [field for _, field in self._boundary.outside.fields]
        data += [datum for block in exchanges.blocks if block.holds for datum in block.data]
        self._breaks = TimeData(tuple(datum for datum in data if datum.variables)).breaks

    def set_tensors(self, tensors: Floats, t: When) -> None:
        self._tensors = tensors
        self._made_for: tuple[Floats, str] = tensors, ""
        self._flux = self._diamond.flux(tensors, self._boundary.exchange(t))
        net, size = self._flux.net(self._diamond.divergence), self._mesh.n_cells
        self._matrix, self._from_outside = net[:, :size], sparse.csc_array(net[:, size:])
        given = np.append(np.isin(np.arange(size), self._held), self._open)
        self._exposure = np.abs(net @ given)  # how quickly each cell follows the given values

    def plan(self, capacities: Floats, t: float, end: float, horizon: float, usual: float) -> Plan:
        """Plan accurate steps towards `end`, before which the data has no break.

        After a pulse, most of what dispersed in goes back out. Steps start short there and double,
        or advection would carry it out of reach first.
        """
        shrink = min(self._tolerance / _USUAL_TOLERANCE, 1) ** 0.5
        usual = min(usual, shrink * horizon / LEAST_STEPS)
        if len(earlier := self._breaks[: self._breaks.searchsorted(t * (1 + 1e-12), "right")]):
            since, spans = t - earlier[-1], np.diff([*earlier[-2:], end])
            rate = self._mesh._cell_map.max(self._exposure / capacities)
            short = shrink * float(max(spans.min() / 8, since / 4, 0.1 / rate if rate else np.inf))
            if short < usual:
                usual, end = short, end if end < t + 6 * short else t + 4 * short
        return plan_steps(t, end, usual, exact=False)

    def step(self, u: Floats, capacities: Floats, step: Interval) -> tuple[Floats, Floats]:
        """Return the new values, and what has crossed each face. Held cells gain what they take."""
        mesh = self._mesh
        if self._boundary.exchange.timed:
            self.set_tensors(self._tensors, step.middle)
        times = step.at(_GAMMA), step.inner_ends[1]
        early, late = map(self._boundary.outside, times)
        owned = self._boundary.conditions.index_map.owned
        beyond = [values[owned][self._open[owned]] for values in (early, late)]
        low, high = mesh._comm.span(np.concatenate([u[mesh._cell_map.owned], *beyond]))
        if low == high:
            return u, np.zeros(mesh.n_faces)
        self._prepare(capacities, step.length)
        scaled, early, late = ((values - low) / (high - low) for values in (u, early, late))
        stages = self._stages(scaled, early, late)
        mean = np.append(scaled + stages, (1 - _GAMMA) * early + _GAMMA * late)
        amounts = step.length * (high - low) * self._flux(mean)
        slack = 1e-17 * (high - low)  # or the limiter would chase the tail that spans the mesh
        spare, room = capacities * (u - low + slack), capacities * (high - u + slack)
        spare[self._held] = room[self._held] = np.inf
        values = u + limit_amounts(mesh, amounts, spare, room) / capacities
        refuse_blow_up(values, mesh, step.start)
        return values, amounts

    def _stages(self, u: Floats, early: Floats, late: Floats) -> Floats:
        """The change of `u` at the two stages, weighted as their fluxes are."""
        loads = -self._scales * (self._matrix @ u + self._from_outside @ early)
        size = self._norm(loads)
        enough = min(_REDUCTION * size, self._tolerance) + 1e-14
        first = self._solve(loads, enough / size)
        # The second stage is found as its departure from the trend of the first.
        loads = (1 - _GAMMA) / _GAMMA * (first - loads)
        if self._boundary.outside.timed:
            loads -= self._scales * (self._from_outside @ (late - early))
        return (2 - _GAMMA) * first + _GAMMA * self._solve(loads, enough / self._norm(loads))

    def _norm(self, values: Floats) -> float:
        return float(self._mesh._cell_map.sum(values * values)) ** 0.5 + 1e-100

    def _prepare(self, capacities: Floats, dt: float) -> None:
        length = f"{dt:.11e}"  # steps that differ by rounding share a matrix
        earlier, same = self._made_for[0], self._made_for[1] == length
        if self._mesh._comm.all(same and np.array_equal(earlier, capacities)):
            return
        self._scales = _GAMMA * float(length) / capacities
        self._scales[self._held] = 0
        matrix = sparse.diags_array(self._scales) @ self._matrix + sparse.eye_array(len(capacities))
        self._solve = _solver(sparse.csr_array(matrix), self._mesh)
        self._made_for = capacities, length


def _solver(matrix: sparse.csr_array, mesh: Mesh) -> Callable[[Floats, float], Floats]:
    if not mesh._cell_map.is_serial:
        distributed = DistributedSolver(matrix, False, mesh._cell_map, multigrid=False)
        return lambda rhs, reduction: distributed(rhs)
    if mesh.n_cells <= _FACTORED:
        factors = factor(matrix, False)
        return lambda rhs, reduction: factors(rhs)
    order, places = mesh._order, inverse(mesh._order)  # a mesher's order is hard on the caches
    matrix, weights = matrix[order][:, order], np.ones(mesh.n_cells)
    incomplete, whole = IncompleteFactors(matrix, None), cache(partial(factor, matrix, False))

    def solve(rhs: Floats, reduction: float) -> Floats:
        """Unlike a `KrylovSolver` it learns nothing as it goes, so a resumed run is the same."""
        rhs, reached = rhs.take(order), np.inf
        if not whole.cache_info().currsize:
            with np.errstate(all="ignore"):
                x, _, reached = minimise_residual(
                    matrix, rhs, weights, incomplete, reduction, _ITERATIONS
                )
        return (x if reached <= reduction else whole()(rhs)).take(places)

    return solve
