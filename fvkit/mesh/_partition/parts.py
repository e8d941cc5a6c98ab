"""Cutting a mesh into parts of equal size, each with a halo of ghost cells."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fvkit._arguments import Indices
from fvkit.errors import InputError, required
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._partition.fragments import Fragment, cut_out

# A second-order stage reads the neighbours of a cell's neighbours. With local steps, their step
# levels depend on two layers more.
HALO_LAYERS = 4


def partition(mesh: Mesh, count: int) -> Indices:
    """Give each cell a part, with few faces between parts, by METIS (Karypis and Kumar, 1998)."""
    if count > mesh.n_cells:
        raise InputError(f"A mesh of {mesh.n_cells:,} cells cannot be cut into {count:,} parts.")
    pymetis, graph = required("pymetis", "Cutting a mesh into parts", "mpi"), _neighbours(mesh)
    parts = np.zeros(mesh.n_cells, np.int32)
    if count > 1 and graph.nnz and mesh.n_cells >= 8 * count:
        kind = pymetis.zero_copy_dtype()
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(kind), graph.indices.astype(kind))
        parts[:] = pymetis.part_graph(count, adjacency, recursive=True)[1]
    if not np.bincount(parts, minlength=count).all():  # as happens with a few cells in each
        parts[mesh._order] = np.arange(mesh.n_cells) * count // mesh.n_cells
    return parts


def with_halos(mesh: Mesh, parts: Indices, wanted: Iterable[int]) -> Iterator[Fragment]:
    """Yield each `wanted` part with its ghost cells.

    Those are `HALO_LAYERS` of neighbours, and for interpolation all cells that share a vertex.
    """
    from scipy import sparse

    topology = mesh._topology
    corners = (np.ones(len(topology.vertices), bool), topology.vertices, topology.offsets)
    at_points = sparse.csr_array(corners, shape=(mesh.n_cells, len(mesh.points))).T.tocsr()
    by_part, ends = np.argsort(parts, kind="stable"), np.cumsum([0, *np.bincount(parts)])
    # With the outermost points, a piece has the whole mesh's extent and so its tolerances.
    outermost = np.concatenate([mesh.points.argmin(axis=0), mesh.points.argmax(axis=0)])
    unused = np.flatnonzero(np.diff(at_points.indptr) == 0)
    for part in wanted:
        own = by_part[ends[part] : ends[part + 1]]
        halves = topology.halves_of(own)[0]
        touching = at_points[np.unique(topology.vertices[halves])].indices
        ghosts = own[:0]
        for _ in range(HALO_LAYERS):
            beside = topology.face_cells[topology.faces[halves]].ravel()
            ghosts = np.unique(beside[(beside >= 0) & (parts[beside] != part)])
            halves = topology.halves_of(ghosts)[0]
        cells = np.unique(np.concatenate([touching, ghosts]))
        yield cut_out(mesh, cells, parts, outermost if part else np.append(outermost, unused))


def _neighbours(mesh: Mesh) -> Any:
    from scipy import sparse

    first, second = mesh.face_cells.T
    inner = (second >= 0) & (first != second)
    pairs = (np.ones(inner.sum(), bool), (first[inner], second[inner]))
    graph = sparse.csr_array(pairs, shape=(mesh.n_cells,) * 2)
    return sparse.csr_array(graph + graph.T)
