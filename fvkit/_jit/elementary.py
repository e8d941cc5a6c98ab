"""Sine, cosine and the exponential of SIMD vectors, to a few units in the last place.

The C library takes one value at a time, and is ten times slower. Each function here reduces its
argument as Cody and Waite (1980) do, and sums a Taylor series.
"""

import math

import numpy as np

from fvkit._jit.compiler import inlined
from fvkit._jit.simd import Vector, floor, gather, splat, where

GREATEST_ANGLE, GREATEST_EXPONENT = 1e6, 700.0  # in size; the results are wrong beyond them

# Each constant is the sum of its parts, whose leading ones are short enough to multiply exactly.
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_POWERS = np.ldexp(1.0, np.arange(-1020, 1021))


@inlined
def sine(x: Vector, quarter: float) -> Vector:
    """``sin(x + quarter * π)``, where `quarter` is 0, or 0.5 for the cosine."""
    turns = floor(x * (1 / math.pi) + (0.5 + quarter))
    multiple = turns - quarter
    rest = x - multiple * _PI[0] - multiple * _PI[1] - multiple * _PI[2]
    square, series = rest * rest, splat(0.0)
    for k in range(len(_SINE)):
        series = (series + _SINE[k]) * square
    value = rest + rest * series
    return where(turns == 2 * floor(0.5 * turns), value, -value)


@inlined
def exponential(x: Vector) -> Vector:
    """``exp(x)``."""
    power = floor(x * (1 / math.log(2)) + 0.5)
    rest, series = x - power * _LOG_2[0] - power * _LOG_2[1], splat(0.0)
    for k in range(len(_EXPONENTIAL)):
        series = series * rest + _EXPONENTIAL[k]
    return series * _POWERS[gather(where(abs(power) <= 1020, power, 0.0) + 1020)]
