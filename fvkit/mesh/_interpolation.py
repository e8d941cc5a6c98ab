"""Values at given points: the cell of each, on any rank, and limited least-squares gradients."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask, first, place, positions
from fvkit._mpi import Communicator
from fvkit.errors import InputError
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import dot


@dataclass(frozen=True, eq=False)
class Sampler:
    """Interpolates at fixed points from the cells that share a vertex with theirs.

    Linear fields are exact, and no value leaves the range of its stencil. Beside the boundary only
    one of these can hold, and `extrapolate` chooses the first.
    """

    cells: Indices  # the stencils, one after another
    starts: Indices
    own: Indices  # the place in `cells` of the cell that holds each point
    weights: Floats
    at_boundary: Mask
    extrapolate: bool

    def hosts(self, stencils: Floats) -> Floats:
        """For each of the `cells`, the value in the cell that holds its point."""
        return np.repeat(stencils[self.own], np.diff(self.starts, append=len(stencils)), axis=0)

    def __call__(self, stencils: Floats, usable: Mask | None = None) -> Floats:
        """Interpolate from a field's values in `cells`, or in those that are `usable`.

        Both may have further axes, of which the flags may lack the last.
        """
        differences = (stencils - self.hosts(stencils)).T
        if usable is not None:
            differences = np.where(usable.T, differences, 0.0)
        change = np.add.reduceat(self.weights * differences, self.starts, axis=-1)
        low = np.minimum.reduceat(differences, self.starts, axis=-1)
        high = np.maximum.reduceat(differences, self.starts, axis=-1)
        # The same bound both ways leaves a plateau flat right up to a shock.
        bound = np.minimum(-low, high)
        beside = change if self.extrapolate else np.clip(change, low, high)
        change = np.where(self.at_boundary, beside, np.clip(change, -bound, bound))
        return np.asarray(stencils[self.own] + change.T)


def build_sampler(
    mesh: Mesh, centers: Floats, queries: Floats, hosts: Indices, extrapolate: bool
) -> Sampler:
    """Prepare to interpolate at `queries`, which are in the cells `hosts`."""
    corners = sparse.csr_array(
        (np.ones(len(mesh.cell_vertices), bool), mesh.cell_vertices, mesh.cell_offsets),
        shape=(mesh.n_cells, len(mesh.points)),
        copy=True,
    )
    stencils = corners[hosts] @ corners.T
    cells, starts = stencils.indices, stencils.indptr[:-1]
    rows = np.repeat(np.arange(len(hosts)), np.diff(stencils.indptr))
    offsets = centers[cells] - centers[hosts[rows]]
    squares = dot(offsets, offsets)
    weighted = offsets / np.where(squares > 0, squares, 1)[:, None]
    moments = np.add.reduceat(weighted[:, :, None] * offsets[:, None, :], starts)
    reach = np.linalg.pinv(moments, rcond=1e-9) @ (queries - centers[hosts])[:, :, None]

    # The boundary of the mesh, with any periodic seam, is where a stencil is one-sided.
    topology = mesh._topology
    halves = topology.halves_of(np.flatnonzero(np.bincount(cells)))[0]
    twins = topology.twins(halves)
    ends = topology.ends(halves)
    one_sided = np.zeros(len(mesh.points), bool)
    one_sided[ends[(twins < 0) | (topology.vertices[twins] != ends[:, -1])]] = True
    own = np.flatnonzero(cells == hosts[rows])
    weights = dot(weighted, reach[rows, :, 0])
    return Sampler(cells, starts, own, weights, corners[hosts] @ one_sided, extrapolate)


@dataclass(frozen=True, eq=False)
class Located:
    """The points that are in this rank's own cells."""

    comm: Communicator
    here: Mask  # for each of all the points
    queries: Floats
    cells: Indices

    def shared(self, values: Floats) -> Floats:
        """From each rank's values at its own points to the values at all the points."""
        if self.comm.size == 1:
            return values
        everywhere = np.zeros((len(self.here), *values.shape[1:]))
        everywhere[self.here] = values
        return np.asarray(self.comm.sum(everywhere))


def located(mesh: Mesh, points: ArrayLike, name: str) -> Located:
    """Find the cells, refusing any point that is outside the mesh."""
    queries, comm = positions(points, mesh.dim, name), mesh._comm
    if not comm.agrees(zlib.crc32(queries.tobytes())):
        raise InputError(f"{name} must be the same on every rank of a distributed mesh.")
    cells = mesh.locate(queries)
    numbers = np.where(cells < 0, np.inf, cells if comm.size == 1 else mesh._cell_map.keys[cells])
    lowest = comm.min(numbers)
    here = numbers == lowest
    if comm.size > 1:
        here &= mesh._cell_map.owned[cells]
    if (row := first(np.isinf(lowest))) is not None:
        raise InputError(
            f"{name}: {place(queries[row])} is outside the mesh. "
            "mesh.locate(points) is -1 for such points."
        )
    return Located(comm, here, queries[here], cells[here])
