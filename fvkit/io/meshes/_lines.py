"""Tables of numbers in the text files of river and coastal models, and strings of nodes."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit.errors import MeshError
from fvkit.io.meshes._cursor import REMEDY, shown
from fvkit.mesh._elements.elements import Group

_PLAIN = bytes.maketrans(b"dD,", b"ee ")  # as Fortran reads and writes numbers


def columns_of(lines: Sequence[bytes], count: int, what: str) -> Floats:
    """Return the first `count` numbers of each line. Whatever follows them is a comment."""
    if not lines:
        return np.empty((0, count))
    plain = b"\n".join(lines).translate(_PLAIN).replace(b"!", b" !").splitlines()
    try:
        table = np.loadtxt(plain, usecols=range(count), comments=None, ndmin=2, encoding="latin-1")
    except ValueError:
        table = np.empty((0, count))
    if len(table) != len(lines):
        pairs = zip(lines, plain, strict=False)
        line = next((line for line, text in pairs if not _starts_with(text, count)), b"")
        raise MeshError(
            f"{what} needs {count} number{'s' * (count > 1)}, but one has {shown(line.strip())}. "
            + REMEDY
        )
    return table


def string_groups(
    strings: Iterable[tuple[str, Indices]], start: int
) -> tuple[list[Indices], list[Group]]:
    """Return the lines along strings of nodes, and their groups as elements from `start` on."""
    named = [(name, np.column_stack([nodes[:-1], nodes[1:]])) for name, nodes in strings]
    named = [(name, ends[ends[:, 0] != ends[:, 1]]) for name, ends in named]
    starts = accumulate((len(ends) for _, ends in named), initial=start)
    groups: list[Group] = [
        (name, at + np.arange(len(ends))) for (name, ends), at in zip(named, starts, strict=False)
    ]
    return [ends for _, ends in named], groups


def _starts_with(line: bytes, count: int) -> bool:
    try:
        return len([float(word) for word in line.split()[:count]]) == count
    except ValueError:
        return False
