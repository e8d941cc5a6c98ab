"""The bytes of a mesh file, however it was encoded, and the names in it."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from fvkit.errors import InputError, MeshError
from fvkit.io._text import PathLike, decode, read_bytes


def plain_bytes(path: PathLike) -> bytes:
    """Return a file with one byte for each ASCII character and a line feed after each line.

    Most files are left as they are, since text and binary numbers may alternate in them.
    """
    data = read_bytes(path, "mesh").removeprefix(codecs.BOM_UTF8)
    head = data[:200]
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return decode(data).encode()
    wide = b"\0" in head[:2] and b"\1" not in head[:4]  # binary Medit starts with the integer 1
    if wide or (b"\r" in head and b"\n" not in data):
        with suppress(InputError):  # or else it is binary
            return decode(data).encode()
    return data


def beside(folder: Path, name: str) -> Path:
    """Return a file that another one names, which must not be on the network."""
    name = name.replace("\\", "/")
    if re.match(r"//|\w\w+://", name):
        raise MeshError(f"{name!r} is a network address, and is not fetched. Name a local copy.")
    return folder / name


def name_of(raw: bytes) -> str:
    """Return a name as its user would type it, or nothing if it cannot be a group's."""
    name = unicodedata.normalize("NFC", decode(raw.strip().strip(b'"'), "A name")).strip()
    return "" if name == "*" else name
