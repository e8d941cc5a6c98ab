"""Dates as people write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d{1,9})?))?"
    r"(?: ?(?P<half>[ap]m))?(?: ?(?P<zone>z|utc|gmt)|(?P<offset>[-+]\d\d(?::?\d\d)?))?"
)
CLOCK = re.compile(_CLOCK, re.I | re.ASCII)
DATE = re.compile(rf"(?P<day>{_DAY})(?:(?:T| {{1,3}}){_CLOCK})?", re.I | re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)")
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}")


def parse_dates(
    cells: Sequence[str], where: Callable[[int], str], day_first: bool | None, form: str | None
) -> list[datetime]:
    """Return the dates in `cells`, by the strptime format `form` if there is one."""
    if form is None and day_first is None:
        day_first = _is_day_first(cells, where)
    dates = []
    for row, cell in enumerate(cells):
        try:
            dates.append(datetime.strptime(cell, form) if form else _parse(cell, bool(day_first)))
        except (ValueError, OverflowError, re.error) as error:
            raise InputError(
                f"{where(row)}: {brief(cell)} cannot be read as a date ({str(error)[:120]}). "
                'Correct it, skip= the line, or pass its form, as in date_format="%d/%m/%y %H:%M".'
            ) from None
    return dates


def as_date(origin: Any) -> datetime:
    """Return the `origin` argument as a datetime."""
    with suppress(ValueError):
        if isinstance(origin, np.datetime64):
            return datetime.fromisoformat(str(origin.astype("datetime64[us]")))
        if isinstance(origin, str | date):
            return datetime.fromisoformat(str(origin))
    raise InputError(f'origin must be a date such as "2024-01-31 06:00", not {brief(origin)}.')


def seconds_since(origin: datetime, dates: list[datetime], where: Callable[[int], str]) -> Floats:
    """Return the time from `origin` to each date. Dates with no zone know no summer time."""
    for row, moment in enumerate(dates):
        if (moment.tzinfo is None) != (origin.tzinfo is None):
            raise InputError(
                f"{where(row)}: only one of {moment} and the origin, {origin}, has a time zone. "
                "Give every date and the origin an offset such as +01:00, or none of them."
            )
    return np.array([(moment - origin).total_seconds() for moment in dates])


def _is_day_first(cells: Sequence[str], where: Callable[[int], str]) -> bool:
    doubtful = None
    for row, cell in enumerate(cells):
        if match := _DAY_OR_MONTH_FIRST.match(cell):
            first, second = map(int, match.groups())
            if max(first, second) > 12:
                return first > 12
            if doubtful is None and first != second:
                doubtful = row
    if doubtful is not None:
        raise InputError(
            f"{where(doubtful)}: {brief(cells[doubtful])} could start with the day or the month, "
            "and no other date settles it. Pass day_first=True or day_first=False."
        )
    return True


def _parse(cell: str, day_first: bool) -> datetime:
    if _ISO.match(cell):
        with suppress(ValueError):
            return datetime.fromisoformat(cell)
    match = DATE.fullmatch(cell)
    if match is None:
        raise ValueError("its form is not known")
    midnight = _parse_day(match["day"], day_first)
    if match["hour"] is None:
        return midnight
    if match["zone"] or match["offset"]:
        midnight = datetime.fromisoformat(midnight.isoformat() + (match["offset"] or "Z"))
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    clock = timedelta(hours=hour, minutes=int(match["minute"]), seconds=float(match["second"] or 0))
    if clock > timedelta(days=1):  # 24:00 is how loggers end a day
        raise ValueError("a day has 24 hours")
    return midnight + clock


def _parse_day(text: str, day_first: bool) -> datetime:
    first, second, year = re.findall(r"\d+|[a-z]+", text.lower())
    if first.isdigit() and len(first) == 4:
        return datetime(int(first), int(second), int(year))
    if len(year) != 4:
        raise ValueError("the year has two digits")
    month_first = first.isalpha() or (second.isdigit() and not day_first)
    month, day = (first, second) if month_first else (second, first)
    month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    return datetime(int(year), month_number, int(day))
