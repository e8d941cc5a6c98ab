"""The times at which data is read: a whole step, or an instant of one."""

from typing import NamedTuple, TypeAlias


class Interval(NamedTuple):
    """From `start` to `end`. The `length` is the step as planned, free of their rounding."""

    start: float
    end: float
    length: float

    def __float__(self) -> float:
        return self.start + self.length / 2

    def halves(self) -> tuple["Interval", "Interval"]:
        middle, half = float(self), self.length / 2
        return Interval(self.start, middle, half), Interval(middle, self.end, half)

    def at(self, share: float) -> "Instant":
        return Instant(self.start + share * self.length, self)

    @property
    def middle(self) -> "Instant":
        return self.at(0.5)

    @property
    def inner_ends(self) -> tuple["Instant", "Instant"]:
        """Just inside, so that data which jumps at an end counts on the right side."""
        margin = min(1e-13 * self.length + 2e-15 * abs(self.end), self.length / 2)
        return Instant(self.start + margin, self), Instant(self.end - margin, self)


class Instant(NamedTuple):
    """A time at which a `step` reads its data. Records between such times must still count."""

    t: float
    step: Interval
    for_rates: "Trend | None" = None

    def __float__(self) -> float:
        return self.t

    def following(self) -> "Instant":
        """For a scheme whose weights are exact for a line: rates then follow their trend."""
        return Instant(self.t, self.step, Trend(self.t, self.step))


class Trend(Instant):
    """Reads data on the line that has the step's mean and the slope of its chord."""


When: TypeAlias = float | Instant | Interval | None


def whole_step(t: When) -> When:
    """When to read a rate: over the whole step, at whichever of its instants it is asked for."""
    return (t.for_rates or t.step) if type(t) is Instant else t
