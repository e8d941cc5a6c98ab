"""FreeFem's own .msh format: three counts, then vertices, triangles and edges with labels."""

import numpy as np

from fvkit.io.meshes._cursor import Cursor
from fvkit.mesh._elements.elements import Elements, solid_error, stacked
from fvkit.mesh._elements.markers import marked_groups


def read_freefem(data: bytes) -> Elements:
    """Read what `savemesh` writes for a `mesh` or a flat `meshS`."""
    cursor = Cursor(data)
    n_points, n_cells, n_edges = cursor.count(), cursor.count(), cursor.count()
    n_words = cursor.words_before(len(data))
    if n_words == 4 * n_points + 5 * n_cells + 4 * n_edges:
        raise solid_error("tetrahedra")
    dim = 3 if n_words == 4 * n_points + 4 * n_cells + 3 * n_edges else 2
    points, _ = cursor.records(n_points, ("f8", dim), ("i4", 1))
    cells, regions = cursor.records(n_cells, ("i4", 3), ("i4", 1))
    edges, labels = cursor.records(n_edges, ("i4", 2), ("i4", 1))
    if cursor.peek():
        raise cursor.error("there are more numbers than the first line announces")
    corners = stacked([cells - 1, edges - 1])
    return Elements(points, corners, marked_groups(np.vstack([regions, labels])[:, 0], corners))
