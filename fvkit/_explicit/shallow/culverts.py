"""Culverts, which move water between groups of cells after each substep.

The discharge is the one that suits the levels which it leaves behind, so it never overshoots.
Every rank works on its own copy of all their cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, floats
from fvkit._explicit.blocks.records import LANES, Record, Records
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._explicit.shallow.tracers import Tracers
from fvkit._jit.compiler import compiled
from fvkit.errors import InputError
from fvkit.floods import Culvert
from fvkit.mesh import Mesh
from fvkit.mesh._interpolation import located

_SIZES = ("width", "height", "length", "manning", "entrance_loss", "barrels")
_BARREL = np.dtype(
    [*((name, float) for name in _SIZES), ("inverts", float, 2), ("round", bool), ("flap", bool)],
    align=True,
)
_HALVINGS = 54


@dataclass(frozen=True, eq=False)
class BoundCulverts:
    """All the culverts. End e of culvert k has ``members[starts[2 k + e]:starts[2 k + e + 1]]``."""

    names: list[str]
    barrels: Records
    cells: Indices  # this rank's, of any end
    starts: Indices
    members: Indices  # places among the `cells` of all ranks


def bind_culverts(mesh: Mesh, bed: Floats, culverts: Mapping[str, Culvert]) -> BoundCulverts:
    """An end opens into the cells within its width, but not those on the bank above it."""
    barrels, ends = np.zeros(len(culverts), _BARREL), []
    for barrel, (name, culvert) in zip(barrels, culverts.items(), strict=True):
        barrel["round"], barrel["flap"] = culvert.diameter is not None, culvert.flap
        for key in _SIZES:
            barrel[key] = getattr(culvert, key) or 0.0
        if culvert.diameter:
            barrel["width"] = barrel["height"] = culvert.diameter
        points = []
        for end, key in enumerate(("inlet", "outlet")):
            label = f"structures[{name!r}].{key}"
            found = located(mesh, getattr(culvert, key), label)
            if len(found.here) != 1:
                raise InputError(f"{label} must be one point.")
            point, floor = found.shared(found.queries)[0], found.shared(bed[found.cells])[0]
            near = np.linalg.norm(mesh.centroids - point, axis=1)
            near = 1.0 * (near <= barrel["width"] * culvert.barrels / 2)
            near *= bed <= floor + barrel["height"] / 4
            near[found.cells] = 1
            ends.append(np.flatnonzero(mesh._cell_map.update_ghosts(near)))
            barrel["inverts"][end] = floor
            points.append(point)
        if mesh._comm.any(np.isin(ends[-1], ends[-2]).any()):
            raise InputError(f"structures[{name!r}] has both ends in one cell. Move them apart.")
        barrel["length"] = culvert.length or np.linalg.norm(points[1] - points[0])
        if culvert.invert is not None:
            barrel["inverts"] = floats(culvert.invert, "invert")
    cells = np.unique(np.concatenate(ends))
    gather = mesh._cell_map.subset(cells).gather
    members = [np.flatnonzero(gather(np.isin(cells, end), everywhere=True)) for end in ends]
    starts = np.cumsum([0, *map(len, members)])
    return BoundCulverts(list(culverts), barrels, cells, starts, np.concatenate(members))


class Culverts:
    """Moves the water and its tracers, and sums the volumes."""

    def __init__(
        self, bound: BoundCulverts, solver: ShallowSolver, tracers: Tracers | None
    ) -> None:
        self._bound, self._solver, self._tracers = bound, solver, tracers
        self._map = cells = solver.mesh._cell_map.subset(bound.cells)
        self._places = solver.layout.places[bound.cells]
        self._at, self._blocks = (
            np.divmod(self._places, LANES),
            np.unique(self._places // LANES).astype(np.int64),
        )
        self._beds = cells.gather(solver.read("bed", bound.cells), everywhere=True)
        self._areas = cells.gather(solver.mesh.volumes[bound.cells], everywhere=True)
        self._barrels = bound.barrels.copy()
        self._barrels["inverts"] -= solver.datum
        self._volumes = np.zeros(len(bound.names))

    def after_substep(self) -> None:
        solver, bound, tracers, at = self._solver, self._bound, self._tracers, self._at
        cells, before = solver.cells, solver.cells["depth"][at]
        carried = tracers.values[:, self._places] if tracers else ()
        water = self._map.gather(np.column_stack([before, *carried]), everywhere=True)
        ends = bound.starts, bound.members, self._beds, self._areas
        _pass_water(self._barrels, *ends, water, solver.clock["dt"], solver.method.g, self._volumes)
        water = self._map.local_rows(water)
        depth = cells["depth"][at] = water[:, 0]
        cells["max_depth"][at] = np.maximum(cells["max_depth"][at], depth)
        # It arrives with no momentum.
        kept = np.divide(before, depth, out=np.ones_like(depth), where=depth > before)
        for name in "uv":
            cells[name][at] *= kept * (depth > solver.method.dry)
        if tracers:
            tracers.held[self._places], tracers.values[:, self._places] = depth, water[:, 1:].T
        solver.refresh(self._blocks)

    def passed(self) -> dict[str, float]:
        """Return the volumes since the last call."""
        volumes, self._volumes = self._volumes, np.zeros_like(self._volumes)
        return dict(zip(self._bound.names, volumes, strict=True))


@compiled
def _pass_water(
    barrels: Records,
    starts: Indices,
    members: Indices,
    beds: Floats,
    areas: Floats,
    water: Floats,
    dt: float,
    g: float,
    volumes: Floats,
) -> None:
    """`water` has a row for each cell, with its depth and then its concentrations."""
    for k in range(len(barrels)):
        barrel, ends = barrels[k], starts[2 * k :]
        source, sink = members[ends[0] : ends[1]], members[ends[1] : ends[2]]
        head, tail = _level(source, beds, areas, water), _level(sink, beds, areas, water)
        entrance, exit = barrel.inverts[0], barrel.inverts[1]
        backwards = tail > head
        if backwards:
            source, sink, head, tail, entrance, exit = sink, source, tail, head, exit, entrance
        held = wetted = spread = 0.0
        for cell in source:
            above = _above(cell, beds, water, entrance)
            held, wetted = held + areas[cell] * above, wetted + areas[cell] * (above > 0)
        if held == 0 or head <= max(tail, entrance, exit) or (backwards and barrel.flap):
            continue
        for cell in sink:
            spread += areas[cell]
        low, high = 0.0, held
        for _ in range(_HALVINGS):
            volume = 0.5 * (low + high)
            lowered, raised = head - volume / wetted, tail + volume / spread
            flow = volume / (dt * barrel.barrels)
            if _headwater(barrel, flow, lowered - entrance, raised, entrance, exit, g) > lowered:
                high = volume
            else:
                low = volume
        if low > 0:
            _move(source, sink, beds, areas, water, entrance, low / held, low / spread)
        volumes[k] += -low if backwards else low


@compiled
def _level(cells: Indices, beds: Floats, areas: Floats, water: Floats) -> float:
    """The surface's mean over the volume, so that dry cells do not count."""
    lowest, volume, moment = np.inf, 0.0, 0.0
    for cell in cells:
        held = areas[cell] * water[cell, 0]
        lowest, volume = min(lowest, beds[cell]), volume + held
        moment += held * (beds[cell] + water[cell, 0])
    return moment / volume if volume > 0 else lowest


@compiled
def _above(cell: int, beds: Floats, water: Floats, invert: float) -> float:
    return float(max(water[cell, 0] - max(invert - beds[cell], 0.0), 0.0))


@compiled
def _move(
    source: Indices,
    sink: Indices,
    beds: Floats,
    areas: Floats,
    water: Floats,
    invert: float,
    share: float,
    depth: float,
) -> None:
    """Take a `share` of the water above the `invert`, and spread it to a `depth`."""
    for column in range(1, water.shape[1]):
        volume = mixed = 0.0
        for cell in source:
            taken = areas[cell] * _above(cell, beds, water, invert)
            volume += taken
            mixed += (water[cell, column] - mixed) * (taken / volume if taken > 0 else 0.0)
        for cell in sink:
            water[cell, column] += (mixed - water[cell, column]) * (
                depth / (water[cell, 0] + depth)
            )
    for cell in source:
        water[cell, 0] -= share * _above(cell, beds, water, invert)
    for cell in sink:
        water[cell, 0] += depth


@compiled
def _headwater(
    barrel: Record, flow: float, depth: float, tail: float, entrance: float, exit: float, g: float
) -> float:
    """The level that a `flow` needs, if the entrance is under that `depth`."""
    size = barrel.height
    number = flow / (np.sqrt(g * size) * size * barrel.width)
    if barrel.round:  # Boyd's (1987) two laws, for a free and a submerged inlet
        inlet = max((number / 0.421) ** (1 / 1.63), (number / 0.530) ** (1 / 0.63))
        critical = np.sqrt(number)
    else:
        inlet = max((number / 0.544) ** (1 / 1.5), (number / 0.702) ** (1 / 0.61))
        critical = number ** (2 / 3)
    leaving = max(tail - exit, size * min(critical, 1.0))
    area, radius = _section(barrel, 0.5 * (leaving + max(depth, 0.0)))
    losses = barrel.entrance_loss + 2 * g * barrel.manning**2 * barrel.length / radius ** (4 / 3)
    heads = (1 / _section(barrel, leaving)[0] ** 2 + losses / area**2) * flow**2 / (2 * g)
    return float(max(entrance + size * inlet, exit + leaving + heads))


@compiled
def _section(barrel: Record, depth: float) -> tuple[float, float]:
    """The area of the flow, and its hydraulic radius."""
    size, filled = barrel.height, min(max(depth / barrel.height, 1e-6), 1.0)
    if barrel.round:
        angle = 2 * np.arccos(1 - 2 * filled)
        area = size**2 * (angle - np.sin(angle)) / 8
        return area, area / (0.5 * size * angle)
    # The roof is wetted gradually, or the law would jump as the box fills.
    area, roof = barrel.width * size * filled, max(10 * filled - 9, 0.0)
    return area, area / (barrel.width * (1 + roof) + 2 * size * filled)
