"""The boundary faces.

The water at an open face is joined to the water inside by the one wave that can run inwards. So a
condition takes effect where that wave exists, and a supercritical outflow ignores it. Entering
water also needs its velocity along the face, and its level too if it is supercritical (Chenin,
1980, IV.2.e). Velocities here are along the outward normal.
"""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Record, Records, kahan_add
from fvkit._explicit.shallow.records import Method
from fvkit._explicit.shallow.riemann import wave_curve
from fvkit._jit.compiler import no_refcount
from fvkit._jit.loops import rolled

# The kinds after NORMAL_DEPTH impose data. A WEIR, or a thin WALL, is inside the mesh.
WALL, OUTFLOW, NORMAL_DEPTH, WEIR, LEVEL, DISCHARGE, VELOCITY, RADIATION = range(8)
UNSET = 1.0  # an invariant that is still to be taken from the water inside

# `cell`, `side`, `twin` and `exterior` are places. A `level` that is not given is -inf. `total` is
# the inflow of the face's whole group, and `inflow` its own part, per unit of length, like its last
# `outflow`. Beyond an outlet the bed falls by `slope`, and sends in the `invariant` u - 2 c.
BOUNDARY_FACE = np.dtype(
    [(name, np.int64) for name in ("kind", "cell", "side", "twin", "exterior")]
    + [(name, float) for name in ("level", "incoming", "normal", "along", "total", "inflow")]
    + [(name, float) for name in ("outflow", "slope", "invariant")]
    + [(name, float) for name in ("nx", "ny", "length", "entered", "lost")]
)
# Bounds on the slope beyond an Outflow, in friction slopes, so that still water is not drained.
_STEEPEST, _UNKNOWN_SLOPE = 3.0, 1.5


@no_refcount
def share_discharge(faces: Records, group: Indices, cells: Records, g: float) -> None:
    """Share a discharge over its `group` of faces at one Froude number, under one level."""
    total, lowest, area, moment, imposed = faces[group[0]].total, np.inf, 0.0, 0.0, -np.inf
    for k in rolled(len(group)):
        face = faces[group[k]]
        depth, bed, _, _ = _water(cells, face.cell)
        lowest, imposed = min(lowest, bed), max(imposed, face.level)
        area, moment = area + face.length * depth, moment + face.length * depth * (bed + depth)
    level = moment / area if area > 0 else lowest
    if lowest < imposed and _critical_flow(faces, group, cells, imposed, g) < total:
        level = imposed
    elif _critical_flow(faces, group, cells, level, g) < total:
        level = _critical_level(faces, group, cells, lowest, total, g)
    capacity = _critical_flow(faces, group, cells, level, g)
    for k in rolled(len(group)):
        face = faces[group[k]]
        depth = max(level - _water(cells, face.cell)[1], 0.0)
        face.inflow = total * depth * np.sqrt(g * depth) / capacity if capacity > 0 else 0.0


@no_refcount
def _critical_flow(faces: Records, group: Indices, cells: Records, level: float, g: float) -> float:
    flow = 0.0
    for k in rolled(len(group)):
        face = faces[group[k]]
        depth = max(level - _water(cells, face.cell)[1], 0.0)
        flow += face.length * depth * np.sqrt(g * depth)
    return flow


@no_refcount
def _critical_level(
    faces: Records, group: Indices, cells: Records, lowest: float, total: float, g: float
) -> float:
    narrowest = np.inf
    for k in rolled(len(group)):
        narrowest = min(narrowest, faces[group[k]].length)
    low = lowest
    high = lowest + max(((total / narrowest) ** 2 / g) ** (1 / 3), 1e-15 * abs(lowest))
    for _ in rolled(24):  # it only sets the shares, whose sum is exact all the same
        level = 0.5 * (low + high)
        enough = _critical_flow(faces, group, cells, level, g) >= total
        low, high = (low, level) if enough else (level, high)
    return high


@no_refcount
def _water(cells: Records, place: int) -> tuple[float, float, float, float]:
    cell, i = cells[place // LANES], place % LANES
    return cell.depth[i], cell.bed[i], cell.u[i], cell.v[i]


@no_refcount
def boundary_speeds(faces: Records, cells: Records, g: float) -> tuple[float, float, int]:
    """The open faces' greatest Courant rate and wave speed, and the place of the rate's cell."""
    greatest, fastest, where = 0.0, 0.0, 0
    for index in rolled(len(faces)):
        face = faces[index]
        if face.kind > NORMAL_DEPTH:
            depth, bed, u, v = _water(cells, face.cell)
            h, normal = _open_state(face, depth, u * face.nx + v * face.ny, bed, g)
            speed = abs(normal) + np.sqrt(g * h) if h > 0 else 0.0
            rate = speed * cells[face.cell // LANES].inverse_length[face.cell % LANES]
            fastest = max(fastest, speed)
            if rate > greatest:
                greatest, where = rate, face.cell
    return greatest, fastest, where


@no_refcount
def fill_exterior(
    faces: Records, cells: Records, own: Records, sides: Records, method: Method
) -> None:
    """Set the exterior cells beyond the `faces` of one block, which has the sides `own`."""
    for index in rolled(len(faces)):
        face = faces[index]
        block, i = face.cell // LANES, face.cell % LANES
        depth, bed, u, v = _water(cells, face.cell)
        side, normal = sides[face.side // LANES], u * face.nx + v * face.ny
        if face.kind == WALL:
            u, v = u - 2 * normal * face.nx, v - 2 * normal * face.ny
        elif face.kind > WEIR and len(own) == 2 and normal**2 < 0.25 * method.g * depth:
            # Extrapolation is stable in 1D, and accurate well away from critical flow.
            depth, bed, u, v = _extrapolated(cells, face.cell, own, 2.0 * side.arm_x[i], method.dry)
        elif depth > method.dry and face.kind != WEIR:
            # The surface may follow the bed as far as friction holds it, as in uniform flow.
            # Free extrapolation is unstable on triangles.
            x, y = side.arm_x[i], side.arm_y[i]
            drag = cells[block].drag[i]
            held = 2 * drag * np.hypot(u, v) * abs(u * x + v * y) / (method.g * depth)
            deepening, rise = _trend(cells, face.cell, own, x, y)
            # The depth is carried downstream only: against the flow it would feed back.
            deepening = min(max(deepening, -held, -0.5 * depth), held) if normal > 0 else 0.0
            depth, bed = depth + deepening, bed + min(max(rise, -held), held) - deepening
        outer, j = cells[face.exterior // LANES], face.exterior % LANES
        outer.depth[j], outer.bed[j], outer.u[j], outer.v[j] = depth, bed, u, v


@no_refcount
def _extrapolated(
    cells: Records, place: int, sides: Records, x: float, dry: float
) -> tuple[float, float, float, float]:
    """The water at x from the centre of a 1D cell, or the cell's own beside a bore or a shore."""
    own, i = _water(cells, place), place % LANES
    inner = sides[0] if sides[0].fit_x[i] != 0 else sides[1]
    other, weight = _water(cells, np.int64(inner.neighbour[i])), inner.fit_x[i] * x
    depth = own[0] + weight * (other[0] - own[0])
    if min(own[0], depth) <= dry or abs(other[0] - own[0]) > 0.1 * own[0]:
        return own
    return depth, own[1] + weight * (other[1] - own[1]), own[2] + weight * (other[2] - own[2]), 0.0


@no_refcount
def _trend(cells: Records, place: int, sides: Records, x: float, y: float) -> tuple[float, float]:
    """How much deeper the water is, and higher the bed, at (x, y) from a cell's centre."""
    own, i, deepening, rise = _water(cells, place), place % LANES, 0.0, 0.0
    for row in rolled(len(sides)):
        side = sides[row]
        other = _water(cells, np.int64(side.neighbour[i]))
        weight = side.fit_x[i] * x + side.fit_y[i] * y
        deepening += weight * (other[0] - own[0])
        rise += weight * (other[1] - own[1])
    return deepening, rise


@no_refcount
def boundary_fluxes(
    faces: Records,
    cell: Record,
    traces: Records,
    dt: Floats,
    g: float,
    outflows: Record,
    fluxes: Floats,
) -> None:
    """Add what leaves through the boundary `faces` of a block to its `outflows`, and sum it."""
    for index in rolled(len(faces)):
        face = faces[index]
        trace, i = traces[face.side // LANES], face.side % LANES
        if dt[i] == 0:
            continue
        depth, normal, along = trace.depth[i], trace.normal[i], trace.along[i]
        mass, push = 0.0, depth * normal * (max(normal, 0.0) + np.sqrt(g * depth))
        reach = face.kind == OUTFLOW and cell.drag[i] > 0
        # A free outflow is a wall to entering water, which would feed on itself.
        if face.kind != WALL and (face.kind != OUTFLOW or normal > 0 or reach):
            if reach:
                h, u = _into_reach(face, depth, normal, cell.drag[i], dt[i], g)
            else:
                if face.kind == NORMAL_DEPTH:  # where friction balances the slope
                    froude = np.sqrt(face.slope / cell.drag[i])
                    face.normal = max(normal + 2 * np.sqrt(g * depth), 0.0) * froude / (2 + froude)
                h, u = _open_state(face, depth, normal, trace.surface[i] - depth, g)
            mass = min(h * u, trace.supply[i])
            if face.kind == WEIR:  # both sides must agree to the bit
                beyond = traces[face.twin // LANES].supply[face.twin % LANES]
                mass = max(min(-face.inflow, trace.supply[i]), -beyond)
            face.outflow = mass
            if len(fluxes):
                fluxes[face.side // LANES, i] = face.length * mass
            push = mass * u + 0.5 * g * (h - depth) * (h + depth)
            along = face.along if mass < 0 else along
            cell.top_speed[i] = max(cell.top_speed[i], np.hypot(u, along) + 2 * np.sqrt(g * h))
            kahan_add(face, -dt[i] * face.length * mass)
        outflows.volume[i] += face.length * mass
        outflows.x[i] += face.length * (push * face.nx - mass * along * face.ny)
        outflows.y[i] += face.length * (push * face.ny + mass * along * face.nx)


@no_refcount
def _into_reach(
    face: Record, h: float, u: float, drag: float, dt: float, g: float
) -> tuple[float, float]:
    """The water at an `Outflow` with friction, beyond which the reach goes on uniformly.

    The incoming invariant obeys its own equation there, ``R_t = g (slope - friction slope)``. Taken
    from the last cell, it would gain that cell's errors for ever, and dam the river.
    """
    c = np.sqrt(g * h)
    leaving, invariant = max(u + 2 * c, 0.0), face.invariant
    if u >= c or leaving == 0:
        face.invariant = min(u - 2 * c, 0.0)
        return (h, u) if leaving else (0.0, 0.0)
    invariant = u - 2 * c if invariant == UNSET else invariant
    invariant = min(max(invariant, -leaving), -leaving / 3)  # from a wall to a free overfall
    u, c = 0.5 * (leaving + invariant), 0.25 * (leaving - invariant)
    friction = drag * (u / c) ** 2
    slope = min(face.slope, _STEEPEST * friction) if face.slope else _UNKNOWN_SLOPE * friction
    stiffness = drag * u * (1 + u / c) / (c * c)
    face.invariant = min(invariant + dt * g * (slope - friction) / (1 + dt * g * stiffness), 0.0)
    return c * c / g, u


@no_refcount
def _open_state(face: Record, h: float, u: float, bed: float, g: float) -> tuple[float, float]:
    """The depth and velocity at a face, from those just inside."""
    if face.kind == OUTFLOW:
        return h, u
    u, given = u if h > 0 else 0.0, max(face.level - bed, 0.0)
    if face.kind == LEVEL:
        return _at_level(h, u, given, g)
    if face.kind == RADIATION:
        return _radiating(h, u, given, max(face.incoming - bed, 0.0), g)
    inflow = face.inflow if face.kind in (DISCHARGE, WEIR) else -given * face.normal
    if given > 0 and inflow > given * np.sqrt(g * given):
        # A jet enters as given, unless the water inside pushes harder and drowns it.
        depth, speed = _at_inflow(h, u, inflow, g)
        if depth * speed**2 + 0.5 * g * depth**2 <= inflow**2 / given + 0.5 * g * given**2:
            return given, -inflow / given
    if face.kind in (VELOCITY, NORMAL_DEPTH):
        return _at_velocity(h, u, face.normal, g)
    return _at_inflow(h, u, inflow, g) if inflow > 0 else _at_withdrawal(h, u, -inflow, g)


@no_refcount
def _joined(depth: float, h: float, u: float, g: float) -> tuple[float, float]:
    """The velocity at a `depth` that one wave joins to (h, u), and its derivative by the depth."""
    lost, slope = wave_curve(depth, h, g)
    return u - lost, -slope


@no_refcount
def _free(h: float, u: float, g: float) -> tuple[float, float]:
    """The greatest outflow, as over the edge of a fall."""
    critical = max(u + 2 * np.sqrt(g * h), 0.0) / 3
    return (h, u) if u >= critical else (critical**2 / g, critical)


@no_refcount
def _reached(depth: float, speed: float, h: float, u: float, g: float) -> tuple[float, float]:
    """The state behind the wave, if the wave can run inwards at all."""
    if depth > h:
        return (h, u) if depth * speed >= h * u else (depth, speed)
    return _free(h, u, g) if speed >= np.sqrt(g * depth) else (depth, speed)


@no_refcount
def _at_level(h: float, u: float, depth: float, g: float) -> tuple[float, float]:
    critical = -np.sqrt(g * depth)
    if h == 0:
        return depth, critical
    speed = _joined(depth, h, u, g)[0]
    return (depth, critical) if speed < critical else _reached(depth, speed, h, u, g)


@no_refcount
def _at_velocity(h: float, u: float, speed: float, g: float) -> tuple[float, float]:
    if h == 0:
        return 0.0, 0.0
    depth = min(max(np.sqrt(g * h) + 0.5 * (u - speed), 0.0) ** 2 / g, h)
    if speed < u:
        depth = _deepened(h, h, u, speed, 0.0, g)
    return _reached(depth, speed, h, u, g)


@no_refcount
def _at_inflow(h: float, u: float, inflow: float, g: float) -> tuple[float, float]:
    depth = inflow ** (2 / 3) / g ** (1 / 3)  # critical
    if h > 0:
        depth = _deepened(depth, h, u, 0.0, inflow, g)
    return depth, -inflow / depth


@no_refcount
def _deepened(depth: float, h: float, u: float, speed: float, inflow: float, g: float) -> float:
    """Raise `depth` until the velocity is ``speed - inflow / depth``, by Newton's method."""
    for _ in rolled(200):
        velocity, slope = _joined(depth, h, u, g)
        change = (velocity - speed + inflow / depth) / (inflow / depth / depth - slope)
        if not change > 1e-15 * depth:  # the function is convex, so the steps never overshoot
            break
        depth += change
    return depth


@no_refcount
def _at_withdrawal(h: float, u: float, outflow: float, g: float) -> tuple[float, float]:
    depth, speed = _free(h, u, g)
    if outflow >= depth * speed:
        return depth, speed
    depth = _at_velocity(h, u, 0.0, g)[0]
    for _ in rolled(60):
        velocity, slope = _joined(depth, h, u, g)
        change = (depth * velocity - outflow) / (velocity + depth * slope)
        if not change > 1e-15 * depth:
            break
        depth -= change
    return depth, outflow / depth


@no_refcount
def _radiating(h: float, u: float, still: float, wave: float, g: float) -> tuple[float, float]:
    """Join the simple wave of depth `wave` that runs inwards over water of depth `still`."""
    c, outer_c = np.sqrt(g * h), np.sqrt(g * wave)
    outer_u = 2 * (np.sqrt(g * still) - outer_c)
    leaving, entering = u + 2 * c, outer_u - 2 * outer_c
    speed, celerity = 0.5 * (leaving + entering), 0.25 * (leaving - entering)
    if h > 0 and (u >= c or speed >= max(celerity, 0.0) or wave == 0):
        return _free(h, u, g)
    if h == 0 or speed <= -celerity or celerity <= 0:
        depth, speed = _free(wave, -outer_u, g)
        return depth, -speed
    return celerity**2 / g, speed
