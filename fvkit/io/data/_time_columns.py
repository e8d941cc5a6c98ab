"""Finding the columns of a table that tell the time."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from fvkit._arguments import brief
from fvkit.errors import InputError, warn
from fvkit.io.data._cells import has_digit
from fvkit.io.data._columns import (
    counts_rows,
    find_column,
    is_called,
    is_identifier,
    named,
    only,
    whole_numbers,
)
from fvkit.io.data._dates import CLOCK, DATE, STAMP, packed_form
from fvkit.io.data._table import Table
from fvkit.io.data._zones import ZONE

# The column of each role: "time" for plain numbers; or else "date", or "year", "month" and "day",
# with any of "clock", "hour", "minute", "second", "millisecond", "half" (AM or PM), and "zone"
# or "shift", which may or may not be a zone.
Roles: TypeAlias = dict[str, int]

_DATE_NAMES = {"date", "datetime", "datum", "fecha", "yyyymmdd", "yymmdd", "yyyymm"}
_CLOCK_NAMES = {
    "time", "temps", "tiempo", "tempo", "zeit", "uhrzeit", "tijd", "heure", "hora", "ora", "tid",
    "klo", "aika", "czas", "godzina", "čas", "saat", "время", "時刻", "时间",
}  # fmt: skip
_TIME_NAMES = {"times", "timestamp"} | _CLOCK_NAMES | _DATE_NAMES
_UNIT_NAMES = {"seconds", "minutes", "hours", "days", "years"}
_LONE_UNITS = {"elapsed", "second", "minute", "hour", "day", "year"}
_SHORT_UNITS = {"s", "sec", "min", "h", "hr", "d", "yr"}
_ZONE_NAMES = {"tz", "tz_cd", "timezone", "time zone", "time_zone", "zeitzone", "tijdzone"} | {
    f"{reference}{gap}offset" for reference in ("utc", "gmt") for gap in " _"
}
_SHIFT_NAMES = {"zone", "offset", "dst", "isdst", "daylight", "summer", "sommerzeit"}
PARTS = {
    "year": {"year", "yyyy", "yy", "yr", "jahr", "jaar", "année", "annee", "año", "ano"},
    "month": {"month", "mm", "mo", "mon", "monat", "maand", "mois", "mes"},
    "day": {"day", "dd", "dy", "tag", "dag", "jour", "día", "dia", "doy", "jday", "day of year"},
    "hour": {"hour", "hh", "hr", "hh24", "hhmm", "hhmmss", "hrmn", "stunde", "uur"},
    "minute": {"minute", "minutes", "min", "mm", "mn", "mi"},
    "second": {"second", "seconds", "sec", "ss"},
    "millisecond": {"ms", "millisecond", "milliseconds"},
}
SECONDS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 0.001}
_RANGES = {"year": range(1800, 2200), "month": range(1, 13), "day": range(1, 32)}
_FOLLOWS = {"minute": ["hour"], "second": ["minute"], "millisecond": ["second", "clock", "date"]}

_LONE_T = re.compile(r"t\b")
_DATE_LIKE = re.compile(rf"{DATE.pattern}|.*[:/].*|\d{{4}}-\d\d", DATE.flags)
OWN_CLOCK = re.compile(r"(?:(?<!\d)(?=\d\d?:\d)|^\d{8}[T _-]?(?=\d))([\d:]+(?: ?[ap]m)?)", re.I)
_MIDNIGHT = re.compile(r"[0:]+|12[0:]+ ?am", re.I)
HALF = re.compile(r"[ap](?:\.? ?m\.?)?", re.I)
_TWELVE_HOUR = re.compile(r"(?:.*[ T])?(?:0?[1-9]|1[0-2])(?::[\d:.]+)?")
_ABBREVIATED_ZONE = re.compile(r"[A-Z]{2,4}T")
PACKED_CLOCK = re.compile(r"(?:[01]\d|2[0-4])(?:[0-5]\d){1,2}")
_LEADING_COLUMNS = 8  # in which a year with no name is looked for
_PART = re.compile(r"\d{1,6}(?:[.,]0*)?|\d\.\d+e\+0\d|[a-z]{3,9}", re.I)
IN_COLUMNS = (
    "For a date in several columns list them, year first, as in time=[0, 1, 2]; or in any order "
    'with their form, as in date_format="%j %H".'
)


def time_columns(table: Table, key: Any, value: int | None, form: str | None, plain: bool) -> Roles:
    """Return the columns that tell the time. `plain` says that digits are no date stamps."""
    free = [column for column in range(table.size) if column != value]
    if isinstance(key, list | tuple) and key:
        roles = _listed(table, [find_column(table, part, "time") for part in key], form)
    else:
        chosen = None if key is None else find_column(table, key, "time")
        roles = _date_columns(table, chosen, free, form, plain)
        if "time" not in roles:
            roles |= _time_of_day(table, roles, free, sure=key is not None)
        elif roles["time"] + 1 in free and _mostly(table, roles["time"] + 1, CLOCK):
            raise InputError(
                f"{table.name}: column {table.title(roles['time'])!r} has plain numbers, and the "
                f"next has times of day. Save the days as dates, or pass time=[{roles['time']}] to "
                "read the numbers alone."
            )
    roles |= _qualifiers(table, roles, [c for c in free if c not in roles.values()])
    if key is None:
        _refuse_poor_guess(table, roles, value)
    return roles


def refuse_numbered_dates(table: Table, column: int, scaled: bool) -> None:
    """Refuse to take dates or times of day that are written as numbers for plain times."""
    form = packed_form(table.opening(column))
    if form or (not scaled and named(table, _DATE_NAMES | {"hhmm", "hhmmss"}, [column])):
        raise InputError(
            f"{table.where(0, column)}: {brief(table.opening(column)[0])} may be a date or a time "
            f'of day. If so pass its form, such as date_format="{form or "%Y%m%d"}". For a '
            "spreadsheet's day numbers pass time_scale=86400 and the origin= day; for plain "
            "times, time_scale=1."
        )


def spare_columns(table: Table, roles: Roles, value: int | None) -> list[int]:
    """Return the columns with digits that are neither times nor the values."""
    used = [*roles.values(), value]
    return [c for c in range(table.size) if c not in used and any(map(has_digit, table.opening(c)))]


def _qualifiers(table: Table, roles: Roles, free: list[int]) -> Roles:
    """Return the columns of AM and PM, and of time zones."""
    last, found = max(roles.values()), {}
    timed = bool({"clock", "hour"} & {*roles}) or any(map(OWN_CLOCK.search, table.opening(last)))
    for column in reversed(free):
        beside = timed and column == last + 1
        if _all(table, column, HALF):
            # A lone A or P is more often a flag, for approved or provisional.
            spelled = max(map(len, table.opening(column))) > 1
            if spelled or (beside and _all(table, last, _TWELVE_HOUR)):
                found["half"] = column
        elif is_called(table, column, _ZONE_NAMES) or (timed and _all(table, column, ZONE)):
            found["zone"] = column
        elif timed and _may_shift(table, column, beside):
            found["shift"] = column
    return found


def _may_shift(table: Table, column: int, beside: bool) -> bool:
    """Tell whether a column has two entries that could stand for winter and summer time."""
    abbreviated = beside and _all(table, column, _ABBREVIATED_ZONE)
    suspect = abbreviated or bool(named(table, _SHIFT_NAMES, [column]))
    return suspect and len(set(table.texts(column))) == 2


def _listed(table: Table, columns: list[int], form: str | None) -> Roles:
    """Give roles to the columns that the user has listed."""
    dated = len(columns) == 1 or _is_date(table, columns[0])
    if len(columns) == 1 and not (form or _is_date(table, columns[0])):
        return {"time": columns[0]}
    left = [*(["date"] if dated else ["year", "month", "day"]), *SECONDS]
    if not dated and max(whole_numbers(table, columns[1]), default=0) > 12 and not form:
        left.remove("month")  # a day of the year
    roles: Roles = {}
    for column in columns:
        if roles and _mostly(table, column, CLOCK):
            roles["clock"], left = column, ["millisecond"]
        elif not _all(table, column, HALF) and not _all(table, column, ZONE):
            if not left:
                raise InputError(f"time lists too many columns of {table.name}. {IN_COLUMNS}")
            roles[left.pop(0)] = column
    if not roles:
        raise InputError(f"time lists no column of {table.name} that has dates.")
    return roles


def _date_columns(
    table: Table, chosen: int | None, free: list[int], form: str | None, plain: bool
) -> Roles:
    """Return the column of plain times or of dates, or those of the year, month and day."""
    numeric = [column for column in table.numeric if column in free]
    stamps = [c for c in numeric if not plain and _mostly(table, c, STAMP)]
    dates = [c for c in numeric if _mostly(table, c, DATE)] or [
        column for column in stamps if not is_identifier(table, column)
    ]
    # A date beside the same date with its time adds nothing.
    first = {column: "".join(table.opening(column)[:1]) for column in dates}
    dates = [
        c for c in dates if not any(t.startswith(first[c]) for t in {*first.values()} - {first[c]})
    ]
    parts = _named_parts(table, free) or _counted_parts(table, free)
    if parts and (chosen == parts["year"] or (chosen is None and not dates)):
        return dict(sorted(parts.items(), key=lambda part: part[1]))
    if chosen is None:
        measured = [column for column in numeric if not is_identifier(table, column)]
        likely = _named_as_times(table, measured) or _named_as_times(table, numeric)
        chosen = only(table, dates or likely or numeric[:1], "the times", "time")
    elif len(dates) == 1 and not form and _mostly(table, chosen, CLOCK):
        return {"date": dates[0], "clock": chosen}
    dated = form or _mostly(table, chosen, _DATE_LIKE) or chosen in stamps
    return {"date" if dated else "time": chosen}


def _named_as_times(table: Table, columns: list[int]) -> list[int]:
    # Only a small t, because T is usually a temperature.
    return (
        named(table, _TIME_NAMES, columns)
        or [c for c in columns if any(map(_LONE_T.match, table.labels(c)[:1]))]
        or named(table, _UNIT_NAMES, columns)
        or [c for c in columns if is_called(table, c, _LONE_UNITS)][:1]
    )


def _named_parts(table: Table, free: list[int]) -> Roles:
    """Return the columns that are called year, month and day, in any order."""
    parts: Roles = {}
    for role in _RANGES:
        found = [c for c in free if c not in parts.values() and _is_part(table, c, role)]
        parts |= {role: found[0]} if found else {}
    if "year" not in parts or len(parts) < 2:
        return {}
    # Between a year and a day stands a month, whatever it is called.
    apart = "month" not in parts and abs(parts["day"] - parts["year"]) > 1
    return parts if len(parts) == 3 else _counted_parts(table, free) or ({} if apart else parts)


def _counted_parts(table: Table, free: list[int]) -> Roles:
    """Return three neighbouring columns whose numbers are years, months and days."""
    for start in free[:_LEADING_COLUMNS]:
        parts = {role: start + index for index, role in enumerate(_RANGES)}
        fitting = all(c in free and _within(table, c, _RANGES[role]) for role, c in parts.items())
        # A yearly table may well have two columns of small counts.
        if fitting and _repeats(table, [start]):
            return parts
    return {}


def _time_of_day(table: Table, date: Roles, free: list[int], sure: bool) -> Roles:
    """Return the columns that add a time of day. If `sure`, doubtful ones are passed over."""
    free = [column for column in free if column not in date.values()]
    own = map(OWN_CLOCK.search, table.opening(date["date"]) if "date" in date else [])
    timed = "clock" in date or any(match and not _MIDNIGHT.fullmatch(match[1]) for match in own)
    roles = dict(date) if timed else date | _clock_column(table, [*date.values()], free, sure)
    for role, before in _FOLLOWS.items():
        column = next((roles[other] + 1 for other in before if other in roles), None)
        if column in free and (timed or roles != date) and _is_part(table, column, role):
            roles[role] = column
    return roles


def _clock_column(table: Table, dates: list[int], free: list[int], sure: bool) -> Roles:
    """Return the column with the time of day, or the hour, of the `dates`."""
    after = max(dates) + 1
    called = [c for c in named(table, _CLOCK_NAMES, free) if any(map(has_digit, table.opening(c)))]
    clocks = [column for column in free if _mostly(table, column, CLOCK)]
    # Away from the date and under another name, 6:30 may be the hours of sunshine.
    likely = [c for c in clocks if c in (after, min(dates) - 1, *called) or not table.labels(c)]
    likely = likely or (clocks if _repeats(table, dates) else [])
    best = [c for c in likely if is_called(table, c, _CLOCK_NAMES)] or likely
    if after in best or len(best) == 1:
        return {"clock": after if after in best else best[0]}
    for column in free:
        cells = table.opening(column)
        packed = _all(table, column, PACKED_CLOCK) and any(cell[:1] == "0" for cell in cells)
        hours = is_called(table, column, PARTS["hour"]) and any(map(has_digit, cells))
        # H is a water level, unless it tells the rows of one day apart.
        lone_h = is_called(table, column, {"h"}) and _within(table, column, range(25))
        if column not in clocks and (hours or (packed and column in (after, *called))):
            return {"hour": column}
        if lone_h and column == after and _repeats(table, dates):
            return {"hour": column}
    doubtful = best or clocks or [c for c in called if is_called(table, c, _CLOCK_NAMES)]
    if doubtful and (clocks or not sure):
        raise InputError(
            f"{table.name}: it is not clear whether column {table.title(doubtful[0])!r} adds a "
            f"time of day to the dates. If it has hours, or times such as 9:30 or 930, pass "
            f"time={[*dates, doubtful[0]]}. If not, pass time={dates}."
        )
    return {}


def _refuse_poor_guess(table: Table, roles: Roles, value: int | None) -> None:
    """Refuse times that count rows or are incomplete, if there are other columns to choose from."""
    spare, first = spare_columns(table, roles, value), next(iter(roles.values()))
    if "time" in roles and "half" in roles:
        raise InputError(
            f"{table.name} has a column of AM and PM, but its times are plain numbers. Pass their "
            'form, such as date_format="%I".'
        )
    if len(spare) <= (value is None):
        return
    times = set(zip(*map(table.opening, roles.values()), strict=True))
    if 2 * len(times) < len(table.sample):
        fault = "repeats its times"
    elif "time" in roles and _numbers_rows(table, first, spare if value is not None else []):
        fault = "may only number the rows"
    elif "time" in roles and first + 1 in spare and _is_smaller_unit(table, first + 1):
        fault = "may be only a part of the time"
    else:
        _warn_of_unnamed_hours(table, roles, spare if value is not None else [])
        return
    raise InputError(
        f"{table.name}: column {table.title(first)!r} {fault}, and there are others: "
        f"{table.titles(spare)}. Choose the times with time=. {IN_COLUMNS}"
    )


def _numbers_rows(table: Table, column: int, spare: list[int]) -> bool:
    """Look for two of three signs: steps of one, the name of an index, and a rising rival."""
    label = is_identifier(table, column)
    unit = _named_as_times(table, [column]) or is_called(table, column, _SHORT_UNITS)
    if not label and (unit or _within(table, column, _RANGES["year"])):
        return False
    return counts_rows(table, column) + label + any(_rises(table, c) for c in spare) > 1


def _is_smaller_unit(table: Table, column: int) -> bool:
    """Tell whether a column goes round within the one before it, as hours do within days."""
    if _rises(table, column) or not _within(table, column, range(61)):
        return False
    if not table.header:
        return _within(table, column - 1, _RANGES["year"]) and _within(table, column, range(1, 13))
    return any(
        is_called(table, column - 1, larger) and is_called(table, column, smaller)
        for larger, smaller in pairwise(PARTS.values())
    )


def _warn_of_unnamed_hours(table: Table, roles: Roles, spare: list[int]) -> None:
    after = max(roles.values()) + 1
    if table.header or after not in spare or not {*roles} <= {"date", *_RANGES}:
        return
    numbers = whole_numbers(table, after)
    clocks = len(set(numbers)) > 1 and all(n <= 2400 and n % 100 < 60 for n in numbers)
    timed = any(map(OWN_CLOCK.search, table.opening(after - 1)))
    if clocks and not timed and not _repeats(table, [*roles.values()]):
        warn(
            f"{table.name}: column {after} is not read, but could be the time of day. If it is, "
            f"pass time={[*roles.values(), after]}. If not, pass time={[*roles.values()]}."
        )


def _within(table: Table, column: int, allowed: range) -> bool:
    numbers = whole_numbers(table, column)
    return bool(numbers) and all(number in allowed for number in numbers)


def _repeats(table: Table, columns: list[int]) -> bool:
    return len(set(zip(*map(table.opening, columns), strict=True))) < len(table.sample)


def _is_date(table: Table, column: int) -> bool:
    return _mostly(table, column, _DATE_LIKE) or _mostly(table, column, STAMP)


def _is_part(table: Table, column: int, role: str) -> bool:
    """Tell whether a column has the name of a part of a date, and is not, say, rain in mm."""
    if not is_called(table, column, PARTS[role]):
        return False
    if role == "month" and not {*whole_numbers(table, column)} <= {*_RANGES[role]}:
        return False
    return role == "second" or _mostly(table, column, _PART) or _all(table, column, _PART)


def _rises(table: Table, column: int) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in table.opening(column) if cell]
    except ValueError:
        return False
    return len({(a < b) - (b < a) for a, b in pairwise(numbers)} - {0}) == 1 and (
        2 * len(set(numbers)) > len(numbers)
    )


def _mostly(table: Table, column: int, form: re.Pattern[str]) -> bool:
    """Tell whether most of the values that open a column have this form."""
    cells = list(filter(has_digit, table.opening(column)))
    return 2 * sum(bool(form.fullmatch(cell)) for cell in cells) > len(cells)


def _all(table: Table, column: int, form: re.Pattern[str]) -> bool:
    cells: Sequence[str] = list(filter(None, table.opening(column)))
    return 2 * len(cells) > len(table.sample) and all(map(form.fullmatch, cells))
