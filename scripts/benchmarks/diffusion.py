"""Monthly pumping: given steps against FiPy, and automatic steps against given ones."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.darcy import fipy_mesh, fipy_multigrid
from benchmarks.harness import Figures, Options, Row, in_turn, isolated, square_of_triangles

MONTHS = np.cumsum([0.0, 31, 28, 31])  # in days
RATES = np.array([-1.0, -0.2, -1.5, -1.5])
WELL, PROBE, STORATIVITY = (0.3, 0.6), (0.35, 0.5), 1000.0
TOLERANCE = 1e-3  # with which automatic steps have about the error of `FINE` ones
DAY, FINE = 1.0, 0.125


def transmissivity(x: Any, y: Any) -> Any:
    return np.exp(np.sin(7 * x) * np.cos(5 * y))


def ours(path: Path, folder: Path, dt: float | None, tolerance: float | None, name: str) -> Figures:
    """Leaves its heads in the `folder`, under that `name`."""
    import fvkit as fv

    mesh = fv.read_mesh(path)
    start = perf_counter()
    well = fv.Well(WELL, fv.TimeSeries(MONTHS, RATES, method="step"))
    model = fv.Diffusion(
        mesh,
        transmissivity,
        STORATIVITY,
        wells=[well],
        boundary=fv.Dirichlet(0),
        tolerance=tolerance,
    )
    probes = None if name == "reference" else {"gauge": PROBE}
    states = list(model.evolve(MONTHS[-1], dt, every=MONTHS[1:], probes=probes))
    np.save(folder / name, [state.u for state in states])
    return {"time": perf_counter() - start, "mean": mesh.volumes @ states[-1].u}


def theirs(path: Path, folder: Path) -> Figures:
    import fipy
    from fipy.solvers.scipy import LinearLUSolver, LinearPCGSolver

    mesh = fipy_mesh(path)
    centers = mesh.cellCenters.value
    well, probe = (np.hypot(*(centers.T - at).T).argmin() for at in (WELL, PROBE))

    def run(solver: object, days: int) -> Figures:
        start = perf_counter()
        u, rate = fipy.CellVariable(mesh, value=0.0), fipy.Variable(0.0)
        u.constrain(0.0, mesh.exteriorFaces)
        faces = fipy.CellVariable(mesh, value=transmissivity(*centers)).harmonicFaceValue
        pump = fipy.CellVariable(mesh, value=(np.arange(len(u)) == well) / mesh.cellVolumes)
        equation = fipy.TransientTerm(STORATIVITY) == fipy.DiffusionTerm(faces) + rate * pump
        gauge = []
        for day in range(days):
            rate.setValue(RATES[MONTHS.searchsorted(day, "right") - 1])
            equation.solve(u, dt=DAY, solver=solver)
            gauge.append(u.value[probe])
            if day + 1 in MONTHS:
                np.save(folder / "fipy", u.value)
        return {"time": perf_counter() - start, "mean": mesh.cellVolumes @ u.value}

    solvers = [LinearLUSolver(), LinearPCGSolver(tolerance=1e-10), fipy_multigrid()]
    return run(min(solvers, key=lambda solver: run(solver, 2)["time"]), int(MONTHS[-1]))


def compare(options: Options) -> Iterator[Row]:
    path = square_of_triangles(1e5 * options.scale)
    with TemporaryDirectory() as name:
        folder = Path(name)
        isolated(ours, path, folder, None, None, "reference")  # which compiles the kernels too
        daily, fipy, automatic, fine = in_turn(
            options.repeat,
            (ours, path, folder, DAY, None, "daily"),
            (theirs, path, folder),
            (ours, path, folder, None, TOLERANCE, "automatic"),
            (ours, path, folder, FINE, None, "fine"),
        )
        exact, *found = (
            np.load(folder / f"{run}.npy") for run in ("reference", "automatic", "fine")
        )
    np.testing.assert_allclose(daily["mean"], fipy["mean"], rtol=0.01)
    work = f"Monthly pumping, 90 implicit steps, {1e5 * options.scale:,.0f} triangles"
    yield Row(work, daily["time"], fipy["time"], "FiPy", "s", None)
    given = f"dt = {FINE:g}"
    yield Row("The same, automatic steps", automatic["time"], fine["time"], given, "s", 0.5)
    errors = (np.abs(heads - exact).max() / np.ptp(exact) for heads in found)
    yield Row("The same, greatest error over the range", *errors, given, "", 1)
