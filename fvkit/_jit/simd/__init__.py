"""Vectors of eight floats, which a kernel computes with as if they were numbers.

The compiler vectorises only an innermost loop without indirection. With this type a kernel can loop
over the sides of eight cells at once, and keep their sums in registers. Each lane gets the bits
that plain floats would, on any processor.

    i = lanes(start)
    total[i] += where(a[i] > 0, u[gather(neighbours, i)], 0.0)

A load takes any type of number, and a store only floats. Operators, `abs`, `min` and `max` work as
usual, and numbers mix with vectors. There is no ``if`` on a vector: use `where` or `any_lane`.
"""

from typing import Any, TypeAlias

from fvkit._jit.simd.access import gather, lanes, padded
from fvkit._jit.simd.arithmetic import any_lane, floor, greatest, splat, sqrt, where
from fvkit._jit.simd.vector_type import VECTOR

Vector: TypeAlias = Any
Lanes: TypeAlias = Any

__all__ = [
    "VECTOR",
    "Lanes",
    "Vector",
    "any_lane",
    "floor",
    "gather",
    "greatest",
    "lanes",
    "padded",
    "splat",
    "sqrt",
    "where",
]
