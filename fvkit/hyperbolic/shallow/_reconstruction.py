"""The water at each side of a cell, half a step ahead (MUSCL-Hancock; van Leer, 1984).

The surface and the depth are both reconstructed, and their difference is the bed at the side, so a
level surface stays level (Audusse, Bouchut, Bristeau, Klein and Perthame, 2004).
"""

import numpy as np

from fvkit._compiled import compiled, uncounted
from fvkit.hyperbolic.shallow._blocks import LANES, TINY, Method, Record, Records
from fvkit.hyperbolic.shallow._prefetch import fetch_some

_SURFACE, _DEPTH, _U, _V = range(4)
_SHORE = 0.3  # a neighbour with less than this share of a cell's depth counts as its shore
_THINNING = 0.8  # the share of its depth that a cell may lack at a side

# Room for one block, with a row for each of the four variables. `dt` is the step that each lane
# begins. Where it is zero, the lane is in the middle of a longer step and keeps its traces.
SLOPES = np.dtype(
    [(name, float, (4, LANES)) for name in ("jump", "x", "y", "down", "up", "lowest", "highest")]
    + [(name, float, LANES) for name in ("dt", "swiftest", "u", "v", "demand")]
)


@uncounted
def reconstruct(
    cells: Records,
    block: int,
    forcing: Record,
    sides: Records,
    traces: Records,
    method: Method,
    slopes: Record,
    errand: Record,
) -> None:
    """Set the `traces` on the `sides` of one block."""
    cell = cells[block]
    _clear(cell, slopes)
    for row in range(len(sides)):
        _gather(cells, sides[row], slopes)
        fetch_some(errand)
        _compare(cell, method.dry, slopes)
        _fit(sides[row], slopes)
        fetch_some(errand)
    for row in range(len(sides)):
        _extend(sides[row], slopes)
        fetch_some(errand)
    _narrow(cell, slopes)
    _limit(method.second_order, slopes)
    _predict(cell, forcing, method, slopes)
    for row in range(len(sides)):
        fetch_some(errand)
        _trace(cell, sides[row], traces[row], method, slopes)
    _ration(cell, traces, slopes)


@compiled
def _clear(cell: Record, slopes: Record) -> None:
    for k in range(4):
        for i in range(LANES):
            slopes.x[k, i] = slopes.y[k, i] = slopes.down[k, i] = slopes.up[k, i] = 0.0
            slopes.lowest[k, i], slopes.highest[k, i] = -TINY, TINY
    for i in range(LANES):
        slopes.swiftest[i], slopes.demand[i] = cell.u[i] ** 2 + cell.v[i] ** 2, TINY


@compiled
def _gather(cells: Records, side: Record, slopes: Record) -> None:
    for i in range(LANES):
        place = np.uint64(side.neighbour[i])
        other, j = cells[place // np.uint64(LANES)], place % np.uint64(LANES)
        slopes.jump[_SURFACE, i], slopes.jump[_DEPTH, i] = other.bed[j], other.depth[j]
        slopes.jump[_U, i], slopes.jump[_V, i] = other.u[j], other.v[j]


@compiled
def _compare(cell: Record, dry: float, slopes: Record) -> None:
    """Turn the neighbours' values into differences. A shore lends neither velocity nor height."""
    for i in range(LANES):
        depth, u, v = slopes.jump[_DEPTH, i], slopes.jump[_U, i], slopes.jump[_V, i]
        rise = (slopes.jump[_SURFACE, i] + depth) - (cell.bed[i] + cell.depth[i])
        wet = depth > dry + _SHORE * cell.depth[i]
        bank = (not wet) & (cell.depth[i] > dry) & (rise > 0)
        slopes.jump[_SURFACE, i] = 0.0 if bank else rise
        slopes.jump[_DEPTH, i] = depth - cell.depth[i]
        du, dv = u - cell.u[i], v - cell.v[i]
        slopes.jump[_U, i], slopes.jump[_V, i] = du if wet else 0.0, dv if wet else 0.0
        slopes.swiftest[i] = max(slopes.swiftest[i], u * u + v * v)


@compiled
def _fit(side: Record, slopes: Record) -> None:
    for k in range(4):
        for i in range(LANES):
            jump = slopes.jump[k, i]
            slopes.x[k, i] += side.fit_x[i] * jump
            slopes.y[k, i] += side.fit_y[i] * jump
            slopes.down[k, i] = min(slopes.down[k, i], jump)
            slopes.up[k, i] = max(slopes.up[k, i], jump)


@compiled
def _extend(side: Record, slopes: Record) -> None:
    for k in range(4):
        for i in range(LANES):
            change = slopes.x[k, i] * side.arm_x[i] + slopes.y[k, i] * side.arm_y[i]
            slopes.lowest[k, i] = min(slopes.lowest[k, i], change)
            slopes.highest[k, i] = max(slopes.highest[k, i], change)


@compiled
def _narrow(cell: Record, slopes: Record) -> None:
    """Leave thin water a way out: some depth at each side, and a surface above the next one."""
    for i in range(LANES):
        fall, thinning, h = slopes.down[_SURFACE, i], slopes.down[_DEPTH, i], cell.depth[i]
        slopes.down[_DEPTH, i] = max(thinning, -_THINNING * h)
        # On a flat bed the two bounds must agree, or a false slope would appear.
        alike = max(fall, -_THINNING * h - abs(fall - thinning))
        slopes.down[_SURFACE, i] = 0.5 * fall if fall < -1.01 * h else alike


@compiled
def _limit(second_order: bool, slopes: Record) -> None:
    """Keep each side within the range of the neighbours (Barth and Jespersen, 1989)."""
    most = 1.0 if second_order else 0.0
    for k in range(4):
        for i in range(LANES):
            scale = min(slopes.down[k, i] / slopes.lowest[k, i], most)
            scale = min(slopes.up[k, i] / slopes.highest[k, i], scale)
            slopes.x[k, i] *= scale
            slopes.y[k, i] *= scale


@compiled
def _predict(cell: Record, forcing: Record, method: Method, slopes: Record) -> None:
    """Move the centre half a step ahead, and bound the speed by the Riemann invariants around."""
    g, lead = method.g, 0.5 if method.second_order else 0.0
    for i in range(LANES):
        dt, half = slopes.dt[i], lead * slopes.dt[i]
        h, u, v, f = cell.depth[i], cell.u[i], cell.v[i], forcing.coriolis[i]
        ux, uy, vx, vy = slopes.x[_U, i], slopes.y[_U, i], slopes.x[_V, i], slopes.y[_V, i]
        spreading = u * slopes.x[_DEPTH, i] + v * slopes.y[_DEPTH, i] + h * (ux + vy)
        middle = max(h + half * (forcing.rain[i] - spreading), 0.0)
        middle = middle if h > method.dry else h
        slopes.u[i] = u - half * (u * ux + v * uy + g * slopes.x[_SURFACE, i] - f * v)
        slopes.v[i] = v - half * (u * vx + v * vy + g * slopes.y[_SURFACE, i] + f * u)
        sliding = -dt * g * slopes.down[_SURFACE, i] * cell.crowding[i]
        waves = 2 * np.sqrt(g * (h + slopes.up[_DEPTH, i]))
        top_speed = np.sqrt(slopes.swiftest[i]) + waves + 4 * sliding
        if dt > 0:
            cell.middle[i], cell.top_speed[i] = middle, top_speed
    if method.resisted:
        for i in range(LANES):
            u, v, half = slopes.u[i], slopes.v[i], lead * slopes.dt[i]
            braking = half * cell.drag[i] * np.sqrt(u * u + v * v) / max(cell.depth[i], method.dry)
            kept = 2 / (1 + np.sqrt(1 + 4 * braking))
            slopes.u[i], slopes.v[i] = kept * u, kept * v


@compiled
def _trace(cell: Record, side: Record, trace: Record, method: Method, slopes: Record) -> None:
    for i in range(LANES):
        x, y, nx, ny, middle = side.arm_x[i], side.arm_y[i], side.nx[i], side.ny[i], cell.middle[i]
        surface = (cell.bed[i] + middle) + (slopes.x[_SURFACE, i] * x + slopes.y[_SURFACE, i] * y)
        depth = middle + (slopes.x[_DEPTH, i] * x + slopes.y[_DEPTH, i] * y)
        u = slopes.u[i] + (slopes.x[_U, i] * x + slopes.y[_U, i] * y)
        v = slopes.v[i] + (slopes.x[_V, i] * x + slopes.y[_V, i] * y)
        surface -= min(depth, 0.0)
        depth = max(depth, 0.0) if cell.depth[i] > method.dry else 0.0
        normal = u * nx + v * ny
        # More than any exact Riemann problem could draw from this side.
        demand = depth * (max(normal, 0.0) + 0.5 * np.sqrt(method.g * depth))
        slopes.demand[i] += side.length[i] * demand
        if slopes.dt[i] > 0:
            trace.surface[i], trace.depth[i], trace.supply[i] = surface, depth, demand
            trace.normal[i], trace.along[i] = normal, v * nx - u * ny


@compiled
def _ration(cell: Record, traces: Records, slopes: Record) -> None:
    """Share the cell's water among its sides, so that no step can take more than there is."""
    for i in range(LANES):
        dt = slopes.dt[i]
        share = cell.depth[i] / max(dt * cell.inverse_volume[i] * slopes.demand[i], TINY)
        slopes.demand[i] = min(share, 1 / TINY) if dt > 0 else 1.0
    for row in range(len(traces)):
        trace = traces[row]
        for i in range(LANES):
            trace.supply[i] *= slopes.demand[i]
