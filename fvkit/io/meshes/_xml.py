"""What the two XML formats share."""

import re
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

from numpy.typing import NDArray

from fvkit.errors import MeshError, check_memory
from fvkit.io._text import decode
from fvkit.io.meshes._cursor import REMEDY, Cursor


def parse(data: bytes) -> Element:
    """Parse XML. External entities are never fetched."""
    with suppress(ParseError, LookupError, ValueError):
        return fromstring(data)
    try:  # it may not be in the encoding that it declares
        return fromstring(decode(data).lstrip())
    except ParseError as error:
        check_memory(error, "parsing XML")
        if re.search(rb"<!ENTITY\s+\S+\s+(SYSTEM|PUBLIC)", data):
            raise MeshError("External XML entities are not read. Use <xi:include>.") from None
        raise MeshError(f"The XML is not valid: {error}. {REMEDY}") from None


def child(parent: Element, path: str) -> Element:
    """Find an element that must be there."""
    found = parent.find(path)
    if found is None:
        raise MeshError(f"<{parent.tag}> has no {path}. {REMEDY}")
    return found


def sizes(element: Element, name: str, default: str = "") -> list[int]:
    """Read an attribute that holds one count or several."""
    words = element.get(name, default).split()
    if not words or not all(word.isdecimal() and len(word) < 19 for word in words):
        raise MeshError(f"<{element.tag}> needs whole numbers for {name}. {REMEDY}")
    return list(map(int, words))


def text_numbers(element: Element, whole: bool, text: str | None = None) -> NDArray[Any]:
    """Read all the numbers that an element holds as text."""
    cursor = Cursor((own_text(element) if text is None else text).encode())
    try:
        return cursor.numbers(cursor.words_before(len(cursor.data)), "i8" if whole else "f8")
    except MeshError as error:
        raise MeshError(f"In <{element.tag}> {element.get('Name', '')!r}: {error}") from None


def own_text(element: Element) -> str:
    """The text of an element without that of its children."""
    return "".join(filter(None, [element.text, *(inner.tail for inner in element)]))
