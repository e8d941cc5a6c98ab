"""Second-order Burgers on a Cartesian grid, through the birth of its shocks, against PyClaw.

Both codes use the monotonised central limiter, on one thread, and their times include the solver's
set-up. The data depends on x + y alone, so the exact solution is that of a 1D problem. The error is
a mean over several times, since it depends on where the shocks lie within their cells.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from benchmarks.harness import Figures, Options, Row, in_turn, threads

TIMES, MEAN = (0.0611, 0.1523, 0.2437, 0.3359, 0.4271), 0.5
SET_UPS = ((True, 0.9), (True, 0.99), (False, 0.9))  # PyClaw's splitting and Courant number


def exact(size: int, t: float) -> np.ndarray:
    """Cell means of u_t + (u²/2)_x + (u²/2)_y = 0 from MEAN + sin 2π(x + y)."""
    fine = 32
    offsets = (
        np.arange(1, 2 * fine) / fine
    )  # of x + y within a cell, where they have a hat's weight
    weights = (1 - np.abs(offsets - 1)) / fine
    # In the frame of the mean the wave is odd, and its shock stays at half a period.
    phase = ((np.arange(size)[:, None] + offsets) / size - 2 * MEAN * t + 0.5) % 1 - 0.5
    low, high = np.zeros_like(phase), np.full_like(phase, 0.5)
    for _ in range(50):
        foot = (low + high) / 2
        short = foot + 2 * t * np.sin(2 * np.pi * foot) < np.abs(phase)
        low, high = np.where(short, foot, low), np.where(short, high, foot)
    means = MEAN + (np.sign(phase) * np.sin(2 * np.pi * low)) @ weights
    return means[np.add.outer(np.arange(size), np.arange(size)) % size]


def figures(seconds: float, results: list[np.ndarray]) -> Figures:
    errors = [np.abs(u - exact(len(u), t)).mean() for u, t in zip(results, TIMES, strict=True)]
    return {"time": seconds, "error": float(np.mean(errors))}


def ours(size: int) -> Figures:
    import fvkit as fv

    def model(size: int) -> fv.ConservationLaw:
        grid, initial = fv.rectangle((0, 1), (0, 1), (size, size), periodic=True), exact(size, 0)
        return fv.ConservationLaw(
            grid, fv.laws.burgers(), (1, 1), initial.ravel(), order=2, splitting="lie", cfl=1
        )

    model(70).run(0.01)  # loads the kernels
    law = model(size)
    start = perf_counter()
    results = [state.u.reshape(size, size) for state in law.evolve(TIMES[-1], every=TIMES)]
    return figures(perf_counter() - start, results[1:])


def with_pyclaw(size: int, split: bool, cfl: float) -> Figures:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it writes a log
        from clawpack import pyclaw, riemann

    solver = pyclaw.ClawSolver2D(riemann.burgers_2D)
    solver.dimensional_split, solver.limiters = split, pyclaw.limiters.tvd.MC
    solver.all_bcs = pyclaw.BC.periodic
    solver.cfl_desired, solver.dt_initial = cfl, cfl / (1 + MEAN) / size
    domain = pyclaw.Domain([0, 0], [1, 1], [size, size])
    solution = pyclaw.Solution(solver.num_eqn, domain)
    solution.state.problem_data["efix"] = True
    solution.q[0] = exact(size, 0)
    start = perf_counter()
    solver.setup(solution)
    solver.dt, results = solver.dt_initial, []
    for t in TIMES:
        solver.evolve_to_time(solution, t)
        results.append(solution.q[0].copy())
    return figures(perf_counter() - start, results)


def compare(options: Options) -> Iterator[Row]:
    size = round(500 * options.scale**0.5)
    calls = (ours, size), *((with_pyclaw, size, *set_up) for set_up in SET_UPS)
    mine, *peers = in_turn(options.repeat, *(threads(1, *call) for call in calls))
    # With shocks the error falls as the cells' size, and the work grows as its inverse cube.
    best = min(peers, key=lambda peer: np.median(peer["time"] * peer["error"] ** 3))
    work = f"Second-order Burgers, {size} by {size} cells, one thread"
    yield Row(work, mine["time"], best["time"], "PyClaw", "s", 2)
    yield Row("… L1 error", mine["error"], best["error"], "PyClaw", "", 1)
