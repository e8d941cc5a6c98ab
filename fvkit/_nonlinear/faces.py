"""The unknowns on the two sides of each face."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fvkit._arguments import Indices
from fvkit._autodiff.sparse import Gather, LinearMap, Scatter
from fvkit._intervals import When
from fvkit._nonlinear.functions import Values
from fvkit.mesh import Mesh


class FaceMaps:
    """The maps between a mesh's cells, faces and boundary. A normal points from left to right."""

    def __init__(self, mesh: Mesh) -> None:
        first, second = mesh.face_cells.T
        self.mesh, self.inner = mesh, second >= 0
        self.left = Gather(first, mesh.n_cells)
        self.right = Gather(np.where(self.inner, second, first), mesh.n_cells)
        self.sides_of_faces = np.array([self.left.indices, self.right.indices], np.uint32)
        self.behind_boundary = Gather(first[mesh.boundary_faces], mesh.n_cells)
        self.to_boundary = Gather(mesh.boundary_faces, mesh.n_faces)
        self.from_boundary = Scatter(mesh.boundary_faces, mesh.n_faces)
        entering = sparse.diags_array(self.inner.astype(float)) @ self.right.matrix
        entering.eliminate_zeros()
        self.net_inflow = LinearMap((entering - self.left.matrix).T)

    def sides(self, in_cells: Any, on_boundary: Any) -> tuple[Any, Any]:
        """A quantity to the left and to the right of each face."""
        return self.left(in_cells), self.from_boundary.onto(self.right(in_cells), on_boundary)


@dataclass(frozen=True, eq=False)
class FaceState:
    """The unknowns at one time, as the fluxes see them."""

    maps: FaceMaps
    t: When
    cells: Values
    traces: Values  # on the boundary faces
    scales: dict[str, float]  # the range of each unknown
    notes: dict[Any, Any] = field(default_factory=dict)  # what a term or a check has found here

    @cached_property
    def _sides(self) -> dict[str, tuple[Any, Any]]:
        return {name: self.maps.sides(u, self.traces[name]) for name, u in self.cells.items()}

    @cached_property
    def left(self) -> Values:
        return {name: sides[0] for name, sides in self._sides.items()}

    @cached_property
    def right(self) -> Values:
        return {name: sides[1] for name, sides in self._sides.items()}

    def upstream(self, forwards: Any, names: tuple[str, ...]) -> tuple[dict[str, Any], Indices]:
        """Some unknowns, and the cell, on the side from which a flux comes."""
        values = {name: np.where(forwards, self.left[name], self.right[name]) for name in names}
        return values, np.where(forwards, self.maps.left.indices, self.maps.right.indices)
