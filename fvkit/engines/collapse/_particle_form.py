"""The method on rows of signed particles (Brenier, 1981, chapters II and III). 1D is one row."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.engines.collapse import _kernels
from fvkit.engines.collapse._box import Beyond
from fvkit.engines.collapse._kernels import LABEL_SHIFT, RowDomain, band_of, sign_of
from fvkit.engines.collapse._levels import HALF, Levels
from fvkit.engines.collapse._problem import CollapseProblem
from fvkit.engines.collapse._results import Particles
from fvkit.engines.collapse._rows import Rows, joined, jumps, refuse_too_many, stacked
from fvkit.engines.collapse._seeding import Reader, scan, seed
from fvkit.engines.collapse._staircase import Staircase
from fvkit.errors import InputError, StepError, warn
from fvkit.stepping._stepper import Schedule, StateDict

_MAX_LEVELS = 20_000_000
_MAX_ROWS = 50_000
_MAX_PADDING = 5_000_000  # rows beyond a domain that has no boundary
_MAX_CROSSINGS = 1e9  # of the domain in one step; positions would lose too many digits
_DEFAULT_ROWS = 1000
_ROWS_A_STEP = 4  # the fastest level should go at least this far, for rounding not to matter
_SAMPLES_1D, _SAMPLES_2D = 16_384, (256, 1024)


class ParticleForm:
    """Moves each particle at the speed of its level, and then sorts the rows."""

    def __init__(self, problem: CollapseProblem, schedule: Schedule) -> None:
        self._problem, self._box = problem, problem.box
        box, until = problem.box, schedule.until
        self._until, self._n_rows = until, (n_rows := _row_count(problem))
        self._dy = float(box.size[1]) / n_rows if box.dim == 2 else 1.0
        self._scan_x = _scan_positions(problem, n_rows)
        # The middles of the rows, between the two edges whose data go on beyond the domain.
        lines = self._middles(np.arange(-1, n_rows + 1) if box.dim == 2 else np.arange(1))
        read = self._initial_reader(lines)
        scanned = scan(read, self._scan_x, len(lines))
        used = scanned if box.beyond[-1] is Beyond.SPACE or box.dim == 1 else scanned[1:-1]
        self._levels = problem.levels(used, [self._scan_x, lines], until, _MAX_LEVELS)

        speeds = self._fit_step()
        self._padding = 0, 0
        rows = seed(read, self._scan_x, scanned, self._levels)
        if box.dim == 2:
            self._warn_of_short_step(speeds, schedule.dt)
            self._padding = self._padding_rows(float(speeds[1]) * until)
            below = rows.part(0, 1).repeated(self._padding[0])
            above = rows.part(n_rows + 1, n_rows + 2).repeated(self._padding[1])
            rows = stacked([below, rows.part(1, n_rows + 1), above])
        self._place_rows()
        self._label = 0  # the next that is free
        self._climbed = 0.0  # the integral of the velocity along y
        self._outer_rows: dict[int, Rows] = {}
        rows = self._labelled(rows)
        if box.periodic[0]:
            rows = joined(self._labelled(jumps(box.low[0], rows.ends, rows.bases)), rows)
        self._rows = self._collapsed(rows.x, rows.tags, rows.offsets, rows.bases)
        self._impose_boundary(schedule.start)

    def step(self, start: float, end: float) -> Floats:
        self._impose_boundary((start + end) / 2)
        rows, levels, domain, dy = self._rows, self._levels, self._domain, self._dy
        travel = self._problem.travel(start, end)
        moves, shifts = self._displacements(travel, start)
        crossed = np.zeros(4)  # lengths of band, through each side along its axis
        offsets = _kernels.arrivals(rows.tags, rows.offsets, shifts, domain.wraps_y)
        refuse_too_many(offsets[-1])
        bases = _kernels.shift_bases(rows.bases, shifts, domain, crossed[2:])
        moved = np.empty(offsets[-1]), np.empty(offsets[-1], np.int64), offsets, bases
        old = rows.x, rows.tags, rows.offsets
        self._label = _kernels.transport(old, moved, moves, shifts, domain, self._label, crossed)
        self._rows = self._collapsed(*moved)

        # The flux of the far left, and that of the lowest level, go through without any particle.
        through = crossed * levels.step * dy
        far_left = levels.fluxes[0][rows.bases[domain.first_row : domain.end_row]]
        through[:2] += far_left.sum() * travel[0] * dy
        through[2:] += levels.fluxes[-1][0] * travel[-1] * self._box.size[0]
        return through * (1, -1, 1, -1)

    def staircase(self) -> Staircase:
        rows, bottom, below = self._solution()
        treads = np.insert(band_of(rows.tags) + (rows.tags & 1), rows.offsets[:-1], rows.bases)
        return Staircase(rows.x, self._levels.values[treads], rows.offsets, bottom, self._dy, below)

    def particles(self) -> Callable[[], Particles]:
        return partial(_listed, *self._solution(), self._dy, self._levels)

    def memory(self) -> StateDict:
        counters = np.array([self._label, self._climbed, *self._padding], float)
        return self._rows.memory() | {"levels": self._levels.memory(), "counters": counters}

    def restore(self, memory: StateDict) -> None:
        self._levels, self._rows = self._levels.restored(memory["levels"]), Rows.restored(memory)
        label, self._climbed, below, above = memory["counters"].tolist()
        self._label, self._padding = int(label), (int(below), int(above))
        self._outer_rows.clear()
        speeds = self._fit_step()
        if self._box.dim == 2:
            self._widen(self._padding_rows(float(speeds[1]) * self._until))
        self._place_rows()

    def _widen(self, padding: tuple[int, int]) -> None:
        """Repeat the outermost rows, for a run that goes on longer than was first planned."""
        if (more := padding[0] - self._padding[0]) > 0:
            rows, n = self._rows, len(self._rows.bases)
            below, above = (self._labelled(rows.part(j, j + 1).repeated(more)) for j in (0, n - 1))
            self._rows, self._padding = stacked([below, rows, above]), padding

    def _place_rows(self) -> None:
        self._domain = self._domain_of(self._n_rows)
        self._row_y = self._middles(np.arange(-self._padding[0], self._n_rows + self._padding[1]))

    def _solution(self) -> tuple[Rows, float, int]:
        """The rows, bar those of Dirichlet data; the domain's bottom; and the rows under it."""
        if self._box.dim == 1:
            return self._rows, -0.5, 0
        bottom = float(self._box.low[1])
        if self._box.beyond[2] is Beyond.SPACE:
            return self._rows, bottom, self._padding[0]
        return self._rows.part(self._domain.first_row, self._domain.end_row), bottom, 0

    def _displacements(self, travel: Floats, t: float) -> tuple[Floats, Indices]:
        """How far each band goes along x, and by how many rows."""
        slopes = self._levels.slopes
        reach = np.abs(travel) * self._levels.steepest / self._box.size
        if not reach.max() <= _MAX_CROSSINGS:
            raise StepError(
                f"In the step from t = {t:.6g}, a level would cross the domain {reach.max():.3g} "
                f"times, but the limit is {_MAX_CROSSINGS:.0e}. Look for a wrong unit, or lower dt."
            )
        if self._box.dim == 1:
            return slopes[0] * travel[0], np.zeros(self._levels.count, np.int64)
        # The way since t = 0 is rounded, not each step, so no level strays by over half a row.
        before = np.floor(slopes[1] * (self._climbed / self._dy) + HALF)
        self._climbed += travel[1]
        after = np.floor(slopes[1] * (self._climbed / self._dy) + HALF)
        return slopes[0] * travel[0], (after - before).astype(np.int64)

    def _collapsed(self, x: Floats, tags: Indices, offsets: Indices, bases: Indices) -> Rows:
        domain, (left, right) = self._domain, self._box.beyond[:2]
        leaving = Beyond.OUTFLOW, Beyond.WALL
        # A sliver of round-off beside an open side must not set the value that it lets in.
        kept = (
            domain.left + domain.tie if left in leaving else -np.inf,
            domain.right - domain.tie if right in leaving else np.inf,
        )
        ends = _kernels.collapse(x, tags, offsets, bases, kept, domain.tie)
        return Rows(x[: offsets[-1]], tags[: offsets[-1]], offsets, bases, ends)

    def _impose_boundary(self, t: float) -> None:
        """Put the Dirichlet data beyond the sides, as the operator p of Brenier's section II.3."""
        box = self._box
        if not box.values:
            return
        along = self._row_y, self._scan_x
        outside = {side: box.on_side(side, along[side // 2], t) for side in box.values}
        self._levels, added = self._levels.holding(np.concatenate(list(outside.values())))
        levels, rows = self._levels, self._rows.raised(added) if added else self._rows
        if box.timed:
            self._outer_rows.clear()
        n_rows = len(rows.bases)
        if 2 in outside:
            rows = stacked([self._outer_row(2, outside[2], t), rows.part(1, n_rows)])
        if 3 in outside:
            rows = stacked([rows.part(0, n_rows - 1), self._outer_row(3, outside[3], t)])
        wanted = {side: levels.nearest(levels.heights(outside[side])) for side in outside}
        left = rows.ends if box.periodic[0] else wanted.get(0, rows.bases)
        if (left != rows.bases).any():
            rows = joined(self._labelled(jumps(box.low[0], left, rows.bases)), rows)
        if 1 in wanted and (wanted[1] != rows.ends).any():
            rows = joined(rows, self._labelled(jumps(box.high[0], rows.ends, wanted[1])))
        if rows is not self._rows:  # on copies, since earlier states may share these arrays
            arrays = rows.x.copy(), rows.tags.copy(), rows.offsets.copy(), rows.bases.copy()
            self._rows = self._collapsed(*arrays)

    def _outer_row(self, side: int, scanned: Floats, t: float) -> Rows:
        if side not in self._outer_rows:
            self._outer_rows[side] = seed(
                lambda x, _: self._box.on_side(side, x, t),
                self._scan_x,
                scanned[None],
                self._levels,
            )
        return self._labelled(self._outer_rows[side])

    def _labelled(self, rows: Rows) -> Rows:
        self._label += len(rows.x)
        return rows.labelled(self._label - len(rows.x))

    def _middles(self, rows: Indices) -> Floats:
        """The y of these rows of the domain, or of its edge for those beyond it."""
        low, high = self._box.low[-1], self._box.high[-1]
        return np.clip(low + (rows + 0.5) * self._dy, low, high)

    def _initial_reader(self, lines: Floats) -> Reader:
        box, initial = self._box, self._problem.initial
        if box.dim == 1:
            return lambda x, rows: initial(x[:, None])
        return lambda x, rows: initial(np.array([x, lines[rows]]).T)

    def _padding_rows(self, reach: float) -> tuple[int, int]:
        """How many rows are kept below and above the domain."""
        bottom, top = self._box.beyond[2:]
        if bottom is not Beyond.SPACE:
            return int(bottom is Beyond.VALUE), int(top is Beyond.VALUE)
        if reach / self._dy > _MAX_PADDING:
            raise InputError(
                f"By the end of the run, waves may go {reach / self._dy:.3g} rows beyond the "
                f"domain, but the limit is {_MAX_PADDING:,}. Give a boundary, or a larger dy."
            )
        # No wave reaches the outermost, so they can stand for the rest of the plane.
        extra = math.ceil(reach / self._dy) + 2
        return extra, extra

    def _fit_step(self) -> Floats:
        """Choose the default step for the present levels, and return their top speeds."""
        speeds = self._problem.top_speeds(self._levels, self._until)
        step = self._problem.default_step(self._levels, speeds, self._until)
        self.default_step = max(step, self._least_step(speeds))
        return speeds

    def _least_step(self, speeds: Floats) -> float:
        climbs = self._box.dim == 2 and speeds[1] > 0
        return _ROWS_A_STEP * self._dy / float(speeds.max()) if climbs else 0.0

    def _warn_of_short_step(self, speeds: Floats, dt: float | None) -> None:
        least = self._least_step(speeds)
        if dt is None or dt >= least:
            return
        shifts = self._levels.slopes[1] * self._problem.travel(0, dt)[1] / self._dy
        if self._problem.drift.variables or np.abs(shifts - shifts.round()).max() > 1e-6:
            warn(
                f"dy = {self._dy:.3g} is not small beside dt = {dt:.3g}: the fastest level goes "
                f"{speeds.max() * dt / self._dy:.2g} rows in a step, and moves along y are rounded "
                f"to whole rows. Take dy below {self._dy * dt / least:.3g}, or dt above "
                f"{least:.3g}."
            )

    def _domain_of(self, n_rows: int) -> RowDomain:
        box = self._box
        left, right = float(box.low[0]), float(box.high[0])
        floor, ceiling = (-np.inf, np.inf) if box.beyond[0] is Beyond.SPACE else (left, right)
        return RowDomain(
            left=left,
            right=right,
            floor=floor,
            ceiling=ceiling,
            wraps_x=box.periodic[0],
            wraps_y=box.dim == 1 or box.periodic[1],
            first_row=self._padding[0],
            end_row=self._padding[0] + n_rows,
            tie=32 * math.ulp(max(abs(left), abs(right))),
        )


def _row_count(problem: CollapseProblem) -> int:
    if problem.box.dim == 1:
        return 1
    if problem.dy is None:  # whole rows in each cell, so that data in cells are read exactly
        return problem.shape[1] * math.ceil(_DEFAULT_ROWS / problem.shape[1])
    rows = float(problem.box.size[1]) / problem.dy
    if rows > _MAX_ROWS * (1 + 1e-9):
        raise InputError(
            f"dy = {problem.dy:g} gives {rows:.3g} rows, but the limit is {_MAX_ROWS:,}. "
            "Make dy larger."
        )
    return math.ceil(rows * (1 - 1e-9))


def _scan_positions(problem: CollapseProblem, n_rows: int) -> Floats:
    """Where the data are first read along x: more often than the mesh has cells."""
    box = problem.box
    least = _SAMPLES_1D if box.dim == 1 else int(np.clip(n_rows, *_SAMPLES_2D))
    x = np.linspace(box.low[0], box.high[0], max(least, 2 * problem.shape[0]) + 1)
    if box.beyond[0] is not Beyond.SPACE:  # what the data are on a side itself does not count
        x[[0, -1]] += 64 * np.spacing(np.abs(x).max()) * np.array([1, -1])
    return x


def _listed(rows: Rows, bottom: float, below: int, dy: float, levels: Levels) -> Particles:
    y = bottom + (rows.owners - below + 0.5) * dy
    w = levels.low + (band_of(rows.tags) + 0.5) * levels.step
    return Particles(rows.x.copy(), y, w, sign_of(rows.tags), rows.tags >> LABEL_SHIFT)
