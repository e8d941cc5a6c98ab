"""The connected parts of a network, each of which has a level of its own."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._mpi import IndexMap
from fvkit.operators._network import Network


@dataclass(frozen=True, eq=False)
class Components:
    """Labels for the nodes and the outer links, which all ranks share."""

    network: Network
    of_nodes: Indices
    of_outer_links: Indices
    floating: Mask  # nothing ties the part's level to the outside

    def total(self, at_nodes: Floats, at_outer_links: Floats | None = None) -> Floats:
        """Sum over each part some values at its first nodes, and at its outer links."""
        size, rows, nodes = len(self.floating), slice(len(at_nodes)), self.network.nodes
        at_nodes = nodes.subset(rows).without_ghosts(at_nodes)
        if size == 1:
            total = at_nodes.sum(keepdims=True)
        else:
            total = sum_by(self.of_nodes[rows], at_nodes, size)
        if at_outer_links is not None:
            total += sum_by(
                self.of_outer_links, self.network.outer_map.without_ghosts(at_outer_links), size
            )
        return np.asarray(nodes.comm.sum(total))

    def pins(self, diagonal: Floats) -> Floats:
        """Ground the stiffest node of each floating part. Compatible loads send nothing there."""
        nodes = self._stiffest(diagonal, self.of_nodes, self.network.nodes)[self.floating]
        nodes, pins = nodes[nodes >= 0], np.zeros_like(diagonal)
        otherwise = self.network.nodes.max(diagonal) or 1.0
        pins[nodes] = np.where(diagonal[nodes] > 0, diagonal[nodes], otherwise)
        return pins

    def datum(self, outside: Floats) -> Floats:
        """The level that each part is most stiffly tied to, from which its values are measured."""
        network = self.network
        if network.advective_rates is not None:
            return np.zeros(len(self.floating))
        stiffness = network.transmissibilities[network.outer]
        links = self._stiffest(stiffness, self.of_outer_links, network.outer_map)
        return np.asarray(network.nodes.comm.sum(np.append(outside, 0)[links]))

    def _stiffest(self, stiffness: Floats, labels: Indices, index_map: IndexMap) -> Indices:
        """The stiffest row of each part, or -1 if it has none that this rank owns."""
        rows, comm = np.arange(len(labels))[index_map.owned], index_map.comm
        rows = rows[np.argsort(stiffness[rows], kind="stable")]
        chosen = np.full(len(self.floating), -1)
        chosen[labels[rows]] = rows
        own = np.append(stiffness, -np.inf)[chosen]
        holders = comm.max(np.where(own == comm.max(own), comm.rank, -1))
        return np.where(holders == comm.rank, chosen, -1)


def find_components(network: Network, matrix: sparse.csr_array, order: Indices) -> Components:
    """Label the parts, given the network's `matrix` with its nodes in `order`."""
    from scipy.sparse.csgraph import connected_components

    matrix.eliminate_zeros()
    # With a symmetric matrix the two kinds of connection agree, and the strong needs no transpose.
    connection = "strong" if network.advective_rates is None else "weak"
    count, ordered = connected_components(matrix, connection=connection)
    labels, comm = np.empty_like(ordered), network.nodes.comm
    labels[order] = ordered
    if comm.size > 1:  # a ghost joins its part here to its part on the rank that owns it
        counts = comm.allgather(count)
        labels += sum(counts[: comm.rank])
        pairs = np.stack([labels, network.nodes.update_ghosts(labels.copy())])
        pairs = np.hstack(comm.allgather(np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)))
        joins = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (sum(counts),) * 2)
        count, joined = connected_components(joins, directed=False)
        labels = joined[labels]
    of_outer_links = labels[network.tails[network.outer]]
    tied = np.zeros(count, bool)
    tied[of_outer_links[network.transmissibilities[network.outer] != 0]] = True
    if network.advective_rates is not None:
        tied[of_outer_links[network.advective_rates[network.outer] != 0]] = True
    return Components(network, labels, of_outer_links, comm.max(tied) == 0)
