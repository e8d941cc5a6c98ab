"""What a run keeps of its net: all the rows, or the recent ones and the lines across the rest."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.engines.massau._cuts import Cut, RowBlock, T, X, block_of, joined
from fvkit.engines.massau._nodes import LOOK_BACK
from fvkit.errors import InputError

Line = tuple[int, float]  # an axis, and the value that it holds


class NetRecorder:
    """The blocks of a net so far. Those that are let go leave their crossings of some lines."""

    def __init__(self, lines: Iterable[Line], length: float, keep: bool) -> None:
        self._pieces: dict[Line, list[tuple[Floats, Indices]]] = {line: [] for line in lines}
        self._blocks: list[RowBlock] = []
        self._ends, self._keep = (0.0, length), keep

    def add(self, block: RowBlock, horizon: float, marked_row: int) -> None:
        """Take the next block. The rows from the marked one on are always held."""
        blocks = self._blocks
        blocks.append(block)
        # The time of breaking is known only later, so the last profile needs the recent rows.
        lag = LOOK_BACK * np.fmax.reduce(np.abs(block.nodes[1, :, T] - block.nodes[0, :, T]))
        past = min(np.nanmin(block.earliest) - lag, horizon)
        while not self._keep and np.nanmax(blocks[0].latest) < past:
            if blocks[1].first > marked_row:
                break
            self._record_crossings(blocks.pop(0))

    def finish(self, end: float, folded: bool) -> tuple[RowBlock | None, dict[Line, Cut]]:
        """Return the whole net if it was kept, and the cuts up to the time `end`."""
        self._pieces[T, end] = []
        for block in self._blocks:
            self._record_crossings(block)
        cuts = {
            (axis, value): joined(found, axis, folded)
            for (axis, value), found in self._pieces.items()
            if axis == X or value <= end
        }
        return self._merged() if self._keep else None, cuts

    def memory(self, marked_row: int) -> dict[str, Floats]:
        """Return what had been recorded when the net ended at that row."""
        held = self._merged()
        pieces = [piece for found in self._pieces.values() for piece in found]
        lines = [
            (*line, sum(len(edges) for _, edges in found)) for line, found in self._pieces.items()
        ]
        return {
            "first": np.array([held.first], float),
            "nodes": held.nodes[: marked_row + 1 - held.first],
            "lines": np.array(lines, float),
            "crossings": np.concatenate([np.empty((0, 4)), *(points for points, _ in pieces)]),
            "edges": np.concatenate([np.empty(0), *(edges for _, edges in pieces)]),
        }

    def restore(self, memory: Mapping[str, Floats]) -> None:
        """Go on from `memory`, unless it has let go of something that this run asks for."""
        first = int(memory["first"][0])
        self._blocks = [block_of(first, self._ends, memory["nodes"])]
        if first == 0:
            return
        if self._keep:
            raise InputError("start holds only the last rows of its net. Give keep_net=False.")
        end = 0
        for axis, value, count in memory["lines"].tolist():
            part = slice(end, end := end + int(count))
            if (line := (int(axis), value)) in self._pieces:
                points, edges = memory["crossings"][part], memory["edges"][part].astype(np.int64)
                self._pieces[line] = [(points, edges)]
        if lost := [x for (axis, x), found in self._pieces.items() if axis == X and not found]:
            x = lost[0]
            raise InputError(
                f"start had keep_net=False and no probe at x = {x:g}, so the past is lost there. "
                "Give the probes of the first run."
            )

    def _record_crossings(self, block: RowBlock) -> None:
        low, high = np.nanmin(block.earliest), np.nanmax(block.latest)
        for (axis, value), found in self._pieces.items():
            if axis == X or low <= value <= high:
                found.append(block.crossings(axis, value))

    def _merged(self) -> RowBlock:
        def column(name: str) -> Floats:
            parts = [getattr(block, name) for block in self._blocks]
            return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])

        nodes, earliest, latest = map(column, ("nodes", "earliest", "latest"))
        return replace(self._blocks[0], nodes=nodes, earliest=earliest, latest=latest)
