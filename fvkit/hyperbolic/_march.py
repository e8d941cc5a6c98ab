"""The explicit time step.

Each face's flux is computed once and each cell sums its own faces in a fixed order, so the scheme
is conservative and the result does not depend on the number of threads.
"""

import numpy as np

from fvkit._arguments import Floats
from fvkit._compiled import compiled, prange, threaded
from fvkit.hyperbolic._fluxes import Formula, face_fluxes
from fvkit.hyperbolic._limiters import Reconstruction, reconstruct
from fvkit.hyperbolic._native import BLOCK
from fvkit.hyperbolic._stencil import Slopes, Spans, Stencil
from fvkit.hyperbolic._waves import Waves

# Values this small are set to zero: a front's tail would otherwise fill with slow subnormals.
_NEGLIGIBLE = 1e-280
# A table, because a branch on the side of a face could not be predicted.
_SIGNS = np.array([1.0, -1.0])


@threaded
def march(
    count: int,
    dt: float,
    buffers: Floats,
    current: int,
    limits: Floats,
    stencil: Stencil,
    spans: Spans,
    slopes: Slopes,
    weights: Floats,
    rates: Floats,
    divergences: Floats,
    waves: Waves,
    formula: Formula,
    method: Reconstruction,
    imposed: Floats,
    states: Floats,
    fluxes: Floats,
    entered: Floats,
) -> tuple[int, int]:
    """Take up to `count` steps from row `current` of the `buffers`, and add to what `entered`.

    `limits` holds the range to which states are clipped, and the range that new values must stay
    in. Returns the steps taken and the row of the result. If a step left the range it is not
    counted, and its values are in the next row.
    """
    n_cells, n_inner, n_faces = len(stencil.inverse_capacities), stencil.n_inner, len(fluxes)
    cell_blocks, inner_blocks = -(-n_cells // BLOCK), -(-n_inner // BLOCK)
    face_blocks = inner_blocks - (-(n_faces - n_inner) // BLOCK)
    stages = 2 if len(states) and not method.hancock else 1
    gains, inside = np.empty(n_faces - n_inner), np.empty(cell_blocks, np.bool_)
    clip_low, clip_high, low, high = limits[0], limits[1], limits[2], limits[3]
    for step in range(count):
        old, new = buffers[current], buffers[1 - current]
        for stage in range(stages):
            u = new if stage else old
            if len(states):
                for block in prange(cell_blocks):
                    start = np.int64(block) * BLOCK
                    reconstruct(
                        start, min(start + BLOCK, n_cells), u, dt, stencil, slopes, weights,
                        rates, divergences, waves, method, states,
                    )  # fmt: skip
            for block in prange(face_blocks):
                start, stop = _face_block(np.int64(block), inner_blocks, n_inner, n_faces)
                face_fluxes(
                    start, stop, u, states, clip_low, clip_high, dt, stencil, spans, weights,
                    waves, formula, fluxes,
                )  # fmt: skip
            _impose(imposed, fluxes[n_inner:], dt / stages, stage, gains)
            for block in prange(cell_blocks):
                start = np.int64(block) * BLOCK
                stop = min(start + BLOCK, n_cells)
                inside[block] = _update(
                    start, stop, old, new, stage, dt, stencil, fluxes, low, high
                )
            if not _all(inside):
                return step, current
        for port in range(len(gains)):
            entered[port] += gains[port]
        current = 1 - current
    return count, current


@compiled
def _face_block(block: int, inner_blocks: int, n_inner: int, n_faces: int) -> tuple[int, int]:
    """A block holds inner faces or ports, never both."""
    if block < inner_blocks:
        return block * BLOCK, min((block + 1) * BLOCK, n_inner)
    start = n_inner + (block - inner_blocks) * BLOCK
    return start, min(start + BLOCK, n_faces)


@compiled
def _impose(imposed: Floats, fluxes: Floats, dt: float, stage: int, gains: Floats) -> None:
    for port in range(len(fluxes)):
        fluxes[port] -= imposed[port]
        gains[port] = (gains[port] if stage else 0.0) - dt * fluxes[port]


@compiled
def _update(
    start: int,
    stop: int,
    old: Floats,
    new: Floats,
    stage: int,
    dt: float,
    stencil: Stencil,
    fluxes: Floats,
    low: float,
    high: float,
) -> bool:
    """Euler's step, or Heun's second stage. Returns whether all values are in range, so not NaN."""
    offsets, sides = stencil.offsets[start : stop + 1], stencil.sides
    old, new, inverses = old[start:stop], new[start:stop], stencil.inverse_capacities[start:stop]
    inside = True
    for cell in range(stop - start):
        outflow = 0.0
        for place in range(offsets[cell], offsets[cell + 1]):
            side = sides[np.uint32(place)]
            outflow += _SIGNS[side & np.uint32(1)] * fluxes[side >> np.uint32(1)]
        change = dt * inverses[cell] * outflow
        value = 0.5 * (old[cell] + new[cell] - change) if stage else old[cell] - change
        new[cell] = 0.0 if abs(value) < _NEGLIGIBLE else value
        inside &= (value >= low) & (value <= high)
    return inside


@compiled
def _all(flags: Floats) -> bool:
    return bool(flags.all())
