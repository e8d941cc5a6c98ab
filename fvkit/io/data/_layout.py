"""Finding the table in the opening lines of a file: its separator, first row and header."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from fvkit.io.data._cells import BLANKS, has_digit, is_data, is_value, looks_numeric, split
from fvkit.io.data._dates import CLOCK, DATE
from fvkit.io.data._numbers import is_missing

# In order of preference. The comma is last because it may be a decimal mark.
_SEPARATORS = (";", "\t", "|", BLANKS, ",")
_LOOSE_COMMA = re.compile(r",\s|\s,(?!\d)")
# A date and its time are one cell between blanks, so their names are one too.
_NAME_AND_UNIT = re.compile(r"(?:date\s+(?=time))?\S+(?: [(\[][^\s()\[\]]*[)\]])?", re.I)
_DATE_AND_TIME = re.compile(r"(date)[ /_]*(time.*)", re.I)
_NAMES_AN_AXIS = re.compile(r"\b(?:[xy]|easting|northing|lat(?:itude)?|lon(?:gitude)?)\b", re.I)
# A row of group names, the names, the units, and a logger's row of statistics.
_MAX_HEADER_ROWS = 4
# A line of a legend, such as "RH = rain in 0.1 mm", which may have numbers and any separator.
PROSE = re.compile(r"\s*[^\W\d_](?:.{0,40}\s[=:]\s|.{0,200}?(?: [^\W\d_]+){4})")


def find_separator(lines: list[str]) -> str:
    """Return the separator that makes the most rows of values, and strands the fewest digits."""

    def merit(separator: str) -> tuple[int, int, bool]:
        splitting = [line for line in lines if separator in line]
        if separator == BLANKS:
            splitting = [line for line in lines if not _LOOSE_COMMA.search(line)]
        rows = [(line, row) for line in splitting if is_data(row := split(line, separator))]
        words = "".join(cell for _, row in rows for cell in row if not is_value(cell))
        sound = sum(1 if PROSE.match(line) else 10 for line, row in rows if any(map(is_value, row)))
        # Only a header such as "time,level" tells how to split "20240131 2350,15".
        named = separator == "," and bool(splitting and re.fullmatch(r"[^\s\d;|]+", splitting[0]))
        return sound, -sum(map(str.isdigit, words)), named

    return max(_SEPARATORS, key=merit)


def numeric_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns that hold values more often than words."""
    balance: Counter[int] = Counter()
    for row in rows:
        for column, cell in enumerate(row):
            if looks_numeric(cell):
                balance[column] += 1
            elif cell:
                balance[column] += 0 if is_missing(cell) else -1
    common = Counter(map(len, rows)).most_common(1)[0][0]
    return sorted(column for column, excess in balance.items() if excess >= 0 and column < common)


def is_full_row(row: list[str], columns: list[int]) -> bool:
    """Tell whether a row has a value, or a gap, in each of the numeric columns."""
    cells = [row[column] for column in columns if column < len(row)]
    sound = len(cells) == len(columns) and all(looks_numeric(c) or is_missing(c) for c in cells)
    return sound and any(map(is_value, cells))


def is_damaged_row(row: list[str], columns: list[int], *, below_header: bool) -> bool:
    """Tell whether a line above the full rows is data too, and so must not pass for a title."""
    cells = [row[column] for column in columns if column < len(row)]
    values = [cell for cell in cells if is_value(cell)]
    if not values or sum(not has_digit(cell) for cell in row[columns[-1] + 1 :] if cell) > 2:
        return False
    # Gauges may be named by numbers, as in "time,1,2".
    return below_header or has_digit(cells[0]) or not all(map(str.isdigit, values))


def header_rows(
    lines: list[str], separator: str, width: int, below: Sequence[str] = ()
) -> list[list[str]]:
    """Return the rows of names and units that end `lines`, above a row with the cells `below`."""
    rows: list[list[str]] = []
    for line in reversed(lines[-_MAX_HEADER_ROWS:]):
        ways = _splittings(line, separator, width, below)
        names = next((names for names in ways if _fits(names, width)), None)
        if names is None and rows:
            break
        if names is not None:
            rows.insert(0, names)
    return rows


def _fits(names: list[str], width: int) -> bool:
    measured = any(is_value(name) and not name.isdigit() for name in names)
    return len(names) >= width and any(names[1:]) and not measured


def _with_clock_named(names: list[str], below: Sequence[str]) -> list[str]:
    """Split a name such as "Date Time" that stands above both a date and a time of day."""
    for column, (name, cell) in enumerate(zip(names, below[1:], strict=False)):
        both = _DATE_AND_TIME.fullmatch(name)
        following = "".join(names[column + 1 : column + 2]).lower()
        unnamed = following and "time" not in following
        if both and unnamed and CLOCK.fullmatch(cell) and ":" not in below[column]:
            return [*names[:column], *both.groups(), *names[column + 1 :]]
    return names


def _parts(cell: str) -> int:
    """Count a day, its time and its AM or PM."""
    date = DATE.fullmatch(cell)
    return 1 + bool(date["hour"]) + bool(date["half"]) if date else 1


def _splittings(line: str, separator: str, width: int, below: Sequence[str]) -> Iterator[list[str]]:
    """Yield the ways to read a header, which is often typed by other rules than the rows."""
    if separator != BLANKS:
        yield _with_clock_named(split(line, separator), below)
    line = line.strip()
    for names in (
        re.split(r"\s{2,}|\t", line),
        split(line, BLANKS),
        _NAME_AND_UNIT.findall(line),
        split(line, ";"),
        split(line, ","),
    ):
        if len(names) == width and all(names):
            yield names
    # A name for each word of the row, as in "date time zone level flag", or each part of a date.
    words = line.split()
    for spans in ([len(cell.split()) for cell in below], list(map(_parts, below))):
        if separator == BLANKS and len(words) == sum(spans):
            rest = iter(words)
            yield [" ".join(islice(rest, span)) for span in spans]
    if separator in (BLANKS, "\t") and _NAMES_AN_AXIS.search(line):
        yield line.split(maxsplit=width - 1)
