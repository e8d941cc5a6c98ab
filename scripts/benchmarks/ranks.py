"""MPI: the gain from a second rank, the memory of each rank, and the solver's iterations.

Run as a module under mpiexec, it does one piece of work and prints rank 0's figures.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.harness import Figures, Options, Row, limit, peak_memory, square_of_triangles

SCRIPTS = Path(__file__).parents[1]
STEPS = 200


def waves(path: str) -> Figures:
    """Water that moves everywhere, so that no rank can rest."""
    import fvkit as fv

    mesh = fv.read_mesh(path).distribute()
    x, y = mesh.centroids.T
    depth = 1 + 0.1 * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)
    dt = 0.04 / mesh._total_cells**0.5
    model = fv.ShallowWater(mesh, depth=depth, boundary=fv.Wall())
    states = model.evolve((STEPS + 2) * dt, dt, every=[2 * dt])
    next(states), next(states)
    start = perf_counter()
    last = next(states)
    return {
        "step": (perf_counter() - start) / STEPS,
        "norm": fv.analysis.norm(mesh, last.velocity),
        "memory": float(mesh._comm.max(peak_memory())),
    }


def flow(path: str) -> Figures:
    import fvkit as fv

    mesh = fv.read_mesh(path).distribute()
    return {"cycles": fv.Darcy(mesh, 1, 1, boundary=fv.Dirichlet(0)).solve().iterations}


@cache
def mpi_python() -> Path:
    found = subprocess.run([SCRIPTS / "mpi-environment"], check=True, stdout=subprocess.PIPE)
    return Path(found.stdout.decode().strip())


def on_ranks(count: int, work: str, path: Path) -> Figures:
    """Do some work on single-threaded ranks."""
    python = mpi_python()
    command = [python.with_name("mpiexec"), "-n", str(count), python, "-m", __name__, work, path]
    with limit(threads=1):
        done = subprocess.run(command, cwd=SCRIPTS, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def cut(path: Path, count: int) -> Path:
    parts = path.with_name(f"{path.stem}-{count}.parts")
    command = [mpi_python(), "-m", "fvkit", "partition", path, str(count), "-o", parts]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return parts


def compare(options: Options) -> Iterator[Row]:
    small, large = (square_of_triangles(n * options.scale) for n in (1e5, 1e6))
    files = {count: cut(large, count) for count in (1, 2, 4)}
    on_ranks(2, "waves", small)  # so that the kernels are compiled
    rounds = [[on_ranks(n, "waves", files[n]) for n in (1, 2)] for _ in range(options.repeat)]
    (one, two), four = rounds[0], on_ranks(4, "waves", files[4])
    if not np.allclose([two["norm"], four["norm"]], one["norm"], rtol=1e-12, atol=0):
        raise RuntimeError("The ranks did not compute the serial solution.")
    alone, paired = 1e3 * np.array([[run["step"] for run in pair] for pair in rounds]).T
    work = f"Shallow water, {1e6 * options.scale:,.0f} triangles"
    yield Row(f"{work}, a step on two ranks", paired, alone, "one rank", "ms", 1.6)
    yield Row("The same, peak memory of a rank", two["memory"], one["memory"], "one rank", "GB", 1)
    yield Row("The same on four ranks", four["memory"], two["memory"], "two ranks", "GB", 1)
    first, *more = (on_ranks(count, "flow", small)["cycles"] for count in (2, 3, 4))
    for count, cycles in enumerate(more, start=3):
        work = f"Darcy, {1e5 * options.scale:,.0f} triangles, iterations on {count} ranks"
        yield Row(work, cycles, first, "two ranks", "", 0.8)


if __name__ == "__main__":
    print(json.dumps({"waves": waves, "flow": flow}[sys.argv[1]](sys.argv[2])))
