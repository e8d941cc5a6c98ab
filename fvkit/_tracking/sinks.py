"""Where water leaves the cells, and the radial flow between a well's cells and its bore."""

from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, positions, sum_by
from fvkit._forcing.exchanges import Exchange
from fvkit.mesh import Mesh
from fvkit.mesh._quadrature import cell_quadrature

_WEAK = 1e-6  # the share of the water in a well's cells that may flow on


@dataclass(frozen=True, eq=False, kw_only=True)
class WellCells:
    """The cells of a well that takes water, as one sink."""

    position: Floats
    rim: Indices  # the faces by which water enters them
    inflows: Floats
    weak: bool  # whether some of it flows on
    delay: float  # the time to the bore is this, times the distance to the power of the dimension

    def time_from(self, points: Floats) -> Floats:
        """How long water takes to the bore."""
        return np.asarray(self.delay * _reach(points, self.position))

    def towards(self, points: Floats, share: Floats) -> Floats:
        """Where water from `points` is, when a share of its time to the bore remains."""
        return self.position + (points - self.position) * share[:, None] ** (1 / points.shape[1])


def well_cells(
    mesh: Mesh, flux: Floats, block: Exchange, sign: int, water: Floats
) -> WellCells | None:
    """Describe an exchange if it is a well that takes water, once its rate is times `sign`."""
    taken = -sign * block.values("discharge").sum()
    if block.well is None or taken <= 0:
        return None
    cells = np.unique(block.cells)
    faces = np.unique(mesh.cell_faces[mesh._topology.halves_of(cells)[0]])
    inflows = flux[faces] * (np.isin(mesh.face_cells[faces], cells) @ np.array([-1, 1]))
    position = positions(block.well.well.position, mesh.dim, block.name)[0]
    rule, volumes = cell_quadrature(mesh, cells), mesh.volumes[cells]
    reach = (rule.weights * volumes[rule.owners]) @ _reach(rule.points, position) / volumes.sum()
    return WellCells(
        position=position,
        rim=faces[inflows > 0],
        inflows=inflows[inflows > 0],
        weak=bool(-inflows[inflows < 0].sum() > _WEAK * taken),
        delay=float(water[cells] @ volumes / taken / (2 * reach)),  # exact in a sector of any angle
    )


def largest_sinks(blocks: tuple[Exchange, ...], sign: int, n_cells: int) -> Indices:
    """For each cell, the exchange that takes most water from it, or -1."""
    most, which = np.zeros(n_cells), np.full(n_cells, -1)
    for index, block in enumerate(blocks):
        taken = sum_by(block.cells, -sign * block.values("discharge"), n_cells)
        which[taken > most] = index
        most = np.maximum(most, taken)
    return which


def _reach(points: Floats, position: Floats) -> Floats:
    return np.asarray(np.linalg.norm(points - position, axis=1) ** points.shape[1])
