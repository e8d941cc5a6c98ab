"""From a whole mesh to one rank's piece of it, and back."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from fvkit._arguments import Indices, Mask
from fvkit._mpi import Communicator, IndexMap
from fvkit.errors import InputError
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._partition.fragments import OUTSIDE, Fragment, combined, cut_out, mesh_of
from fvkit.mesh._partition.parts import partition, with_halos


@dataclass(frozen=True)
class MeshSummary:
    """What a piece knows of the whole mesh."""

    n_cells: int
    n_faces: int
    digest: str  # of the topology


def summary_of(mesh: Mesh) -> MeshSummary:
    if mesh._record.whole is not None:
        return mesh._record.whole
    digest = hashlib.sha256()
    for array in (mesh.cell_offsets, mesh.cell_vertices, mesh.cell_faces):
        digest.update(np.ascontiguousarray(array, "<i4").data)
    return MeshSummary(mesh.n_cells, mesh.n_faces, digest.hexdigest())


def distribute(mesh: Mesh, comm: Communicator) -> Mesh:
    """Return this rank's piece of a mesh that all ranks hold."""
    with comm.together():
        summary = summary_of(mesh)
        shape = hashlib.sha256(mesh.points.data).hexdigest(), [*mesh.cell_groups, *mesh.face_groups]
        if not comm.all(comm.bcast(0, (summary, shape)) == (summary, shape)):
            raise InputError(
                "distribute() needs the same mesh on every rank, but they differ. If it is made "
                "with random numbers, give them a seed."
            )
        parts = comm.bcast(0, None if comm.rank else partition(mesh, comm.size))
        assert parts is not None
        return piece_of(next(with_halos(mesh, parts, [comm.rank])), summary, comm)


def piece_of(fragment: Fragment, summary: MeshSummary, comm: Communicator) -> Mesh:
    """Build a rank's mesh from a fragment whose parts are ranks."""
    mesh, labels = mesh_of(fragment), fragment.labels
    first = mesh._topology.face_halves[:, 0]
    # A face belongs to the owner of its first cell, even if that cell is not here.
    sides, own_parts = labels.sides[first], labels.parts[mesh.face_cells[:, 0]]
    face_owners = np.where(sides % 2, labels.beyond[first], own_parts)
    return mesh._with(
        cell_map=IndexMap(comm, labels.cells.astype(np.int64), labels.parts, summary.n_cells),
        face_map=IndexMap(comm, sides // 2, face_owners, summary.n_faces),
        labels=labels,
        whole=summary,
    )


def cut_slots(mesh: Mesh) -> Mask:
    """Flag the boundary faces of a piece that are inside the whole mesh: the edge of its halo."""
    if (labels := mesh._record.labels) is None:
        return np.zeros(len(mesh.boundary_faces), bool)
    return labels.beyond[mesh._topology.face_halves[mesh.boundary_faces, 0]] != OUTSIDE


def owned_fragment(mesh: Mesh) -> Fragment:
    """The cells that this rank owns. Points that no cell uses come too, to keep the numbering."""
    unused = np.flatnonzero(np.bincount(mesh.cell_vertices, minlength=len(mesh.points)) == 0)
    return cut_out(mesh, np.flatnonzero(mesh.owned), points=unused)


def whole_mesh(mesh: Mesh, everywhere: bool) -> Mesh | None:
    """Join the pieces, on rank 0 or `everywhere`."""
    comm = mesh._comm
    if comm.size == 1:
        return mesh
    if everywhere not in mesh._gathered:
        fragments = (comm.allgather if everywhere else comm.gather)(owned_fragment(mesh))
        mesh._gathered[everywhere] = mesh_of(combined(fragments)) if fragments else None
    return mesh._gathered[everywhere]


def excerpt(mesh: Mesh, cells: Indices) -> tuple[Mesh, Indices, Mask]:
    """Give every rank a small mesh of all ranks' sorted `cells`, with no groups, data or seams.

    Also returns the cells' numbers, and which half-faces are on the boundary of the whole mesh.
    """
    own = cut_out(mesh, cells[mesh._cell_map.subset(cells).owned])
    bare = replace(own, cell_groups={}, face_groups={}, cell_data={}, point_data={})
    whole = combined(mesh._comm.allgather(bare))
    corners = Ragged.of_sizes(whole.sizes, np.searchsorted(whole.labels.points, whole.corners))
    small = Mesh(whole.points, corners, weld=False)._with(generators=whole.generators)
    return small, whole.labels.cells, whole.labels.beyond == OUTSIDE
