"""A state as a map, or as a labelled array."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import brief, number
from fvkit.errors import InputError, required
from fvkit.io._gis import maps, ugrid
from fvkit.io._output.csv import components
from fvkit.mesh._shapes import cell_polygons
from fvkit.mesh._vtk_arrays import cell_flags

if TYPE_CHECKING:
    from fvkit._results.state import State

_DRY_DEPTH = 1e-6  # a film that is left behind


def write_map(
    state: State,
    file: Path,
    field: str | Sequence[str] | None,
    cell_size: float | None,
    dry_depth: float | None,
) -> None:
    """Write a state on a whole mesh as a raster, or as a polygon for each cell."""
    mesh, is_raster = state.mesh, file.suffix.lower() in maps.RASTERS
    maps.refuse_1d(mesh, file)
    if field is None:
        field = [*state.fields][: 1 if is_raster else None]
    names = [field] if isinstance(field, str) else field
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"field must be a name or a list of names, not {brief(field)}.")
    fields = {name: state._field(name) for name in names}
    if is_raster:
        depth = _DRY_DEPTH if dry_depth is None else number(dry_depth, "dry_depth", least=0)
        wet = {name: state._where_wet(name, depth) for name in fields}
        maps.write_geotiff(file, mesh, components(wet), cell_size, state.t)
    else:
        columns = components(fields) | cell_flags(mesh)
        maps.write_features(file, cell_polygons(mesh), columns, mesh._record.crs, "Polygon")


def as_dataset(state: State) -> Any:
    """Return a state on a whole mesh for xarray; in 2D, by the UGRID conventions."""
    xarray, mesh = required("xarray", "to_xarray", "gis"), state.mesh
    cells = ugrid.FACES if mesh.dim == 2 else "cell"
    variables: dict[str, Any] = {}
    for name in state.fields:
        columns = components({name: state._field(name)})
        for key, label in zip(columns, ugrid.long_names(name, len(columns)), strict=True):
            attributes = ugrid.on_faces(label, mesh) if mesh.dim == 2 else {}
            variables[key] = cells, columns[key].copy(), attributes
    axes = zip("xy", state.points.T, strict=False)
    coordinates: dict[str, Any] = {"t": state.t} | {k: (cells, v.copy()) for k, v in axes}
    coordinates = {k: v for k, v in coordinates.items() if k not in variables}
    if mesh.dim == 1:
        return xarray.Dataset(variables, coordinates)
    topology = {k: (dims, np.array(v), a) for k, (dims, v, a) in ugrid.topology_of(mesh).items()}
    return xarray.Dataset(variables | topology, coordinates, {"Conventions": "CF-1.8 UGRID-1.0"})
