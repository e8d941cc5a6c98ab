"""A function that is constant between breaks along each of its rows: values and exact means."""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit.mesh import Mesh


class Staircase(NamedTuple):
    """Row j has the breaks from offsets[j] to offsets[j + 1]. The outer rows go on for ever."""

    breaks: Floats
    values: Floats  # one more than the breaks in each row, so break i lies before values[i + j + 1]
    offsets: Indices
    bottom: float
    height: float  # of a row
    below: int = 0  # rows under `bottom`, counted apart so that their number changes no rounding


def cell_means(stairs: Staircase, mesh: Mesh, cells: Indices | slice = slice(None)) -> Floats:
    """Average exactly over the `cells` of any mesh."""
    starts, ends = mesh.cell_offsets[:-1][cells], mesh.cell_offsets[1:][cells]
    if mesh.dim == 1:
        nodes = mesh.points[:, 0]
        one, other = nodes[mesh.cell_vertices[starts]], nodes[mesh.cell_vertices[starts + 1]]
        means = _over_intervals(stairs, np.minimum(one, other), np.maximum(one, other))
    else:
        means = _over_polygons(stairs, mesh.points, mesh.cell_vertices, starts.copy(), ends.copy())
    return np.clip(means, stairs.values.min(), stairs.values.max())


@compiled
def _row_at(stairs: Staircase, y: float) -> int:
    row = np.floor((y - stairs.bottom) / stairs.height) + stairs.below
    return int(min(max(row, 0.0), len(stairs.offsets) - 2.0))


@compiled
def _next_break(breaks: Floats, low: int, high: int, x: float) -> int:
    """The first break from `low` on that lies to the right of x, or else `high`."""
    while low < high:
        middle = (low + high) >> 1
        if breaks[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def values_at(stairs: Staircase, x: Floats, y: Floats, broken_line: bool) -> Floats:
    """Read the stairs, or the line that joins the middles of their risers."""
    breaks, values, offsets = stairs.breaks, stairs.values, stairs.offsets
    found = np.empty(len(x))
    for point in range(len(x)):
        row = _row_at(stairs, y[point])
        at = _next_break(breaks, offsets[row], offsets[row + 1], x[point])
        found[point] = tread = values[at + row]
        if broken_line and offsets[row] < at < offsets[row + 1]:
            share = (x[point] - breaks[at - 1]) / (breaks[at] - breaks[at - 1])
            before, after = values[at + row - 1] - tread, values[at + row + 1] - tread
            found[point] += ((1 - share) * before + share * after) / 2
    return found


@compiled
def _over_intervals(stairs: Staircase, lefts: Floats, rights: Floats) -> Floats:
    breaks, values = stairs.breaks, stairs.values
    means = np.empty(len(lefts))
    for cell in range(len(lefts)):
        first = at = _next_break(breaks, 0, len(breaks), lefts[cell])
        excess = 0.0
        while at < len(breaks) and breaks[at] < rights[cell]:
            excess += (values[at + 1] - values[at]) * (rights[cell] - breaks[at])
            at += 1
        means[cell] = values[first] + excess / (rights[cell] - lefts[cell])
    return means


@compiled
def _over_polygons(
    stairs: Staircase, points: Floats, vertices: Indices, starts: Indices, ends: Indices
) -> Floats:
    """By Green's theorem, the integral of u is that of U dy round the cell, where U_x = u."""
    breaks, values, offsets = stairs.breaks, stairs.values, stairs.offsets
    means = np.empty(len(starts))
    for cell in range(len(starts)):
        # U starts from the cell's own left end and value, so that a plateau comes back exactly.
        origin = np.inf
        for corner in range(starts[cell], ends[cell]):
            origin = min(origin, points[vertices[corner], 0])
        row = _row_at(stairs, points[vertices[starts[cell]], 1])
        datum = values[_next_break(breaks, offsets[row], offsets[row + 1], origin) + row]
        excess = area = 0.0
        for corner in range(starts[cell], ends[cell]):
            one = vertices[corner]
            other = vertices[corner + 1 if corner + 1 < ends[cell] else starts[cell]]
            x0, y0, x1, y1 = points[one, 0], points[one, 1], points[other, 0], points[other, 1]
            if y0 == y1 or x0 == x1 == origin:
                continue
            area += (y1 - y0) * ((x0 - origin) + (x1 - origin)) / 2
            if y0 < y1:
                excess += _up_edge(stairs, x0, y0, x1, y1, origin, datum)
            else:
                excess -= _up_edge(stairs, x1, y1, x0, y0, origin, datum)
        means[cell] = datum + excess / area
    return means


@compiled
def _up_edge(
    stairs: Staircase, x0: float, y0: float, x1: float, y1: float, origin: float, datum: float
) -> float:
    """Integrate U dy up an edge, where U is the integral of u - datum along x from `origin`."""
    breaks, values, offsets = stairs.breaks, stairs.values, stairs.offsets
    total, last, slant = 0.0, _row_at(stairs, y1), (x1 - x0) / (y1 - y0)
    x, y = x0, y0
    for row in range(_row_at(stairs, y0), last + 1):
        ceiling = stairs.bottom + (row + 1 - stairs.below) * stairs.height
        top = y1 if row == last else min(max(ceiling, y), y1)
        x_top = x0 + slant * (top - y0)
        near, far = min(x, x_top), max(x, x_top)
        at = _next_break(breaks, offsets[row], offsets[row + 1], origin)
        mean = (values[at + row] - datum) * ((near - origin) + (far - origin)) / 2
        while at < offsets[row + 1] and breaks[at] < far:
            ahead, rise = far - breaks[at], values[at + row + 1] - values[at + row]
            if breaks[at] <= near:
                mean += rise * (ahead - (far - near) / 2)
            else:
                mean += rise * ahead * ahead / (2 * (far - near))
            at += 1
        total += mean * (top - y)
        x, y = x_top, top
    return total
