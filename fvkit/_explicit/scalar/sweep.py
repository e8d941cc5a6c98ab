"""The scalar kernels with their arrays, as the models drive them."""

from dataclasses import dataclass, replace

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar import fluxes
from fvkit._explicit.scalar.blocks import Blocks, Sides, lay_out
from fvkit._explicit.scalar.flux_table import Flux, Waves, survey
from fvkit._explicit.scalar.limiters import Carriage
from fvkit._explicit.scalar.multirate import Levels
from fvkit._explicit.scalar.one_pass import Currents, Direct, Valley, march_directly
from fvkit._explicit.scalar.scheme import Scheme, custom_courant_limit, custom_rows
from fvkit._explicit.scalar.solution import Solution
from fvkit._explicit.scalar.stages import Clock, Workspace, march
from fvkit._explicit.scalar.stencil import Graph, Spans
from fvkit._explicit.scalar.update import Limits
from fvkit._jit.callbacks import make_callback
from fvkit._jit.simd import padded

_LARGEST = np.finfo(float).max
_ROUNDING = 1e-12  # by which a value may leave its range unnoticed
_NO_SIDES = Sides(
    neighbours=np.empty(0, np.uint32),
    fits=np.empty((0, 0)),
    arms=np.empty((0, 0)),
    axis=0,
    exposed=np.empty(0, bool),
    triangular=np.empty(0, bool),
)


@dataclass(frozen=True, eq=False)
class _Staged:
    """The arrays of `march` that change only with the levels."""

    blocks: Blocks
    spans: Spans
    sides: Sides
    space: Workspace


class Sweep:
    """Advances ``capacity * u_t + Σ h(u) = 0`` over the faces of one graph.

    Call `carry` with the weights of the faces, and then `cover` with the range of the values.
    """

    # Each kernel's arrays, made at its first call: for these levels, and then for these weights.
    _staged: _Staged | None
    _direct: Direct | None
    _loaded: tuple[Floats, Carriage, Waves] | None
    _currents: Currents | None

    def __init__(self, graph: Graph, flux: Flux, scheme: Scheme, compressible: bool = True) -> None:
        self.graph, self.flux, self.scheme = graph, flux, scheme
        self._compressible = compressible
        self._custom = scheme.custom and make_callback(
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
        self._range: tuple[float, float] | None = None
        self._gains = np.zeros(len(graph.ports))  # through each port, in the last step
        self._arrange(Levels.uniform(graph.mesh.n_cells))

    def carry(self, weights: Floats) -> None:
        """Set a, or a and b, in ``h = a f + b g``: for the mesh's faces, then the extra ports."""
        self._unclosed = weights.take(self.graph.sources, axis=1)
        self._weights = self._unclosed.copy()
        self._weights[:, self.graph.closed] = 0
        if self._range is not None:
            self._find_rates()

    def cover(self, low: float, high: float, tolerance: float = _ROUNDING) -> None:
        """Tabulate the flux for values from `low` to `high`, which they may pass by `tolerance`."""
        self._range, self._survey = (low, high), survey(self.flux, low, high, self._unclosed)
        # A pair's tables depend on the directions of the faces, which differ between ranks.
        comm, own = self.graph.index_map.comm, self._survey
        curved, still = map(bool, comm.max([own.waves.curved, own.still]))
        self._survey = replace(own, waves=own.waves._replace(curved=curved), still=still)
        waves, slack = self._survey.waves, tolerance * max(abs(low), abs(high))
        clipped = (low, high) if self.scheme.bounded and waves.f else (-np.inf, np.inf)
        kept = (low - slack, high + slack) if waves.f else (-_LARGEST, _LARGEST)
        self._limits = Limits(*map(float, (*clipped, *kept)))
        self._turns = waves.turns[(waves.turns > low) & (waves.turns < high)]
        # It must be bounded, so that spare lanes are clipped to where the flux is defined.
        plain = self.scheme.code == fluxes.GODUNOV and self.scheme.limiter is None
        self._valley = Valley.of(waves) if plain and self.scheme.bounded else None
        self._custom_limit = 1.0
        if self._custom:
            self._custom_limit = min(custom_courant_limit(self._custom, waves, s) for s in (1, -1))
        self._find_rates()

    def covers(self, values: Floats) -> bool:
        """Whether the `values` of this rank's own cells are all in the range, and so not NaN."""
        own = values[self.graph.mesh._cell_map.owned]
        return bool(self._limits.low <= own.min() and own.max() <= self._limits.high)

    def _find_rates(self) -> None:
        """Each cell's Courant number for a unit step, and how great the largest may be."""
        stencil, table = self.graph.stencil, self._survey
        a, pair = self._weights[0], len(self._weights) == 2
        speeds = np.maximum(-table.slowest, table.fastest)
        if pair:  # what leaves at any one value is half of all that crosses
            swept = self.graph.by_cell(speeds, speeds) / 2
        else:
            forth, back = np.maximum(a, 0), np.maximum(-a, 0)
            swept = speeds * np.maximum(
                self.graph.by_cell(forth, back), self.graph.by_cell(back, forth)
            )
        self.rates = swept * stencil.inverse_capacities
        self._loaded = self._currents = None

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
        self.graph.index_map.update_ghosts(self.rates)
        extremes = self.graph.index_map.comm.span(np.array([slowest.min(), fastest.max()]))
        self.courant_limit = self._custom_limit * self.scheme.courant_limit(self._turns, *extremes)

    def is_incompressible(self) -> bool:
        """Whether a uniform u stays as it is, so that the exact solution keeps its range."""
        graph = self.graph
        return not any(
            graph.index_map.any(np.abs(graph.by_cell(a, -a)) > 1e-6 * graph.by_cell(abs(a), abs(a)))
            for a in self._weights
        )

    def set_levels(self, levels: Levels, solution: Solution) -> None:
        """Prepare for local steps, which keep the `solution` in an order of their own."""
        if not np.array_equal(levels.levels, self.levels.levels):
            self._arrange(levels)
            solution.rearrange(self.graph.mesh._order[self._layout.cells])

    def port_paces(self) -> Indices:
        """The pace of the cell behind each of the graph's ports."""
        stencil = self.graph.stencil
        return self.levels.paces[stencil.left[stencil.n_inner :]]

    def advance(
        self, solution: Solution, dt: float, count: int, imposed: Floats, depth: int = 0
    ) -> int:
        """Take up to `count` steps, stopping before one that leaves the range; return how many."""
        stages = 1 << depth if self.scheme.hancock else 2
        return self.take_stages(solution, dt, range(count * stages), imposed, depth) // stages

    def take_stages(
        self, solution: Solution, dt: float, stages: range, imposed: Floats, depth: int
    ) -> int:
        """Take these `stages`, counted from the start of a step; return the stage reached.

        That is short of the end if a stage left the range. Part-way through a step, the values are
        in the row of the solution that is not current.
        """
        comm = self.graph.index_map.comm
        if comm.size == 1:
            return self._march(solution, dt, stages, imposed, depth)
        length = 1 << depth if self.scheme.hancock else 2
        for stage in stages:
            # The kernel judges the ghosts too, so its verdict and its accounts are set aside.
            current, entered = solution.current, solution.entered.copy()
            inside = self._march(solution, dt, range(stage, stage + 1), imposed, depth) > stage
            solution.current, solution.entered = current, entered
            if not comm.all(inside or self.covers(solution.read(rejected=True))):
                return stage
            solution.refresh_next()
            if (stage + 1) % length == 0:
                entered[self._layout.ports] += self._gains
                solution.current = 1 - current
        return stages.stop

    def _march(
        self, solution: Solution, dt: float, stages: range, imposed: Floats, depth: int
    ) -> int:
        ports, interpreted = self._layout.ports, any(n.interpreted for n in self._natives)
        entered, size = solution.entered[ports], 0 if interpreted else self.graph.mesh.n_cells
        values = solution.buffers, solution.current, self._limits
        accounts = imposed[ports], entered, self._gains
        if self._valley and not depth and not self._graded:
            direct = self._direct = self._direct or Direct.of(self._layout)
            self._currents = self._currents or direct.currents(self._weights, self._valley)
            taken, solution.current = march_directly(size)(
                len(stages), float(dt), *values, direct.wiring, self._currents, self._valley,
                *accounts, direct.space,
            )  # fmt: skip
            reached = stages.start + taken
        else:
            parts = self._staged = self._staged or self._stage()
            self._loaded = self._loaded or self._load(parts.sides)
            reached, solution.current = march(size)(
                stages.start, stages.stop, Clock(float(dt), depth, not self.scheme.hancock),
                *values, parts.blocks, parts.spans, parts.sides, *self._loaded, self._formula,
                self.scheme.method, *accounts, parts.space,
            )  # fmt: skip
        solution.entered[ports] = entered
        for native in self._natives:
            native.raise_any_failure()
        return int(reached)

    def _arrange(self, levels: Levels) -> None:
        self.levels, self._graded = levels, bool(levels.levels.any())
        self._layout = lay_out(self.graph, levels)
        self._staged = self._direct = self._loaded = self._currents = None

    def _stage(self) -> _Staged:
        layout, sloped = self._layout, self.scheme.limiter is not None
        reconstructed = sloped or self._graded  # for local steps hold the states
        spans = (s.take(layout.faces, mode="clip") if len(s) else s for s in self._spans)
        return _Staged(
            layout.blocks(reconstructed),
            Spans(*spans),
            layout.sides() if sloped else _NO_SIDES,
            Workspace.of(layout, reconstructed),
        )

    def _load(self, sides: Sides) -> tuple[Floats, Carriage, Waves]:
        """Put what depends on the weights and the range in the order of the blocks."""
        layout, waves = self._layout, self._survey.waves
        if waves.g:
            tables = ("turns", "turn_values", "bends", "bend_slopes")
            waves = waves._replace(**{t: getattr(waves, t).take(layout.faces, 1) for t in tables})
        carriage = Carriage(np.empty((0, 0)), np.empty(0), np.empty(0))
        if self.scheme.limiter is not None:
            # Cells in a row feel only one of a pair.
            pair = len(self._weights) == 2
            felt = self._weights[[sides.axis]] if pair and len(sides.fits) == 1 else self._weights
            carriage = Carriage(
                layout.outwards(felt),
                padded(self.rates[layout.cells]),
                self._divergences(layout.cells),
            )
        return padded(self._weights.take(layout.faces, axis=1)), carriage, waves

    def _divergences(self, cells: Indices) -> Floats:
        if not self._compressible or len(self._unclosed) == 2:
            return np.empty(0)
        a = self._unclosed[0]
        sums = self.graph.by_cell(a, -a)
        sums[np.abs(sums) <= _ROUNDING * self.graph.by_cell(np.abs(a), np.abs(a))] = 0
        return padded(sums[cells]) if sums.any() else np.empty(0)
