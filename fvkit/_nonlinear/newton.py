"""Newton's method, with a line search and bounds."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._linalg.krylov import KrylovSolver
from fvkit._linalg.products import inner
from fvkit._nonlinear.forecast import Forecast
from fvkit._nonlinear.norms import Jacobian, Norms
from fvkit._nonlinear.quadrature import crosses_pole
from fvkit._nonlinear.residual import Residual
from fvkit._nonlinear.stage import Evaluation, Stage
from fvkit.errors import InputError, SolverError

_ITERATIONS = 40
_MEMORY = 4  # a trial must improve on the worst of so many iterates (Grippo et al., 1986)
_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6)
NOISE = 1e3  # a residual that stalls within this factor of its tolerance is at its rounding
_FAR = 1e8  # from its tolerance: a residual that will need another Jacobian
_CURVATURE = 1e-14  # times the excess: about the best rate that one step can have
_LARGE = 4_000  # unknowns
_CHORD_STEPS = 2  # an old Jacobian serves while it would end the solve in so many more
_BISECTIONS = 60


@dataclass(frozen=True, eq=False)
class _System:
    """The latest Jacobian, as it is solved with."""

    span: float
    jacobian: Jacobian
    regular: sparse.csr_array
    weights: Floats
    free: list[int]  # the unknowns whose level nothing sets
    levels: Floats  # as the residual has them

    @cached_property
    def shifts(self) -> Floats:
        """From the net residual of each equation to the shift of each unknown that makes it."""
        slopes = np.einsum("ki,ji->kj", self.jacobian.columns, self.levels)
        sizes = np.einsum("i,ji->j", self.jacobian.sizes, self.levels)
        firm = np.abs(slopes.diagonal()) > 1e-9 * sizes
        inverse, chosen = np.zeros_like(slopes), np.ix_(firm, firm)
        with suppress(np.linalg.LinAlgError):
            inverse[chosen] = np.linalg.inv(slopes[chosen])
        return inverse


class Newton:
    """Solves the stages of one run, and keeps their preconditioner.

    A large system also keeps its Jacobian, and has forecasts. A small one does without, and so
    resumes exactly.
    """

    def __init__(self, residual: Residual, reused: bool = True) -> None:
        self._residual, self._rows = residual, residual.index_map
        blocks = np.array([np.arange(rows.start, rows.stop) for rows in residual.cell_rows])
        self.linear = KrylovSolver(self._rows, blocks, reused=reused, chains=residual.mesh.dim == 1)
        self.is_large = residual.mesh._total_cells * len(residual.names) > _LARGE
        self.forecasts: dict[str, Forecast] = defaultdict(lambda: Forecast(self._rows))
        self.history: list[float] = []  # the excess at each iterate of the last solve
        self._system: _System | None = None
        self._chord_rate = 0.0  # of the latest step with the Jacobian of another vector
        self._next_rate = 0.0  # of such a step in the stage after the one that made the Jacobian
        self._age = 0  # of the Jacobian, in stages
        _keep_freed_memory()

    def solve(self, stage: Stage, guesses: Sequence[Floats]) -> Evaluation:
        """Start from the first of the `guesses` that is defined. Failure is a SolverError."""
        self._age += 1
        if self._age == 1:  # it fades, so that an old Jacobian is tried again in time
            self._chord_rate = self._next_rate = 0.9 * self._next_rate
        now, lengths = self._first(stage, guesses, not self._serves(stage)), list[Floats]()
        self.history = []
        for _ in range(_ITERATIONS):
            if now.jacobian is None:
                if self.is_large:
                    now, is_root = self._by_chord(stage, now)
                    if is_root:
                        return now
                now = stage(now.x, differentiate=True)
            norms = self._prepare(stage, now)
            self.history.append(excess := norms.excess(now))
            stalled = len(lengths) > 1 and excess > 0.5 * self.history[-2]
            if excess <= (NOISE if stalled else 1):
                return now
            if (freed := self._freed(stage, now, norms)) is not None:
                now, lengths = stage(freed, differentiate=True), []
                continue
            lengths.append(norms.lengths(now))
            merits = list(map(norms.merit, lengths))
            if len(merits) > 12 and min(merits[-10:]) > 0.9 * min(merits[:-10]):
                break
            reduction = np.clip(max(0.2 / excess, _CURVATURE * excess), 1e-6, 1e-2)
            step = self._step(now, float(reduction))
            trial = self._search(stage, now, step, norms, merits)
            if trial is None and excess <= NOISE:
                return now
            if trial is None:
                break
            if norms.hold_at(trial.x) and (reached := norms.excess(trial)) <= 1:
                self.history.append(reached)
                return trial
            now = trial
        raise SolverError(self._failure(now))

    def correction(self, rhs: Floats, reduction: float = 1e-2) -> Floats:
        """Solve with the latest Jacobian. A level that nothing sets keeps its mean."""
        system, residual = self._system, self._residual
        assert system is not None
        with np.errstate(all="ignore"):
            step = self.linear(system.regular, rhs, system.weights, reduction)
        volumes, cells = residual.mesh.volumes, residual.mesh._cell_map
        for k in system.free:
            mean = cells.sum(step[residual.cell_rows[k]] * volumes) / cells.sum(volumes)
            step -= residual.levels[k] * mean
        if self._rows.any(~np.isfinite(step)):
            raise SolverError("The Jacobian is singular.")
        return step

    def is_unstable(self, stage: Stage) -> bool:
        """Whether the last root of one equation lies beyond a pole of its step, and so is false.

        A source then grows faster than the step can follow. Otherwise, more in every cell at the
        start gives more at the end.
        """
        assert self._system is not None
        residual, jacobian = self._residual, self._system.jacobian
        if len(residual.names) > 1 or not stage.stores(0) or len(self.history) < 2:
            return False
        cells, rows = residual.mesh._cell_map, residual.cell_rows[0]
        if not cells.any((jacobian.columns[0] < -1e-9 * np.abs(jacobian.diagonal))[rows]):
            return False
        more = np.zeros(residual.size)
        more[rows] = residual.mesh.volumes
        low, high = cells.span(self.correction(more, 1e-4)[rows])
        return low < -0.1 * max(high, 0)

    def _step(self, now: Evaluation, reduction: float) -> Floats:
        """Newton's. Uniform shifts close the budgets, which an iteration is slowest to do."""
        step, residual = self.correction(-now.values, reduction), self._residual
        assert self._system is not None
        if self.linear.is_exact:
            return step
        columns, rows = self._system.jacobian.columns, residual.cell_rows
        nets = [now.values[own].sum() + inner(columns[k], step) for k, own in enumerate(rows)]
        with np.errstate(all="ignore"):
            shifts = self._system.shifts @ nets
        if (np.abs(shifts) <= [np.abs(step[own]).max() for own in rows]).all():
            for segment in (segment for segment in residual.segments if segment.unknown):
                step[segment.rows] -= shifts[residual.names.index(str(segment.unknown))]
        return step

    def _serves(self, stage: Stage) -> bool:
        """Whether to try the last Jacobian again, if this stage begins as the last one did."""
        if not (self.is_large and self._system and self.history and stage.kind == "step"):
            return False
        same = abs(self._system.span - stage.span) < 1e-6 * stage.span
        return same and self.history[0] < _FAR and self._is_within_reach(self.history[0])

    def _is_within_reach(self, excess: float) -> bool:
        return excess * min(self._chord_rate, 1) ** _CHORD_STEPS < 1 and self._chord_rate < 0.1

    def _by_chord(self, stage: Stage, now: Evaluation) -> tuple[Evaluation, bool]:
        """Iterate with the last Jacobian while that is quick. Say whether it reached the root."""
        assert self._system is not None
        norms = Norms(stage, now, self._system.jacobian)
        excess = norms.excess(now)
        while 1 < excess < _FAR and self._is_within_reach(excess):
            reduction = np.clip(max(0.2 / excess, 0.2 * self._chord_rate), 1e-6, 0.1)
            try:
                step = self._step(now, float(reduction))
                trial = stage(self._moved(now.x, self._admissible(stage, now.x, step)))
            except SolverError:
                break
            if not norms.hold_at(trial.x):
                norms = Norms(stage, trial, self._system.jacobian)
            reached = norms.excess(trial)
            if reached > 1:  # else the rate is that of the linear solver
                self._chord_rate = reached / excess
                self._next_rate = self._chord_rate if self._age == 1 else self._next_rate
            if reached >= excess:
                break
            self.history.append(excess)
            now, excess = trial, reached
        self.history += [excess] * (excess <= 1)
        return now, excess <= 1

    def _moved(self, x: Floats, step: Floats) -> Floats:
        return self._rows.update_ghosts(self._bounded(x + step))

    def _bounded(self, x: Floats) -> Floats:
        if not self._residual.is_bounded:
            return x
        low, high = self._residual.limits
        return np.minimum(np.maximum(x, low, out=x), high, out=x)

    def _first(self, stage: Stage, guesses: Sequence[Floats], differentiate: bool) -> Evaluation:
        for guess in guesses[:-1]:
            with suppress(SolverError):
                step = self._admissible(stage, guesses[-1], guess - guesses[-1])
                return stage(guesses[-1] + step, differentiate)
        return stage(guesses[-1], differentiate)

    def _freed(self, stage: Stage, now: Evaluation, norms: Norms) -> Floats | None:
        """Take traces off a plateau of their flux, as on dry soil or melting ice, by bisection."""
        assert self._system is not None
        diagonal, rows = np.abs(self._system.jacobian.diagonal), self._rows
        if not rows.any(flat := diagonal < 1e3 * stage.weight * self._residual.ties):
            return None
        sizes = np.where(norms.ranges + np.abs(now.x) > 0, norms.ranges + np.abs(now.x), 1.0)
        stuck = flat & (np.abs(now.values) > 10 * diagonal * sizes)
        if not rows.any(stuck):
            return None
        low, high, found = 0 * sizes, -1e-3 * np.sign(now.values) * sizes * stuck, ~stuck
        for _ in range(_BISECTIONS // 2):
            trial = np.where(found, (low + high) / 2, high)
            try:
                passed = stage(rows.update_ghosts(now.x + trial)).values * now.values <= 0
            except SolverError:
                break
            low, found = np.where(passed, low, trial), found | passed
            high = np.where(passed, trial, np.where(found, high, 4 * high))
        return rows.update_ghosts(now.x + high * found) if rows.any(found & stuck) else None

    def _prepare(self, stage: Stage, now: Evaluation) -> Norms:
        """Make the Jacobian regular where a row is empty, or where only differences count."""
        residual, jacobian = self._residual, Jacobian.of(now, self._residual)
        matrix, sizes, norms = jacobian.matrix, jacobian.sizes, Norms(stage, now, jacobian)
        added, free = (sizes == 0) * (sizes.max() or 1.0), []
        for k in (k for k in range(len(residual.names)) if not stage.stores(k)):
            if not self._rows.any(np.abs(matrix @ residual.levels[k]) > 1e-13 * sizes):
                rows = residual.cell_rows[k]
                cell = residual.mesh._cell_map.greatest(sizes[rows])[1]
                if cell is not None:
                    added[rows.start + cell] += sizes[rows.start + cell]
                free.append(k)
        if added.any():
            matrix = sparse.csr_array(matrix + sparse.diags_array(added))
        self._system = _System(stage.span, jacobian, matrix, norms.weights, free, residual.levels)
        self._chord_rate, self._age = 0.0, 0
        return norms

    def _search(
        self, stage: Stage, now: Evaluation, step: Floats, norms: Norms, merits: list[float]
    ) -> Evaluation | None:
        def attempt(step: Floats, allowed: float, differentiate: bool = False) -> Evaluation | None:
            with suppress(SolverError):  # an overflow is a failed trial
                trial = stage(self._moved(now.x, step), differentiate)
                return trial if norms.merit(norms.lengths(trial)) < allowed else None
            return None

        whole, far = self._admissible(stage, now.x, step), _FAR * (10 if self.is_large else 1e-3)
        if trial := attempt(whole, 0.9 * merits[-1], self.history[-1] > far):
            return trial
        if not self._is_defined(stage, now.x + whole):  # as a root of a concentration is below zero
            whole = np.where(now.x >= 0, np.maximum(whole, -now.x), whole)
            if trial := attempt(whole, 0.9 * merits[-1]):
                return trial
        reach = np.where(norms.ranges > 0, norms.ranges, np.inf)
        damped = self._damped(stage, now, np.clip(whole, -reach, reach))
        allowed = max(merits[-_MEMORY:])
        for direction, shares in ((damped, _SHARES[:4]), (whole, _SHARES[1:])):
            for share in shares:
                if trial := attempt(share * direction, (1 - 1e-4 * share) * allowed):
                    return trial
        return None

    def _is_defined(self, stage: Stage, x: Floats) -> bool:
        with suppress(SolverError):
            return bool(stage(x))
        return False

    def _admissible(self, stage: Stage, x: Floats, step: Floats) -> Floats:
        """Keep each cell within its bounds, and on its own side of any pole."""
        residual = self._residual
        step = self._bounded(x + step) - x if residual.is_bounded else step.copy()
        sources = [balance.source for balance in residual.balances]
        sources += [f for b in residual.balances if b.storage for f in b.storage.functions]
        for function in (f for f in sources if f.names and f.may_have_pole):
            for _ in range(_BISECTIONS):
                with (
                    np.errstate(all="ignore"),
                    suppress(InputError),
                    residual.mesh._comm.together(),
                ):
                    flags = crosses_pole(
                        function, stage.t, residual.cells(x), residual.cells(x + step)
                    )
                    if residual.mesh._cell_map.any(flags):
                        for rows in residual.cell_rows:
                            step[rows][flags] /= 4
                        continue
                break
        return step

    def _damped(self, stage: Stage, now: Evaluation, step: Floats) -> Floats:
        """Shorten the step in cells whose storage or source would change far more than foreseen.

        Each goes to where its own row has moved as the Jacobian says: into a peak of capacity,
        or to where a drain begins, and not past it.
        """
        assert now.jacobian is not None
        step, diagonal, cells = step.copy(), now.jacobian.diagonal(), self._residual.mesh._cell_map
        for k, rows in enumerate(self._residual.cell_rows):
            with np.errstate(all="ignore"), suppress(InputError), cells.comm.together():
                u, change = now.x[rows], step[rows]
                base, slopes = stage.in_cells(k, now, u), stage.slope_in_cells(k, now)
                foreseen = diagonal[rows] * change
                low, high, share = np.zeros(len(u)), np.ones(len(u)), np.ones(len(u))
                seeking = np.abs(foreseen) > 1e-12 * (np.abs(base) + stage.contents[rows])
                for bisection in range(_BISECTIONS):
                    extra = (
                        stage.in_cells(k, now, u + share * change) - base - slopes * share * change
                    )
                    progress = share + extra / foreseen
                    over = ~(progress <= 1.5)
                    seeking &= over | ((progress < 0.7) & (bisection > 0))
                    if not cells.any(seeking):
                        break
                    low, high = np.where(over, low, share), np.where(over, share, high)
                    share = np.where(seeking, np.where(low > 0, (low + high) / 2, high / 4), share)
                change *= np.where(seeking, low, share)
        return step

    def _failure(self, now: Evaluation) -> str:
        assert self._system is not None
        residual, sizes = self._residual, np.abs(now.values) * self._system.weights
        where = self._rows.at_greatest(sizes, residual.describe)
        at_bound = self._rows.at_greatest(sizes, lambda row: now.x[row] in residual.limits[:, row])
        why = ", where the unknown is at one of its bounds."
        why = why if at_bound else ". A storage or a source that jumps there may have no root."
        return f"Newton's method did not converge. The residual is largest in {where}{why}"


def _keep_freed_memory() -> None:
    """Having freed so large a block, glibc keeps as much for reuse and does not unmap it.

    Otherwise a third of the time goes in faulting the pages of each new temporary array.
    """
    np.empty(2**25 - 2**16, np.uint8)
