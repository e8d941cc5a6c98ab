"""Diffusion as a network of conducting links.

The nodes are the cells, then the faces of hybrid cells. Link `f` carries the flux of face `f` along
its normal. After those come the remaining halves of faces that are nodes, and then exchanges.
Fluxes are computed from differences, so a large datum costs no accuracy.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import matmul

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask, sum_by
from fvkit._forcing.exchanges import Exchanges
from fvkit._intervals import When
from fvkit._jit.compiler import compiled
from fvkit._linalg.products import product_by_blocks
from fvkit._mpi import IndexMap
from fvkit.mesh._ordering import inverse
from fvkit.operators._assembly import with_penalty
from fvkit.operators._hybrid import hybrid_blocks
from fvkit.operators._penalty import Penalty, anisotropy_penalty
from fvkit.operators._scheme_selection import SchemeGeometry

OUTSIDE = -1
_COMPILED_FROM = 30_000  # nodes; for fewer, a kernel is not worth its compilation


@dataclass(frozen=True, eq=False)
class Network:
    """Links that carry, from tail to head, ``transmissibilities * drops + coupling @ drops``.

    Advection adds ``advective_rates * values[tails]``. Its upwinding is in the transmissibilities.
    """

    hosts: Indices  # the cell that each node is, or is a face of
    tails: Indices
    heads: Indices  # OUTSIDE for the links of `Exchanges`, in its order
    transmissibilities: Floats
    in_cells: sparse.csr_array | None  # the coupling between the links of one hybrid cell
    links: Indices  # the link that passes through each half-face
    nodes: IndexMap
    advective_rates: Floats | None = None
    penalty: Penalty | None = None  # under strong anisotropy, the rest of the coupling

    @property
    def penalised(self) -> bool:
        """Whether, on any rank, the coupling reaches from cells to their neighbours' neighbours."""
        return self.penalty is not None

    @property
    def coupling(self) -> sparse.csr_array | None:
        """The whole of it. With a penalty this is large, and slow to make."""
        if self.penalty is None or self.in_cells is None:
            return self.in_cells
        roots = self.penalty.roots
        added = roots.T.tocsr() @ roots
        added.resize(self.in_cells.shape)
        return self.in_cells + added

    @property
    def n_nodes(self) -> int:
        return len(self.hosts)

    @cached_property
    def outer(self) -> Indices:
        """The links that end outside."""
        return np.flatnonzero(self.heads == OUTSIDE)

    @cached_property
    def outer_map(self) -> IndexMap:
        """An outer link belongs to the rank that owns its node."""
        return self.nodes.subset(self.tails[self.outer])

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The map from the values at the nodes to the drops along the links."""
        inside = self.heads != OUTSIDE
        nodes = np.column_stack([self.tails, np.where(inside, self.heads, self.tails)])
        signs = np.column_stack([np.ones(len(inside)), -1.0 * inside])
        starts = np.arange(0, nodes.size + 1, 2, dtype=np.int32)
        shape = (len(inside), self.n_nodes)
        return sparse.csr_array((signs.ravel(), nodes.ravel(), starts), shape=shape)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.incidence.T

    def flux(
        self,
        values: Floats,
        outside: Floats | float = 0.0,
        inflow: Floats | float = 0.0,
        gravity_drops: Floats | None = None,
    ) -> Floats:
        """The flux in each link, given the values outside and any imposed inflows from there.

        A `gravity_drops` adds to the drops, as the weight of a fluid does.
        """
        drops = self.incidence @ values
        drops[self.outer] -= outside
        if gravity_drops is not None:
            drops += gravity_drops
        flux = self.transmissibilities * drops
        if self.advective_rates is not None:
            flux += self.advective_rates * values[self.tails]
        self._couple(drops, flux)
        flux[self.outer] -= inflow
        return flux

    def outflow(self, flux: Floats) -> Floats:
        """What leaves each node."""
        return self._transposed @ flux

    def balance(
        self,
        values: Floats,
        outside: Floats | float = 0.0,
        inflow: Floats | float = 0.0,
        gravity_drops: Floats | None = None,
        onto: Floats | None = None,
    ) -> tuple[Floats, Floats, float]:
        """Return the `flux`, its `outflow` and its summed size. It may be added `onto` another."""
        plain = self.nodes.is_serial and self.advective_rates is None and gravity_drops is None
        if self.n_nodes < _COMPILED_FROM or not plain:
            flux = self.flux(values, outside, inflow, gravity_drops)
            flux = flux if onto is None else np.add(onto, flux, out=onto)
            return flux, self.outflow(flux), float(self.nodes.subset(self.tails).sum(np.abs(flux)))
        flux = np.zeros(len(self.tails)) if onto is None else onto
        beyond = np.zeros(len(self.outer)) + outside
        flux[self.outer] -= inflow
        if self.in_cells is not None:
            drops = self.incidence @ values
            drops[self.outer] -= beyond
            self._couple(drops, flux)
        outflow, size = _conduct(
            self.tails, self.heads, self.transmissibilities, values, beyond, flux
        )
        return flux, outflow, size

    def _couple(self, drops: Floats, flux: Floats) -> None:
        """Add the coupling's part to the `flux`."""
        if self.in_cells is not None:
            flux += self.in_cells @ drops
        if self.penalty is not None:
            roots = self.penalty.roots
            flux[: roots.shape[1]] += roots.T @ (roots @ drops[: roots.shape[1]])

    def penalty_share(self, values: Floats, outside: Floats) -> float:
        """The share of the dissipation that is the penalty's. Its error is at least as large."""
        if (penalty := self.penalty) is None or self.advective_rates is not None:
            return 0.0
        drops = self.incidence @ values
        drops[self.outer] -= outside
        energies = (penalty.roots @ drops[: penalty.roots.shape[1]]) ** 2
        rest = replace(self, penalty=None).flux(values, outside) * drops
        owners = np.repeat(penalty.cells, np.diff(penalty.firsts))
        whole = self.nodes.subset(self.tails).sum(rest) + self.nodes.subset(owners).sum(energies)
        parts = energies * penalty.telling
        rows = np.flatnonzero(parts)
        parts, index_map = parts[rows], self.nodes.subset(owners[rows])
        if not (whole > 0 and index_map.count(len(rows))):
            return 0.0
        # The few large parts at a singularity, such as a well, say nothing of the error elsewhere.
        return float(index_map.sum(np.minimum(parts, index_map.quantile(parts, 0.9))) / whole)

    def flux_matrix(self) -> sparse.csr_array:
        """The linear part of `flux`, without advection."""
        weights = sparse.diags_array(self.transmissibilities, format="csr")
        return (weights if self.in_cells is None else weights + self.coupling) @ self.incidence

    def matrix(self, order: Indices | None = None) -> sparse.csr_array:
        """The map from values to outflows, with the nodes in `order`. Advection skews it."""
        places = np.arange(self.n_nodes, dtype=np.int32) if order is None else inverse(order)
        between = (self.heads != OUTSIDE) & (self.heads != self.tails)
        tails, heads = places[self.tails[between]], places[self.heads[between]]
        forth = (
            self.transmissibilities
            if self.advective_rates is None
            else self.transmissibilities + self.advective_rates
        )
        on_tails, on_heads = forth[between], self.transmissibilities[between]
        diagonal = sum_by(tails, on_tails, self.n_nodes) + sum_by(heads, on_heads, self.n_nodes)
        diagonal += sum_by(places[self.tails[self.outer]], forth[self.outer], self.n_nodes)
        entries = np.concatenate([on_heads, on_tails, -diagonal])
        entries *= -1
        del on_tails, on_heads, diagonal
        nodes = np.arange(self.n_nodes, dtype=np.int32)
        rows, columns = np.concatenate([tails, heads, nodes]), np.concatenate([heads, tails, nodes])
        del tails, heads
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(self.n_nodes,) * 2)
        if self.in_cells is None:
            return matrix
        drops = self.incidence
        drops = sparse.csr_array((drops.data, places[drops.indices], drops.indptr), drops.shape)
        factors = drops.T.tocsr(), self.in_cells, drops
        large = self.n_nodes >= _COMPILED_FROM
        matrix = matrix + (product_by_blocks(*factors) if large else reduce(matmul, factors))
        if self.penalty is None:
            return matrix
        heads = np.append(places, OUTSIDE)[self.heads]
        return with_penalty(matrix, self.penalty, places[self.tails], heads)

    def node_order(self, cell_order: Indices) -> Indices:
        """Extend an order of the cells to the nodes, with each face beside its cell."""
        if self.n_nodes == len(cell_order):
            return cell_order
        return np.argsort(inverse(cell_order)[self.hosts], kind="stable").astype(np.int32)

    def with_exchanges(
        self,
        exchanges: Exchanges,
        t: When = None,
        mobility: Floats | None = None,
    ) -> "Network":
        """Add the links of the table's blocks. A `mobility` in the cells scales those of wells."""
        cells, discharges = exchanges.cells, exchanges.values("discharge", t)
        conductances = exchanges.values("conductance", t)
        if len(cells) == 0:
            return self
        if mobility is not None:
            conductances *= exchanges.by_link(lambda b: mobility[b.cells] if b.well else 1.0)
        transmissibilities = conductances + np.maximum(discharges, 0) * ~exchanges.lacking(
            "outside"
        )
        coupling = None if self.in_cells is None else self.in_cells.copy()
        if coupling is not None:
            coupling.resize((len(self.tails) + len(cells),) * 2)
        return replace(
            self,
            tails=np.concatenate([self.tails, cells], dtype=np.int32),
            heads=np.concatenate([self.heads, np.full(len(cells), OUTSIDE)], dtype=np.int32),
            transmissibilities=np.concatenate([self.transmissibilities, transmissibilities]),
            in_cells=coupling,
            advective_rates=None
            if self.advective_rates is None
            else np.append(self.advective_rates, -discharges),
        )


@compiled
def _conduct(
    tails: Indices,
    heads: Indices,
    transmissibilities: Floats,
    values: Floats,
    outside: Floats,
    flux: Floats,
) -> tuple[Floats, float]:
    """Add ``transmissibilities * drops`` to `flux`, and return its outflow and size."""
    outflow, size, outer = np.zeros(len(values)), 0.0, 0
    for link in range(len(flux)):
        tail, head = np.uint32(tails[link]), np.uint32(heads[link])
        if heads[link] == OUTSIDE:
            carried = flux[link] + transmissibilities[link] * (values[tail] - outside[outer])
            outer += 1
        else:
            carried = flux[link] + transmissibilities[link] * (values[tail] - values[head])
            outflow[head] -= carried
        outflow[tail] += carried
        flux[link] = carried
        size += abs(carried)
    return outflow, size


def half_transmissibilities(geometry: SchemeGeometry, local: Floats) -> Floats:
    """|σ| n·K n / d from each half-face's K. It is infinite when the centre is on the face."""
    halves = geometry.halves
    if local.ndim == 3:
        local = np.einsum("hi,hij,hj->h", halves.normals, local, halves.normals)
    scaled = halves.areas * local
    with np.errstate(divide="ignore"):
        return np.divide(scaled, geometry.distances, out=scaled, where=local > 0)


def in_series(one: Floats, other: Floats) -> Floats:
    """The harmonic combination of two conductances."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 / one + 1 / other)


def build_network(
    geometry: SchemeGeometry,
    conductivity: Floats,
    fixed: Mask,
    exchange: Floats,
) -> Network:
    """Assemble the links, face by face.

    Boundary faces are `fixed` (Dirichlet), or have an `exchange` coefficient, which may be zero.
    """
    mesh = geometry.mesh
    topology, boundary = mesh._topology, mesh.boundary_faces
    first, second = topology.face_halves.T
    two_point = half_transmissibilities(geometry, conductivity[topology.cells])
    beyond = two_point[second]
    beyond[boundary] = np.where(fixed, np.inf, exchange * geometry.halves.areas[first[boundary]])
    tails, heads = topology.face_cells.T
    transmissibilities = in_series(two_point[first], beyond)
    hosts = np.arange(mesh.n_cells, dtype=np.int32)
    if not geometry.n_hybrid:
        return Network(
            hosts, tails, heads, transmissibilities, None, topology.faces, mesh._cell_map
        )

    tails, heads = tails.copy(), heads.copy()
    is_node = geometry.hybrid[tails] | (geometry.hybrid[heads] & (heads != OUTSIDE))
    is_node[boundary[fixed]] = False
    faces = np.flatnonzero(is_node)
    nodes = mesh.n_cells + np.arange(len(faces), dtype=np.int32)
    inner = heads[faces] != OUTSIDE
    hosts = np.concatenate([hosts, tails[faces]])
    # An inner face's own link now stops at its node, and a boundary face's starts there.
    extra = np.where(inner, second[faces], first[faces])
    heads[faces[inner]], tails[faces[~inner]] = nodes[inner], nodes[~inner]
    transmissibilities[faces] = np.where(inner, two_point[first[faces]], beyond[faces])
    transmissibilities = np.concatenate([transmissibilities, two_point[extra]])
    links = topology.faces.copy()
    links[extra] = mesh.n_faces + np.arange(len(faces))

    penalty = anisotropy_penalty(geometry, conductivity, two_point, links)
    penalised = np.zeros(mesh.n_cells, bool)
    penalised[[] if penalty is None else penalty.cells] = True
    entries, rows, columns = [transmissibilities[:0]], [links[:0]], [links[:0]]
    for cells, halves, exact, stable in hybrid_blocks(geometry, conductivity, two_point):
        sides, own = np.arange(len(halves)), links[halves]
        blocks = exact + stable * ~penalised[cells]
        transmissibilities[own] = exact[sides, sides] + stable[sides, sides]
        blocks[sides, sides] -= transmissibilities[own]
        filled = blocks != 0
        entries.append(blocks[filled])
        rows.append(np.broadcast_to(own[:, None], blocks.shape)[filled])
        columns.append(np.broadcast_to(own, blocks.shape)[filled])
    coupling = sparse.csr_array(
        (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))),
        shape=(len(transmissibilities),) * 2,
    )
    tails, heads = np.concatenate([tails, topology.cells[extra]]), np.concatenate([heads, nodes])
    index_map = mesh._cell_map.concatenate(mesh._face_map.subset(faces))
    return Network(
        hosts, tails, heads, transmissibilities, coupling, links, index_map, penalty=penalty
    )
