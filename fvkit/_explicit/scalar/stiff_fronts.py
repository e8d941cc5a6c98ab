"""A stiff source gives a front a wrong speed, whatever the time step (LeVeque and Yee, 1990).

The scheme smears the front over values that the true one skips, and the source then drives each of
them to a stable state before the waves have crossed the cell.
"""

import numpy as np

from fvkit._arguments import Floats
from fvkit.errors import warn
from fvkit.fields import Field

_STIFF = 0.3  # the source's growth rate between the two states, times the time to cross a cell
_JUMP = 0.2  # of the range of u


def warn_of_stiff_front(source: Field, u: Floats, rates: Floats, t: float, span: float) -> bool:
    """Warn if a jump has such a source. `rates` are the cells' Courant numbers for a unit step."""
    mesh = source.sites.mesh
    cells, pairs = mesh._cell_map, mesh.face_cells[mesh.face_cells[:, 1] >= 0]
    low, high = cells.span(u)
    pairs = pairs[np.abs(u[pairs[:, 0]] - u[pairs[:, 1]]) > _JUMP * (high - low)]
    front = np.isin(np.arange(len(u)), pairs) & (rates * span > 1)
    if not cells.any(front):
        return False
    levels = np.linspace(low, high, 17)
    values = np.array([source(t, np.where(front, level, u)) for level in levels])
    slopes = np.diff(values, axis=0) / (levels[1] - levels[0])
    front &= slopes.min(axis=0) < 0  # growth that does not saturate makes no front
    stiffness = np.divide(slopes.max(axis=0), rates, out=np.zeros_like(u), where=front)
    if (worst := cells.max(stiffness)) > _STIFF:
        warn(
            f"At t = {t:.6g} the source is too stiff for the front in "
            f"{cells.at_greatest(stiffness, mesh._cell_at)}, so the front may be pinned to the "
            f"mesh or move at a wrong speed. Use cells about {worst / _STIFF:.2g} times smaller: a "
            "shorter dt does not help."
        )
    return worst > _STIFF
