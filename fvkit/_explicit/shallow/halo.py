"""What a rank's piece of a basin needs from the other pieces."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.shallow.boundary_faces import share_discharge
from fvkit._explicit.shallow.records import CELL, LANES, Records
from fvkit._jit.memory import aligned
from fvkit._mpi import IndexMap

_WATER = ("depth", "u", "v")


class Halo:
    """The ghost cells, whose `blocks` must be surveyed again whenever they are refreshed."""

    def __init__(self, index_map: IndexMap, places: Indices, cells: Records) -> None:
        self._spread, self._water = index_map, [cells[name] for name in _WATER]
        self._sent, self._received = (np.divmod(places[rows], LANES) for rows in index_map.borders)
        self.blocks = np.unique(self._received[0]).astype(np.int64)

    def update_ghosts(self) -> None:
        sent = np.column_stack([values[self._sent] for values in self._water])
        self._spread.comm.barrier()
        for values, received in zip(self._water, self._spread.exchange_ghosts(sent).T, strict=True):
            values[self._received] = received


class SharedInlet:
    """A copy, on every rank, of all the ports that share one discharge."""

    def __init__(self, index_map: IndexMap, group: Indices, ports: Records, cells: Records) -> None:
        self._spread, self._group, self._ports, self._cells = index_map, group, ports, cells
        self._behind, self._places = np.divmod(ports["cell"][group], LANES), index_map.places
        self._all_ports = index_map.gather(ports[group], everywhere=True)
        self._all_ports["cell"] = self._members = np.arange(len(self._all_ports))
        self._all_cells = aligned(len(self._members) // LANES + 1, dtype=CELL)

    def share_out(self, g: float) -> None:
        """Give this rank's ports the inflows that they would have in a serial run."""
        ports, cells, at = self._ports, self._cells, np.divmod(self._members, LANES)
        own = [cells[name][self._behind] for name in ("depth", "bed")]
        own += [ports[name][self._group] for name in ("level", "total")]
        table: Floats = self._spread.gather(np.column_stack(own), everywhere=True)
        self._all_cells["depth"][at], self._all_cells["bed"][at] = table.T[:2]
        self._all_ports["level"], self._all_ports["total"] = table.T[2:]
        share_discharge(self._all_ports, self._members, self._all_cells, g)
        ports["inflow"][self._group] = self._all_ports["inflow"][self._places]
