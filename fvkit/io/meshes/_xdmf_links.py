"""XDMF's two kinds of link, XInclude and Reference, with the part of XPath that writers use."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from xml.etree.ElementTree import Element

from fvkit.errors import MeshError
from fvkit.io._text import decode, read_bytes
from fvkit.io.meshes._source import beside
from fvkit.io.meshes._xml import own_text, parse

_STEP = re.compile(r"""(//?)(\w+|\*)((?:\[(?:"[^"]*"|'[^']*'|[^]"'])*\])*)""")
_PREDICATE = re.compile(r"""\[\s*((?:"[^"]*"|'[^']*'|[^]"'])*?)\s*\]""")
_TEST = re.compile(r"""self::(\w+)|@(\w+)\s*=\s*(["'])(.*?)\3""")
_MOST_LINKS = 20  # in a chain, beyond which it is taken for a circle


class Document:
    """An XDMF file and those that it includes. A link is followed only once it is needed."""

    def __init__(self, data: bytes, path: Path) -> None:
        self._tops: dict[Path, Element] = {}  # each above the root of its file, as in XPath
        self._homes: dict[Element, Path] = {}
        self._included: dict[Element, list[Element]] = {}
        self._path = path
        self.root = self._load(path, data)[0]

    def children(self, parent: Element, tag: str) -> Iterator[Element]:
        """The children with a tag, each replaced by whatever it stands for."""
        return (self._referred(item) for item in self._expanded(parent) if item.tag == tag)

    def child(self, parent: Element, tag: str) -> Element:
        if (found := next(self.children(parent, tag), None)) is None:
            raise MeshError(f"<{parent.tag}> has no <{tag}>, so the file holds no whole mesh.")
        return found

    def text(self, item: Element) -> str:
        """The text of an element, with that of the files that it includes as text."""
        parts = [item.text or ""]
        for inner in item:
            if inner.get("parse") == "text":
                parts.append(decode(read_bytes(self.file(inner, inner.get("href", "")), "data")))
            parts.append(inner.tail or "")
        return "".join(parts)

    def file(self, element: Element, name: str) -> Path:
        """Find a file beside the one that holds `element`, or else beside the main one."""
        near = beside(self._homes[element].parent, name)
        return near if near.exists() else beside(self._path.parent, name)

    def _load(self, path: Path, data: bytes | None = None) -> Element:
        if path not in self._tops:
            self._tops[path] = Element("")
            self._tops[path].append(parse(read_bytes(path, "XDMF") if data is None else data))
            self._homes |= dict.fromkeys(self._tops[path].iter(), path)
        return self._tops[path]

    def _expanded(self, items: Iterable[Element], depth: int = 0) -> Iterator[Element]:
        if depth > _MOST_LINKS:
            raise MeshError("An <xi:include> leads back to itself.")
        for item in items:
            if not item.tag.endswith("}include"):
                yield item
            elif item.get("parse") != "text":
                if item not in self._included:
                    found = self._expanded(self._pointed_at(item), depth + 1)
                    self._included[item] = list(dict.fromkeys(found))
                yield from self._included[item]

    def _pointed_at(self, include: Element) -> list[Element]:
        name, pointer = include.get("href"), include.get("xpointer", "/*").strip()
        top = self._load(self.file(include, name) if name else self._homes[include])
        if pointer.startswith("element("):
            pointer = re.sub(r"\d+", r"*[\g<0>]", pointer)
        return _select(top, re.sub(r"^\w+\((.*)\)$", r"\1", pointer).strip(), iter)

    def _referred(self, item: Element) -> Element:
        for _ in range(_MOST_LINKS):
            if not (path := item.get("Reference")):
                return item
            path = own_text(item) if path.upper() == "XML" else path
            item = _select(self._tops[self._path], path.strip(), self._expanded)[0]
        raise MeshError(f"The reference {path!r} leads back to itself.")


def _select(
    top: Element, path: str, below: Callable[[Element], Iterable[Element]]
) -> list[Element]:
    """Evaluate an absolute path. ElementTree has no `self::`, and counts positions otherwise."""
    found, steps = [top], _STEP.findall(path)
    if not steps or "".join(chain(*steps)) != path:
        raise _not_read(path)
    for axis, tag, predicates in steps:
        parents = found if axis == "/" else chain(*(element.iter() for element in found))
        groups = [[item for item in below(each) if tag in ("*", item.tag)] for each in parents]
        for predicate in _PREDICATE.findall(predicates):
            groups = [_filtered(group, predicate) for group in groups if group]
        found = list(dict.fromkeys(chain(*groups)))
    if not found:
        raise MeshError(f"The link to {path!r} matches no element.")
    return found


def _filtered(items: list[Element], predicate: str) -> list[Element]:
    if predicate == "last()":
        return items[-1:]
    if predicate.isdecimal():
        return items[int(predicate) - 1 : int(predicate)]
    joints = set(_TEST.sub(" ", predicate).split())
    if joints not in (set(), {"and"}, {"or"}):
        raise _not_read(f"[{predicate}]")
    tests, rule = _TEST.findall(predicate), any if joints == {"or"} else all
    return [
        item
        for item in items
        if rule(item.tag == tag if tag else item.get(key) == text for tag, key, _, text in tests)
    ]


def _not_read(path: str) -> MeshError:
    return MeshError(f"The XPath {path!r} is not read. Save the mesh as .vtu.")
