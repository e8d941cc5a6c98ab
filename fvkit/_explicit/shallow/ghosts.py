"""What a rank's piece of the mesh needs from the other pieces."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.shallow.boundary_faces import share_discharge
from fvkit._explicit.shallow.records import CELL, LANES, Records
from fvkit._jit.memory import aligned
from fvkit._mpi import IndexMap

_WATER = ("depth", "u", "v")


class GhostCells:
    """The ghost cells, whose `blocks` need their wave speeds anew after each update."""

    def __init__(self, index_map: IndexMap, places: Indices, cells: Records) -> None:
        self._index_map, self._water = index_map, [cells[name] for name in _WATER]
        self._sent, self._received = (np.divmod(places[rows], LANES) for rows in index_map.borders)
        self.blocks = np.unique(self._received[0]).astype(np.int64)

    def update_ghosts(self) -> None:
        sent = np.column_stack([values[self._sent] for values in self._water])
        self._index_map.comm.barrier()
        for values, received in zip(
            self._water, self._index_map.exchange_ghosts(sent).T, strict=True
        ):
            values[self._received] = received


class SharedInlet:
    """A copy, on every rank, of all the boundary faces that share one discharge."""

    def __init__(self, index_map: IndexMap, group: Indices, faces: Records, cells: Records) -> None:
        self._index_map, self._group, self._faces, self._cells = index_map, group, faces, cells
        self._behind, self._places = np.divmod(faces["cell"][group], LANES), index_map.places
        self._all_faces = index_map.gather(faces[group], everywhere=True)
        self._all_faces["cell"] = self._members = np.arange(len(self._all_faces))
        self._all_cells = aligned(len(self._members) // LANES + 1, dtype=CELL)

    def share_out(self, g: float) -> None:
        """Give this rank's faces the inflows that they would have in a serial run."""
        faces, cells, at = self._faces, self._cells, np.divmod(self._members, LANES)
        own = [cells[name][self._behind] for name in ("depth", "bed")]
        own += [faces[name][self._group] for name in ("level", "total")]
        table: Floats = self._index_map.gather(np.column_stack(own), everywhere=True)
        self._all_cells["depth"][at], self._all_cells["bed"][at] = table.T[:2]
        self._all_faces["level"], self._all_faces["total"] = table.T[2:]
        share_discharge(self._all_faces, self._members, self._all_cells, g)
        faces["inflow"][self._group] = self._all_faces["inflow"][self._places]
