"""The compiled construction of the net, one row from the one before.

A node is (x, t, r, s), with r = u + 2c and s = u - 2c. A row is a zigzag of 2n + 1 nodes. Each odd
node is built from the two even nodes beside it in the row before, and each even node from the two
odd nodes beside it in its own row. A node that cannot be built is NaN, and so are its descendants.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled

X, T, R, S = range(4)
SOUND, DRY, SUPERCRITICAL, COARSE = range(4)

LOOK_BACK = 64  # steps: a breaking is placed less than this far before the row that shows it

_TOLERANCE = 1e-13
_MAX_ITERATIONS = 80
_STIFFEST = 0.5  # the share of its velocity that friction may take from the water in one step


class Channel(NamedTuple):
    """The coefficients, as tables at evenly spaced points. Friction is drag |u| u / H**exponent."""

    depths: Floats
    drags: Floats
    exponent: float
    length: float
    g: float
    order: int


@compiled
def _look_up(table: Floats, length: float, x: float) -> float:
    at = min(max(x * ((len(table) - 1) / length), 0.0), len(table) - 1.0)
    index = min(int(at), len(table) - 2)
    return table[index] + (table[index + 1] - table[index]) * (at - index)


@compiled
def _bed_force(channel: Channel, x: float) -> float:
    """Gravity along the bed, by a centred difference that treats both directions alike."""
    depths, length = channel.depths, channel.length
    step = length / (len(depths) - 1)
    x = min(max(x, step), length - step)
    rise = _look_up(depths, length, x + step) - _look_up(depths, length, x - step)
    return channel.g * rise / (2 * step)


@compiled
def _friction_rate(channel: Channel, x: float, r: float, s: float) -> float:
    """The rate at which friction slows the water."""
    drag = _look_up(channel.drags, channel.length, x)
    if drag == 0:
        return 0.0
    return drag * abs(r + s) / 2 / ((r - s) ** 2 / (16 * channel.g)) ** channel.exponent


@compiled
def _store(
    row: Floats, m: int, x: float, t: float, r: float, s: float, resolved: bool, faults: Indices
) -> None:
    if not resolved:
        faults[m] = COARSE
    elif r <= s:
        faults[m] = DRY
    elif not (3 * r + s > 0 and r + 3 * s < 0):
        faults[m] = SUPERCRITICAL
    row[m, X] = x
    row[m, T], row[m, R], row[m, S] = (np.nan, np.nan, np.nan) if faults[m] else (t, r, s)


@compiled
def _inner_nodes(
    parents: Floats, row: Floats, first: int, channel: Channel, faults: Indices
) -> None:
    g, length = channel.g, channel.length
    for m in range(first, len(row) - 1, 2):
        x1, t1, r1, s1 = parents[m - 1, X], parents[m - 1, T], parents[m - 1, R], parents[m - 1, S]
        x2, t2, r2, s2 = parents[m + 1, X], parents[m + 1, T], parents[m + 1, R], parents[m + 1, S]
        if np.isnan(t1 + t2):
            row[m] = np.nan
            continue
        h1 = _look_up(channel.depths, length, x1)
        h2 = _look_up(channel.depths, length, x2)
        k1, k2 = _friction_rate(channel, x1, r1, s1), _friction_rate(channel, x2, r2, s2)
        f1, f2 = k1 * (r1 + s1) / 2, k2 * (r2 + s2) / 2
        a, b = (3 * r1 + s1) / 4, (r2 + 3 * s2) / 4
        step = (x2 - x1 - b * (t2 - t1)) / (a - b)
        x, t = x1 + a * step, t1 + step
        r, s, settled = r1, s2, channel.order == 1
        if settled:
            r += (_bed_force(channel, x1) - f1) * step
            s += (_bed_force(channel, x2) - f2) * (t - t2)
        for _ in range(0 if settled else _MAX_ITERATIONS):
            a, b = (3 * (r1 + r) + s1 + s) / 8, (r2 + r + 3 * (s2 + s)) / 8
            step = (x2 - x1 - b * (t2 - t1)) / (a - b)
            x, t = x1 + a * step, t1 + step
            if not np.isfinite(x):
                break
            # Gravity does work over the rise of the bed, so still water stays still to round-off.
            h = _look_up(channel.depths, length, x)
            f = _friction_rate(channel, x, r, s) * (r + s) / 2
            new_r = r1 + g * (h - h1) / a - (f1 + f) / 2 * step
            new_s = s2 + g * (h - h2) / b - (f2 + f) / 2 * (t - t2)
            settled = abs(new_r - r) + abs(new_s - s) <= _TOLERANCE * (r1 - s2)
            r, s = new_r, new_s
            if settled:
                break
        gentle = max(k1 * abs(step), k2 * abs(t - t2)) <= _STIFFEST
        _store(row, m, x, t, r, s, settled and gentle, faults)


@compiled
def inner_nodes(before: Floats, row: Floats, channel: Channel, faults: Indices) -> None:
    """Build all of `row` but its two ends."""
    _inner_nodes(before, row, 1, channel, faults)
    _inner_nodes(row, row, 2, channel, faults)


@compiled
def _entering(leaving: float, gamma: float, psi: float, discharge: bool, g: float) -> float:
    if not discharge:
        return gamma * leaving + psi
    # Newton's method on (leaving + 2c) c² = g q falls steadily from the critical inflow.
    c = -leaving
    for _ in range(_MAX_ITERATIONS):
        slope = 2 * c * (leaving + 3 * c)
        if slope <= 0:  # more is drawn than a subcritical flow can bring
            return -leaving / 4
        change = ((leaving + 2 * c) * c * c - g * psi) / slope
        c -= change
        if abs(change) <= _TOLERANCE * c:
            break
    return leaving + 4 * c


@compiled
def end_node(
    row: Floats,
    inward: int,
    gamma: float,
    psi: float,
    discharge: bool,
    channel: Channel,
    faults: Indices,
) -> float:
    """Build one end of `row`, and return its time. Velocities count towards the inside here."""
    m = 0 if inward > 0 else len(row) - 1
    x, g = (0.0 if inward > 0 else channel.length), channel.g
    x1, t1, r1, s1 = row[m + inward, X], row[m + inward, T], row[m + inward, R], row[m + inward, S]
    if np.isnan(t1):
        row[m] = np.nan
        return np.nan
    in1, out1 = (r1, s1) if inward > 0 else (-s1, -r1)
    h1 = _look_up(channel.depths, channel.length, x1)
    h, k1 = _look_up(channel.depths, channel.length, x), _friction_rate(channel, x1, r1, s1)
    f1, distance = k1 * (in1 + out1) / 2, inward * (x - x1)
    step = distance / ((in1 + 3 * out1) / 4)
    settled = channel.order == 1
    out = out1 + (inward * _bed_force(channel, x1) - f1) * step if settled else out1
    into = _entering(out, gamma, psi, discharge, g)
    for _ in range(0 if settled else _MAX_ITERATIONS):
        speed = (in1 + into + 3 * (out1 + out)) / 8
        step, f = distance / speed, _friction_rate(channel, x, into, out) * (into + out) / 2
        new_out = out1 + g * (h - h1) / speed - (f1 + f) / 2 * step
        settled = abs(new_out - out) <= _TOLERANCE * (r1 - s1)
        out, into = new_out, _entering(new_out, gamma, psi, discharge, g)
        if settled:
            break
    r, s = (into, out) if inward > 0 else (-out, -into)
    faults[m] = SOUND
    _store(row, m, x, t1 + step, r, s, settled and k1 * abs(step) <= _STIFFEST, faults)
    return t1 + step


@compiled
def _closing(before: Floats, row: Floats, m: int, ahead: int) -> tuple[float, float]:
    """Where the strip that ends at node `m` closes, going by its last two widths in time."""
    parents = before if m % 2 else row
    old = parents[m - ahead, T] - before[m, T]
    new = row[m, T] - parents[m + ahead, T]
    if not old > max(new, 0.0):
        return np.nan, np.nan
    share = old / (old - new)
    x0, t0 = before[m, X] + parents[m - ahead, X], before[m, T] + parents[m - ahead, T]
    x1, t1 = row[m, X] + parents[m + ahead, X], row[m, T] + parents[m + ahead, T]
    return ((1 - share) * x0 + share * x1) / 2, ((1 - share) * t0 + share * t1) / 2


@compiled
def _closing_on_edge(
    before: Floats, row: Floats, m: int, ahead: int, away: int
) -> tuple[float, float]:
    """Extrapolate by half a strip, from this one and the next two on the side `away`."""
    x0, t0 = _closing(before, row, m, ahead)
    if not 0 < m + 4 * away < len(row) - 1:
        return x0, t0
    x1, t1 = _closing(before, row, m + 2 * away, ahead)
    x2, t2 = _closing(before, row, m + 4 * away, ahead)
    x, t = (15 * x0 - 10 * x1 + 3 * x2) / 8, (15 * t0 - 10 * t1 + 3 * t2) / 8
    smooth = 0 < t1 - t0 < t0 / 4 and 0 < t2 - t1 < t0
    near = 0 < t0 - t < LOOK_BACK / 2 * (row[m, T] - before[m, T])
    return (x, t) if smooth and near else (x0, t0)


@compiled
def first_fold(before: Floats, row: Floats, index: int) -> tuple[float, float]:
    """The earliest (x, t) at which two characteristics of a family cross on the way to `row`."""
    first, last = (np.nan, np.inf), len(row) - 1
    for m in range(1, last):
        for ahead in (1, -1):
            if not row[m, T] <= (before[m + ahead, T] if m % 2 else row[m + ahead, T]):
                continue
            # The characteristics from the two corners, whose labels are multiples of `last`, carry
            # a kink. A wave often breaks right on one, and not in the middle of a strip.
            label = m - ahead * (2 * index - m % 2)
            if (label + 2 * ahead) % last == 0:
                point = _closing_on_edge(before, row, m, ahead, -ahead)
            elif label % last == 0:
                point = _closing_on_edge(before, row, m, ahead, ahead)
            else:
                point = _closing(before, row, m, ahead)
            if point[1] < first[1]:
                first = point
    return first
