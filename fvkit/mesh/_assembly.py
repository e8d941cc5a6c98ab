"""From the arrays that a user gives to checked, connected cells."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, brief, choice, floats, frozen, place
from fvkit.errors import MeshError
from fvkit.mesh._geometry import CellGeometry, orient
from fvkit.mesh._topology import Topology, connect, successors

# Half-faces are counted in 32 bits, and this leaves room for 20 in each cell.
MAX_CELLS = 100_000_000
# Testing whether a cell's sides cross takes the square of their number.
_MAX_CORNERS = 10_000
# Products of several coordinates must not overflow.
_MAX_COORDINATE = 1e50


@dataclass(frozen=True, eq=False)
class Ragged:
    """Vertex lists in flat form: cell c is ``vertices[offsets[c]:offsets[c + 1]]``."""

    offsets: Indices
    vertices: Indices

    @classmethod
    def of_sizes(cls, sizes: Indices, vertices: Indices) -> "Ragged":
        return cls(np.concatenate([[0], np.cumsum(sizes)]), vertices)

    def part(self, cells: slice) -> "Ragged":
        """Some consecutive cells, which share their vertices with the whole."""
        offsets = self.offsets[cells.start : cells.stop + 1]
        return Ragged(offsets - offsets[0], self.vertices[offsets[0] : offsets[-1]])


def refuse_too_many(n_cells: int) -> None:
    """Refuse a size before any memory is spent on it."""
    if n_cells > MAX_CELLS:
        raise MeshError(f"A mesh may have at most {MAX_CELLS:,} cells, not {n_cells:,}.")


def flag(value: Any, name: str) -> bool:
    """Return `value` if it is true or false, and not some text that merely counts as true."""
    choice(value.item() if isinstance(value, np.bool_) else value, name, [True, False])
    return bool(value)


def checked_points(points: Any) -> Floats:
    """Return a private, read-only copy of `points` with shape (n, 1) or (n, 2)."""
    array = floats(points, "points")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or len(array) < 2:
        raise MeshError(f"points must have shape (n, 2), or (n,) in 1D, not {array.shape}.")
    if not np.isfinite(array).all():
        index = np.argmin(np.isfinite(array).all(axis=1))
        raise MeshError(f"Point {index} is not finite: {place(array[index])}.")
    if max(array.max(), -array.min()) > _MAX_COORDINATE:
        index = np.argmax((np.abs(array) > _MAX_COORDINATE).any(axis=1))
        raise MeshError(
            f"Point {index} is at {place(array[index])}, beyond {_MAX_COORDINATE:g}. "
            "Use other units."
        )
    if array.shape[1] == 3 and np.ptp(array[:, 2]) > 0:
        raise MeshError("points has a third coordinate that varies, but meshes are 1D or 2D.")
    return frozen(np.array(array[:, :2], order="C"))


def checked_cells(cells: Any, points: Floats) -> Ragged:
    """Return `cells` in 32 bits, without vertices that repeat the one before."""
    ragged = _flattened(cells)
    offsets, vertices = ragged.offsets, ragged.vertices
    refuse_too_many(len(offsets) - 1)
    if vertices.size == 0:
        raise MeshError("cells is empty, but a mesh needs at least one cell.")
    if vertices.dtype.kind not in "iuf" or (vertices.dtype.kind == "f" and not _whole(vertices)):
        raise MeshError("cells must hold whole numbers: the indices of points.")
    if vertices.min() < 0 or vertices.max() >= len(points):
        at = np.argmax((vertices < 0) | (vertices >= len(points)))
        raise MeshError(
            f"Cell {np.searchsorted(offsets, at, 'right') - 1} uses point {vertices[at]}, but the "
            f"points are numbered from 0 to {len(points) - 1}."
        )
    _check_sizes(offsets, points.shape[1])
    ragged = without_repeats(Ragged(offsets.astype(np.int32), np.asarray(vertices, np.int32)))
    _check_sizes(ragged.offsets, points.shape[1])
    return ragged


def without_repeats(cells: Ragged) -> Ragged:
    """Drop each vertex that equals the next, as in a triangle stored as a quadrilateral."""
    kept = cells.vertices != successors(cells.offsets, cells.vertices)
    if kept.all():
        return cells
    offsets = np.concatenate([[0], np.cumsum(kept)])[cells.offsets]
    return Ragged(offsets.astype(np.int32), cells.vertices[kept])


def assemble(points: Floats, cells: Ragged) -> tuple[Topology, CellGeometry]:
    """Orient, measure and connect `cells`, which must not be folded over each other."""
    vertices = cells.vertices.copy()
    geometry = orient(points, cells.offsets, vertices)
    topology, crowded = connect(points.shape[1], cells.offsets, vertices)
    first, second = topology.face_halves.T
    # Two cells on opposite sides of a face run along it in opposite directions.
    same_side = (
        first % 2 == second % 2 if topology.dim == 1 else vertices[first] == vertices[second]
    )
    folded = second[same_side & (second >= 0)]
    flat = geometry.degenerate[topology.cells[topology.face_halves[topology.faces[folded]]]]
    if len(overlapping := np.concatenate([crowded, folded[~flat.any(axis=1)]])):
        half = overlapping[0]
        one, other = topology.face_cells[topology.faces[half], 0], topology.cells[half]
        middle = points[topology.ends(np.array([half]))[0]].mean(axis=0)
        raise MeshError(
            f"Cells {one} and {other} overlap at their face near {place(middle)}. "
            "Remove the cells that are doubled or folded, or mesh the region again."
        )
    return topology, geometry


def _flattened(cells: Any) -> Ragged:
    if isinstance(cells, Ragged):
        return cells
    if isinstance(cells, np.ndarray) and cells.ndim == 2:
        return Ragged(np.arange(len(cells) + 1) * cells.shape[1], cells.ravel())
    try:
        cells = list(cells)
        sizes = np.fromiter(map(len, cells), np.int64)
        vertices = np.array(list(chain.from_iterable(cells)))
        if vertices.ndim == 1:
            return Ragged.of_sizes(sizes, vertices)
    except (TypeError, ValueError):
        pass
    raise MeshError(f"cells must be an (n, k) array or a list of vertex lists, not {brief(cells)}.")


def _whole(values: NDArray[Any]) -> bool:
    return bool((np.isfinite(values) & (values == np.rint(values))).all())


def _check_sizes(offsets: Indices, dim: int) -> None:
    sizes = np.diff(offsets)
    wrong = sizes != 2 if dim == 1 else (sizes < 3) | (sizes > _MAX_CORNERS)
    if wrong.any():
        cell = np.argmax(wrong)
        raise MeshError(
            f"Cell {cell} has {sizes[cell]} distinct vertices, but a cell of a {dim}D mesh needs "
            f"{'2' if dim == 1 else f'at least 3 and at most {_MAX_CORNERS:,}'}."
        )
