"""Writing GeoTIFF, GeoPackage and GeoJSON."""

import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, number
from fvkit.errors import InputError, required
from fvkit.io._atomic import drafting
from fvkit.mesh import Mesh
from fvkit.mesh._crs import as_pyproj, checked_crs
from fvkit.mesh._shapes import projected

RASTERS = (".tif", ".tiff")
VECTORS = (".gpkg", ".geojson")
_NODATA = -9999.0
_MAX_PIXELS = 2**30
_BLOCK = 256


def refuse_1d(mesh: Mesh, path: Path) -> None:
    """Refuse to make a map of a mesh that has no area."""
    if mesh.dim != 2:
        raise InputError(f"{path.name} is a map, so it needs a 2D mesh. Write .csv or .vtu.")


def write_geotiff(
    path: Path, mesh: Mesh, bands: Mapping[str, Floats], cell_size: float | None, t: float
) -> None:
    """Give each pixel the value of the cell at its centre. What is not finite is no data."""
    rasterio = required("rasterio", "Writing GeoTIFF", "gis")
    corners = mesh.points[mesh.cell_vertices]
    (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
    if cell_size is None:
        cell_size = np.sqrt(np.median(mesh.volumes))
    size = number(cell_size, "cell_size", above=0)
    shape = np.maximum(np.ceil(np.array([north - south, east - west]) / size - 1e-6), 1)
    if shape.prod() * len(bands) > _MAX_PIXELS:
        raise InputError(
            f"cell_size={size:g} gives {shape.prod() * len(bands):.3g} pixels, but the limit is "
            f"{_MAX_PIXELS:,}. It is in the mesh's units: choose a larger one."
        )
    height, width = map(int, shape)
    # The last column stands for the outside, which is cell -1.
    table = np.pad(np.array([*bands.values()], float), [(0, 0), (0, 1)], constant_values=np.nan)
    nodata = np.nan if (np.abs(table - _NODATA) < 0.01).any() else _NODATA
    table[~np.isfinite(table)] = nodata
    layout = {"tiled": True, "compress": "deflate", "bigtiff": "if_safer", "dtype": "float64"}
    layout |= {"width": width, "height": height, "count": len(bands), "nodata": nodata}
    placed = {"transform": rasterio.Affine(size, 0, west, 0, -size, north), "crs": mesh._record.crs}
    with drafting(path) as draft, rasterio.open(draft, "w", "GTiff", **layout, **placed) as dataset:
        dataset.descriptions = tuple(bands)
        dataset.update_tags(t=repr(float(t)))
        for top in range(0, height, _BLOCK):
            for left in range(0, width, 16 * _BLOCK):
                window = (top, min(top + _BLOCK, height)), (left, min(left + 16 * _BLOCK, width))
                rows, columns = (np.arange(*ends) + 0.5 for ends in window)
                x, y = np.meshgrid(west + size * columns, north - size * rows)
                cells = mesh.locate(np.column_stack([x.ravel(), y.ravel()]))
                dataset.write(table[:, cells.reshape(x.shape)], window=window)
    _remove_beside(path, (".aux.xml", ".ovr", ".msk"))


def write_features(
    path: Path, geometry: Any, columns: Mapping[str, NDArray[Any]], crs: str | None, kind: str
) -> None:
    """Write one layer, named as the file, of a `kind` such as "Polygon"."""
    import shapely

    pyogrio = required("pyogrio", "Writing shapes", "gis")
    is_json = path.suffix.lower() == ".geojson"
    if crs is not None and (code := as_pyproj(crs).to_authority(min_confidence=90)):
        crs = ":".join(code)
    elif crs is not None and is_json:  # which can name a system, but not describe one
        geometry, crs = projected(geometry, crs, checked_crs(4326), "The mesh"), "EPSG:4326"
    names = distinct_names(columns, taken=("fid", "geom"))
    arrays = [
        np.where(np.isfinite(values), values, np.nan) if values.dtype.kind == "f" else values
        for values in columns.values()
    ]
    options = {"driver": "GeoJSON"} if is_json else {"driver": "GPKG", "VERSION": "1.2"}
    with drafting(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            pyogrio.raw.write(
                str(draft),
                shapely.to_wkb(geometry),
                arrays,
                names,
                layer=path.stem if is_json else re.sub("(?i)^(?=gpkg|sqlite_|\\W)", "_", path.stem),
                geometry_type=kind,
                crs=crs,
                **options,
            )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(f"Cannot write {path}: {error}") from None
    _remove_beside(path, ("-wal", "-shm"))


def distinct_names(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """Add underscores to names until they differ by more than case, as databases need."""
    used, result = {name.lower() for name in taken}, []
    for name in names:
        while name.lower() in used:
            name += "_"
        used.add(name.lower())
        result.append(name)
    return result


def _remove_beside(path: Path, endings: tuple[str, ...]) -> None:
    """Remove what a GIS kept about the file that was replaced, and would apply to the new one."""
    for ending in endings:
        with suppress(OSError):
            path.with_name(path.name + ending).unlink()
