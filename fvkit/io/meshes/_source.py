"""The bytes of a mesh file, however it was encoded, and the names in it."""

import codecs
import unicodedata

from fvkit.io._text import PathLike, decode, read_bytes


def plain_bytes(path: PathLike) -> bytes:
    """Return a file with one byte for each ASCII character and a line feed after each line.

    Most files are left as they are, since text and binary numbers may alternate in them.
    """
    data = read_bytes(path, "mesh").removeprefix(codecs.BOM_UTF8)
    head = data[:200]
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or (
        b"\0" in head[:2] and b"\1" not in head[:4]  # binary Medit starts with the integer 1
    )
    if wide or (b"\r" in head and b"\n" not in data):
        return decode(data).encode()
    return data


def name_of(raw: bytes) -> str:
    """Return a name as its user would type it, or nothing if it cannot be a group's."""
    name = unicodedata.normalize("NFC", decode(raw.strip().strip(b'"'), "A name")).strip()
    return "" if name == "*" else name
