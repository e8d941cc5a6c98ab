"""The kernels with their arrays, as the model drives them, and what they need from other ranks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.clock import CLOCK, TOP_LEVEL, StepLimits, expected_gain
from fvkit._explicit.blocks.ghosts import GhostCells
from fvkit._explicit.blocks.layout import lay_out, set_inverse_lengths
from fvkit._explicit.blocks.prefetch import CURSOR, list_halo_lines
from fvkit._explicit.blocks.records import LANES, Records
from fvkit._explicit.blocks.tasks import STATUS, new_task_list
from fvkit._explicit.shallow import substeps as kernels
from fvkit._explicit.shallow.bed import bed_shape
from fvkit._explicit.shallow.boundary_faces import BOUNDARY_FACE, UNSET, WALL, WEIR, share_discharge
from fvkit._explicit.shallow.gauges import new_gauges
from fvkit._explicit.shallow.reconstruction import SLOPES
from fvkit._explicit.shallow.records import CELL, FORCING, SOIL, TRACE, Method
from fvkit._explicit.shallow.riemann import OUTFLOWS, RIEMANN_STATES
from fvkit._explicit.shallow.series import load_series, series_table
from fvkit._explicit.shallow.update import NEW_STATE, POINT_SOURCE, RADIANS
from fvkit._jit.compiler import compiled, thread_count
from fvkit._jit.memory import aligned
from fvkit._jit.threads import new_queue
from fvkit._mpi import IndexMap
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse


@dataclass(frozen=True, eq=False)
class StaticData:
    """What does not change. `roughness` and `coriolis` have one value, or one for each cell."""

    mesh: Mesh
    bed: Floats
    roughness: Floats
    coriolis: Floats
    kinds: Indices  # of the boundary faces
    slopes: Floats  # beyond them
    weirs: Indices  # interior faces
    walls: Indices  # likewise
    discharges: Sequence[Indices]  # the boundary faces that share each discharge
    source_cells: Indices  # with a point source
    driven: Indices  # cells whose data may change with each substep, so that they take them all


class ShallowSolver:
    """The water on a mesh. Arguments and results are in the mesh's order.

    All that steps change is in the arrays `cells`, `status`, `boundary` and `sources`. Within
    a step, the `clock` and the traces hold state too.

    Structures and tracers have kernels of their own, so that a run without them pays nothing. They
    join `before_measuring`, to set boundary data from the water, or `after_substep`.
    """

    def __init__(self, static: StaticData, method: Method, datum: float) -> None:
        self.mesh, self.method, self.datum = static.mesh, method, datum
        threads = thread_count()
        self.layout = layout = lay_out(static.mesh, threads)
        n_blocks = layout.n_blocks
        n_faces = len(static.kinds) + 2 * (len(static.weirs) + len(static.walls))
        self.cells = aligned(n_blocks - (-n_faces // LANES), dtype=CELL)
        self.status = np.zeros(n_blocks, STATUS)
        clocks = np.zeros(1, CLOCK)
        self.clock = clocks[0]
        self._own = self.cells[:n_blocks]
        self.before_measuring: list[Callable[[], None]] = []
        self.after_substep: list[Callable[[], None]] = []

        records = self._boundary_records(static)
        self._face_order = np.argsort(records["side"], kind="stable")
        self.boundary, by_face = records[self._face_order], inverse(self._face_order)
        self._slots, inner = np.split(by_face, [len(static.kinds)])
        self.weir_records = inner[: 2 * len(static.weirs)].reshape(-1, 2).T
        traces = aligned(len(layout.sides), dtype=TRACE)
        self._shape_cells(static, traces)
        self._source_order = np.argsort(layout.places[static.source_cells], kind="stable")
        source_places = layout.places[static.source_cells][self._source_order]
        self.sources = np.zeros(len(source_places), POINT_SOURCE)
        self.sources["place"] = source_places
        self.source_records = inverse(self._source_order)
        # For each link of the table of exchanges: the boundary's records, and then the sources'.
        self.link_records = np.append(self._slots, n_faces + self.source_records)
        cells, at = self.cells, np.divmod(source_places, LANES)
        self.sources["gain"] = cells["inverse_volume"][at] * cells["inverse_length"][at] ** 2
        fed = np.concatenate([self.boundary["cell"][self.boundary["kind"] != WALL], source_places])
        self.status["fed"][slice(None) if method.raining else fed // LANES] = 1
        self.status["fed"][layout.places[static.driven] // LANES] = 1

        groups = [self._slots[slots] for slots in static.discharges]
        self._comm, self._ghosts = static.mesh._comm, None
        self._inlets: list[SharedInlet] = []
        if self._comm.size > 1:
            water = [cells[name] for name in ("depth", "u", "v")]
            self._ghosts = GhostCells(static.mesh._cell_map, layout.places, water)
            self.status["fed"][self._ghosts.blocks] = 1  # since water may come from other ranks
            faces = static.mesh._face_map.subset(static.mesh.boundary_faces)
            for slots, group in zip(static.discharges, groups, strict=True):
                self._inlets.append(SharedInlet(faces.subset(slots), group, self.boundary, cells))
            groups = []
        self._holds_fastest = True
        halo_starts, halo = list_halo_lines(layout.rows, layout.sides)
        self._lists = kernels.BlockLists(
            rows=layout.rows,
            halo_starts=halo_starts,
            halo=halo,
            face_starts=np.searchsorted(self.boundary["cell"] // LANES, np.arange(n_blocks + 1)),
            source_starts=np.searchsorted(source_places // LANES, np.arange(n_blocks + 1)),
            group_starts=np.cumsum([0, *map(len, groups)]),
            groups=np.concatenate([np.empty(0, np.int64), *groups]),
        )
        self.arrays = kernels.Arrays(
            clocks=clocks,
            status=self.status,
            cells=cells,
            forcing=aligned(1, dtype=FORCING),
            sides=layout.sides,
            traces=traces,
            boundary=self.boundary,
            sources=self.sources,
            soil=aligned(n_blocks * method.infiltrating, dtype=SOIL),
            fluxes=aligned(0, LANES),
        )
        self.force("roughness", static.roughness)
        self.force("coriolis", static.coriolis)
        kinds = (SLOPES, RIEMANN_STATES, OUTFLOWS, NEW_STATE, CURSOR)
        rows = (aligned(threads, dtype=kind) for kind in kinds)
        self._scratch = kernels.Scratch._make([*rows, new_queue(threads)])
        self._tasks = new_task_list(layout.near_starts, layout.near, threads)
        self.series, self.gauges = series_table([]), new_gauges(source_places[:0], 0)

    def fill(self, velocity: Floats, **values: Floats | float) -> None:
        """Set the water: its `velocity`, and its depth and maps by name."""
        layout, cells = self.layout, self._own
        for name, value in (values | dict(zip("uv", velocity.T, strict=False))).items():
            cells[name] = layout.blocked(value)
        self.refresh(np.arange(layout.n_blocks))

    def accounts(self) -> dict[str, Floats]:
        """What has entered through each face, from each point source, and as rain if any.

        Each has two columns: a running sum, and its rounding error. The rain on a block is credited
        to one of its cells.
        """

        def sums(records: Records) -> Floats:
            return np.column_stack([records["entered"], records["lost"]])

        accounts = {
            "faces": sums(self.boundary)[self._slots],
            "springs": sums(self.sources)[self.source_records],
        }
        if self.method.raining:
            lanes = np.zeros((len(self.status), LANES, 2))
            lanes[np.arange(len(lanes)), self._own["owned"].argmax(axis=1)] = sums(self.status)
            accounts["rain"] = lanes.reshape(-1, 2)[self.layout.places]
        return accounts

    def set_accounts(self, accounts: Mapping[str, Floats]) -> None:
        """Take back what `accounts` gave."""
        self.boundary["entered"][self._slots], self.boundary["lost"][self._slots] = accounts[
            "faces"
        ].T
        self.sources["entered"], self.sources["lost"] = accounts["springs"][self._source_order].T
        if self.method.raining:
            rain = self.mesh._cell_map.without_ghosts(accounts["rain"])
            for name, column in zip(("entered", "lost"), rain.T, strict=True):
                self.status[name] = self.layout.blocked(column).sum(axis=1)

    def read(self, name: str, cells: Indices | slice = slice(None)) -> Floats:
        """Return one of the cells' values."""
        places = self.layout.places[cells]
        if isinstance(cells, slice):  # a flat copy is quicker to pick from
            return np.asarray(self._own[name].ravel().take(places))
        return np.asarray(self.cells[name][places // LANES, places % LANES])

    def set_boundary(self, name: str, values: Floats) -> None:
        """Set one of the boundary's data, for each boundary face."""
        self.boundary[name][self._slots] = values - self.datum_of(name)

    def datum_of(self, name: str) -> float:
        """From what one of the boundary's data is measured."""
        return self.datum if name in ("level", "incoming") else 0.0

    def set_rain(self, rates: Floats) -> float:
        """Set the rain. Returns its stiffness, the greatest ``g rate / length²``.

        On a dry cell, a step of ``stiffness ** (-1 / 3)`` leaves water with a Courant number of 1.
        """
        self.force("rain", rates)
        if len(rates) == 1:
            greatest = max(rates[0], 0) * self.inverse_length_range[1] ** 2
        else:
            rain = np.maximum(self.arrays.forcing["rain"], 0)
            greatest = np.max(rain * self._own["inverse_length"] ** 2)
        return self.method.g * float(self._comm.max(greatest))

    def read_series(self, start: float, end: float) -> float:
        """Take the means of the `series`. Returns the stiffness of their rain and the inflows."""
        targets, rain, wells = (self.boundary, self.sources, self.arrays.forcing), 0.0, 0.0
        if len(self.series.links) or len(self.sources):
            rain, wells = load_series(self.series, start, end, *targets)
        rain *= self.inverse_length_range[1] ** 2
        return self.method.g * (rain + float(self._comm.max(wells)))

    def entered(self) -> tuple[Floats, Floats]:
        """The volumes that have come through each link of the exchanges, and as rain."""
        sums = np.append(self.boundary["entered"], self.sources["entered"])
        return sums[self.link_records], self.status["entered"]

    def records_of(self, slots: Indices | slice) -> Indices:
        """Where some boundary faces are in `boundary`."""
        return self._slots[slots]

    def keep_fluxes(self) -> None:
        """Have each substep leave the discharges through the sides in `arrays.fluxes`."""
        self.arrays = self.arrays._replace(fluxes=aligned(len(self.layout.sides), LANES))

    def gain_from_levels(self) -> float:
        """By how much local steps can be expected to divide the work."""
        return expected_gain(self.read("inverse_length"), self.read("ceiling"), self.mesh._cell_map)

    @property
    def fastest_cell(self) -> int | None:
        """The cell with the greatest Courant rate, if this rank has it."""
        cell = int(self.mesh._order[min(self.clock["place"], self.mesh.n_cells - 1)])
        return cell if self._holds_fastest else None

    def measure(self) -> None:
        """Bring the clock's rate and speed up to date, after new water or new boundary data."""
        for impose in self.before_measuring:
            impose()
        for inlet in self._inlets:
            inlet.share_out(self.method.g)
        kernels.measure(self.method.g, self._lists, self.arrays)
        if self._ghosts:
            clock, own = self.clock, self.clock["rate"]
            clock["rate"], clock["speed"] = self._comm.max([own, clock["speed"]])
            self._holds_fastest = own == clock["rate"]

    @property
    def is_unaided(self) -> bool:
        """Whether the kernel can take step after step, with nothing to be done between them."""
        return not (self._ghosts or self.before_measuring or self.after_substep)

    def march(self, t: float, target: float, count: int, limits: StepLimits) -> tuple[float, int]:
        """Take up to `count` stable steps, or one substep if it is zero.

        Returns the time and the steps completed.
        """
        if self.is_unaided:
            return self._march(t, target, count, limits)
        taken = 0
        while (result := self._march(t, target, 0, limits))[0] > t:
            t, taken = result[0], taken + result[1]
            if self._ghosts:
                self._ghosts.update_ghosts()
                self.refresh(self._ghosts.blocks)
            for follow in self.after_substep:
                follow()
            self.measure()
            if taken >= count:
                break
        return t, taken

    def march_reading(
        self, t: float, target: float, count: int, limits: StepLimits, rain_stiffness: float
    ) -> tuple[float, int]:
        """As `march`, if it `is_unaided`, with the `series` read for each substep."""
        return self._march(t, target, count, limits, True, rain_stiffness)

    def refresh(self, blocks: Indices) -> None:
        """Derive from new water in some blocks what a step would have left behind."""
        kernels.begin(blocks, self.method, self.layout.rows, self.arrays)

    def _march(
        self,
        t: float,
        target: float,
        count: int,
        limits: StepLimits,
        reading: bool = False,
        rain_stiffness: float = 0.0,
    ) -> tuple[float, int]:
        data = self.method, self._lists, self._tasks, self.arrays, self._scratch
        extras = self.gauges, self.series, reading, rain_stiffness
        return kernels.march(self.mesh.n_cells)(t, target, count, limits, *data, *extras)

    def _shape_cells(self, static: StaticData, traces: Records) -> None:
        layout, cells = self.layout, self._own
        cells["bed"] = layout.blocked(static.bed - self.datum)
        cells["inverse_volume"] = layout.blocked(1 / static.mesh.volumes)
        set_inverse_lengths(cells, layout.rows, layout.sides)
        cells["least_rate"] = layout.blocked(np.abs(static.coriolis) / RADIANS)
        if np.ptp(self.mesh._cell_map.span(static.bed)):
            # A still film has no fast waves, but in a long step it would slide across many cells.
            traces["rise"], falls = bed_shape(cells["bed"], layout.rows, layout.sides)
            falls = self.mesh._cell_map.update_ghosts(falls.take(layout.places))
            sliding = layout.blocked(np.sqrt(self.method.g * falls)) * cells["inverse_length"]
            cells["least_rate"] = np.maximum(cells["least_rate"], sliding)
        self.inverse_length_range = self.mesh._cell_map.span(self.read("inverse_length"))
        cells["owned"] = layout.blocked(static.mesh.owned.astype(float))
        cells["ceiling"] = self.cells["level"] = TOP_LEVEL  # so that exterior cells lower no level
        cells["ceiling"][np.divmod(layout.places[static.driven], LANES)] = 0

    def force(self, name: str, values: Floats) -> None:
        """Set some forcing. One record serves every block, for as long as all of it is uniform."""
        if len(values) > 1 and len(self.arrays.forcing) == 1:
            each = np.repeat(self.arrays.forcing, self.layout.n_blocks)
            self.arrays = self.arrays._replace(forcing=each)
        self.arrays.forcing[name] = values[0] if len(values) == 1 else self.layout.blocked(values)

    def _boundary_records(self, static: StaticData) -> Records:
        """Those of the boundary faces, and then of both sides of the weirs and the walls."""
        layout, topology, sides = self.layout, self.mesh._topology, self.layout.sides
        inner = topology.face_halves[np.append(static.weirs, static.walls)].ravel()
        halves = np.append(topology.face_halves[self.mesh.boundary_faces, 0], inner)
        boundary = np.zeros(len(halves), BOUNDARY_FACE)
        kinds = np.repeat([WEIR, WALL], [2 * len(static.weirs), 2 * len(static.walls)])
        boundary["kind"], boundary["side"] = (
            np.append(static.kinds, kinds),
            layout.sides_of(self.mesh, halves),
        )
        boundary["cell"] = layout.places[topology.cells[halves]]
        boundary["exterior"] = layout.n_blocks * LANES + np.arange(len(halves))
        boundary["level"], boundary["invariant"] = -np.inf, UNSET
        boundary["slope"][: len(static.slopes)] = static.slopes
        at = np.divmod(boundary["side"], LANES)
        for name in ("nx", "ny", "length", "twin"):
            boundary[name] = sides[name][at]
        sides["neighbour"][at], sides["fit_x"][at], sides["fit_y"][at] = boundary["exterior"], 0, 0
        return boundary


@compiled
def _share_discharge(faces: Records, group: Indices, cells: Records, g: float) -> None:
    share_discharge(faces, group, cells, g)


class SharedInlet:
    """A copy, on every rank, of all the boundary faces that share one discharge."""

    def __init__(self, index_map: IndexMap, group: Indices, faces: Records, cells: Records) -> None:
        self._index_map, self._group, self._faces, self._cells = index_map, group, faces, cells
        self._behind, self._places = np.divmod(faces["cell"][group], LANES), index_map.places
        self._all_faces = index_map.gather(faces[group], everywhere=True)
        self._all_faces["cell"] = self._members = np.arange(len(self._all_faces))
        self._all_cells = aligned(len(self._members) // LANES + 1, dtype=CELL)

    def share_out(self, g: float) -> None:
        """Give this rank's faces the inflows that they would have in a serial run."""
        faces, cells, at = self._faces, self._cells, np.divmod(self._members, LANES)
        own = [cells[name][self._behind] for name in ("depth", "bed")]
        own += [faces[name][self._group] for name in ("level", "total")]
        table: Floats = self._index_map.gather(np.column_stack(own), everywhere=True)
        self._all_cells["depth"][at], self._all_cells["bed"][at] = table.T[:2]
        self._all_faces["level"], self._all_faces["total"] = table.T[2:]
        _share_discharge(self._all_faces, self._members, self._all_cells, g)
        faces["inflow"][self._group] = self._all_faces["inflow"][self._places]
