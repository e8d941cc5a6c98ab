"""Many equal θ-steps at once, for a symmetric network whose data do not change.

With B the matrix over the capacities, the change of u in n steps is a rational function of B times
its rate at the start, and so is the integral of that change, from which the budget follows. As a
Chebyshev series this takes about √n times the products of one step, and no solves.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit._linalg.chebyshev import Recurrence, series_of
from fvkit.operators._network import Network

PROPAGATOR_FROM = 30_000  # cells; fewer are factored in less time than the kernel takes to load
_STEP_COST = 25  # of solving one step, in terms of a series
_MOST_TERMS = 10_000
_LARGEST_CLUSTER = 60  # of faces that hybrid cells join


@dataclass(frozen=True, eq=False)
class ChebyshevPropagator:
    """A network with its faces' values eliminated, and its cells in `order`."""

    order: Indices
    capacities: Floats
    matrix: sparse.csr_array  # B
    to_faces: sparse.csr_array  # from changes in the cells to those that keep the faces balanced
    exits: Indices  # the nodes of the outer links

    @classmethod
    def of(
        cls, network: Network, matrix: sparse.csr_array, nodes: Indices, capacities: Floats
    ) -> "ChebyshevPropagator | None":
        """Prepare, given the `matrix` with its `nodes` in some order; or None if it cannot pay."""
        size, faces = len(capacities), nodes >= len(capacities)
        to_faces = sparse.csr_array((0, size))
        if faces.any():
            inverse = _inverse_by_clusters(matrix[faces][:, faces])
            if inverse is None:
                return None
            to_faces = -(inverse @ matrix[faces][:, ~faces])
            matrix = matrix[~faces][:, ~faces] + matrix[~faces][:, faces] @ to_faces
            to_faces = to_faces[np.argsort(nodes[faces])]
        order = nodes[~faces]
        entries = matrix.data / np.repeat(capacities[order], np.diff(matrix.indptr))
        scaled = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        return cls(order, capacities, scaled, to_faces, network.tails[network.outer])

    def longest(self, dt: float, theta: float, count: int) -> tuple[int, Floats] | None:
        """The most of `count` steps to take at once, and their series; None if they do not pay."""
        while self._bound > 0:
            most = min(_STEP_COST * count, _MOST_TERMS)
            series = series_of(partial(_response, dt, theta, count), self._bound, most)
            if series is not None:
                return count, series
            if most < _MOST_TERMS:
                break
            count //= 2
        return None

    def take(self, series: Floats, inflows: Floats) -> tuple[Floats, Floats]:
        """From the cells' `inflows` now, the change at the nodes and its integral.

        The integral holds only at the nodes on which the flux through an outer link depends.
        """
        rates = (inflows / self.capacities)[self.order]
        in_order = self._recurrence.apply(series, rates, self._behind_exits)
        at_nodes = np.empty((2, len(rates) + self.to_faces.shape[0]))
        for nodes, cells in zip(at_nodes, in_order, strict=True):
            nodes[self.order], nodes[len(rates) :] = cells, self.to_faces @ cells
        return at_nodes[0], at_nodes[1]

    @cached_property
    def _bound(self) -> float:
        """Gershgorin's, on the eigenvalues."""
        return float(abs(self.matrix).sum(axis=1).max())

    @cached_property
    def _recurrence(self) -> Recurrence:
        return Recurrence.of(self.matrix, self._bound)

    @cached_property
    def _behind_exits(self) -> Mask:
        size, flags = len(self.order), np.zeros(len(self.order), bool)
        flags[self.exits[self.exits < size]] = True
        flags = flags[self.order]
        flags[self.to_faces.indices] = True
        return flags


def _response(dt: float, theta: float, count: int, eigenvalues: Floats) -> Floats:
    """For a unit rate at the start: the change in `count` steps, and its integral by their rule."""
    # A run of steps is its length, the share of the rate that it removes, and those two results.
    change = dt / (1 + theta * dt * eigenvalues)
    run: _Run = dt, change * eigenvalues, change, theta * dt * change
    whole: _Run = 0.0, 0 * change, 0 * change, 0 * change
    while count:
        if count % 2:
            whole = _in_turn(whole, run)
        run, count = _in_turn(run, run), count // 2
    return np.array(whole[2:])


_Run = tuple[float, Floats, Floats, Floats]


def _in_turn(first: _Run, second: _Run) -> _Run:
    (span, removed, change, integral), left = first, 1 - first[1]
    return (
        span + second[0],
        removed + left * second[1],
        change + left * second[2],
        integral + second[0] * change + left * second[3],
    )


def _inverse_by_clusters(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """Invert a matrix of small separate blocks, by solving for one column of each at a time."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    labels = connected_components(matrix, directed=False)[1]
    sizes, members = np.bincount(labels), np.argsort(labels, kind="stable")
    if sizes.max() > _LARGEST_CLUSTER or not (matrix.diagonal() > 0).all():
        return None
    firsts, turns = np.cumsum(sizes) - sizes, np.arange(sizes.max())
    places = np.argsort(members) - firsts[labels]
    try:
        solved = splu(matrix.tocsc()).solve(1.0 * (places[:, None] == turns))
    except RuntimeError:  # singular, which the usual solver will explain
        return None
    rows, turn = np.nonzero(turns < sizes[labels, None])
    entries = solved[rows, turn], (rows, members[firsts[labels[rows]] + turn])
    return sparse.csr_array(entries, matrix.shape)
