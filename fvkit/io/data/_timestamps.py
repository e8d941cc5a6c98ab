"""Reading the date and time of each row from the columns that tell them."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit.errors import InputError
from fvkit.io.data._columns import is_called
from fvkit.io.data._dates import as_date, parse_dates, seconds_since
from fvkit.io.data._numbers import is_missing, whole
from fvkit.io.data._table import SKIP, Table
from fvkit.io.data._time_columns import HALF, OWN_CLOCK, PACKED_CLOCK, PARTS, SECONDS, Roles
from fvkit.io.data._zones import in_zones

_MIDNIGHT = datetime(2000, 1, 1)


def read_dates(
    table: Table, roles: Roles, day_first: bool | None, form: str | None
) -> list[datetime]:
    """Return the date and time of each row, with no regard to a column of zones."""
    texts = {role: table.texts(column) for role, column in roles.items()}
    if form:
        parts = ["date", "year", "month", "day", *(["half"] if "%p" in form else [])]
        if re.search("%[HIMXc]", form) and not any(map(OWN_CLOCK.search, texts.get("date", []))):
            parts += ["clock", "hour", "minute", "second"]
        columns = [texts.pop(role) for role in roles if role in parts]
        cells = list(map(" ".join, zip(*columns, strict=True)))
        dates = parse_dates(cells, table.where, day_first, form)
    elif "date" in texts:
        dates = parse_dates(texts["date"], table.where, day_first, None)
    else:
        dates = _assembled(table, texts)
    if "clock" in texts:
        dates = _with_clocks(table, dates, texts["clock"])
    for role in (role for role in SECONDS if role in texts):
        spans = _spans(table, roles[role], role)
        dates = [date + span for date, span in zip(dates, spans, strict=True)]
    for row, half in enumerate(texts.get("half", [])):
        if not HALF.fullmatch(half):
            raise InputError(f"{table.where(row)}: {brief(half)} is neither AM nor PM. {SKIP}")
        if (hour := dates[row].hour) <= 12:
            dates[row] = dates[row].replace(hour=hour % 12 + 12 * (half[0] in "pP"))
    return dates


def from_origin(
    table: Table,
    dates: list[datetime],
    roles: Roles,
    origin: Any,
    offsets: Mapping[str, float] | None,
) -> tuple[datetime, Floats]:
    """Return the origin, and the seconds from it to each date. `offsets` explains the zones."""
    start = None if origin is None else as_date(origin)
    zones = [] if dates[0].tzinfo else _zones(table, roles, offsets)
    # One fixed zone for the dates and the origin changes nothing, so it need not be known.
    if zones and (len({*zones} - {""}) > 1 or "/" in zones[0] or (start and start.tzinfo)):
        local, dates = dates, in_zones(dates, zones, table.where)
        if start and not start.tzinfo:
            nearest = np.abs(seconds_since(start, local, table.where)).argmin()
            start = start.replace(tzinfo=dates[nearest].tzinfo)
    start = start or dates[int(seconds_since(dates[0], dates, table.where).argmin())]
    return start, seconds_since(start, dates, table.where)


def _zones(table: Table, roles: Roles, offsets: Mapping[str, float] | None) -> list[str]:
    """Return the zone of each row, or none."""
    column = roles.get("zone", roles.get("shift"))
    if column is None and offsets:
        raise InputError(f"zones is given, but {table.name} has no column of time zones.")
    if column is None or offsets == {}:
        return []
    cells, offsets = table.texts(column), offsets or {}
    if "zone" not in roles and not {*cells} <= {*offsets}:
        example = ", ".join(f"{brief(cell)}: hours" for cell in dict.fromkeys(cells))
        raise InputError(
            f"{table.name}: column {table.title(column)!r} may say when the clocks changed. If so, "
            f"give the hours east of Greenwich: zones={{{example}}}. If not, pass zones={{}}."
        )
    return [f"{offsets[cell]:+f}" if cell in offsets else cell for cell in cells]


def _with_clocks(table: Table, dates: list[datetime], cells: list[str]) -> list[datetime]:
    """Add a column of times of day. A row that has none is at midnight, as a bare date is."""
    cells = [f"{_MIDNIGHT.date()} {'0:00' if is_missing(cell) else cell}" for cell in cells]
    return [
        date.replace(hour=0, tzinfo=clock.tzinfo or date.tzinfo)
        + (clock.replace(tzinfo=None) - _MIDNIGHT)
        for date, clock in zip(dates, parse_dates(cells, table.where, True, None), strict=True)
    ]


def _assembled(table: Table, texts: dict[str, list[str]]) -> list[datetime]:
    """Return the dates of a year with a month and perhaps a day, or with a day of the year."""
    ones = ["1"] * len(table.lines)
    years, months, days = (
        [whole(cell) for cell in texts.get(role, ones)] for role in ("year", "month", "day")
    )
    if "month" not in texts:
        cells = [f"{year} {day}" for year, day in zip(years, days, strict=True)]
        return parse_dates(cells, table.where, True, "%Y %j")
    cells = [f"{d}-{m}-{y}" for y, m, d in zip(years, months, days, strict=True)]
    return parse_dates(cells, table.where, True, None)


def _spans(table: Table, column: int, unit: str) -> list[timedelta]:
    """Read a column of hours, minutes or seconds. Hours may be packed, as 930 is for 9:30."""
    cells = [whole(cell).replace(",", ".") for cell in table.texts(column)]
    digits = max(len(cell) for cell in cells if cell.isdigit()) if "".join(cells).isdigit() else 0
    packed = unit == "hour" and (digits > 2 or is_called(table, column, {"hhmm"}))
    # A fraction under any other name may be a spreadsheet's share of a day, or 9.30 for 9:30.
    decimal = unit != "hour" or is_called(table, column, PARTS["hour"])
    limit, spans = {"hour": 24, "millisecond": 999}.get(unit, 60), []
    for row, cell in enumerate(cells):
        if packed and PACKED_CLOCK.fullmatch(cell := cell.zfill(4 if digits <= 4 else 6)):
            seconds = 3600.0 * int(cell[:2]) + 60 * int(cell[2:4]) + int(cell[4:] or 0)
        elif not packed and re.fullmatch(r"[0-9]+" + decimal * r"(\.[0-9]+)?", cell):
            seconds = float(cell) * SECONDS[unit]
        else:
            seconds = -1
        if not 0 <= seconds <= limit * SECONDS[unit]:
            raise InputError(
                f"{table.where(row, column)}: {brief(cell)} is not the {unit} of a time of day. "
                "Correct it, or list the columns of the time with time=[...] and give their "
                "date_format=."
            )
        spans.append(timedelta(seconds=seconds))
    return spans
