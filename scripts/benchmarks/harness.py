"""Runs each contestant in a process of its own, and formats the results."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from numpy.typing import ArrayLike

MESHES = Path(__file__).parents[2] / "build" / "benchmark-meshes"

Figures = dict[str, float]
Rounds = dict[str, np.ndarray]  # each figure, once for each round


@dataclass(frozen=True)
class Options:
    """From the command line."""

    repeat: int
    scale: float
    ten_million: bool = False  # whether growth goes on to that many cells


@dataclass(frozen=True)
class Row:
    """One figure of ours beside a peer's. Less is better, so the ratio is theirs over ours.

    Given a figure for each round, it shows their medians and the median of the rounds' ratios.
    """

    work: str
    ours: ArrayLike
    theirs: ArrayLike
    peer: str
    unit: str
    target: float | None

    def __str__(self) -> str:
        ratio = np.median(np.divide(self.theirs, self.ours))
        verdict = "" if self.target is None else "met" if ratio >= self.target else "MISSED"
        cells = [
            self.work,
            f"{np.median(self.ours):.3g} {self.unit}",
            f"{self.peer}: {np.median(self.theirs):.3g} {self.unit}",
            f"{ratio:.3g}",
            "" if self.target is None else f"{self.target:.3g}",
            verdict,
        ]
        return "| " + " | ".join(cell.strip() for cell in cells) + " |"


class Limited(NamedTuple):
    """A call on a set number of threads."""

    count: int
    call: tuple[Any, ...]


def threads(count: int, *call: Any) -> Limited:
    return Limited(count, call)


def isolated(
    function: Callable[..., Figures], *arguments: Any, threads: int | None = None
) -> Figures:
    """Call a top-level function in a new process, and add its peak "memory" in GB."""
    with limit(threads), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


@contextmanager
def limit(threads: int | None) -> Iterator[None]:
    """Set the threads of the processes that are started meanwhile."""
    names = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if threads else ()
    with patch.dict(os.environ, dict.fromkeys(names, str(threads))):
        yield


def in_turn(repeat: int, *calls: tuple[Any, ...]) -> list[Rounds]:
    """Run each (function, *arguments) in turn, `repeat` times over, and return their figures."""

    def run(call: tuple[Any, ...]) -> Figures:
        if isinstance(call, Limited):
            return isolated(*call.call, threads=call.count)
        return isolated(*call)

    rounds = [[run(call) for call in calls] for _ in range(repeat)]
    return [
        {key: np.array([figures[key] for figures in runs]) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


@cache
def bandwidth() -> float:
    """The memory's bandwidth on all threads in GB/s, by McCalpin's triad on 0.96 GB."""
    return isolated(_triad, 40_000_000)["rate"]


def _triad(size: int) -> Figures:
    import numba

    @numba.njit(parallel=True)
    def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
        for i in numba.prange(len(a)):
            a[i] = b[i] + 3.0 * c[i]

    arrays, times = np.ones((3, size)), []
    for _ in range(10):
        start = perf_counter()
        triad(*arrays)
        times.append(perf_counter() - start)
    return {"rate": arrays.nbytes / min(times) / 1e9}


def square_of_triangles(n_cells: float) -> Path:
    """Return an MSH 2.2 file of the unit square with about that many Gmsh triangles."""
    path = MESHES / f"square-{round(n_cells)}.msh"
    if not path.exists():
        isolated(_mesh_square, (4 / 3**0.5 / n_cells) ** 0.5, path)
    return path


def _mesh_square(size: float, path: Path) -> Figures:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    for option, value in {
        "General.Terminal": 0,
        "Mesh.MeshSizeMin": size,
        "Mesh.MeshSizeMax": size,
        "Mesh.MshFileVersion": 2.2,
    }.items():
        gmsh.option.setNumber(option, value)
    square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], name="sides")
    gmsh.model.addPhysicalGroup(2, [square], name="square")
    gmsh.model.mesh.generate(2)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"draft-{path.name}")
    gmsh.write(str(draft))
    draft.replace(path)
    return {}


def peak_memory(process: int | str = "self") -> float:
    """The most that a process has held, in GB, or zero once it has ended."""
    # Unlike getrusage, this mark does not inherit the size of the parent process.
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9


def processor_ticks() -> np.ndarray:
    """The time that this machine has worked, and the time that its host has withheld from it."""
    ticks = np.array(Path("/proc/stat").read_text().split()[1:9], float)
    return np.array([ticks[:3].sum(), ticks[7]])


def _with_memory(function: Callable[..., Figures], *arguments: Any) -> Figures:
    figures = function(*arguments)
    return {"memory": peak_memory()} | figures  # a peer that is a program reports its own
