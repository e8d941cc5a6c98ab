"""Implicit diffusion against FiPy; and whether a long run slows down or grows."""

from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.darcy import error, exact, fipy_mesh, fipy_multigrid
from benchmarks.harness import Figures, Options, Row, in_turn, isolated, square_of_triangles

STEPS, DT = 100, 1e-4
# The mode's decay under the same implicit steps, so that the error is the mesh's alone.
DECAY = (1 + 2 * np.pi**2 * DT) ** -STEPS


def initial(centers: np.ndarray, rough: bool) -> np.ndarray:
    """One mode, from which later steps are easy to foresee; or noise, which holds every mode."""
    return np.random.default_rng(0).random(centers.shape[1]) if rough else exact(*centers)


def ours(path: Path, rough: bool = False, steps: int = STEPS) -> Figures:
    from fvkit import Diffusion, Dirichlet, read_mesh  # as for FiPy, importing is not timed

    mesh = read_mesh(path)
    values = initial(mesh.centroids.T, rough)
    start = perf_counter()
    model = Diffusion(mesh, 1, initial=values, boundary=Dirichlet(0))
    marks = []
    for state in model.evolve(steps * DT, DT, every=STEPS * DT):  # noqa: B007
        marks.append(perf_counter())
    found = error(state.points.T, state.u / DECAY, mesh.volumes)
    spans = np.diff(marks) / STEPS
    early, late = np.median(spans[:10]), np.median(spans[-10:])
    seconds, mass = marks[-1] - start, mesh.volumes @ state.u
    return {"time": seconds, "error": found, "mass": mass, "early": early, "late": late}


def pulse(t: float) -> float:
    return 100 * np.sin(np.pi * t / (STEPS * DT)) ** 2


def ours_forced(path: Path) -> Figures:
    """With a probe and a source that varies, so that every step must be solved for."""
    from fvkit import Diffusion, Dirichlet, read_mesh

    mesh = read_mesh(path)
    start = perf_counter()
    model = Diffusion(mesh, 1, source=pulse, initial=exact, boundary=Dirichlet(0))
    state = model.run(STEPS * DT, DT, probes={"middle": (0.5, 0.5)})
    return {"time": perf_counter() - start, "mass": mesh.volumes @ state.u}


def theirs(path: Path, rough: bool = False, forced: bool = False) -> Figures:
    import fipy
    from fipy.solvers.scipy import LinearLUSolver, LinearPCGSolver

    mesh = fipy_mesh(path)
    centers = mesh.cellCenters.value
    values = initial(centers, rough)

    def run(solver: object, steps: int) -> Figures:
        start = perf_counter()
        u = fipy.CellVariable(mesh, value=values.copy())
        u.constrain(0.0, mesh.exteriorFaces)
        source, equation = fipy.Variable(0.0), fipy.TransientTerm() == fipy.DiffusionTerm(1.0)
        if forced:
            equation = fipy.TransientTerm() == fipy.DiffusionTerm(1.0) + source
        for step in range(steps):
            source.setValue(pulse((step + 0.5) * DT))
            equation.solve(u, dt=DT, solver=solver)
        return {
            "time": perf_counter() - start,
            "error": error(centers, u.value / DECAY, mesh.cellVolumes),
            "mass": mesh.cellVolumes @ u.value,
        }

    solvers = [LinearLUSolver(), LinearPCGSolver(tolerance=1e-10), fipy_multigrid()]
    return run(min(solvers, key=lambda solver: run(solver, 2)["time"]), STEPS)


def compare(options: Options) -> Iterator[Row]:
    path = square_of_triangles(1e5 * options.scale)
    isolated(ours, path)  # so that the kernels are compiled
    mine, fipy = in_turn(options.repeat, (ours, path), (theirs, path))
    work = f"{STEPS} implicit steps, {1e5 * options.scale:,.0f} triangles"
    yield Row(work, mine["time"], fipy["time"], "FiPy", "s", 60)
    yield Row("The same, L² error", mine["error"], fipy["error"], "FiPy", "", 1)
    noisy, fipy = in_turn(options.repeat, (ours, path, True), (theirs, path, True))
    np.testing.assert_allclose(noisy["mass"], fipy["mass"], rtol=0.02)
    yield Row("The same, from random values", noisy["time"], fipy["time"], "FiPy", "s", 60)
    isolated(ours_forced, path)
    forced, fipy = in_turn(options.repeat, (ours_forced, path), (theirs, path, False, True))
    np.testing.assert_allclose(forced["mass"], fipy["mass"], rtol=0.02)
    work = "The same, with a probe and a varying source"
    yield Row(work, forced["time"], fipy["time"], "FiPy", "s", None)
    long = isolated(ours, path, False, 5000)
    yield Row("A step after 4,000", 1e3 * long["late"], 1e3 * long["early"], "at first", "ms", 0.9)
    yield Row("Peak memory of 5,000 steps", long["memory"], mine["memory"], "of 100", "GB", 0.9)
