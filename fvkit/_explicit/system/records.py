"""What the kernels work on.

A table has a row of `LANES` values for each variable. A block's `values` are the variables that are
reconstructed, then the coefficients, and then, if they are others, the conserved unknowns. A side's
`traces` are the variables and coefficients there, and then the slowest and the fastest wave along
its normal, if the flux needs them.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import Records, by_lane

# `rate` is the Courant number for a unit step, and infinite if the state is not admissible.
# `slope` is 1, or 0 where the scheme is of first order.
CELL = by_lane(
    float64="inverse_volume inverse_length least_rate rate slope",
    uint8="level update_level ceiling",
)
OPEN, WALL, CLOSED = range(3)
# A boundary face, at a `row` of its block's sides.
FACE = np.dtype([(name, np.int64) for name in ("row", "lane", "kind")])
# `entered` is a sum, and `lost` the part of it that rounding has dropped.
ACCOUNT = np.dtype([("entered", float), ("lost", float)])


class Method(NamedTuple):
    """The constants of a run. The law's functions are addresses, and zero if it has none."""

    unknowns: int
    coefficients: int
    first_unknown: int  # its row in a table of values
    second_order: bool
    rusanov: bool  # or else HLL, if there is no `riemann`
    positive: int  # a bit for each variable that must be
    flux: int
    speeds: int
    riemann: int
    primitive: int
    conserved: int


class Arrays(NamedTuple):
    """All the arrays of a run."""

    clocks: Records  # just one
    status: Records
    cells: Records
    sides: Records
    rows: Indices  # block b has the sides rows[b]:rows[b + 1]
    values: Floats
    traces: Floats
    speeds: Floats  # of each cell's own state, at each of its sides
    scales: Floats  # a typical size of each unknown, and then of the waves' speed


class BoundaryArrays(NamedTuple):
    """The boundary faces, in the order of their blocks."""

    starts: Indices  # block b has the faces starts[b]:starts[b + 1]
    faces: Records
    outer: Floats  # for each face, the traces outside; NaN for a variable taken from inside
    accounts: Records  # for each face and unknown
    vectors: Indices  # pairs of variables that a wall reflects; the second is -1 in 1D
    fastest: Floats  # the Courant rate and the speed of the outer states
    watch_starts: Indices  # as `starts`, for the faces of sections
    watched: Records
    crossed: Floats  # for each of those and each unknown


class Scratch(NamedTuple):
    """Working space, with an entry for each worker."""

    around: Floats  # a table for each row of sides
    fluxes: Floats  # likewise
    spare: Floats  # three tables, with room for a Jacobian if one is needed
    steps: Floats
    cursors: Records
    queue: Indices
