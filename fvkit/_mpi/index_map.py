"""Arrays that are distributed over ranks: each row has one owner, and may have ghost copies."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, among
from fvkit._mpi.communicator import SERIAL, Communicator, Result

_CHUNK = 1 << 20  # rows that one rank holds at a time, of an array that is being written
_SAMPLES = 16  # keys from each rank, by which the range of all keys is shared out


@dataclass(frozen=True, eq=False)
class _Route:
    """Rows that travel, in one run for each neighbouring rank."""

    rows: Indices
    runs: list[tuple[int, slice]]

    @classmethod
    def of(cls, by_rank: Sequence[Indices]) -> "_Route":
        ends = np.cumsum([0, *map(len, by_rank)]).tolist()
        runs = [(k, slice(*ends[k : k + 2])) for k, rows in enumerate(by_rank) if len(rows)]
        return cls(np.concatenate(by_rank), runs)


@dataclass(frozen=True, eq=False)
class IndexMap:
    """One rank's rows of an array. `SERIAL_MAP` stands for any array of a serial run.

    The `keys` are below `bound`, and sort the rows as a serial run has them.
    """

    comm: Communicator
    keys: Indices
    owners: Indices
    bound: int

    @property
    def is_serial(self) -> bool:
        return self.comm.handle is None

    @cached_property
    def owned(self) -> Any:
        """An index of the rows that this rank owns: a mask, unless they are the whole."""
        return slice(None) if self.is_serial else self.owners == self.comm.rank

    def subset(self, rows: Any) -> "IndexMap":
        """The map of ``array[rows]``."""
        if self.is_serial:
            return self
        return IndexMap(self.comm, self.keys[rows], self.owners[rows], self.bound)

    def concatenate(self, *others: "IndexMap") -> "IndexMap":
        """The map of arrays that are put one after another. Empty ones may be `SERIAL_MAP`."""
        parts = [part for part in (self, *others) if not part.is_serial]
        if not parts:
            return self
        starts = np.cumsum([0, *(part.bound for part in parts)])
        keys = np.concatenate([part.keys + at for part, at in zip(parts, starts, strict=False)])
        owners = np.concatenate([part.owners for part in parts])
        return IndexMap(parts[0].comm, keys, owners, int(starts[-1]))

    def without_ghosts(self, values: Floats) -> Floats:
        """`values` with zeros in the ghost rows, so that a sum over ranks counts each row once."""
        return values if self.is_serial else np.where(self.owned, values.T, 0).T

    def sum(self, values: NDArray[Any]) -> Any:
        return self.comm.sum(values[self.owned].sum(axis=0))

    def count(self, size: int) -> int:
        """How many rows there are in all, when this rank has `size`."""
        return size if self.is_serial else int(self.comm.sum(np.count_nonzero(self.owned)))

    def shape_of(self, values: NDArray[Any]) -> tuple[int, ...]:
        """The shape of the whole array."""
        return values.shape if self.is_serial else (self.count(len(values)), *values.shape[1:])

    def any(self, flags: NDArray[Any]) -> bool:
        return self.comm.any(flags[self.owned].any())

    def max(self, values: Floats) -> float:
        return float(self.comm.max(values[self.owned].max(initial=-np.inf)))

    def span(self, values: Floats) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.comm.span(values[self.owned])

    def greatest(self, values: NDArray[Any]) -> tuple[float, int | None]:
        """The greatest value or NaN, and the first row with it if this rank owns that row."""
        if self.is_serial:
            row = int(np.argmax(values))
            return float(values[row]), row
        rows = np.flatnonzero(self.owned)
        own = np.where(np.isnan(values[rows]), np.inf, values[rows])
        rows = rows[own == (most := self.comm.max(own.max(initial=-np.inf)))]
        rows = rows[self.keys[rows] == self.comm.min(self.keys[rows].min(initial=self.bound))]
        return float(most), int(rows[0]) if len(rows) else None

    def at_greatest(self, values: NDArray[Any], read: Callable[[int], Result]) -> Result:
        """What `read` gives for that row."""
        return self.comm.from_owner(self.greatest(values)[1], read)

    def quantile(self, values: Floats, share: float) -> float:
        """As `np.quantile`, of values that are not negative."""
        if self.is_serial:
            return float(np.quantile(values, share))
        # Such floats sort as their bits do, so two neighbours are found one bit at a time.
        own, bits = np.sort(np.abs(values[self.owned]).view(np.int64)), np.zeros(2, np.int64)
        place = share * (self.count(len(values)) - 1)
        for bit in range(62, -1, -1):
            below = self.comm.sum(own.searchsorted(bits | 1 << bit))
            bits |= (below <= [np.floor(place), np.ceil(place)]).astype(np.int64) << bit
        return float(np.interp(place % 1, [0, 1], bits.view(float)))

    def update_ghosts(self, values: NDArray[Any]) -> NDArray[Any]:
        """Give the ghost rows their owners' values, in place."""
        if not self.is_serial:
            sent, received = self.borders
            self.comm.barrier()
            values[received] = self.exchange_ghosts(values[sent])
        return values

    @property
    def borders(self) -> tuple[Indices, Indices]:
        """The rows that other ranks have copies of, and the ghost rows."""
        return self._routes[0].rows, self._routes[1].rows

    def exchange_ghosts(self, sent: NDArray[Any]) -> NDArray[Any]:
        """From values in the first of the `borders` to those in the second. Synchronise first."""
        (outward, inward), sent = self._routes, np.ascontiguousarray(sent)
        received = np.empty((len(inward.rows), *sent.shape[1:]), sent.dtype)
        self.comm.swap(
            [(rank, sent[run]) for rank, run in outward.runs],
            [(rank, received[run]) for rank, run in inward.runs],
        )
        return received

    @cached_property
    def places(self) -> Indices:
        """Where the rows are in a serial run's array, or -1 for any that no rank owns.

        They are counted by a sample sort, in which each rank takes one range of the keys.
        """
        comm, order = self.comm, np.argsort(self.keys)
        keys, own = self.keys[order], np.sort(self.keys[self.owned])
        samples = np.sort(np.concatenate(comm.allgather(own[:: len(own) // _SAMPLES + 1])))
        splits = np.append(samples, 0)[np.arange(1, comm.size) * len(samples) // comm.size]
        known = np.sort(np.concatenate(comm.alltoall(np.split(own, own.searchsorted(splits)))))
        first = sum(comm.allgather(len(known))[: comm.rank])
        asked = comm.alltoall(np.split(keys, keys.searchsorted(splits)))
        found = [np.where(among(k, known), first + known.searchsorted(k), -1) for k in asked]
        places = np.empty_like(keys)
        places[order] = np.concatenate(comm.alltoall(found))
        return places

    def local_rows(self, whole: Floats) -> Floats:
        """Take this rank's rows of a `whole` array."""
        if self.is_serial:
            return whole
        values, known = np.zeros((len(self.keys), *whole.shape[1:])), self.places >= 0
        values[known] = whole[self.places[known]]
        return values

    def scatter(self, read: Callable[[int], Floats], shape: tuple[int, ...]) -> Floats:
        """Take this rank's rows of a whole array, which rank 0 can `read` some rows at a time."""
        if self.is_serial:
            return read(shape[0])
        comm, values = self.comm, np.zeros((len(self.keys), *shape[1:]))
        order, starts = np.argsort(self.places), np.arange(0, shape[0], _CHUNK)
        parts = np.split(order, self.places[order].searchsorted(starts))[1:]
        for start, rows in zip(starts, parts, strict=True):
            chunk = values[:0] if comm.rank else read(min(_CHUNK, shape[0] - int(start)))
            asked = comm.gather(self.places[rows] - start)
            values[rows] = comm.alltoall([chunk[at] for at in asked] or [chunk] * comm.size)[0]
        return values

    def chunks(self, values: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Yield the whole array bit by bit on rank 0, and as many empty arrays on the others."""
        if self.is_serial:
            yield values
            return
        rows = np.flatnonzero(self.owned)[np.argsort(self.places[self.owned])]
        starts = np.arange(_CHUNK, self.count(len(values)), _CHUNK)
        for part in np.split(rows, self.places[rows].searchsorted(starts)):
            messages = self.comm.gather((self.keys[part], values[part]))
            yield _in_order(messages) if messages else values[:0]

    def gather(self, values: NDArray[Any], everywhere: bool = False) -> NDArray[Any]:
        """The whole array, on rank 0 or `everywhere`. Other ranks get an empty one."""
        if self.is_serial:
            return values
        collect = self.comm.allgather if everywhere else self.comm.gather
        messages = collect((self.keys[self.owned], values[self.owned]))
        return _in_order(messages) if messages else values[:0]

    @cached_property
    def _routes(self) -> tuple[_Route, _Route]:
        ghosts = np.flatnonzero(self.owners != self.comm.rank)
        ghosts = ghosts[np.argsort(self.owners[ghosts], kind="stable")]
        wanted = np.split(ghosts, self.owners[ghosts].searchsorted(np.arange(1, self.comm.size)))
        asked = self.comm.alltoall([self.keys[rows] for rows in wanted])
        order = np.argsort(self.keys)
        sent = [order[self.keys.searchsorted(keys, sorter=order)] for keys in asked]
        return _Route.of(sent), _Route.of(wanted)


SERIAL_MAP = IndexMap(SERIAL, np.empty(0, np.int64), np.empty(0, np.int32), 0)


def _in_order(messages: list[tuple[Indices, NDArray[Any]]]) -> NDArray[Any]:
    keys, values = map(np.concatenate, zip(*messages, strict=True))
    return values[np.argsort(keys)]
