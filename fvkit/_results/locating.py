"""Finding the cells of given points, on whichever rank they are."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, Mask, place, positions
from fvkit._mpi import Communicator
from fvkit.errors import InputError
from fvkit.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Located:
    """The points that are in this rank's own cells."""

    comm: Communicator
    here: Mask  # for each of all the points
    queries: Floats
    cells: Indices

    def shared(self, values: Floats) -> Floats:
        """From each rank's values at its own points to the values at all the points."""
        if self.comm.size == 1:
            return values
        everywhere = np.zeros((len(self.here), *values.shape[1:]))
        everywhere[self.here] = values
        return np.asarray(self.comm.sum(everywhere))


def located(mesh: Mesh, points: ArrayLike, name: str) -> Located:
    """Find the cells, refusing any point that is outside the mesh."""
    queries, comm = positions(points, mesh.dim, name), mesh._comm
    if not comm.agrees(zlib.crc32(queries.tobytes())):
        raise InputError(f"{name} must be the same on every rank of a distributed mesh.")
    cells = mesh.locate(queries)
    numbers = np.where(cells < 0, np.inf, cells if comm.size == 1 else mesh._cell_map.keys[cells])
    lowest = comm.min(numbers)
    here = numbers == lowest
    if comm.size > 1:
        here &= mesh._cell_map.owned[cells]
    for point in queries[np.isinf(lowest)][:1]:
        raise InputError(
            f"{name}: {place(point)} is outside the mesh. "
            "mesh.locate(points) is -1 for such points."
        )
    return Located(comm, here, queries[here], cells[here])
