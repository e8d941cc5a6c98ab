"""Moves all particles from side to side of their elements, with no error in time."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._tracking.elements import Elements
from fvkit.errors import InputError

LEFT, STOPPED, TRAPPED, TIMED_OUT, CIRCLING = range(5)
_MOST_RETURNS = 8  # to one element, before a path counts as closed
_MOST_LAPS = 100  # of that many returns, that are followed to reach a given time
_MOST_VERTICES = 50_000_000


@dataclass(frozen=True, eq=False)
class Vertices:
    """Points on paths. Those of each particle are in the order of time."""

    particles: Indices
    times: Floats
    points: Floats
    cells: Indices  # through which each was reached
    jumps: Mask  # whether it was reached across a periodic side


@dataclass(frozen=True, eq=False)
class Tracks:
    """The paths, and for each particle why, when and where it ended."""

    vertices: list[Vertices]
    reasons: Indices
    times: Floats
    points: Floats
    cells: Indices
    faces: Indices  # for those that left


def trace(
    field: Elements,
    start: tuple[Indices, Floats],
    times: Floats,
    water: Floats,
    stops: Mask,
    traps: Mask,
    until: float,
) -> Tracks:
    """Follow particles until they leave, enter a cell that `stops` them, or can go no further.

    `water` is the volume of water in a unit of each cell's size. A particle that can reach no side
    ends at once in a cell that `traps` it. Elsewhere it moves on, if there is a time to stop.
    """
    (elements, distances), times = start, times.copy()
    ids, points, cells = np.arange(len(times)), field.positions(*start), field.cells[elements]
    reasons, faces, returns = np.full(len(ids), -1), np.full(len(ids), -1), np.zeros(len(ids), int)
    vertices, marks, marked, total = [], elements.copy(), times.copy(), 0

    def record(which: Indices, jump: bool = False) -> None:
        jumps = np.full(len(which), jump)
        vertices.append(Vertices(which, times[which], points[which], cells[which], jumps))

    record(ids)
    for step in count(1):
        cells[ids] = here = field.cells[elements]
        speeds, rates = (part[elements] / water[here, None] for part in (field.speeds, field.rates))
        waits = _exit_times(distances, speeds, rates)
        sides, wait, left = waits.argmin(axis=1), waits.min(axis=1), until - times[ids]
        closed = (returns[ids] > _MOST_RETURNS) & (left > _MOST_LAPS * (times[ids] - marked[ids]))
        trapped = np.isinf(wait) & (traps[here] | np.isinf(until))
        ended = [stops[here], trapped, closed, wait > left]
        reason = np.select(ended, [STOPPED, TRAPPED, CIRCLING, TIMED_OUT], -1)
        wait = np.select([reason < 0, reason == TIMED_OUT], [wait, left], 0.0)
        distances = _advanced(distances, speeds, rates, wait)
        crossing = np.flatnonzero(reason < 0)
        slots = 4 * elements[crossing] + sides[crossing]
        shares = distances[crossing, (sides[crossing] - 1) % field.sizes[elements[crossing]]]
        distances[crossing] = field.on_sides(slots, shares)[1]
        times[ids] = np.where(reason == TIMED_OUT, until, times[ids] + wait)
        points[ids], reasons[ids] = field.positions(elements, distances), reason
        record(ids[wait > 0])

        ids, inside = ids[crossing], field.beyond[slots] >= 0
        reasons[ids[~inside]], faces[ids] = LEFT, field.faces[slots]
        ids, slots = ids[inside], slots[inside]
        if not len(ids):
            break
        elements, distances = field.on_sides(field.beyond[slots], 1 - shares[inside])
        if (seam := field.periodic[slots]).any():
            points[ids[seam]] = field.positions(elements[seam], distances[seam])
            record(ids[seam], jump=True)
        returns[ids] += marks[ids] == elements
        if step & (step - 1) == 0:  # Brent's search for a cycle
            marks[ids], marked[ids], returns[ids] = elements, times[ids], 0
        if (total := total + len(ids)) > _MOST_VERTICES:
            raise InputError(
                f"The pathlines have over {_MOST_VERTICES:,} vertices. Trace fewer points at once."
            )
    return Tracks(vertices, reasons, times, points, cells, faces)


def _exit_times(distances: Floats, speeds: Floats, rates: Floats) -> Floats:
    """When each side is reached. That is never, unless water leaves by it."""
    with np.errstate(all="ignore"):
        steady = distances / speeds
        slowing = rates * steady
        times = steady * np.where(slowing == 0, 1, -np.log1p(-slowing) / slowing)
    return np.where((speeds > 0) & (slowing < 1) & np.isfinite(times), times, np.inf)


def _advanced(distances: Floats, speeds: Floats, rates: Floats, wait: Floats) -> Floats:
    growth = np.minimum(rates * wait[:, None], 200)
    factor = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
    return np.clip(distances + (rates * distances - speeds) * wait[:, None] * factor, 0, 1)
