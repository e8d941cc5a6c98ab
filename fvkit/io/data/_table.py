"""A table in a text file, and the reading of its columns."""

import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, brief, choice, count, listing
from fvkit.errors import InputError
from fvkit.io._text import PathLike, decode, read_bytes
from fvkit.io.data import _layout, _preamble
from fvkit.io.data._cells import (
    BLANKS,
    COMMENT,
    PADDING,
    has_digit,
    is_data,
    is_value,
    looks_numeric,
    split,
    trimmed,
    uncommented,
)
from fvkit.io.data._numbers import (
    decimal_mark,
    is_missing,
    number_or_gap,
    parse_numbers,
    plain,
    proven_mark,
    with_points,
)

_MAX_BYTES = 2**30
_MAX_LINE = 2**20
# The layout is judged from the opening lines, up to this many lines and characters.
_OPENING_LINES, _OPENING_SIZE = 2000, 2**18
_SEPARATOR_LINE = re.compile(r'\s*"?sep=([^\w\n."+-])"?\n', re.I)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *+"[^"]*+$')
SKIP = "Correct it, or leave the line out with skip=."


@dataclass(frozen=True)
class Table:
    """The data rows of a file, still as text, with what is known of their layout."""

    name: str
    lines: list[str]
    line_numbers: Indices
    separator: str
    header: list[list[str]]
    sample: list[list[str]]
    numeric: list[int]
    padded_size: int  # the number of columns, if runs of tabs lined them up

    @property
    def width(self) -> int:
        """The number of cells that every row must have. Remarks may follow."""
        return self.numeric[-1] + 1

    @cached_property
    def size(self) -> int:
        """The number of columns, with those of words."""
        return max(self.width, len(self.sample[0]), *map(len, self.header))

    def where(self, row: int, column: int | None = None) -> str:
        """Name a row or a cell for a message."""
        line = f"{self.name}, line {self.line_numbers[row]}"
        return line if column is None else f"{line}, column {self.title(column)!r}"

    def labels(self, column: int) -> list[str]:
        """Return what the header rows say above a column."""
        return [row[column] for row in self.header if column < len(row) and row[column]]

    def title(self, column: int) -> str | int:
        """Return what a user can call a column."""
        return " ".join(self.labels(column)) or column

    def titles(self, columns: Sequence[int]) -> str:
        """List some columns for a message."""
        more = f" and {len(columns) - 20:,} more" if len(columns) > 20 else ""
        return listing(map(self.title, columns[:20])) + more

    def opening(self, column: int) -> list[str]:
        """Return the cells of a column in the opening rows."""
        return [row[column] if column < len(row) else "" for row in self.sample]

    def texts(self, column: int) -> list[str]:
        """Return the cells of a column."""
        return [row[column] if column < len(row) else "" for row in self._rows]

    def numbers(
        self,
        columns: Sequence[int],
        decimal: str | None,
        values: Callable[["Table", int], list[str]],
    ) -> Floats:
        """Return some columns as an array with a row for each, and NaN for missing values.

        `values` gives the cells of the last column, should they not all be plain numbers.
        """
        choice(decimal, "decimal", (None, ".", ","))
        numbers = self._plain_numbers(columns, decimal)
        if numbers is not None:
            return numbers
        cells = list(chain(*map(self.texts, columns[:-1]), values(self, columns[-1])))

        def where(index: int) -> str:
            return self.where(index % len(self.lines), columns[index // len(self.lines)])

        decimal = decimal or decimal_mark(cells, self._presumed_mark(columns), where)
        return parse_numbers(cells, decimal, where, SKIP).reshape(len(columns), -1)

    def _plain_numbers(self, columns: Sequence[int], decimal: str | None) -> Floats | None:
        """Read at NumPy's speed, or return None if anything needs a closer look."""
        decimal = decimal or self._presumed_mark(columns)
        size = len(self.sample[0])
        if decimal is None or decimal == self.separator or size <= max(*columns, *self.numeric):
            return None
        if any(map(looks_numeric, self.sample[0][self._named_width :])):
            return None
        rows = self._load(with_points(self.lines, decimal), columns, size)
        if rows is None:
            return None
        numbers = np.array([rows[f"f{column}"] for column in columns])
        spare = (rows[f"f{column}"] for column in range(self._named_width, size))
        if len(rows) != len(self.lines) or any((cells != "").any() for cells in spare):
            return None
        # NumPy splits a date from its time, and would count the later columns wrongly.
        shifted = self.separator == BLANKS and any(" " in cell for cell in self.sample[0])
        return None if shifted or np.isinf(numbers).any() else numbers

    def _load(self, lines: list[str], columns: Sequence[int], size: int) -> NDArray[Any] | None:
        # A field for every column makes NumPy check the length of every row.
        fields = [(f"f{c}", "f8" if c in columns else "U1") for c in range(size)]
        forgiving: dict[int | str, Any] = dict.fromkeys(columns, number_or_gap)
        for converters in (None, forgiving):
            with suppress(ValueError):
                return np.loadtxt(
                    lines,
                    dtype=fields,
                    delimiter=None if self.separator == BLANKS else self.separator,
                    converters=converters,
                    comments=None,
                    quotechar='"',
                    ndmin=1,
                )
        return None

    def _presumed_mark(self, columns: Sequence[int]) -> str | None:
        """Return the decimal mark that the opening rows show, or that the separator implies."""
        ordered = [*columns, *self.numeric]
        cells = [[row[c] for row in self.sample if c < len(row)] for c in ordered]
        if mark := proven_mark(chain.from_iterable(cells)):
            return mark
        if self.separator == "\t":
            # 998 above 1.002 is how a spreadsheet with decimal commas shows whole numbers.
            mixed = any(len({"." in cell for cell in column if cell}) > 1 for column in cells)
            return None if mixed else "."
        integers = not any("." in line or "," in line for line in self.lines)
        return "." if self.separator != ";" or integers else None

    @property
    def _named_width(self) -> int:
        return max([self.width, *(len(trimmed(row)) for row in self.header)])

    @cached_property
    def _rows(self) -> list[tuple[str, ...]]:
        # Tuples of strings, because the garbage collector soon stops visiting them.
        rows = [tuple(split(line, self.separator)) for line in self.lines]
        least, most = max(self.width, self.padded_size), self._named_width
        for index, row in enumerate(rows):
            if len(row) < least or (len(row) > most and any(map(looks_numeric, row[most:]))):
                raise InputError(
                    f"{self.where(index)}: {brief(self.lines[index])} has {len(row)} cells between "
                    f"{self.separator!r}, but the table has {most} columns. {SKIP}"
                )
        if self.separator == BLANKS:
            self._refuse_gaps(rows)
        return rows

    def _refuse_gaps(self, rows: list[tuple[str, ...]]) -> None:
        """Between blanks, an empty cell moves the later ones left, unless the rows line up."""
        size = self._named_width
        full = next((i for i, row in enumerate(rows) if len(row) == size), None)
        if full is None or size == self.width or not is_value(rows[full][-1]):
            return
        places = [word.span() for word in re.finditer(r"\S+", self.lines[full])]
        for index in (index for index, row in enumerate(rows) if len(row) < size):
            words = zip(re.finditer(r"\S+", self.lines[index]), places, strict=False)
            if not all(word.start() < end and start < word.end() for word, (start, end) in words):
                raise InputError(
                    f"{self.where(index)}: {brief(self.lines[index])} has {len(rows[index])} of "
                    f"{size} cells, and it is not clear which are empty. Write NaN in those, or "
                    "leave the line out with skip=."
                )


def read_table(
    path: PathLike, kind: str, separator: str | None, skip: Any, encoding: str | None, key: Any
) -> Table:
    """Find the table in a file. `kind` names the file in messages, and `key` a column of it."""
    data = read_bytes(path, kind, limit=_MAX_BYTES)
    name = os.fspath(path)
    text = plain(decode(data, name, encoding))
    declared = _SEPARATOR_LINE.match(text)
    lines = text.split("\n")
    for number in [*_checked_skip(skip), *([1] if declared else [])]:
        lines[number - 1 : number] = [""]
    kept = _content(lines, name)
    sizes = np.cumsum([len(lines[index]) for index in kept[:_OPENING_LINES]])
    opening = [lines[index] for index in kept[: max(8, int(sizes.searchsorted(_OPENING_SIZE)))]]
    separator = _checked_separator(separator or (declared and declared[1]), opening)
    cells = {index: split(line, separator) for index, line in zip(kept, opening, strict=False)}
    padded_size = _tidy(lines, cells, separator, key, name)
    kept = kept[bisect_left(kept, next(iter(cells), 0)) :]
    opening, rows = [lines[index] for index in cells], list(cells.values())
    data_rows = [row for row in rows if is_data(row) and any(map(is_value, row))]
    # The later rows are the judge, because a preamble may hold numbers too.
    typical = data_rows[len(data_rows) // 3 :]
    numeric = _layout.numeric_columns(typical) if typical else []
    full = [index for index, row in enumerate(rows) if _layout.is_full_row(row, numeric)]
    if len(numeric) < 2 or not full:
        found = f"line {kept[len(rows) - 1] + 1} is {brief(opening[-1])}" if rows else "it is empty"
        raise InputError(
            f"{name} has no table with two or more columns of numbers: {found}. Save the data as "
            "CSV, or name its separator=."
        )
    first = _first_row(rows, opening, full[0], numeric, separator)
    header = _header(lines, kept[first], separator, numeric[-1] + 1, rows[full[0]], name)
    body = kept[first:]
    while _is_note(split(lines[body[-1]], separator)):
        body.pop()
    return Table(
        name=name,
        lines=[lines[index] for index in body],
        line_numbers=np.array(body) + 1,
        separator=separator,
        header=header,
        sample=rows[first : first + len(body)],
        numeric=numeric,
        padded_size=padded_size,
    )


def _tidy(lines: list[str], cells: _preamble.Rows, separator: str, key: Any, name: str) -> int:
    """Remove a preamble and padding from `lines` and `cells`. Return the size of a padded row."""
    wanted = [key.casefold()] if isinstance(key, str) else []
    start = _preamble.table_start(lines, cells, separator, wanted)
    lines[:start] = [""] * start
    for index in range(start):
        cells.pop(index, None)
    _preamble.name_row_labels(lines, cells, separator, name)
    if size := _preamble.padded_size(lines, cells, separator, name):
        lines[:] = map(_preamble.unpadded, lines)
        cells.update({index: split(lines[index], separator) for index in cells})
    return size


def _is_note(row: list[str]) -> bool:
    """Tell whether a closing line, such as END OF DATA, has only words."""
    return not any(has_digit(cell) or is_missing(cell) for cell in trimmed(row))


def _content(lines: list[str], name: str) -> list[int]:
    """Return the indices of the lines that are neither blank nor comments."""
    if len(longest := max(lines, key=len)) > _MAX_LINE:
        raise InputError(
            f"{name}, line {lines.index(longest) + 1} has {len(longest):,} characters and the "
            f"limit is {_MAX_LINE:,}. Write each record on a line of its own."
        )
    return [
        index
        for index, line in enumerate(lines)
        if line[:1].isdigit() or ((start := line.lstrip(PADDING)) and not COMMENT.match(start))
    ]


def _first_row(
    rows: list[list[str]], lines: list[str], full: int, numeric: list[int], separator: str
) -> int:
    """Return where the data start: at row `full`, or at a damaged row below any header."""

    def is_header(index: int) -> bool:
        return index >= 0 and bool(_layout.header_rows([lines[index]], separator, numeric[-1] + 1))

    first = full
    for index in reversed(range(full)):
        if _layout.is_damaged_row(rows[index], numeric, below_header=is_header(index - 1)):
            first = index
        elif is_header(index):
            break
    return first


def _header(
    lines: list[str], end: int, separator: str, width: int, below: list[str], name: str
) -> list[list[str]]:
    """Return the header above line `end`. It may be a comment, as numpy.savetxt writes it."""
    above = {index: lines[index] for index in range(end) if lines[index].strip(PADDING)}
    typed = [index for index, line in above.items() if uncommented(line) == line]
    remarks = {index: uncommented(above[index]) for index in sorted({*above} - {*typed})[-2:]}
    for index in typed[-3:]:
        if above[index].count('"') % 2 and _OPEN_QUOTE.search(above[index]):
            raise InputError(
                f"{name}, line {index + 1}: a quote opens in {brief(above[index])} and does not "
                "close. Keep each cell on one line."
            )
    header = _layout.header_rows([above[index] for index in typed], separator, width, below)
    # A comment with a name for each column, below a typed legend.
    last = [line for index, line in remarks.items() if typed and index > typed[-1]]
    exact = [line for line in last if len(split(line, separator)) == len(below)]
    commented = _layout.header_rows(exact, separator, width)
    if commented and all(_layout.PROSE.match(" ".join(row)) for row in header):
        return commented
    # Between commas, a last column with no name may be the tails of numbers such as 1,234.
    if header and (separator != "," or max(len(trimmed(row)) for row in header) >= width):
        return header
    if typed and separator not in (BLANKS, "\t"):
        names = trimmed(split(above[typed[-1]], separator))
        if len(names) > 1 and not any(map(looks_numeric, names)):
            raise InputError(
                f"{name}, line {typed[-1] + 1}: {brief(above[typed[-1]])} names {len(names)} "
                f"columns, but the rows have {width}. If numbers contain commas, separate cells "
                f"with semicolons. If the line is a title, pass skip=[{typed[-1] + 1}]."
            )
    return _layout.header_rows(list(remarks.values()), separator, width, below)


def _checked_separator(separator: Any, lines: list[str]) -> str:
    if separator is None:
        return _layout.find_separator(lines)
    if not isinstance(separator, str) or not re.fullmatch(r'[^\w\r\n\0."+-]', separator):
        raise InputError(
            f'separator must be one character such as ";", or " " for any run of blanks, not '
            f"{brief(separator)}."
        )
    return separator


def _checked_skip(skip: Any) -> list[int]:
    if not isinstance(skip, Iterable) or isinstance(skip, str):
        raise InputError(
            f"skip must list line numbers, such as [1, 20] or range(1, 4), not {brief(skip)}."
        )
    return [count(number, "A line number in skip") for number in skip]
