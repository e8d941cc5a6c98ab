"""Phase separation from noise against FiPy, at equal error in time on the same grid."""

from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np
from scipy import fft

from benchmarks.harness import Figures, Options, Row, isolated

UNTIL, SMALL, TIMED_STEPS = 40.0, 48, 8  # cells are of size 1, and so is κ


def noise(n: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.1, 0.1, n * n)


def error(c: np.ndarray) -> float:
    """The RMS difference from exponential Runge-Kutta steps on the grid's own cosine modes."""
    n, dt = round(len(c) ** 0.5), 0.05
    along = 2 - 2 * np.cos(np.pi * np.arange(n) / n)
    waves = np.maximum(along[:, None] + along, 1e-4 / n**2)
    z = -dt * waves**2 - 1e-7
    first, second = dt * np.expm1(z) / z, dt * (np.expm1(z) - z) / z**2

    def rates(modes: np.ndarray) -> np.ndarray:
        u = fft.idctn(modes)
        return -waves * fft.dctn(u * u * u - u)

    modes = fft.dctn(noise(n).reshape(n, n))
    for _ in range(round(UNTIL / dt)):
        ahead = np.exp(z) * modes + first * (now := rates(modes))
        modes = ahead + second * (rates(ahead) - now)
    return float(np.sqrt(np.mean((fft.idctn(modes).ravel() - c) ** 2)))


def ours(n: int) -> Figures:
    import fvkit as fv

    mesh, closed, system = fv.rectangle((0, n), (0, n), (n, n)), fv.NoFlow(), fv.System
    start = process_time()
    c = fv.Equation(fv.Diffusive(1, "mu"), initial=noise(n), boundary=closed)
    mu = fv.Equation(fv.Diffusive(1, "c"), lambda c, mu: mu - c**3 + c, 0, boundary=closed)
    state = system(mesh, {"c": c, "mu": mu}).run(UNTIL)
    return {"time": process_time() - start, "error": error(state.c), "steps": state.steps}


def fipy_run(c: np.ndarray, dt: float, steps: int, solver: Any) -> np.ndarray:
    """Crank-Nicolson, with the bulk's term extrapolated: second order, in one symmetric solve.

    FiPy's own example is of first order, and takes far longer for this error.
    """
    import fipy

    n = round(len(c) ** 0.5)
    mesh = fipy.Grid2D(nx=n, ny=n)
    phase, known, earlier = fipy.CellVariable(mesh, value=c), fipy.CellVariable(mesh), c
    explicit, half = known.faceGrad.divergence, phase.faceGrad.divergence / 2
    equation = fipy.TransientTerm() == explicit - fipy.DiffusionTerm((1.0, 0.5))
    for _ in range(steps):
        middle, earlier = 1.5 * phase.value - 0.5 * earlier, phase.value.copy()
        known.setValue(middle * middle * middle - middle - half.value)
        equation.solve(phase, dt=dt, solver=solver)
    return np.array(phase.value)


def theirs(n: int, wanted: float) -> Figures:
    """The steps for that error are found on a small grid, and a few of them timed on the large."""
    from fipy.solvers import scipy as solvers

    solver = solvers.LinearPCGSolver(tolerance=1e-9)
    for steps in (300, 400, 450, 500, 700, 1000, 2000):  # fewer are not stable
        if error(fipy_run(noise(SMALL), UNTIL / steps, steps, solver)) <= wanted:
            break
    times = []
    for count in (1, 1 + TIMED_STEPS):
        start = process_time()
        fipy_run(noise(n), UNTIL / steps, count, solver)
        times.append(process_time() - start)
    return {"time": steps * (times[1] - times[0]) / TIMED_STEPS, "steps": steps}


def compare(options: Options) -> Iterator[Row]:
    n = round(316 * options.scale**0.5)
    mine = isolated(ours, n, threads=1)
    fipy = isolated(theirs, n, mine["error"], threads=1)
    work = f"Cahn-Hilliard, {n * n:,} cells, to an RMS error of {mine['error']:.1e}"
    yield Row(work, mine["time"], fipy["time"], "FiPy", "s", 10)
    yield Row("The same, steps", mine["steps"], fipy["steps"], "FiPy", "", None)
