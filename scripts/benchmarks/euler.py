"""The 2D Euler equations against PyClaw, and a user's flux against the built-in one.

Two flows on a periodic square have exact solutions: Sod's tubes, laid along the diagonal, and an
isentropic vortex (Shu, 1998). Both codes are of second order and run on one thread, and their
processor times include the solver's set-up. The error is the density's, in L1. PyClaw's time is
scaled to our error by its own order, which is measured from a second grid.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from time import process_time
from typing import Any

import numpy as np

from benchmarks.harness import Figures, Options, Row, in_turn, threads

GAMMA, ENDS = 1.4, {"tubes": 0.08, "vortex": 0.2}
DENSE, THIN = (1.0, 0.0, 1.0), (0.125, 0.0, 0.1)
SET_UPS = ((True, 0.99), (False, 0.9))  # PyClaw's splitting and Courant number


def tubes(x: np.ndarray, y: np.ndarray, t: float) -> tuple[np.ndarray, ...]:
    from fvkit.exact import euler_riemann

    phase = (x + y + 0.25) % 1 - 0.5  # the jumps are at -0.25 and 0.25
    rho, speed, p = euler_riemann(DENSE, THIN, GAMMA)((np.abs(phase) - 0.25) / 2**0.5, t)
    u = np.sign(phase) * speed / 2**0.5
    return rho, u, u, p


def vortex(x: np.ndarray, y: np.ndarray, t: float) -> tuple[np.ndarray, ...]:
    x, y = (12 * ((z - t) % 1 - 0.5) for z in (x, y))
    swirl = 2.5 / np.pi * np.exp((1 - x * x - y * y) / 2)
    rho = (1 - (GAMMA - 1) / (2 * GAMMA) * swirl**2) ** (1 / (GAMMA - 1))
    return rho, 1 - y * swirl, 1 + x * swirl, rho**GAMMA


def exact(flow: str, size: int, t: float) -> np.ndarray:
    """Cell means of the conserved unknowns, by [unknown, y, x]."""
    centres, total = np.arange(size) / size, np.zeros((4, size, size))
    for dx in (np.arange(4) + 0.5) / 4:
        for dy in (np.arange(3) + 0.5) / 3:
            x, y = np.meshgrid(centres + dx / size, centres + dy / size)
            rho, u, v, p = {"tubes": tubes, "vortex": vortex}[flow](x, y, t)
            total += rho, rho * u, rho * v, p / (GAMMA - 1) + rho * (u * u + v * v) / 2
    return total / 12


def figures(seconds: float, flow: str, density: np.ndarray) -> Figures:
    error = np.abs(density - exact(flow, len(density), ENDS[flow])[0]).mean()
    return {"time": seconds, "error": float(error)}


def flux(rho: float, mx: float, my: float, energy: float, nx: float, ny: float) -> Any:
    u, v = mx / rho, my / rho
    normal, p = u * nx + v * ny, (GAMMA - 1) * (energy - (mx * u + my * v) / 2)
    return rho * normal, mx * normal + p * nx, my * normal + p * ny, (energy + p) * normal


def speeds(rho: float, mx: float, my: float, energy: float, nx: float, ny: float) -> Any:
    u, v = mx / rho, my / rho
    c = np.sqrt(GAMMA * (GAMMA - 1) * (energy / rho - (u * u + v * v) / 2))
    return u * nx + v * ny - c, u * nx + v * ny + c


def ours(flow: str, size: int, kind: str = "built in") -> Figures:
    import fvkit as fv

    def model(size: int) -> fv.HyperbolicSystem:
        grid = fv.rectangle((0, 1), (0, 1), (size, size), periodic=True)
        unknowns = exact(flow, size, 0).reshape(4, -1)
        initial = dict(zip(("rho", "mx", "my", "energy"), unknowns, strict=True))
        if kind == "built in":
            return fv.HyperbolicSystem(grid, fv.laws.euler(GAMMA), initial, cfl=1)
        given = speeds if kind == "speeds" else None
        return fv.HyperbolicSystem(grid, flux, initial, speeds=given, cfl=1)

    model(16).run(0.01)  # loads the kernels
    system = model(size)
    start = process_time()
    density = system.run(ENDS[flow]).rho
    return figures(process_time() - start, flow, density.reshape(size, size))


def with_pyclaw(flow: str, size: int, split: bool, cfl: float) -> Figures:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it writes a log
        from clawpack import pyclaw, riemann

    solver = pyclaw.ClawSolver2D(riemann.euler_4wave_2D)
    solver.dimensional_split, solver.limiters = split, pyclaw.limiters.tvd.MC
    solver.transverse_waves, solver.all_bcs = 2, pyclaw.BC.periodic
    solver.cfl_desired, solver.dt_initial = cfl, 0.3 / size
    solution = pyclaw.Solution(solver.num_eqn, pyclaw.Domain([0, 0], [1, 1], [size, size]))
    solution.state.problem_data["gamma"] = GAMMA
    solution.q[:] = exact(flow, size, 0).swapaxes(1, 2)
    start = process_time()
    solver.setup(solution)
    solver.dt = solver.dt_initial
    solver.evolve_to_time(solution, ENDS[flow])
    return figures(process_time() - start, flow, solution.q[0].T)


def compare(options: Options) -> Iterator[Row]:
    size = 4 * round(50 * options.scale**0.5)
    for flow in ENDS:
        calls = [(with_pyclaw, flow, n, *set_up) for set_up in SET_UPS for n in (size, size // 2)]
        calls += [(ours, flow, size, kind) for kind in ("built in", "speeds", "Jacobian")]
        *peers, mine, own, bare = in_turn(options.repeat, *(threads(1, *call) for call in calls))
        matched = []
        for fine, coarse in zip(peers[::2], peers[1::2], strict=True):
            order = np.log2(coarse["error"] / fine["error"])
            matched.append((fine["time"] * (fine["error"] / mine["error"]) ** (3 / order), fine))
        seconds, best = min(matched, key=lambda pair: np.median(pair[0]))
        work = f"Euler, {flow}, {size} by {size} cells, one thread"
        yield Row(work, mine["time"], best["time"], "PyClaw", "s", None)
        yield Row("… L1 error", mine["error"], best["error"], "PyClaw", "", None)
        yield Row("… to equal error", mine["time"], seconds, "PyClaw", "s", 2)
        yield Row("… a user's flux and speeds", own["time"], mine["time"], "built in", "s", 0.67)
        yield Row("… a user's flux alone", bare["time"], mine["time"], "built in", "s", None)
