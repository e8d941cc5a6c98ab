"""Local time steps against global ones, for a plume on a mesh that is graded 30 to 1.

The plume passes through the small cells, and so through every level twice. A cell counts as fine if
it is within twice the size asked for there.
"""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

import fvkit as fv
from benchmarks.harness import Figures, Options, Row, in_turn

GRADING, UNTIL = 30, 0.3


def plume(x: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
    return np.exp(-100 * ((x - 0.35 - t) ** 2 + (y - 0.425 - t / 2) ** 2))


def carried(points: np.ndarray, cells: np.ndarray, local_steps: bool | None) -> Figures:
    mesh = fv.Mesh(points, cells)
    flow = fv.Darcy(mesh, 1, boundary=fv.Dirichlet(lambda x, y: -x - y / 2)).solve()
    model = fv.Transport(flow, 1, initial=plume, boundary=fv.Dirichlet(0), local_steps=local_steps)
    model.run(1e-6)  # loads the kernels
    start = perf_counter()
    state = model.run(UNTIL)
    seconds = perf_counter() - start
    error = fv.analysis.error(state, lambda x, y: plume(x, y, UNTIL), means=True)
    return {"time": seconds, "error": error}


def compare(options: Options) -> Iterator[Row]:
    size = 0.007 / options.scale**0.5
    refined = [([(0.5, 0.5 - 3 * size), (0.5, 0.5 + 3 * size)], size / GRADING)]
    mesh = fv.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], size, refine=refined)
    fine = np.mean(mesh.volumes < 3**0.5 / 4 * (2 * size / GRADING) ** 2)
    triangles = mesh.points.copy(), mesh.cell_vertices.reshape(-1, 3).copy()
    local, shared = in_turn(options.repeat, *((carried, *triangles, way) for way in (None, False)))
    work = f"Transport, {mesh.n_cells:,} graded triangles, {fine:.0%} fine, local steps"
    yield Row(work, local["time"], shared["time"], "one step for all", "s", 3)
    yield Row("… L1 error", local["error"], shared["error"], "one step for all", "", None)
