"""Concentrations, moved after each substep by the very volumes that the water's kernel moved.

A face's volume counts when its step ends. So part-way through a local step a cell has `held` a
depth that differs from the water's, and that never goes negative. Each new value is a weighted mean
of bounded ones: it stays in range, and a uniform tracer stays uniform.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Record, Records, kahan_add
from fvkit._explicit.shallow.records import Method
from fvkit._jit.compiler import compiled, no_refcount

ACCOUNT = np.dtype([("entered", float), ("lost", float)])
SINKS = ("rain", "infiltration", "decay")
_RAIN, _INFILTRATION, _DECAY = range(3)
_LEAST_STAYING = 1e-3  # a cell that keeps a smaller share of its water has no slope


class TracerArrays(NamedTuple):
    """By tracer if need be, and then by the place of a cell or a side, or by record."""

    decay: Floats
    held: Floats
    values: Floats
    kept: Floats  # the value in the water that stays in the cell
    poured: Floats  # the depth from point sources
    moved: Floats  # the volume out through each side
    carried: Floats  # and the value in it
    outside: Floats  # beyond each boundary record, and then in each point source
    entered: Records  # likewise
    sunk: Floats  # what each of the `SINKS` has added to each cell


@compiled
def carry(
    arrays: TracerArrays,
    clocks: Records,
    status: Records,
    cells: Records,
    rows: Indices,
    sides: Records,
    fluxes: Floats,
    soil: Records,
    boundary: Records,
    sources: Records,
    method: Method,
) -> None:
    """Take the substep that the water has just taken."""
    clock = clocks[0]
    for block in range(len(status)):
        if status[block].updates:
            _send(arrays, clock, cells, block, rows, sides, fluxes, len(status), method)
    for index in range(len(boundary)):
        face = boundary[index]
        if face.twin == face.side and status[face.cell // LANES].updates:
            _cross_boundary(arrays, index, face.side)
    for index in range(len(sources)):
        arrays.poured[sources[index].place] += sources[index].added
    for block in range(len(status)):
        if status[block].updates:
            _receive(arrays, cells[block], block, rows, sides)
            _close(arrays, clock, cells[block], block, soil, method)
    for index in range(len(sources)):
        _pour(arrays, len(boundary) + index, sources[index], cells)
    for index in range(len(sources)):
        place = sources[index].place
        arrays.held[place], arrays.poured[place] = cells[place // LANES].depth[place % LANES], 0.0


@no_refcount
def side_volume(
    clock: Record, cells: Records, place: int, side: Record, flux: float, n_blocks: int
) -> float:
    """What has left a cell through one side, if the step of that face ends with this substep."""
    cell, i = cells[place // LANES], place % LANES
    block, j = divmod(np.int64(side.neighbour[i]), LANES)
    level = min(cell.level[i], cells[block].level[j]) if block < n_blocks else cell.update_level[i]
    return float(flux * clock.elapsed[level]) if level <= clock.closing else 0.0


@no_refcount
def _send(
    arrays: TracerArrays,
    clock: Record,
    cells: Records,
    block: int,
    rows: Indices,
    sides: Records,
    fluxes: Floats,
    n_blocks: int,
    method: Method,
) -> None:
    """Find the volumes through the sides of a block, and the values in those that leave."""
    for i in range(LANES):
        place, out = block * LANES + i, 0.0
        for row in range(rows[block], rows[block + 1]):
            volume = side_volume(clock, cells, place, sides[row], fluxes[row, i], n_blocks)
            arrays.moved[row * LANES + i] = volume
            out += max(volume, 0.0)
        per_volume = cells[block].inverse_volume[i] / max(arrays.held[place], method.dry)
        for tracer in range(len(arrays.decay)):
            arrays.kept[tracer, place] = arrays.values[tracer, place]
            if out > 0:
                _reconstruct(arrays, tracer, place, rows, sides, out, per_volume, method)


@no_refcount
def _reconstruct(
    arrays: TracerArrays,
    tracer: int,
    place: int,
    rows: Indices,
    sides: Records,
    out: float,
    per_volume: float,
    method: Method,
) -> None:
    """A slope, limited so that both what leaves and what stays are within the wet neighbours'."""
    values, (block, i) = arrays.values[tracer], divmod(place, LANES)
    own, x, y, down, up = values[place], 0.0, 0.0, 0.0, 0.0
    for row in range(rows[block], rows[block + 1]):
        other = sides[row].neighbour[i]
        if method.second_order and arrays.held[other] > method.dry:
            jump = values[other] - own
            x, y = x + sides[row].fit_x[i] * jump, y + sides[row].fit_y[i] * jump
            down, up = min(down, jump), max(up, jump)
    lowest, highest, ahead, sent = np.inf, -np.inf, 0.0, 0.0
    for row in range(rows[block], rows[block + 1]):
        share = arrays.moved[row * LANES + i] * per_volume
        change = x * sides[row].arm_x[i] + y * sides[row].arm_y[i]
        ahead -= 0.5 * share * change  # Hancock's half step
        if share > 0:
            lowest, highest = min(lowest, change), max(highest, change)
            sent += share * change
    staying = 1 - out * per_volume
    left = -(sent + out * per_volume * ahead) / max(staying, _LEAST_STAYING)
    lowest, highest = min(lowest + ahead, left), max(highest + ahead, left)
    scale = min(down / lowest if lowest < down else 1.0, up / highest if highest > up else 1.0)
    scale = scale if arrays.held[place] > method.dry and staying > _LEAST_STAYING else 0.0
    arrays.kept[tracer, place] = own + min(max(scale * left, down), up)
    for row in range(rows[block], rows[block + 1]):
        change = ahead + x * sides[row].arm_x[i] + y * sides[row].arm_y[i]
        arrays.carried[tracer, row * LANES + i] = own + min(max(scale * change, down), up)


@no_refcount
def _cross_boundary(arrays: TracerArrays, record: int, side: int) -> None:
    volume = arrays.moved[side]
    for tracer in range(len(arrays.decay) if volume else 0):
        if volume < 0:
            arrays.carried[tracer, side] = arrays.outside[tracer, record]
        kahan_add(arrays.entered[tracer, record], -volume * arrays.carried[tracer, side])


@no_refcount
def _receive(arrays: TracerArrays, cell: Record, block: int, rows: Indices, sides: Records) -> None:
    for i in range(LANES):
        place, out, into = block * LANES + i, 0.0, 0.0
        for row in range(rows[block], rows[block + 1]):
            volume = arrays.moved[row * LANES + i]
            out, into = out + max(volume, 0.0), into - min(volume, 0.0)
        inverse = cell.inverse_volume[i]
        held = arrays.held[place] = max(arrays.held[place] - out * inverse, 0.0) + into * inverse
        for tracer in range(len(arrays.decay)):
            kept = low = high = arrays.kept[tracer, place]
            gain = 0.0
            for row in range(rows[block], rows[block + 1]):
                volume = arrays.moved[row * LANES + i]
                if volume < 0:
                    carried = arrays.carried[tracer, sides[row].twin[i]]
                    gain -= volume * (carried - kept)
                    low, high = min(low, carried), max(high, carried)
            value = kept + gain * inverse / held if gain and held else kept
            value = min(max(value, low), high)  # against rounding alone
            arrays.values[tracer, place] = 0.0 if abs(value) < 1e-200 else value  # no subnormals


@no_refcount
def _close(
    arrays: TracerArrays, clock: Record, cell: Record, block: int, soil: Records, method: Method
) -> None:
    """Where a cell's own step ends, apply rain, soil and decay, and take the water's depth."""
    for i in range(LANES):
        if cell.level[i] > clock.closing or cell.inverse_volume[i] == 0:
            continue
        place, area = block * LANES + i, 1 / cell.inverse_volume[i]
        soaked = soil[block].taken[i] if len(soil) else 0.0
        held, depth = arrays.held[place], max(cell.depth[i] - arrays.poured[place], 0.0)
        rained = depth + soaked
        for tracer in range(len(arrays.decay)):
            value, sunk = arrays.values[tracer, place], arrays.sunk[tracer]
            if method.raining and rained > min(held, method.dry):
                value *= held / rained
            elif method.raining:  # evaporation has left it on dry ground
                sunk[_RAIN, place] += area * (rained - held) * value
            if soaked:
                sunk[_INFILTRATION, place] -= area * soaked * value
            if arrays.decay[tracer] and depth > method.dry:
                change = value * np.expm1(-arrays.decay[tracer] * clock.elapsed[cell.level[i]])
                sunk[_DECAY, place] += area * depth * change
                value += change
            arrays.values[tracer, place] = value
        arrays.held[place] = depth


@no_refcount
def _pour(arrays: TracerArrays, record: int, source: Record, cells: Records) -> None:
    place, depth = source.place, source.added
    volume = depth / cells[place // LANES].inverse_volume[place % LANES]
    held = arrays.held[place] = max(arrays.held[place] + depth, 0.0)
    for tracer in range(len(arrays.decay)):
        own = arrays.values[tracer, place]
        value = arrays.outside[tracer, record] if depth > 0 else own
        if depth > 0:
            arrays.values[tracer, place] = own + (value - own) * (depth / held)
        kahan_add(arrays.entered[tracer, record], volume * value)
