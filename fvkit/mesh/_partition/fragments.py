"""Sets of cells that know their place in a whole mesh, so that they can travel and be rejoined.

A fragment keeps the whole mesh's order of cells, faces and points. So a mesh that is built from one
has the same normals, and sums in the same order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, among, frozen
from fvkit.mesh._geometry import orient
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._record import MeshRecord
from fvkit.mesh._tessellation import Tessellation
from fvkit.mesh._topology import Topology, ranges

OUTSIDE = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Labels:
    """The whole mesh's numbers for some of its cells and points, and the parts that own them."""

    cells: Indices
    parts: Indices  # of each cell
    sides: Indices  # of each half-face: twice its face, plus one if its cell is the second
    beyond: Indices  # the part across each half-face, or OUTSIDE
    points: Indices

    def regrouped(self, new_parts: Indices) -> "Labels":
        """The same with each part renamed."""
        beyond = np.where(self.beyond == OUTSIDE, OUTSIDE, new_parts[self.beyond])
        return replace(self, parts=new_parts[self.parts], beyond=beyond)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fragment:
    """Cells with all that belongs to them. Corners and groups hold the whole mesh's numbers."""

    labels: Labels
    sizes: Indices
    corners: Indices
    points: Floats
    generators: Floats | None
    cell_groups: dict[str, Indices]
    face_groups: dict[str, Indices]
    cell_data: dict[str, Floats]
    point_data: dict[str, Floats]
    crs: str | None = None


def cut_out(
    mesh: Mesh, cells: Indices, parts: Indices | None = None, points: Indices | None = None
) -> Fragment:
    """Take sorted `cells` and any more `points`, from a piece or from a whole mesh in `parts`."""
    topology, known = mesh._topology, mesh._record.labels
    halves = topology.halves_of(cells)[0]
    corners, faces = topology.vertices[halves], topology.faces[halves]
    points = np.unique(corners if points is None else np.concatenate([corners, points]))
    if known is None:
        second = topology.face_halves[faces, 0] != halves
        across = topology.face_cells[faces, 1 - second]
        parts = np.broadcast_to(np.int32(0), mesh.n_cells) if parts is None else parts
        beyond = np.where(across < 0, OUTSIDE, parts[across])
        sides = 2 * faces.astype(np.int64) + second
        labels = Labels(cells=cells, parts=parts[cells], sides=sides, beyond=beyond, points=points)
    else:
        labels = Labels(
            cells=known.cells[cells],
            parts=known.parts[cells],
            sides=known.sides[halves],
            beyond=known.beyond[halves],
            points=known.points[points],
        )
    return Fragment(
        labels=labels,
        sizes=topology.offsets[cells + 1] - topology.offsets[cells],
        corners=corners if known is None else known.points[corners],
        points=mesh.points[points],
        generators=None if mesh._generators is None else mesh._generators[cells],
        cell_groups={k: labels.cells[among(cells, group)] for k, group in mesh.cell_groups.items()},
        face_groups={
            name: np.unique(labels.sides[among(faces, group)] // 2)
            for name, group in mesh.face_groups.items()
        },
        cell_data={name: values[cells] for name, values in mesh.cell_data.items()},
        point_data={name: values[points] for name, values in mesh.point_data.items()},
        crs=mesh._record.crs,
    )


def combined(fragments: Sequence[Fragment]) -> Fragment:
    """Join fragments of one mesh, which may overlap."""
    if len(fragments) == 1:
        return fragments[0]

    def stacked(name: str, owners: Sequence[Any] = fragments) -> NDArray[Any]:
        return np.concatenate([getattr(owner, name) for owner in owners])

    def by_name(name: str) -> dict[str, NDArray[Any]]:
        arrays = [getattr(fragment, name) for fragment in fragments]
        return {key: np.concatenate([named[key] for named in arrays]) for key in arrays[0]}

    labels, sizes = [fragment.labels for fragment in fragments], stacked("sizes")
    cell_ids, cells = np.unique(stacked("cells", labels), return_index=True)
    point_ids, points = np.unique(stacked("points", labels), return_index=True)
    halves = ranges((np.cumsum(sizes) - sizes)[cells], sizes[cells])[0]
    sides, beyond = (stacked(name, labels)[halves] for name in ("sides", "beyond"))
    parts = stacked("parts", labels)[cells]
    return Fragment(
        labels=Labels(cells=cell_ids, parts=parts, sides=sides, beyond=beyond, points=point_ids),
        sizes=sizes[cells],
        corners=stacked("corners")[halves],
        points=stacked("points")[points],
        generators=None if fragments[0].generators is None else stacked("generators")[cells],
        cell_groups={name: np.unique(group) for name, group in by_name("cell_groups").items()},
        face_groups={name: np.unique(group) for name, group in by_name("face_groups").items()},
        cell_data={name: values[cells] for name, values in by_name("cell_data").items()},
        point_data={name: values[points] for name, values in by_name("point_data").items()},
        crs=fragments[0].crs,
    )


def checked(fragment: Fragment) -> Fragment:
    """Raise a ValueError if a fragment from a file would lead the kernels out of their arrays."""
    labels, points, sizes = fragment.labels, fragment.points, fragment.sizes
    groups = [*fragment.cell_groups.values(), *fragment.face_groups.values()]
    numbers = [*vars(labels).values(), sizes, fragment.corners, *groups]
    if any(array.ndim != 1 or array.dtype.kind != "i" for array in numbers):
        raise ValueError("an array of indices has another form")
    generators = [] if fragment.generators is None else [fragment.generators]
    for size, arrays in (
        (len(labels.cells), [labels.parts, sizes, *generators, *fragment.cell_data.values()]),
        (sizes.sum(), [labels.sides, labels.beyond, fragment.corners]),
        (len(labels.points), [points, *fragment.point_data.values()]),
    ):
        if any(len(array) != size for array in arrays):
            raise ValueError("the lengths of its arrays differ")
    sound = [
        points.shape[1:] in ((1,), (2,)) and np.isfinite(points).all(),
        (sizes == 2).all() if points.shape[1:] == (1,) else (sizes > 2).all(),
        all((np.diff(rising) > 0).all() for rising in (labels.cells, labels.points, *groups)),
        among(fragment.corners, labels.points).all(),
        (np.diff(np.sort(labels.sides)) > 0).all(),
        all(among(group, labels.cells).all() for group in fragment.cell_groups.values()),
        all(np.isin(group, labels.sides // 2).all() for group in fragment.face_groups.values()),
    ]
    if not all(sound):
        raise ValueError("its cells, faces and points do not fit together")
    return fragment


def mesh_of(fragment: Fragment) -> Mesh:
    """Build the mesh of a fragment. A face whose other cell is missing is on its boundary."""
    labels, points = fragment.labels, frozen(np.array(fragment.points, float, order="C"))
    face_numbers, faces = np.unique(labels.sides // 2, return_inverse=True)
    face_halves = np.full((len(face_numbers), 2), -1, np.int32)
    face_halves[faces, labels.sides % 2] = np.arange(len(faces))
    swapped = face_halves[:, 0] < 0
    face_halves[swapped] = face_halves[swapped, ::-1]
    offsets = np.concatenate([[0], np.cumsum(fragment.sizes)]).astype(np.int32)
    vertices = np.searchsorted(labels.points, fragment.corners).astype(np.int32)
    geometry = orient(points, offsets, vertices)
    arrays = offsets, vertices, faces.astype(np.int32), face_halves
    topology = Topology(points.shape[1], *map(frozen, arrays))
    record = MeshRecord(
        tessellation=Tessellation(points, topology, geometry),
        cell_groups=_renumbered(fragment.cell_groups, labels.cells),
        face_groups=_renumbered(fragment.face_groups, face_numbers),
        cell_data={name: frozen(values) for name, values in fragment.cell_data.items()},
        point_data={name: frozen(values) for name, values in fragment.point_data.items()},
        generators=None if fragment.generators is None else frozen(fragment.generators),
        crs=fragment.crs,
    )
    return Mesh._of(record)


def _renumbered(groups: Mapping[str, Indices], numbers: Indices) -> dict[str, Indices]:
    return {name: frozen(np.searchsorted(numbers, group)) for name, group in groups.items()}
