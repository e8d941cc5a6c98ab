"""Runs each contestant in a process of its own, and formats the results."""

import multiprocessing
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MESHES = Path(__file__).parents[2] / "build" / "benchmark-meshes"

Figures = dict[str, float]


@dataclass(frozen=True)
class Options:
    """From the command line."""

    repeat: int
    scale: float


@dataclass(frozen=True)
class Row:
    """One figure of ours beside a peer's. Less is better, so the ratio is theirs over ours."""

    work: str
    ours: float
    theirs: float
    peer: str
    unit: str
    target: float | None

    def __str__(self) -> str:
        ratio = self.theirs / self.ours
        verdict = "" if self.target is None else "met" if ratio >= self.target else "MISSED"
        cells = [
            self.work,
            f"{self.ours:.3g} {self.unit}",
            f"{self.peer}: {self.theirs:.3g} {self.unit}",
            f"{ratio:.3g}",
            "" if self.target is None else f"{self.target:.3g}",
            verdict,
        ]
        return "| " + " | ".join(cell.strip() for cell in cells) + " |"


def isolated(function: Callable[..., Figures], *arguments: Any) -> Figures:
    """Call a top-level function in a new process, and add its peak "memory" in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def in_turn(repeat: int, *calls: tuple[Any, ...]) -> list[Figures]:
    """Run each (function, *arguments) in turn, `repeat` times over, and return their medians."""
    rounds = [[isolated(*call) for call in calls] for _ in range(repeat)]
    return [
        {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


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


def _with_memory(function: Callable[..., Figures], *arguments: Any) -> Figures:
    figures = function(*arguments)
    # Unlike getrusage, this mark does not inherit the size of the parent process.
    lines = Path("/proc/self/status").read_text().splitlines()
    kibibytes = next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return figures | {"memory": kibibytes * 1024 / 1e9}
