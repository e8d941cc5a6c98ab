"""The boundary of a set of cells, and how exactly its position is known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.mesh._geometry import CellGeometry, rounding
from fvkit.mesh._search import near_pairs
from fvkit.mesh._segments import LocalCoordinates, local_coordinates
from fvkit.mesh._topology import Topology

# Relative to a face's size, a gap below the first is always closed and one above the second never.
# In between, it is closed if the digits of the coordinates explain it.
_NOISE = 1e-4
NARROW = 1e-2


@dataclass(frozen=True, eq=False)
class BoundaryEdges:
    """The half-faces that have no twin. In 2D their cell is on their left."""

    points: Floats
    halves: Indices
    cells: Indices
    ends: Indices
    sizes: Floats  # the length, or less in a thin cell
    margins: Floats  # how far each may be from where it was meant to be

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        """The half-faces that may come close to each other: all pairs, then the same swapped."""
        one, other = near_pairs(self.points, self.ends, NARROW * self.sizes + self.margins)
        return np.concatenate([one, other]), np.concatenate([other, one])

    @cached_property
    def local(self) -> LocalCoordinates:
        """The second of each pair, in the frame of the first."""
        one, other = self.pairs
        return local_coordinates(self.points, self.ends[one], self.ends[other])

    @cached_property
    def pair_margins(self) -> Floats:
        one, other = self.pairs
        return np.minimum(self.margins[one], self.margins[other])


def boundary_edges(points: Floats, topology: Topology, geometry: CellGeometry) -> BoundaryEdges:
    """Collect the boundary half-faces."""
    halves = topology.face_halves[topology.boundary, 0]
    cells, ends = topology.cells[halves], topology.ends(halves)
    corners = points[ends]
    sizes = geometry.volumes[cells]
    if topology.dim == 2:
        lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
        sizes = np.minimum(lengths, 20 * sizes / geometry.diameters[cells])
    # Rounding moves a point and the line that it was on by up to √2 last digits together.
    blur = np.maximum(1.5 * _last_digit(corners[:, 0].ravel()), _NOISE * sizes)
    margins = np.minimum(blur + rounding(corners), NARROW * sizes)
    return BoundaryEdges(points, halves, cells, ends, sizes, margins)


def _last_digit(values: Floats) -> float:
    """The step to which the largest of `values` seem to have been rounded, or zero."""
    values = np.abs(values[np.abs(values) > 1e-12 * np.abs(values).max()])
    values = values[:: len(values) // 2000 + 1]
    powers = np.floor(np.log10(values))
    for digits in range(1, 12):
        whole = values / 10.0 ** (powers + 1 - digits)
        if np.abs(whole - np.rint(whole)).max() < 1e-4:
            # Rounding leaves various last digits. A lone one, as in 1.001, was typed on purpose.
            if len(np.setdiff1d(np.rint(whole) % 10, [0])) > 1:
                return float(10.0 ** (powers.max() + 1 - digits))
            break
    if values.max() < np.finfo(np.float32).max and (values.astype(np.float32) == values).all():
        return float(np.spacing(np.float32(values.max())))
    return 0.0
