"""Newton's method, with a line search and bounds."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats
from fvkit._linalg.krylov import KrylovSolver
from fvkit._nonlinear.quadrature import crosses_pole
from fvkit._nonlinear.residual import Residual
from fvkit._nonlinear.stage import Evaluation, Norms, Stage
from fvkit.errors import InputError, SolverError

_ITERATIONS = 40
_MEMORY = 4  # a trial must improve on the worst of so many iterates (Grippo et al., 1986)
_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6)
NOISE = 1e3  # a residual that stalls within this factor of its tolerance is at its rounding
_FAR = 1e5  # from its tolerance: a residual that will need another Jacobian
_KEPT_FROM, _CHORD_RATE = 4_000, 0.02  # unknowns; the least gain of an old Jacobian
_BISECTIONS = 60


class Newton:
    """Solves the stages of one run, and keeps their preconditioner."""

    def __init__(self, residual: Residual, reused: bool = True) -> None:
        self._residual, self._rows = residual, residual.index_map
        blocks = np.array([np.arange(rows.start, rows.stop) for rows in residual.cell_rows])
        self.linear = KrylovSolver(self._rows, blocks, reused=reused, chains=residual.mesh.dim == 1)
        self.history: list[float] = []  # the excess at each iterate of the last solve
        self._system: tuple[sparse.csr_array, Floats, list[Any]] | None = None
        self._kept: tuple[float, Any] | None = None  # the span of the last Jacobian, and that

    def solve(self, stage: Stage, guesses: Sequence[Floats]) -> Evaluation:
        """Start from the first of the `guesses` that is defined. Failure is a SolverError."""
        now, lengths, self.history = (
            self._first(stage, guesses, not self._serves(stage)),
            list[Floats](),
            [],
        )
        if now.jacobian is None:
            now = self._by_chord(stage, now)
            if self.history[-1] <= 1:
                return now
            now = stage(now.x, differentiate=True)
        for _ in range(_ITERATIONS):
            norms = Norms(stage, now)
            self._prepare(stage, now, norms)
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
            step = self.correction(-now.values, float(np.clip(0.1 / excess, 1e-5, 1e-2)))
            trial = self._search(stage, now, step, norms, merits)
            if trial is None and excess <= NOISE:
                return now
            if trial is None:
                break
            # After a long step, the scales of the old Jacobian no longer hold.
            if not self._rows.any(np.abs(trial.x - now.x) > 1e-2 * norms.moves + 1e-300) and (
                (excess := norms.excess(trial)) <= 1
            ):
                self.history.append(excess)
                return trial
            now = stage(trial.x, differentiate=True) if trial.jacobian is None else trial
        raise SolverError(self._failure(now))

    def correction(self, rhs: Floats, reduction: float = 1e-2) -> Floats:
        """Solve with the latest Jacobian. A level that nothing sets keeps its mean."""
        assert self._system is not None
        matrix, weights, levels = self._system
        with np.errstate(all="ignore"):
            step = self.linear(matrix, rhs, weights, reduction)
        volumes, cells = self._residual.mesh.volumes, self._residual.mesh._cell_map
        for ones, rows in levels:
            step -= ones * (cells.sum(step[rows] * volumes) / cells.sum(volumes))
        if self._rows.any(~np.isfinite(step)):
            raise SolverError("The Jacobian is singular.")
        return step

    def is_unstable(self, stage: Stage) -> bool:
        """Whether the last root of one equation lies beyond a pole of its step, and so is false.

        A source then grows faster than the step can follow. Otherwise, more in every cell at the
        start gives more at the end.
        """
        assert self._system is not None
        if len(self._residual.names) > 1 or not stage.stores(0) or len(self.history) < 2:
            return False
        matrix, cells, rows = (
            self._system[0],
            self._residual.mesh._cell_map,
            self._residual.cell_rows[0],
        )
        ones = self._residual.cell_flags[0].copy()
        if not cells.any((ones @ matrix < -1e-9 * np.abs(matrix.diagonal()))[rows]):
            return False
        ones[rows] = self._residual.mesh.volumes
        low, high = cells.span(self.correction(ones, 1e-4)[rows])
        return low < -0.1 * max(high, 0)

    def _serves(self, stage: Stage) -> bool:
        """Whether to try the last Jacobian again. A small system resumes exactly without that."""
        large = self._residual.mesh._total_cells * len(self._residual.names) > _KEPT_FROM
        same = self._kept is not None and abs(self._kept[0] - stage.span) < 1e-6 * stage.span
        return large and same and stage.kind == "step"

    def _by_chord(self, stage: Stage, now: Evaluation) -> Evaluation:
        """Iterate with the last Jacobian for as long as that converges fast."""
        assert self._kept is not None
        norms = Norms(stage, replace(now, jacobian=self._kept[1]))
        self.history.append(norms.excess(now))
        while self.history[-1] > 1:
            try:
                step = self.correction(
                    -now.values, float(np.clip(0.3 / self.history[-1], 1e-3, 0.1))
                )
                trial = stage(self._moved(now.x, self._admissible(stage, now.x, step)))
            except SolverError:
                break
            if (excess := norms.excess(trial)) >= self.history[-1]:
                break
            now, self.history = trial, [*self.history, excess]
            if excess > _CHORD_RATE * self.history[-2]:
                break
        return now

    def _moved(self, x: Floats, step: Floats) -> Floats:
        return self._rows.update_ghosts(np.clip(x + step, *self._residual.limits))

    def _first(self, stage: Stage, guesses: Sequence[Floats], differentiate: bool) -> Evaluation:
        for guess in guesses[:-1]:
            with suppress(SolverError):
                step = self._admissible(stage, guesses[-1], guess - guesses[-1])
                return stage(guesses[-1] + step, differentiate)
        return stage(guesses[-1], differentiate)

    def _freed(self, stage: Stage, now: Evaluation, norms: Norms) -> Floats | None:
        """Take traces off a plateau of their flux, as on dry soil or melting ice, by bisection."""
        assert now.jacobian is not None
        ties, rows = stage.weight * self._residual.ties, self._rows
        if not rows.any(ties):
            return None
        sizes = np.where(norms.ranges + np.abs(now.x) > 0, norms.ranges + np.abs(now.x), 1.0)
        diagonal = np.abs(now.jacobian.diagonal())
        stuck = (diagonal < 1e3 * ties) & (np.abs(now.values) > 10 * diagonal * sizes)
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

    def _prepare(self, stage: Stage, now: Evaluation, norms: Norms) -> None:
        """Make the Jacobian regular where a row is empty, or where only differences count."""
        matrix, residual = now.jacobian, self._residual
        assert matrix is not None
        matrix.data[~np.isfinite(matrix.data)] = 0
        sizes, levels = abs(matrix).sum(axis=1), []
        added = np.where(sizes == 0, sizes.max() or 1.0, 0.0)
        for k in (k for k in range(len(residual.names)) if not stage.stores(k)):
            ones, rows = np.zeros(residual.size), residual.cell_rows[k]
            for segment in residual.segments:
                ones[segment.rows] = segment.unknown == residual.names[k]
            if not self._rows.any(np.abs(matrix @ ones) > 1e-13 * sizes):
                cell = residual.mesh._cell_map.greatest(sizes[rows])[1]
                if cell is not None:
                    added[rows.start + cell] += sizes[rows.start + cell]
                levels.append((ones, rows))
        if added.any():
            matrix = sparse.csr_array(matrix + sparse.diags_array(added))
        self._system = matrix, norms.weights, levels
        self._kept = stage.span, now.jacobian

    def _search(
        self, stage: Stage, now: Evaluation, step: Floats, norms: Norms, merits: list[float]
    ) -> Evaluation | None:
        def attempt(step: Floats, allowed: float, differentiate: bool = False) -> Evaluation | None:
            with suppress(SolverError):  # an overflow is a failed trial
                trial = stage(self._moved(now.x, step), differentiate)
                return trial if norms.merit(norms.lengths(trial)) < allowed else None
            return None

        whole = self._admissible(stage, now.x, step)
        if trial := attempt(whole, 0.9 * merits[-1], self.history[-1] > _FAR):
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
        step = (
            np.clip(x + step, *residual.limits) - x
            if np.isfinite(residual.limits).any()
            else step.copy()
        )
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
        residual, sizes = self._residual, np.abs(now.values) * self._system[1]
        where = self._rows.at_greatest(sizes, residual.describe)
        at_bound = self._rows.at_greatest(sizes, lambda row: now.x[row] in residual.limits[:, row])
        why = ", where the unknown is at one of its bounds."
        why = why if at_bound else ". A storage or a source that jumps there may have no root."
        return f"Newton's method did not converge. The residual is largest in {where}{why}"
