"""The explicit kernels on two threads against one, beside what the machine itself can give.

Two virtual cores may be halves of one real core, and that can change from second to second. So one
process takes short turns on one thread and on two, with the steps and with pure arithmetic.
"""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numba
import numpy as np

import fvkit as fv
from benchmarks import godunov
from benchmarks.harness import Figures, Options, Row, in_turn, square_of_triangles
from fvkit._jit import compiler as _compiled
from fvkit.stepping._loop import Schedule

TURNS, SECONDS = 40, 0.1
KERNELS = ("Godunov", "Second-order scalar law", "Shallow water")


def _model(kernel: str, n_cells: float) -> tuple[Any, float]:
    mesh, waves, dt = godunov.problem(square_of_triangles(n_cells))
    if kernel == "Shallow water":
        return fv.ShallowWater(mesh, depth=1 + 0.1 * waves, boundary=fv.Wall()), dt / 10
    order, flux = 1 + KERNELS.index(kernel), fv.laws.burgers()
    return fv.ConservationLaw(mesh, flux, godunov.VELOCITY, waves, fv.Outflow(), order=order), dt


def _stepping(model: Any, dt: float, threads: int) -> Callable[[int], float]:
    """Return a function that takes some more steps, and gives the time for each cell and step."""
    limited = partial(patch.object, _compiled, "_most_threads", threads)
    with limited():
        stepper, t = model._stepper(Schedule(1e6 * dt, dt)), 0.0

    def take(steps: int) -> float:
        nonlocal t
        with limited():
            start = perf_counter()
            t, taken = stepper.advance(t, 1e6 * dt, steps)
        return float((perf_counter() - start) / taken / model.mesh.n_cells)

    return take


@numba.njit(parallel=True)
def _arithmetic(rows: np.ndarray) -> None:
    for k in numba.prange(len(rows)):
        row = rows[k]
        for _ in range(2000):
            for i in range(len(row)):
                row[i] = 0.3 + row[i] * (0.1 + row[i] * (0.2 - 0.1 * row[i]))


def _control(threads: int) -> float:
    numba.set_num_threads(threads)
    start = perf_counter()
    with numba.parallel_chunksize(1):
        _arithmetic(np.zeros((64, 1024)))
    return perf_counter() - start


def turns(kernel: str, n_cells: float) -> Figures:
    model, dt = _model(kernel, n_cells)
    on_one, on_two = (_stepping(model, dt, threads) for threads in (1, 2))
    on_two(1), on_one(1), _control(2)
    steps = int(SECONDS / on_one(2) / model.mesh.n_cells) + 2
    times = [(on_one(steps), on_two(steps), _control(1), _control(2)) for _ in range(TURNS)]
    one, two, alone, shared = np.mean(times, axis=0)
    return {"one": 1e9 * one, "two": 1e9 * two, "alone": 1e3 * alone, "shared": 1e3 * shared}


def compare(options: Options) -> Iterator[Row]:
    for kernel in KERNELS:
        for n_cells in (1e5 * options.scale, 1e6 * options.scale):
            square_of_triangles(n_cells)
            (run,) = in_turn(options.repeat, (turns, kernel, n_cells))
            work = f"{kernel}, {n_cells:,.0f} triangles, two threads"
            yield Row(work, run["two"], run["one"], "one", "ns", 1.7)
            yield Row("… pure arithmetic meanwhile", run["shared"], run["alone"], "one", "ms", None)
