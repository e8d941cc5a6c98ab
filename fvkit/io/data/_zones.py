"""Time zones as they stand in files."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from fvkit._arguments import brief
from fvkit.errors import InputError

# Hours east of Greenwich. Where a name is shared, it is the North American or the British one.
_NAMES = {
    -10: "HST", -9: "AKST HDT", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT",
    -4: "AST EDT", -3.5: "NST", -3: "ADT", -2.5: "NDT", 0: "Z UTC GMT WET", 1: "CET MEZ BST WEST",
    2: "CEST MESZ EET", 3: "EEST", 8: "AWST", 9: "JST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT",
    11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_HOURS = {name: hours for hours, names in _NAMES.items() for name in names.split()}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)(\d\d?)(?::?([0-5]\d)|(\.\d+))?", re.I | re.ASCII)

# What is surely a zone, even with no name above it.
ZONE = re.compile(
    rf"(?:UTC|GMT) ?[-+]\d\d?(?::?\d\d)?|[-+](?:\d\d:|0\d)(?:00|30|45)|{'|'.join(_HOURS)}"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US|Canada)/[\w/]+",
    re.I | re.ASCII,
)


@lru_cache(64)
def zone_of(text: str) -> tzinfo:
    """Return the zone of an abbreviation, an offset, or a name such as Europe/Paris."""
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if match := _OFFSET.fullmatch(text):
        offset = timedelta(hours=float(match[2] + (match[4] or "")), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(text if ZONE.fullmatch(text) else "")
    except (KeyError, ValueError, OSError):
        raise ValueError(f"the time zone {brief(text)} is not known") from None


def localised(date: datetime, zone: str, fold: int = 0) -> datetime:
    """Return a local time with the fixed offset that it has in a zone, so that it subtracts."""
    offset = date.replace(tzinfo=zone_of(zone), fold=fold).utcoffset()
    return date.replace(tzinfo=timezone(offset or timedelta()))


def in_zones(
    dates: Sequence[datetime], zones: Sequence[str], where: Callable[[int], str]
) -> list[datetime]:
    """Give each date the zone in its row."""
    placed: list[datetime] = []
    for row, (date, zone) in enumerate(zip(dates, zones, strict=True)):
        try:
            moment = localised(date, zone)
        except ValueError as error:
            raise InputError(
                f"{where(row)}: {error}. Give its hours east of Greenwich, as in "
                f"zones={{{brief(zone)}: 1}}, or pass zones={{}} to ignore the column."
            ) from None
        # The hour in which summer time ends comes twice.
        placed.append(localised(date, zone, 1) if placed and moment <= placed[-1] else moment)
    return placed
