"""One band of a raster file, read a window at a time."""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, count, listing, unknown_name
from fvkit._nodata import has_code
from fvkit.errors import InputError, required
from fvkit.io._gis.local import NOT_FETCHED, head_of
from fvkit.mesh._crs import checked_crs

MAX_PIXELS = 2**28  # in memory at once
# Formats that hold their own values. Virtual rasters and web services could name any address.
_DRIVERS = (
    "GTiff HFA netCDF GPKG EHdr ENVI GSAG GSBG GS7BG SAGA RST PCRaster BT USGSDEM SRTMHGT DTED "
    "GRASSASCIIGrid AIG GRIB BAG PNG JP2OpenJPEG"
)
_RAW = (".flt", ".bil", ".bsq", ".bip", ".sdat", ".rst")  # these have a header beside them
_ARCHIVES = (b"\x1f\x8b", b"PK\3\4", b"\xd0\xcf\x11\xe0", b"version https://git-lfs")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OPTIONS = {
    "GDAL_CACHEMAX": 2**26,
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Band:
    """Like an array that takes two slices. Values are scaled, with NaN for no data.

    A checkpoint knows it by the public fields, so the file may move.
    """

    shape: tuple[int, int]
    digest: int  # of the file's size and its first bytes
    number: int
    _file: Path
    _variable: str | None  # GDAL's name for one array in the file
    _codes: tuple[float, ...]
    _steps: tuple[int, int] = (1, 1)  # -1 where rows or columns are counted from the end

    def __getitem__(self, window: tuple[slice, slice]) -> Floats:
        spans = []
        for part, size, step in zip(window, self.shape, self._steps, strict=True):
            start, stop, _ = part.indices(size)
            spans.append((start, stop) if step > 0 else (size - stop, size - start))
        if (pixels := np.diff(spans).prod()) > MAX_PIXELS:
            raise InputError(
                f"{self._file}: {pixels:,} pixels are too many to hold at once; the limit is "
                f"{MAX_PIXELS:,}. Give the raster to a model, which reads only what it needs."
            )
        if _digest(self._file) != self.digest:
            raise InputError(f"{self._file} has changed or gone since it was read. Read it again.")
        with _opened(self._file, self._variable) as dataset:
            stored = dataset.read(self.number, window=tuple(spans), masked=True)
            scale, offset = dataset.scales[self.number - 1], dataset.offsets[self.number - 1]
            # A mask of the file's own takes the place of its no-data value, but both are meant.
            code = dataset.nodatavals[self.number - 1]
        with np.errstate(invalid="ignore"):
            values = stored.data.astype(float)
        values[np.ma.getmask(stored) | (values == code)] = np.nan
        if self._codes:
            values[has_code(values, self._codes)] = np.nan
        if (scale, offset) != (1, 0):
            values = values * scale + offset
        return values[:: self._steps[0], :: self._steps[1]]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self[:, :]


def is_for_gdal(file: Path) -> bool:
    """Whether a file is binary, or a kind of text that is not an ESRI ASCII grid."""
    head = head_of(file)
    if b"ncols" in head.replace(b"\0", b"").lower() or head.startswith(_ARCHIVES):
        return False
    if file.suffix.lower() in (*_RAW, ".dem", ".hgt", ".tif", ".tiff") and head:
        return True
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    return not wide and bool(re.search(rb"[\0-\x08]|\ADSAA|\Anorth:|<VRTDataset|<GDAL_", head))


def open_band(file: Path, band: Any, codes: list[float]) -> tuple[Band, Floats, str | None]:
    """Return a band, the 2 by 3 matrix from (column, row, 1) to (x, y), and the file's system."""
    with _opened(file, None) as dataset:
        names = {name.rpartition(":")[2]: name for name in dataset.subdatasets}
        names = {} if dataset.count else names
    variable = None
    if names:
        if band not in names:
            raise InputError(f"{file} has several arrays. Pass one as band=: {listing(names)}.")
        variable, band = names[band], None
    with _opened(file, variable) as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"{file} does not say where it is on the map. If it came with a world file, such "
                "as a .tfw, put that beside it. If it has only control points, warp it first."
            )
        number = _band_number(dataset, band, file)
        if dataset.dtypes[number - 1].startswith("complex"):
            raise InputError(f"{file} holds complex numbers. Save their real part, or their size.")
        result = Band(
            shape=dataset.shape,
            digest=_digest(file),
            number=number,
            _file=file,
            _variable=variable,
            _codes=tuple(codes),
        )
        if (least := _least_size(dataset, number)) > (size := file.stat().st_size):
            raise InputError(f"{file} is cut short, at {size:,} of {least:,} bytes. Copy it again.")
        return result, np.reshape(dataset.transform[:6], (2, 3)), checked_crs(dataset.crs or None)


def _band_number(dataset: Any, band: Any, file: Path) -> int:
    names = {name: number for number, name in enumerate(dataset.descriptions, 1) if name}
    if band is None:
        data = [n for n, kind in enumerate(dataset.colorinterp, 1) if kind.name != "alpha"]
        if len(data) != 1:
            named = f", or one of {listing(names)}" * bool(names)
            raise InputError(f"{file} has {len(data)} bands. Pass band=1 for the first{named}.")
        return data[0]
    if isinstance(band, str):
        if dataset.tags(1).get("NETCDF_VARNAME") == band:
            return _band_number(dataset, None, file)
        if band not in names:
            raise InputError(f"{file}: {unknown_name(band, 'band name', names)}")
        return names[band]
    if count(band, "band") > dataset.count:
        raise InputError(f"{file} has no band {brief(band)}: it has {dataset.count}.")
    return int(band)


def _least_size(dataset: Any, number: int) -> int:
    """Where the values end. GDAL would say so only when a window got there, or read zeros."""
    if dataset.driver in ("EHdr", "ENVI", "RST", "SAGA") and dataset.dtypes[0] != "uint8":
        return int(dataset.count * np.prod(dataset.shape) * np.dtype(dataset.dtypes[0]).itemsize)
    blocks = (np.array(dataset.shape) - 1) // dataset.block_shapes[number - 1]
    tags = (f"BLOCK_{item}_{blocks[1]}_{blocks[0]}" for item in ("OFFSET", "SIZE"))
    return sum(int(dataset.get_tag_item(tag, "TIFF", bidx=number) or 0) for tag in tags)


def _digest(file: Path) -> int:
    return zlib.crc32(head_of(file, 2**16), file.stat().st_size % 2**32) if file.exists() else -1


@contextmanager
def _opened(file: Path, variable: str | None) -> Iterator[Any]:
    rasterio = required("rasterio", f"Reading {file.name}", "gis")
    _refuse_virtual(file)
    try:
        with rasterio.Env(**_OPTIONS), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.DatasetReader(variable or str(file), driver=_DRIVERS.split()) as dataset:
                if elsewhere := dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                    raise InputError(f"{file} points to {brief(elsewhere)}. {NOT_FETCHED}")
                yield dataset
    except rasterio.errors.RasterioError as error:
        headless = file.suffix.lower() in _RAW
        raise InputError(
            f"{file} cannot be read as a raster: {str(error.__cause__ or error).rstrip('.')}. "
            + "Its header, such as a .hdr file, must lie beside it. " * headless
            + "If it is cut short or damaged, copy it again; if not, save it as GeoTIFF."
        ) from None


def _refuse_virtual(file: Path) -> None:
    """GDAL opens overviews and masks beside a file in any format, and so could follow them."""
    if not file.exists():
        return
    if re.search(rb"<VRTDataset|\A\s*<GDAL_", head_of(file)):
        raise InputError(
            f"{file} is a virtual raster, which may point to any address. {NOT_FETCHED} "
            "Make one file of it with gdal_translate."
        )
    for side in file.parent.iterdir():
        name = side.name.lower()
        is_side = name.startswith(file.name.lower()) and name.endswith((".ovr", ".msk"))
        if is_side and not head_of(side).startswith((*_TIFF, b"EHFA")):
            raise InputError(f"{side} is not a TIFF file, and may point to any address. Remove it.")
