"""Shallow water against ANUGA, on two threads and the same Hilbert-ordered triangles.

ANUGA runs its fastest algorithm, DE0, with storage off, in the faster of its two compute modes.
Times are for the steps alone in ANUGA, and include the set-up of the run in fvkit. Monai valley
needs FVKIT_PUBLIC_DATA. For the ratio at equal error, fvkit is run again on a coarser mesh, whose
error is no greater than ANUGA's.
"""

import os
import sys
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import brentq

import fvkit as fv
from benchmarks.harness import MESHES, Figures, Options, Row, in_turn, isolated, threads

G, THREADS = 9.8, 2
HIGH, LOW, DAM_TIME = 1.0, 0.2, 0.1
_RUNG = 1.05  # between the numbers of cells that are tried for equal error
TANK, TANK_TIME, MANNING = (5.488, 3.402), 22.5, 0.0025
GAUGES = {"ch5": (4.521, 1.196), "ch7": (4.521, 1.696), "ch9": (4.521, 2.196)}
TIMES = np.linspace(0, TANK_TIME, 451)


def compare(options: Options) -> Iterator[Row]:
    n_cells = 100_000 * options.scale
    mode, square = quicker_mode(n_cells), _dam_triangles(n_cells)
    yield from race(n_cells, DAM_TIME, mode, options.repeat)

    calls = (threads(n, dam_break, square, DAM_TIME) for n in (2, 1))
    two, one = in_turn(options.repeat, *calls)
    work = f"Dam break, {len(square[1]):,} triangles: two threads, with the set-up"
    yield Row(work, two["time"], one["time"], "One thread", "s", None)

    footprint = isolated(_footprint, _triangles((1, 1), 62_500 * options.scale))
    work = f"Shallow water, {footprint['cells']:,.0f} triangles: peak memory beyond the mesh"
    yield Row(work, footprint["bytes"], 600, "Limit", "B/cell", 1)

    if folder := os.environ.get("FVKIT_PUBLIC_DATA"):
        tank, data = _triangles(TANK, 23_500 * options.scale), Path(folder) / "monai"
        ours, theirs = in_turn(
            options.repeat, (_monai, tank, data), (_anuga_monai, tank, data, mode)
        )
        work = f"Monai valley, {len(tank[1]):,} triangles"
        yield Row(f"{work}: time", ours["time"], theirs["time"], "ANUGA", "s", None)
        yield Row(f"{work}: RMS error", ours["error"], theirs["error"], "ANUGA", "cm", 1)


def quicker_mode(n_cells: float) -> str:
    """ANUGA's quicker compute mode, by a short trial."""
    square = _dam_triangles(n_cells)
    return min(
        ("legacy", "unified"),
        key=lambda mode: isolated(_anuga_dam_break, square, DAM_TIME / 4, mode)["time"],
    )


def race(n_cells: float, until: float, mode: str, repeat: int) -> Iterator[Row]:
    """Break a dam in both codes."""
    square, rounds = _dam_triangles(n_cells), []
    for _ in range(repeat):
        ours = isolated(dam_break, square, until)
        theirs = isolated(_anuga_dam_break, square, until, mode)
        rounds.append((ours, theirs, _to_equal_error(n_cells, ours, theirs["error"], until)))
    ours, theirs, equal = (
        {key: np.array([run[key] for run in runs]) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    work = f"Dam break, {len(square[1]):,} triangles"
    yield Row(f"{work}: time on the same mesh", ours["time"], theirs["time"], "ANUGA", "s", None)
    yield Row(f"{work}: L1 error", ours["error"], theirs["error"], "ANUGA", "m", 1)
    yield Row(f"{work}: steps", ours["steps"], theirs["steps"], "ANUGA", "", None)
    yield Row(f"{work}: peak memory", ours["memory"], theirs["memory"], "ANUGA", "GB", None)
    work += f", fvkit on {equal['cells'][0]:,.0f}"
    yield Row(f"{work}: time to equal error", equal["time"], theirs["time"], "ANUGA", "s", 8)
    yield Row(f"{work}: L1 error", equal["error"], theirs["error"], "ANUGA", "m", 1)


def _to_equal_error(n_cells: float, ours: Figures, error: float, until: float) -> Figures:
    """Run meshes, from a first-order guess upwards, until one has no more than that `error`."""
    guess = np.floor(2 * np.log(error / ours["error"]) / np.log(_RUNG))
    for rung in count(guess, -1):
        run = isolated(dam_break, _dam_triangles(n_cells / _RUNG**rung), until) if rung else ours
        if run["error"] <= error:
            break
    return run


def _dam_triangles(n_cells: float) -> Any:
    """The unit square, with faces along the dam. It is kept on disk, since Gmsh is slow."""
    n_cells = float(f"{n_cells:.2g}")
    path = MESHES / f"dam-{n_cells:.0f}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *_triangles((1, 1), n_cells, dam=True))
    with np.load(path) as arrays:
        return tuple(arrays.values())


def _triangles(extent: tuple[float, float], n_cells: float, dam: bool = False) -> Any:
    (a, b), size = extent, (4 / 3**0.5 * extent[0] * extent[1] / n_cells) ** 0.5
    lines = {"dam": [(a / 2, 0), (a / 2, b)]} if dam else {}
    mesh = fv.polygon([(0, 0), (a, 0), (a, b), (0, b)], size, lines=lines)
    return mesh.points.copy(), mesh.cell_vertices.reshape(-1, 3)[mesh._order]


def _timed(model: fv.ShallowWater, until: float, **options: Any) -> tuple[float, fv.State]:
    import numba

    numba.set_num_threads(min(THREADS, numba.config.NUMBA_NUM_THREADS))
    model.run(until / 1000)  # compiles the kernels, or loads them
    started = perf_counter()
    state = model.run(until, **options)
    return perf_counter() - started, state


def _anuga_domain(
    mesh: fv.Mesh, mode: str, bed: Any, surface: Any, manning: float, sea: bool = False
) -> Any:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # it prints banners, from C too
    import anuga

    triangles = mesh.cell_vertices.reshape(-1, 3)
    domain = anuga.Domain(mesh.points.copy(), triangles.copy())
    if sea:
        for cell, edge in list(domain.boundary):
            if np.delete(mesh.points[triangles[cell], 0], edge).max() < 1e-9:
                domain.boundary[cell, edge] = "sea"
        domain = anuga.Domain(mesh.points.copy(), triangles.copy(), dict(domain.boundary))
    domain.set_flow_algorithm("DE0")
    domain.set_store(False)
    domain.set_compute_mode(mode)
    domain.set_omp_num_threads(THREADS)
    for name, values in {"elevation": bed, "stage": surface, "friction": manning}.items():
        domain.set_quantity(name, np.zeros(mesh.n_cells) + values, location="centroids")
    return domain


def _dam(mesh: fv.Mesh) -> Any:
    return np.where(mesh.centroids[:, 0] < 0.5, HIGH, LOW)


def _dam_error(mesh: fv.Mesh, depth: Any, t: float) -> float:
    """The mean distance from the cell means of Stoker's solution.

    Values at the centroids would make it jump about, as the bore passes each column of cells.
    """

    def behind_fan(h: float) -> float:
        return 2 * (np.sqrt(G * HIGH) - np.sqrt(G * h))

    h = brentq(lambda h: behind_fan(h) - (h - LOW) * np.sqrt(G / 2 * (1 / h + 1 / LOW)), LOW, HIGH)
    corners, exact = mesh.points[mesh.cell_vertices.reshape(-1, 3), 0], 0.0
    for weights in (samples := _barycentres(8)):
        speeds = (corners @ weights - 0.5) / t
        fan = np.clip(np.maximum(2 * np.sqrt(G * HIGH) - speeds, 0) ** 2 / (9 * G), h, HIGH)
        exact += np.where(speeds > h * behind_fan(h) / (h - LOW), LOW, fan) / len(samples)
    return float(np.average(np.abs(depth - exact), weights=mesh.volumes))


def _barycentres(n: int) -> Any:
    """Of the n² equal parts of a triangle."""
    thirds = [(i, j) for i in range(3 * n) for j in range(3 * n - i) if i % 3 == j % 3 != 0]
    return np.array([(i, j, 3 * n - i - j) for i, j in thirds]) / (3 * n)


def dam_break(triangles: Any, until: float, local_steps: bool | None = None) -> Figures:
    mesh = fv.Mesh(*triangles)
    model = fv.ShallowWater(
        mesh, depth=_dam(mesh), boundary=fv.Wall(), g=G, local_steps=local_steps
    )
    time, state = _timed(model, until)
    error = _dam_error(mesh, state.depth, until)
    return {"time": time, "error": error, "steps": state.steps, "cells": mesh.n_cells}


def _anuga_dam_break(triangles: Any, until: float, mode: str) -> Figures:
    mesh = fv.Mesh(*triangles)
    domain = _anuga_domain(mesh, mode, 0.0, _dam(mesh), 0.0)
    domain.set_boundary({"exterior": sys.modules["anuga"].Reflective_boundary(domain)})
    marks = [
        (perf_counter(), domain.number_of_steps)
        for _ in domain.evolve(yieldstep=until, finaltime=until)
    ]
    time, steps = np.subtract(marks[-1], marks[0])
    error = _dam_error(mesh, domain.quantities["stage"].centroid_values, until)
    return {"time": time, "error": error, "steps": steps}


def _tank_data(data: Path) -> tuple[fv.Raster, fv.TimeSeries]:
    bed = fv.read_raster(data / "Benchmark_2_Bathymetry.asc", anchor="center")
    return bed, fv.read_series(data / "Benchmark_2_input.txt", 1, hold=True)


def _gauge_error(data: Path, levels: Any) -> float:
    """The mean over the gauges of the RMS error from 10 s on, in cm."""
    measured = [fv.read_series(data / "output_ch5-7-9.txt", name)(TIMES) for name in GAUGES]
    misses = (100 * np.array(levels) - measured)[:, TIMES >= 10]
    return float(np.sqrt(np.mean(misses**2, axis=1)).mean())


def _monai(triangles: Any, data: Path) -> Figures:
    mesh, (bed, wave) = fv.Mesh(*triangles), _tank_data(data)
    model = fv.ShallowWater(
        mesh.with_face_group("sea", lambda x: x < 1e-9),
        bed,
        surface=0,
        friction=fv.Manning(MANNING),
        boundary={"sea": fv.Level(wave), "*": fv.Wall()},
        g=G,
    )
    time, state = _timed(model, TANK_TIME, probes=GAUGES)
    levels = [np.interp(TIMES, state.probes[g]["t"], state.probes[g]["surface"]) for g in GAUGES]
    return {"time": time, "error": _gauge_error(data, levels)}


def _anuga_monai(triangles: Any, data: Path, mode: str) -> Figures:
    mesh, (raster, wave) = fv.Mesh(*triangles), _tank_data(data)
    bed = raster(*mesh.centroids.T)
    domain = _anuga_domain(mesh, mode, bed, np.maximum(bed, 0), MANNING, sea=True)
    anuga = sys.modules["anuga"]
    sea = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(
        domain, lambda t: float(wave(t))
    )
    domain.set_boundary({"sea": sea, "exterior": anuga.Reflective_boundary(domain)})
    cells, marks, levels = mesh.locate(list(GAUGES.values())), [], []
    for _ in domain.evolve(yieldstep=TIMES[1], finaltime=TANK_TIME):
        marks.append(perf_counter())
        levels.append(domain.quantities["stage"].centroid_values[cells])
    return {"time": marks[-1] - marks[0], "error": _gauge_error(data, np.transpose(levels))}


def _footprint(triangles: Any) -> Figures:
    """The peak of what is allocated, from the model's construction to its last state."""
    import tracemalloc

    def run(mesh: fv.Mesh) -> None:
        fv.ShallowWater(mesh, depth=_dam(mesh), boundary=fv.Wall()).run(DAM_TIME / 100)

    mesh = fv.Mesh(*triangles).refined()
    run(mesh)
    mesh = mesh.refined()
    fv.ShallowWater(mesh, depth=_dam(mesh), boundary=fv.Wall())  # the mesh measures itself lazily
    _ = mesh.face_areas, mesh.face_centers, mesh._order
    tracemalloc.start()
    run(mesh)
    return {"bytes": tracemalloc.get_traced_memory()[1] / mesh.n_cells, "cells": mesh.n_cells}
