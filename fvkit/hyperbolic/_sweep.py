"""The explicit kernel with its arrays, as the models drive it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices, sum_by
from fvkit.hyperbolic import _fluxes as fluxes
from fvkit.hyperbolic._march import march
from fvkit.hyperbolic._native import make_native
from fvkit.hyperbolic._scheme import Scheme, custom_courant_limit, custom_rows
from fvkit.hyperbolic._stencil import Graph, Slopes, Spans
from fvkit.hyperbolic._waves import Flux, survey
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse

_LARGEST = np.finfo(float).max
_ROUNDING = 1e-12  # by which a value may leave its range unnoticed


@dataclass(eq=False)
class Solution:
    """The cells' values in the locality order, then the states beyond the ports."""

    mesh: Mesh
    buffers: Floats  # the present values, and room for the next
    entered: Floats  # through each port, since the start
    current: int = 0

    @classmethod
    def of(cls, mesh: Mesh, values: Floats, n_ports: int) -> "Solution":
        solution = cls(mesh, np.zeros((2, mesh.n_cells + n_ports)), np.zeros(n_ports))
        solution.write(values)
        return solution

    @cached_property
    def _places(self) -> Indices:
        return inverse(self.mesh._order)

    def read(self, cells: Indices | slice = slice(None), rejected: bool = False) -> Floats:
        """Return values in the mesh's order: the present ones, or those of a `rejected` step."""
        return self.buffers[self.current ^ rejected][self._places[cells]]

    def write(self, values: Floats) -> None:
        self.buffers[self.current, : self.mesh.n_cells] = values[self.mesh._order]

    def set_outside(self, states: Floats) -> None:
        self.buffers[:, self.mesh.n_cells :] = states


class Sweep:
    """Advances ``capacity * u_t + Σ h(u) = 0`` over the faces of one graph.

    Call `carry` with the weights of the faces, and then `cover` with the range of the values.
    """

    def __init__(self, graph: Graph, flux: Flux, scheme: Scheme, compressible: bool = True) -> None:
        self.graph, self.flux, self.scheme = graph, flux, scheme
        self._compressible = compressible
        self._custom = scheme.custom and make_native(
            scheme.custom, "scheme", custom_rows(scheme.custom)
        )
        self._natives = [*flux.functions, *([self._custom] if self._custom else [])]
        self._formula = fluxes.Formula(
            scheme.code, scheme.q, self._custom.address if self._custom else 0
        )
        sized = scheme.code not in (
            fluxes.GODUNOV,
            fluxes.ENGQUIST_OSHER,
            fluxes.RUSANOV,
            fluxes.ROE,
        )
        self._spans = graph.spans() if sized else Spans(np.empty(0), np.empty(0))
        n_faces, second_order = len(graph.stencil.left), scheme.limiter is not None
        unused = Slopes(np.empty(0, np.uint32), np.empty((0, 2)), np.empty((0, 2)))
        self._slopes = graph.slopes() if second_order else unused
        self._states, self._fluxes = np.zeros(2 * n_faces * second_order), np.empty(n_faces)
        self._range: tuple[float, float] | None = None

    def carry(self, weights: Floats) -> None:
        """Set a, or a and b, in ``h = a f + b g``: for the mesh's faces, then the extra ports."""
        mesh, graph = self.graph.mesh, self.graph
        extra = graph.ports[graph.ports >= len(mesh.boundary_faces)] - len(mesh.boundary_faces)
        self._unclosed = weights[:, np.concatenate([graph.faces, mesh.n_faces + extra])].copy(
            order="C"
        )
        self._divergences: Floats = np.empty(0)
        if self.scheme.limiter is not None and self._compressible and len(weights) == 1:
            self._divergences = self._by_cell(self._unclosed[0], -self._unclosed[0])
        self._weights = self._unclosed.copy()
        self._weights[:, graph.closed] = 0
        if self._range is not None:
            self._find_rates()

    def cover(self, low: float, high: float, tolerance: float = _ROUNDING) -> None:
        """Tabulate the flux for values from `low` to `high`, which they may pass by `tolerance`."""
        self._range, self._survey = (low, high), survey(self.flux, low, high, self._unclosed)
        waves, slack = self._survey.waves, tolerance * max(abs(low), abs(high))
        clipped = (low, high) if self.scheme.bounded and waves.f else (-np.inf, np.inf)
        kept = (low - slack, high + slack) if waves.f else (-_LARGEST, _LARGEST)
        self._limits = np.array([*clipped, *kept])
        self._turns = waves.turns[(waves.turns > low) & (waves.turns < high)]
        self._custom_limit = 1.0
        if self._custom:
            self._custom_limit = min(custom_courant_limit(self._custom, waves, s) for s in (1, -1))
        self._find_rates()

    def covers(self, values: Floats) -> bool:
        """Whether `values` are all in the range, and so not NaN."""
        return bool(self._limits[2] <= values.min() and values.max() <= self._limits[3])

    def _find_rates(self) -> None:
        """Each cell's Courant number for a unit step, and how great the largest may be."""
        stencil, table = self.graph.stencil, self._survey
        a, pair = self._weights[0], len(self._weights) == 2
        speeds = np.maximum(-table.slowest, table.fastest)
        if pair:  # what leaves at any one value is half of all that crosses
            swept = self._by_cell(speeds, speeds) / 2
        else:
            forth, back = np.maximum(a, 0), np.maximum(-a, 0)
            swept = speeds * np.maximum(self._by_cell(forth, back), self._by_cell(back, forth))
        self.rates = swept * stencil.inverse_capacities

        inner = slice(len(self._spans.widths))
        scale = np.sign(self._spans.widths) * (1 if pair else a[inner])
        ends = [
            scale * (speed[inner] if pair else speed) for speed in (table.slowest, table.fastest)
        ]
        slowest, fastest = np.append(np.minimum(*ends), 0), np.append(np.maximum(*ends), 0)
        if table.still:
            slowest, fastest = 0 * slowest, 0 * fastest
        if self.scheme.code in (fluxes.THREE_POINT, fluxes.CUSTOM):
            # A viscosity that is tied to the grid must outweigh the speed at each single face.
            crossings = np.maximum(-slowest, fastest)[:-1] / np.abs(
                self._spans.areas * self._spans.widths
            )
            if not self.scheme.custom or fluxes.GRID_SPEED in custom_rows(self.scheme.custom):
                np.maximum.at(self.rates, stencil.left[inner], crossings)
        self.courant_limit = self._custom_limit * self.scheme.courant_limit(
            self._turns, slowest, fastest
        )

    def _by_cell(self, on_left: Floats, on_right: Floats) -> Floats:
        """Sum over each cell's faces a value that depends on which side the cell is."""
        stencil, size = self.graph.stencil, self.graph.mesh.n_cells
        inner = slice(stencil.n_inner)
        return sum_by(stencil.left, on_left, size) + sum_by(
            stencil.right[inner], on_right[inner], size
        )

    def advance(self, solution: Solution, dt: float, count: int, imposed: Floats) -> int:
        """Take up to `count` steps, stopping before one that leaves the range; return how many."""
        graph, entered = self.graph, solution.entered[self.graph.ports]
        interpreted = any(native.interpreted for native in self._natives)
        taken, solution.current = march(0 if interpreted else graph.mesh.n_cells)(
            count,
            dt,
            solution.buffers,
            solution.current,
            self._limits,
            graph.stencil,
            self._spans,
            self._slopes,
            self._weights,
            self.rates,
            self._divergences,
            self._survey.waves,
            self._formula,
            self.scheme.method,
            imposed[graph.ports],
            self._states,
            self._fluxes,
            entered,
        )
        solution.entered[graph.ports] = entered
        for native in self._natives:
            native.raise_any_failure()
        return int(taken)
