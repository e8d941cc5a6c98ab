"""Local time steps against global ones, for a dam break on a mesh that is graded 30 to 1.

The small cells lie along a piece of the dam, so both waves run out through every level. A cell
counts as fine if it is within twice the size asked for there.
"""

from collections.abc import Iterator

import numpy as np

import fvkit as fv
from benchmarks.harness import Options, Row, in_turn
from benchmarks.shallow_water import dam_break

GRADING, UNTIL = 30, 0.02


def compare(options: Options) -> Iterator[Row]:
    size, half = 0.006 / options.scale**0.5, 0.03 * options.scale**0.5
    mesh = fv.polygon(
        [(0, 0), (1, 0), (1, 1), (0, 1)],
        size,
        lines={"dam": [(0.5, 0), (0.5, 1)]},
        refine=[([(0.5, 0.5 - half), (0.5, 0.5 + half)], size / GRADING)],
    )
    fine = np.mean(mesh.volumes < 3**0.5 / 4 * (2 * size / GRADING) ** 2)
    triangles = mesh.points.copy(), mesh.cell_vertices.reshape(-1, 3).copy()
    local, uniform = in_turn(
        options.repeat, (dam_break, triangles, UNTIL), (dam_break, triangles, UNTIL, False)
    )
    work = f"Dam break, {mesh.n_cells:,} graded triangles, {fine:.0%} fine, local steps"
    yield Row(f"{work}: time", local["time"], uniform["time"], "Global", "s", 3)
    yield Row(f"{work}: L1 error", local["error"], uniform["error"], "Global", "m", 1)
