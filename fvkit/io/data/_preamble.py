"""Telling a table from what stands above it, and lining its header up with its rows."""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import TypeAlias

from fvkit.errors import InputError, warn
from fvkit.io.data._cells import BLANKS, is_data, is_value, split, uncommented
from fvkit.io.data._dates import DATE
from fvkit.io.data._numbers import is_number

# The cells of the opening lines that are not comments, by the index of the line.
Rows: TypeAlias = dict[int, list[str]]
# The number of cells in a row, and which of them have values, and whether those are dates.
_Form: TypeAlias = tuple[int, frozenset[tuple[int, bool]]]

_TABS = re.compile(r"\t[\t ]*")


def table_start(lines: list[str], rows: Rows, separator: str, wanted: Collection[str]) -> int:
    """Return the index of the line that follows a legend or a table of stations, or else 0.

    Such a preamble is followed by a header. It is shorter than the table, and its rows have
    another form; or else only that header has a `wanted` name.
    """
    valued = [index for index, row in rows.items() if any(map(is_value, row))]
    data = [index for index in valued if is_data(rows[index])]
    start, forms = 0, set()
    for before, index in pairwise(valued):
        forms.add(_form(rows[before]))
        between = [split(uncommented(line), separator) for line in lines[before + 1 : index][-6:]]
        if not between or not is_data(rows[index]):
            continue
        size, values = _form(rows[index])
        headers = [row for row in between if len(row) > max(values)[0] or separator == BLANKS]
        names = {name.casefold() for row in headers for name in row if name}
        if len(names) < 2:
            continue
        alike = any(v == values or (n == size and (v < values or v > values)) for n, v in forms)
        if not alike and 2 * data.index(index) <= len(data):
            start = before + 1
        elif names.intersection(wanted):
            above = {n.casefold() for a in lines[:before] for n in split(uncommented(a), separator)}
            start = before + 1 if names.intersection(wanted) - above else start
    return start


def name_row_labels(lines: list[str], rows: Rows, separator: str, name: str) -> None:
    """Name the column of row labels in `lines` and `rows`, where pandas or R leave it unnamed."""
    if len(rows) < 2:
        return
    (top, header), (second, row), *_ = rows.items()
    if not header or not row:
        return
    quoted = lines[second].startswith(f'"{row[0]}"') and lines[top].startswith('"')
    if not header[0] and all(map(str.isdigit, header[1:])) and len(header) == len(row) and row[0]:
        lines[top] = f"index{separator}{lines[top].partition(separator)[2]}"
    elif quoted and len(header) == len(row) - 1 and not any(map(is_value, header)):
        if is_data(row) and not re.fullmatch(r'"[^"]*"(?:.?"[^"]*")*.?', lines[second]):
            lines[top] = f'"index"{separator}{lines[top]}'
    elif header == list(map(str, range(len(header)))):
        below = [cell for cells in list(rows.values())[1:] for cell in cells]
        if DATE.fullmatch(row[0]):
            lines[top] = "date" + lines[top][1:]
        elif all("." in cell for cell in below) and any(
            len(c) > 9 or c[-2:] == ".0" for c in below
        ):
            warn(
                f"{name}, line {top + 1} is read as data, but looks like the numbers of the "
                f"columns. If it is, pass skip=[{top + 1}]."
            )
    rows[top] = split(lines[top], separator)


def padded_size(lines: list[str], rows: Rows, separator: str, name: str) -> int:
    """Return the number of columns if runs of tabs only line them up, or else 0.

    That is so if the header and the rows have as many filled cells, but in other places.
    """
    data = {index: row for index, row in rows.items() if is_data(row) and any(map(is_value, row))}
    if separator == BLANKS or not data:
        return 0
    first = next(iter(data))
    above = [index for index in range(first) if lines[index].strip()][-3:]
    named = {index: split(uncommented(lines[index]), separator) for index in above}
    top = max(named, key=lambda index: (len(_filled(named[index])), index), default=first)
    header = named[top] if len(_filled(named.get(top, []))) > 1 else data[first]
    places = _filled(header)
    complete = [row for row in data.values() if len(_filled(row)) == len(places)]
    shifted = 2 * len(complete) > len(data) and any(_filled(row) != places for row in complete)
    regular = all(len(row) == len(header) for row in data.values())
    if shifted and separator == "\t" and not regular:
        return len(places)
    # A gap in the header above values, while its last name stands above none.
    start = 0 if separator == "\t" and uncommented(lines[top]) != lines[top] else 1
    unnamed = [c for c in _filled(data[first]) if start <= c < places[-1] and c not in places]
    unnamed = [c for c in unnamed if is_number(data[first][c])] or unnamed
    stray = any(is_number(data[first][c]) for c in unnamed) and separator == "\t"
    ends = [cell for row in data.values() for cell in row[places[-1] :]]
    beyond = not any(map(is_value, ends)) if stray else not any(ends)
    if unnamed and beyond and header is not data[first] and (separator == "\t" or not regular):
        raise InputError(
            f"{name}, line {top + 1}: the names do not line up with the rows, since column "
            f'{unnamed[0]} has none. Pass separator=" " if the gap is only padding, or '
            f"skip=[{top + 1}] and the numbers of the columns."
        )
    return 0


def unpadded(line: str) -> str:
    """Return a line with one tab between its cells, and none after the mark of a comment."""
    line = line.strip()
    text = uncommented(line)
    return line.removesuffix(text) + _TABS.sub("\t", text.strip())


def _filled(row: list[str]) -> list[int]:
    return [column for column, cell in enumerate(row) if cell]


def _form(row: list[str]) -> _Form:
    values = ((c, bool(DATE.fullmatch(cell))) for c, cell in enumerate(row) if is_value(cell))
    return len(row), frozenset(values)
