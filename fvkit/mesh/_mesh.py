"""The mesh."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import (
    Floats,
    Indices,
    Mask,
    brief,
    floats,
    frozen,
    listing,
    place,
    positions,
)
from fvkit._display import html_table
from fvkit._mpi import SERIAL, SERIAL_MAP, collective
from fvkit.errors import InputError, MeshError
from fvkit.mesh._assembly import checked_cells, checked_points, flag
from fvkit.mesh._geometry import HalfFaces, measure_half_faces
from fvkit.mesh._groups import as_array, group_name, members
from fvkit.mesh._ordering import locality_order
from fvkit.mesh._repair.joining import repaired
from fvkit.mesh._search import CellTree, build_tree
from fvkit.mesh._vtk_arrays import pyvista_grid

if TYPE_CHECKING:
    from fvkit.mesh._partition.fragments import Labels
    from fvkit.mesh._partition.pieces import Outline
    from fvkit.mesh._quality import MeshReport


class Mesh:
    """An immutable mesh of polygons in 2D, or of intervals in 1D.

    Points and cells keep the order in which they are given. Faces are numbered as the cells meet
    them, and a face's normal points out of its first cell. Cells that overlap are refused.

    Parameters
    ----------
    points : array_like
        Coordinates, with shape (n, 2), or (n,) in 1D.
    cells : array_like
        An (n, k) array of point indices, or lists of any lengths. Either orientation will do.
    cell_groups : dict, optional
        From a name to cell indices, a mask, or a function that is true at the group's centroids.
    face_groups : dict, optional
        The same for faces, which may also be given as an (m, 2) array of their end points.
    cell_data, point_data : dict, optional
        From a name to an array with a row for each cell or point.
    weld : bool
        Whether to join cells that touch without sharing their vertices: copies of a point become
        one vertex, and a hanging node becomes a vertex of the cell on whose side it lies. Pass
        False to keep slits, whose two banks are then boundary faces.
    """

    # A rank's piece of a distributed mesh has its own of these.
    _comm, _cell_map, _face_map = SERIAL, SERIAL_MAP, SERIAL_MAP
    _labels: Labels | None = None
    _outline: Outline | None = None

    def __init__(
        self,
        points: ArrayLike,
        cells: Any,
        cell_groups: Mapping[Any, Any] | None = None,
        face_groups: Mapping[Any, Any] | None = None,
        *,
        cell_data: Mapping[str, ArrayLike] | None = None,
        point_data: Mapping[str, ArrayLike] | None = None,
        weld: bool = True,
    ) -> None:
        weld = flag(weld, "weld")
        self._points = checked_points(points)
        cells = checked_cells(cells, self._points)
        self._topology, self._geometry, self._repairs = repaired(self._points, cells, weld)
        # A point for each cell, where it is known that these make the mesh orthogonal.
        self._generators: Floats | None = None
        self._cell_data = _checked_data(cell_data, self.n_cells, "cell_data")
        self._point_data = _checked_data(point_data, len(self._points), "point_data")
        self._cell_groups = {
            group_name(name): self._select_cells(name, selection)
            for name, selection in _named(cell_groups, "cell_groups").items()
        }
        self._face_groups = {
            group_name(name): self._select_faces(name, selection)
            for name, selection in _named(face_groups, "face_groups").items()
        }

    @classmethod
    def from_meshio(cls, source: Any, *, weld: bool = True) -> Mesh:
        """Convert a 2D mesh from meshio or pygmsh, with its groups and its data arrays.

        Parameters
        ----------
        source : meshio.Mesh
            Its cell sets, physical tags or markers become groups of cells and of faces.
        weld : bool
            As for `Mesh`.
        """
        from fvkit.mesh._elements.from_meshio import from_meshio

        return from_meshio(source, weld)

    @property
    def dim(self) -> int:
        """1 or 2."""
        return self._topology.dim

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self._topology.offsets) - 1

    @property
    def n_faces(self) -> int:
        """The number of faces. A periodic pair counts once."""
        return len(self._topology.face_halves)

    @property
    def points(self) -> Floats:
        """The vertices, with shape (n_points, dim)."""
        return self._points

    @property
    def cell_offsets(self) -> Indices:
        """Cell c owns entries ``cell_offsets[c]:cell_offsets[c + 1]`` of the two arrays below."""
        return self._topology.offsets

    @property
    def cell_vertices(self) -> Indices:
        """The vertices of each cell in turn, anticlockwise."""
        return self._topology.vertices

    @property
    def cell_faces(self) -> Indices:
        """The faces of each cell in turn. Each starts at the vertex in the same place."""
        return self._topology.faces

    @property
    def volumes(self) -> Floats:
        """The areas of the cells, or their lengths in 1D."""
        return self._geometry.volumes

    @property
    def centroids(self) -> Floats:
        """The centres of mass, with shape (n_cells, dim)."""
        return self._centroids

    @property
    def face_areas(self) -> Floats:
        """The lengths of the faces, or ones in 1D."""
        return self._face_geometry[0]

    @property
    def face_normals(self) -> Floats:
        """Unit normals from the first cell to the second, with shape (n_faces, dim)."""
        return self._face_geometry[1]

    @property
    def face_centers(self) -> Floats:
        """The midpoints, with shape (n_faces, dim). A periodic face is at its first cell."""
        return self._face_centers

    @property
    def face_cells(self) -> Indices:
        """The two cells of each face, with shape (n_faces, 2). The second is -1 outside."""
        return self._topology.face_cells

    @property
    def face_vertices(self) -> Indices:
        """The end points of each face, with shape (n_faces, dim)."""
        return self._face_vertices

    @property
    def boundary_faces(self) -> Indices:
        """The faces that have only one cell."""
        return self._topology.boundary

    @property
    def cell_groups(self) -> Mapping[str, Indices]:
        """From a name to sorted cell indices. Groups may overlap."""
        return MappingProxyType(self._cell_groups)

    @property
    def face_groups(self) -> Mapping[str, Indices]:
        """From a name to sorted face indices. Groups may overlap and may hold interior faces."""
        return MappingProxyType(self._face_groups)

    @property
    def cell_data(self) -> Mapping[str, Floats]:
        """Arrays that came with the mesh, with a row for each cell."""
        return MappingProxyType(self._cell_data)

    @property
    def point_data(self) -> Mapping[str, Floats]:
        """Arrays that came with the mesh, with a row for each point."""
        return MappingProxyType(self._point_data)

    @property
    def rank(self) -> int:
        """The MPI rank that holds this piece of a distributed mesh. It is 0 for a whole mesh."""
        return self._comm.rank

    @property
    def owned(self) -> Mask:
        """For each cell, whether this rank owns it. The other cells of a piece are ghosts."""
        return frozen(self._cell_map.without_ghosts(np.ones(self.n_cells)) > 0)

    @property
    def global_cells(self) -> Indices:
        """For each cell, its index in the whole mesh."""
        return frozen(np.arange(self.n_cells) if self._cell_map.is_serial else self._cell_map.keys)

    def distribute(self) -> Mesh:
        """Return this rank's piece of the mesh under MPI, and the mesh itself in a serial run.

        A piece holds the cells that its rank has `owned` and a halo of ghosts, in the whole mesh's
        order. From then on, all ranks must make the same calls, and only rank 0 prints.
        """
        from fvkit._mpi.launch import world
        from fvkit.mesh._partition.pieces import distribute

        return self if self._comm.size == world().size else distribute(self, world())

    @collective
    def with_cell_group(self, name: str, where: Any) -> Mesh:
        """Return a mesh with one more cell group, or with that group replaced.

        Parameters
        ----------
        name : str
        where : callable or array_like
            A function that is true at the group's centroids, cell indices, or a mask.
        """
        mesh = self._twin()
        mesh._cell_groups = {**self._cell_groups, group_name(name): self._select_cells(name, where)}
        return mesh

    @collective
    def with_face_group(self, name: str, where: Any) -> Mesh:
        """Return a mesh with one more face group, or with that group replaced.

        Parameters
        ----------
        name : str
        where : callable or array_like
            A function that is true at the group's face centres, face indices, a mask, or an
            (m, 2) array of end points.
        """
        mesh = self._twin()
        mesh._face_groups = {**self._face_groups, group_name(name): self._select_faces(name, where)}
        return mesh

    def locate(self, points: ArrayLike) -> Indices:
        """Return the cell that holds each point, or -1 for a point outside the mesh.

        A point on a face or vertex gets the lowest of the cells that touch it.
        """
        queries = positions(points, self.dim, "points")
        cells = np.full(len(queries), self.n_cells)
        np.minimum.at(cells, *self._tree.touching(queries))
        return np.where(cells < self.n_cells, cells, -1)

    def check(self) -> MeshReport:
        """Report whether the mesh is admissible for two-point fluxes, and where it is not."""
        from fvkit.mesh._quality import inspect_mesh

        return inspect_mesh(self._whole())

    def refined(self) -> Mesh:
        """Return the mesh with every face halved, or every cell in 1D.

        A triangle becomes four similar ones, and any other polygon a quadrilateral at each corner.
        Groups, periodic faces and `cell_data` are inherited, and `point_data` is interpolated.
        """
        from fvkit.mesh._generate.refinement import refine

        return self._shared_alike(refine(self._whole()))

    def voronoi(self) -> Mesh:
        """Return the Voronoi diagram of the vertices, clipped to the domain.

        Cells are cut along the borders of cell groups and along interior face groups, so every
        group keeps its area or length. `point_data` becomes `cell_data`.
        """
        from fvkit.mesh._generate.voronoi import dual

        return self._shared_alike(dual(self._whole()))

    def to_pyvista(self) -> Any:
        """Return a copy as a ``pyvista.UnstructuredGrid``, with the groups and the data arrays."""
        whole = self._whole()
        return pyvista_grid(whole, whole._cell_data, whole._point_data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come out of a pickle or a deep copy writeable.
        vars(self).update(state)
        _freeze(state)

    def __repr__(self) -> str:
        groups = "".join(f"; {kind}: {names}" for kind, names in self._group_names())
        return f"<{self._headline()}{groups}>"

    def _repr_html_(self) -> str:
        return html_table(self._headline(), self._group_names())

    def _headline(self) -> str:
        whole = self._outline or self
        size = f"{self.dim}D Mesh of {whole.n_cells:,} cells and {whole.n_faces:,} faces"
        return size + f" on {self._comm.size:,} ranks" * (self._comm.size > 1)

    def _group_names(self) -> list[tuple[str, str]]:
        groups = {"cell groups": self._cell_groups, "face groups": self._face_groups}
        return [(kind, listing(names)) for kind, names in groups.items()]

    @cached_property
    def _centroids(self) -> Floats:
        first_vertices = self.cell_vertices[self.cell_offsets[:-1]]
        centroids = self._points.take(first_vertices, axis=0)
        centroids += self._geometry.shifts
        return frozen(centroids)

    @cached_property
    def _face_geometry(self) -> tuple[Floats, Floats]:
        faces = self._half_faces(self._topology.face_halves[:, 0])
        return frozen(faces.areas), frozen(faces.normals)

    @cached_property
    def _boundary_areas(self) -> Floats:
        return frozen(self._half_faces(self._topology.face_halves[self.boundary_faces, 0]).areas)

    @cached_property
    def _face_vertices(self) -> Indices:
        return frozen(self._topology.ends(self._topology.face_halves[:, 0]))

    @cached_property
    def _face_centers(self) -> Floats:
        return frozen(self._midpoints(slice(None)))

    @cached_property
    def _order(self) -> Indices:
        return frozen(locality_order(self.centroids))

    @cached_property
    def _tree(self) -> CellTree:
        return build_tree(self._points, self._topology, self._order, self._geometry.diameters)

    @property
    def _total_cells(self) -> int:
        return (self._outline or self).n_cells

    def _whole(self) -> Mesh:
        """The whole mesh, on every rank."""
        from fvkit.mesh._partition.pieces import whole_mesh

        return whole_mesh(self, everywhere=True) or self

    def _shared_alike(self, mesh: Mesh) -> Mesh:
        return mesh.distribute() if self._comm.size > 1 else mesh

    def _twin(self) -> Mesh:
        mesh = copy.copy(self)
        vars(mesh).pop("_rejoined", None)
        return mesh

    def _cell_at(self, cell: Any) -> str:
        """Name a cell for a message."""
        number = cell if self._cell_map.is_serial else self._cell_map.keys[cell]
        return f"cell {number} at {place(self.centroids[cell])}"

    def _half_faces(self, halves: Indices | None = None) -> HalfFaces:
        """Measure some half-faces, or all of them."""
        if halves is None:
            halves = np.arange(len(self.cell_vertices), dtype=np.int32)
        return measure_half_faces(self._points, self._topology, self._geometry, halves)

    def _midpoints(self, faces: Indices | slice) -> Floats:
        """The centres of some faces, without computing and keeping those of all."""
        ends = self._topology.ends(self._topology.face_halves[faces, 0])
        return (self._points.take(ends[:, 0], 0) + self._points.take(ends[:, -1], 0)) / 2

    def _joined(self, kept: Indices, dropped: Indices) -> Mesh:
        """Return the periodic mesh in which each boundary face `dropped` is glued to `kept`."""
        mesh = self._twin()
        for stale in (
            "_boundary_areas",
            "_face_geometry",
            "_face_vertices",
            "_face_centers",
            "_tree",
        ):
            vars(mesh).pop(stale, None)
        mesh._topology, renumbered = self._topology.joined(kept, dropped)
        mesh._face_groups = {
            name: frozen(np.unique(renumbered[faces]).astype(np.intp))
            for name, faces in self._face_groups.items()
        }
        return mesh

    def _faces_along(self, ends: Indices) -> tuple[Indices, Mask]:
        """Return the sorted faces that rows of point indices cover, and which rows cover any."""
        ends = np.asarray(ends, np.int64).reshape(-1, self.dim)
        valid = np.flatnonzero(((ends >= 0) & (ends < len(self._points))).all(axis=1))
        faces, rows = self._repairs.faces_along(self._points, self._topology, ends[valid])
        matched = np.zeros(len(ends), bool)
        matched[valid[rows]] = True
        return np.unique(faces).astype(np.intp), matched

    def _select_cells(self, name: str, selection: Any) -> Indices:
        return members(selection, self.centroids, f"Cell group {name!r}", self._cell_map)

    def _select_faces(self, name: str, selection: Any) -> Indices:
        label = f"Face group {name!r}"
        if (
            self._face_map.is_serial
            and not callable(selection)
            and (ends := as_array(selection, label)).ndim == 2
        ):
            valid = ends.dtype.kind in "iu" and ((ends >= 0) & (ends < len(self._points))).all()
            if not valid or ends.shape[1] != self.dim:
                raise MeshError(f"{label} must have {self.dim} point indices in each row.")
            selection, matched = self._faces_along(ends)
            for row in ends[~matched][:1]:
                between = " to ".join(map(place, self._points[row]))
                raise MeshError(f"{label}: no face runs from {between}.")
        return members(selection, self.face_centers, label, self._face_map)


def check_mesh(mesh: Any, in_pieces: bool = False) -> Mesh:
    """Return `mesh` if equations can be solved on it, by a caller that may work `in_pieces`."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, such as fv.read_mesh returns, not {brief(mesh)}.")
    if mesh._comm.size > 1 and not in_pieces:
        raise InputError("This needs a whole mesh. Give it the one from before distribute().")
    flat = np.flatnonzero(mesh._geometry.degenerate)
    if len(flat):
        raise MeshError(
            f"{mesh._cell_at(flat[0]).capitalize()} is degenerate: it has no volume "
            f"({len(flat)} such cells in all). mesh.check() lists them; mesh the region again."
        )
    return mesh


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        frozen(value)
    elif is_dataclass(value):
        _freeze(vars(value))
    elif isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _freeze(item)


def _named(mapping: Mapping[Any, Any] | None, label: str) -> Mapping[Any, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise MeshError(f"{label} must be a dict with names as keys, not {brief(mapping)}.")
    return mapping or {}


def _checked_data(data: Mapping[str, ArrayLike] | None, size: int, label: str) -> dict[str, Floats]:
    arrays = {
        str(name): frozen(floats(values, f"{label}[{name!r}]").copy())
        for name, values in _named(data, label).items()
    }
    for name, array in arrays.items():
        if array.shape[:1] != (size,):
            raise MeshError(f"{label}[{name!r}] needs {size} rows, but its shape is {array.shape}.")
    return arrays
