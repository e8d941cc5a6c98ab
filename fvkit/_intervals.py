"""The span of one time step."""

from typing import NamedTuple


class Interval(NamedTuple):
    """From `start` to `end`. The `length` is the step as planned, free of their rounding."""

    start: float
    end: float
    length: float

    @classmethod
    def of(cls, start: float, length: float) -> "Interval":
        return cls(start, start + length, length)

    def halves(self) -> tuple["Interval", "Interval"]:
        first = Interval.of(self.start, self.length / 2)
        return first, Interval(first.end, self.end, first.length)
