"""A mesh as meshio holds it."""

from typing import Any

import numpy as np

from fvkit._arguments import Indices
from fvkit.mesh._elements.elements import CELL_ORDER, by_value
from fvkit.mesh._mesh import Mesh
from fvkit.mesh._vtk_arrays import flags, in_space

# The `info` of a meshio.Mesh whose sets are all its groups, and whose arrays are all data.
OURS = "fvkit"
_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


def to_meshio(mesh: Mesh) -> Any:
    """Make a block for each size of cell, and a last one for the faces that are in groups."""
    import meshio

    faces = np.unique(np.concatenate([np.empty(0, int), *mesh.face_groups.values()]))
    by_size = dict(by_value(np.diff(mesh.cell_offsets)))
    blocks = [
        mesh.cell_vertices[mesh.cell_offsets[cells, None] + np.arange(size)]
        for size, cells in by_size.items()
    ]
    if len(faces):
        blocks.append(mesh.face_vertices[faces])
    order = np.concatenate([*by_size.values()])
    ends = np.cumsum([len(block) for block in blocks])[:-1]

    def data(values: Any) -> list[Any]:
        on_faces = np.full((len(faces), *values.shape[1:]), np.nan)
        return np.split(np.concatenate([values[order], on_faces]), ends)

    def members(name: str) -> list[Indices]:
        none = np.empty(0, int)
        in_cells = flags(mesh.n_cells, mesh.cell_groups.get(name, none))[order]
        in_faces = flags(mesh.n_faces, mesh.face_groups.get(name, none))[faces]
        return [np.flatnonzero(part) for part in np.split(np.append(in_cells, in_faces), ends)]

    arrays = dict(mesh.cell_data)
    if (np.diff(order) < 0).any():
        arrays[CELL_ORDER] = np.arange(mesh.n_cells, dtype=float)
    return meshio.Mesh(
        in_space(mesh.points),
        [(_TYPES.get(block.shape[1], "polygon"), block.astype(np.int64)) for block in blocks],
        point_data={name: values.copy() for name, values in mesh.point_data.items()},
        cell_data={name: data(values) for name, values in arrays.items()},
        cell_sets={name: members(name) for name in {**mesh.cell_groups, **mesh.face_groups}},
        info=OURS,
    )
