"""Meshes by the UGRID conventions, as D-Flow FM, SCHISM and ADCIRC write them in netCDF."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fvkit._arguments import Floats, floats, listing
from fvkit.errors import InputError, MeshError, warn
from fvkit.io._gis.netcdf import opened
from fvkit.io.meshes._cursor import as_integers
from fvkit.mesh._assembly import Ragged, refuse_too_many
from fvkit.mesh._crs import checked_crs
from fvkit.mesh._elements.elements import Elements

_HEIGHTS = ("bed", "node_z", "netnode_z", "face_z", "flowelem_bl", "elevation", "bed_level")
_SYSTEM = ("crs_wkt", "spatial_ref", "wkt", "epsg", "EPSG_code", "epsg_code", "proj4_params")


def read_ugrid(path: Path) -> Elements:
    """Read the 2D mesh, its system, and the arrays on it that do not change in time."""
    with opened(path) as dataset:
        topology = _topology(dataset)
        axes = [_variable(dataset, name) for name in topology.node_coordinates.split()[:2]]
        if len(axes) < 2 or axes[0].ndim != 1 or axes[0].shape != axes[1].shape:
            raise MeshError(f"The nodes of {topology.name!r} need an x and a y each.")
        if _text(axes[0], "standard_name") in ("latitude", "projection_y_coordinate"):
            axes.reverse()
        table = _variable(dataset, topology.face_node_connectivity.strip())
        faces, corners = _corners(table, _text(topology, "face_dimension"), axes[0].size)
        described = {axis.name for axis in axes} | {*_text(topology, "face_coordinates").split()}
        points = np.column_stack([floats(axis[:], axis.name) for axis in axes])
        return Elements(
            points,
            corners,
            element_data=_arrays(dataset, faces, described),
            point_data=_arrays(dataset, axes[0].dimensions[0], described),
            crs=_system(dataset, axes[0], points),
        )


def _text(owner: Any, attribute: str) -> str:
    return str(owner.getncattr(attribute)).strip() if attribute in owner.ncattrs() else ""


def _variable(dataset: Any, name: str) -> Any:
    if name not in dataset.variables:
        raise MeshError(f"The mesh names the variable {name!r}, which the file does not have.")
    refuse_too_many(int(dataset[name].size) // 20)
    return dataset[name]


def _topology(dataset: Any) -> Any:
    meshes = [
        variable
        for variable in dataset.variables.values()
        if _text(variable, "face_node_connectivity") and _text(variable, "node_coordinates")
    ]
    if not meshes:
        raise MeshError(
            "This is HDF5 or netCDF, but has no 2D mesh by the UGRID conventions. Name the .xdmf "
            "file that describes it, or for a grid use fv.read_raster."
        )
    if len(meshes) > 1:
        warn(f"The file has the meshes {listing(m.name for m in meshes)}. The first is read.")
    return meshes[0]


def _corners(table: Any, faces: str, n_nodes: int) -> tuple[str, Ragged]:
    """Return the dimension of the cells, and their nodes."""
    if table.ndim != 2:
        raise MeshError(f"{table.name!r} must have a row of nodes for each cell.")
    table.set_auto_scale(False)
    stored = np.nan_to_num(floats(table[:], table.name), nan=-1)
    transposed = table.dimensions[1] == faces or (not faces and stored.shape[1] > 64 > len(stored))
    values = as_integers(stored.T if transposed else stored)
    start = _text(table, "start_index")
    # Older files count from 1 without saying so.
    values -= int(float(start)) if start else int(values.max(initial=0) == n_nodes)
    # Some programs pad a triangle by repeating a node.
    used = (values >= 0) & (np.diff(values, prepend=-1) != 0)
    used[:, 1:] &= values[:, 1:] != values[:, :1]
    return table.dimensions[transposed], Ragged.of_sizes(used.sum(axis=1), values[used])


def _arrays(dataset: Any, dimension: str, skipped: set[str]) -> dict[str, Floats]:
    arrays, beds = {}, []
    for name, variable in dataset.variables.items():
        numeric = getattr(variable.dtype, "kind", "") in ("i", "u", "f")
        if variable.dimensions != (dimension,) or name in skipped or not numeric:
            continue
        arrays[name] = values = floats(variable[:], name)
        meaning, short = _text(variable, "standard_name"), name.lower()
        if np.isnan(values).all():
            continue
        if short == "depth" or meaning.startswith(("sea_floor_depth", "depth")):
            is_water = (
                meaning.endswith("below_sea_surface")
                or "water" in _text(variable, "long_name").lower()
            )
            beds += [values if _text(variable, "positive") == "up" else 0.0 - values] * (
                not is_water
            )
        elif meaning in ("altitude", "bedrock_altitude") or short.endswith(_HEIGHTS):
            beds.append(0.0 - values if _text(variable, "positive") == "down" else values)
    return ({"bed": beds[0]} if beds else {}) | arrays


def _system(dataset: Any, x: Any, points: Floats) -> str | None:
    named = [_text(variable, "grid_mapping") for variable in (x, *dataset.variables.values())]
    names = [*named, "projected_coordinate_system", "wgs84", "crs", "spatial_ref"]
    for variable in (dataset[name] for name in dict.fromkeys(names) if name in dataset.variables):
        for text in filter(None, (_text(variable, attribute) for attribute in _SYSTEM)):
            with suppress(InputError):  # such as EPSG:0, for none
                return checked_crs(text)
    degrees = _text(x, "standard_name") == "longitude" or _text(x, "units").startswith("degree")
    # ADCIRC says degrees whatever its coordinates are.
    return checked_crs(4326) if degrees and (np.abs(points) <= (360, 90)).all() else None
