"""Reading scattered points and profiles from tables."""

from collections.abc import Iterable
from typing import Literal

from fvkit.errors import InputError
from fvkit.io._text import PathLike
from fvkit.io.data._columns import (
    Column,
    find_column,
    is_identifier,
    named,
    only,
    value_column,
    whole_numbers,
)
from fvkit.io.data._rows import Gaps, Missing, read_rows
from fvkit.io.data._sampling import Fill
from fvkit.io.data._scattered import Scattered, distinct
from fvkit.io.data._table import Table, read_table

_AXIS_NAMES = {
    "x": {"x", "east", "easting", "lon", "long", "longitude", "distance", "chainage"},
    "y": {"y", "north", "northing", "lat", "latitude"},
}


def read_points(
    path: PathLike,
    column: Column = None,
    *,
    x: Column = None,
    y: Column = None,
    method: Literal["linear", "nearest"] = "linear",
    fill: Fill = None,
    duplicates: Literal["error", "mean"] = "error",
    missing: Missing = "error",
    keep_flags: Iterable[str] = (),
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: Iterable[int] = (),
    encoding: str | None = None,
) -> Scattered:
    """Read a table of x, y and a value, or a profile of x and a value.

    Parameters
    ----------
    path : str or Path
        A CSV or text file.
    column : str or int, optional
        The name of the values' column, or its number from 0. Needed if there are several.
    x, y : str or int, optional
        The columns of the coordinates, if the header does not name them in a usual way.
        Giving `x` without `y` reads a profile.
    method, fill, duplicates
        As for `Scattered`.
    missing, keep_flags, separator, decimal, skip, encoding
        As for `read_series`.

    Returns
    -------
    Scattered
    """
    gaps = Gaps.of(missing, keep_flags)
    table = read_table(path, "points", separator, skip, encoding, column)
    columns = _choose_columns(table, {"x": x, "y": y, "column": column})
    rows, data = read_rows(table, columns, decimal, gaps)
    points, values = data[:-1].T, data[-1]
    if duplicates != "mean":  # here, so that the message names the lines
        points, values = distinct(points, values, duplicates, lambda row: table.where(rows[row]))
    return Scattered(points, values, method=method, fill=fill, duplicates=duplicates)


def _choose_columns(table: Table, keys: dict[str, Column]) -> list[int]:
    """Return the columns of x, of y unless this is a profile, and of the values."""
    chosen = {role: find_column(table, key, role) for role, key in keys.items() if key is not None}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"x, y and column must be different columns of {table.name}.")

    numeric = table.numeric
    if len(numeric) > 2:
        numeric = [column for column in numeric if not is_identifier(table, column)]

    def free() -> list[int]:
        return [column for column in numeric if column not in chosen.values()]

    if "x" not in chosen:
        found = {a: named(table, _AXIS_NAMES[a], free()) for a in "xy" if a not in chosen}
        if "y" in found and set(found["x"]) & set(found["y"]):
            raise _unclear(table)
        chosen |= {a: only(table, columns, a, a) for a, columns in found.items() if columns}
        size = len({*numeric, *chosen.values()})
        if "x" not in chosen:
            # By position: two columns are a profile, and three with no names are x, y, value.
            if "y" in chosen or not free() or size > (2 if table.header else 3):
                raise _unclear(table)
            if numeric != table.numeric or (size == 3 and _is_numbered(table)):
                raise _unclear(table)
            chosen |= zip("xy"[: size - 1], free(), strict=False)
        elif "y" not in chosen and size > 2:
            raise _unclear(table)
    if "column" not in chosen:
        chosen["column"] = value_column(table, chosen.values())
    return [chosen[role] for role in ("x", "y", "column") if role in chosen]


def _is_numbered(table: Table) -> bool:
    """Tell whether the first column may number the rows, as it would not along a transect."""
    numbers = whole_numbers(table, table.numeric[0])
    counted = numbers in (list(range(start, start + len(numbers))) for start in (0, 1))
    return counted and len(numbers) > 3 and len(set(table.opening(table.numeric[1]))) > 1


def _unclear(table: Table) -> InputError:
    return InputError(
        f"{table.name}: it is not clear which of the columns "
        f"{table.titles(table.numeric)} are the coordinates. Choose them with x= and "
        "y=, or with x= alone for a profile."
    )
