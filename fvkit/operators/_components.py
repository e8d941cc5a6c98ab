"""The connected parts of a network, each of which has a level of its own."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._ranks import Spread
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
        at_nodes = nodes.subset(rows).counted(at_nodes)
        if size == 1:
            total = at_nodes.sum(keepdims=True)
        else:
            total = sum_by(self.of_nodes[rows], at_nodes, size)
        if at_outer_links is not None:
            total += sum_by(self.of_outer_links, self.network.exits.counted(at_outer_links), size)
        return np.asarray(nodes.team.sum(total))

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
        if network.drifts is not None:
            return np.zeros(len(self.floating))
        stiffness = network.conductances[network.outer]
        links = self._stiffest(stiffness, self.of_outer_links, network.exits)
        return np.asarray(network.nodes.team.sum(np.append(outside, 0)[links]))

    def _stiffest(self, stiffness: Floats, labels: Indices, spread: Spread) -> Indices:
        """The stiffest row of each part, or -1 if it has none that this rank owns."""
        rows, team = np.arange(len(labels))[spread.owned], spread.team
        rows = rows[np.argsort(stiffness[rows], kind="stable")]
        chosen = np.full(len(self.floating), -1)
        chosen[labels[rows]] = rows
        own = np.append(stiffness, -np.inf)[chosen]
        holders = team.max(np.where(own == team.max(own), team.rank, -1))
        return np.where(holders == team.rank, chosen, -1)


def find_components(network: Network, matrix: sparse.csr_array, order: Indices) -> Components:
    """Label the parts, given the network's `matrix` with its nodes in `order`."""
    from scipy.sparse.csgraph import connected_components

    matrix.eliminate_zeros()
    # With plain links the two kinds of connection agree, and the strong one needs no transpose.
    connection = "strong" if network.drifts is None and network.coupling is None else "weak"
    count, ordered = connected_components(matrix, connection=connection)
    labels, team = np.empty_like(ordered), network.nodes.team
    labels[order] = ordered
    if team.size > 1:  # a ghost joins its part here to its part on the rank that owns it
        counts = team.everyones(count)
        labels += sum(counts[: team.rank])
        pairs = np.stack([labels, network.nodes.refresh(labels.copy())])
        pairs = np.hstack(team.everyones(np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)))
        joins = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (sum(counts),) * 2)
        count, joined = connected_components(joins, directed=False)
        labels = joined[labels]
    of_outer_links = labels[network.tails[network.outer]]
    tied = np.zeros(count, bool)
    tied[of_outer_links[network.conductances[network.outer] != 0]] = True
    if network.drifts is not None:
        tied[of_outer_links[network.drifts[network.outer] != 0]] = True
    return Components(network, labels, of_outer_links, team.max(tied) == 0)
