"""What keeps hybrid cells from locking under strong anisotropy.

On triangles the values on faces are Crouzeix and Raviart's, which gain modes of no energy as K
becomes singular. Skewed quadrilaterals do likewise. A penalty on the jumps of the tangential
gradient removes those modes, but it also diffuses across the strong axis b, by about h² λmax. So
each cell fits a Hessian H to the jumps [∇u] on its faces, and its energy gains three terms:

1. Σ γ τ̄ (e · ([∇u] − H c))², the jumps that H does not explain. Here e is a face as a vector, c
   joins the centroids on its two sides, and τ̄ is its half-transmissibilities in series.
2. The remainder P of `_hybrid`, measured from the quadratic with that Hessian and not from a plane.
3. The energy of the variation of b·∇u within the cell, for which P no longer stands in.

All vanish on a quadratic that is constant along b, so the diffusion across is of order h⁴ λmax.
Where K jumps, u has a kink. There H is zero and only the first term is left, which vanishes on
every continuous piecewise-linear function.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask
from fvkit.mesh._topology import Topology
from fvkit.operators._hybrid import BATCH, vectors_at
from fvkit.operators._scheme_selection import SchemeGeometry, tangents

_ON_TRIANGLES, _ON_OTHERS = 0.05, 0.02  # γ; with more sides, P already holds most of the modes
_STIFFENING = 2.0  # times the cell's mean weight, added to each face's in the second term

# The penalty sets in over this range of (trace K)² / det K, which is 12.1 for principal values in a
# ratio of 10. Up to there the error is small, and the wider stencil is not worth its cost.
_ANISOTROPIC = 12.5, 16.0
_SKEWED = 1.0001, 1.001  # and over this range of 1 / cos², see `_need`

# A change in K from cell to cell is a jump if it is large, or far larger than is usual nearby.
_SMOOTH_CHANGE, _SMOOTH_SPREAD, _NO_CHANGE = 0.5, 100.0, 1e-9
_RIDGE = 1e-4  # keeps a fit bounded in a cell that has neighbours in one direction only
_ROOT = np.sqrt(0.5)
_ENTRIES = (0, 0), (0, 1), (1, 1)  # of a symmetric tensor


@dataclass(frozen=True, eq=False)
class Penalty:
    """The energy ``|roots @ drops|²``, which takes the place of the remainder's in its `cells`.

    The rows of a cell are a dense block, whose columns are its links and then its neighbours'.
    """

    cells: Indices
    firsts: Indices  # the row at which each one's block starts, and then the end
    roots: sparse.csr_array
    smooth: Floats  # in each of the cells, from 0 beside a jump in K to 1

    @property
    def telling(self) -> Floats:
        """How far each row measures the error: those of the first term do, where K is smooth."""
        depths = np.diff(self.firsts)
        is_first = np.arange(self.firsts[-1]) < np.repeat(
            self.firsts[:-1] + depths // 2 - 1, depths
        )
        return np.where(is_first, np.repeat(self.smooth, depths), 0.0)


def anisotropy_penalty(
    geometry: SchemeGeometry, conductivity: Floats, two_point: Floats, links: Indices
) -> Penalty | None:
    """The penalty, if any rank needs one. `links` has the link through each half-face."""
    mesh = geometry.mesh
    if conductivity.ndim == 1 or mesh.dim == 1:
        return None
    need = _need(geometry, conductivity)
    if not mesh._comm.any(need.any()):
        return None
    weights = _Weights(geometry, conductivity, two_point, need)
    batches = list(_batches(geometry, mesh._order[need[mesh._order] > 0]))
    none: Indices = np.empty(0, np.int32)
    depths = np.concatenate([none, *(np.full(len(at.cells), at.depth) for at in batches)])
    widths = np.concatenate([none, *(np.full(len(at.cells), at.width) for at in batches)])
    starts = np.concatenate([[0], np.cumsum(np.repeat(widths, depths))])
    entries, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    cells, row = np.concatenate([none, *(at.cells for at in batches)]), 0
    while batches:  # each is dropped with its cached arrays
        at = batches.pop(0)
        rows, shape = slice(row, row := row + len(at.cells) * at.depth), (-1, at.depth, at.width)
        span = slice(starts[rows.start], starts[rows.stop])
        entries[span].reshape(shape)[:] = at.roots(weights).transpose(2, 0, 1)
        columns[span].reshape(shape)[:] = links[at.stencil].T[:, None]
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    roots = sparse.csr_array((entries, columns, starts), shape=(row, int(links.max()) + 1))
    return Penalty(cells, np.append(0, np.cumsum(depths)), roots, weights.smooth[cells])


def _need(geometry: SchemeGeometry, conductivity: Floats) -> Floats:
    """From 0 in a cell whose tensor is mild, or for which two-point fluxes would do, to 1."""
    topology, halves = geometry.mesh._topology, geometry.halves
    shapes = conductivity / _traces(conductivity)
    determinants = np.maximum(_determinants(shapes), 1e-15)
    need = np.interp(1 / determinants, _ANISOTROPIC, (0, 1)) * geometry.hybrid
    if not need.any():
        return np.asarray(need)
    # In the frame in which K is isotropic: 1 / cos² of the angle between a face's arm and normal.
    xx, xy, yy = (shapes[:, i, j][topology.cells] for i, j in _ENTRIES)
    across, aside = (
        xx * x * x + 2 * xy * x * y + yy * y * y
        for x, y in (halves.normals.T, tangents(halves.arms).T)
    )
    skews = np.maximum.reduceat(across * aside / geometry.distances**2, topology.offsets[:-1])
    return np.asarray(need * np.interp(skews / determinants, _SKEWED, (0, 1)))


def _smoothness(topology: Topology, conductivity: Floats) -> Floats:
    """From 0 in a cell beside a jump in K to 1. It is continuous, for K may depend on u."""
    cells, starts = topology.cells, topology.offsets[:-1]
    twins = topology.twins(np.arange(len(cells)))
    beyond = np.where(twins >= 0, cells[twins], cells)
    traces = _traces(conductivity)[:, 0, 0]
    shapes = conductivity / traces[:, None, None]
    traces *= conductivity.any(axis=(1, 2))
    means = np.maximum((traces[cells] + traces[beyond]) / 2, np.finfo(float).tiny)
    parts = (np.ascontiguousarray(conductivity[:, i, j]) for i, j in _ENTRIES)
    xx, xy, yy = ((part[cells] - part[beyond]) / means for part in parts)
    changes = np.sqrt(xx * xx + 2 * xy * xy + yy * yy)
    # A jump in the lesser principal value makes a kink too, however small that value is.
    determinants = _determinants(shapes)
    one, other = determinants[cells], determinants[beyond]
    changes += 2 * np.maximum(np.abs(one - other) - 1e-14, 0) / np.maximum(one + other, 1e-14)
    # In a zone of one material, a cell or its neighbour has two faces across which K is the same.
    inner = np.where(twins >= 0, changes, np.inf)
    least = np.minimum.reduceat(inner, starts)
    is_least = inner == least[cells]
    second = np.minimum.reduceat(np.where(is_least, np.inf, inner), starts)
    usual = np.where(np.bincount(cells, is_least) > 1, least, second)
    usual = np.minimum(usual, np.minimum.reduceat(usual[beyond], starts))
    allowed = np.minimum(_SMOOTH_CHANGE, _SMOOTH_SPREAD * usual + _NO_CHANGE)
    return np.asarray(np.clip(2 - np.maximum.reduceat(changes, starts) / allowed, 0, 1))


class _Weights:
    """What the penalty takes from the conductivity, in all cells."""

    def __init__(
        self, geometry: SchemeGeometry, conductivity: Floats, two_point: Floats, need: Floats
    ) -> None:
        self.two_point, self.need = two_point, need
        self.smooth = _smoothness(geometry.mesh._topology, conductivity)
        xx, xy, yy = (conductivity[:, i, j] for i, j in _ENTRIES)
        angles = np.arctan2(2 * xy, xx - yy) / 2
        self.axes = np.column_stack([np.cos(angles), np.sin(angles)])  # b
        self.excess = geometry.mesh.volumes * np.hypot(2 * xy, xx - yy)  # |K| (λmax − λmin)


def _batches(geometry: SchemeGeometry, cells: Indices) -> Iterator["_Stencils"]:
    """Group the cells by their number of sides, and by that of their largest neighbour."""
    topology = geometry.mesh._topology
    sides = np.diff(topology.offsets)
    for count in np.unique(sides[cells]):
        alike = cells[sides[cells] == count]
        halves = topology.offsets[alike] + np.arange(count)[:, None]
        twins = topology.twins(halves.ravel()).reshape(halves.shape)
        twins = np.where((twins >= 0) & geometry.hybrid[topology.cells[twins]], twins, halves)
        largest = sides[topology.cells[twins]].max(axis=0)
        for most in np.unique(largest):
            chosen = np.flatnonzero(largest == most)
            for part in np.array_split(chosen, -(-len(chosen) // BATCH)):
                own, other = halves.take(part, axis=1), twins.take(part, axis=1)
                yield _Stencils(geometry, alike[part], own, other, int(most))


@dataclass(frozen=True, eq=False)
class _Stencils:
    """Some cells with the same number of sides. The last axis of every array runs over them.

    Fits are made in the frame in which the cell's second moment is the identity, so that
    stretching changes nothing. H is held as (H₁₁, H₂₂, √2 H₁₂), whose norm no rotation changes.
    In sums, h and g run over the sides, i and j over the axes, and p and q over the parts of H.
    """

    geometry: SchemeGeometry
    cells: Indices
    halves: Indices
    twins: Indices  # or the half-face itself, if no hybrid cell is beyond it: then nothing jumps
    most: int  # sides of a neighbour

    @property
    def depth(self) -> int:
        return 2 * len(self.halves) + 2

    @property
    def width(self) -> int:
        return len(self.halves) * (1 + self.most)

    @property
    def stencil(self) -> Indices:
        """The half-faces of each cell, and then those of its neighbours."""
        return np.concatenate([self.halves, *self._beyond[0]])

    def roots(self, weights: _Weights) -> Floats:
        """The map from the drops on the `stencil` to the roots of the three terms."""
        sides, smooth = np.arange(len(self.halves)), weights.smooth[self.cells]
        curved, remainders = weights.need[self.cells] * smooth, len(sides) + sides
        # First in terms of −∇u, in the cell and beyond each of its sides.
        on_jumps = np.concatenate([self._unexplained_jumps(smooth), self._bulges(curved)])
        on_jumps = np.einsum("rgjn,ijn->rgin", on_jumps, self._frame) * self._joined
        along_here, along_there = self._variations(weights.axes)
        here = np.concatenate([on_jumps.sum(axis=1), along_here])
        here[remainders] -= self._arms
        there = np.concatenate([on_jumps, along_there])

        scales, (beyond, real) = np.sqrt(self._energies(weights, curved)), self._beyond
        own = np.einsum("rin,hin->rhn", here, self._outward(self.halves))
        own[remainders, sides] += 1
        theirs = np.einsum("rgin,ghin->rghn", there, self._outward(beyond) * -real[:, :, None])
        roots = np.concatenate([own, theirs.reshape(self.depth, -1, len(self.cells))], axis=1)
        roots *= scales[:, None]
        return roots

    def _energies(self, weights: _Weights, curved: Floats) -> Floats:
        """The weight of each row's square."""
        own, other = weights.two_point[self.halves], weights.two_point[self.twins]
        in_series = own * np.divide(other, own + other, out=np.zeros_like(own), where=other > 0)
        factors = weights.need[self.cells] * (_ON_TRIANGLES if len(own) == 3 else _ON_OTHERS)
        # The stiffening also reaches a face along b, which has almost no weight of its own.
        stiffened = own + _STIFFENING * curved * own.mean(axis=0)
        along = curved * weights.excess[self.cells]
        return np.vstack([factors * in_series, stiffened, along, along])

    def _unexplained_jumps(self, shares: Floats) -> Floats:
        """From the jumps to e · ([∇u] − H c), with each cell's share of its H."""
        edges, sides = self._in_frame(self._edges), np.arange(len(self.halves))
        explained = np.einsum("hin,hipn->hpn", shares * edges, self._design)
        rows = np.einsum("hpn,pgin->hgin", -explained, self._hessians)
        rows[sides, sides] += edges
        return rows

    def _bulges(self, shares: Floats) -> Floats:
        """From the jumps to the mean of H's quadratic on each face, less its mean in the cell."""
        xx, xy, yy = _face_moments(self._in_frame(self._arms), self._in_frame(self._edges))
        means = np.stack([(xx - 1) / 2, (yy - 1) / 2, _ROOT * xy], axis=1) * shares
        return np.einsum("hpn,pgin->hgin", means, self._hessians)

    def _variations(self, axes: Floats) -> tuple[Floats, Floats]:
        """The gradient of b·∇u in the frame: what the cell adds, and each neighbour takes off."""
        here, there = vectors_at(axes, self.cells), vectors_at(axes, self._neighbours)
        there *= np.where((here * there).sum(axis=1, keepdims=True) < 0, -1, 1)
        fit = _fit(self._spans[:, None])[:, :, 0] * self._joined[:, 0]
        return fit.sum(axis=1)[:, None] * here, fit[:, :, None] * there

    def _outward(self, halves: Indices) -> Floats:
        """|σ| n / |K|, which takes a cell's drops to −∇u."""
        mesh, measured = self.geometry.mesh, self.geometry.halves
        sizes = measured.areas[halves] / mesh.volumes[mesh._topology.cells[halves]]
        return vectors_at(measured.normals, halves) * sizes[..., None, :]

    def _in_frame(self, vectors: Floats) -> Floats:
        (a, _), (b, c) = self._frame
        first = vectors[:, 0] / a
        return np.stack([first, (vectors[:, 1] - b * first) / c], axis=1)

    @cached_property
    def _neighbours(self) -> Indices:
        return self.geometry.mesh._topology.cells[self.twins]

    @cached_property
    def _joined(self) -> Mask:
        return (self.twins != self.halves)[:, None]

    @cached_property
    def _beyond(self) -> tuple[Indices, Floats]:
        """The neighbours' half-faces, with the last repeated as padding; and 1 for real ones."""
        offsets = self.geometry.mesh._topology.offsets
        halves = offsets[self._neighbours][:, None] + np.arange(self.most)[:, None]
        last = offsets[self._neighbours + 1][:, None] - 1
        return np.minimum(halves, last), 1.0 * (halves <= last)

    @cached_property
    def _hessians(self) -> Floats:
        """From the jumps to H."""
        return _fit(self._design)

    @cached_property
    def _design(self) -> Floats:
        """The maps from H to H c."""
        x, y = self._spans[:, 0], self._spans[:, 1]
        rows = np.array([[x, 0 * x, _ROOT * y], [0 * x, y, _ROOT * x]])
        return np.moveaxis(rows, 2, 0)

    @cached_property
    def _arms(self) -> Floats:
        return vectors_at(self.geometry.halves.arms, self.halves)

    @cached_property
    def _edges(self) -> Floats:
        measured = self.geometry.halves
        turned = vectors_at(measured.normals, self.halves)[:, ::-1] * [[-1], [1]]
        return turned * measured.areas[self.halves][:, None]

    @cached_property
    def _spans(self) -> Floats:
        """c, in the frame. A difference of arms holds across a periodic side too."""
        return self._in_frame(self._arms - vectors_at(self.geometry.halves.arms, self.twins))

    @cached_property
    def _frame(self) -> Floats:
        """Cholesky's root of the cell's mean of r rᵀ, which the divergence theorem gives."""
        shares = (self._outward(self.halves) * self._arms).sum(axis=1) / 4
        xx, xy, yy = (shares * _face_moments(self._arms, self._edges)).sum(axis=1)
        floor = 1e-14 * (xx + yy)
        first = np.sqrt(xx + floor)
        return np.array([[first, 0 * xx], [xy / first, np.sqrt(yy + floor - (xy / first) ** 2)]])


def _face_moments(arms: Floats, edges: Floats) -> Floats:
    """The entries of the mean of r rᵀ on each face, with r from the cell's centroid."""
    return np.array([arms[:, i] * arms[:, j] + edges[:, i] * edges[:, j] / 12 for i, j in _ENTRIES])


def _fit(design: Floats) -> Floats:
    """From data on the sides to each cell's least-squares solution of ``design @ x = data``."""
    identity = np.eye(design.shape[2])[..., None]
    normal = np.einsum("hipn,hiqn->pqn", design, design) + _RIDGE * identity
    # Gauss-Jordan on all cells at once. LAPACK's calls would cost ten times their arithmetic.
    table = np.concatenate([normal, np.broadcast_to(identity, normal.shape)], axis=1)
    for p in range(len(table)):
        pivot = table[p] / table[p, p]
        table -= table[:, p, None] * pivot
        table[p] = pivot
    return np.einsum("pqn,hiqn->phin", table[:, len(table) :], design)


def _traces(tensors: Floats) -> Floats:
    """The traces, shaped to divide by. That of a zero tensor is taken as 1."""
    traces = (tensors[:, 0, 0] + tensors[:, 1, 1])[:, None, None]
    return np.where(traces > 0, traces, 1)


def _determinants(tensors: Floats) -> Floats:
    return tensors[:, 0, 0] * tensors[:, 1, 1] - tensors[:, 0, 1] * tensors[:, 1, 0]
