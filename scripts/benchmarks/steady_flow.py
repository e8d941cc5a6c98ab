"""Steady flow through a lognormal conductivity, with recharge and wells, against MODFLOW 6."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks import modflow
from benchmarks.harness import Figures, Options, Row, in_turn, isolated

CELL, RECHARGE, LEVELS = 10.0, 1e-4, (30.0, 20.0)
WELLS = {(0.3, 0.6): -800.0, (0.7, 0.35): -500.0}  # at shares of the side
# MODFLOW's best is conjugate gradients with ILU(0), relaxed by this. At 0.99 or 1 it takes half as
# long again, and with five or ten levels of fill over three times as long.
RELAXATION = 0.999


def transmissivity(n: int) -> np.ndarray:
    """Its logarithm has a standard deviation of 1.5, and is correlated over about ten cells."""
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(np.random.default_rng(0).normal(size=(n, n)), 5)
    return 100 * np.exp(1.5 * noise / noise.std())


def ours(n: int, folder: Path) -> Figures:
    from fvkit import Darcy, Dirichlet, NoFlow, Well, rectangle  # importing is not timed

    values = transmissivity(n).ravel()
    start = perf_counter()
    mesh = rectangle((0, n * CELL), (0, n * CELL), (n, n))
    wells = [Well([(int(share * n) + 0.5) * CELL for share in at], q) for at, q in WELLS.items()]
    sides = {"left": Dirichlet(LEVELS[0]), "right": Dirichlet(LEVELS[1]), "*": NoFlow()}
    flow = Darcy(mesh, values, RECHARGE, wells, sides).solve()
    np.save(folder / "head.npy", flow.head)  # as MODFLOW writes its heads
    return {"time": perf_counter() - start}


def simulation(n: int, folder: Path) -> Any:
    from flopy import mf6

    values = transmissivity(n)
    whole = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(whole)
    mf6.ModflowIms(
        whole,
        outer_maximum=1,
        outer_dvclose=1e9,  # the problem is linear, so one outer iteration solves it
        inner_maximum=10_000,
        inner_dvclose=1e-8,
        rcloserecord=1e-2,
        linear_acceleration="cg",
        relaxation_factor=RELAXATION,
    )
    model = mf6.ModflowGwf(whole, modelname="flow")
    mf6.ModflowGwfdis(model, nrow=n, ncol=n, delr=CELL, delc=CELL, top=1, botm=0, nogrb=True)
    mf6.ModflowGwfnpf(model, k={"filename": "k.bin", "data": values[None], "binary": True})
    mf6.ModflowGwfic(model, strt=np.mean(LEVELS))
    mf6.ModflowGwfrcha(model, recharge=RECHARGE)
    pumped = [((0, int(y * n), int(x * n)), rate) for (x, y), rate in WELLS.items()]
    mf6.ModflowGwfwel(model, stress_period_data=pumped)
    # A level on a side is half a cell away, so both codes solve the same equations.
    sides = [
        ((0, row, column), level, 2 * values[row, column])
        for column, level in zip((0, n - 1), LEVELS, strict=True)
        for row in range(n)
    ]
    mf6.ModflowGwfghb(model, stress_period_data=sides)
    mf6.ModflowGwfoc(model, head_filerecord="flow.hds", saverecord=[("HEAD", "LAST")])
    return whole


def theirs(n: int, folder: Path) -> Figures:
    def gap(whole: Any) -> Figures:
        heads = whole.get_model().output.head().get_data().ravel()
        return {"gap": float(np.abs(heads - np.load(folder / "head.npy")).max())}

    return modflow.run(simulation(n, folder), gap)


def compare(options: Options) -> Iterator[Row]:
    n = round(700 * options.scale**0.5)
    with TemporaryDirectory() as name:
        folder = Path(name)
        isolated(ours, 300, folder)  # so that the kernels are compiled
        mine, peer = in_turn(options.repeat, (ours, n, folder), (theirs, n, folder))
    # Our cells balance to rounding, so the gap is MODFLOW's error.
    np.testing.assert_array_less(peer["gap"], 1e-5)
    work = f"Steady flow, lognormal K, {n} × {n}"
    yield Row(work, mine["time"], peer["time"], "MODFLOW 6", "s", 6)
    yield Row("The same, peak memory", mine["memory"], peer["memory"], "MODFLOW 6", "GB", None)
