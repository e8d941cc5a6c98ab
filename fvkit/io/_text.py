"""The one place where input files become bytes, and bytes become text."""

import codecs
import os
import stat
from pathlib import Path
from typing import TypeAlias

from fvkit._arguments import brief
from fvkit.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 4 * 2**30

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Which of the first four bytes are zero, when wide text without a mark starts in ASCII.
_ZERO_PATTERNS: dict[tuple[int, ...], str] = {
    (1, 2, 3): "utf-32-le",
    (0, 1, 2): "utf-32-be",
    (1, 3): "utf-16-le",
    (0, 2): "utf-16-be",
}
_BINARY_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    (b"\xfd7zXZ", b"7z\xbc\xaf", b"(\xb5/\xfd", b"BZh91AY"): "an archive. Unpack it first",
    (b"PAR1\x15", b"ARROW1\0"): "a Parquet or Arrow table. Save it as CSV",
    b"\x93NUMPY": "a NumPy array. Load it with numpy.load",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    (b"II*\0", b"MM\0*", b"II+\0"): "a TIFF image. Read it with fv.read_raster",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): "HDF5 or netCDF. Read it with fv.read_raster or xarray",
}
# Windows-1252 as browsers read it: its five unassigned bytes keep their Latin-1 meaning.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def read_bytes(path: PathLike, kind: str, *, limit: int = MAX_BYTES) -> bytes:
    """Return the contents of a file. `kind`, such as "mesh", names it in messages."""
    file = readable(path, kind, limit)
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"{_cannot(path, kind)}: {error.strerror or error}.") from None


def readable(path: PathLike, kind: str, limit: int = MAX_BYTES) -> Path:
    """Check that `path` names a regular file of at most `limit` bytes, which can be opened."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path of a {kind} file must be a str or a Path, not {brief(path)}.")
    cannot = _cannot(path, kind)
    try:
        file = Path(path).expanduser()
        status = file.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= limit:
            file.open("rb").close()
            return file
    except FileNotFoundError:
        where = "" if file.is_absolute() else f" The working folder is {Path.cwd()}."
        raise InputError(f"{cannot}: there is no such file.{where}") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{cannot}: {getattr(error, 'strerror', None) or error}.") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{cannot}: it is a folder. Name a file in it.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{cannot}: it is a pipe or a device. Save the data to a file first.")
    raise InputError(
        f"{cannot}: it has {status.st_size:,} bytes and the limit is {limit:,}. Crop or coarsen it."
    )


def _cannot(path: PathLike, kind: str) -> str:
    return f"Cannot read the {kind} file {os.fspath(path)!r}"


def decode(data: bytes, name: PathLike = "The file", encoding: str | None = None) -> str:
    """Return `data` as text with no byte-order mark, in which a line feed ends each line.

    A byte-order mark settles the encoding, then `encoding`. Otherwise it is UTF-16 or UTF-32 if
    it starts like them, UTF-8 if it is valid as such, and Windows-1252 if not. That last choice
    can misspell a name, but it cannot change a number. `name` stands for the file in messages.
    """
    for signatures, advice in _BINARY_FORMATS.items():
        if data.startswith(signatures):
            raise InputError(f"{name} is not text but {advice}.")
    text = _characters(data, name, encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name} is not plain text: line {line} has a zero byte. Save it as text, or if it is "
            "UTF-16, as UTF-8."
        )
    if "\r" in text:
        # The first is what comes of translating Windows line endings twice.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joining files leaves marks in the middle, and old DOS programs end with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _characters(data: bytes, name: PathLike, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    zeros = tuple(index for index, byte in enumerate(data[:4]) if byte == 0)
    known = marked or encoding or _ZERO_PATTERNS.get(zeros)
    try:
        return data.decode(known or "utf-8")
    except UnicodeError as error:
        if known is None:
            return codecs.charmap_decode(data, "strict", _WESTERN)[0]
        raise InputError(
            f"{name} is not valid {known} text ({error}). Save it again as UTF-8."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding must name a text encoding, such as 'cp1251', not {brief(encoding)}."
        ) from None
