"""The volumes that cross chosen faces, and the tracers in them."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES, Records
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._explicit.shallow.tracer_kernels import side_volume
from fvkit._explicit.shallow.tracers import Tracers
from fvkit._jit.compiler import compiled


class WatchedFaces:
    """Sums what leaves each face's first cell."""

    def __init__(self, faces: Indices, solver: ShallowSolver, tracers: Tracers | None) -> None:
        self._solver, mesh = solver, solver.mesh
        self._cells = solver.layout.places[mesh.face_cells[faces, 0]].astype(np.int64)
        self._sides = solver.layout.sides_of(mesh, mesh._topology.face_halves[faces, 0])
        self._names = ["discharge", *(tracers.names if tracers else ())]
        self._carried = tracers.arrays.carried if tracers else np.empty((0, 0))
        self._sums = np.zeros((len(self._names), len(faces)))
        solver.keep_fluxes()

    def after_substep(self) -> None:
        flow = self._solver.arrays
        water = flow.clocks, flow.status, flow.cells, flow.sides, flow.fluxes
        _add(self._sums, self._cells, self._sides, self._carried, *water)

    def crossed(self) -> dict[str, Floats]:
        """Return the amounts since the last call."""
        sums, self._sums = self._sums, np.zeros_like(self._sums)
        return dict(zip(self._names, sums, strict=True))


@compiled
def _add(
    sums: Floats,
    places: Indices,
    watched: Indices,
    carried: Floats,
    clocks: Records,
    status: Records,
    cells: Records,
    sides: Records,
    fluxes: Floats,
) -> None:
    for k in range(len(places)):
        row, i = divmod(watched[k], LANES)
        if status[places[k] // LANES].updates:
            volume = side_volume(
                clocks[0], cells, places[k], sides[row], fluxes[row, i], len(status)
            )
            upstream = watched[k] if volume > 0 else np.int64(sides[row].twin[i])
            sums[0, k] += volume
            for tracer in range(len(carried)):
                sums[1 + tracer, k] += volume * carried[tracer, upstream]
