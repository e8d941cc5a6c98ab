"""Scales down what crosses the faces, until every cell stays within its bounds.

This is Zalesak's limiter (1979), repeated, and with a cell's gains set against its losses. So
nothing changes where no bound would be broken, however much passes through a cell in one step.
"""

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._jit.compiler import compiled
from fvkit.errors import SolverError
from fvkit.mesh import Mesh

_GROWTH = 1.1  # each round cuts this much more than is needed, which ends any cycle
_MOST_ROUNDS = 5_000
_ROUNDING = 1e-15
_NEGLIGIBLE = 1e-280  # near underflow, a cut might change nothing


def limit_amounts(mesh: Mesh, amounts: Floats, spare: Floats, room: Floats) -> Floats:
    """Limit `amounts` in place, so that no cell loses more than `spare` or gains more than `room`.

    They cross the faces along the normals. Returns what each cell gains.
    """
    topology, cells = mesh._topology, mesh._cell_map
    graph = topology.offsets, topology.faces, topology.face_cells
    gains, cuts, stale = np.zeros(mesh.n_cells), np.zeros(mesh.n_cells), np.array(mesh.owned)
    for done in range(_MOST_ROUNDS):
        margin = _GROWTH ** min(done, 400)
        limited = _find_cuts(*graph, amounts, spare, room, margin, stale, gains, cuts)
        if not cells.comm.any(limited):
            return cells.update_ghosts(gains)
        _cut(*graph, amounts, cells.update_ghosts(cuts), stale)
        if not cells.is_serial:
            stale &= mesh.owned
    raise SolverError("The fluxes could not be limited to the bounds. Use a smaller dt.")


@compiled
def _find_cuts(
    offsets: Indices,
    faces: Indices,
    sides: Indices,
    amounts: Floats,
    spare: Floats,
    room: Floats,
    margin: float,
    stale: Mask,
    gains: Floats,
    cuts: Floats,
) -> bool:
    """A cut is the share of its gains that a cell must forgo, or if negative, of its losses."""
    limited = False
    for cell in range(len(stale)):
        if not stale[cell]:
            continue
        gained = lost = 0.0
        for half in range(offsets[cell], offsets[cell + 1]):
            face = faces[half]
            entering = amounts[face] * ((sides[face, 1] == cell) - (sides[face, 0] == cell))
            gained, lost = gained + max(entering, 0.0), lost + max(-entering, 0.0)
        stale[cell], gains[cell] = False, gained - lost
        slack = _ROUNDING * (gained + lost) + _NEGLIGIBLE
        # No more is cut than would do if the other way stopped altogether.
        over, under = gained - lost - room[cell], lost - gained - spare[cell]
        if over > slack:
            cuts[cell], limited = min(margin * over, gained - room[cell]) / gained, True
        elif under > slack:
            cuts[cell], limited = -min(margin * under, lost - spare[cell]) / lost, True
    return limited


@compiled
def _cut(
    offsets: Indices, faces: Indices, sides: Indices, amounts: Floats, cuts: Floats, stale: Mask
) -> None:
    for cell in range(len(cuts)):
        cut = cuts[cell]
        if cut == 0:
            continue
        cuts[cell], stale[cell] = 0.0, True
        for half in range(offsets[cell], offsets[cell + 1]):
            face = faces[half]
            entering = amounts[face] * ((sides[face, 1] == cell) - (sides[face, 0] == cell))
            if entering * np.sign(cut) > 0:
                amounts[face] *= 1 - abs(cut)
                stale[sides[face, 0]] = True
                stale[sides[face, 1] if sides[face, 1] >= 0 else cell] = True
