"""The wait before a first result: importing, and each model's first run, which compiles kernels."""

import os
import resource
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from time import perf_counter

from benchmarks.harness import Options, Row

ROOT = Path(__file__).parents[2]
CASE = str(ROOT / "cases" / "aquifer.py")
PREAMBLE = f"""
import fvkit as fv
mesh = fv.read_mesh({str(ROOT / "meshes" / "aquifer.msh")!r}).refined()
slope = lambda x: 2 - x / 1000
def run(model, until): model.run(until, probes={{"well": (400, 250)}}, output="run.pvd")
"""
STUDIES = {
    "A second-order scalar law": (
        "law = fv.laws.burgers()\n"
        "run(fv.ConservationLaw(mesh, law, (1, 0.5), slope, fv.Outflow(), order=2), 9)"
    ),
    "The Euler equations": (
        "gas = dict(density=slope, u=0, v=0, pressure=slope)\n"
        "run(fv.HyperbolicSystem(mesh, fv.laws.euler(), gas, boundary=fv.Wall()), 9)"
    ),
    "Shallow water": "run(fv.ShallowWater(mesh, depth=slope, boundary=fv.Wall()), 3)",
    "A plume with dispersion": (
        "flow = fv.Darcy(mesh, 10, boundary=fv.Dirichlet(slope)).solve()\n"
        "run(fv.Transport(flow, 0.25, (10, 1), boundary=fv.Dirichlet(1)), 100)"
    ),
    "Two-phase flow": (
        "wells = [fv.Well((100, 100), 1), fv.Well((400, 250), -1)]\n"
        "run(fv.TwoPhase(mesh, 1, 0.2, viscosity=(1, 4), wells=wells, boundary=fv.NoFlow()), 9)"
    ),
    "An unconfined aquifer": (
        "run(fv.Aquifer(mesh, 10, 0, specific_yield=0.1, initial=2, boundary=fv.NoFlow()), 1)"
    ),
}


def times(folder: str, kernels: str, *arguments: str) -> tuple[float, float]:
    """By the clock, and of the processor. Python keeps its bytecode, as it does in any install."""
    caches = {"NUMBA_CACHE_DIR": kernels, "PYTHONPYCACHEPREFIX": folder}
    environment = os.environ | caches | {"PYTHONDONTWRITEBYTECODE": ""}
    start, used = perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def compare(options: Options) -> Iterator[Row]:
    with TemporaryDirectory() as folder:

        def usual(*arguments: str) -> float:
            rounds = range(options.repeat)
            return statistics.median(times(folder, folder, *arguments)[0] for _ in rounds)

        times(folder, folder, CASE)
        yield Row("import fvkit", usual("-c", "import fvkit"), 1, "allowed", "s", 1)
        yield Row("The aquifer case", usual(CASE), 5, "allowed", "s", 1)
        studies = {name: ["-c", PREAMBLE + study] for name, study in STUDIES.items()}
        for name, arguments in {"The aquifer case": [CASE], **studies}.items():
            _, used = times(folder, mkdtemp(dir=folder), *arguments)
            yield Row(f"{name}, first run, processor time", used, 15, "allowed", "s", 1)
