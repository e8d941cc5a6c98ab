"""Splitting a line of a table into cells, and telling data from words."""

import csv
import re

from fvkit.io.data._dates import CLOCK, DATE, DATE_WORD, STAMP
from fvkit.io.data._numbers import is_missing, is_number

BLANKS = " "
PADDING = ' \t\f\v,;|"'
# A spreadsheet's error, such as #N/A, is a cell and not a comment.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]-?\d)#*|[%!]+|//|```.*")

# Between blanks, a quoted text is one cell, and so is a date with its time.
_WORD = re.compile(rf'(?:"[^"]*"|{DATE_WORD})(?!\S)|\S+', DATE.flags)
_NUMBERS_ONLY = re.compile(r"(?:\s*+[-+]?[\d.,]++(?:[eE][-+]?\d++)?(?!\S))*+\s*+")
_NUMERIC_START = re.compile(r"[-+(<>~]? ?[.,]?\d|[-+]?inf(?:inity)?$", re.I)
_END_COMMENT = re.compile(r"\s#\s")


def split(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without quotes, padding or a comment after numbers."""
    if "#" in line and '"' not in line and looks_numeric(line.lstrip()):
        line = _END_COMMENT.split(line)[0]
    if separator == BLANKS:
        if _NUMBERS_ONLY.fullmatch(line):
            return line.split()
        return [word[0].strip('"').strip() for word in _WORD.finditer(line)]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def uncommented(line: str) -> str:
    """Return a line without the mark that makes it a comment."""
    comment = COMMENT.match(line.lstrip(PADDING))
    return comment.string[comment.end() :] if comment else line


def trimmed(row: list[str]) -> list[str]:
    """Return a row without the blank cells at its end."""
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def is_value(cell: str) -> bool:
    """Tell whether a cell is a well-formed number, date or time of day."""
    return is_number(cell) or any(form.fullmatch(cell) for form in (DATE, CLOCK, STAMP))


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is meant as a value, though it may be mistyped."""
    return bool(_NUMERIC_START.match(cell) or DATE.fullmatch(cell))


def is_data(cells: list[str]) -> bool:
    """Tell whether a row has two values, of which all but one may be missing."""
    numeric = sum(map(looks_numeric, cells))
    return numeric > 1 or (numeric == 1 and any(map(is_missing, cells)))


def has_digit(cell: str) -> bool:
    """Tell whether there is a digit anywhere in a cell."""
    return any(map(str.isdigit, cell))
