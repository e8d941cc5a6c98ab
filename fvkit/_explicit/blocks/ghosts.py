"""The cells that a rank's piece of the mesh copies from the other pieces."""

from collections.abc import Sequence

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES
from fvkit._mpi import IndexMap


class GhostCells:
    """The ghost cells, whose `blocks` need their wave speeds anew after each update."""

    def __init__(self, index_map: IndexMap, places: Indices, values: Sequence[Floats]) -> None:
        self._index_map, self._values = index_map, values  # each by block and lane
        self._sent, self._received = (np.divmod(places[rows], LANES) for rows in index_map.borders)
        self.blocks = np.unique(self._received[0]).astype(np.int64)

    def update_ghosts(self) -> None:
        sent = np.column_stack([values[self._sent] for values in self._values])
        self._index_map.comm.barrier()
        received = self._index_map.exchange_ghosts(sent)
        for values, column in zip(self._values, received.T, strict=True):
            values[self._received] = column
