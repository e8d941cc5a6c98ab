"""The mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, Mask, brief, frozen, listing, place, positions
from fvkit._display import html_table
from fvkit._mpi import collective
from fvkit.errors import InputError, MeshError
from fvkit.mesh._assembly import checked_cells, checked_points, flag
from fvkit.mesh._crs import as_pyproj, checked_crs, crs_name, on_map, warn_of_distortion
from fvkit.mesh._geometry import HalfFaces
from fvkit.mesh._groups import group_name
from fvkit.mesh._record import MeshRecord, checked_data, select_cells, select_faces
from fvkit.mesh._repair.joining import repaired
from fvkit.mesh._search import CellTree
from fvkit.mesh._shapes import as_geometry, cells_in, faces_on
from fvkit.mesh._tessellation import Tessellation
from fvkit.mesh._vtk_arrays import pyvista_grid

if TYPE_CHECKING:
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
    crs : str, int or pyproj.CRS, optional
        The coordinate system of the points, such as ``"EPSG:32756"``.
    """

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
        crs: Any = None,
    ) -> None:
        weld = flag(weld, "weld")
        points = checked_points(points)
        cells = checked_cells(cells, points)
        tessellation = Tessellation(points, *repaired(points, cells, weld))
        record = MeshRecord(
            tessellation=tessellation,
            cell_data=checked_data(cell_data, len(cells.offsets) - 1, "cell_data"),
            point_data=checked_data(point_data, len(points), "point_data"),
            cell_groups=select_cells(tessellation, cell_groups),
            face_groups=select_faces(tessellation, face_groups),
            crs=checked_crs(crs),
        )
        self._initialise(record)

    def _initialise(self, record: MeshRecord) -> None:
        """The one place where a mesh gets its attributes, which are short names for its record."""
        self._record, self._tessellation = record, record.tessellation
        self._topology, self._geometry = record.tessellation.topology, record.tessellation.geometry
        self._cell_map, self._face_map = record.cell_map, record.face_map
        self._comm, self._generators = record.cell_map.comm, record.generators
        self._gathered: dict[bool, Mesh | None] = {}  # the cache of `whole_mesh`

    @classmethod
    def _of(cls, record: MeshRecord) -> Mesh:
        """Make a mesh from a record that needs no checks."""
        mesh = cls.__new__(cls)
        mesh._initialise(record)
        return mesh

    def _with(self, **changes: Any) -> Mesh:
        """Return a mesh that differs in some fields of its record."""
        return self._of(replace(self._record, **changes))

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

    @classmethod
    def from_raster(cls, raster: Any) -> Mesh:
        """Make a cell of each pixel that has data, by rows from the top left, as in MODFLOW.

        `cell_data` has each cell's "value", "row" and "column". The face groups are "left",
        "right", "bottom" and "top" on the raster's rim, and "nodata" for the rest of the boundary.

        Parameters
        ----------
        raster : Raster or xarray.DataArray
        """
        from fvkit.mesh._generate.pixels import from_raster

        return from_raster(raster)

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
        return self._tessellation.points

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
        return self._tessellation.centroids

    @property
    def face_areas(self) -> Floats:
        """The lengths of the faces, or ones in 1D."""
        return self._tessellation.face_areas_and_normals[0]

    @property
    def face_normals(self) -> Floats:
        """Unit normals from the first cell to the second, with shape (n_faces, dim)."""
        return self._tessellation.face_areas_and_normals[1]

    @property
    def face_centers(self) -> Floats:
        """The midpoints, with shape (n_faces, dim). A periodic face is at its first cell."""
        return self._tessellation.face_centers

    @property
    def face_cells(self) -> Indices:
        """The two cells of each face, with shape (n_faces, 2). The second is -1 outside."""
        return self._topology.face_cells

    @property
    def face_vertices(self) -> Indices:
        """The end points of each face, with shape (n_faces, dim)."""
        return self._tessellation.face_vertices

    @property
    def boundary_faces(self) -> Indices:
        """The faces that have only one cell."""
        return self._topology.boundary

    @property
    def cell_groups(self) -> Mapping[str, Indices]:
        """From a name to sorted cell indices. Groups may overlap."""
        return MappingProxyType(self._record.cell_groups)

    @property
    def face_groups(self) -> Mapping[str, Indices]:
        """From a name to sorted face indices. Groups may overlap and may hold interior faces."""
        return MappingProxyType(self._record.face_groups)

    @property
    def cell_data(self) -> Mapping[str, Floats]:
        """Arrays that came with the mesh, with a row for each cell."""
        return MappingProxyType(self._record.cell_data)

    @property
    def point_data(self) -> Mapping[str, Floats]:
        """Arrays that came with the mesh, with a row for each point."""
        return MappingProxyType(self._record.point_data)

    @property
    def crs(self) -> Any:
        """The coordinate system, as a ``pyproj.CRS``, or None if the mesh has none."""
        return as_pyproj(self._record.crs)

    def with_crs(self, crs: Any) -> Mesh:
        """Return the mesh with the same coordinates, stated to be in the system `crs`."""
        return self._with(crs=checked_crs(crs))

    def to_crs(self, crs: Any) -> Mesh:
        """Return the mesh with its points transformed to `crs`, and the same groups and data."""
        from fvkit.mesh._generate.projection import project

        return self._distributed_alike(project(self._whole(), checked_crs(crs)))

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
        where : callable, array_like or shapes
            A function that is true at the group's centroids, cell indices, or a mask. Or polygons
            that hold the centroids, lines through the cells, or points in them.
        """
        if (shape := as_geometry(where, self, label := f"Cell group {name!r}")) is not None:
            where = cells_in(shape, self, label)
        where = on_map(where, self._record.crs)
        added = select_cells(self._tessellation, {group_name(name): where}, self._cell_map)
        return self._with(cell_groups={**self.cell_groups, **added})

    @collective
    def with_face_group(self, name: str, where: Any) -> Mesh:
        """Return a mesh with one more face group, or with that group replaced.

        Parameters
        ----------
        name : str
        where : callable, array_like or shapes
            A function that is true at the group's face centres, face indices, a mask, or an
            (m, 2) array of end points. Or lines along the faces, or polygons round their centres.
        """
        if (shape := as_geometry(where, self, label := f"Face group {name!r}")) is not None:
            where = faces_on(shape, self, label)
        where = on_map(where, self._record.crs)
        added = select_faces(self._tessellation, {group_name(name): where}, self._face_map)
        return self._with(face_groups={**self.face_groups, **added})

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

        return self._distributed_alike(refine(self._whole())._with(crs=self._record.crs))

    def voronoi(self) -> Mesh:
        """Return the Voronoi diagram of the vertices, clipped to the domain.

        Cells are cut along the borders of cell groups and along interior face groups, so every
        group keeps its area or length. `point_data` becomes `cell_data`.
        """
        from fvkit.mesh._generate.voronoi import dual

        return self._distributed_alike(dual(self._whole())._with(crs=self._record.crs))

    def to_meshio(self) -> Any:
        """Return a copy as a ``meshio.Mesh``, with the groups as cell sets and the data arrays.

        There is a block for each size of cell, and a last one for the faces that are in groups.
        `from_meshio` gives a 2D mesh back in its own order, but without periodic joins.
        """
        from fvkit.mesh._elements.to_meshio import to_meshio

        return to_meshio(self._whole())

    def to_pyvista(self) -> Any:
        """Return a copy as a ``pyvista.UnstructuredGrid``, with the groups and the data arrays."""
        whole = self._whole()
        return pyvista_grid(whole, whole.cell_data, whole.point_data)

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
        whole = self._record.whole or self
        size = f"{self.dim}D Mesh of {whole.n_cells:,} cells and {whole.n_faces:,} faces"
        if self._record.crs:
            size += f" in {crs_name(self._record.crs)}"
        return size + f" on {self._comm.size:,} ranks" * (self._comm.size > 1)

    def _group_names(self) -> list[tuple[str, str]]:
        groups = {"cell groups": self.cell_groups, "face groups": self.face_groups}
        return [(kind, listing(names)) for kind, names in groups.items()]

    @property
    def _boundary_areas(self) -> Floats:
        return self._tessellation.boundary_areas

    @property
    def _order(self) -> Indices:
        return self._tessellation.order

    @property
    def _tree(self) -> CellTree:
        return self._tessellation.tree

    @property
    def _total_cells(self) -> int:
        return (self._record.whole or self).n_cells

    def _whole(self) -> Mesh:
        """The whole mesh, on every rank."""
        from fvkit.mesh._partition.pieces import whole_mesh

        return whole_mesh(self, everywhere=True) or self

    def _distributed_alike(self, mesh: Mesh) -> Mesh:
        return mesh.distribute() if self._comm.size > 1 else mesh

    def _cell_at(self, cell: Any) -> str:
        """Name a cell for a message."""
        number = cell if self._cell_map.is_serial else self._cell_map.keys[cell]
        return f"cell {number} at {place(self.centroids[cell])}"

    def _half_faces(self, halves: Indices | None = None) -> HalfFaces:
        return self._tessellation.half_faces(halves)

    def _midpoints(self, faces: Indices | slice) -> Floats:
        return self._tessellation.midpoints(faces)

    def _joined(self, kept: Indices, dropped: Indices) -> Mesh:
        """Return the periodic mesh in which each boundary face `dropped` is glued to `kept`."""
        topology, renumbered = self._topology.joined(kept, dropped)
        return self._with(
            tessellation=replace(self._tessellation, topology=topology),
            face_groups={
                name: frozen(np.unique(renumbered[faces]).astype(np.intp))
                for name, faces in self.face_groups.items()
            },
        )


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
    warn_of_distortion(mesh.points, mesh._record.crs)
    return mesh


def _freeze(value: Any) -> None:
    if isinstance(value, np.ndarray):
        frozen(value)
    elif is_dataclass(value):
        _freeze(vars(value))
    elif isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _freeze(item)
