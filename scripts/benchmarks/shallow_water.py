"""Flood studies against ANUGA, on two threads and the same Hilbert-ordered triangles.

fvkit has its default settings and a probe, and is timed from the model's construction to its last
state. ANUGA runs its fastest algorithm, DE0, with storage off, in the faster of its two compute
modes. It is timed for its steps alone, and reads its gauges only at its yield steps. Monai valley
needs FVKIT_PUBLIC_DATA.
"""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import brentq

import fvkit as fv
from benchmarks.harness import MESHES, Figures, Options, Row, in_turn, isolated

G, THREADS = 9.8, 2
HIGH, LOW, DAM_TIME = 1.0, 0.2, 0.1
GAUGE, FRAME_STEPS = {"gauge": (0.7, 0.5)}, 20
VALLEY, VALLEY_TIME, VILLAGE = (6000.0, 2000.0), 300.0, {"village": (2250.0, 1000.0)}
DAM, RESERVOIR = 900.0, 72.0  # where the dam stands, and the level behind it
TANK, TANK_TIME, MANNING = (5.488, 3.402), 22.5, 0.0025
GAUGES = {"ch5": (4.521, 1.196), "ch7": (4.521, 1.696), "ch9": (4.521, 2.196)}
TIMES = np.linspace(0, TANK_TIME, 451)


def compare(options: Options) -> Iterator[Row]:
    square = _kept("dam", 100_000 * options.scale, lambda n: _triangles((1, 1), n, dam=True))
    mode = min(
        ("legacy", "unified"),
        key=lambda mode: isolated(_anuga_dam_break, square, DAM_TIME / 10, mode)["time"],
    )
    ours, theirs = in_turn(
        options.repeat, (dam_break, square, DAM_TIME), (_anuga_dam_break, square, DAM_TIME, mode)
    )
    work = f"Dam break, {len(square[1]):,} triangles"
    yield Row(f"{work}: time", ours["time"], theirs["time"], "ANUGA", "s", 7)
    yield Row(f"{work}: L1 error", ours["error"], theirs["error"], "ANUGA", "m", 1)

    (film,) = in_turn(options.repeat, (_filmed, square, int(ours["steps"][0]) // FRAME_STEPS))
    work += f", a frame every {FRAME_STEPS} steps"
    yield Row(work, film["time"], film["plain"], "No output", "s", 1 / 1.4)

    valley = _kept("valley", 26_000 * options.scale, _valley_triangles)
    (exact,) = _kept("valley-depths", len(valley[1]), lambda _: _valley_reference(valley))
    ours, theirs = in_turn(
        options.repeat, (_valley, valley, exact), (_anuga_valley, valley, exact, mode)
    )
    work = f"Valley, {len(valley[1]):,} graded triangles, {ours['dry'][0]:.0%} never wet"
    yield Row(f"{work}: time", ours["time"], theirs["time"], "ANUGA", "s", 15)
    yield Row(f"{work}: relative L1 error", ours["error"], theirs["error"], "ANUGA", "", 1)

    footprint = isolated(_footprint, square)
    work = f"Shallow water, {footprint['cells']:,.0f} triangles: peak memory beyond the mesh"
    yield Row(work, footprint["bytes"], 600, "Limit", "B/cell", 1)

    if folder := os.environ.get("FVKIT_PUBLIC_DATA"):
        tank = _kept("tank", 23_500 * options.scale, lambda n: _triangles(TANK, n))
        data = Path(folder) / "monai"
        ours, theirs = in_turn(
            options.repeat, (_monai, tank, data), (_anuga_monai, tank, data, mode)
        )
        work = f"Monai valley, {len(tank[1]):,} triangles"
        yield Row(f"{work}: time", ours["time"], theirs["time"], "ANUGA", "s", None)
        yield Row(f"{work}: RMS error", ours["error"], theirs["error"], "ANUGA", "cm", 1)


def _kept(name: str, n_cells: float, make: Callable[[float], Any]) -> Any:
    """Arrays that are slow to make, and so are kept on disk."""
    path = MESHES / f"{name}-{n_cells:.0f}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *make(n_cells))
    with np.load(path) as arrays:
        return tuple(arrays.values())


def _triangles(extent: tuple[float, float], n_cells: float, dam: bool = False) -> Any:
    (a, b), size = extent, (4 / 3**0.5 * extent[0] * extent[1] / n_cells) ** 0.5
    lines = {"dam": [(a / 2, 0), (a / 2, b)]} if dam else {}
    return _arrays(fv.polygon([(0, 0), (a, 0), (a, b), (0, b)], size, lines=lines))


def _arrays(mesh: fv.Mesh) -> Any:
    return mesh.points.copy(), mesh.cell_vertices.reshape(-1, 3)[mesh._order]


def _timed(
    build: Callable[[], fv.ShallowWater], until: float, **options: Any
) -> tuple[float, fv.State]:
    import numba

    numba.set_num_threads(min(THREADS, numba.config.NUMBA_NUM_THREADS))
    build().run(until / 1000, probes=options.get("probes"))  # compiles the kernels, or loads them
    started = perf_counter()
    state = build().run(until, **options)
    return perf_counter() - started, state


def _anuga_domain(
    mesh: fv.Mesh, mode: str, bed: Any, surface: Any, manning: Any, sea: bool = False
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


def _dam_model(mesh: fv.Mesh, **options: Any) -> fv.ShallowWater:
    return fv.ShallowWater(mesh, depth=_dam(mesh), boundary=fv.Wall(), g=G, **options)


def dam_break(triangles: Any, until: float, local_steps: bool | None = None) -> Figures:
    mesh = fv.Mesh(*triangles)
    time, state = _timed(lambda: _dam_model(mesh, local_steps=local_steps), until, probes=GAUGE)
    return {"time": time, "error": _dam_error(mesh, state.depth, until), "steps": state.steps}


def _filmed(triangles: Any, frames: int) -> Figures:
    """The dam break with a series for ParaView and without, in turn: the medians of three."""
    mesh, times = fv.Mesh(*triangles), []
    for _ in range(3):
        with TemporaryDirectory(dir=MESHES) as folder:
            film = {"every": DAM_TIME / frames, "output": Path(folder) / "dam.pvd"}
            runs = (
                _timed(lambda: _dam_model(mesh), DAM_TIME, probes=GAUGE, **o) for o in ({}, film)
            )
            times.append([time for time, _ in runs])
    return dict(zip(("plain", "time"), np.median(times, axis=0), strict=True))


def _anuga_walled(domain: Any, until: float) -> tuple[float, Any]:
    """The time of the steps, and the depths at the end."""
    domain.set_boundary({"exterior": sys.modules["anuga"].Reflective_boundary(domain)})
    marks = [perf_counter() for _ in domain.evolve(yieldstep=until, finaltime=until)]
    stage, bed = (domain.quantities[name].centroid_values for name in ("stage", "elevation"))
    return marks[-1] - marks[0], stage - bed


def _anuga_dam_break(triangles: Any, until: float, mode: str) -> Figures:
    mesh = fv.Mesh(*triangles)
    time, depth = _anuga_walled(_anuga_domain(mesh, mode, 0.0, _dam(mesh), 0.0), until)
    return {"time": time, "error": _dam_error(mesh, depth, until)}


def _river(x: Any) -> Any:
    return VALLEY[1] / 2 + 250 * np.sin(2 * np.pi * x / 1500)


def _ground(x: Any, y: Any) -> Any:
    """A winding valley that falls by 1%, with hummocks of about a metre, 40 to 400 m long."""
    random, away = np.random.default_rng(0), np.abs(y - _river(x))
    bed = (
        0.01 * (VALLEY[0] - x) + 0.12 * (np.hypot(away, 80) - 80) - 2 * np.exp(-((away / 25) ** 2))
    )
    for length in np.geomspace(40, 400, 24):
        angle, phase = random.uniform(0, 2 * np.pi, 2)
        along = x * np.cos(angle) + y * np.sin(angle)
        bed = bed + 0.02 * length**0.5 * np.sin(2 * np.pi * along / length + phase)
    return bed


def _valley_triangles(n_cells: float) -> Any:
    """Finer along the river than on the hills, and finest at the dam and in the village."""
    (a, b), size = VALLEY, 56 * (26_000 / n_cells) ** 0.5
    river = [(x, _river(x)) for x in np.linspace(50, a - 50, 120)]
    refine = [(river, size / 4), ((DAM, _river(DAM)), size / 10), (VILLAGE["village"], size / 10)]
    corners, dam = [(0, 0), (a, 0), (a, b), (0, b)], [(DAM, 0), (DAM, b)]
    return _arrays(fv.polygon(corners, size, lines={"dam": dam}, refine=refine, growth=0.1))


def _valley_data(mesh: fv.Mesh) -> tuple[Any, Any, Any]:
    """The bed, the surface and Manning's n, which is greater in the woods away from the river."""
    x, y = mesh.centroids.T
    bed = _ground(x, y)
    surface = np.where(x < DAM, np.maximum(bed, RESERVOIR), bed)
    return bed, surface, np.where(np.abs(y - _river(x)) < 40, 0.03, 0.06)


def _valley_model(mesh: fv.Mesh, bed: Any, surface: Any, manning: Any) -> fv.ShallowWater:
    friction = fv.Manning(manning)
    return fv.ShallowWater(mesh, bed, surface=surface, friction=friction, boundary=fv.Wall(), g=G)


def _valley_reference(triangles: Any) -> tuple[Any]:
    """Each cell's mean depth, from a run on 16 times as many."""
    mesh = fv.Mesh(*triangles)
    fine = mesh.refined().refined()
    volumes = fine.volumes * _valley_model(fine, *_valley_data(fine)).run(VALLEY_TIME).depth
    return (np.bincount(mesh.locate(fine.centroids), volumes) / mesh.volumes,)


def _valley_error(mesh: fv.Mesh, depth: Any, exact: Any) -> float:
    return float(mesh.volumes @ np.abs(depth - exact) / (mesh.volumes @ exact))


def _valley(triangles: Any, exact: Any) -> Figures:
    mesh = fv.Mesh(*triangles)
    data = _valley_data(mesh)
    time, state = _timed(lambda: _valley_model(mesh, *data), VALLEY_TIME, probes=VILLAGE)
    dry = np.average(state.max_depth < 0.01, weights=mesh.volumes)
    return {"time": time, "error": _valley_error(mesh, state.depth, exact), "dry": float(dry)}


def _anuga_valley(triangles: Any, exact: Any, mode: str) -> Figures:
    mesh = fv.Mesh(*triangles)
    time, depth = _anuga_walled(_anuga_domain(mesh, mode, *_valley_data(mesh)), VALLEY_TIME)
    return {"time": time, "error": _valley_error(mesh, depth, exact)}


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
    mesh, friction = mesh.with_face_group("sea", lambda x: x < 1e-9), fv.Manning(MANNING)

    def model() -> fv.ShallowWater:
        boundary = {"sea": fv.Level(wave), "*": fv.Wall()}
        return fv.ShallowWater(mesh, bed, surface=0, friction=friction, boundary=boundary, g=G)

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
        _dam_model(mesh).run(DAM_TIME / 100)

    mesh = fv.Mesh(*triangles)
    run(mesh)
    mesh = mesh.refined()
    _dam_model(mesh)  # the mesh measures itself lazily
    _ = mesh.face_areas, mesh.face_centers, mesh._order
    tracemalloc.start()
    run(mesh)
    return {"bytes": tracemalloc.get_traced_memory()[1] / mesh.n_cells, "cells": mesh.n_cells}
