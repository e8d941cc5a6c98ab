"""The kernels with their arrays, as the model drives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, sum_by
from fvkit._explicit.shallow import substeps as kernels
from fvkit._explicit.shallow.boundary_faces import PORT, WALL
from fvkit._explicit.shallow.clock import CLOCK, TOP_LEVEL, Pace, expected_gain
from fvkit._explicit.shallow.halo import Halo, SharedInlet
from fvkit._explicit.shallow.layout import derive_limits, lay_out
from fvkit._explicit.shallow.prefetch import ERRAND, list_fringes
from fvkit._explicit.shallow.records import CELL, FORCING, LANES, TRACE, Method, Records
from fvkit._explicit.shallow.riemann import CROSSING, LOSSES
from fvkit._explicit.shallow.tasks import STATUS, blank_agenda
from fvkit._explicit.shallow.update import FRESH, SPRING
from fvkit._jit.compiler import thread_count
from fvkit._jit.memory import aligned
from fvkit._jit.work_stealing import new_queue
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse

_RADIANS = 0.5  # by which the Coriolis force may turn the water in one step


@dataclass(frozen=True, eq=False)
class Ground:
    """What does not change. `roughness` and `coriolis` have one value, or one for each cell."""

    mesh: Mesh
    bed: Floats
    roughness: Floats
    coriolis: Floats
    kinds: Indices  # of the boundary faces
    discharges: Sequence[Indices]  # the boundary faces that share each discharge
    springs: Indices  # cells with a flow of their own
    driven: Indices  # cells whose data may change with each substep, so that they take them all


class Basin:
    """The water on a mesh. Arguments and results are in the mesh's order.

    All that steps change is in the arrays `cells`, `status`, `ports` and `springs`. Within a
    step, the `clock` and the traces hold state too.
    """

    def __init__(self, ground: Ground, method: Method, datum: float) -> None:
        self.mesh, self.method, self._datum = ground.mesh, method, datum
        threads = thread_count()
        self._layout = layout = lay_out(ground.mesh, threads)
        n_blocks, n_ports = layout.n_blocks, len(ground.kinds)
        self.cells = aligned(n_blocks - (-n_ports // LANES), dtype=CELL)
        self.status = np.zeros(n_blocks, STATUS)
        self._clocks = np.zeros(1, CLOCK)
        self.clock = self._clocks[0]
        self._own = self.cells[:n_blocks]
        self._shape_cells(ground)
        self._forcing = aligned(1, dtype=FORCING)
        self._force("roughness", ground.roughness)
        self._force("coriolis", ground.coriolis)

        self._port_order = np.argsort(layout.boundary_sides, kind="stable")
        self.ports = self._build_ports(ground.kinds)[self._port_order]
        self._spring_order = np.argsort(layout.places[ground.springs], kind="stable")
        spring_places = layout.places[ground.springs][self._spring_order]
        self.springs = np.zeros(len(spring_places), SPRING)
        self.springs["lane"] = spring_places % LANES
        at = np.divmod(spring_places, LANES)
        self._spring_gains = self.cells["inverse_volume"][at] * self.cells["crowding"][at] ** 2
        fed = np.concatenate([self.ports["cell"][self.ports["kind"] != WALL], spring_places])
        self.status["fed"][slice(None) if method.raining else fed // LANES] = 1

        groups = [np.argsort(self._port_order)[slots] for slots in ground.discharges]
        self._comm, self._halo = ground.mesh._comm, None
        self._inlets: list[SharedInlet] = []
        if self._comm.size > 1:
            self._halo = Halo(ground.mesh._cell_map, layout.places, self.cells)
            self.status["fed"][self._halo.blocks] = 1  # since water may come from other ranks
            faces = ground.mesh._face_map.subset(ground.mesh.boundary_faces)
            for slots, group in zip(ground.discharges, groups, strict=True):
                self._inlets.append(SharedInlet(faces.subset(slots), group, self.ports, self.cells))
            groups = []
        self._holds_fastest = True
        fringe_starts, fringe = list_fringes(layout.rows, layout.sides)
        self._lists = kernels.Lists(
            layout.rows,
            fringe_starts,
            fringe,
            np.searchsorted(self.ports["cell"] // LANES, np.arange(n_blocks + 1)),
            np.searchsorted(spring_places // LANES, np.arange(n_blocks + 1)),
            np.cumsum([0, *map(len, groups)]),
            np.concatenate([np.empty(0, np.int64), *groups]),
        )
        self._traces = aligned(len(layout.sides), dtype=TRACE)
        scratch = (CROSSING, LOSSES, FRESH, ERRAND)
        self._room = kernels.Room._make(
            [*(aligned(threads, dtype=kind) for kind in scratch), new_queue(threads)]
        )
        self._agenda = blank_agenda(layout.near_starts, layout.near, threads)

    def fill(self, velocity: Floats, **values: Floats | float) -> None:
        """Set the water: its `velocity`, and its depth and maps by name."""
        layout, cells = self._layout, self._own
        for name, value in (values | dict(zip("uv", velocity.T, strict=False))).items():
            cells[name] = layout.blocked(value)
        self._begin(np.arange(layout.n_blocks))

    def accounts(self) -> dict[str, Floats]:
        """What has entered through each face, from each spring, and as rain if there is any.

        Each has two columns: a running sum, and its rounding error. The rain on a block is booked
        to one of its cells.
        """

        def sums(book: Records) -> Floats:
            return np.column_stack([book["entered"], book["lost"]])

        accounts = {
            "faces": sums(self.ports)[inverse(self._port_order)],
            "springs": sums(self.springs)[inverse(self._spring_order)],
        }
        if self.method.raining:
            lanes = np.zeros((len(self.status), LANES, 2))
            lanes[np.arange(len(lanes)), self._own["owned"].argmax(axis=1)] = sums(self.status)
            accounts["rain"] = lanes.reshape(-1, 2)[self._layout.places]
        return accounts

    def set_accounts(self, accounts: Mapping[str, Floats]) -> None:
        """Take back what `accounts` gave."""
        self.ports["entered"], self.ports["lost"] = accounts["faces"][self._port_order].T
        self.springs["entered"], self.springs["lost"] = accounts["springs"][self._spring_order].T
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
        """Set one of the ports' data, for each boundary face."""
        shift = self._datum if name in ("level", "incoming") else 0.0
        self.ports[name] = values[self._port_order] - shift

    def set_rain(self, rates: Floats) -> float:
        """Set the rain. Returns its urgency, the greatest ``g rate crowding²``.

        On a dry cell, a step of ``urgency ** (-1 / 3)`` leaves water with a Courant number of 1.
        """
        self._force("rain", rates)
        crowding = self.most_crowding if len(rates) == 1 else self._own["crowding"]
        greatest = np.max(np.maximum(self._forcing["rain"], 0) * crowding**2)
        return self.method.g * float(self._comm.max(greatest))

    def set_springs(self, rates: Floats) -> float:
        """Set the springs' volumes in unit time. Returns their urgency, as for the rain."""
        self.springs["rate"] = rates[self._spring_order]
        greatest = np.max(self.springs["rate"] * self._spring_gains, initial=0)
        return self.method.g * float(self._comm.max(greatest))

    def entered(self) -> tuple[Floats, Floats, Floats]:
        """The volumes that have come through each boundary face, as rain, and from each spring."""
        faces = sum_by(self._port_order, self.ports["entered"])
        return faces, self.status["entered"], sum_by(self._spring_order, self.springs["entered"])

    def gain_from_levels(self) -> float:
        """By how much local steps can be expected to divide the work."""
        return expected_gain(self.read("crowding"), self.read("ceiling"), self.mesh._cell_map)

    @property
    def fastest_cell(self) -> int | None:
        """The cell with the greatest Courant rate, if this rank has it."""
        cell = int(self.mesh._order[min(self.clock["place"], self.mesh.n_cells - 1)])
        return cell if self._holds_fastest else None

    def measure(self) -> None:
        """Bring the clock's rate and speed up to date, after new water or new boundary data."""
        for inlet in self._inlets:
            inlet.share_out(self.method.g)
        kernels.measure(
            self.method.g, self._lists, self._clocks, self.status, self.cells, self.ports
        )
        if self._halo:
            clock, own = self.clock, self.clock["rate"]
            clock["rate"], clock["speed"] = self._comm.max([own, clock["speed"]])
            self._holds_fastest = own == clock["rate"]

    def march(self, t: float, target: float, count: int, pace: Pace) -> tuple[float, int]:
        """Take up to `count` stable steps, or one substep if it is zero.

        Returns the time and the steps completed.
        """
        if self._halo is None:
            return self._march(t, target, count, pace)
        taken = 0
        while (result := self._march(t, target, 0, pace))[0] > t:
            t, taken = result[0], taken + result[1]
            self._halo.update_ghosts()
            self._begin(self._halo.blocks)
            self.measure()
            if taken >= count:
                break
        return t, taken

    def _begin(self, blocks: Indices) -> None:
        kernels.begin(
            blocks, self.method, self._layout.rows, self.status, self.cells, self._forcing,
            self._layout.sides,
        )  # fmt: skip

    def _march(self, t: float, target: float, count: int, pace: Pace) -> tuple[float, int]:
        t, taken = kernels.march(self.mesh.n_cells)(
            t, target, count, pace, self.method, self._lists, self._agenda, self._clocks,
            self.status, self.cells, self._forcing, self._layout.sides, self._traces, self.ports,
            self.springs, self._room,
        )  # fmt: skip
        return t, taken

    def _shape_cells(self, ground: Ground) -> None:
        layout, cells = self._layout, self._own
        cells["bed"] = layout.blocked(ground.bed - self._datum)
        cells["inverse_volume"] = layout.blocked(1 / ground.mesh.volumes)
        cells["least_rate"] = layout.blocked(np.abs(ground.coriolis) / _RADIANS)
        derive_limits(cells, layout.rows, layout.sides, self.method.g)
        self.least_crowding, self.most_crowding = ground.mesh._cell_map.span(self.read("crowding"))
        cells["owned"] = layout.blocked(ground.mesh.owned.astype(float))
        cells["ceiling"] = self.cells["level"] = TOP_LEVEL  # so that the ghosts set no pace
        cells["ceiling"][np.divmod(layout.places[ground.driven], LANES)] = 0

    def _force(self, name: str, values: Floats) -> None:
        """One record serves every block, for as long as all of the forcing is uniform."""
        if len(values) > 1 and len(self._forcing) == 1:
            self._forcing = np.repeat(self._forcing, self._layout.n_blocks)
        self._forcing[name] = values[0] if len(values) == 1 else self._layout.blocked(values)

    def _build_ports(self, kinds: Indices) -> Records:
        layout, mesh = self._layout, self.mesh
        ports = np.zeros(len(kinds), PORT)
        ports["kind"], ports["side"] = kinds, layout.boundary_sides
        ports["cell"] = layout.places[mesh.face_cells[mesh.boundary_faces, 0]]
        ports["ghost"] = layout.n_blocks * LANES + np.arange(len(kinds))
        for name in ("nx", "ny", "length"):
            ports[name] = layout.sides[name][np.divmod(layout.boundary_sides, LANES)]
        return ports
