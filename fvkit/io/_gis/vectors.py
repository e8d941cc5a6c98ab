"""Reading shapefiles, GeoPackage and GeoJSON."""

import json
import re
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fvkit._arguments import brief, listing, unknown_name
from fvkit.errors import InputError, required
from fvkit.io._gis.local import NOT_FETCHED, head_of, local_file, sibling
from fvkit.io._gis.shapes import Shapes
from fvkit.io._text import PathLike, decode, read_bytes
from fvkit.mesh._crs import checked_crs, in_degrees

_SHAPEFILE = b"\0\0\x27\x0a"
_PARTS = {".shx": "its index", ".dbf": "its attributes"}
_TYPES = [multi + kind for kind in ("Point", "LineString", "Polygon") for multi in ("", "Multi")]
_TYPES += ["GeometryCollection"]
_MAX_FEATURES = 10_000_000


def read_shapes(path: PathLike, layer: str | None = None, *, crs: Any = None) -> Shapes:
    """Read points, lines or polygons, with their attributes and their coordinate system.

    Parameters
    ----------
    path : str or Path
        A shapefile, which may be in a .zip, or a GeoPackage or GeoJSON file.
    layer : str, optional
        Needed if the file has several.
    crs : str, int or pyproj.CRS, optional
        The system that the file is in, where it states none or a wrong one.

    Returns
    -------
    Shapes
        Without the features that have no geometry.
    """
    file, crs = local_file(path, "shape"), checked_crs(crs)
    source = _source(file, layer)
    pyogrio = required("pyogrio", "read_shapes", "gis")
    import shapely

    try:
        layer = _layer(pyogrio.list_layers(source), layer, file)
        about, _, binary, columns = pyogrio.raw.read(
            source, layer=layer, force_2d=True, max_features=_MAX_FEATURES + 1
        )
        geometry = shapely.from_wkb(binary, on_invalid="fix")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise _damaged(file, str(error).rstrip(".")) from None
    if len(geometry) > _MAX_FEATURES:
        raise InputError(f"{file} has over {_MAX_FEATURES:,} features. Clip it to the site first.")
    kept = ~shapely.is_missing(geometry) & ~shapely.is_empty(geometry)
    if not kept.any():
        raise InputError(f"{file}: the layer {layer!r} is empty. In QGIS, save its edits first.")
    stated = checked_crs(about["crs"])
    # GeoJSON that names no system is in degrees by definition, but often not in fact.
    if in_degrees(stated) and (np.abs(shapely.total_bounds(geometry)) > (360, 90) * 2).any():
        stated = None
    attributes = {str(k): v[kept] for k, v in zip(about["fields"], columns, strict=True)}
    return Shapes(geometry[kept], attributes, crs=crs or stated, _name=str(path))


def _layer(layers: Any, wanted: str | None, file: Path) -> str:
    names = [str(name) for name, kind in layers if kind is not None]
    if not names:
        raise InputError(f"{file} has no layer of shapes. For a raster, use fv.read_raster.")
    if wanted is None and len(names) > 1:
        raise InputError(f"{file} has several layers. Pass one as layer=: {listing(names)}.")
    if wanted is not None and wanted not in names:
        raise InputError(f"{file}: {unknown_name(wanted, 'layer', names)}")
    return wanted or names[0]


def _source(file: Path, layer: str | None) -> str | bytes:
    """Settle the format here, since GDAL would also follow a file that points to other places."""
    if file.suffix.lower() in (*_PARTS, ".prj") and (main := sibling(file, ".shp")):
        file = main
    head = head_of(file)
    if head.startswith(_SHAPEFILE):
        parts = {suffix: sibling(file, suffix) for suffix in (".shp", *_PARTS)}
        _check_shapefile(file, {k: (head_of(p), p.stat().st_size) for k, p in parts.items() if p})
        return str(file)
    if head.startswith(b"PK\3\4"):
        return _zipped(file, layer)
    if head.startswith(b"SQLite format 3\0"):
        return f'GPKG:"{file}"'
    if re.match(rb"[\s\0\xef\xbb\xbf\xff\xfe]*\{", head):
        return _geojson(file)
    if b"<OGRVRTDataSource" in head:
        raise InputError(f"{file} is a virtual layer, which may point anywhere. {NOT_FETCHED}")
    raise InputError(
        f"{file} is {'not a shapefile, GeoPackage or GeoJSON' if head else 'empty'}. "
        "In QGIS, use Export > Save Features As."
    )


def _check_shapefile(file: Path, parts: dict[str, tuple[bytes, int]]) -> None:
    """Given the start and the size of each part. GDAL reads a short one as missing features."""
    if ".shp" not in parts:
        raise InputError(f"{file} is a shapefile, so its name must end in .shp.")
    for suffix, holds in _PARTS.items():
        if suffix not in parts:
            raise InputError(
                f"{file} needs {file.stem}{suffix} beside it, which holds {holds}. A shapefile "
                "is several files: copy them all."
            )
    for suffix, (head, size) in parts.items():
        if suffix == ".dbf":
            rows, start, width = struct.unpack("<4xIHH", head[:12].ljust(12, b"\xff"))
            promised = start + rows * width
        else:
            promised = max(2 * int.from_bytes(head[24:28]), 100)
        if size < promised:
            raise _damaged(file, f"its {suffix} has {size:,} of {promised:,} bytes")


def _zipped(file: Path, layer: str | None) -> str:
    try:
        with zipfile.ZipFile(file) as archive:
            members = [m for m in archive.infolist() if not m.filename.startswith("__MACOSX/")]
            named = {Path(m.filename).stem: m for m in members if m.filename[-4:].lower() == ".shp"}
            if not named:
                raise InputError(f"{file} holds no shapefile. Unpack it first.")
            main = named[_layer([(name, "") for name in named], layer, file)].filename
            parts = {}
            for member in (m for m in members if m.filename[:-4] == main[:-4]):
                if (suffix := member.filename[-4:].lower()) in (".shp", *_PARTS):
                    with archive.open(member) as stream:
                        parts[suffix] = stream.read(100), member.file_size
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise _damaged(file, str(error)) from None
    _check_shapefile(file / main, parts)
    if not parts[".shp"][0].startswith(_SHAPEFILE):
        raise _damaged(file, f"{main} is not a shapefile")
    return f"/vsizip/{{{file}}}/{main}"


def _geojson(file: Path) -> bytes:
    """Return the text in UTF-8, with no member that GDAL would follow."""

    def checked(member: dict[str, Any]) -> dict[str, Any]:
        crs = next((value for key, value in member.items() if key.lower() == "crs"), None)
        kinds = [v for k, v in crs.items() if k.lower() == "type"] if isinstance(crs, dict) else []
        if any(str(kind).lower().startswith(("link", "url")) for kind in kinds):
            raise InputError(f"{file} gives its system as a link. {NOT_FETCHED} Name it instead.")
        return member

    try:
        whole = json.loads(decode(read_bytes(file, "GeoJSON"), file), object_hook=checked)
    except (json.JSONDecodeError, RecursionError) as error:
        raise _damaged(file, f"it is not valid JSON ({error})") from None
    if "coordinates" in whole or "geometries" in whole:
        features = [{"type": "Feature", "geometry": whole, "properties": {}}]
    else:
        features = [whole] if whole.get("type") == "Feature" else whole.get("features")
    if not isinstance(features, list):
        raise InputError(f"{file} is JSON, but not GeoJSON: it has no features.")
    for index, feature in enumerate(features):  # GDAL would drop these without a word
        shape = feature.get("geometry", {}) if isinstance(feature, dict) else {}
        if shape is not None and not (isinstance(shape, dict) and shape.get("type") in _TYPES):
            raise InputError(
                f"{file}: feature {index} needs a geometry whose type is one of {listing(_TYPES)}, "
                f"but has {brief(shape)}."
            )
    plain = {"type": "FeatureCollection", "name": whole.get("name") or file.stem}
    return json.dumps(plain | {"crs": whole.get("crs"), "features": features}).encode()


def _damaged(file: Path, cause: str) -> InputError:
    return InputError(f"{file} is cut short or damaged: {cause}. Copy or save it again.")
