"""Godunov's scheme for Burgers' law, against vectorised NumPy and the hardware's limits."""

from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.harness import Figures, Options, Row, bandwidth, in_turn, square_of_triangles

VELOCITY, STEPS = (1.0, 0.5), 20
BYTES = 52  # for each cell and step: the least that a scheme on any triangles reads and writes


def problem(path: Path) -> tuple[Any, Any, float]:
    import fvkit as fv

    mesh = fv.read_mesh(path)
    x, y = mesh.centroids.T
    return mesh, np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y), 0.2 * mesh.volumes.min() ** 0.5


def ours(path: Path, built_in: bool) -> Figures:
    import fvkit as fv

    mesh, initial, dt = problem(path)
    flux = fv.laws.burgers() if built_in else lambda u: u**2 / 2
    model = fv.ConservationLaw(mesh, flux, VELOCITY, initial, fv.Outflow())
    states = model.evolve(21 * STEPS * dt, dt, every=[STEPS * dt])
    _, warm = next(states), next(states)
    start = perf_counter()
    next(states)
    seconds = (perf_counter() - start) / (20 * STEPS)
    return {"time": 1e9 * seconds / mesh.n_cells, "norm": float(mesh.volumes @ warm.u**2)}


def with_numpy(path: Path) -> Figures:
    mesh, u, dt = problem(path)
    size, (left, right) = mesh.n_cells, mesh.face_cells.T.copy()
    rates, inner = mesh.face_areas * (mesh.face_normals @ VELOCITY), right >= 0
    right = np.where(inner, right, left)
    # Each face is turned to look downstream, which leaves one closed formula.
    behind, ahead = np.where(rates > 0, [left, right], [right, left]).astype(np.intp)
    halves, ratios = np.abs(rates) / 2, dt / mesh.volumes
    donors = np.where(inner | (rates > 0), behind, size)
    takers = np.where(inner | (rates <= 0), ahead, size)
    start = perf_counter()
    for _ in range(STEPS):
        flux = halves * np.maximum(np.maximum(u[behind], -u[ahead]), 0) ** 2
        gain = np.bincount(takers, flux, size + 1) - np.bincount(donors, flux, size + 1)
        u = u + ratios * gain[:size]
    seconds = (perf_counter() - start) / STEPS
    return {"time": 1e9 * seconds / size, "norm": float(mesh.volumes @ u**2)}


def small() -> Figures:
    """Whole runs of 10,000 steps on 200 cells, in microseconds for each step."""
    import fvkit as fv

    ends = {"left": fv.Dirichlet(0.5), "right": fv.Outflow()}
    model = fv.ConservationLaw(fv.interval(0, 1, 200), fv.laws.burgers(), None, np.cos, ends)
    times = []
    for _ in range(6):
        start = perf_counter()
        steps = model.run(1, dt=1e-4).steps
        times.append(1e6 * (perf_counter() - start) / steps)
    return {"time": float(np.median(times[1:]))}


def compare(options: Options) -> Iterator[Row]:
    path = square_of_triangles(1e6 * options.scale)
    calls = (ours, path, True), (ours, path, False), (with_numpy, path)
    built_in, users, numpy, line = in_turn(options.repeat, *calls, (small,))
    if not np.isclose(built_in["norm"], numpy["norm"], rtol=1e-11, atol=0).all():
        raise RuntimeError("The two codes did not compute the same solution.")
    work = f"Godunov, {1e6 * options.scale:,.0f} triangles, for each cell and step"
    yield Row(work, built_in["time"], numpy["time"], "NumPy", "ns", 15)
    limit = BYTES / bandwidth()
    yield Row(f"… against {BYTES} bytes", built_in["time"], limit, "the bandwidth", "ns", 0.35)
    yield Row("… with a user's flux", users["time"], built_in["time"], "built in", "ns", 1 / 1.5)
    work = "200 cells, 10,000 steps: each step, with its arithmetic and the set-up"
    yield Row(work, line["time"], 5, "allowed", "µs", 1)
