"""What crosses the sides of a block. Each face is solved from both sides, as in shallow water."""

import numpy as np

from fvkit._arguments import Floats
from fvkit._explicit.blocks.records import LANES, TINY, Record, Records, kahan_add
from fvkit._explicit.system.prefetch import fetch_a_little
from fvkit._explicit.system.records import CLOSED, WALL, BoundaryArrays, Method
from fvkit._jit.compiler import no_refcount
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.simd import splat, where
from fvkit._jit.table_callbacks import call_tables


@no_refcount
def set_outside(
    boundary: BoundaryArrays,
    block: int,
    values: Floats,
    sides: Records,
    method: Method,
    at_sides: bool,
    around: Floats,
) -> None:
    """Put the state beyond each boundary face into `around`.

    `at_sides` says that it already has the traces inside, which a wall then mirrors. What an open
    side does not impose is the cell's mean: its trace would make incoming waves downwind.
    """
    count = method.unknowns
    for index in range(boundary.starts[block], boundary.starts[block + 1]):
        face, outer = boundary.faces[index], boundary.outer[index]
        table, i = around[face.row], face.lane
        if face.kind != WALL or not at_sides:
            for k in rolled(count):
                table[k, i] = values[k, i] if np.isnan(outer[k]) else outer[k]
        if face.kind == WALL:
            nx, ny = sides[face.row].nx[i], sides[face.row].ny[i]
            for vector in rolled(len(boundary.vectors)):
                x, y = boundary.vectors[vector, 0], boundary.vectors[vector, 1]
                twice = 2 * (table[x, i] * nx + (table[y, i] * ny if y >= 0 else 0.0))
                table[x, i] -= twice * nx
                if y >= 0:
                    table[y, i] -= twice * ny
        elif at_sides and not method.riemann:
            k = count + method.coefficients
            slowest, fastest = -table[k + 1, i], -table[k, i]  # along the outside's normal
            table[k, i], table[k + 1, i] = min(slowest, outer[k]), max(fastest, outer[k + 1])


@no_refcount
def hll(
    own: Floats, other: Floats, normal: Floats, method: Method, spare: Floats, out: Floats
) -> None:
    """Harten, Lax and van Leer's flux (1983) with Davis's speeds (1988), or Rusanov's (1961)."""
    beyond, left, right = spare[0], own, other
    call_tables(method.flux, own, own, normal, out)
    call_tables(method.flux, other, other, normal, beyond)
    if method.conserved:
        left, right = spare[1], spare[2]
        call_tables(method.conserved, own, own, normal, left)
        call_tables(method.conserved, other, other, normal, right)
    waves = method.unknowns + method.coefficients
    for i in vectors(LANES):
        back = min(min(own[waves][i], -other[waves + 1][i]), -TINY)
        forth = max(max(own[waves + 1][i], -other[waves][i]), TINY)
        if method.rusanov:
            forth = max(forth, -back)
            back = -forth
        per_width = 1 / (forth - back)
        for k in rolled(method.unknowns):
            jump = (back * forth) * (right[k][i] - left[k][i])
            out[k][i] = ((forth * out[k][i] - back * beyond[k][i]) + jump) * per_width


@no_refcount
def count_boundary_fluxes(
    boundary: BoundaryArrays, block: int, sides: Records, steps: Floats, fluxes: Floats
) -> None:
    """Stop the `fluxes` through closed faces, and add the rest to the accounts and sections."""
    for index in range(boundary.starts[block], boundary.starts[block + 1]):
        face = boundary.faces[index]
        exposure = steps[face.lane] * sides[face.row].length[face.lane]
        for k in rolled(boundary.accounts.shape[1]):
            if face.kind == CLOSED:
                fluxes[face.row, k, face.lane] = 0.0
            kahan_add(boundary.accounts[index, k], -exposure * fluxes[face.row, k, face.lane])
    for index in range(boundary.watch_starts[block], boundary.watch_starts[block + 1]):
        face = boundary.watched[index]
        exposure = steps[face.lane] * sides[face.row].length[face.lane]
        for k in rolled(boundary.crossed.shape[1]):
            boundary.crossed[index, k] += exposure * fluxes[face.row, k, face.lane]


@no_refcount
def apply_fluxes(
    cell: Record,
    conserved: Floats,
    sides: Records,
    fluxes: Floats,
    steps: Floats,
    share: float,
    count: int,
    out: Floats,
    cursor: Record,
) -> None:
    """Set `out` to the unknowns after this `share` of each lane's step."""
    for i in vectors(LANES):
        ratio = share * steps[i] * cell.inverse_volume[i]
        for k in rolled(count):
            fetch_a_little(cursor)
            outflow = splat(0.0)
            for row in rolled(len(sides)):
                outflow += sides[row].length[i] * fluxes[row, k][i]
            new = conserved[k][i] - where(ratio > 0, ratio * outflow, 0.0)
            out[k][i] = where(abs(new) < TINY, 0.0, new)
