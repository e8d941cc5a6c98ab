"""How the time for each cell and the peak memory grow, from 100,000 cells to a million.

The quicker stages go on to ten million on request.

Gmsh would take too long, so the meshes are jittered equilateral triangles. Their points and cells
are shuffled, which is harder on the caches than any mesher's order. Each stage has a process of
its own. Its memory is the peak, with the mesh, beyond what a tiny run takes.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np

import fvkit as fv
from benchmarks.harness import Figures, Options, Row, in_turn, peak_memory


def triangles(n_cells: float) -> tuple[Any, Any]:
    """The points and cells of a rhombus with sides of length one. Every angle is acute."""
    n, rng = round((n_cells / 2) ** 0.5), np.random.default_rng(0)
    numbers = rng.permutation((n + 1) ** 2).astype(np.int32).reshape(n + 1, n + 1)
    row, column = np.indices(numbers.shape)
    points = rng.uniform(-0.07, 0.07, (numbers.size, 2))
    points[numbers] += np.stack([column + row / 2, row * 3**0.5 / 2], axis=-1)
    a, b, c, d = numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]
    cells = np.stack([a, b, d, b, c, d], axis=-1).reshape(-1, 3)
    return points / n, cells.take(rng.permutation(len(cells)), axis=0)


def building(n_cells: float) -> float:
    arrays = triangles(n_cells)
    start = perf_counter()
    mesh = fv.Mesh(*arrays)
    return (perf_counter() - start) / mesh.n_cells


def darcy(n_cells: float) -> float:
    mesh = fv.Mesh(*triangles(n_cells))
    start = perf_counter()
    fv.Darcy(mesh, 1, source=1, boundary=fv.Dirichlet(0)).solve()
    return (perf_counter() - start) / mesh.n_cells


def godunov(n_cells: float) -> float:
    mesh = fv.Mesh(*triangles(n_cells))
    model = fv.ConservationLaw(mesh, fv.laws.burgers(), (1, 0.5), _waves(mesh), fv.Outflow())
    return _step(model, dt=0.2 * mesh.volumes.min() ** 0.5, steps=100)


def shallow_water(n_cells: float) -> float:
    mesh = fv.Mesh(*triangles(n_cells))
    model = fv.ShallowWater(mesh, depth=1 + 0.1 * _waves(mesh), boundary=fv.Wall())
    return _step(model, dt=0.03 * mesh.volumes.min() ** 0.5, steps=25)


def aquifer(n_cells: float) -> float:
    mesh = fv.Mesh(*triangles(n_cells)).with_cell_group("bed", lambda x: np.abs(x - 0.7) < 0.05)
    model = fv.Aquifer(
        mesh,
        conductivity=np.exp(_waves(mesh)),
        base=0,
        specific_yield=0.1,
        recharge=1,
        exchanges={"river": fv.River("bed", 10, 50, 9)},
        initial=10,
        boundary=fv.NoFlow(),
    )
    return _run(model, dt=1e-3, steps=2)


def system(n_cells: float) -> float:
    """Schnakenberg's reaction."""
    mesh = fv.Mesh(*triangles(n_cells))
    equations = {
        "u": fv.Equation(
            fv.Diffusive(1e-4),
            lambda u, v: 0.1 - u + u**2 * v,
            initial=1 + 0.1 * _waves(mesh),
            boundary=fv.NoFlow(),
        ),
        "v": fv.Equation(
            fv.Diffusive(2e-3), lambda u, v: 0.9 - u**2 * v, initial=0.9, boundary=fv.NoFlow()
        ),
    }
    return _run(fv.System(mesh, equations), dt=0.1, steps=2)


def gas(n_cells: float) -> float:
    mesh = fv.Mesh(*triangles(n_cells))
    initial = {"density": 1, "u": 0, "v": 0, "pressure": 1 + 0.5 * _waves(mesh)}
    model = fv.HyperbolicSystem(mesh, fv.laws.euler(1.4), initial, boundary=fv.Wall())
    return _step(model, dt=0.05 * mesh.volumes.min() ** 0.5, steps=10)


def plume(n_cells: float) -> float:
    mesh = fv.Mesh(*triangles(n_cells))
    flow = fv.Darcy(mesh, np.exp(_waves(mesh)), boundary=fv.Dirichlet(lambda x: -x)).solve()
    model = fv.Transport(flow, 0.3, (0.01, 0.001), initial=1 + _waves(mesh), boundary=fv.Outflow())
    return _run(model, dt=0.01 * mesh.volumes.min() ** 0.5, steps=5)


def _waves(mesh: fv.Mesh) -> Any:
    x, y = mesh.centroids.T
    return np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)


def _step(model: Any, dt: float, steps: int) -> float:
    """The time for each cell and step, once the run is under way. It includes one output."""
    states = model.evolve((steps + 1) * dt, dt, every=[dt])
    next(states), next(states)
    start = perf_counter()
    next(states)
    return (perf_counter() - start) / steps / model.mesh.n_cells


def _run(model: Any, dt: float, steps: int) -> float:
    """The time for each cell and step of a short run, with the set-up of its solvers."""
    start = perf_counter()
    state = model.run(steps * dt, dt)
    return (perf_counter() - start) / steps / state.mesh.n_cells


QUICK = {
    "Building a mesh": building,
    "Darcy": darcy,
    "A Godunov step": godunov,
    "A shallow-water step": shallow_water,
}
STAGES = QUICK | {
    "A step of Euler's equations": gas,
    "A step of an aquifer": aquifer,
    "A step of a reacting system": system,
    "A step of transport with dispersion": plume,
}


def warmed(stage: Callable[[float], float], smallest: float, n_cells: float) -> Figures:
    # Loading the kernels would flatter the larger meshes. A tiny one loads the libraries, which are
    # not counted as memory, and the smallest whatever only large ones need.
    stage(smallest / 100)
    before = peak_memory()
    stage(smallest)
    time = stage(n_cells)
    return {"time": 1e9 * time, "each": 1e9 * (peak_memory() - before) / n_cells}


def compare(options: Options) -> Iterator[Row]:
    for name, stage in STAGES.items():
        count = 3 if options.ten_million and name in QUICK else 2
        sizes = [1e5 * 10**power * options.scale for power in range(count)]
        runs = in_turn(options.repeat, *((warmed, stage, sizes[0], size) for size in sizes))
        for size, (before, run) in zip(sizes[1:], pairwise(runs), strict=True):
            work, tenth = f"{name}, {size:,.0f} triangles, for each cell", "a tenth of the cells"
            yield Row(work, run["time"], before["time"], tenth, "ns", 0.5)
            yield Row("The same, memory", run["each"], before["each"], tenth, "bytes", 0.5)
        if count == 3:
            yield Row("The same, peak memory", runs[-1]["memory"], 12, "allowed", "GB", 1)
