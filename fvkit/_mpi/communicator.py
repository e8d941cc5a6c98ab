"""Reductions and messages among ranks, which neither an error nor a skipped call can leave hanging.

Every operation opens with the same small reduction, which synchronises the ranks. One that has
failed takes part in the next too, so the others learn of its error wherever they are. It also shows
whether all ranks have come from the same line of code.
"""

import atexit
import os
import pickle
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, NoReturn, ParamSpec, TypeVar

import numpy as np

from fvkit.errors import FvkitError, InputError, outside_caller

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PIGGYBACKED = 5  # numbers whose maximum a synchronisation finds on its way
_PATIENCE = 0.05  # seconds, after which a waiting rank sleeps between its looks
_FOLDER = str(Path(__file__).parent)
_ENDED = "the end of the script"


class _Report(NamedTuple):
    depth: int
    error: bytes | None
    place: str


class _RemoteError(BaseException):
    """Carries another rank's error past any handlers, out to the block in which that rank was."""

    def __init__(self, depth: int, error: Exception) -> None:
        self.depth, self.error = depth, error


class Communicator:
    """The ranks that share a mesh. All of them must call each method, and get the same answer."""

    def __init__(self, handle: Any = None) -> None:
        self.handle, self._depth = handle, 0
        self.rank: int = 0 if handle is None else handle.rank
        self.size: int = 1 if handle is None else handle.size
        self._mpi: Any = sys.modules.get("mpi4py.MPI")

    def __reduce__(self) -> str:
        if self.handle is None:
            return "SERIAL"
        raise InputError("Distributed data cannot be pickled. Use state.gather() first.")

    def max(self, values: Any) -> Any:
        """The greatest of a number, or of each entry of an array. NaN counts as infinite."""
        if self.handle is None:
            return values
        own = np.array(values, float)
        own[np.isnan(own)] = np.inf
        if own.size > _PIGGYBACKED:
            return self._reduced(own, self._mpi.MAX)
        return self._synchronise(own.ravel()).reshape(own.shape)[()]

    def min(self, values: Any) -> Any:
        return values if self.handle is None else -self.max(-np.asarray(values, float))

    def span(self, values: Any) -> tuple[float, float]:
        """The least and the greatest of all the ranks' `values`."""
        negated, high = self.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        return float(-negated), float(high)

    def sum(self, values: Any) -> Any:
        return values if self.handle is None else self._reduced(np.array(values), self._mpi.SUM)

    def any(self, flag: Any) -> bool:
        return bool(self.max(bool(flag)))

    def all(self, flag: Any) -> bool:
        return not self.any(not flag)

    def agrees(self, number: float) -> bool:
        """Whether every rank has the same `number`."""
        greatest, negated = self.max([number, -number])
        return bool(greatest == -negated)

    def allgather(self, value: Result) -> list[Result]:
        """Each rank's `value`."""
        return [value] if self.handle is None else self._synchronised().allgather(value)

    def gather(self, value: Result) -> list[Result]:
        """Each rank's `value` on rank 0, and nothing on the others."""
        return [value] if self.handle is None else self._synchronised().gather(value) or []

    def bcast(self, rank: int, value: Result) -> Result:
        return value if self.handle is None else self._synchronised().bcast(value, rank)

    def from_owner(self, row: int | None, read: Callable[[int], Result]) -> Result:
        """What `read` gives on the first rank that has a `row`."""
        holder = int(self.min(self.size - 1 if row is None else self.rank))
        found: Any = None if row is None else read(row)
        return self.bcast(holder, found)

    def alltoall(self, messages: list[Result]) -> list[Result]:
        """Send each rank its message, and return what each has sent here."""
        return messages if self.handle is None else self._synchronised().alltoall(messages)

    def swap(
        self, outgoing: Sequence[tuple[int, Any]], incoming: Sequence[tuple[int, Any]]
    ) -> None:
        """Send arrays to some ranks, and fill arrays from some. Synchronise just before."""
        requests = [self.handle.Irecv(array, rank) for rank, array in incoming]
        self._wait(requests + [self.handle.Isend(array, rank) for rank, array in outgoing])

    def barrier(self) -> None:
        """Wait for all ranks, or raise the error of one that has failed."""
        if self.handle is not None:
            self._synchronise()

    def together(self) -> AbstractContextManager[None]:
        """A block from which, if any rank raises an error, all ranks raise it."""
        return nullcontext() if self.handle is None else self._together()

    def wait_at_exit(self) -> None:
        """Synchronise at exit, before any library that is loaded by now waits for the others."""
        atexit.unregister(self._leave)
        atexit.register(self._leave)

    def _leave(self) -> None:
        """Wait for the other ranks to end. Any that still need this one get an error."""
        while not self._mpi.Is_finalized():
            try:
                self._synchronise(ending=True)
            except (Exception, _RemoteError):
                continue
            return

    @contextmanager
    def _together(self) -> Iterator[None]:
        self._depth += 1
        try:
            try:
                yield
            except Exception as error:
                if hasattr(error, "_on_all_ranks"):
                    raise
                self._synchronise(error=error)
            else:
                self._synchronise()
        except _RemoteError as remote:
            if remote.depth < self._depth:
                raise
            raise remote.error from remote.error.__cause__
        finally:
            self._depth -= 1

    def _synchronised(self) -> Any:
        self._synchronise()
        return self.handle

    def _reduced(self, own: Any, operation: Any) -> Any:
        self._synchronise(size=own.size)
        self._wait([self.handle.Iallreduce(self._mpi.IN_PLACE, own, operation)])
        return own[()]

    def _synchronise(
        self, values: Any = (), size: int = 0, error: Exception | None = None, ending: bool = False
    ) -> Any:
        mark = zlib.crc32(f"{_ENDED if ending else _call_site()} {size} {len(values)}".encode())
        notes = np.zeros(3 + _PIGGYBACKED)
        notes[: 3 + len(values)] = error is not None, mark, -mark, *values
        self._wait([self.handle.Iallreduce(self._mpi.IN_PLACE, notes, self._mpi.MAX)])
        if notes[0] or notes[1] != -notes[2]:
            self._raise(error, _ENDED if ending else _script_site())
        return notes[3 : 3 + len(values)]

    def _raise(self, own: Exception | None, place: str) -> NoReturn:
        reports = self.handle.allgather(_Report(self._depth, _packed(own) if own else None, place))
        failed = [(report.depth, rank) for rank, report in enumerate(reports) if report.error]
        if not failed:
            other = next((k for k, report in enumerate(reports) if report != reports[0]), 1)
            raise _for_all_ranks(
                InputError(
                    f"The ranks are out of step: rank 0 is at {reports[0].place}, and rank {other} "
                    f"at {reports[other].place}. On a distributed mesh, every rank must make the "
                    "same calls in the same order. To work on rank 0 alone, use state.gather()."
                )
            )
        depth, rank = min(failed)
        error = own if own and rank == self.rank else pickle.loads(reports[rank].error)
        if len(failed) < self.size:
            error.add_note(f"This was raised on rank {rank} of {self.size}.")
        raise _RemoteError(depth, _for_all_ranks(error))

    def _wait(self, requests: list[Any]) -> None:
        # MPI's own wait is deaf to Ctrl-C, and spins even if another rank needs the core.
        since = time.perf_counter()
        while not self._mpi.Request.Testall(requests):
            if time.perf_counter() - since > _PATIENCE:
                time.sleep(1e-3)
            elif hasattr(os, "sched_yield"):
                os.sched_yield()


SERIAL = Communicator()


def mesh_in(owner: Any) -> Any:
    """A mesh, or that of a model or a state, or None. Their arguments need not be checked yet."""
    owner = getattr(owner, "flow", owner)
    mesh = getattr(owner, "mesh", owner)
    return mesh if hasattr(mesh, "_comm") else None


def collective(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` collectively, on the communicator of its first argument."""

    @wraps(function)
    def shared(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        owner = arguments[0] if arguments else options.get("mesh", options.get("state"))
        with getattr(mesh_in(owner), "_comm", SERIAL).together():
            return function(*arguments, **options)

    return shared


def _for_all_ranks(error: Exception) -> Exception:
    vars(error)["_on_all_ranks"] = True
    return error


def _packed(error: Exception) -> bytes:
    try:
        pickle.loads(packed := pickle.dumps(error))
    except Exception:  # a user's class of errors need not survive pickling
        return pickle.dumps(FvkitError(f"{type(error).__name__}: {error}"))
    return packed


def _call_site() -> str:
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_FOLDER):
        frame = frame.f_back
    return f"{frame.f_code.co_qualname}:{frame.f_lineno}"


def _script_site() -> str:
    frame = outside_caller()[0]
    line = f"line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}"
    return f"{line} (in {_call_site()})"
