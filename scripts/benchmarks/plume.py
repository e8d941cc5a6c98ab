"""Plumes: against MODFLOW 6 on a grid, and what dispersion costs beside advection on triangles.

The grid has 200 x 200 cells of 5 m and a lognormal conductivity. A well injects for a third of the
time, with dispersivities of 10 m and 1 m. Both codes solve for the flow, record a monitoring well
and write ten frames. MODFLOW takes 100 TVD steps. Errors are in the L1 norm, against fvkit with
each cell split in four. MODFLOW is quickest without XT3D, but then drops the tensor's cross terms.
"""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import fvkit as fv
from benchmarks import modflow
from benchmarks.harness import Figures, Options, Row, in_turn, square_of_triangles

SIDE, UNTIL, SPILL, POROSITY, RATE = 1000.0, 1500.0, 450.0, 0.25, 0.5
SOURCE, MONITOR = (0.2, 0.5), (0.4, 0.5)  # as shares of the side


def conductivity(n: int) -> np.ndarray:
    """In rows from the south."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(n, n)), n / 40, mode="wrap")
    return 10 * np.exp(noise / noise.std())


def place(shares: tuple[float, float], n: int) -> np.ndarray:
    return (np.floor(np.multiply(shares, n)) + 0.5) * SIDE / n


def study(mesh: fv.Mesh, values: np.ndarray, n: int, dispersivity: Any, until: float) -> fv.State:
    spill = fv.TimeSeries([0, SPILL, UNTIL], [1, 0, 0], method="step")
    well = fv.Well(place(SOURCE, n), RATE, concentration=spill)
    sides = {"west": fv.Dirichlet(10), "east": fv.Dirichlet(0), "*": fv.NoFlow()}
    mesh = mesh.with_face_group("west", lambda x: x < 1e-6)
    mesh = mesh.with_face_group("east", lambda x: x > SIDE - 1e-6)
    flow = fv.Darcy(mesh, values, wells=[well], boundary=sides).solve()
    model = fv.Transport(flow, POROSITY, dispersivity, boundary={"*": fv.Outflow()})
    with TemporaryDirectory() as folder:
        options = {"output": Path(folder, "plume.pvd"), "probes": {"well": place(MONITOR, n)}}
        return model.run(until, every=UNTIL / 10, **options)


def on_a_grid(n: int, split: int = 1, until: float = UNTIL) -> np.ndarray:
    mesh = fv.rectangle((0, SIDE), (0, SIDE), (n * split, n * split))
    columns, rows = (mesh.centroids * n / SIDE).astype(int).T
    state = study(mesh, conductivity(n)[rows, columns], n, (10, 1), until)
    return np.bincount(rows * n + columns, state.concentration).reshape(n, n) / split**2


def error(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(found - reference).sum() / reference.sum())


def ours(n: int, reference: np.ndarray) -> Figures:
    on_a_grid(n, until=10)  # loads the kernels
    start = perf_counter()
    found = on_a_grid(n)
    return {"time": perf_counter() - start, "error": error(found, reference)}


def simulation(n: int, xt3d: bool) -> Any:
    from flopy import mf6

    whole, size, values = mf6.MFSimulation(), SIDE / n, conductivity(n)[::-1]
    periods = [(SPILL, 30, 1.0), (UNTIL - SPILL, 70, 1.0)]
    mf6.ModflowTdis(whole, nper=2, perioddata=periods)
    grid = {"nlay": 1, "nrow": n, "ncol": n, "delr": size, "delc": size, "top": 1, "botm": 0}
    flow, solute = mf6.ModflowGwf(whole, "flow"), mf6.ModflowGwt(whole, "solute")
    for model, method in ((flow, "cg"), (solute, "bicgstab")):
        solver = mf6.ModflowIms(
            whole,
            filename=f"{model.name}.ims",
            linear_acceleration=method,
            outer_maximum=100,
            inner_maximum=1000,
            outer_dvclose=1e-4,
            inner_dvclose=1e-5,
            rcloserecord=1e-3,
            relaxation_factor=0.97,
        )
        whole.register_ims_package(solver, [model.name])
    mf6.ModflowGwfdis(flow, **grid)
    mf6.ModflowGwtdis(solute, **grid)
    mf6.ModflowGwfnpf(flow, k=values, save_specific_discharge=True)
    mf6.ModflowGwfic(flow, strt=5)
    ends = [
        ((0, row, column), head, 2 * values[row, column])
        for column, head in ((0, 10), (n - 1, 0))
        for row in range(n)
    ]
    mf6.ModflowGwfghb(flow, stress_period_data=ends)
    cell = (0, n - 1 - int(SOURCE[1] * n), int(SOURCE[0] * n))
    rates = {period: [(cell, RATE, 1 - period)] for period in (0, 1)}
    mf6.ModflowGwfwel(flow, stress_period_data=rates, auxiliary="c", pname="well")
    mf6.ModflowGwtic(solute, strt=0)
    mf6.ModflowGwtmst(solute, porosity=POROSITY)
    mf6.ModflowGwtadv(solute, scheme="TVD")
    mf6.ModflowGwtdsp(solute, alh=10, ath1=1, xt3d_off=not xt3d)
    mf6.ModflowGwtssm(solute, sources=[("well", "AUX", "c")])
    saved = [("CONCENTRATION", "FREQUENCY", 10)]
    mf6.ModflowGwtoc(solute, concentration_filerecord="solute.ucn", saverecord=saved)
    mf6.ModflowGwfgwt(whole, exgmnamea="flow", exgmnameb="solute")
    return whole


def theirs(n: int, reference: np.ndarray, xt3d: bool) -> Figures:
    def measure(whole: Any) -> Figures:
        found = whole.get_model("solute").output.concentration().get_data()
        return {"error": error(found[0, ::-1], reference)}

    return modflow.run(simulation(n, xt3d), measure)


def on_triangles(path: Path, dispersivity: tuple[float, float]) -> Figures:
    unit = fv.read_mesh(path)
    mesh = fv.Mesh(SIDE * unit.points, unit.cell_vertices.reshape(-1, 3))
    columns, rows = (mesh.centroids * 200 / SIDE).astype(int).T
    values = conductivity(200)[rows, columns]
    study(mesh, values, 200, dispersivity, 1)
    start = perf_counter()
    study(mesh, values, 200, dispersivity, UNTIL)
    return {"time": perf_counter() - start}


def compare(options: Options) -> Iterator[Row]:
    n = round(200 * options.scale**0.5)
    reference = on_a_grid(n, split=2)
    peers = ((theirs, n, reference, xt3d) for xt3d in (True, False))
    own, *others = in_turn(options.repeat, (ours, n, reference), *peers)
    for peer, name in zip(others, ("MODFLOW 6", "MODFLOW 6 without XT3D"), strict=True):
        yield Row(f"A plume, {n} x {n}", own["time"], peer["time"], name, "s", 10)
        yield Row("… L1 error", own["error"], peer["error"], name, "", 1)
    path = square_of_triangles(1e5 * options.scale)
    calls = ((on_triangles, path, lengths) for lengths in ((10, 1), (0, 0)))
    dispersed, carried = in_turn(options.repeat, *calls)
    work = "A plume with dispersion, on triangles"
    yield Row(work, dispersed["time"], carried["time"], "advection alone", "s", 1 / 40)
