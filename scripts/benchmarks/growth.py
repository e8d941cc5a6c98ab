"""How the time for each cell and the peak memory grow, from 100,000 cells to ten million.

Gmsh would take too long, so the meshes are jittered equilateral triangles. Their points and cells
are shuffled, which is harder on the caches than any mesher's order. Each stage has a process of
its own, so its peak includes the mesh and Python itself.
"""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

import fvkit as fv
from benchmarks.harness import Figures, Options, Row, in_turn

SIZES = (1e5, 1e6, 1e7)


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


STAGES = {
    "Building a mesh": building,
    "Darcy": darcy,
    "A Godunov step": godunov,
    "A shallow-water step": shallow_water,
}


def warmed(stage: Callable[[float], float], smallest: float, n_cells: float) -> Figures:
    stage(smallest)  # loading the kernels would flatter the larger meshes
    return {"time": 1e9 * stage(n_cells)}


def compare(options: Options) -> Iterator[Row]:
    sizes = [size * options.scale for size in SIZES]
    for name, stage in STAGES.items():
        runs = in_turn(options.repeat, *((warmed, stage, sizes[0], size) for size in sizes))
        for index in range(1, len(sizes)):
            work = f"{name}, {sizes[index]:,.0f} triangles, for each cell"
            before = runs[index - 1]["time"]
            yield Row(work, runs[index]["time"], before, "a tenth of the cells", "ns", 0.5)
        for size, run in zip(sizes, runs, strict=True):
            work = f"{name}, {size:,.0f} triangles, peak memory"
            yield Row(work, run["memory"], 12, "allowed", "GB", 1 if size == sizes[-1] else None)
