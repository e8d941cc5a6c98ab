"""A reaction's step and its control, each in one pass over the cells.

Sums and extremes are kept for each place in a chunk, so that the loops vectorise. Rates that
are the same in all cells may be given for just one chunk.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats
from fvkit._jit.compiler import compiled, no_refcount
from fvkit._jit.programs import CHUNK, Program, load, run

TALLIES = 4
EXTREMES = 5


class Decay(NamedTuple):
    """The shares that outlast a step: of what was there, and of what is added meanwhile."""

    old: Floats
    added: Floats


@compiled
def react(
    source: Program | None,
    rates: Floats,
    decay: Decay | None,
    dt: float,
    weights: Floats,
    u: Floats,
    out: Floats,
    tallies: Floats,
) -> None:
    """Add ``dt * rates``, times the `source` by the midpoint rule if there is one, and decay.

    The `tallies` get the gains and the losses by the source, and then those by decay.
    """
    for start in range(0, len(u), CHUNK):
        old, new = u[start : start + CHUNK], out[start : start + CHUNK]
        factors, sizes, added = rates[start % len(rates) :], weights[start:], tallies[TALLIES]
        if source is None:
            for i in range(len(old)):
                added[i] = dt * factors[i]
        else:
            growth, middle = source.registers[source.result], source.registers[0]
            _run_at(source, start, old)
            for i in range(len(old)):
                middle[i] = old[i] + dt / 2 * (growth[i] * factors[i])
            run(source)
            for i in range(len(old)):  # a NaN must show, wherever it arose
                added[i] = dt * (growth[i] * factors[i]) + 0 * middle[i]
        _tally(added[: len(old)], sizes, tallies[0], tallies[1])
        if decay is None:
            for i in range(len(old)):
                new[i] = old[i] + added[i]
        else:
            kept, also = decay.old[start % len(decay.old) :], decay.added[start % len(decay.old) :]
            for i in range(len(old)):
                new[i] = old[i] * kept[i] + added[i] * also[i]
                added[i] = new[i] - old[i] - added[i]
            _tally(added[: len(old)], sizes, tallies[2], tallies[3])


@compiled
def survey(
    source: Program, rates: Floats, u: Floats, dt: float, nudge: float, pivot: float, out: Floats
) -> None:
    """See how the growth of u changes with a `nudge` towards the `pivot`, and over a time `dt`.

    The rows of `out` get its greatest size, its greatest rise and fall along the nudge, its
    greatest change over `dt`, and a NaN if the nudge finds values that are not finite.
    """
    largest, rise, fall, change, check, first = out[0], out[1], out[2], out[3], out[4], out[5]
    growth, moved = source.registers[source.result], source.registers[0]
    for start in range(0, len(u), CHUNK):
        old, factors = u[start : start + CHUNK], rates[start % len(rates) :]
        _run_at(source, start, old)
        for i in range(len(old)):
            first[i] = growth[i] * factors[i]
            moved[i] = old[i] + (-nudge if old[i] > pivot else nudge)
        run(source)
        for i in range(len(old)):
            gain = (growth[i] * factors[i] - first[i]) * (-1.0 if old[i] > pivot else 1.0)
            rise[i], fall[i] = _more(rise[i], gain), _more(fall[i], -gain)
            check[i] += 0 * gain
        for i in range(len(old)):
            moved[i], largest[i] = old[i] + dt * first[i], _more(largest[i], abs(first[i]))
        run(source)
        for i in range(len(old)):
            gain = abs(growth[i] * factors[i] - first[i])
            change[i] = _more(change[i], gain if gain == gain else np.inf)


@no_refcount
def _more(one: float, other: float) -> float:
    return other if other > one else one


@no_refcount
def _run_at(source: Program, start: int, u: Floats) -> None:
    load(source, start)
    argument = source.registers[0]
    for i in range(len(u)):
        argument[i] = u[i]
    run(source)


@no_refcount
def _tally(changes: Floats, sizes: Floats, gains: Floats, losses: Floats) -> None:
    for i in range(len(changes)):
        amount = changes[i] * sizes[i]
        gains[i] += 0.0 if amount < 0 else amount  # which keeps a NaN
        losses[i] += amount if amount < 0 else 0.0
