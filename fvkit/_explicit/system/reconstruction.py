"""The state at each side of a cell, half a step ahead (MUSCL-Hancock; van Leer, 1984)."""

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, TINY, Record, Records
from fvkit._explicit.system.fluxes import apply_fluxes
from fvkit._explicit.system.prefetch import fetch_a_little
from fvkit._explicit.system.records import Method
from fvkit._jit.compiler import no_refcount
from fvkit._jit.loops import rolled, vectors
from fvkit._jit.simd import gather, splat, where
from fvkit._jit.table_callbacks import call_tables

_KEPT = 0.5  # the share of a positive variable that the predictor must leave


@no_refcount
def gather_rows(tables: Floats, places: Indices, count: int, out: Floats, cursor: Record) -> None:
    """Copy the first `count` variables at some `places` of the `tables` into the lanes of one."""
    first = tables[0]
    for i in vectors(LANES):
        fetch_a_little(cursor)
        at = gather(places, i, LANES, len(first) * LANES)
        for k in rolled(count):
            out[k][i] = first[k][at]


@no_refcount
def extrapolate(
    cell: Record, values: Floats, sides: Records, around: Floats, count: int, cursor: Record
) -> None:
    """Replace the neighbours' values, `around`, with the cell's own at its sides.

    Each stays within the range of the neighbours (Barth and Jespersen, 1989).
    """
    for k in rolled(count):
        for i in vectors(LANES):
            fetch_a_little(cursor)
            own, x, y, down, up = values[k][i], splat(0.0), splat(0.0), splat(0.0), splat(0.0)
            for row in rolled(len(sides)):
                side, jump = sides[row], around[row, k][i] - own
                x, y = x + side.fit_x[i] * jump, y + side.fit_y[i] * jump
                down, up = min(down, jump), max(up, jump)
            lowest, highest = splat(-TINY), splat(TINY)
            for row in rolled(len(sides)):
                side = sides[row]
                around[row, k][i] = change = x * side.arm_x[i] + y * side.arm_y[i]
                lowest, highest = min(lowest, change), max(highest, change)
            below = down * highest > up * lowest  # is the tighter bound; this spares a division
            scale = min(where(below, down, up) / where(below, lowest, highest), cell.slope[i])
            for row in rolled(len(sides)):
                around[row, k][i] = own + scale * around[row, k][i]


@no_refcount
def predict(
    cell: Record,
    conserved: Floats,
    values: Floats,
    sides: Records,
    traces: Floats,
    steps: Floats,
    method: Method,
    around: Floats,
    fluxes: Floats,
    spare: Floats,
    cursor: Record,
) -> None:
    """Move the values at the sides half a step ahead, by their own fluxes, into the `traces`."""
    count, middle = method.unknowns, spare[0]
    for row in rolled(len(sides)):
        for k in rolled(method.coefficients):
            for i in vectors(LANES):
                around[row, count + k][i] = traces[row, count + k][i]
        call_tables(method.flux, around[row], values, sides[row].nx, fluxes[row])
    apply_fluxes(cell, conserved, sides, fluxes, steps, 0.5, count, middle, cursor)
    if method.primitive:
        call_tables(method.primitive, middle, values, sides[0].nx, spare[1])
        middle = spare[1]
    for i in vectors(LANES):
        # A cell that is being emptied has no velocity to speak of half a step ahead.
        sloped, due = cell.slope[i] > 0, steps[i] > 0
        for k in rolled(count):
            if method.positive >> k & 1:
                sloped &= middle[k][i] > _KEPT * values[k][i]
        for k in rolled(count):
            own, positive = values[k][i], method.positive >> k & 1
            change = middle[k][i] - own
            for row in rolled(len(sides)):
                now = around[row, k][i]
                ahead = max(now + change, _KEPT * now) if positive else now + change
                traces[row, k][i] = where(due, where(sloped, ahead, own), traces[row, k][i])


@no_refcount
def renew(source: Floats, count: int, steps: Floats, traces: Floats) -> None:
    """Copy `count` rows. A lane whose step is zero is in the middle of a longer one, and waits."""
    for k in rolled(count):
        for i in vectors(LANES):
            traces[k][i] = where(steps[i] > 0, source[k][i], traces[k][i])
