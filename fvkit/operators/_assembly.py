"""The matrix of a penalised network, row by row, without products of sparse matrices."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import unsigned
from fvkit.operators._penalty import Penalty

_ROWS_A_CALL = 100_000  # so that Ctrl-C is answered


class _Blocks(NamedTuple):
    """The penalty's dense blocks, whose columns end at nodes."""

    entries: Floats
    starts: Indices  # of each block's entries
    depths: Indices
    firsts: Indices  # of each block's columns, and then the end
    owners: Indices  # the block of each column
    # The nodes at the ends of each column's link, or else a spare one. A neighbour's cell counts as
    # that too: its gradient ignores its value, and entries that only round to zero would be fill.
    tails: Indices
    heads: Indices
    longest: int  # width of a block, which is more than its depth


def with_penalty(
    matrix: sparse.csr_array, penalty: Penalty, tails: Indices, heads: Indices
) -> sparse.csr_array:
    """Add the `penalty` to a `matrix`, given the rows of each link's ends, with -1 for outside."""
    size, blocks = matrix.shape[0], _blocks(penalty, tails, heads, matrix.shape[0])
    ends = np.column_stack([blocks.tails, blocks.heads]).ravel()
    real = np.flatnonzero(ends < size).astype(np.int32)
    touching = sparse.csr_array((np.ones(len(real), bool), (ends[real], real)), (size, len(ends)))
    # Pages that are never written take no memory, and the arrays are then cut to size.
    most = matrix.nnz + int(((np.diff(blocks.firsts) + 1) ** 2).sum()) + 1
    starts, columns, entries = (
        np.zeros(size + 1, np.int64),
        np.empty(most, np.int32),
        np.empty(most),
    )
    given = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data
    uses = unsigned(touching.indptr), unsigned(touching.indices)
    for first in range(0, size, _ROWS_A_CALL):
        _fill(first, min(first + _ROWS_A_CALL, size), given, uses, blocks, starts, columns, entries)
    for array in (columns, entries):
        array.resize(starts[-1], refcheck=False)
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    return sparse.csr_array((entries, columns, starts), shape=matrix.shape)


def _blocks(penalty: Penalty, tails: Indices, heads: Indices, spare: int) -> _Blocks:
    roots, rows = penalty.roots, penalty.firsts[:-1]
    starts, widths = roots.indptr[rows], np.diff(roots.indptr)[rows]
    firsts, owners = np.append(0, np.cumsum(widths)), np.repeat(np.arange(len(rows)), widths)
    links = roots.indices[np.repeat(starts - firsts[:-1], widths) + np.arange(firsts[-1])]
    tails, heads = tails[links], heads[links]
    tails[tails != np.repeat(tails[firsts[:-1]], widths)], heads[heads < 0] = spare, spare
    starts, depths, firsts = (
        a.astype(np.uint64) for a in (starts, np.diff(penalty.firsts), firsts)
    )
    ends = unsigned(owners), unsigned(tails), unsigned(heads)
    return _Blocks(roots.data, starts, depths, firsts, *ends, int(widths.max(initial=0)))


@compiled
def _fill(
    first: int,
    last: int,
    given: tuple[Indices, Indices, Floats],
    uses: tuple[Indices, Indices],
    blocks: _Blocks,
    starts: Indices,
    columns: Indices,
    entries: Floats,
) -> None:
    """Gustavson's method. A row `uses` ends of columns: even numbers are tails, and odd heads."""
    roots, offsets, depths, firsts, owners, tails, heads, _ = blocks
    spare = len(starts) - 1
    sums, seen = np.zeros(spare), np.full(spare, -1, np.int32)
    products, weights = np.zeros(blocks.longest), np.zeros(blocks.longest)
    for row in range(first, last):
        end = starts[row]
        for at in range(given[0][row], given[0][row + 1]):
            columns[end], sums[given[1][at]], seen[given[1][at]] = given[1][at], given[2][at], row
            end += 1
        for at in range(uses[0][row], uses[0][row + 1]):
            column, sign = np.uint64(uses[1][at] // 2), 1.0 - 2 * (uses[1][at] % 2)
            block = owners[column]
            start, low, width = offsets[block], firsts[block], firsts[block + 1] - firsts[block]
            for layer in range(depths[block]):
                weights[layer] += sign * roots[start + layer * width + column - low]
            if at + 1 < uses[0][row + 1] and owners[uses[1][at + 1] // 2] == block:
                continue
            for other in range(width):
                products[other] = 0.0
            for layer in range(depths[block]):
                weight, weights[layer] = weights[layer], 0.0
                for other in range(width):
                    products[other] += weight * roots[start + layer * width + other]
            for other in range(width):
                for node, part in ((tails[low + other], 1.0), (heads[low + other], -1.0)):
                    if node != spare:
                        sums[node] += part * products[other]
                        columns[end] = node
                        end += seen[node] != row
                        seen[node] = row
        kept = starts[row]
        for at in range(starts[row], end):
            node = columns[at]
            columns[kept], entries[kept] = node, sums[node]
            kept += sums[node] != 0
            sums[node] = 0
        starts[row + 1] = kept
