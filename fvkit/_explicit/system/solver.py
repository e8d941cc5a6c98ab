"""The kernels with their arrays, as the stepper drives them."""

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.blocks.clock import CLOCK, TOP_LEVEL, StepLimits, expected_gain
from fvkit._explicit.blocks.ghosts import GhostCells
from fvkit._explicit.blocks.layout import lay_out, set_inverse_lengths
from fvkit._explicit.blocks.prefetch import CURSOR
from fvkit._explicit.blocks.records import LANES, TINY, Records
from fvkit._explicit.blocks.tasks import STATUS, new_task_list
from fvkit._explicit.system import substeps as kernels
from fvkit._explicit.system.conditions import SystemBoundary
from fvkit._explicit.system.physics import Physics
from fvkit._explicit.system.records import ACCOUNT, CELL, FACE, Arrays, BoundaryArrays, Scratch
from fvkit._jit.compiler import thread_count
from fvkit._jit.memory import aligned
from fvkit._jit.threads import new_queue
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse

_INSIDE = 1 - 1e-6  # so that each cell sees its own side of a jump that lies on a face


class SystemSolver:
    """A system on a mesh. Arguments and results have a row for each variable, in the mesh's order.

    Between steps, all that changes follows from the unknowns and the boundary's accounts.
    """

    def __init__(
        self, mesh: Mesh, physics: Physics, boundary: SystemBoundary, second_order: bool
    ) -> None:
        self.mesh, self._physics, self._method = mesh, physics, physics.method(second_order)
        threads, n = thread_count(), physics.size
        self._layout = layout = lay_out(mesh, threads)
        self._blocks, self._at = np.arange(layout.n_blocks), np.divmod(layout.places, LANES)
        # Spare lanes and sides repeat real ones, since a law may be undefined at zero.
        self._lanes = np.pad(mesh._order, (0, -mesh.n_cells % LANES), "edge").reshape(-1, LANES)
        layout.sides["nx"][layout.sides["length"] == 0] = 1
        size, rows = layout.n_blocks - (-len(boundary.kinds) // LANES), len(layout.sides)
        first = self._method.first_unknown
        values = aligned(size, max(physics.width, first + n), LANES)
        self._conserved = values[: layout.n_blocks, first : first + n]
        traced = n + len(physics.coefficients) + (0 if physics.riemann else 2)
        self._arrays = Arrays(
            clocks=np.zeros(1, CLOCK),
            status=np.zeros(layout.n_blocks, STATUS),
            cells=aligned(size, dtype=CELL),
            sides=layout.sides,
            rows=layout.rows,
            values=values,
            traces=aligned(rows, traced, LANES),
            speeds=aligned(0 if physics.riemann else rows, 2, LANES),
            scales=np.ones(n + 1),
        )
        self.clock, self.scales = self._arrays.clocks[0], self._arrays.scales
        self._arrays.status["fed"] = 1  # no block sleeps
        self._shape_cells(mesh.face_cells[mesh.boundary_faces[boundary.driven], 0])
        for row, name in enumerate(physics.coefficients, n):
            self._set_coefficient(row, name)
        self._order = np.argsort(layout.boundary_sides, kind="stable")
        self._boundary = self._boundary_arrays(boundary.kinds, traced)
        most, width = np.diff(layout.rows).max(), max(traced, physics.width, 2)
        self._scratch = Scratch(
            around=aligned(threads, most, width, LANES),
            fluxes=aligned(threads, most, width, LANES),
            spare=aligned(threads, 3, width + (0 if physics.speeds else n * n + n), LANES),
            steps=aligned(threads, LANES),
            cursors=aligned(threads, dtype=CURSOR),
            queue=new_queue(threads),
        )
        self._tasks, self._ghosts = new_task_list(layout.near_starts, layout.near, threads), None
        if mesh._comm.size > 1:
            unknowns = [self._conserved[:, k] for k in range(n)]
            self._ghosts = GhostCells(mesh._cell_map, layout.places, unknowns)

    def fill(self, unknowns: Floats) -> None:
        """Set the unknowns, at the start of a step."""
        blocked = unknowns[:, self._lanes].swapaxes(0, 1)
        self._conserved[:] = blocked
        self.clock["substep"] = self.clock["dt"] = 0
        self._begin(self._blocks)

    def unknowns(self, cells: Indices | slice = slice(None)) -> Floats:
        """Return a copy of the unknowns."""
        return self._read(self._conserved, cells)

    def values(self, cells: Indices | slice = slice(None)) -> Floats:
        """Return a copy of the variables, the coefficients and any extra values."""
        return self._read(self._arrays.values[:, : self._physics.width], cells)

    def read(self, name: str) -> Floats:
        """Return one of the cells' own numbers."""
        return np.asarray(self._arrays.cells[name][self._at])

    def snapshot(self) -> tuple[Floats, ...]:
        """A quick copy, between steps."""
        return self._conserved.copy(), self._boundary.accounts.copy(), self._boundary.crossed.copy()

    def roll_back(self, snapshot: tuple[Floats, ...]) -> None:
        """Return to a `snapshot`."""
        self._conserved[:], self._boundary.accounts[:], self._boundary.crossed[:] = snapshot
        self.clock["substep"] = self.clock["dt"] = 0
        self._begin(self._blocks)

    def accounts(self) -> Floats:
        """For each boundary face and unknown, what has entered and that sum's rounding error."""
        accounts = self._boundary.accounts[inverse(self._order)]
        return np.stack([accounts["entered"], accounts["lost"]], axis=-1)

    def set_accounts(self, accounts: Floats) -> None:
        """Take back what `accounts` gave."""
        for column, name in enumerate(("entered", "lost")):
            self._boundary.accounts[name] = accounts[self._order, :, column]

    def watch(self, faces: Indices) -> None:
        """From now on, sum what leaves the first cell of each of these faces through it."""
        sides = self._layout.sides_of(self.mesh, self.mesh._topology.face_halves[faces, 0])
        order = np.argsort(sides)
        (starts, watched), self._watched_rows = self._by_block(sides[order]), inverse(order)
        crossed = np.zeros((len(faces), self._physics.size))
        self._boundary = self._boundary._replace(
            watch_starts=starts, watched=watched, crossed=crossed
        )

    def take_crossed(self) -> Floats:
        """Return those sums since the last call."""
        crossed = self._boundary.crossed[self._watched_rows].T
        self._boundary.crossed[:] = 0
        return crossed

    def set_first_order(self, cells: Mask) -> None:
        """Drop the slopes of these cells, and of no others."""
        self._arrays.cells["slope"][self._at] = ~cells

    def set_outside(self, slots: Indices, variables: Floats, speeds: Floats) -> None:
        """Impose outer states, with their speeds along their own outward normals."""
        outer, faces = self._boundary.outer, inverse(self._order)[slots]
        outer[faces, : len(variables)] = variables.T
        if not self._physics.riemann:
            outer[faces, -2:] = speeds.T
        reach, behind = np.abs(speeds).max(axis=0), self.mesh.boundary_faces[slots]
        self._outer_rates = reach * self._inverse_lengths[self.mesh.face_cells[behind, 0]]
        self._outer_cells = self.mesh.face_cells[behind, 0]
        self._boundary.fastest[:] = self._outer_rates.max(initial=0), reach.max(initial=0)
        self._measure()

    def forget_outside(self) -> None:
        """Let the outer states no longer limit the step."""
        self._boundary.fastest[:], self._outer_rates = 0, np.zeros(len(self._outer_cells))
        self._measure()

    def rates(self) -> Floats:
        """Each cell's Courant number for a unit step; infinite if its state is not admissible."""
        rates = self.read("rate")
        np.maximum.at(rates, self._outer_cells, self._outer_rates)
        return rates

    def gain_from_levels(self) -> float:
        """By how much local steps can be expected to divide the work."""
        return expected_gain(self._inverse_lengths, self.read("ceiling"), self.mesh._cell_map)

    def march(self, t: float, target: float, count: int, limits: StepLimits) -> tuple[float, int]:
        """Take up to `count` stable steps, or one substep if it is zero.

        Returns the time and the steps completed.
        """
        if self._ghosts is None:
            return self._march(t, target, count, limits)
        taken = 0
        while (result := self._march(t, target, 0, limits))[0] > t:
            t, taken = result[0], taken + result[1]
            self._ghosts.update_ghosts()
            self._begin(self._ghosts.blocks)
            if taken >= count:
                break
        return t, taken

    def _march(self, t: float, target: float, count: int, limits: StepLimits) -> tuple[float, int]:
        data = self._method, self._tasks, self._arrays, self._boundary, self._scratch
        t, taken = kernels.march(self.mesh.n_cells)(t, target, count, limits, *data)
        self._physics.raise_any_failure()
        return t, taken

    def _begin(self, blocks: Indices) -> None:
        scratch = self._scratch
        kernels.begin(blocks, self._method, self._arrays, scratch.fluxes[0], scratch.spare[0])
        self._physics.raise_any_failure()
        self._measure()

    def _measure(self) -> None:
        clock = self.clock
        kernels.measure(clock, self._arrays.status, self._boundary.fastest)
        if self._ghosts:
            clock["rate"], clock["speed"] = self.mesh._comm.max([clock["rate"], clock["speed"]])

    def _read(self, tables: Floats, cells: Indices | slice) -> Floats:
        return np.ascontiguousarray(tables[self._at[0][cells], :, self._at[1][cells]].T)

    def _shape_cells(self, driven: Indices) -> None:
        layout, cells = self._layout, self._arrays.cells
        cells["inverse_volume"][self._at] = 1 / self.mesh.volumes
        set_inverse_lengths(cells, layout.rows, layout.sides)
        cells["slope"], cells["ceiling"], cells["level"] = 1, TOP_LEVEL, TOP_LEVEL
        cells["ceiling"][np.divmod(layout.places[driven], LANES)] = 0
        self._inverse_lengths = self.read("inverse_length")
        self.inverse_length_range = self.mesh._cell_map.span(self._inverse_lengths)

    def _set_coefficient(self, row: int, name: str) -> None:
        """Its values at the sides are limited as the variables' are, so a jump stays sharp."""
        layout, own = self._layout, self._physics.coefficients[name][self._lanes]
        sides, starts, counts = layout.sides, layout.rows[:-1], np.diff(layout.rows)
        self._arrays.values[: len(own), row] = own

        def over_sides(reduction: np.ufunc, values: Floats) -> Floats:
            return np.repeat(reduction.reduceat(values, starts), counts, axis=0)

        centres, inner = np.repeat(own, counts, axis=0), sides["neighbour"] < own.size
        jumps = np.where(inner, own.take(sides["neighbour"], mode="clip") - centres, 0)
        if name in ("x", "y"):
            change = sides[f"arm_{name}"] * _INSIDE
        else:
            x, y = (over_sides(np.add, sides[f"fit_{axis}"] * jumps) for axis in "xy")
            change = x * sides["arm_x"] + y * sides["arm_y"]
            down, up = over_sides(np.minimum, jumps), over_sides(np.maximum, jumps)
            room = np.where(change > 0, np.maximum(up, 0), -np.minimum(down, 0))
            shares = np.where(np.abs(change) > room, room / np.maximum(np.abs(change), TINY), 1)
            change *= over_sides(np.minimum, shares)
        self._arrays.traces[:, row] = centres + change * (
            self._method.second_order or name in ("x", "y")
        )

    def _by_block(self, sides: Indices) -> tuple[Indices, Records]:
        """Where each block's faces start among the sorted `sides`, and their records."""
        starts, faces = self._layout.rows, np.zeros(len(sides), FACE)
        rows, faces["lane"] = np.divmod(sides, LANES)
        firsts = starts[np.searchsorted(starts, rows, "right") - 1]
        faces["row"] = rows - firsts
        return np.searchsorted(firsts, starts), faces

    def _boundary_arrays(self, kinds: Indices, traced: int) -> BoundaryArrays:
        starts, faces = self._by_block(self._layout.boundary_sides[self._order])
        faces["kind"] = kinds[self._order]
        outer = np.full((len(kinds), traced), np.nan)
        if not self._physics.riemann:
            outer[:, -2:] = np.inf, -np.inf
        self._outer_cells, self._outer_rates = np.zeros(0, int), np.zeros(0)
        return BoundaryArrays(
            starts=starts,
            faces=faces,
            outer=outer,
            accounts=np.zeros((len(kinds), self._physics.size), ACCOUNT),
            vectors=np.array(self._physics.vectors, np.int64).reshape(-1, 2),
            fastest=np.zeros(2),
            watch_starts=np.zeros_like(starts),
            watched=np.zeros(0, FACE),
            crossed=np.zeros((0, self._physics.size)),
        )
