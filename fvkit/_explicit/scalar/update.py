"""How a block's outflows become its new values, and the range that those must keep."""

from typing import NamedTuple

from fvkit._arguments import Floats
from fvkit._explicit.scalar.blocks import Record
from fvkit._jit.compiler import inlined, no_refcount
from fvkit._jit.simd import Vector

# Values this small are set to zero: a front's tail would otherwise fill with slow subnormals.
_NEGLIGIBLE = 1e-280


class Limits(NamedTuple):
    """The range to which states are clipped, and the one that new values must stay in."""

    clip_low: float
    clip_high: float
    low: float
    high: float


@inlined
def clip(u: Vector, limits: Limits) -> Vector:
    """Rounding must not take u to where the flux is undefined, as u**1.5 is below zero."""
    return min(max(u, limits.clip_low), limits.clip_high)


@no_refcount
def update(
    block: Record,
    old: Floats,
    new: Floats,
    dt: float,
    inverse_capacities: Floats,
    outflows: Floats,
    limits: Limits,
    again: bool,
    averaged: bool,
) -> bool:
    """Euler's step from the `old` values, or `again` from the `new` ones in a later stage.

    Heun's second stage is `averaged` with the old values. Returns whether all are in range.
    """
    old, new, inverses = old[block.start :], new[block.start :], inverse_capacities[block.start :]
    inside = True
    if not again:
        for i in range(len(outflows)):
            inside &= _store(new, i, old[i] - dt * inverses[i] * outflows[i], limits)
        return inside
    for i in range(len(outflows)):
        change = dt * inverses[i] * outflows[i]
        value = 0.5 * (old[i] + new[i] - change) if averaged else new[i] - change
        inside &= _store(new, i, value, limits)
    return inside


@no_refcount
def _store(new: Floats, i: int, value: float, limits: Limits) -> bool:
    new[i] = 0.0 if abs(value) < _NEGLIGIBLE else value
    return (value >= limits.low) & (value <= limits.high)  # which a NaN is not
