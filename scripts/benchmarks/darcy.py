"""Steady flow: from an MSH file to the head, against FiPy; and the cost of anisotropy."""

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


def anisotropic(path: Path, ratio: float) -> Figures:
    """From file to head, with recharge and a well. The strong axis is at 30° to the sides."""
    import fvkit as fv

    def study() -> None:
        mesh = fv.read_mesh(path)
        x, y = mesh.centroids.T
        conductivity, axis = np.exp(np.sin(7 * x) * np.cos(5 * y)), np.array([3**0.5, 1]) / 2
        if ratio != 1:
            tensor = np.eye(2) + (ratio - 1) * np.outer(axis, axis)
            conductivity = conductivity[:, None, None] * tensor
        fv.Darcy(mesh, conductivity, 1, [fv.Well((0.4, 0.6), -0.3)], fv.Dirichlet(0)).solve()

    study()  # loading the kernels would flatter the ratio
    start = perf_counter()
    study()
    return {"time": perf_counter() - start}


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
    mine, fipy = in_turn(options.repeat, (ours, large), (theirs, large))
    work = f"Darcy, {mine['cells'][0]:,.0f} triangles"
    yield Row(f"{work}, file to head", mine["all"], fipy["all"], "FiPy", "s", 15)
    yield Row("The same, assembly and solve", mine["solve"], fipy["solve"], "FiPy", "s", 6)
    yield Row("The same, peak memory", mine["memory"], fipy["memory"], "FiPy", "GB", 3)
    yield Row("The same, L² error", mine["error"], fipy["error"], "FiPy", "", 1)

    tilted, plain = in_turn(options.repeat, (anisotropic, small, 100), (anisotropic, small, 1))
    work = f"Darcy with anisotropy of 100, {1e5 * options.scale:,.0f} triangles"
    yield Row(work, tilted["time"], plain["time"], "isotropic", "s", 1 / 5)
