"""The kernels with their arrays, as the model drives them, and what they need from other ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, sum_by
from fvkit._explicit.blocks.clock import CLOCK, TOP_LEVEL, StepLimits, expected_gain
from fvkit._explicit.blocks.ghosts import GhostCells
from fvkit._explicit.blocks.layout import lay_out, set_inverse_lengths
from fvkit._explicit.blocks.prefetch import CURSOR, list_halo_lines
from fvkit._explicit.blocks.records import LANES, Records
from fvkit._explicit.blocks.tasks import STATUS, new_task_list
from fvkit._explicit.shallow import substeps as kernels
from fvkit._explicit.shallow.boundary_faces import BOUNDARY_FACE, WALL, share_discharge
from fvkit._explicit.shallow.records import CELL, FORCING, TRACE, Method
from fvkit._explicit.shallow.riemann import OUTFLOWS, RIEMANN_STATES
from fvkit._explicit.shallow.update import NEW_STATE, POINT_SOURCE, limit_sliding
from fvkit._jit.compiler import thread_count
from fvkit._jit.memory import aligned
from fvkit._jit.threads import new_queue
from fvkit._mpi import IndexMap
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse

_RADIANS = 0.5  # by which the Coriolis force may turn the water in one step


@dataclass(frozen=True, eq=False)
class StaticData:
    """What does not change. `roughness` and `coriolis` have one value, or one for each cell."""

    mesh: Mesh
    bed: Floats
    roughness: Floats
    coriolis: Floats
    kinds: Indices  # of the boundary faces
    discharges: Sequence[Indices]  # the boundary faces that share each discharge
    source_cells: Indices  # with a point source
    driven: Indices  # cells whose data may change with each substep, so that they take them all


class ShallowSolver:
    """The water on a mesh. Arguments and results are in the mesh's order.

    All that steps change is in the arrays `cells`, `status`, `boundary` and `sources`. Within
    a step, the `clock` and the traces hold state too.
    """

    def __init__(self, static: StaticData, method: Method, datum: float) -> None:
        self.mesh, self.method, self._datum = static.mesh, method, datum
        threads = thread_count()
        self._layout = layout = lay_out(static.mesh, threads)
        n_blocks, n_faces = layout.n_blocks, len(static.kinds)
        self.cells = aligned(n_blocks - (-n_faces // LANES), dtype=CELL)
        self.status = np.zeros(n_blocks, STATUS)
        clocks = np.zeros(1, CLOCK)
        self.clock = clocks[0]
        self._own = self.cells[:n_blocks]
        self._shape_cells(static)

        self._face_order = np.argsort(layout.boundary_sides, kind="stable")
        self.boundary = self._boundary_records(static.kinds)[self._face_order]
        self._source_order = np.argsort(layout.places[static.source_cells], kind="stable")
        source_places = layout.places[static.source_cells][self._source_order]
        self.sources = np.zeros(len(source_places), POINT_SOURCE)
        self.sources["lane"] = source_places % LANES
        cells, at = self.cells, np.divmod(source_places, LANES)
        self._source_gains = cells["inverse_volume"][at] * cells["inverse_length"][at] ** 2
        fed = np.concatenate([self.boundary["cell"][self.boundary["kind"] != WALL], source_places])
        self.status["fed"][slice(None) if method.raining else fed // LANES] = 1

        groups = [np.argsort(self._face_order)[slots] for slots in static.discharges]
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
        self._arrays = kernels.Arrays(
            clocks=clocks,
            status=self.status,
            cells=cells,
            forcing=aligned(1, dtype=FORCING),
            sides=layout.sides,
            traces=aligned(len(layout.sides), dtype=TRACE),
            boundary=self.boundary,
            sources=self.sources,
        )
        self._force("roughness", static.roughness)
        self._force("coriolis", static.coriolis)
        kinds = (RIEMANN_STATES, OUTFLOWS, NEW_STATE, CURSOR)
        rows = (aligned(threads, dtype=kind) for kind in kinds)
        self._scratch = kernels.Scratch._make([*rows, new_queue(threads)])
        self._tasks = new_task_list(layout.near_starts, layout.near, threads)

    def fill(self, velocity: Floats, **values: Floats | float) -> None:
        """Set the water: its `velocity`, and its depth and maps by name."""
        layout, cells = self._layout, self._own
        for name, value in (values | dict(zip("uv", velocity.T, strict=False))).items():
            cells[name] = layout.blocked(value)
        self._begin(np.arange(layout.n_blocks))

    def accounts(self) -> dict[str, Floats]:
        """What has entered through each face, from each point source, and as rain if any.

        Each has two columns: a running sum, and its rounding error. The rain on a block is credited
        to one of its cells.
        """

        def sums(records: Records) -> Floats:
            return np.column_stack([records["entered"], records["lost"]])

        accounts = {
            "faces": sums(self.boundary)[inverse(self._face_order)],
            "springs": sums(self.sources)[inverse(self._source_order)],
        }
        if self.method.raining:
            lanes = np.zeros((len(self.status), LANES, 2))
            lanes[np.arange(len(lanes)), self._own["owned"].argmax(axis=1)] = sums(self.status)
            accounts["rain"] = lanes.reshape(-1, 2)[self._layout.places]
        return accounts

    def set_accounts(self, accounts: Mapping[str, Floats]) -> None:
        """Take back what `accounts` gave."""
        self.boundary["entered"], self.boundary["lost"] = accounts["faces"][self._face_order].T
        self.sources["entered"], self.sources["lost"] = accounts["springs"][self._source_order].T
        if self.method.raining:
            rain = self.mesh._cell_map.without_ghosts(accounts["rain"])
            for name, column in zip(("entered", "lost"), rain.T, strict=True):
                self.status[name] = self._layout.blocked(column).sum(axis=1)

    def read(self, name: str, cells: Indices | slice = slice(None)) -> Floats:
        """Return one of the cells' values."""
        places = self._layout.places[cells]
        if isinstance(cells, slice):  # a flat copy is quicker to pick from
            return np.asarray(self._own[name].ravel().take(places))
        return np.asarray(self.cells[name][places // LANES, places % LANES])

    def set_boundary(self, name: str, values: Floats) -> None:
        """Set one of the boundary's data, for each boundary face."""
        shift = self._datum if name in ("level", "incoming") else 0.0
        self.boundary[name] = values[self._face_order] - shift

    def set_rain(self, rates: Floats) -> float:
        """Set the rain. Returns its stiffness, the greatest ``g rate / length²``.

        On a dry cell, a step of ``stiffness ** (-1 / 3)`` leaves water with a Courant number of 1.
        """
        self._force("rain", rates)
        inverses = self.inverse_length_range[1] if len(rates) == 1 else self._own["inverse_length"]
        greatest = np.max(np.maximum(self._arrays.forcing["rain"], 0) * inverses**2)
        return self.method.g * float(self._comm.max(greatest))

    def set_point_sources(self, rates: Floats) -> float:
        """Set the point sources' volumes in unit time. Returns their stiffness, as for the rain."""
        self.sources["rate"] = rates[self._source_order]
        greatest = np.max(self.sources["rate"] * self._source_gains, initial=0)
        return self.method.g * float(self._comm.max(greatest))

    def entered(self) -> tuple[Floats, Floats, Floats]:
        """The volumes that have come through each boundary face, as rain, and from each source."""
        faces = sum_by(self._face_order, self.boundary["entered"])
        return faces, self.status["entered"], sum_by(self._source_order, self.sources["entered"])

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
        for inlet in self._inlets:
            inlet.share_out(self.method.g)
        kernels.measure(self.method.g, self._lists, self._arrays)
        if self._ghosts:
            clock, own = self.clock, self.clock["rate"]
            clock["rate"], clock["speed"] = self._comm.max([own, clock["speed"]])
            self._holds_fastest = own == clock["rate"]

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
            self.measure()
            if taken >= count:
                break
        return t, taken

    def _begin(self, blocks: Indices) -> None:
        kernels.begin(blocks, self.method, self._layout.rows, self._arrays)

    def _march(self, t: float, target: float, count: int, limits: StepLimits) -> tuple[float, int]:
        data = self.method, self._lists, self._tasks, self._arrays, self._scratch
        return kernels.march(self.mesh.n_cells)(t, target, count, limits, *data)

    def _shape_cells(self, static: StaticData) -> None:
        layout, cells = self._layout, self._own
        cells["bed"] = layout.blocked(static.bed - self._datum)
        cells["inverse_volume"] = layout.blocked(1 / static.mesh.volumes)
        cells["least_rate"] = layout.blocked(np.abs(static.coriolis) / _RADIANS)
        set_inverse_lengths(cells, layout.rows, layout.sides)
        limit_sliding(cells, layout.rows, layout.sides, self.method.g)
        self.inverse_length_range = self.mesh._cell_map.span(self.read("inverse_length"))
        cells["owned"] = layout.blocked(static.mesh.owned.astype(float))
        cells["ceiling"] = self.cells["level"] = TOP_LEVEL  # so that exterior cells lower no level
        cells["ceiling"][np.divmod(layout.places[static.driven], LANES)] = 0

    def _force(self, name: str, values: Floats) -> None:
        """One record serves every block, for as long as all of the forcing is uniform."""
        if len(values) > 1 and len(self._arrays.forcing) == 1:
            each = np.repeat(self._arrays.forcing, self._layout.n_blocks)
            self._arrays = self._arrays._replace(forcing=each)
        self._arrays.forcing[name] = values[0] if len(values) == 1 else self._layout.blocked(values)

    def _boundary_records(self, kinds: Indices) -> Records:
        layout, mesh = self._layout, self.mesh
        boundary = np.zeros(len(kinds), BOUNDARY_FACE)
        boundary["kind"], boundary["side"] = kinds, layout.boundary_sides
        boundary["cell"] = layout.places[mesh.face_cells[mesh.boundary_faces, 0]]
        boundary["exterior"] = layout.n_blocks * LANES + np.arange(len(kinds))
        for name in ("nx", "ny", "length"):
            boundary[name] = layout.sides[name][np.divmod(layout.boundary_sides, LANES)]
        return boundary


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
        share_discharge(self._all_faces, self._members, self._all_cells, g)
        faces["inflow"][self._group] = self._all_faces["inflow"][self._places]
