"""The .typ2 format of the FVCA benchmarks: vertices, then polygons that start with their size."""

from fvkit.io.meshes._cursor import Cursor, counted_rows
from fvkit.mesh._elements.elements import Elements, runs


def read_typ2(data: bytes) -> Elements:
    """Read the vertices and cells. Any later block, such as centres or edges, is not needed."""
    cursor = Cursor(data)
    cursor.expect(b"Vertices")
    n_points = cursor.count()
    points = cursor.floats(2 * n_points).reshape(n_points, 2)
    if cursor.peek().lower() == b"control":
        cursor.word()
        cursor.expect(b"volumes")
    else:
        cursor.expect(b"cells")
    n_cells = cursor.count()
    values = cursor.integers(cursor.words_before(cursor.find(rb"\s[A-Za-z]")))
    starts = counted_rows(values, n_cells, 1)
    sizes = values[starts - 1]
    if len(starts) < n_cells or n_cells + sizes.sum() < len(values) or (sizes < 3).any():
        raise cursor.error(f"the block that ends here does not hold its {n_cells:,} polygons")
    return Elements(points, runs(values - 1, starts, sizes))
