"""Transport-collapse against our split upwind scheme at equal error, and the growth of its cost.

The problem is Brenier's first in 2D (1981, III.4): Burgers' flux along both axes, from a square.
"""

import math
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np

import fvkit as fv
from benchmarks.harness import Figures, Options, Row, in_turn, isolated

END = 2.0
WINDOW = (-3.0, 1.0)  # holds the solution at the end, along x and along y


def compare(options: Options) -> Iterator[Row]:
    for label, cells in (("Brenier's size", 100), ("ten times finer", 1000)):
        n = 4 * max(round(cells * math.sqrt(options.scale) / 4), 5)
        bands = int(isolated(bands_for_error, isolated(upwind, n)["error"])["bands"])
        ours, theirs = in_turn(options.repeat, (collapse, bands, n), (upwind, n))
        work = f"{label}, {ours['particles'][0]:,.0f} particles, L1 error {ours['error'][0]:.3f}"
        peer = f"split upwind, {n}² cells, error {theirs['error'][0]:.3f}"
        for key, part in (("steps", "steps"), ("whole", "whole run")):
            yield Row(f"Transport-collapse {part}, {work}", ours[key], theirs[key], peer, "s", None)

    sizes = [max(round(size * options.scale), 100) for size in (1e5, 1e6, 1e7)]
    smallest, *larger = in_turn(options.repeat, *((sine_wave, size) for size in sizes))
    for size, figures in zip(sizes[1:], larger, strict=True):
        work = f"Transport-collapse step over N log2 N, N = {size:,}"
        yield Row(work, figures["cost"], smallest["cost"], f"N = {sizes[0]:,}", "ns", 0.5)


def square(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where((abs(x) <= 1) & (abs(y) <= 1), 1.0, -1.0)


def error_of(solution: Callable[[np.ndarray], np.ndarray]) -> float:
    """The L1 error at the end, on a Fibonacci lattice, which lines up with neither method."""
    count, stride = 832_040, 514_229
    index = np.arange(count)
    unit = (np.column_stack([index, index * stride % count]) + 0.5) / count
    points = WINDOW[0] + np.ptp(WINDOW) * unit
    # Along each diagonal it is a pulse of Burgers' equation, whose fan has caught up its shock.
    along, half = points.mean(axis=1), np.maximum(1 - abs(points[:, 0] - points[:, 1]) / 2, 0)
    run = along + half + END
    exact = np.where((run > 0) & (run < np.sqrt(8 * END * half)), run / END - 1, -1)
    return float(np.mean(abs(solution(points) - exact)) * np.ptp(WINDOW) ** 2)


def timed(start: Callable[[], Iterator[fv.State]]) -> tuple[Figures, fv.State]:
    """Time a run from nothing, and from its first state. Short runs are repeated."""
    times: list[tuple[float, float]] = []
    while sum(whole for whole, _ in times) < 1:
        began = perf_counter()
        states = start()
        next(states)
        ready = perf_counter()
        last = next(states)
        times.append((perf_counter() - began, perf_counter() - ready))
    whole, steps = np.median(times, axis=0)
    return {"whole": whole, "steps": steps}, last


def upwind_states(n: int) -> Iterator[fv.State]:
    """In the frame of the slowest waves, at the largest stable step, as Brenier did."""
    return fv.ConservationLaw(
        fv.rectangle((-1, 3), (-1, 3), (n, n)),
        flux=(fv.laws.Law(lambda u: u * u / 2 + u, lambda u: u + 1),) * 2,
        initial=square,
        boundary={"left": fv.Dirichlet(-1), "bottom": fv.Dirichlet(-1), "*": fv.Outflow()},
        scheme="upwind",
        splitting="lie",
    ).evolve(END, dt=END / n, progress=False)


def collapse_states(bands: int, n: int) -> Iterator[fv.State]:
    """Brenier's steps, refined together. Ten bands give his dw = dt = 0.2 and dy = 0.02."""
    step = 2 / bands
    return fv.TransportCollapse(
        (fv.laws.burgers(),) * 2, square, ((-3, 3),) * 2, dw=step, dy=step / 10, cells=(n, n)
    ).evolve(END, dt=step, progress=False)


def upwind(n: int) -> Figures:
    for size in (20, 100):  # loads the serial kernels and the threaded ones
        list(upwind_states(size))
    figures, last = timed(lambda: upwind_states(n))

    def in_cells(points: np.ndarray) -> np.ndarray:
        i, j = ((points - WINDOW[0]) / np.ptp(WINDOW) * n).astype(int).T
        return last.u[j * n + i]

    return figures | {"error": error_of(in_cells)}


def collapse(bands: int, n: int) -> Figures:
    list(collapse_states(10, 10))
    figures, last = timed(lambda: collapse_states(bands, n))
    error = error_of(lambda points: last.sample("u", points))
    return figures | {"error": error, "particles": len(last.particles)}


def bands_for_error(target: float) -> Figures:
    """Refine until the error, which is of first order, is no more than `target`.

    The counts are even, like Brenier's. An odd one has up to a third more error.
    """
    bands = 2
    while True:
        *_, last = collapse_states(bands, 1)
        error = error_of(lambda points, last=last: last.sample("u", points))
        if error <= target:
            return {"bands": bands}
        # Short of the estimate, so that the search ends on the first that is enough.
        bands = max(bands + 2, 2 * math.floor(bands / 2 * min(0.97 * error / target, 2)))


def sine_wave(n_particles: int) -> Figures:
    """Five long steps in 1D, through the birth of a shock that takes in most of the particles."""

    def states(size: int) -> Iterator[fv.State]:
        return fv.TransportCollapse(
            fv.laws.burgers(), lambda x: np.sin(2 * np.pi * x), (0, 1), dw=4 / size, periodic=True
        ).evolve(0.5, dt=0.1, progress=False)

    list(states(100))
    figures, last = timed(lambda: states(n_particles))
    return {"cost": 1e9 * figures["steps"] / (last.steps * n_particles * math.log2(n_particles))}
