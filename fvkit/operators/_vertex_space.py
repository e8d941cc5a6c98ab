"""Values at the vertices, as the first coarse level of multigrid under strong anisotropy.

What Gauss-Seidel leaves of an error on the faces is nearly continuous. Algebraic coarsening cannot
tell that from a matrix whose entries have both signs.
"""

import numpy as np
from scipy import sparse

from fvkit._arguments import Indices
from fvkit._linalg.amg import AuxiliarySpace
from fvkit.mesh import Mesh
from fvkit.operators._network import OUTSIDE, Network

_LEAST_SMOOTH = 0.7  # of the cells; where K jumps at most faces, algebraic coarsening does better


def vertex_space(mesh: Mesh, network: Network, order: Indices) -> AuxiliarySpace | None:
    """For the matrix with its nodes in `order`. There is none unless every face has a value."""
    size, faces = mesh.n_cells, slice(mesh.n_faces)
    tails, heads = network.tails[faces], network.heads[faces]
    if network.in_cells is None or not network.nodes.is_serial or mesh.dim == 1:
        return None
    nodes = np.maximum(tails, heads)
    fixed = nodes < size
    if (heads[fixed] != OUTSIDE).any():
        return None
    if network.penalty is None or network.penalty.smooth.sum() < _LEAST_SMOOTH * size:
        return AuxiliarySpace(order < size, None)
    of_nodes = np.empty((network.n_nodes, 2), np.int32)
    of_nodes[nodes[~fixed]] = mesh.face_vertices[~fixed]
    ends = of_nodes[order[order >= size]].ravel()
    # The vertices are numbered as the faces meet them, which keeps neighbours near in memory.
    met = np.full(len(mesh.points), -1)
    met[ends] = np.arange(len(ends))
    met[mesh.face_vertices[fixed]] = -1
    free = ends[np.sort(met[met >= 0])]
    means = np.full(len(ends), 0.5), ends, np.arange(0, len(ends) + 1, 2, dtype=np.int32)
    return AuxiliarySpace(
        order < size, sparse.csr_array(means, (len(ends) // 2, len(met)))[:, free]
    )
