"""A mesh in another coordinate system."""

import numpy as np

from fvkit.errors import InputError, MeshError
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._crs import differ, transformed
from fvkit.mesh._mesh import Mesh


def project(mesh: Mesh, crs: str | None) -> Mesh:
    """Transform the points. Cells keep their numbers, and faces stay straight."""
    record = mesh._record
    if crs is None or record.crs is None or mesh.dim != 2:
        raise InputError(
            "to_crs needs a 2D mesh with a coordinate system, and a system to go to. State the "
            'one that it is in first, as in mesh.with_crs("EPSG:4326").'
        )
    if not differ(record.crs, crs):
        return mesh._with(crs=crs)
    result = Mesh(
        transformed(mesh.points, record.crs, crs, "The mesh"),
        Ragged.of_sizes(np.diff(mesh.cell_offsets), mesh.cell_vertices.copy()),
        face_groups={name: mesh.face_vertices[faces] for name, faces in mesh.face_groups.items()},
        weld=False,
    )
    if result.n_faces != mesh.n_faces:
        raise MeshError("A periodic mesh cannot be projected, since its seams would not match.")
    return result._with(
        cell_groups=record.cell_groups,
        cell_data=record.cell_data,
        point_data=record.point_data,
        crs=crs,
    )
