"""Numbers that stand for no data."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Mask
from fvkit.errors import InputError, warn

_HUGE = 1e30
# The largest single and double, and the fill values of Surfer and netCDF.
_FILLS = (3.4028235e38, 1.7976931e308, 1.70141e38, 9.96921e36)
_NINES = [10**whole - 10.0**-decimals for whole in range(2, 13) for decimals in range(5)]
_INTEGER_LIMITS = [2**bits - less for bits in (15, 16, 31, 32, 63) for less in (0, 1)]
_OTHERS = [9.99, 9.999, 777, 888, 998, 999.25, 6999, 7777, 7999, 8888, 9990, 9998, 88888, 1e20]
_USUAL = np.array([*_NINES, *_INTEGER_LIMITS, *_OTHERS])
_MOST_CODES = 4  # that one set of data is searched for
# No bed or water level is this far from its datum, in any unit in use.
LARGEST_ELEVATION = 1e9


def listed(codes: Any) -> list[Any]:
    """Return one code, or many, as a list."""
    single = isinstance(codes, str) or getattr(codes, "ndim", 1) == 0
    return list(codes) if isinstance(codes, Iterable) and not single else [codes]


def has_code(values: Floats, codes: Iterable[float]) -> Mask:
    """Tell which values are among `codes`, as they are or after rounding to single precision."""
    found = np.zeros(np.shape(values), bool)
    for code in codes:
        slack = float(_slack(abs(code)))
        found |= (values >= code - slack) & (values <= code + slack)
    return found


def refuse_absurd(
    values: Floats,
    where: Callable[[int], str],
    remedy: str,
    largest: float = np.inf,
    contrasts: bool = False,
) -> None:
    """Refuse a format's fill value, a huge value among ordinary ones, or one of size `largest`.

    With `contrasts`, as in a conductivity, a huge value among ordinary ones may be meant.
    """
    if not max(map(abs, _extremes(values))) >= min(0.999 * _HUGE, largest):
        return
    sizes = np.abs(values).ravel()
    sizes = np.where(np.isinf(sizes), np.nan, sizes)  # which callers refuse in their own words
    absurd, huge = has_code(sizes, _FILLS) | (sizes >= largest), sizes >= 0.999 * _HUGE
    if not contrasts and 0 < np.nanmax(sizes[~huge], initial=0) < np.sqrt(_HUGE):
        absurd |= huge
    if absurd.any():
        index = int(absurd.argmax())
        value = f"{values.flat[index]:.8g}"
        raise InputError(
            f"{where(index)} is {value}, which is absurd, and probably stands for no data. "
            + remedy.format(value)
        )


def warn_of_codes(
    values: Floats, name: str, remedy: str, least: float = 9999, most: float = np.inf
) -> None:
    """Warn of usual codes far from the other values. Positive ones go from `least` to `most`."""
    for side in (-1, 1):
        rest = values
        codes: list[float] = []
        while len(codes) < _MOST_CODES and _is_usual(side * (end := _extremes(rest)[side > 0])):
            if side > 0 and not least <= end <= most:
                break
            codes.append(end)
            rest = rest[rest != end]
        # The innermost may be a true value that only looks like a code.
        inner = [*codes[1:], _extremes(rest)[side > 0]] if codes else []
        apart = [i for i, code in enumerate(codes) if _is_apart(code, inner[i])]
        if apart:
            shown = [f"{code:.12g}" for code in codes[: apart[-1] + 1]]
            option = shown[0] if len(shown) == 1 else f"[{', '.join(shown)}]"
            warn(
                f"{name} has {' and '.join(shown)}, far from the other values. If that stands "
                f"for no data, {remedy.format(option)}."
            )


def _slack(size: float | Floats) -> Floats:
    # Large codes are also printed with too few digits: -2.14748e+09, or -3.4e38.
    return size * np.select([size >= _HUGE, size > 2**24], [1e-3, 5e-6], 1.2e-7)


def _extremes(values: Floats) -> tuple[float, float]:
    low, high = (end.reduce(values, axis=None, initial=np.nan) for end in (np.fmin, np.fmax))
    return float(low), float(high)


def _is_usual(size: float) -> bool:
    # A power of ten is a rounded row of nines only if it is large.
    if not size > 0 or (np.log10(size) % 1 == 0 and size < 1e8):
        return False
    return bool((np.abs(size - _USUAL) <= _slack(_USUAL)).any())


def _is_apart(code: float, nearest: float) -> bool:
    if np.isnan(nearest):
        return code < -99
    if code > 0 and np.log10(code) % 1 == 0:  # which may well be a pulse, or the top of a range
        return 0 < abs(nearest) < code / 1e4
    # The longer a code, the less likely it is by chance: -9999 stands out even in the deep sea.
    return abs(code - nearest) > abs(code) / (2 if -999 < code < 9999 else 20)
