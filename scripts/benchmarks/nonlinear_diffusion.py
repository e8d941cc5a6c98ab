"""What a diffusivity that depends on u costs, beside the same study with a fixed one."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.harness import (
    Figures,
    Options,
    Row,
    in_turn,
    isolated,
    square_of_triangles,
    threads,
)

STEPS, DT = 100, 1e-4


def heating(path: Path, nonlinear: bool, steps: int = STEPS) -> Figures:
    """An uneven plate, whose edge is warmed and cooled again."""
    import fvkit as fv

    def uneven(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 + 0.5 * np.sin(7 * x) * np.cos(5 * y)

    mesh, until = fv.read_mesh(path), steps * DT
    with TemporaryDirectory() as folder:
        start = perf_counter()
        model = fv.Diffusion(
            mesh,
            (lambda x, y, u: uneven(x, y) * (1 + u**2)) if nonlinear else uneven,
            initial=lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y),
            boundary=fv.Dirichlet(lambda t: np.sin(100 * np.pi * t) ** 2),
        )
        model.run(
            until, DT, every=until / 2, probes={"p": (0.1, 0.5)}, output=Path(folder, "plate.pvd")
        )
        return {"time": perf_counter() - start}


def compare(options: Options) -> Iterator[Row]:
    path = square_of_triangles(1e5 * options.scale)
    for nonlinear in (False, True):
        isolated(heating, path, nonlinear, 4, threads=1)  # so that the kernels are compiled
    mine, plain = in_turn(
        options.repeat, threads(1, heating, path, True), threads(1, heating, path, False)
    )
    work = f"A diffusivity that depends on u, {STEPS} steps, {1e5 * options.scale:,.0f} triangles"
    yield Row(work, mine["time"], plain["time"], "with a fixed one", "s", 1 / 4)
