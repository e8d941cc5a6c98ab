"""How objects describe themselves, on a terminal and in a notebook."""

import reprlib
import sys
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from html import escape
from itertools import islice
from typing import Any

import numpy as np

_MOST_ITEMS = 8
_LINE = 100


def watched() -> bool:
    """Whether somebody is likely to be looking: on a terminal or in a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def html_table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A table for a notebook. Names are neither markup nor, between dollars, mathematics."""

    def cell(text: str) -> str:
        return (
            f'<td style="text-align:left"><code style="white-space:pre">{escape(text)}</code></td>'
        )

    body = "".join(f"<tr>{cell(name)}{cell(value)}</tr>" for name, value in rows)
    head = f'<tr><th colspan="2" style="text-align:left">{escape(title)}</th></tr>'
    return f"<table>{head}{body}</table>"


def span(values: Any) -> str:
    """The range of an array."""
    return f"{np.min(values):.4g} to {np.max(values):.4g}" if np.size(values) else "empty"


class Described:
    """Gives a dataclass a repr of the arguments that were set, with no arrays spelt out."""

    def __init_subclass__(cls) -> None:
        # @dataclass replaces a repr that is inherited, but not one in the class itself.
        if "__repr__" not in vars(cls):
            cls.__repr__ = Described.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        parts = [f"{name}={text}" for name, text in _arguments(self)]
        line = f"{type(self).__name__}({', '.join(parts)})"
        if len(line) <= _LINE:
            return line
        return "\n".join([f"{type(self).__name__}(", *(f"    {part}," for part in parts), ")"])

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, _arguments(self))


def _arguments(owner: Any) -> list[tuple[str, str]]:
    shown = (key for key in fields(owner) if key.init and key.repr and key.name[0] != "_")
    values = ((key, getattr(owner, key.name)) for key in shown)
    return [
        (key.name, _short(value))
        for key, value in values
        if _short(value) != _short(key.default)  # == is ambiguous for arrays
    ]


def _short(value: Any) -> str:
    if hasattr(type(value), "_headline"):
        return f"<{value._headline()}>"
    if isinstance(value, np.ndarray | np.generic):
        if value.size <= 4 or value.dtype.kind not in "biuf":
            return _short(value.tolist())
        return f"<array {value.shape}, {span(value)}>"
    if isinstance(value, Mapping):
        return "{" + _some((f"{k!r}: {_short(v)}" for k, v in value.items()), len(value)) + "}"
    if isinstance(value, list | tuple):
        items = _some(map(_short, value), len(value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    if is_dataclass(value) and hasattr(value.__repr__, "__wrapped__"):  # the generated one
        given = ", ".join(f"{name}={text}" for name, text in _arguments(value))
        return f"{type(value).__name__}({given})"
    if callable(value) and hasattr(value, "__name__"):
        return "<function>" if value.__name__ == "<lambda>" else f"<function {value.__name__}>"
    limits = reprlib.Repr()
    limits.maxstring = limits.maxother = _LINE
    return " ".join(limits.repr(value).splitlines())


def _some(items: Iterable[str], size: int) -> str:
    return ", ".join(islice(items, _MOST_ITEMS)) + f", ... {size:,} in all" * (size > _MOST_ITEMS)
