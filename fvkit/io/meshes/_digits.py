"""Compiled scans of text, for its words and numbers.

Places are unsigned, since Numba would test a signed index for a minus sign at every byte.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit._jit.compiler import compiled

Bytes = NDArray[np.uint8]

_SPACE, _NEWLINE, _MINUS, _POINT, _ZERO = b" \n-.0"
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_START: Any = np.uint64(0)
_STEP: Any = np.uint64(1)


@compiled
def parse_integers(data: Bytes, values: Indices) -> tuple[int, int]:
    """Fill `values` as far as `data` goes; return the bytes used and the number of values.

    That number is -1 if a word is not a plain integer.
    """
    at, end = _START, np.uint64(len(data))
    for index in range(len(values)):
        used = at
        while at < end and data[at] <= _SPACE:
            at += _STEP
        if at == end:
            return used, index
        negative = data[at] == _MINUS
        if negative:
            at += _STEP
        start, value = at, 0
        while at < end and _ZERO <= data[at] <= _ZERO + 9:
            value = 10 * value + (data[at] - _ZERO)
            at += _STEP
        if at == start or at - start > 18 or (at < end and data[at] > _SPACE):
            return at, -1
        values[index] = -value if negative else value
    return at, len(values)


@compiled
def parse_short_decimals(data: Bytes, values: Floats, others: Bytes) -> tuple[int, int, int]:
    """Convert the words that are a quotient of two exact floats, which one division rounds right.

    Any other word becomes NaN, and is copied to `others`. Returns the bytes used, the number of
    values and the bytes copied.
    """
    at, end, n_others = _START, np.uint64(len(data)), 0
    for index in range(len(values)):
        while at < end and data[at] <= _SPACE:
            at += _STEP
        if at == end:
            return at, index, n_others
        start, digits, n_digits, point, plain = at, 0, 0, -1, True
        if data[at] == _MINUS:
            at += _STEP
        while at < end and data[at] > _SPACE:
            if _ZERO <= data[at] <= _ZERO + 9 and digits <= 2**53:
                digits, n_digits = 10 * digits + (data[at] - _ZERO), n_digits + 1
            elif data[at] == _POINT and point < 0:
                point = n_digits
            else:
                plain = False
            at += _STEP
        decimals = n_digits - point if point >= 0 else 0
        if plain and n_digits and digits <= 2**53 and decimals < len(_EXACT_POWERS):
            size = digits / _EXACT_POWERS[decimals]
            values[index] = -size if data[start] == _MINUS else size
        else:
            values[index] = np.nan
            for place in range(start, at):
                others[n_others] = data[place]
                n_others += 1
            others[n_others] = _SPACE
            n_others += 1
    return at, len(values), n_others


@compiled
def count_words(data: Bytes) -> int:
    found, previous = 0, _SPACE
    for byte in data:
        found += (byte > _SPACE) & (previous <= _SPACE)
        previous = byte
    return found


@compiled
def count_words_per_line(data: Bytes, counts: Indices) -> int:
    """Add to `counts` the words of each line that is not blank; return the number of these."""
    line, previous = 0, _SPACE
    for byte in data:
        if byte > _SPACE >= previous:
            counts[line] += 1
        elif byte == _NEWLINE and counts[line]:
            line += 1
        previous = byte
    return int(line + (counts[line] > 0))
