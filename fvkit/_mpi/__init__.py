"""Work that is shared among MPI ranks. In a serial run, all of it does nothing and needs no MPI."""

from fvkit._mpi.communicator import SERIAL, Communicator, collective
from fvkit._mpi.index_map import SERIAL_MAP, IndexMap

__all__ = ["SERIAL", "SERIAL_MAP", "Communicator", "IndexMap", "collective"]
