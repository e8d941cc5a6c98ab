"""States as UGRID series in netCDF, which QGIS and xugrid open. See docs/maps.md.

The classic format appends a frame and only then counts it in the header. So a file outlasts a
kill, and can be read while it grows; HDF5 promises neither.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, frozen
from fvkit.errors import InputError
from fvkit.io._atomic import drafting
from fvkit.io._gis.maps import distinct_names, refuse_1d
from fvkit.io._gis.netcdf import netcdf4, opened
from fvkit.io._output.frames import Frame, with_extras
from fvkit.io._output.vtu import extras_of, names_of
from fvkit.io._text import readable
from fvkit.mesh import Mesh
from fvkit.mesh._assembly import Ragged
from fvkit.mesh._crs import in_degrees
from fvkit.mesh._partition.pieces import whole_mesh

_VERSION = 1
FACES = "mesh2d_nFaces"
_NOTES = "fvkit_notes"
_FILL = 9.969209968386869e36  # for infinity, which would spoil a scale of colours
_RESERVED = re.compile(r"(?i)^(?=mesh2d|fvkit|projected_coordinate_system|[^a-z])")

Variable = tuple[tuple[str, ...], NDArray[Any], dict[str, Any]]  # dimensions, values, attributes


@dataclass(frozen=True)
class Row:
    """One frame of a file."""

    path: Path
    index: int

    def __str__(self) -> str:
        return f"Frame {self.index} of {self.path}"


class UgridWriter:
    """Appends frames to one file. A run that `resumes` at some time keeps the frames up to then."""

    def __init__(
        self, path: Path, mesh: Mesh, resumes: float | None = None, points: Floats | None = None
    ) -> None:
        refuse_1d(mesh, path)
        netcdf4("Writing UGRID")
        self._path, self._cell_map = path.absolute(), mesh._cell_map
        self._mesh = whole_mesh(mesh, everywhere=False)
        self._points = self._cell_map.gather(mesh.centroids if points is None else points, False)
        self._columns: dict[str, list[str]] = {}  # the variables of each field
        self._room = 0  # for a frame's notes; none until the file has been made
        times: list[float] = []
        if self._mesh is not None and resumes is not None and path.exists():
            earlier = UgridReader(path)
            if not np.array_equal(earlier.mesh.points, self._mesh.points):
                raise InputError(f"{path} holds a run on another mesh. Choose another output.")
            times = [t for t in earlier.times if t <= resumes]
            self._columns, self._room = earlier.columns, earlier.room
            self._count = len(times)
            if len(times) < len(earlier.times):
                self._rewrite()
        times = mesh._comm.bcast(0, times)
        self._count, self._last = len(times), max(times, default=-np.inf)

    @property
    def empty(self) -> bool:
        return self._count == 0

    def append(
        self, fields: Mapping[str, NDArray[Any]], t: float, notes: Mapping[str, Any] | None = None
    ) -> None:
        if t <= self._last:
            return
        fields = {name: self._cell_map.gather(values, False) for name, values in fields.items()}
        if self._mesh is not None:
            text = json.dumps({"fields": [*fields], "state": notes or {}}).encode()
            if len(text) > self._room or not fields.keys() <= self._columns.keys():
                self._add_columns(fields)
                self._room = max(self._room, 4 * (len(text) // 2 + 256))
                self._rewrite((fields, t, text))
            else:
                with self._writing(self._path, "a") as dataset:
                    self._write(dataset, self._count, fields, t, text)
        self._count, self._last = self._count + 1, t

    def _add_columns(self, fields: Mapping[str, NDArray[Any]]) -> None:
        for name in (name for name in fields if name not in self._columns):
            stem = _variable_name(name)
            wanted = [stem] if fields[name].ndim == 1 else [f"{stem}_x", f"{stem}_y"]
            taken = ["time", *(column for each in self._columns.values() for column in each)]
            self._columns[name] = distinct_names(wanted, taken)

    def _write(self, dataset: Any, row: int, fields: Any, t: float, text: bytes) -> None:
        for name, columns in self._columns.items():
            values = fields.get(name, np.full(len(columns), np.nan))
            values = np.where(values == np.inf, _FILL, values).reshape(-1, len(columns))
            for column, part in zip(columns, values.T, strict=True):
                dataset[column][row] = part
        dataset[_NOTES][row] = np.frombuffer(text.ljust(self._room), "S1")
        dataset["time"][row] = t

    def _rewrite(self, frame: tuple[Mapping[str, Any], float, bytes] | None = None) -> None:
        """Replace the file by one that has the frames so far, and room for the present fields."""
        with drafting(self._path) as draft, self._writing(draft, "w") as dataset:
            self._define(dataset)
            if self._count:
                with opened(self._path) as old:
                    old.set_auto_mask(False)
                    for row in range(self._count):
                        fields = _fields(old, row, self._columns)
                        self._write(dataset, row, fields, old["time"][row], _text(old, row))
            if frame is not None:
                self._write(dataset, self._count, *frame)

    def _define(self, dataset: Any) -> None:
        mesh = self._mesh
        assert mesh is not None
        variables = topology_of(mesh)
        for index, (name, cells) in enumerate(mesh.cell_groups.items()):
            flags = np.zeros(mesh.n_cells, np.float32)  # QGIS cannot read bytes
            flags[cells] = 1
            variables[f"fvkit_group_{index}"] = (FACES,), flags, on_faces(f"group:{name}", mesh)
        for name, values in extras_of(mesh, self._points).items():
            name, kind = name.replace(":", "_"), np.int32 if values.dtype.kind == "i" else float
            variables[name] = (f"{name}_size",), values.ravel().astype(kind), {}
        header = {"version": _VERSION, "mesh": names_of(mesh), "columns": self._columns}
        dataset.setncatts({"Conventions": "CF-1.8 UGRID-1.0", "fvkit": json.dumps(header)})
        dataset.createDimension("time", None)
        dataset.createDimension(f"{_NOTES}_size", self._room)
        for name, (dimensions, values, attributes) in variables.items():
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            fill = attributes.pop("_FillValue", None)
            variable = dataset.createVariable(name, values.dtype, dimensions, fill_value=fill)
            variable.setncatts(attributes)
        time = dataset.createVariable("time", "f8", ("time",))
        time.setncatts({"standard_name": "time", "units": "seconds since 1970-01-01 00:00:00"})
        dataset.createVariable(_NOTES, "S1", ("time", f"{_NOTES}_size"))
        for name, columns in self._columns.items():
            for column, label in zip(columns, long_names(name, len(columns)), strict=True):
                variable = dataset.createVariable(column, "f8", ("time", FACES), fill_value=_FILL)
                variable.setncatts(on_faces(label, mesh))
        for name, (_, values, _) in variables.items():
            dataset[name][...] = values

    @contextmanager
    def _writing(self, path: Path, mode: str) -> Iterator[Any]:
        try:
            library = netcdf4("Writing UGRID")
            with library.Dataset(str(path), mode, format="NETCDF3_64BIT_OFFSET") as dataset:
                dataset.set_fill_off()
                yield dataset
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot write {self._path}: {cause}.") from error


class UgridReader:
    """Reads the frames of a file that `UgridWriter` wrote."""

    def __init__(self, path: Path) -> None:
        self._path = readable(path, "result", 2**50).absolute()
        with self._opened() as dataset:
            header = json.loads(dataset.fvkit)
            if header["version"] > _VERSION:
                raise InputError(f"{path} is of a later format. Upgrade fvkit to read it.")
            self.mesh, self._points = _mesh(dataset, header["mesh"])
            self.columns: dict[str, list[str]] = dict(header["columns"])
            self.times: list[float] = dataset["time"][:].tolist()
            self.room = int(dataset[_NOTES].shape[1])

    def read(self, frame: Row) -> Frame:
        row = frame.index
        with self._opened() as dataset:
            notes = json.loads(_text(dataset, row))
            fields = _fields(dataset, row, {name: self.columns[name] for name in notes["fields"]})
            if any(len(values) != self.mesh.n_cells for values in fields.values()):
                raise ValueError("its mesh is no longer the same")
            t = float(dataset["time"][row])
        return Frame(t, self.mesh, fields, self._points, dict(notes["state"]), {})

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with opened(self._path) as dataset:
            if "fvkit" not in dataset.ncattrs():
                raise InputError(
                    f"{self._path} is not a result as fvkit wrote it. For another model's mesh "
                    "and bed, use fv.read_mesh."
                )
            dataset.set_auto_mask(False)
            try:
                yield dataset
            except InputError:
                raise
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                raise InputError(
                    f"{self._path} is damaged, or another program changed it: {error}"
                ) from None


def is_result(path: Path) -> bool:
    """Whether a netCDF file is one of ours."""
    with opened(path) as dataset:
        return "fvkit" in dataset.ncattrs() and dataset.disk_format == "NETCDF3"


def topology_of(mesh: Mesh) -> dict[str, Variable]:
    """The variables that describe a mesh. UGRID's faces are our cells."""
    sizes = np.diff(mesh.cell_offsets)
    corners = np.full((mesh.n_cells, sizes.max()), -1, np.int32)
    corners[np.arange(sizes.max()) < sizes[:, None]] = mesh.cell_vertices
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": np.int32(2),
        "node_coordinates": "mesh2d_node_x mesh2d_node_y",
        "face_coordinates": "mesh2d_face_x mesh2d_face_y",
        "face_node_connectivity": "mesh2d_face_nodes",
        "node_dimension": "mesh2d_nNodes",
        "face_dimension": FACES,
        "max_face_nodes_dimension": "mesh2d_nMax_face_nodes",
    }
    role = {"cf_role": "face_node_connectivity", "start_index": np.int32(0), "_FillValue": -1}
    variables: dict[str, Variable] = {
        "mesh2d": ((), np.array(0, np.int32), topology),
        "mesh2d_face_nodes": ((FACES, "mesh2d_nMax_face_nodes"), corners, role),
    }
    names = ["projection_x_coordinate", "projection_y_coordinate"]
    names = ["longitude", "latitude"] if in_degrees(mesh._record.crs) else names
    for place, points in ("node", mesh.points), ("face", mesh.centroids):
        for axis, values, name in zip("xy", points.T, names, strict=True):
            dimension = f"mesh2d_n{place.title()}s"
            variables[f"mesh2d_{place}_{axis}"] = (dimension,), values, {"standard_name": name}
    if mesh.crs is not None:
        # QGIS looks for this variable, and for the last two attributes.
        system = mesh.crs.to_cf() | {"wkt": mesh.crs.to_wkt("WKT1_GDAL") or mesh._record.crs}
        system |= {"epsg": np.int32(code)} if (code := mesh.crs.to_epsg(90)) else {}
        system["crs_wkt"] = mesh._record.crs
        variables["projected_coordinate_system"] = (), np.array(0, np.int32), system
        for name in [name for name in variables if name.endswith(("_x", "_y"))]:
            variables[name][2]["grid_mapping"] = "projected_coordinate_system"
    return variables


def on_faces(label: str, mesh: Mesh) -> dict[str, Any]:
    """The attributes of a variable that has a value for each cell."""
    mapping = {"grid_mapping": "projected_coordinate_system"} if mesh._record.crs else {}
    return {"long_name": label, "mesh": "mesh2d", "location": "face"} | mapping


def long_names(name: str, components: int) -> list[str]:
    """By these, QGIS joins two variables into a vector."""
    return [name] if components == 1 else [f"{name}, {axis}-component" for axis in "xy"]


def _variable_name(name: str) -> str:
    return _RESERVED.sub("field_", re.sub(r"\W", "_", name, flags=re.ASCII)[:200] or "_")


def _text(dataset: Any, row: int) -> bytes:
    return bytes(dataset[_NOTES][row].tobytes().rstrip())


def _fields(dataset: Any, row: int, columns: Mapping[str, list[str]]) -> dict[str, Floats]:
    present = {k: names for k, names in columns.items() if names[0] in dataset.variables}
    arrays = {k: np.column_stack([dataset[n][row] for n in names]) for k, names in present.items()}
    arrays = {name: np.where(array == _FILL, np.inf, array) for name, array in arrays.items()}
    return {name: array[:, 0] if array.shape[1] == 1 else array for name, array in arrays.items()}


def _mesh(dataset: Any, header: dict[str, Any]) -> tuple[Mesh, Floats]:
    """Return the mesh, and where the values live."""
    variables, corners = dataset.variables, dataset["mesh2d_face_nodes"][:]
    mesh = Mesh(
        np.column_stack([dataset[f"mesh2d_node_{axis}"][:] for axis in "xy"]),
        Ragged.of_sizes((corners >= 0).sum(axis=1), corners[corners >= 0]),
        {name: dataset[f"fvkit_group_{k}"][:] > 0 for k, name in enumerate(header["cell_groups"])},
        weld=False,
    )
    extras = {
        f"fvkit:{name}": variables[f"fvkit_{name}"][:]
        for name in ("faces", "periodic", "generators", "points")
        if f"fvkit_{name}" in variables
    }
    for name in extras.keys() & {"fvkit:generators", "fvkit:points"}:
        extras[name] = frozen(extras[name].reshape(mesh.n_cells, 2))
    return with_extras(mesh, header, extras), extras.get("fvkit:points", mesh.centroids)
