"""Steady states of a residual, by pseudo-transient continuation (Kelley and Keyes, 1998).

Even the first try is a step of backward Euler, though one so long that it is Newton's method on
the steady equations. So a closed region keeps the amount that it starts with, and no part of the
mesh is ever without a level.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fvkit._arguments import Floats
from fvkit._nonlinear.newton import NOISE, Newton
from fvkit._nonlinear.norms import Jacobian, Norms
from fvkit._nonlinear.residual import Residual
from fvkit._nonlinear.stage import Evaluation
from fvkit._nonlinear.steps import Steps, widened
from fvkit.errors import InputError, SolverError

_LONG = 1e6  # beside the time of diffusion across the mesh
_DRIFTING = 1e9  # likewise; an imbalance that lasts so long will not end
_ENDLESS = 1e13  # likewise; a longer step would lose the storage in rounding
_STEPS, _FAILURES, _REFUSALS = 300, 40, 5


def steady_state(residual: Residual, cells: dict[str, Floats]) -> Evaluation:
    """Go from the values in the `cells` to a stable steady state, or failing that to any."""
    if residual.time_data:
        raise InputError("solve() needs data that does not depend on t. Use run() for that.")
    cells = {b.name: b.exchanges.with_held(None, cells[b.name]) for b in residual.balances}
    x = residual.guess(None, cells)
    ranges = np.array([residual.mesh._cell_map.span(u) for u in cells.values()])
    steps = Steps(residual, Newton(residual, reused=False), x, ranges)
    state = residual.state(None, residual.split(x), {})
    residual.check_functions(state)
    steps = replace(steps, ranges=widened(ranges, state))
    if not any(balance.storage for balance in residual.balances):
        return _checked(residual, steps.newton.solve(steps.stage(None, 1.0), [x]))
    try:
        return _checked(residual, _continued(steps, stable=True))
    except _UnstableError:
        return _checked(residual, _continued(steps, stable=False))


class _UnstableError(SolverError):
    """There was a root, but time leads away from it and to no other."""


def _checked(residual: Residual, found: Evaluation) -> Evaluation:
    residual.check(found.state)
    return found


def _continued(steps: Steps, stable: bool) -> Evaluation:
    residual, newton, scale = steps.residual, steps.newton, _time_scale(steps)
    span, growth, failures, refusals, unstable, cause = _LONG * scale, 10.0, 0, 0, False, ""
    gains: Floats = np.zeros(len(residual.names))
    for attempt in range(_STEPS):
        stage = steps.stage(None, span)
        try:
            found = newton.solve(stage, [steps.x])
            if stable and newton.is_unstable(stage):
                unstable = True
                raise SolverError("The solution grows without bound.")
        except SolverError as error:
            span, growth = span / 8 if attempt else 1e-2 * scale, 2.0
            failures, cause = failures + 1, f" {error}"
            if failures > _FAILURES:
                break
            continue
        moved = np.abs(found.x - steps.x)
        steps = replace(steps, x=found.x, ranges=widened(steps.ranges, found.state))
        if span >= scale and (settled := _settled(steps, moved)):
            return settled
        refusals = _refusals(residual, found, refusals)
        span, growth = span * growth, min(growth * (2 if len(newton.history) < 8 else 1), 30)
        gains, earlier = _gains(residual, found), gains
        drifting = span > _DRIFTING * scale and np.allclose(gains, earlier, 1e-6, 0) and gains.any()
        if drifting or span > _ENDLESS * scale:
            _refusals(residual, found, _REFUSALS)  # a broken rule says more than the drift does
            cause = _drift(residual, gains)
            break
    if unstable:
        raise _UnstableError
    raise SolverError(f"No steady state was found.{cause} Give a closer `initial`, or use run().")


def _refusals(residual: Residual, found: Evaluation, count: int) -> int:
    """Count the steps in a row that break a rule, as when an aquifer is pumped dry."""
    try:
        with residual.mesh._comm.together():
            residual.check(found.state, quietly=True)
    except InputError as error:
        if count == _REFUSALS:
            raise InputError(f"No steady state was found: {error}") from error
        return count + 1
    return 0


def _settled(steps: Steps, moved: Floats) -> Evaluation | None:
    """The steady equations at the present vector, if they hold and it has stopped moving."""
    stage = replace(
        steps.stage(None, 1.0), kind="steady", scales=dict.fromkeys(steps.residual.names, 0.0)
    )
    now = replace(stage, scales=steps.stage(None).scales)(steps.x, differentiate=True)
    norms, rows = Norms(stage, now, Jacobian.of(now, steps.residual)), steps.residual.index_map
    reach = np.ptp(steps.ranges, axis=1).max() * 1e-12
    if rows.any(moved > 1e-4 * norms.moves + reach):
        return None
    still = not rows.any(moved > 1e-10 * norms.moves + 1e-3 * reach)
    return now if norms.excess(now) <= (NOISE if still else 1) else None


def _time_scale(steps: Steps) -> float:
    """Roughly, the time in which a change spreads across the mesh."""
    residual, mesh = steps.residual, steps.residual.mesh
    with suppress(SolverError):
        still, moving = (
            steps.stage(None, span)(steps.x, differentiate=True) for span in (0.0, 1.0)
        )
        assert still.jacobian is not None and moving.jacobian is not None
        capacities, times = still.jacobian.diagonal(), []
        rates = np.abs(moving.jacobian.diagonal() - capacities)
        for balance, own in zip(residual.balances, residual.cell_rows, strict=True):
            stored, drained = (
                mesh._cell_map.sum(np.abs(part[own])) for part in (capacities, rates)
            )
            times += [stored / drained] if balance.storage and stored and drained else []
        if times and np.isfinite(max(times)):
            return float(max(times) * mesh._total_cells ** (2 / mesh.dim))
    return 1.0


def _gains(residual: Residual, found: Evaluation) -> Floats:
    cells = residual.mesh._cell_map
    return np.array([cells.sum(found.rate(k)) for k in range(len(residual.names))])


def _drift(residual: Residual, gains: Floats) -> str:
    worst = int(np.argmax(np.abs(gains)))
    return (
        f" What enters must equal what leaves, but the imbalance of {residual.names[worst]!r} "
        f"stays at {gains[worst]:.6g}."
    )
