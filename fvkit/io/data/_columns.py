"""Choosing the columns of a table, and the rows that have values in them."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, brief, listing, number, unknown_name
from fvkit.errors import InputError
from fvkit.io.data._numbers import plain, warn_of_nodata
from fvkit.io.data._table import Table

Column: TypeAlias = str | int | None

_UNIT = re.compile(r"[(\[].*")


def find_column(table: Table, key: Any, option: str) -> int:
    """Return the column with a number or a name. Letter case and the unit need not be given."""
    columns = range(max(table.width, *map(len, table.header), 0))
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if 0 <= int(key) < len(columns):
            return int(key)
        raise InputError(f"{option}={key}, but {table.name} has columns 0 to {columns[-1]}.")
    if not isinstance(key, str):
        raise InputError(f"{option} must be a column's name or number, not {brief(key)}.")
    spellings = [[*table.labels(c), " ".join(table.labels(c))] for c in columns]
    wanted = plain(key).strip()
    for simplify, target in ((str, wanted), (_folded, _folded(wanted)), (_stem, _folded(wanted))):
        found = [c for c in columns if target and target in map(simplify, spellings[c])]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{option}={key!r} fits columns {listing(found)} of {table.name}. Give the number."
            )
    if not table.header:
        raise InputError(
            f"{option}={key!r}, but {table.name} has no header with a name for each column. Give "
            f"the column's number, from 0 to {columns[-1]}."
        )
    titles = [str(table.title(column)) for column in columns if table.labels(column)]
    advice = "" if "".join(titles).isascii() else " If they look garbled, pass encoding=."
    raise InputError(f"{option}: in {table.name} {unknown_name(key, 'column', titles)}{advice}")


def named(table: Table, names: Collection[str], among: Sequence[int]) -> list[int]:
    """Return the columns that have one of `names`, or failing that, such a word in their name."""
    exact = [c for c in among if any(_stem(label) in names for label in table.labels(c))]
    return exact or [
        column
        for column in among
        for label in table.labels(column)
        if any(word in names for word in re.findall(r"[^\W_]+", _stem(label)))
    ]


def only(table: Table, candidates: Sequence[int], role: str, option: str) -> int:
    """Return the one candidate for a role, or ask the user to choose."""
    if len(set(candidates)) == 1:
        return candidates[0]
    titles = table.titles(candidates or table.numeric)
    if candidates:
        raise InputError(f"{table.name}: {role} could be in {titles}. Choose with {option}=.")
    raise InputError(
        f"{table.name} has no column left for {role}; those with numbers are {titles}. Add it, "
        f"or choose one with {option}=."
    )


def complete_rows(table: Table, data: Floats, columns: Sequence[int], missing: Any) -> Indices:
    """Return the rows of the table to keep. `data` has the `columns`, with the values last."""
    gaps = np.isnan(data)
    if not isinstance(missing, str):
        gaps[-1] |= data[-1] == number(missing, "missing")
    elif missing == "error":
        for row, index in np.argwhere(gaps.T)[:1]:
            raise InputError(
                f"{table.where(row, columns[index])}: the value is missing in "
                f'{brief(table.lines[row])}. Fill it in, or pass missing="skip" to drop such rows.'
            )
    elif missing != "skip":
        raise InputError(f'missing must be "error", "skip" or a number, not {brief(missing)}.')
    rows = np.flatnonzero(~gaps.any(axis=0))
    if not len(rows):
        raise InputError(f"{table.name} has no row with a value in {table.title(columns[-1])!r}.")
    warn_of_nodata(data[-1, rows], table.name, "missing")
    return rows


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _stem(label: str) -> str:
    return _UNIT.sub("", _folded(label)).strip()
