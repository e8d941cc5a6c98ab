"""Choosing the columns of a table."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from fvkit._arguments import brief, listing, unknown_name
from fvkit.errors import InputError
from fvkit.io.data._numbers import is_number, plain, whole
from fvkit.io.data._table import Table

Column: TypeAlias = str | int | None

_UNIT = re.compile(r"(?:[(\[]|, ).*")
_IDENTIFIER = re.compile(
    r"|#|n°|unnamed: 0|row|record|cycle|scan|sample|stn|station|site|fid|objectid"
    r"|(?:.*[ _])?(?:id|no|nr|number|index|idx|step|iteration)\.?"
)


def find_column(table: Table, key: Any, option: str) -> int:
    """Return the column with a number or a name. Letter case and the unit need not be given."""
    columns = range(table.size)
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
    exact = [c for c in among if is_called(table, c, names)]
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


def value_column(table: Table, used: Collection[int]) -> int:
    """Return the one column that is left for the values."""
    # A gauge's column may open with more words, such as Ice, than numbers.
    mixed = [
        c for c in range(table.size) if table.labels(c) and any(map(is_number, table.opening(c)))
    ]
    left = sorted({*table.numeric, *mixed}.difference(used))
    measured = [c for c in left if not is_identifier(table, c)]
    others = [c for c in left if not counts_rows(table, c)]
    return only(table, measured or others, "the values", "column")


def is_called(table: Table, column: int, names: Collection[str]) -> bool:
    """Tell whether a column has one of `names`, apart from its unit."""
    return any(_stem(label) in names for label in table.labels(column))


def whole_numbers(table: Table, column: int) -> list[int]:
    """Return the numbers that open a column, or none if it has other cells too."""
    cells = [whole(cell).removesuffix(")") for cell in table.opening(column) if cell]
    return list(map(int, cells)) if all(re.fullmatch("[0-9]{1,18}", c) for c in cells) else []


def counts_rows(table: Table, column: int) -> bool:
    """Tell whether a column mostly goes up by one from row to row."""
    steps = [b - a for a, b in pairwise(whole_numbers(table, column))]
    return 2 * steps.count(1) > len(steps)


def is_identifier(table: Table, column: int) -> bool:
    """Tell whether a column has the number of a station or a row, by its name and its cells."""
    labels = table.labels(column) or ([""] if table.header and column == 0 else [])
    called = any(_IDENTIFIER.fullmatch(_folded(label)) for label in labels)
    numbers = whole_numbers(table, column) if called else []
    return bool(numbers) and numbers == sorted(numbers)


def _folded(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _stem(label: str) -> str:
    return _UNIT.sub("", _folded(label)).strip()
