"""Steady flow: from an MSH file to the head, against FiPy; and the growth of the cost."""

from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.harness import Figures, Options, Row, in_turn, isolated, square_of_triangles


def exact(x: Any, y: Any) -> Any:
    return np.sin(np.pi * x) * np.sin(np.pi * y)


def error(points: Any, values: Any, volumes: Any) -> float:
    return float(np.sqrt(volumes @ (values - exact(*points)) ** 2))


def ours(path: Path) -> Figures:
    from fvkit import Darcy, Dirichlet, read_mesh  # as for FiPy, importing is not timed

    start = perf_counter()
    mesh = read_mesh(path)
    read = perf_counter()
    source = 2 * np.pi**2 * exact(*mesh.centroids.T)
    flow = Darcy(mesh, 1, source, boundary=Dirichlet(0)).solve()
    end = perf_counter()
    found = error(flow.points.T, flow.head, mesh.volumes)
    return {"all": end - start, "solve": end - read, "error": found, "cells": mesh.n_cells}


def kershaw(n: int) -> Figures:
    """A zigzag grid under a full tensor, on which every cell is hybrid."""
    import fvkit as fv

    grid = fv.rectangle((0, 1), (0, 1), (n, n))
    x, y = grid.points.T
    swing = np.interp(x, np.linspace(0, 1, 7), [-1, -1, 1, -1, 0, 1, 1])
    points = np.column_stack([x, y + 0.8 * swing * np.minimum(y, 1 - y)])
    mesh = fv.Mesh(points, grid.cell_vertices.reshape(-1, 4))
    start = perf_counter()
    flow = fv.Darcy(mesh, [[1.5, 0.5], [0.5, 1.5]], 1, boundary=fv.Dirichlet(0)).solve()
    return {
        "solve": perf_counter() - start,
        "cycles": flow.iterations,
        "direct": flow.solver == "direct",
    }


def fipy_mesh(path: Path) -> Any:
    import os
    import sys

    # FiPy asks the gmsh command for its version, even to read a file.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    import fipy

    return fipy.Gmsh2D(str(path))


def fipy_multigrid() -> Any:
    """FiPy's fastest solver at this size: conjugate gradients with smoothed aggregation."""
    from fipy.solvers.pyAMG.preconditioners import SmoothedAggregationPreconditioner
    from fipy.solvers.scipy import LinearPCGSolver

    return LinearPCGSolver(tolerance=1e-10, precon=SmoothedAggregationPreconditioner())


def theirs(path: Path) -> Figures:
    import fipy

    start = perf_counter()
    mesh = fipy_mesh(path)
    read = perf_counter()
    centers = mesh.cellCenters.value
    head = fipy.CellVariable(mesh, value=0.0)
    head.constrain(0.0, mesh.exteriorFaces)
    source = fipy.CellVariable(mesh, value=2 * np.pi**2 * exact(*centers))
    (-fipy.DiffusionTerm(1.0) == source).solve(head, solver=fipy_multigrid())
    end = perf_counter()
    found = error(centers, head.value, mesh.cellVolumes)
    return {"all": end - start, "solve": end - read, "error": found}


def compare(options: Options) -> Iterator[Row]:
    small, large = (square_of_triangles(n * options.scale) for n in (1e5, 1e6))
    isolated(ours, small)  # so that the kernels are compiled
    tenth, mine, fipy = in_turn(options.repeat, (ours, small), (ours, large), (theirs, large))
    work = f"Darcy, {mine['cells'][0]:,.0f} triangles"
    yield Row(f"{work}, file to head", mine["all"], fipy["all"], "FiPy", "s", 10)
    yield Row("The same, assembly and solve", mine["solve"], fipy["solve"], "FiPy", "s", 6)
    yield Row("The same, peak memory", mine["memory"], fipy["memory"], "FiPy", "GB", 3)
    yield Row("The same, L² error", mine["error"], fipy["error"], "FiPy", "", 1)
    each, before = (1e6 * run["all"] / run["cells"] for run in (mine, tenth))
    yield Row("The same, time for each cell", each, before, "a tenth of the cells", "µs", 0.5)

    n = round(500 * options.scale**0.5)
    hard = isolated(kershaw, n)
    how = "direct" if hard["direct"] else f"{hard['cycles']} cycles"
    usual = mine["solve"] * n * n / mine["cells"]
    yield Row(
        f"Kershaw grid, {n * n:,} cells, {how}",
        hard["solve"],
        usual,
        "as many triangles",
        "s",
        None,
    )
