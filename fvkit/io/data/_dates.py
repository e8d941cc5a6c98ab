"""Dates as people write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit.errors import InputError
from fvkit.io.data._numbers import whole
from fvkit.io.data._zones import ZONE, localised

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DAY = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?\. \d\d?\. \d{4}|\d{4}年\d\d?月\d\d?日"
    rf"|\d\d?\.?[- ]?{_MONTH}[- ]?\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = (
    r"(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d{1,9})?))?|(?= ?[ap]\.? ?m))"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?"
)
_OFFSET = r"[-+]\d\d(?::?\d\d)?"
_ZONE = rf"(?P<zone> ?(?:{ZONE.pattern})|{_OFFSET}| [-+]\d\d:?\d\d)?"
CLOCK = re.compile(_TIME + _ZONE, re.I | re.ASCII)
DATE = re.compile(rf"(?P<day>{_DAY})(?:(?:T|,? {{1,3}}){CLOCK.pattern})?", CLOCK.flags)
# Between blanks, a zone that stands apart is a cell of its own, unless it is universal time.
DATE_WORD = rf"(?:{_DAY})(?:(?:T| {{1,3}}){_TIME}(?: ?(?:z|utc|gmt)|{_OFFSET})?)?"
# 20240131 or 202401312350. Ten digits that start with 18 are more often a Unix time.
STAMP = re.compile(
    r"(?!18\d{8}$)(1[89]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    rf"(?:[T _-]?([01]\d|2[0-4])(?::?([0-5]\d)(?::?([0-5]\d(?:\.\d+)?))?)?{_ZONE})?(?:\.0*)?",
    CLOCK.flags,
)
# Other ways to pack a date into digits, which may as well be plain numbers.
_PACKED = (
    "%Y%m", "%y%m%d", "%d%m%y", "%m%d%y", "%Y%j", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d%H",
    "%Y%m%d%H", "%y%m%d%H%M", "%d%m%Y%H%M", "%y%m%d%H%M%S", "%Y%m%d%H%M%S%f",
)  # fmt: skip
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:)")
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d{4}")


def parse_dates(
    cells: Sequence[str], where: Callable[[int], str], day_first: bool | None, form: str | None
) -> list[datetime]:
    """Return the dates in `cells`, by the strptime format `form` if there is one."""
    if form is None and day_first is None:
        day_first = _is_day_first(cells, where)
    dates = []
    for row, cell in enumerate(cells):
        try:
            dates.append(_by_form(cell, form) if form else _parse(cell, bool(day_first)))
        except (ValueError, OverflowError, re.error) as error:
            raise InputError(
                f"{where(row)}: {brief(cell)} cannot be read as a date ({str(error)[:120]}). "
                'Correct it, skip= the line, or pass its form, as in date_format="%d/%m/%y %H:%M".'
            ) from None
    return dates


def packed_form(cells: Sequence[str]) -> str | None:
    """Return the format of a date or a time of day that these numbers might all have."""
    cells = [whole(cell) for cell in cells if cell]
    if cells and all(re.fullmatch(r"\d{8}(\.\d+)?", c) and STAMP.match(c) for c in cells):
        return "%Y%m%d"
    if not cells or not all(re.fullmatch("[0-9]{1,17}", cell) for cell in cells):
        return None
    for form in (*_PACKED, "%H%M", "%H%M%S"):
        if _digits(form) - max(map(len, cells)) in (0, 1):
            with suppress(ValueError):
                dates = [_by_form(cell, form) for cell in cells]
                if (_are_clocks if form.startswith("%H") else _are_dates)(cells, dates, form):
                    return form
    return None


def _are_dates(cells: list[str], dates: list[datetime], form: str) -> bool:
    """Tell whether numbers that fit a date do so by more than chance."""
    steps = {int(b) - int(a) for a, b in pairwise(cells)}
    unix = len(cells[0]) == 10 and len(steps) == 1 and min(steps) % 60 == 0
    known = "%Y" not in form or all(1800 <= date.year < 2200 for date in dates)
    ordered = len({a < b for a, b in pairwise(dates) if a != b}) < 2
    return known and ordered and not unix and min(map(len, cells)) >= _digits(form) - 1


def _are_clocks(cells: list[str], dates: list[datetime], form: str) -> bool:
    """Plain numbers often fit a clock, but have no leading zeros, and then go less evenly."""
    steps = {int(b) - int(a) for a, b in pairwise(cells)}
    spans = {b - a for a, b in pairwise(dates)}
    short = _digits(form) - min(map(len, cells))
    if not short and any(cell[0] == "0" for cell in cells):
        return True
    if short > 1:
        return len(spans) == 1 < len(steps) and len(cells) > 3
    # Of many uneven plain numbers, some would end in 60 to 99.
    many = len({cell[-2:] for cell in cells}) > 11 and len({cell[:-2] for cell in cells}) > 2
    return many or len(spans) < len(steps)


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


@lru_cache(64)
def _digits(form: str) -> int:
    """Return the length of a date in a format that has only digits, or else 0."""
    packed = re.fullmatch("(?:%[YymdjHMSf])+", form)
    return sum({"Y": 4, "j": 3, "f": 3}.get(code, 2) for code in form[1::2]) if packed else 0


def _by_form(cell: str, form: str) -> datetime:
    # A spreadsheet drops the leading zeros, and strptime would take 130 for 13:00.
    if _digits(form) and whole(cell).isdigit():
        cell = whole(cell).zfill(_digits(form))
    return datetime.strptime(cell, form)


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
    if stamp := STAMP.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*stamp.groups("00")) + (stamp["zone"] or "")
    match = DATE.fullmatch(cell)
    if match is None:
        raise ValueError("its form is not known")
    midnight = _parse_day(match["day"], day_first)
    if match["hour"] is None:
        return midnight
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    clock = timedelta(
        hours=hour, minutes=int(match["minute"] or 0), seconds=float(match["second"] or 0)
    )
    if clock > timedelta(days=1):  # 24:00 is how loggers end a day
        raise ValueError("a day has 24 hours")
    moment = midnight + clock
    return localised(moment, match["zone"].strip()) if match["zone"] else moment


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
