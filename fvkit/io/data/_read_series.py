"""Reading time series from tables."""

import re
from collections.abc import Iterable
from datetime import date
from typing import Literal

import numpy as np

from fvkit._arguments import brief, choice, number
from fvkit.errors import InputError
from fvkit.io._text import PathLike
from fvkit.io.data._cells import has_digit
from fvkit.io.data._columns import Column, complete_rows, find_column, named, only
from fvkit.io.data._dates import CLOCK, DATE, as_date, parse_dates, seconds_since
from fvkit.io.data._series import TimeSeries, in_order
from fvkit.io.data._table import Table, read_table

_DATE_NAMES = {"date", "datetime", "datum", "fecha"}
_TIME_NAMES = {"time", "times", "timestamp", "temps", "tiempo", "tempo", "zeit"} | _DATE_NAMES
_UNIT_NAMES = {"seconds", "minutes", "hours", "days", "years"}
_LONE_T = re.compile(r"t\b")
_HAS_CLOCK = re.compile(r".*:.*")
_DATE_LIKE = re.compile(rf"{DATE.pattern}|.*[:/].*|\d{{4}}-\d\d", DATE.flags)


def read_series(
    path: PathLike,
    column: Column = None,
    *,
    time: Column = None,
    method: Literal["linear", "step"] = "linear",
    hold: bool = False,
    origin: str | date | float | None = None,
    time_scale: float | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    missing: Literal["error", "skip"] | float = "error",
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: Iterable[int] = (),
    encoding: str | None = None,
) -> TimeSeries:
    """Read a table of times or dates, and values.

    Parameters
    ----------
    path : str or Path
        A CSV or text file.
    column : str or int, optional
        The name of the values' column, or its number from 0. Needed if there are several.
    time : str or int, optional
        The column of times. By default it is the one with dates, or named as a time, or the first.
    method, hold
        As for `TimeSeries`.
    origin : str, datetime or float, optional
        The date or time in the file at which t is 0. Dates become seconds from it, and by default
        from the earliest row.
    time_scale : float, optional
        A factor on the times, once `origin` is subtracted: 3600 turns hours into seconds.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the file settles it.
    date_format : str, optional
        The form of unusual dates, as for `datetime.strptime`.
    missing : "error", "skip" or float
        What to do with a row whose value is blank, NaN or n/a. A number, such as -9999, skips the
        rows that have it as well.
    separator : str, optional
        The character between cells, or " " for any run of blanks. Found from the rows by default.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if no number in the file settles it.
    skip : list of int
        Lines to leave out, counted from 1 as in an editor.
    encoding : str, optional
        The code page, if the file is neither Unicode nor Western European.

    Returns
    -------
    TimeSeries
    """
    choice(day_first, "day_first", (None, True, False))
    if not isinstance(date_format, str | None):
        raise InputError(f'date_format must be like "%d/%m/%y %H:%M", not {brief(date_format)}.')
    scale = 1.0 if time_scale is None else number(time_scale, "time_scale", above=0)
    table = read_table(path, "time series", separator, skip, encoding)
    value = None if column is None else find_column(table, column, "column")
    clock = _time_columns(table, time, value)
    if value is None:
        value = only(table, [c for c in table.numeric if c not in clock], "the values", "column")
    if value in clock:
        raise InputError(f"time and column must be different columns of {table.name}.")

    start = None
    if date_format or _mostly(table, clock[0], _DATE_LIKE):
        cells = [" ".join(parts) for parts in zip(*map(table.texts, clock), strict=True)]
        dates = parse_dates(cells, table.where, day_first, date_format)
        if origin is None:
            start = dates[int(seconds_since(dates[0], dates, table.where).argmin())]
        else:
            start = as_date(origin)
        data = np.vstack(
            [seconds_since(start, dates, table.where), table.numbers([value], decimal)]
        )
    else:
        if time_scale is None:
            _refuse_numbered_dates(table, clock[0])
        data = table.numbers([clock[0], value], decimal)
        data[0] -= 0.0 if origin is None else number(origin, "origin, for times that are numbers,")
    rows = complete_rows(table, data, [clock[0], value], missing)
    times, values = in_order(data[0, rows], data[1, rows], lambda row: table.where(rows[row]))
    with np.errstate(over="ignore"):  # TimeSeries refuses what overflows
        return TimeSeries(times * scale, values, method=method, hold=hold, origin=start)


def _time_columns(table: Table, key: Column, value: int | None) -> list[int]:
    """Return the column of times, followed by the time of day if that has a column of its own."""
    free = [column for column in table.numeric if column != value]
    dates = [column for column in free if _mostly(table, column, DATE)]
    if key is not None:
        first = find_column(table, key, "time")
    else:
        # Only a small t, because T is usually a temperature.
        lone_t = [c for c in free if any(map(_LONE_T.match, table.labels(c)[:1]))]
        likely = named(table, _TIME_NAMES, free) or lone_t or named(table, _UNIT_NAMES, free)
        first = only(table, dates or likely or free[:1], "the times", "time")
    if first not in dates or _mostly(table, first, _HAS_CLOCK):
        return [first]
    clocks = [column for column in free if _mostly(table, column, CLOCK)]
    return [first, *([column for column in clocks if column > first] or clocks)[:1]]


def _mostly(table: Table, column: int, form: re.Pattern[str]) -> bool:
    """Tell whether most of the values that open a column have this form."""
    cells = [cell for row in table.sample for cell in row[column : column + 1] if has_digit(cell)]
    return 2 * sum(bool(form.fullmatch(cell)) for cell in cells) > len(cells)


def _refuse_numbered_dates(table: Table, column: int) -> None:
    """Refuse to take a spreadsheet's day numbers, or dates like 20240131, as seconds."""
    if named(table, _DATE_NAMES, [column]):
        raise InputError(
            f"{table.where(0, column)}: the date {brief(table.texts(column)[0])} is in no known "
            "form. For a spreadsheet's day numbers pass time_scale=86400 and the origin= day; for "
            'other forms pass one such as date_format="%Y%m%d"; for plain times, time_scale=1.'
        )
