"""From a flow to its pathlines: where particles start, and the names of where they end."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import (
    Floats,
    Indices,
    choice,
    count,
    first,
    frozen,
    listing,
    number,
    place,
    positions,
    unknown_name,
)
from fvkit._results.pathlines import Pathlines
from fvkit._tracking.elements import Elements, build_elements
from fvkit._tracking.sinks import WellCells, largest_sinks, well_cells
from fvkit._tracking.tracing import (
    CIRCLING,
    LEFT,
    STOPPED,
    TIMED_OUT,
    TRAPPED,
    Tracks,
    Vertices,
    trace,
)
from fvkit.errors import InputError, warn
from fvkit.fields import Coefficient, cell_values, porosities
from fvkit.mesh import Mesh
from fvkit.mesh._assembly import flag
from fvkit.mesh._shapes import simple_parts

if TYPE_CHECKING:
    from fvkit._results.flow import Flow

_DRY = 1e-12  # of the greatest thickness; water passes a dry cell at once
_MOST_LINES = 1_000_000
_SPREAD = ("source", "source (cells)", "recharge", "recharge (cells)", "from storage", "storage")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Medium:
    """A whole flow, reversed if it is to be traced backwards."""

    flow: Flow
    piece: Mesh  # this rank's
    backward: bool
    until: float
    field: Elements
    water: Floats
    sinks: Indices  # for each cell, a place in `names`, or -1
    names: list[str]
    wells: dict[int, WellCells]  # by their place in `names`


def pathlines(
    flow: Flow,
    points: Any,
    porosity: Coefficient,
    until: float | None,
    backward: bool,
    thickness: Coefficient | None,
    weak_sinks: str,
) -> Pathlines:
    """See `Flow.pathlines`."""
    choice(weak_sinks, "weak_sinks", ("pass", "stop"))
    starts = _starts(points, flow.mesh)
    medium = _medium(flow, porosity, thickness, until, flag(backward, "backward"))
    cells = medium.flow.mesh.locate(starts)
    if (row := first(cells < 0)) is not None:
        raise InputError(f"points: {place(starts[row])} is outside the mesh.")
    tracks = _follow(medium, medium.field.locate(starts, cells), np.zeros(len(starts)), weak_sinks)
    return _finished(medium, tracks)


def capture_zone(
    flow: Flow,
    name: str,
    porosity: Coefficient,
    until: float | None,
    thickness: Coefficient | None,
    lines: int,
) -> Pathlines:
    """See `Flow.capture_zone`."""
    if (lines := count(lines, "lines")) > _MOST_LINES:
        raise InputError(f"lines must be at most {_MOST_LINES:,}, not {lines:,}.")
    medium = _medium(flow, porosity, thickness, until, backward=True)
    whole, field = medium.flow, medium.field
    blocks = {block.name: block for block in whole._face_flux().exchanges if block.well}
    if not isinstance(name, str) or name not in blocks:
        raise InputError(f"well: {unknown_name(name, 'well', blocks)}")
    well = well_cells(whole.mesh, whole.flux, blocks[name], 1, medium.water)
    if well is None or not len(well.rim):
        raise InputError(
            f"{name!r} draws no water from the cells around it, so it has no capture zone."
        )
    if well.weak:
        warn(
            f"{name!r} takes only part of the water that enters its cells, so its capture zone is "
            "drawn too wide. Refine the mesh around it."
        )
    # The sides of the well's cells in turn round it, each from its clockwise end.
    slots = np.flatnonzero(np.isin(field.faces, well.rim) & (field.speeds.ravel() > 0))
    middles = field.positions(*field.on_sides(slots, np.full(len(slots), 0.5))) - well.position
    slots = slots[np.argsort(np.arctan2(middles[:, -1], middles[:, 0]))]
    sums = np.cumsum([0, *np.abs(whole.flux[field.faces[slots]])])
    along = np.interp((np.arange(lines) + 0.5) / lines * sums[-1], sums, np.arange(len(sums)))
    elements, distances = field.on_sides(slots[along.astype(int)], along % 1)
    rim = field.positions(elements, distances)
    delays = well.time_from(rim)
    tracks = _follow(medium, (elements, distances), np.minimum(delays, medium.until), "pass")
    early = delays > medium.until
    tracks.vertices[0].points[early] = well.towards(rim[early], medium.until / delays[early])
    tracks.reasons[early] = TIMED_OUT
    bore, never = np.tile(well.position, (lines, 1)), np.zeros(lines, bool)
    tracks.vertices.insert(
        0, Vertices(np.arange(lines), np.zeros(lines), bore, field.cells[elements], never)
    )
    return _finished(medium, tracks)


def _starts(points: Any, mesh: Mesh) -> Floats:
    if (parts := simple_parts(points, mesh._record.crs, "points")) is not None:
        import shapely

        points = shapely.get_coordinates(parts)
    starts = positions(points, mesh.dim, "points")
    if not 0 < len(starts) <= _MOST_LINES:
        raise InputError(f"points must hold from 1 to {_MOST_LINES:,} points, not {len(starts):,}.")
    return starts


def _medium(
    flow: Flow,
    porosity: Coefficient,
    thickness: Coefficient | None,
    until: float | None,
    backward: bool,
) -> _Medium:
    limit = np.inf if until is None else number(until, "until", above=0)
    if "thickness" not in flow.fields:
        given = 1.0 if thickness is None else thickness
        wet = cell_values(given, flow.mesh, "thickness", sign="positive")
    elif thickness is None:
        wet = flow.thickness
    else:
        raise InputError("This flow has its own wet thickness. Leave out thickness.")
    water = flow.mesh._cell_map.gather(porosities(porosity, flow.mesh) * wet, True)
    water = np.maximum(water, _DRY * (water.max() or 1))
    whole, sign = flow._whole(), -1 if backward else 1
    mesh, flux, blocks = whole.mesh, sign * whole.flux, whole._face_flux().exchanges
    wells = (well_cells(mesh, flux, block, sign, water) for block in blocks)
    return _Medium(
        flow=whole,
        piece=flow.mesh,
        backward=backward,
        until=limit,
        field=build_elements(mesh, flux),
        water=water,
        sinks=largest_sinks(blocks, sign, mesh.n_cells),
        names=[_in_budget(block.name, [*flow.budget]) for block in blocks],
        wells={index: well for index, well in enumerate(wells) if well},
    )


def _in_budget(name: str, entries: list[str]) -> str:
    """What a solute knows as the recharge is the source in the budget of `Darcy`."""
    sources = ("source (cells)", "source") if name.startswith("recharge") else ()
    return next((entry for entry in (f"{name} (cells)", name, *sources) if entry in entries), name)


def _follow(
    medium: _Medium, start: tuple[Indices, Floats], times: Floats, weak_sinks: str
) -> Tracks:
    local = [i for i, name in enumerate(medium.names) if name not in _SPREAD or i in medium.wells]
    strong = [index for index, well in medium.wells.items() if not well.weak]
    stops = np.isin(medium.sinks, local if weak_sinks == "stop" else strong)
    traps = np.isin(medium.sinks, local)
    return trace(medium.field, start, times, medium.water, stops, traps, medium.until)


def _finished(medium: _Medium, tracks: Tracks) -> Pathlines:
    held = np.isin(tracks.reasons, (STOPPED, TRAPPED))
    sinks = np.where(held, medium.sinks[tracks.cells], -1)
    ends = np.array([*medium.names, "stagnant"], object)[sinks]
    ends[tracks.reasons == TIMED_OUT], ends[tracks.reasons == CIRCLING] = "until", "circling"
    left = tracks.reasons == LEFT
    ends[left] = _boundary_names(medium.flow, tracks.faces[left])
    for index, well in medium.wells.items():
        ids = np.flatnonzero(sinks == index)
        delays = well.time_from(tracks.points[ids])
        spent = np.minimum(delays, medium.until - tracks.times[ids])
        points = well.towards(tracks.points[ids], 1 - spent / np.where(delays > 0, delays, 1))
        tracks.times[ids] += spent
        ends[ids[spent < delays]] = "until"
        tracks.vertices.append(Vertices(ids, tracks.times[ids], points, tracks.cells[ids], ids < 0))
    particles, times, points, cells, jumps = (
        np.concatenate([getattr(some, part.name) for some in tracks.vertices])
        for part in fields(Vertices)
    )
    passed = medium.sinks[cells]
    passed = np.unique(passed[passed != sinks[particles]])
    if weak := [medium.names[i] for i, well in medium.wells.items() if well.weak and i in passed]:
        warn(
            f"Pathlines pass through the cells of {listing(weak)}, which takes only part of the "
            "water that enters them. Refine the mesh there, or pass weak_sinks='stop'."
        )
    order = np.argsort(particles, kind="stable")
    endless = (tracks.reasons == CIRCLING) | (held & (sinks < 0))
    return Pathlines(
        mesh=medium.piece,
        backward=medium.backward,
        ends=frozen(ends.astype(str)),
        travel_times=frozen(np.where(endless, np.inf, tracks.times)),
        _offsets=np.cumsum([0, *np.bincount(particles)]),
        _points=frozen(points[order]),
        _times=frozen(times[order]),
        _jumps=jumps[order],
    )


def _boundary_names(flow: Flow, faces: Indices) -> Any:
    names, groups = np.full(len(faces), "*", object), flow.mesh.face_groups
    for name in reversed([name for name in flow.budget if name in groups]):
        names[np.isin(faces, groups[name])] = name
    return names
