"""Which rows of a table count: gaps, codes for no data, flagged values and totals."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, among, brief, listing, number
from fvkit._nodata import has_code, listed, refuse_absurd
from fvkit.errors import InputError, warn
from fvkit.io.data._cells import has_digit, split
from fvkit.io.data._numbers import is_missing, is_number
from fvkit.io.data._sampling import LARGEST
from fvkit.io.data._table import SKIP, Table

Missing: TypeAlias = Literal["error", "skip"] | float | Iterable[float | str]

_FLAGGED = re.compile(
    r"(?P<before>[<>]=?|[~*eE])? ?(?P<number>[-+]?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?\.?)"
    r"[ _]?(?P<after>[A-Za-z]{1,4}|[*#?!+^]+|[(\[][A-Za-z*]{1,4}[)\]])?"
)
_TOTAL = r"(?:\w+ |sub-?)?totals?|sums?|summe|gesamt|totaal|totale|somme|suma|σ"
_STATISTIC = r"mean|average|avg|median|min(?:imum)?|max(?:imum)?|std(?:ev)?|count|mittelwert"
_SUMMARY = re.compile(rf"(?:(?P<total>{_TOTAL})|{_STATISTIC})\.? ?(?:\(.*\))?:?")
_TOTAL_STEMS = ("tota", "sum", "somme", "gesamt", "σ")
_LAST_ROWS = 8  # in which statistics are looked for


@dataclass(frozen=True)
class Gaps:
    """What the user has said of missing and flagged values."""

    drop: bool
    codes: list[float]
    words: set[str]
    kept_flags: set[str]

    @classmethod
    def of(cls, missing: Any, keep_flags: Any) -> "Gaps":
        """Check the two options."""
        flags = [keep_flags] if isinstance(keep_flags, str) else keep_flags
        if not isinstance(flags, Iterable):
            raise InputError(f'keep_flags must be a list such as ["E"], not {brief(keep_flags)}.')
        if isinstance(missing, str) and missing not in ("error", "skip"):
            raise InputError(
                'missing must be "error", "skip", a number, or a list of numbers and words, not '
                f"{brief(missing)}."
            )
        items = [] if isinstance(missing, str) else listed(missing)
        words = {item for item in items if isinstance(item, str)}
        codes = [item for item in items if not isinstance(item, str) and item == item]
        codes += [float(word) for word in words if re.fullmatch(r"[-+]?\d+(\.\d*)?", word)]
        return cls(
            drop=not isinstance(missing, str) or missing == "skip",
            codes=[number(code, "missing") for code in codes],
            words=words,
            kept_flags=set(map(str, flags)),
        )

    def cleaned(self, table: Table, column: int) -> list[str]:
        """Return the cells of the values, with no flags, and blank where they are to be dropped."""
        cells, dropped = table.texts(column), []
        for row, cell in enumerate(cells):
            if cell in self.words or is_missing(cell):
                cells[row] = ""
                continue
            if is_number(cell):
                continue
            match = _FLAGGED.fullmatch(cell)
            flag = ((match["before"] or "") + (match["after"] or "")).strip("()[]") if match else ""
            if match and flag in self.kept_flags:
                cells[row] = match["number"]
            elif flag or not has_digit(cell):
                if not self.drop:
                    raise InputError(f"{table.where(row, column)}: {_advice(cell, flag)}")
                cells[row] = ""
                dropped += [flag] if flag and flag not in self.words else []
        if dropped:
            warn(
                f"{table.name}: values with the flags {listing(sorted(set(dropped))[:9])} are left "
                f"out, {len(dropped):,} in all. List each flag in keep_flags=[...] to keep its "
                "values, or in missing=[...] to drop them."
            )
        return cells


def read_rows(
    table: Table, columns: Sequence[int], decimal: str | None, gaps: Gaps
) -> tuple[Indices, Floats]:
    """Return the rows that count, and their numbers in `columns`, of which the values are last."""
    data = table.numbers(columns, decimal, gaps.cleaned)
    empty = np.isnan(data)
    if empty.any() and not gaps.drop:
        row, index = np.argwhere(empty.T)[0]
        raise InputError(
            f"{table.where(row, columns[index])}: the value is missing in "
            f'{brief(table.lines[row])}. Fill it in, or pass missing="skip" to drop such rows.'
        )
    rows = np.flatnonzero(~empty.any(axis=0) & ~has_code(data[-1], gaps.codes))
    if not len(rows):
        raise InputError(f"{table.name} has no row with a value in {table.title(columns[-1])!r}.")
    data = data[:, rows]
    refuse_absurd(data[-1], lambda i: table.where(rows[i], columns[-1]), "Pass missing={}.")
    if (too_large := np.abs(data) >= LARGEST).any():
        row, index = np.argwhere(too_large.T)[0]
        where = table.where(rows[row], columns[index])
        raise InputError(f"{where}: {data[index, row]:g} is too large. {SKIP}")
    if len(columns) > 1:  # else the rows have dates, which a total has not
        _refuse_summaries(table, rows, columns)
        _warn_of_sums(table, rows, data)
    return rows, data


def _advice(cell: str, flag: str) -> str:
    if flag:
        return (
            f"{brief(cell)} has the flag {flag!r}. Pass keep_flags=[{flag!r}] to read such values, "
            'or missing="skip" to drop their rows.'
        )
    return f'{brief(cell)} is not a finite number. Pass missing="skip" to drop such rows.'


def _refuse_summaries(table: Table, rows: Indices, columns: Sequence[int]) -> None:
    """Refuse a row that is labelled as a total, or near the end as a statistic."""
    suspects = set(range(len(table.lines))[-_LAST_ROWS:])
    text = "\n".join(table.lines).lower()
    for stem in (stem for stem in _TOTAL_STEMS if stem in text):
        found = [row for row, line in enumerate(text.split("\n")) if stem in line]
        suspects.update(found if 2 * len(found) <= len(table.lines) else [])
    opening = [cell.lower() for cell in table.sample[0]]
    candidates = np.array(sorted(suspects))
    for row in candidates[among(candidates, rows)]:
        for column, cell in enumerate(split(table.lines[row].lower(), table.separator)):
            match = _SUMMARY.fullmatch(cell)
            # To the right, "max" is a remark. In every row, "mean" says what the values are.
            if not match or not (match["total"] or column < min(columns)):
                continue
            if not any(map(_SUMMARY.fullmatch, opening[column : column + 1])) or (
                row == 0 and match["total"] and text.count(cell) < len(table.lines) / 2
            ):
                raise InputError(
                    f"{table.where(row)}: {brief(table.lines[row])} sums up other rows. Leave it "
                    f"out with skip=[{table.line_numbers[row]}]."
                )


def _warn_of_sums(table: Table, rows: Indices, data: Floats) -> None:
    """Warn if the last row is the sum of the others in every column, and not by chance."""
    others, last = data[:, :-1], data[:, -1]
    if others.shape[1] < 3 or not np.allclose(others.sum(axis=1), last, rtol=1e-4, atol=0):
        return
    beyond = (np.abs(last[:-1]) > 1.5 * np.abs(others[:-1]).max(axis=1)).all()
    if beyond and np.linalg.matrix_rank(others) > 1:
        warn(
            f"{table.where(rows[-1])} is the sum of the rows above it. If it is a total, leave it "
            f"out with skip=[{table.line_numbers[rows[-1]]}]."
        )
