"""The syntax of Abaqus input: keyword lines with options, the rows below them, and includes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import Cursor
from fvkit.io.meshes._source import beside, name_of, plain_bytes

_MOST_INCLUDES = 200
_KEYWORD_LINE = re.compile(rb"\*((?:[^\n]*,[ \t\r]*\n(?=[ \t]*[A-Za-z]+[ \t]*=))*[^\n]*)")
_ITEM = re.compile(rb'(?:"[^"]*"|[^,\n])+')


@dataclass(frozen=True)
class Card:
    """A keyword line and its data."""

    keyword: str  # in capitals, as are the names of the options
    options: dict[str, str]
    rows: bytes
    line: int

    def numbers(self) -> Cursor:
        return Cursor(self.rows.replace(b",", b" "))

    def words(self) -> list[str]:
        return [name for item in _ITEM.findall(self.rows) if (name := name_of(item))]

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise MeshError(f"{name}= is missing.")
        return self.options[name]


def read_cards(data: bytes, folder: Path) -> list[Card]:
    """Split a file into cards, with the text of the files that it includes."""
    return list(_cards(_expanded(data, folder, count(1))))


def _expanded(data: bytes, folder: Path, counter: Iterator[int]) -> bytes:
    def contents(match: re.Match[bytes]) -> bytes:
        keyword, options = _parsed(match[1])
        if keyword not in ("INCLUDE", "NODE", "ELEMENT") or "INPUT" not in options:
            return match[0]
        if next(counter) > _MOST_INCLUDES:
            raise MeshError(f"More than {_MOST_INCLUDES} files are included, or one by itself.")
        included = plain_bytes(beside(folder, options["INPUT"]))
        kept = b"" if keyword == "INCLUDE" else match[0] + b"\n"
        return kept + _expanded(included, folder, counter)

    return _KEYWORD_LINE.sub(contents, re.sub(rb"\*\*[^\n]*", b"", data))


def _cards(data: bytes) -> Iterator[Card]:
    _, *parts = _KEYWORD_LINE.split(data)
    line = data.count(b"\n", 0, data.find(b"*")) + 1
    for header, rows in zip(parts[::2], parts[1::2], strict=True):
        yield Card(*_parsed(header), rows.partition(b"\n")[2], line)
        line += header.count(b"\n") + rows.count(b"\n")


def _parsed(header: bytes) -> tuple[str, dict[str, str]]:
    keyword, *items = _ITEM.findall(header) or [b""]
    pairs = (item.partition(b"=") for item in items)
    options = {name_of(key).upper(): name_of(value) for key, _, value in pairs}
    return " ".join(name_of(keyword).upper().split()), options
