"""Operator splitting. An operator advances its own terms of an equation over an interval."""

from collections.abc import Callable
from typing import TypeAlias

from fvkit._intervals import Interval

Operator: TypeAlias = Callable[[Interval], object]


def lie(*operators: Operator) -> Operator:
    """One after another, each for the whole step: first order."""
    return lambda step: [operator(step) for operator in operators]


def strang(outer: Operator, inner: Operator) -> Operator:
    """The `inner` between two halves of the `outer`: second order (Strang, 1968)."""

    def advance(step: Interval) -> None:
        first, second = step.halves()
        outer(first)
        inner(step)
        outer(second)

    return advance
