"""Two years of an unconfined valley against MODFLOW 6, on the same grid with the same steps."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks import modflow
from benchmarks.harness import Figures, Options, Row, isolated

WIDTH, MONTH, MONTHS = 10_000.0, 30.0, 24  # m and days
YIELD, ROOTS, LEAKANCE = 0.15, 3.0, 5.0
GAUGE = (3_010.0, 5_010.0)
ALLOWED = 1e-3  # m: how far MODFLOW may stop from the heads to which it converges

# Newton's formulation or not, the preset of the solver, its tolerance, and its relaxation of ILU.
SETUPS = [
    (False, "simple", 1e-3, 0.97),
    (False, "simple", 3e-3, 0.97),
    (False, "simple", 3e-3, 1.0),
    (False, "simple", 1e-3, 0.0),
    (False, "moderate", 1e-3, 0.97),
    (True, "simple", 1e-3, 0.97),
]


def winter(t: float) -> float:
    """From 1 at New Year to 0 in July. It is constant through each month."""
    return (1 + np.cos(2 * np.pi * (t // MONTH + 0.5) / 12)) / 2


def rain(t: float) -> float:
    return 1.2e-3 * winter(t)


def thirst(t: float) -> float:
    return 3e-3 * (1 - winter(t))


class Valley:
    """The data by cell, with x running fastest; and the cells of the river and the drain."""

    def __init__(self, n: int) -> None:
        along = (np.arange(n) + 0.5) * WIDTH / n
        x, y = self.centers = np.reshape(np.meshgrid(along, along), (2, -1))
        self.land = 50 + 5e-4 * y + 6e-7 * (x - WIDTH / 2) ** 2
        self.base = 10 + 1e-6 * (x - WIDTH / 2) ** 2
        logs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n)), n / 50)
        self.conductivity = 20 * np.exp(logs.ravel() / logs.std())
        self.river = np.arange(n) * n + n // 2
        self.drain = np.arange(n // 4, 3 * n // 4) * n + n // 3


def ours(n: int, heads: Path) -> Figures:
    study(min(n, 100), heads)  # as for any peer, importing is not timed, nor loading the kernels
    return study(n, heads)


def study(n: int, heads: Path) -> Figures:
    import shapely

    import fvkit as fv

    site = Valley(n)
    land, conductivity, half = site.land, site.conductivity, WIDTH / n / 2
    river, drain = (
        shapely.LineString(site.centers.T[cells[[0, -1]]] + [[0, -half], [0, half]])
        for cells in (site.river, site.drain)
    )
    months = MONTH * np.arange(MONTHS + 1)
    recharge, demand = (
        fv.TimeSeries(months, [rate(t) for t in months], method="step") for rate in (rain, thirst)
    )
    with TemporaryDirectory() as folder:
        start = perf_counter()
        model = fv.Aquifer(
            fv.rectangle((0, WIDTH), (0, WIDTH), (n, n)),
            conductivity,
            site.base,
            specific_yield=YIELD,
            recharge=recharge,
            exchanges={
                "river": fv.River(river, land - 3, LEAKANCE, land - 4),
                "drain": fv.Drain(drain, land - 2.5, LEAKANCE),
                "plants": fv.Evaporation("*", demand, land, ROOTS),
            },
            initial=land - 3,
            boundary=fv.NoFlow(),
        )
        state = model.run(
            MONTHS * MONTH,
            MONTH,
            every=6 * MONTH,
            probes={"gauge": GAUGE},
            output=Path(folder, "valley.pvd"),
        )
        seconds = perf_counter() - start
    np.save(heads, state.head)
    return {"time": seconds}


def simulation(n: int, setup: tuple[bool, str, float, float]) -> Any:
    import flopy.mf6 as mf

    (newton, preset, closure, relaxation), site, size = setup, Valley(n), WIDTH / n
    land, months = site.land, MONTH * np.arange(MONTHS)

    def grid(values: np.ndarray) -> np.ndarray:
        return values.reshape(n, n)

    def links(cells: np.ndarray, *columns: Any) -> list[Any]:
        rows = np.column_stack(np.broadcast_arrays(*columns))
        return [[(0, *divmod(cell, n)), *row] for cell, row in zip(cells, rows, strict=True)]

    run = mf.MFSimulation()
    mf.ModflowTdis(run, nper=MONTHS, perioddata=[(MONTH, 1, 1)] * MONTHS)
    mf.ModflowIms(
        run,
        complexity=preset,
        outer_dvclose=closure,
        inner_dvclose=closure / 10,
        rcloserecord=1e3 * closure,
        outer_maximum=200,
        inner_maximum=300,
        linear_acceleration="bicgstab" if newton else "cg",
        relaxation_factor=relaxation,
    )
    flow = mf.ModflowGwf(run, "valley", newtonoptions="newton" if newton else None)
    mf.ModflowGwfdis(flow, nrow=n, ncol=n, delr=size, delc=size, top=200, botm=grid(site.base))
    mf.ModflowGwfnpf(flow, icelltype=1, k=grid(site.conductivity))
    mf.ModflowGwfsto(flow, iconvert=1, ss=0, sy=YIELD, transient={0: True})
    mf.ModflowGwfic(flow, strt=grid(land - 3))
    mf.ModflowGwfrcha(flow, recharge=dict(enumerate(map(rain, months))))
    demand = dict(enumerate(map(thirst, months)))
    mf.ModflowGwfevta(flow, surface=grid(land), rate=demand, depth=ROOTS)
    beds, ditches = land[site.river], land[site.drain]
    mf.ModflowGwfriv(
        flow, stress_period_data=links(site.river, beds - 3, LEAKANCE * size, beds - 4)
    )
    mf.ModflowGwfdrn(flow, stress_period_data=links(site.drain, ditches - 2.5, LEAKANCE * size))
    gauge = 0, int(GAUGE[1] // size), int(GAUGE[0] // size)
    mf.ModflowUtlobs(flow, continuous={"gauge.csv": [("gauge", "head", gauge)]})
    saved = {month: [("head", "last")] * (month % 6 == 5) for month in range(MONTHS)}
    mf.ModflowGwfoc(flow, head_filerecord="valley.hds", saverecord=saved)
    return run


def last_heads(run: Any) -> Figures:
    return {"heads": run.get_model().output.head().get_data().ravel()}


def compare(options: Options) -> Iterator[Row]:
    n = round(200 * options.scale**0.5)
    build = partial(simulation, n)
    exact = modflow.run(build((False, "simple", 1e-7, 0.97)), last_heads)["heads"]

    def is_close(found: Figures) -> bool:
        return bool(np.abs(found["heads"] - exact).max() <= ALLOWED)

    best = modflow.quickest(build, SETUPS, last_heads, is_close)
    with TemporaryDirectory() as folder:
        heads = Path(folder, "heads.npy")
        rounds = [
            (
                isolated(ours, n, heads, threads=1)["time"],
                modflow.run(build(SETUPS[best["setup"]]))["time"],
            )
            for _ in range(options.repeat)
        ]
        apart = np.abs(np.load(heads) - exact).max()
    work = f"An unconfined valley, {n} × {n}, {MONTHS} months, heads within {1e3 * apart:.2g} mm"
    yield Row(work, *np.transpose(rounds), "MODFLOW 6", "s", 3)
