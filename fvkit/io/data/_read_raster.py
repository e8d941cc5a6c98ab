"""Reading rasters. ESRI ASCII grids are parsed here, so that they need no GDAL."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np

from fvkit._arguments import Floats, Indices, brief, choice, count, first, number
from fvkit._nodata import has_code, listed
from fvkit.errors import InputError
from fvkit.io._gis.bands import is_for_gdal
from fvkit.io._gis.local import crs_beside, local_file
from fvkit.io._gis.raster_file import read_band
from fvkit.io._text import PathLike, decode, read_bytes
from fvkit.io.data._numbers import decimal_mark, is_missing, parse_numbers, plain, with_points
from fvkit.io.data._raster import Raster
from fvkit.io.data._sampling import LARGEST, Fill

_MAX_BYTES = 2 * 2**30
_MAX_HEADER_LINES = 200
_BLOCK_SIZE = 2**20  # characters that are converted at a time
_DEFAULT_NODATA = -9999.0  # by the definition of the format
_PADDING = ' \t\f\v,;"'
_ENTRY = re.compile(
    r"(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?)"
    r'[\s,;:="]+(.*)',
    re.I | re.ASCII,
)
_ALIASES = {"xllcentre": "xllcenter", "yllcentre": "yllcenter", "nodata": "nodata_value"}
_BLANKS_SEPARATE = re.compile(r";|[^,\s]\s++[^,]")


def read_raster(
    path: PathLike,
    *,
    method: Literal["linear", "nearest"] = "linear",
    fill: Fill = None,
    anchor: Literal["corner", "center"] | None = None,
    nodata: float | Iterable[float] | None = None,
    decimal: Literal[".", ","] | None = None,
    band: int | str | None = None,
    crs: Any = None,
) -> Raster:
    """Read an ESRI ASCII grid or, with the extra [gis], GeoTIFF and GDAL's other local formats.

    A large file of those stays on the disk, and only the windows that are needed are read.

    Parameters
    ----------
    path : str or Path
    method, fill
        As for `Raster`.
    anchor : {"corner", "center"}, optional
        Overrules the header on which point of the lower left cell it gives. Pass "center" if it
        says ``xllcorner`` but the first value stands at that very point.
    nodata : float or list of float, optional
        Values that mean no data, besides the header's ``NODATA_value``.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if no number in the file settles it.
    band : int or str, optional
        The number of a band, from 1, or the name of a band or an array, if there are several.
    crs : str, int or pyproj.CRS, optional
        The system that the file is in, where it states none or a wrong one.

    Returns
    -------
    Raster
    """
    choice(anchor, "anchor", (None, "corner", "center"))
    choice(decimal, "decimal", (None, ".", ","))
    extra = [] if nodata is None else [number(code, "nodata") for code in listed(nodata)]
    if is_for_gdal(file := local_file(path, "raster")):
        if anchor or decimal:
            raise InputError(f"anchor and decimal are for ESRI ASCII grids, and {path} is not one.")
        return read_band(file, band, extra, crs, method=method, fill=fill)
    choice(band, "band of an ESRI ASCII grid", (None, 1))
    data = read_bytes(path, "raster", limit=_MAX_BYTES)
    name = os.fspath(path)
    lines = plain(decode(data, name)).split("\n")
    del data
    header, end = _read_header(lines, name)
    shape = header.size("nrows"), header.size("ncols")
    body = _find_body(lines, end, name, ncols=shape[1])
    mark: str = decimal or _find_decimal(header, body)
    values = body.values(shape, mark)

    codes = [header.number("nodata_value", mark, _DEFAULT_NODATA), *extra]
    values[has_code(values, codes)] = np.nan

    # Halving a lone row or column keeps its width known.
    for axis in np.flatnonzero(np.array(shape) == 1):
        values = values.repeat(2, axis=axis)
    x, y = header.centers("x", mark, anchor), header.centers("y", mark, anchor)
    try:
        return Raster(x, y[::-1], values, method=method, fill=fill, crs=crs or crs_beside(file))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


@dataclass(frozen=True)
class _Header:
    """The text of each entry, and the line that it is on."""

    name: str
    texts: dict[str, str]
    line_numbers: dict[str, int]

    def where(self, key: str) -> str:
        return f"{self.name}, line {self.line_numbers[key]}"

    def either(self, *keys: str) -> str:
        """Return the one of `keys` that the header has."""
        present = [key for key in keys if key in self.texts]
        if len(present) > 1:
            raise InputError(f"{self.name} has both {' and '.join(present)}. Keep one.")
        if not present:
            raise InputError(
                f"{self.name} has no {' or '.join(keys)} line. An ESRI ASCII grid starts with "
                "ncols, nrows, xllcorner, yllcorner and cellsize. For x, y, value rows use "
                "fv.read_points."
            )
        return present[0]

    def number(self, key: str, decimal: str, default: float | None = None) -> float:
        if default is not None and key not in self.texts:
            return default
        text = self.texts[self.either(key)]
        value = float(parse_numbers([text], decimal, lambda _: self.where(key))[0])
        if default is None and not abs(value) < LARGEST:
            raise InputError(f"{self.where(key)}: {key} cannot be {brief(text)}. Correct it.")
        return value

    def size(self, key: str) -> int:
        text = self.texts[self.either(key)]
        if not re.fullmatch(r"\+?\d{1,15}([.,]0{0,2}|[.,]0{4,})?", text, re.ASCII):
            raise InputError(f"{self.where(key)}: {key} must be plain digits, not {brief(text)}.")
        return count(int(re.split("[.,]", text)[0]), f"{self.where(key)}: {key}")

    def centers(self, axis: str, decimal: str, anchor: str | None) -> Floats:
        """Return where the columns or the rows stand, in rising order."""
        key = f"d{axis}" if f"d{axis}" in self.texts else "cellsize"
        if re.fullmatch(r"\S+\s+(?!0\d\d)[\d.]+", self.texts.get(key, "")):
            raise InputError(
                f"{self.where(key)}: {brief(self.texts[key])} could be one size or two. Write it "
                "with no blank, or on two lines as dx and dy."
            )
        step = number(self.number(key, decimal), f"{self.where(key)}: {key}", above=0)
        key = self.either(f"{axis}llcorner", f"{axis}llcenter")
        size = self.size("ncols" if axis == "x" else "nrows")
        steps = np.arange(size) if size > 1 else np.array([-0.25, 0.25])
        shift = 0.5 if (anchor or key).endswith("corner") else 0.0
        return self.number(key, decimal) + (steps + shift) * step


@dataclass(frozen=True)
class _Body:
    """The lines of values, with blanks between them."""

    name: str
    lines: list[str]
    line_numbers: list[int]

    def where(self, row: int) -> str:
        return f"{self.name}, line {self.line_numbers[row]}"

    def values(self, shape: tuple[int, int], decimal: str) -> Floats:
        """Return the grid. A row may be wrapped over several lines."""
        step = max(1, _BLOCK_SIZE // len(self.lines[0]))
        blocks = [self._block(row, step, decimal) for row in range(0, len(self.lines), step)]
        self._check_counts(np.concatenate([counts for _, counts in blocks]), *shape)
        return np.concatenate([values for values, _ in blocks]).reshape(shape)

    def _block(self, start: int, size: int, decimal: str) -> tuple[Floats, Indices]:
        """Return the values of some lines, and how many each has."""
        lines = self.lines[start : start + size]
        readable = with_points(lines, decimal)
        if (values := _load(readable)) is not None and len(values) == len(lines):
            return values.ravel(), np.full(len(lines), values.shape[1])
        counts = np.array([len(line.split()) for line in lines])
        if (values := _load([" ".join(readable)])) is not None:
            return values.ravel(), counts

        def where(index: int) -> str:
            return self.where(start + int(np.searchsorted(counts.cumsum(), index, side="right")))

        return parse_numbers(" ".join(lines).split(), decimal, where), counts

    def _check_counts(self, counts: Indices, nrows: int, ncols: int) -> None:
        total = int(counts.sum())
        wrapped = total == nrows * ncols and (counts[:-1] == counts.max()).all()
        by_rows = not wrapped and (len(counts) == nrows or np.median(counts) == ncols)
        if by_rows and (row := first(counts != ncols)) is not None:
            raise InputError(
                f"{self.where(row)} has {counts[row]:,} values, but ncols is {ncols:,}. "
                "Correct the line or the header, or export the grid again."
            )
        if total != nrows * ncols:
            raise InputError(
                f"{self.name} has {total:,} values, but its header promises {nrows:,} rows of "
                f"{ncols:,}. Correct the header, or export the grid again if it was cut short."
            )
        if nrows != ncols and min(nrows, ncols) > 1 and (counts == nrows).all() and ncols % nrows:
            raise InputError(
                f"{self.name} has {ncols:,} lines of {nrows:,} values, but ncols is {ncols:,} and "
                f"nrows is {nrows:,}. Swap them in the header, or write each row on one line."
            )


def _load(lines: list[str]) -> Floats | None:
    """Read at NumPy's speed, or return None if anything needs a closer look."""
    try:
        values = np.loadtxt(lines, comments=None, ndmin=2)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _read_header(lines: list[str], name: str) -> tuple[_Header, int]:
    """Return the header and the index of the line after it. A title may come first."""
    header, end = _Header(name, {}, {}), 0
    for index, line in enumerate(islice(lines, _MAX_HEADER_LINES)):
        line = line.strip(_PADDING)
        if entry := _ENTRY.fullmatch(line):
            key = _ALIASES.get(entry[1].lower(), entry[1].lower())
            if key in header.texts:
                raise InputError(f"{name}, line {index + 1}: {key} is given twice. Keep one.")
            header.texts[key] = entry[2].partition("#")[0].strip(_PADDING)
            header.line_numbers[key], end = index + 1, index + 1
        elif header.texts and line and not line.startswith("#"):
            word = line.split(maxsplit=1)[0] if line.strip() else ""
            if word.isalpha() and not is_missing(word) and not word.lower().startswith("inf"):
                raise InputError(
                    f"{name}, line {index + 1}: {brief(word)} is not part of an ESRI ASCII "
                    "header. Correct it, or remove the line."
                )
            break
    header.either("ncols")
    return header, end


def _find_body(lines: list[str], start: int, name: str, ncols: int) -> _Body:
    rows = [
        index
        for index in range(start, len(lines))
        if (text := lines[index].lstrip(_PADDING).strip()) and not text.startswith(("#", "```"))
    ]
    if not rows:
        raise InputError(f"{name} has a header but no values. Export the grid again.")
    body = [lines[index] for index in rows]
    # A grid that has been through a spreadsheet has its separators and quotes.
    opening = body[0].strip(_PADDING)
    marks = ';"'
    if ncols > 1 and opening.count(",") == ncols - 1 and not _BLANKS_SEPARATE.search(opening):
        marks += ","
    for mark in marks:
        body = [line.replace(mark, " ") for line in body]
    return _Body(name, body, [index + 1 for index in rows])


def _find_decimal(header: _Header, body: _Body) -> str:
    """Judge from the header and from the first lines that have each mark."""
    places = [(text, header.where(key)) for key, text in header.texts.items()]
    for mark in ".,":
        for row in islice((row for row, line in enumerate(body.lines) if mark in line), 3):
            where = body.where(row)
            places += [(word, where) for word in body.lines[row].split(maxsplit=5000)[:5000]]
    cells = [text for text, _ in places]
    return decimal_mark(cells, ".", lambda index: places[index][1])
