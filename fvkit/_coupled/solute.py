"""The arguments of `Transport`, checked and tied to the mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, place
from fvkit._forcing.exchanges import Exchanges
from fvkit._forcing.time_data import TimeData
from fvkit._implicit.dispersion import Scheidegger
from fvkit.conditions import Neumann
from fvkit.errors import warn
from fvkit.fields import Field
from fvkit.mesh import Mesh


@dataclass(frozen=True, eq=False, kw_only=True)
class Solute:
    """The table of `exchanges` has the links of the flow, and then those that hold."""

    exchanges: Exchanges
    porosity: Floats
    retardation: Floats
    decay: Floats
    source: Field
    dispersion: Scheidegger
    initial: Floats
    order: int
    tolerance: float

    @property
    def mesh(self) -> Mesh:
        return self.exchanges.boundary.conditions.mesh

    @cached_property
    def time_data(self) -> TimeData:
        return TimeData.of([*self.exchanges.data, self.source])

    @cached_property
    def pores(self) -> Floats:
        """The capacity of each unit of thickness."""
        return self.porosity * self.retardation * self.mesh.volumes

    @cached_property
    def link_cells(self) -> Indices:
        return np.append(self.mesh.face_cells[self.mesh.boundary_faces, 0], self.exchanges.cells)

    def flags(self, *conditions: type) -> Mask:
        """Of the links that are boundary faces with one of these conditions."""
        on_faces = self.exchanges.boundary.conditions.where(*conditions)
        return np.append(on_faces, np.zeros(len(self.exchanges.cells), bool))

    def warn_of_overshoot(self, fields: dict[str, Floats]) -> bool:
        """For a scheme with no limiter: say so if it has left the range of the data."""
        table, cells = self.exchanges, self.mesh._cell_map
        unbounded = self.source.variables or cells.any(self.source())
        if unbounded or self.mesh._comm.any(self.flags(Neumann).any()):
            return False
        low, high = cells.comm.span(np.concatenate([[0], self.initial, table.outside(0.0)]))
        least, most = cells.span(fields["concentration"])
        if self.time_data:  # whose extremes are not known, though it is seldom negative
            high = max(high, most)
        if beyond := max(low - least, most - high) > 1e-3 * (high - low):
            warn(
                f"The concentration runs from {least:.3g} to {most:.3g}, beyond the range of its "
                "data. implicit=True has no limiter: leave it out, and the bounds are kept."
            )
        return beyond


def warn_of_dams(mesh: Mesh, flux: Floats, closed: Mask) -> bool:
    """Say where water leaves by a face that is `closed` to the solute, if anywhere."""
    faces = mesh.boundary_faces
    outflow, slots = flux[faces] * closed, mesh._face_map.subset(faces)
    if leaves := slots.max(outflow) > 1e-9 * mesh._face_map.max(np.abs(flux)):
        center = slots.at_greatest(outflow, lambda slot: mesh.face_centers[faces[slot]])
        warn(
            f"Water leaves through the face at {place(center)}, but NoFlow() holds the solute "
            "back, so it will pile up there. Use Outflow()."
        )
    return leaves
