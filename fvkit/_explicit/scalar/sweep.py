"""The scalar kernels with their arrays, as the models drive them."""

from dataclasses import replace

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.scalar import fluxes
from fvkit._explicit.scalar.blocks import Sides, lay_out
from fvkit._explicit.scalar.flux_table import FluxFunction, tabulate_flux
from fvkit._explicit.scalar.limiters import AdvectionWeights
from fvkit._explicit.scalar.multirate import MultirateLevels
from fvkit._explicit.scalar.one_pass import OnePass, UnimodalFlux, Upwinding, march_one_pass
from fvkit._explicit.scalar.scheme import Scheme, custom_courant_limit, custom_rows
from fvkit._explicit.scalar.side_rates import SideRates
from fvkit._explicit.scalar.solution import Limits, Solution
from fvkit._explicit.scalar.stages import Clock, Discretisation, Workspace, march
from fvkit._explicit.scalar.stencil import CellGraph, FaceSizes
from fvkit._jit.callbacks import make_callback
from fvkit._jit.simd import padded

_LARGEST = np.finfo(float).max
_ROUNDING = 1e-12  # by which a value may leave its range unnoticed


class Sweep:
    """Advances ``capacity * u_t + Σ h(u) = 0`` over the faces of one graph.

    Call `set_velocity` and then `set_range` before the first step.
    """

    # Each kernel's arrays, made at its first call: for these levels, and then for these weights.
    _workspace: Workspace | None
    _one_pass: OnePass | None
    _loaded: Discretisation | None
    _upwinding: Upwinding | None
    _watched_slots: Indices | None

    def __init__(
        self, graph: CellGraph, flux: FluxFunction, scheme: Scheme, compressible: bool = True
    ) -> None:
        self.graph, self.flux, self.scheme = graph, flux, scheme
        self._compressible = compressible
        self._custom = scheme.custom and make_callback(
            scheme.custom, "scheme", custom_rows(scheme.custom)
        )
        self._callbacks = [*flux.functions, *([self._custom] if self._custom else [])]
        address = self._custom.address if self._custom else 0
        exact = scheme.code == fluxes.GODUNOV
        self._formula = None if exact else fluxes.Formula(scheme.code, scheme.q, address)
        sized = scheme.code > fluxes.ROE
        self._sizes = graph.sizes() if sized else FaceSizes(np.empty(0), np.empty(0))
        self._range: tuple[float, float] | None = None
        self._gains = np.zeros(len(graph.exchanges))  # through each exchange, in the last step
        self._arrange(MultirateLevels.uniform(graph.mesh.n_cells))

    def set_velocity(self, weights: Floats) -> None:
        """Set a, or a and b, in ``h = a f + b g``: for the mesh's faces, then the wells."""
        self._given, self._pair = weights, len(weights) == 2
        if not self._pair:
            self._sides.fill(weights[0])
        if self._range is not None:
            self._find_rates()

    def set_range(self, low: float, high: float, tolerance: float = _ROUNDING) -> None:
        """Tabulate the flux for values from `low` to `high`, which they may pass by `tolerance`."""
        weights = self._given.take(self.graph.sources, axis=1) if self._pair else self._given
        self._range, own = (low, high), tabulate_flux(self.flux, low, high, weights)
        # A pair's tables depend on the directions of the faces, which differ between ranks.
        comm = self.graph.index_map.comm
        nonconvex, sonic = map(bool, comm.max([own.waves.nonconvex, own.sonic]))
        self._tabulated = replace(own, waves=own.waves._replace(nonconvex=nonconvex), sonic=sonic)
        waves, slack = self._tabulated.waves, tolerance * max(abs(low), abs(high))
        clipped = (low, high) if self.scheme.bounded and waves.f else (-np.inf, np.inf)
        kept = (low - slack, high + slack) if waves.f else (-_LARGEST, _LARGEST)
        self._limits = Limits(*map(float, (*clipped, *kept)))
        self._extrema = waves.extrema[(waves.extrema > low) & (waves.extrema < high)]
        # It must be bounded, so that spare lanes are clipped to where the flux is defined.
        plain = self.scheme.code == fluxes.GODUNOV and self.scheme.limiter is None
        self._unimodal = UnimodalFlux.of(waves) if plain and self.scheme.bounded else None
        self._custom_limit = 1.0
        if self._custom:
            self._custom_limit = min(custom_courant_limit(self._custom, waves, s) for s in (1, -1))
        self._find_rates()

    def in_range(self, solution: Solution, rejected: bool = False) -> bool:
        """Whether the values of this rank's own cells are all in the range, and so not NaN."""
        cells = self.graph.mesh._cell_map
        serial = cells.comm.size == 1
        own = solution.own(rejected) if serial else solution.read(rejected=rejected)[cells.owned]
        return bool(self._limits.low <= own.min() and own.max() <= self._limits.high)

    def _weights(self) -> Floats:
        """For the graph's faces."""
        weights = self._given.take(self.graph.sources, axis=1)
        weights[:, self.graph.closed] = 0
        return weights

    def _find_rates(self) -> None:
        """Each cell's Courant number for a unit step, and how great the largest may be."""
        stencil, table, pair = self.graph.stencil, self._tabulated, self._pair
        speeds, n_cells = np.maximum(-table.slowest, table.fastest), self.graph.mesh.n_cells
        if pair:  # what leaves at any one value is half of all that crosses
            self.rates = self.graph.by_cell(speeds, speeds) / 2
        else:
            cells = self._layout.places[:n_cells] if self._graded else slice(n_cells)
            self.rates = speeds * self._sides.throughputs[cells]
        self.rates *= stencil.inverse_capacities
        self._loaded = self._upwinding = None

        inner = slice(len(self._sizes.widths))
        scale = np.sign(self._sizes.widths)
        scale *= 1 if pair else self._given[0, self.graph.sources[inner]]
        ends = [scale * (end[inner] if pair else end) for end in (table.slowest, table.fastest)]
        slowest, fastest = np.append(np.minimum(*ends), 0), np.append(np.maximum(*ends), 0)
        if table.sonic:
            slowest, fastest = 0 * slowest, 0 * fastest
        if self.scheme.code in (fluxes.THREE_POINT, fluxes.CUSTOM):
            # A viscosity that is tied to the grid must outweigh the speed at each single face.
            volumes = np.abs(self._sizes.areas * self._sizes.widths)
            crossings = np.maximum(-slowest, fastest)[:-1] / volumes
            if not self.scheme.custom or fluxes.GRID_SPEED in custom_rows(self.scheme.custom):
                np.maximum.at(self.rates, stencil.left[inner], crossings)
        self.graph.index_map.update_ghosts(self.rates)
        extremes = self.graph.index_map.comm.span(np.array([slowest.min(), fastest.max()]))
        limit = self.scheme.courant_limit(self._extrema, *extremes)
        self.courant_limit = self._custom_limit * limit

    def is_incompressible(self) -> bool:
        """Whether a uniform u stays as it is, so that the exact solution keeps its range."""
        graph = self.graph
        return not any(
            graph.index_map.any(np.abs(graph.by_cell(a, -a)) > 1e-6 * graph.by_cell(abs(a), abs(a)))
            for a in self._weights()
        )

    def set_levels(self, levels: MultirateLevels, solution: Solution) -> None:
        """Prepare for local steps, which keep the `solution` in an order of their own."""
        if not np.array_equal(levels.levels, self.levels.levels):
            self._arrange(levels)
            self.set_velocity(self._given)
            solution.rearrange(self.graph.mesh._order[self._layout.cells])

    def exchange_levels(self) -> Indices:
        """The update level of the cell behind each of the graph's exchanges."""
        stencil = self.graph.stencil
        return self.levels.update_levels[stencil.left[stencil.n_inner :]]

    def advance(
        self, solution: Solution, dt: float, count: int, imposed: Floats, depth: int = 0
    ) -> int:
        """Take up to `count` steps, stopping before one that leaves the range; return how many."""
        stages = 1 << depth if self.scheme.hancock else 2
        count = count if solution.watched is None else 1
        return self.take_stages(solution, dt, range(count * stages), imposed, depth) // stages

    def take_stages(
        self, solution: Solution, dt: float, stages: range, imposed: Floats, depth: int
    ) -> int:
        """Take these `stages`, counted from the start of a step; return the stage reached.

        That is short of the end if a stage left the range. Part-way through a step, the values are
        in the row of the solution that is not current.
        """
        length = 1 << depth if self.scheme.hancock else 2
        take = self._march if self.graph.index_map.comm.size == 1 else self._march_on_ranks
        reached = take(solution, dt, stages, imposed, depth)
        if solution.watched is not None and reached == stages.stop and reached % length == 0:
            solution.crossed = solution.crossed + self._crossed(solution.watched)
        return reached

    def _crossed(self, faces: Indices) -> Floats:
        """What the last step took through some faces, which need not be in this graph."""
        if self._watched_slots is None:
            slots = np.full(self.graph.sources.max(initial=self.graph.mesh.n_faces) + 1, -1)
            slots[self.graph.sources[self._layout.faces]] = np.arange(len(self._layout.faces))
            self._watched_slots = slots[faces]
        assert self._workspace is not None
        return np.where(self._watched_slots >= 0, self._workspace.crossed[self._watched_slots], 0.0)

    def _march_on_ranks(
        self, solution: Solution, dt: float, stages: range, imposed: Floats, depth: int
    ) -> int:
        comm, length = self.graph.index_map.comm, 1 << depth if self.scheme.hancock else 2
        for stage in stages:
            # The kernel judges the ghosts too, so its verdict and its accounts are set aside.
            current, entered = solution.current, solution.entered.copy()
            inside = self._march(solution, dt, range(stage, stage + 1), imposed, depth) > stage
            solution.current, solution.entered = current, entered
            if not comm.all(inside or self.in_range(solution, rejected=True)):
                return stage
            solution.update_ghosts()
            if (stage + 1) % length == 0:
                entered[self._layout.exchanges] += self._gains
                solution.current = 1 - current
        return stages.stop

    def _march(
        self, solution: Solution, dt: float, stages: range, imposed: Floats, depth: int
    ) -> int:
        exchanges, interpreted = self._layout.exchanges, any(n.interpreted for n in self._callbacks)
        entered, size = solution.entered[exchanges], 0 if interpreted else self.graph.mesh.n_cells
        values = solution.buffers, solution.current, self._limits
        accounts = imposed[exchanges], entered, self._gains
        if self._unimodal and not depth and not self._graded and solution.watched is None:
            one_pass = self._one_pass = self._one_pass or OnePass.of(self._layout)
            shape = self._unimodal
            self._upwinding = self._upwinding or one_pass.upwinding(self._sides.outwards, shape)
            taken, solution.current = march_one_pass(size)(
                len(stages), float(dt), *values, one_pass, self._upwinding, shape, *accounts
            )
            reached = stages.start + taken
        else:
            self._workspace = space = self._workspace or Workspace.of(
                self._layout, self._sizes, self.scheme.limiter is not None, self._graded
            )
            if solution.watched is not None and not len(space.crossed):
                self._workspace = space = space._replace(crossed=np.zeros(len(self._layout.faces)))
            self._loaded = self._loaded or self._load(space.sides)
            clock = Clock(float(dt), depth, not self.scheme.hancock)
            reached, solution.current = march(size)(
                stages.start, stages.stop, clock, *values, self._loaded, *accounts, space
            )
        solution.entered[exchanges] = entered
        for callback in self._callbacks:
            callback.raise_any_failure()
        return int(reached)

    def _arrange(self, levels: MultirateLevels) -> None:
        self.levels, self._graded = levels, bool(levels.levels.any())
        self._layout = lay_out(self.graph, levels)
        self._sides = SideRates(self._layout)
        self._workspace = self._one_pass = self._loaded = self._upwinding = None
        self._watched_slots = None

    def _load(self, sides: Sides) -> Discretisation:
        """Put what depends on the weights and the range in the order of the blocks."""
        layout, waves = self._layout, self._tabulated.waves
        if waves.g:
            tables = ("extrema", "extreme_values", "inflections", "inflection_slopes")
            waves = waves._replace(**{t: getattr(waves, t).take(layout.faces, 1) for t in tables})
        advection = AdvectionWeights(np.empty((0, 0)), np.empty(0), np.empty(0))
        if self.scheme.limiter is not None:
            rates = padded(self.rates[layout.cells] if self._graded else self.rates)
            advection = AdvectionWeights(self._outwards(sides), rates, self._divergences())
        sources, closed = layout.slot_sources
        weights = self._given.take(sources, axis=1, mode="clip")
        weights[:, closed] = 0
        return Discretisation(weights, advection, waves, self._formula, self.scheme.method)

    def _outwards(self, sides: Sides) -> Floats:
        if not self._pair:
            return self._sides.outwards[None]
        in_a_row = len(sides.fits) == 1  # such cells feel only one of a pair
        return self._layout.outwards(self._weights()[[sides.axis] if in_a_row else [0, 1]])

    def _divergences(self) -> Floats:
        sums = self._sides.divergences
        return sums if self._compressible and not self._pair and sums.any() else np.empty(0)
