"""Numbers as people write them, with either decimal mark and with thousands separators."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fvkit._arguments import Floats, brief
from fvkit.errors import InputError

# Typographic minus signs, spaces and apostrophes, and full-width forms.
_PLAIN = str.maketrans("−–‐‑\xa0\u2009\u202f\u3000’", "----    '") | {
    code + 0xFEE0: code for code in b"+,-.0123456789"
}
_SWAP_MARKS = str.maketrans(",.", ".,")
_MISSING = re.compile(r"|[-+]?nan|#?n/?a|null|none|nodata|-+|—|\.|\*+|\?|#[a-z/0]+[!?]", re.I)


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    # Programs write "5." for a whole number, but the comma of "5," is a separator.
    fraction = r"\.\d*+" if decimal == "." else r",\d++"
    mantissa = rf"(?:\d++|{grouped})(?:{fraction})?|[{decimal}]\d++"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eEdD][-+]?\d++)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_EXPONENTIAL = re.compile(r"\d\.\d+[eE]\+?[01]?\d", re.ASCII)
_MILLIONS = re.compile(r"\d{1,3}([.,' ])\d{3}(?:\1\d{3})+", re.ASCII)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def plain(text: str) -> str:
    """Replace typographic signs and digits by their ASCII forms."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_SPELLINGS["."].fullmatch(cell) or _SPELLINGS[","].fullmatch(cell))


def whole(cell: str) -> str:
    """Return the digits of a whole number that was saved as 2024.0, 2.024e+03 or 20,240,131."""
    if _EXPONENTIAL.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    if _MILLIONS.fullmatch(cell):
        return re.sub(r"\D", "", cell)
    return re.sub(r"[.,]0*$", "", cell)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is blank, or says that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def proven_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def decimal_mark(cells: Sequence[str], presumed: str | None, where: Callable[[int], str]) -> str:
    """Return the decimal mark of `cells`: the one they prove, or else the `presumed` one.

    A cell such as 1,234 is read as thousands only if another is surely grouped, as 1,234.5 is.
    Otherwise a single mistyped mark could scale all the rest by 1000.
    """
    mark = proven_mark(cells) or presumed
    suspects = {".": ",", ",": "."}.get(mark or "", ".,")
    marked = [i for i, cell in enumerate(cells) if suspects[0] in cell or suspects[-1] in cell]
    doubtful = next((i for i in marked if _EITHER_WAY.fullmatch(cells[i])), None)
    if doubtful is None:
        return mark or "."
    if mark and any(proven_mark([cells[i]]) == mark for i in marked):
        return mark
    cell = cells[doubtful]
    raise InputError(
        f"{where(doubtful)}: {cell!r} could be {cell.replace(',', '.')} or "
        f'{re.sub("[.,]", "", cell)}. Say which is the decimal mark: decimal="." or decimal=",".'
    )


def parse_numbers(
    cells: Sequence[str], decimal: str, where: Callable[[int], str], remedy: str = "Correct it."
) -> Floats:
    """Return the numbers in `cells`, with NaN for those that are missing."""
    spelling, to_python = _SPELLINGS[decimal].fullmatch, _TO_PYTHON[decimal]
    numbers = np.array([float(c.translate(to_python)) if spelling(c) else np.nan for c in cells])
    for index in np.flatnonzero(~np.isfinite(numbers)).tolist():
        cell = cells[index]
        if is_number(cell) and not spelling(cell):
            raise InputError(
                f"{where(index)}: {brief(cell)} does not fit the decimal mark {decimal!r} of the "
                "file. Write all the numbers one way, or name the right mark with decimal=."
            )
        if not is_missing(cell):
            raise InputError(f"{where(index)}: {brief(cell)} is not a finite number. {remedy}")
    return numbers


def number_or_gap(cell: str) -> float:
    """Convert a cell for `numpy.loadtxt`, with NaN for one that is missing."""
    try:
        if cell.isascii() and "_" not in cell:  # which float allows and files do not mean
            return float(cell)
    except ValueError:
        pass
    if is_missing(cell.strip()):
        return np.nan
    raise ValueError(cell)


def with_points(lines: list[str], decimal: str) -> list[str]:
    """Return lines that NumPy can read. Swapping the marks makes it reject a stray point."""
    return lines if decimal == "." else "\n".join(lines).translate(_SWAP_MARKS).split("\n")
