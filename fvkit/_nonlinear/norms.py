"""How well a vector satisfies the equations of a stage."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import unsigned, vectorised
from fvkit._mpi import IndexMap
from fvkit._nonlinear.residual import Residual
from fvkit._nonlinear.stage import Evaluation, Stage

# On an equation's summed residual, beside its terms; on its budget, beside what enters; and on
# each row, as the share of the unknown's range by which that row alone would move it.
_SUMMED, _BUDGET, _LOCAL = 1e-10, 1e-12, 1e-11
_CANCELLED = 0.99  # of what a source adds in one place and takes in another: it does not count
_FAINT = 1e-6  # of its range: an unknown is not rounded more finely than a value of this size
_ROUNDING = 8 * np.finfo(float).eps
_TINY = 1e-280


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A matrix, and the sums that are needed for as long as it is kept."""

    matrix: sparse.csr_array
    diagonal: Floats
    sizes: Floats  # of each row's entries together
    columns: Floats  # for each equation, the sum of the rows of its cells

    @classmethod
    def of(cls, now: Evaluation, residual: Residual) -> "Jacobian":
        """Entries that are not finite become zero."""
        matrix = now.jacobian
        assert matrix is not None
        cells = np.array([(rows.start, rows.stop) for rows in residual.cell_rows])
        return cls(matrix, *_survey(*_arrays(matrix), cells))


class Norms:
    """Measures residuals near one vector, in the scales that a Jacobian shows."""

    def __init__(self, stage: Stage, now: Evaluation, jacobian: Jacobian) -> None:
        self._stage, self._x, residual = stage, now.x, stage.residual
        self.ranges = np.empty(residual.size)  # of the unknown in each row
        for segment in residual.segments:
            low, high = segment.index_map.span(now.x[segment.rows])
            if segment.unknown:
                own = residual.index_map.comm.span(now.state.traces[segment.unknown])
                low, high = min(low, own[0]), max(high, own[1])
            self.ranges[segment.rows] = max(high - low, stage.scales.get(str(segment.unknown), 0))
        sizes = np.abs(now.x)
        self.moves = self.ranges + 1e-4 * sizes
        by_row, rounding, self._local = _tolerances(
            *_arrays(jacobian.matrix), self.moves, sizes, stage.contents
        )
        self._rows, self._maps = residual.equation_rows, residual.equation_maps
        typical = self._sums(by_row)
        self._typical = typical if typical.any() else self._sums(jacobian.sizes)
        self._typical += self._sums(now.values)
        self._typical[~(self._typical > 0)] = 1.0
        self.weights, count = np.empty(residual.size), residual.mesh._total_cells
        for rows, size in zip(self._rows, self._typical, strict=True):
            self.weights[rows] = 1 / size
            self._local[rows] += 1e-6 * _SUMMED * size / count + _TINY
        # The rounding of the unknowns moves only what crosses the boundary or is stored.
        self._noise, self._unsure, cells = self._sums(rounding), [], residual.mesh._cell_map
        for rows, columns in zip(residual.cell_rows, jacobian.columns, strict=True):
            held = total_size(stage.contents[rows], cells) + _FAINT * total_size(
                by_row[rows], cells
            )
            self._unsure.append(total_size(columns * sizes, residual.index_map) + held / count**0.5)

    def hold_at(self, x: Floats) -> bool:
        """After a long step, the scales no longer do."""
        rows = self._stage.residual.index_map
        own = rows.owned
        return not rows.comm.any(_is_far(x[own], self._x[own], self.moves[own]))

    def lengths(self, at: Evaluation) -> Floats:
        """The Euclidean norm of each equation's residual."""
        squares = [
            m.comm.sum(_square(at.values[rows][m.owned], 1 / size))
            for m, rows, size in zip(self._maps, self._rows, self._typical, strict=True)
        ]
        with np.errstate(over="ignore"):
            return np.asarray(np.sqrt(squares) * self._typical)

    def merit(self, lengths: Floats) -> float:
        return float(np.hypot.reduce(lengths / self._typical, initial=0))

    def excess(self, at: Evaluation) -> float:
        """The true residual over its tolerance."""
        stage, residual = self._stage, self._stage.residual
        cells, faces = residual.mesh._cell_map, residual.mesh._face_map
        with np.errstate(over="ignore", invalid="ignore"):
            worst = list(np.abs(residual.index_map.span(at.values / self._local)))
            for k, total in enumerate(self._sums(at.values)):
                rates, links = at.rates[k], residual.balances[k].exchanges.index_map
                added = stage.weight * total_size(rates.added, cells)
                outer = stage.weight * total_size(rates.entered, links) + added
                outer += total_size(at.changes[k], cells)
                inner = stage.weight * total_size(rates.flux, faces)
                net = abs(cells.sum(at.values[residual.cell_rows[k]]))
                worst.append(total / (_SUMMED * (outer + inner) + self._noise[k] + _TINY))
                noise = _ROUNDING * (self._unsure[k] + inner)
                if added and stage.stores(k):  # a budget has the source's net, which may be small
                    outer -= _CANCELLED * (added - stage.weight * abs(cells.sum(rates.added)))
                worst.append(net / (_BUDGET * outer + noise + _TINY))
        excess = float(np.max(worst))
        return excess if excess < 1e300 else 1e300

    def _sums(self, by_row: Floats) -> Floats:
        """Of the sizes in each equation's rows."""
        pairs = zip(self._maps, self._rows, strict=True)
        return np.array([total_size(by_row[rows], index_map) for index_map, rows in pairs])


def total_size(values: Floats, index_map: IndexMap) -> float:
    return float(index_map.comm.sum(_sum_of_sizes(values[index_map.owned])))


def _arrays(matrix: sparse.csr_array) -> tuple[Indices, Indices, Floats]:
    return unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data


@vectorised
def _sum_of_sizes(values: Floats) -> float:
    total = 0.0
    for row in range(len(values)):
        total += abs(values[row])
    return total


@compiled
def _square(values: Floats, weight: float) -> float:
    total = 0.0
    for row in range(len(values)):
        total += (weight * values[row]) ** 2
    return total


@compiled
def _is_far(x: Floats, start: Floats, moves: Floats) -> bool:
    far = False
    for row in range(len(x)):
        far |= abs(x[row] - start[row]) > 1e-2 * moves[row] + 1e-300
    return far


@compiled
def _survey(
    starts: Indices, columns: Indices, entries: Floats, cells: Indices
) -> tuple[Floats, Floats, Floats]:
    size = len(starts) - 1
    diagonal, sizes, sums = np.empty(size), np.empty(size), np.zeros((len(cells), size))
    for at in range(len(entries)):
        entries[at] = entries[at] if abs(entries[at]) < np.inf else 0.0
    for row in range(size):
        own = total = 0.0
        for at in range(starts[row], starts[row + 1]):
            total += abs(entries[at])
            own += entries[at] * (columns[at] == row)
        diagonal[row], sizes[row] = own, total
    for k in range(len(cells)):
        for at in range(starts[cells[k, 0]], starts[cells[k, 1]]):
            sums[k, columns[at]] += entries[at]
    return diagonal, sizes, sums


@compiled
def _tolerances(
    starts: Indices,
    columns: Indices,
    entries: Floats,
    moves: Floats,
    sizes: Floats,
    contents: Floats,
) -> tuple[Floats, Floats, Floats]:
    """For each row: how far the `moves` could take it, its rounding, and what it is allowed."""
    size = len(moves)
    by_row, rounding, allowed = np.empty(size), np.empty(size), np.empty(size)
    for row in range(size):
        moved = terms = 0.0
        for at in range(starts[row], starts[row + 1]):
            moved += abs(entries[at]) * moves[columns[at]]
            terms += abs(entries[at]) * sizes[columns[at]]
        by_row[row], rounding[row] = moved, _ROUNDING * (terms + contents[row] + _FAINT * moved)
        allowed[row] = _LOCAL * moved + rounding[row]
    return by_row, rounding, allowed
