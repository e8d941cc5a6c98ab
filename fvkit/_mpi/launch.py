"""Finding out whether this process is one of several ranks, and making it behave as one."""

import math
import os
import sys
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache, partial
from typing import Any

from fvkit._jit.compiler import limit_threads
from fvkit._mpi.communicator import SERIAL, Communicator
from fvkit.errors import FvkitWarning, InputError, required

# What MPICH, Open MPI, MVAPICH, Slurm and Cray's launcher tell the processes that they start.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_SIGNS = ("PMIX_RANK", "PALS_RANKID")
_REPORT_SECONDS = 60  # seconds that a rank is given to show its error and end the others


@cache
def world() -> Communicator:
    """All the ranks that were started together. A serial run does not import MPI."""
    launched = next((int(n) for name in _SIZES if (n := os.environ.get(name, "")).isdigit()), 1)
    if launched <= 1 and "mpi4py.MPI" not in sys.modules and not os.environ.keys() & _SIGNS:
        return SERIAL
    mpi = required("mpi4py.MPI", "A run on several ranks", "mpi")
    if mpi.COMM_WORLD.size == 1 < launched:
        raise InputError(
            f"{launched} ranks were started, but each is alone, so the launcher belongs to another "
            "MPI than mpi4py does. Use the mpiexec that is beside this Python, or srun --mpi=pmi2."
        )
    if mpi.COMM_WORLD.size == 1:
        return SERIAL
    comm = Communicator(mpi.COMM_WORLD.Dup())
    sys.excepthook = partial(_end_all, mpi.COMM_WORLD, comm.handle.Dup(), sys.excepthook)
    comm.wait_at_exit()
    _share_cores(comm.handle.Split_type(mpi.COMM_TYPE_SHARED))
    if comm.rank:
        sys.stdout.flush()
        sys.stdout = open(os.devnull, "w")  # noqa: PTH123, SIM115
        warnings.showwarning = partial(_show_others, warnings.showwarning)
    return comm


def _end_all(everyone: Any, handle: Any, show: Any, *error: Any) -> None:
    """End all ranks. Of several that have failed, only the first to claim it shows its error."""
    try:
        # Low ranks go first, so that two claims do not cross.
        if _is_claimed(handle, patience=handle.rank and 1 + math.log2(handle.rank) / 2):
            time.sleep(_REPORT_SECONDS)
            return
        claims = [handle.Isend(b"", rank) for rank in range(handle.size) if rank != handle.rank]
        claims[0].Testall(claims)
        if handle.rank:
            print(f"On rank {handle.rank} of {handle.size}:", file=sys.stderr)
        show(*error)
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        _wait_for_reader()
    finally:
        everyone.Abort(1)  # on any other communicator, MPICH ends only the ranks that are listening


def _is_claimed(handle: Any, patience: float) -> bool:
    """Whether another rank claims to show its error within so many seconds."""
    claim, deadline = handle.Irecv(bytearray()), time.monotonic() + patience + 0.05
    with suppress(KeyboardInterrupt):
        while not claim.Test() and time.monotonic() < deadline:
            time.sleep(0.005)
    return bool(claim.Test())


def _wait_for_reader() -> None:
    """Let the launcher take the message from its pipe and pass it on, which an abort cuts short."""
    with suppress(ImportError, OSError):
        from fcntl import ioctl
        from termios import FIONREAD

        deadline = time.monotonic() + 5
        while any(ioctl(2, FIONREAD, bytes(4))) and time.monotonic() < deadline:
            time.sleep(0.01)
    time.sleep(0.2)


def _show_others(show: Any, message: Any, category: type, *rest: Any, **options: Any) -> None:
    if not issubclass(category, FvkitWarning):  # rank 0 has all of ours
        show(message, category, *rest, **options)


def _share_cores(machine: Any) -> None:
    """Give each rank threads for its share of the cores that it may use."""
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    own = set(affinity(0))
    users = Counter(core for cores in machine.allgather(own) for core in cores)
    share = max(int(sum(1 / users[core] for core in own) + 1e-9), 1)
    limit_threads(share)
    threadpoolctl = required("threadpoolctl", "A run on several ranks", "mpi")
    for library in threadpoolctl.ThreadpoolController().lib_controllers:
        library.set_num_threads(min(share, library.num_threads))
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # for libraries that load later
        os.environ.setdefault(name, str(share))
