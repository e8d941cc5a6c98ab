"""One time step of a residual: by the θ-scheme, or by a second-order one with an error estimate."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Mask, sum_by
from fvkit._forcing.time_data import sample_times
from fvkit._intervals import Interval, When
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.newton import Newton
from fvkit._nonlinear.residual import Residual
from fvkit._nonlinear.stage import Evaluation, Stage
from fvkit.errors import SolverError

_GAMMA = 1 - 0.5**0.5


class Amounts(NamedTuple):
    """What one equation has gained over some time."""

    stored: Floats  # in each cell
    entered: Floats  # through each link of the exchanges
    added: Floats  # to each cell, by the source
    crossed: Floats  # each face

    def plus(self, other: "Amounts") -> "Amounts":
        return Amounts(*map(np.add, self, other))


@dataclass(frozen=True, eq=False)
class Increment:
    """A step that was solved for."""

    end: Evaluation
    amounts: list[Amounts]
    errors: Floats | None = None  # estimated, in each row


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps from a vector `x`. `ranges` has each unknown's least and greatest value so far."""

    residual: Residual
    newton: Newton
    x: Floats
    ranges: Floats

    def stage(self, t: When, span: float = 0.0, known: list[Floats] | None = None) -> Stage:
        scales = dict(zip(self.residual.names, np.ptp(self.ranges, axis=1).tolist(), strict=True))
        return Stage(residual=self.residual, t=t, old=self.x, scales=scales, span=span, known=known)

    def balanced(self, t: When) -> Evaluation:
        """The terms at time `t`, with all that stores nothing set to balance."""
        stage, residual = replace(self.stage(t), kind="held"), self.residual
        stored = sum(balance.storage is not None for balance in residual.balances)
        if residual.mesh._comm.all(residual.size == stored * residual.mesh.n_cells):
            return stage(self.x)
        found = self.newton.solve(stage, [self.x])
        for k, rows in enumerate(residual.cell_rows):
            if stage.stores(k):
                found.x[rows] = self.x[rows]  # to the bit
        return found

    def theta(self, step: Interval, theta: float) -> Increment:
        """``stored / dt = θ rate(end) + (1 − θ) rate(start)``."""
        early, late = step.inner_ends
        if theta == 0.5:
            early, late = early.following(), late.following()
        old = self.balanced(early) if theta < 1 else None
        equations = range(len(self.residual.names))
        known = [(1 - theta) * step.length * old.rate(k) for k in equations] if old else None
        stage = self.stage(late, theta * step.length, known)
        new = self._solve(stage, [old.x if old else self.x], step, "theta")
        weighted = [(theta, new), *([(1 - theta, old)] if old else [])]
        return Increment(new, _amounts(weighted, step.length))

    def second_order(self, step: Interval) -> Increment:
        """Alexander's L-stable scheme of two stages (1977), and its embedded first-order one.

        Where it would make a new extremum that backward Euler does not, that takes the step.
        """
        dt, equations = step.length, range(len(self.residual.names))
        early, late = step.at(_GAMMA).following(), step.inner_ends[1].following()
        first = self._solve(self.stage(early, _GAMMA * dt), [self.x], step, "first")
        stage = self.stage(
            late, _GAMMA * dt, [(1 - _GAMMA) * dt * first.rate(k) for k in equations]
        )
        try:
            last = self._solve(stage, [self.x + (first.x - self.x) / _GAMMA, first.x], step, "last")
        except SolverError:  # as when the first stage's trend would take more than a cell holds
            euler = self.theta(step, 1.0)
            return replace(euler, errors=self._errors(stage, first, euler.end, 0.7 * dt))
        errors = self._errors(stage, first, last, _GAMMA * dt)
        if (new := self._escapes(last.state) & ~self._escapes(first.state)).any():
            with suppress(SolverError):
                euler = self.theta(step, 1.0)
                if not (self._escapes(euler.end.state) & new).any():
                    return replace(euler, errors=errors / (2 * _GAMMA))
        return Increment(last, _amounts([(_GAMMA, last), (1 - _GAMMA, first)], dt), errors)

    def foreseeing(self, t: float, end: float) -> "Steps":
        """Give unknowns that have hardly moved a share of the range that the data will bring.

        Otherwise the tail of a pulse would be followed as closely as its peak.
        """
        residual, cells, times = (
            self.residual,
            self.residual.mesh._cell_map,
            sample_times(end, 32, t),
        )
        widths, ranges = np.ptp(self.ranges, axis=1), self.ranges.copy()
        if (widths > 1e-9 * np.abs(ranges).max(axis=1) + 1e-30).all():
            return self
        with suppress(SolverError):
            stages = [self.stage(float(time), (end - t) / 32) for time in times[1:]]
            loads = [residual.index_map.sum(np.abs(stage(self.x).values)) for stage in stages]
            reached = self.newton.solve(stages[int(np.argmax(loads))], [self.x]).x - self.x
            moves = [1e-2 * cells.max(np.abs(reached[rows])) for rows in residual.cell_rows]
            ranges[:, 1] += np.maximum(moves - widths, 0)
        return replace(self, ranges=ranges)

    def stiffness(self, t: float) -> tuple[Floats, Floats]:
        """How fast each cell drains itself, and Gershgorin's bound on half the fastest mode."""
        residual, mesh = self.residual, self.residual.mesh
        still, moving = (self.stage(t, span)(self.x, differentiate=True) for span in (0.0, 1.0))
        assert still.jacobian is not None and moving.jacobian is not None
        rates, cells = moving.jacobian - still.jacobian, residual.cell_flags.sum(axis=0)
        diagonal, sums, capacities = rates.diagonal(), abs(rates) @ cells, still.jacobian.diagonal()
        own, fastest = np.zeros((2, mesh.n_cells))
        for rows, balance, terms in zip(
            residual.cell_rows, residual.balances, moving.rates, strict=True
        ):
            pairs = zip(balance.diffusive, terms.factors, strict=True)
            faces = sum((np.abs(t.conductance(f)) for t, f in pairs), np.zeros(mesh.n_faces))
            around = sum_by(mesh._topology.cells, faces[mesh.cell_faces])
            with np.errstate(divide="ignore", invalid="ignore"):
                own = np.fmax(own, np.maximum(diagonal[rows], around) / capacities[rows])
                fastest = np.fmax(fastest, sums[rows] / 2 / capacities[rows])
        return own, fastest

    def _solve(
        self, stage: Stage, guesses: Sequence[Floats], step: Interval, name: str
    ) -> Evaluation:
        """The stages of one `name` in successive steps foretell one another."""
        forecast, found = self.newton.forecasts[name], None
        if (better := forecast(step, guesses[0])) is not None:
            with suppress(SolverError):
                found = self._stable_root(stage, [better, *guesses])
        found = found or self._stable_root(stage, guesses)
        if self.newton.is_large:
            forecast.learn(step, found.x - guesses[0])
        return found

    def _stable_root(self, stage: Stage, guesses: Sequence[Floats]) -> Evaluation:
        found = self.newton.solve(stage, guesses)
        if self.newton.is_unstable(stage):
            raise SolverError("The source grows too fast for the step, whose root is false.")
        return found

    def _errors(self, stage: Stage, first: Evaluation, last: Evaluation, weight: float) -> Floats:
        """The difference in storage, passed through the Jacobian so that stiff modes fade."""
        differences = np.zeros(self.residual.size)
        for k, rows in enumerate(self.residual.cell_rows):
            if stage.stores(k):
                differences[rows] = weight * (last.rate(k) - first.rate(k))
        return self.newton.correction(differences, 0.05)

    def _escapes(self, state: FaceState) -> Mask:
        """Flag a change of sign, and for a single equation a value beyond the range so far."""
        flags, alone = [], len(self.ranges) == 1
        for balance, (low, high) in zip(self.residual.balances, self.ranges, strict=True):
            least, most = self.residual.mesh._cell_map.span(state.cells[balance.name])
            levels = self.residual.mesh._comm.span(
                state.traces[balance.name][balance.conditions.fixed]
            )
            low, high = min(low, levels[0]), max(high, levels[1])
            slack = 1e-9 * (high - low) if balance.storage else np.inf
            signs = [low >= -slack > least, high <= slack < most]
            flags.append([*signs, alone and least < low - slack, alone and most > high + slack])
        return np.array(flags)


def _amounts(weighted: Sequence[tuple[float, Evaluation]], dt: float) -> list[Amounts]:
    """The first of the stages ends the step."""

    def total(k: int, term: str) -> Floats:
        return np.asarray(sum(weight * dt * getattr(at.rates[k], term) for weight, at in weighted))

    return [
        Amounts(stored, total(k, "entered"), total(k, "added"), total(k, "flux"))
        for k, stored in enumerate(weighted[0][1].changes)
    ]


def widened(ranges: Floats, state: FaceState) -> Floats:
    """Take in the values of a state, those on the boundary too."""
    mesh = state.maps.mesh
    own = mesh._face_map.subset(mesh.boundary_faces).owned
    spans = [
        mesh._comm.span(np.concatenate([known, u[mesh._cell_map.owned], state.traces[name][own]]))
        for known, (name, u) in zip(ranges, state.cells.items(), strict=True)
    ]
    return np.array(spans)
