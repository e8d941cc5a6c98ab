"""Keeping GDAL to local files, and the .prj files that lie beside others."""

import os
import re
from contextlib import suppress
from pathlib import Path

from fvkit.errors import FvkitError, InputError, required
from fvkit.io._text import PathLike, decode, read_bytes, readable
from fvkit.mesh._crs import checked_crs

_MAX_BYTES = 2**42
_MAX_PRJ_BYTES = 2**20
_NOT_LOCAL = re.compile(r"[\w+]{2,}:/|/vsi\w+[/?]", re.ASCII)
NOT_FETCHED = "fvkit reads local files only, and fetches nothing."


def local_file(path: PathLike, kind: str) -> Path:
    """Return the absolute path of a regular file, which no library can take for an address."""
    if isinstance(path, str | os.PathLike) and _NOT_LOCAL.match(name := os.fspath(path)):
        raise InputError(f"{name!r} is an address, not a file. {NOT_FETCHED} Download it first.")
    return readable(path, kind, _MAX_BYTES).absolute()


def head_of(file: Path, size: int = 4096) -> bytes:
    """The first bytes of a file."""
    with file.open("rb") as stream:
        return stream.read(size)


def sibling(file: Path, suffix: str) -> Path | None:
    """The file that has the same stem and another suffix, in either case."""
    candidates = (file.with_suffix(spelling) for spelling in (suffix, suffix.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def crs_beside(file: Path) -> str | None:
    """The system in a .prj file, if there is one and the libraries that read it are installed."""
    if (prj := sibling(file, ".prj")) is None:
        return None
    with suppress(FvkitError):
        text = decode(read_bytes(prj, "projection", limit=_MAX_PRJ_BYTES)).strip()
        return _from_arcinfo(text) if text.lower().startswith("projection") else checked_crs(text)
    return None


def _from_arcinfo(text: str) -> str | None:
    """GDAL reads the old form of keywords only beside a grid, so it is given one of one cell."""
    rasterio = required("rasterio", "A .prj file", "gis")
    grid = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n"
    folder = os.urandom(8).hex()
    with (
        rasterio.MemoryFile(text.encode(), dirname=folder, filename="grid.prj"),
        rasterio.MemoryFile(grid, dirname=folder, filename="grid.asc") as memory,
        memory.open(driver="AAIGrid") as dataset,
    ):
        return checked_crs(dataset.crs or None)
