"""Reading time series from tables."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal

import numpy as np

from fvkit._arguments import brief, choice, number
from fvkit._nodata import warn_of_codes
from fvkit.errors import InputError
from fvkit.io._text import PathLike
from fvkit.io.data._columns import Column, find_column, value_column
from fvkit.io.data._rows import Gaps, Missing, read_rows
from fvkit.io.data._series import TimeSeries, in_order
from fvkit.io.data._table import read_table
from fvkit.io.data._time_columns import (
    IN_COLUMNS,
    refuse_numbered_dates,
    spare_columns,
    time_columns,
)
from fvkit.io.data._timestamps import from_origin, read_dates


def read_series(
    path: PathLike,
    column: Column = None,
    *,
    time: Column | Sequence[str | int] = None,
    method: Literal["linear", "step"] = "linear",
    hold: bool = False,
    origin: str | date | float | None = None,
    time_scale: float | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    zones: Mapping[str, float] | None = None,
    missing: Missing = "error",
    keep_flags: Iterable[str] = (),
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
    time : str, int or list of these, optional
        The column of times. By default it is the one with dates, or named as a time, or the first.
        A list names the parts of a date, largest unit first, as in ``["Y", "M", "D", "hour"]``.
    method, hold
        As for `TimeSeries`.
    origin : str, datetime or float, optional
        The date or time in the file at which t is 0. Dates become seconds from it, and by default
        from the earliest row.
    time_scale : float, optional
        A factor on the times, once `origin` is subtracted: 3600 turns hours into seconds. A factor
        of 1 says that a number such as 20240131 is a plain time.
    day_first : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the file settles it.
    date_format : str, optional
        The form of unusual dates, as for `datetime.strptime`.
    zones : dict, optional
        Hours east of Greenwich for the entries in a column of time zones, such as
        ``{"IST": 2, "IDT": 3}``. Needed only for unusual ones. ``{}`` ignores that column.
    missing : "error", "skip", float or list, optional
        What to do with a row whose value is blank, a word such as NaN or Ice, or flagged. A code
        such as -9999, or a list of codes, words and flags, skips the rows that have those as well.
    keep_flags : list of str, optional
        The flags whose values are read: with ``["E"]``, 2.4E is 2.4.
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
    gaps, plain = Gaps.of(missing, keep_flags), time_scale == 1
    offsets = None if zones is None else _checked_zones(zones)
    table = read_table(path, "time series", separator, skip, encoding, column)
    value = None if column is None else find_column(table, column, "column")
    roles = time_columns(table, time, value, date_format, plain)
    if value is None:
        value = value_column(table, roles.values())
    if value in roles.values():
        raise InputError(f"time and column must be different columns of {table.name}.")

    start = None
    if "time" in roles:
        if not plain:
            refuse_numbered_dates(table, roles["time"], scaled=time_scale is not None)
        rows, (times, values) = read_rows(table, [roles["time"], value], decimal, gaps)
        times -= 0.0 if origin is None else number(origin, "origin, for times that are numbers,")
    else:
        dates = read_dates(table, roles, day_first, date_format)
        start, times = from_origin(table, dates, roles, origin, offsets)
        rows, (values,) = read_rows(table, [value], decimal, gaps)
        times = times[rows]
    warn_of_codes(values, table.name, "pass missing={}", least=99)
    try:
        times, values = in_order(times, values, lambda row: table.where(rows[row]))
    except InputError as error:
        if not (spare := spare_columns(table, roles, value)):
            raise
        raise InputError(
            f"{error} Or is a part of the time in {table.titles(spare[:4])}? {IN_COLUMNS}"
        ) from None
    with np.errstate(over="ignore"):  # TimeSeries refuses what overflows
        return TimeSeries(
            times * scale, values, method=method, hold=hold, origin=start, _screened=True
        )


def _checked_zones(zones: Any) -> dict[str, float]:
    if not isinstance(zones, Mapping):
        raise InputError(f'zones must be like {{"IST": 2, "IDT": 3}}, not {brief(zones)}.')
    offsets = {str(name): number(hours, f"zones[{name!r}]") for name, hours in zones.items()}
    if any(abs(hours) >= 24 for hours in offsets.values()):
        raise InputError(f"zones must be in hours, between -24 and 24, not {brief(zones)}.")
    return offsets
