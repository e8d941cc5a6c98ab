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

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices
from fvkit.mesh._geometry import dot
from fvkit.mesh._topology import Topology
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


def anisotropy_penalty(
    geometry: SchemeGeometry, conductivity: Floats, two_point: Floats
) -> tuple[sparse.csr_array, sparse.csr_array] | None:
    """Map the half-faces' drops to their added outward fluxes, and to the first term's roots.

    The roots measure the error. They leave out the cells beside a jump in K, where they do not.
    """
    if conductivity.ndim == 1 or geometry.mesh.dim == 1:
        return None
    need, topology = _need(geometry, conductivity), geometry.mesh._topology
    if not need.any():
        return None
    cells = np.flatnonzero(need)
    at = _Stencils.of(geometry, cells)
    need, smooth, sides = (
        values[cells]
        for values in (need, _smoothness(topology, conductivity), np.diff(topology.offsets))
    )
    own, other = two_point[at.halves], two_point[at.twins]
    in_series = own * np.divide(other, own + other, out=np.zeros_like(own), where=other > 0)
    factors = need * np.where(sides == 3, _ON_TRIANGLES, _ON_OTHERS)
    roots = _weighted(at.unexplained_jumps(smooth), factors[at.owners] * in_series)
    penalty = roots.T.tocsr() @ roots

    # The stiffening also reaches a face along b, which has almost no weight of its own.
    curved, remainders = need * smooth, at.remainders()
    stiffened = own + (_STIFFENING * curved * at.total(own) / sides)[at.owners]
    penalty += _energy(remainders + at.bulges(curved), stiffened) - _energy(remainders, own)

    values, axes = np.linalg.eigh(conductivity)
    excess = (geometry.mesh.volumes * (values[:, 1] - values[:, 0]))[cells]
    penalty += _energy(at.variations(axes[..., 1]), np.repeat(curved * excess, 2))
    roots = _weighted(roots, smooth[at.owners])
    return penalty, sparse.eye_array(len(two_point), format="csr")[:, at.halves] @ roots


def _need(geometry: SchemeGeometry, conductivity: Floats) -> Floats:
    """From 0 in a cell whose tensor is mild, or for which two-point fluxes would do, to 1."""
    topology, halves = geometry.mesh._topology, geometry.halves
    shapes = conductivity / _traces(conductivity)
    determinants = np.maximum(_determinants(shapes), 1e-15)
    need = np.interp(1 / determinants, _ANISOTROPIC, (0, 1)) * geometry.hybrid
    if not need.any():
        return np.asarray(need)
    # In the frame in which K is isotropic: 1 / cos² of the angle between a face's arm and normal.
    across, aside = (
        np.einsum("hi,hij,hj->h", v, shapes[topology.cells], v)
        for v in (halves.normals, tangents(halves.arms))
    )
    skews = np.maximum.reduceat(across * aside / geometry.distances**2, topology.offsets[:-1])
    return np.asarray(need * np.interp(skews / determinants, _SKEWED, (0, 1)))


def _smoothness(topology: Topology, conductivity: Floats) -> Floats:
    """From 0 in a cell beside a jump in K to 1. It is continuous, for K may depend on u."""
    cells, starts = topology.cells, topology.offsets[:-1]
    twins = topology.twins(np.arange(len(cells)))
    beyond = np.where(twins >= 0, cells[twins], cells)
    here, there = conductivity[cells], conductivity[beyond]
    changes = np.linalg.norm(2 * (here - there) / _traces(here + there), axis=(1, 2))
    # A jump in the lesser principal value makes a kink too, however small that value is.
    determinants = _determinants(conductivity / _traces(conductivity))
    one, other = determinants[cells], determinants[beyond]
    changes += 2 * np.maximum(np.abs(one - other) - 1e-14, 0) / np.maximum(one + other, 1e-14)
    # In a zone of one material, a cell or its neighbour has two faces across which K is the same.
    inner = np.where(twins >= 0, changes, np.inf)
    usual = inner[np.lexsort((inner, cells))[starts + 1]]
    usual = np.minimum(usual, np.minimum.reduceat(usual[beyond], starts))
    allowed = np.minimum(_SMOOTH_CHANGE, _SMOOTH_SPREAD * usual + _NO_CHANGE)
    return np.asarray(np.clip(2 - np.maximum.reduceat(changes, starts) / allowed, 0, 1))


@dataclass(frozen=True, eq=False)
class _Stencils:
    """The half-faces of some cells, and maps from all half-faces' drops to quantities on them.

    Fits are made in the frame in which the cell's second moment is the identity, so that
    stretching changes nothing. H is held as (H₁₁, H₂₂, √2 H₁₂), whose norm no rotation changes.
    """

    geometry: SchemeGeometry
    halves: Indices
    owners: Indices  # the place of each one's cell among those cells
    twins: Indices  # or the half-face itself, if no hybrid cell is beyond it: then nothing jumps

    @classmethod
    def of(cls, geometry: SchemeGeometry, cells: Indices) -> "_Stencils":
        topology = geometry.mesh._topology
        halves, owners = topology.halves_of(cells)
        twins = topology.twins(halves)
        joined = (twins >= 0) & geometry.hybrid[topology.cells[twins]]
        return cls(geometry, halves, owners, np.where(joined, twins, halves))

    def total(self, values: Floats) -> Floats:
        """Sum over each cell's half-faces."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.owners, prepend=-1)))

    def unexplained_jumps(self, shares: Floats) -> sparse.csr_array:
        """E · ([∇u] − H c), with each cell's share of its H."""
        edges = self._in_frame(self._edges)[:, None]
        explained = shares[self.owners, None, None] * edges @ self._design
        return (
            _placed(edges, self._rows, self._rows) @ self._jumps
            - _placed(explained, self._rows, self.owners) @ self._hessians
        )

    def remainders(self) -> sparse.csr_array:
        """P: each drop, less that of the cell's plane."""
        arms = self.geometry.halves.arms
        drops = sparse.eye_array(len(arms), format="csr")[self.halves]
        return drops - self._descent(arms[self.halves, None], self.halves)

    def bulges(self, shares: Floats) -> sparse.csr_array:
        """The mean of H's quadratic on each face, less its mean in the cell."""
        into = self._into_frame
        (xx, xy), (_, yy) = (into @ self._face_moments @ into.mT - np.eye(2)).transpose(1, 2, 0)
        weights = np.column_stack([xx / 2, yy / 2, _ROOT * xy]) * shares[self.owners, None]
        return _placed(weights[:, None], self._rows, self.owners) @ self._hessians

    def variations(self, axes: Floats) -> sparse.csr_array:
        """The gradient of b·∇u in the frame, as two rows for each cell, given all cells' b."""
        cells = self.geometry.mesh._topology.cells
        here, there = axes[cells[self.halves], None], axes[cells[self.twins], None]
        there = np.where(dot(here, there)[..., None] < 0, -there, there)
        jumps = self._descent(here, self.halves) - self._descent(there, self.twins)
        return self._fitted(self._spans[:, None], jumps)

    @cached_property
    def _hessians(self) -> sparse.csr_array:
        return self._fitted(self._design, self._jumps)

    @cached_property
    def _jumps(self) -> sparse.csr_array:
        axes = self._frame.mT
        return self._descent(axes, self.halves) - self._descent(axes, self.twins)

    @cached_property
    def _design(self) -> Floats:
        """The maps from H to H c."""
        (x, y), zero = self._spans.T, np.zeros(len(self.halves))
        return np.array([[x, zero, _ROOT * y], [zero, y, _ROOT * x]]).transpose(2, 0, 1)

    def _fitted(self, design: Floats, data: sparse.csr_array) -> sparse.csr_array:
        """Each cell's least-squares solution of ``design @ x = data`` on its half-faces."""
        normal = self.total(design.mT @ design) + _RIDGE * np.eye(design.shape[2])
        solving = np.linalg.inv(normal)[self.owners] @ design.mT
        return _placed(solving, self.owners, self._rows) @ data

    def _descent(self, directions: Floats, halves: Indices) -> sparse.csr_array:
        """−∇u in the cells of `halves`, along each one's rows of `directions`."""
        mesh = self.geometry.mesh
        cells = mesh._topology.cells[halves]
        return _placed(directions, self._rows, cells, mesh.n_cells) @ self._descents

    @cached_property
    def _descents(self) -> sparse.csr_array:
        cells = self.geometry.mesh._topology.cells
        return _placed(self._outward[..., None], cells, np.arange(len(cells)))

    @cached_property
    def _outward(self) -> Floats:
        """|σ| n / |K| of every half-face."""
        mesh, halves = self.geometry.mesh, self.geometry.halves
        return halves.normals * (halves.areas / mesh.volumes[mesh._topology.cells])[:, None]

    @cached_property
    def _rows(self) -> Indices:
        return np.arange(len(self.halves))

    @cached_property
    def _edges(self) -> Floats:
        halves = self.geometry.halves
        return halves.areas[self.halves, None] * tangents(halves.normals[self.halves])

    @cached_property
    def _spans(self) -> Floats:
        """c, in the frame. A difference of arms holds across a periodic side too."""
        arms = self.geometry.halves.arms
        return self._in_frame(arms[self.halves] - arms[self.twins])

    @cached_property
    def _face_moments(self) -> Floats:
        """The mean of r rᵀ on each face, with r from the cell's centroid."""
        arms, edges = self.geometry.halves.arms[self.halves], self._edges
        return arms[:, :, None] * arms[:, None] + edges[:, :, None] * edges[:, None] / 12

    @cached_property
    def _frame(self) -> Floats:
        """A root of the same mean in the cell, which the divergence theorem gives."""
        shares = dot(self._outward, self.geometry.halves.arms)[self.halves, None, None] / 4
        moments = self.total(shares * self._face_moments)
        return np.linalg.cholesky(moments + 1e-14 * _traces(moments) * np.eye(2))[self.owners]

    @cached_property
    def _into_frame(self) -> Floats:
        return np.linalg.inv(self._frame)

    def _in_frame(self, vectors: Floats) -> Floats:
        return dot(self._into_frame, vectors[:, None])


def _placed(
    blocks: Floats, rows: Indices, columns: Indices, width: int | None = None
) -> sparse.csr_array:
    """A matrix with `blocks` at the given places, which like its `width` are counted in blocks."""
    _, tall, wide = blocks.shape
    i, j = np.broadcast_arrays(
        (tall * rows[:, None, None] + np.arange(tall)[:, None]).astype(np.int32),
        (wide * columns[:, None, None] + np.arange(wide)).astype(np.int32),
    )
    shape = tall * (int(rows[-1]) + 1), wide * (width or int(columns[-1]) + 1)
    return sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), shape=shape)


def _weighted(residuals: sparse.csr_array, weights: Floats) -> sparse.csr_array:
    return sparse.diags_array(np.sqrt(weights), format="csr") @ residuals


def _energy(residuals: sparse.csr_array, weights: Floats) -> sparse.csr_array:
    """The matrix of Σ weights · residuals²."""
    scaled = _weighted(residuals, weights)
    return scaled.T.tocsr() @ scaled


def _traces(tensors: Floats) -> Floats:
    """The traces, shaped to divide by. That of a zero tensor is taken as 1."""
    traces = np.trace(tensors, axis1=1, axis2=2)[:, None, None]
    return np.where(traces > 0, traces, 1)


def _determinants(tensors: Floats) -> Floats:
    return tensors[:, 0, 0] * tensors[:, 1, 1] - tensors[:, 0, 1] * tensors[:, 1, 0]
