"""FreeFem's own .msh format: three counts, then vertices, triangles and edges with labels."""

import numpy as np

from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import NO_MESH, Cursor
from fvkit.mesh._elements.elements import Elements, solid_error, stacked
from fvkit.mesh._elements.markers import marked_groups


def read_freefem(data: bytes) -> Elements:
    """Read what `savemesh` writes for a `mesh` or a flat `meshS`."""
    cursor = Cursor(data)
    n_points, n_cells, n_edges = cursor.integers(3).tolist()
    n_words = cursor.words_before(len(data))
    if n_words == 4 * n_points + 5 * n_cells + 4 * n_edges:
        raise solid_error("tetrahedra")
    dim = 3 if n_words == 4 * n_points + 4 * n_cells + 3 * n_edges else 2
    if n_words != (dim + 1) * n_points + 4 * n_cells + 3 * n_edges:
        raise MeshError(
            f"The first line has three counts, as in a FreeFem mesh, but the {n_words:,} numbers "
            f"that follow do not fit them. {NO_MESH}"
        )
    points, _ = cursor.records(n_points, ("f8", dim), ("i4", 1))
    cells, regions = cursor.records(n_cells, ("i4", 3), ("i4", 1))
    edges, labels = cursor.records(n_edges, ("i4", 2), ("i4", 1))
    corners = stacked([cells - 1, edges - 1])
    return Elements(points, corners, marked_groups(np.vstack([regions, labels])[:, 0], corners))
