"""The waves along the lower convex envelope of a flux.

The state that travels at speed s minimises f(u) - s u (Osher). Each convex arc of f gives one
candidate, and the lead passes from an arc to a later one at the slope of their common tangent.
"""

from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from fvkit._arguments import Floats
from fvkit.exact._flux import AnalysedFlux
from fvkit.exact._roots import EPSILON, fractions_at_roots

_SLIVER = 1e-4  # of the range of u; any smooth flux looks straight over a short enough stretch


@dataclass(frozen=True)
class Wave:
    """One wave of a Riemann solution.

    Attributes
    ----------
    kind : {"shock", "fan", "contact"}
        A contact is a jump over which the flux is a straight line.
    left, right : float
        The states on its two sides.
    speeds : (float, float)
        The speeds of its left and right edges, which differ only for a fan.
    """

    kind: Literal["shock", "fan", "contact"]
    left: float
    right: float
    speeds: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Arc:
    """A stretch on which the flux is convex, with a table of its speeds."""

    flux: AnalysedFlux
    marks: range  # its knots
    states: Floats
    speeds: Floats

    def states_at(self, speeds: Floats) -> Floats:
        """Invert f'. Beyond the speeds of the arc, give its ends."""
        cells = np.searchsorted(self.speeds[1:-1], speeds)
        low, width = self.states[cells], np.diff(self.states)[cells]
        fractions = fractions_at_roots(
            lambda rows, part: self.flux.slope(low[rows] + part * width[rows]) - speeds[rows],
            self.speeds[cells] - speeds,
            self.speeds[cells + 1] - speeds,
            2 * EPSILON * np.abs(speeds),
        )
        return np.where(fractions == 1, self.states[cells + 1], low + fractions * width)

    def state_at(self, speed: float) -> float:
        """Invert f' at one speed."""
        return float(self.states_at(np.array([speed]))[0])


def envelope(flux: AnalysedFlux) -> list[tuple[Wave, Arc]]:
    """Return the waves from the least state to the greatest, each with the arc it ends on."""
    hull = _hull(flux)
    waves: list[tuple[Wave, Arc]] = []
    for (arc, slowest), (_, fastest) in pairwise([*hull, (hull[-1][0], np.inf)]):
        entry = arc.state_at(slowest) if np.isfinite(slowest) else flux.states[0]
        leave = arc.state_at(fastest) if np.isfinite(fastest) else flux.states[-1]
        reached = waves[-1][0].right if waves else flux.states[0]
        if entry > reached:
            waves.append((_jump(flux, "shock", reached, entry), arc))
        waves += [(wave, arc) for wave in _along(arc, entry, leave)]
    return _merged(flux, waves)


def _arcs(flux: AnalysedFlux) -> list[Arc]:
    """Split the flux at its concave segments. The two extreme states always belong to an arc."""
    last = len(flux.states)
    cuts = [0, *(np.flatnonzero(flux.trends < 0) + 1), last]
    return [
        _arc(flux, range(start, stop))
        for start, stop in pairwise(cuts)
        if start == 0
        or stop == last
        or flux.states[stop - 1] > flux.states[start]
        or flux.trends[start : stop - 1].any()
    ]


def _arc(flux: AnalysedFlux, marks: range) -> Arc:
    segments = list(pairwise(marks)) or [(marks[0], marks[0])]
    states, speeds = [], []
    for start, end in segments:
        grid = np.linspace(flux.states[start], flux.states[end], 257)
        states.append(grid)
        slopes = flux.slope(grid[:-1], np.full(256, flux.panels[start]))
        speeds.append(np.r_[slopes, flux.speeds[end]])
    return Arc(flux, marks, np.concatenate(states), np.maximum.accumulate(np.concatenate(speeds)))


def _hull(flux: AnalysedFlux) -> list[tuple[Arc, float]]:
    """Return the arcs that touch the envelope, each with the speed at which it takes the lead."""
    first, *others = _arcs(flux)
    hull = [(first, -np.inf)]
    for arc in others:
        while (speed := _common_tangent(hull[-1][0], arc)) <= hull[-1][1]:
            hull.pop()
        hull.append((arc, speed))
    return hull


def _common_tangent(behind: Arc, ahead: Arc) -> float:
    from scipy.optimize import brentq

    flux = behind.flux

    def lead(speed: float) -> float:
        """How far the tangent to the arc behind lies above that to the arc ahead. It rises."""
        states = np.array([behind.state_at(speed), ahead.state_at(speed)])
        return float(speed * np.diff(states)[0] - np.diff(flux.values(states))[0])

    slowest, fastest = float(flux.speeds.min()), float(flux.speeds.max())
    if lead(slowest) >= 0:
        return slowest
    if lead(fastest) <= 0:
        return fastest
    finest = 1e-6 * EPSILON * (fastest - slowest)
    return brentq(lead, slowest, fastest, xtol=finest, rtol=4 * EPSILON, maxiter=500)


def _jump(flux: AnalysedFlux, kind: Literal["shock", "contact"], left: float, right: float) -> Wave:
    chord = np.diff(flux.values(np.array([left, right])))[0] / (right - left)
    # Between very close states the chord is mostly round-off, but it is a mean of the slopes.
    margin = flux.slope.noise.max()
    speed = float(np.clip(chord, flux.speeds.min() - margin, flux.speeds.max() + margin))
    return Wave(kind, float(left), float(right), (speed, speed))


def _along(arc: Arc, entry: float, leave: float) -> list[Wave]:
    """Return the fans and contacts between two states of one arc."""
    flux, waves = arc.flux, []
    kinds = _segment_kinds(flux)
    for kind, run in groupby(arc.marks[:-1], key=kinds.__getitem__):
        segments = list(run)
        start, end = segments[0], segments[-1] + 1
        left, right = max(entry, flux.states[start]), min(leave, flux.states[end])
        if right > left and kind == "straight":
            waves.append(_jump(flux, "contact", left, right))
        elif right > left:
            edges = np.array([left, right])
            sides = np.clip(flux.slope.panels_at(edges), flux.panels[start], flux.panels[end])
            slow, fast = flux.slope(edges, sides).tolist()
            waves.append(Wave("fan", float(left), float(right), (slow, fast)))
    return waves


def _segment_kinds(flux: AnalysedFlux) -> list[str]:
    kinks = flux.at_break & (flux.trends != 0)
    bounded = np.r_[True, kinks[:-1]] & np.r_[kinks[1:], True]
    wide = np.diff(flux.states) > _SLIVER * np.ptp(flux.states)
    straight = (flux.slope.degrees[flux.panels[:-1]] == 0) & ~flux.at_break & (wide | bounded)
    return np.select([kinks, straight], ["kink", "straight"], "curved").tolist()


def _merged(flux: AnalysedFlux, waves: list[tuple[Wave, Arc]]) -> list[tuple[Wave, Arc]]:
    """Join neighbours whose speeds differ by round-off alone: they are one jump."""
    merged = waves[:1]
    for wave, arc in waves[1:]:
        before = merged[-1][0]
        middles = np.array([before.left + before.right, wave.left + wave.right]) / 2
        noise = flux.slope.noise[flux.slope.panels_at(middles)].sum()
        if np.ptp([*before.speeds, *wave.speeds]) <= noise:
            merged.pop()
            has_shock = "shock" in (before.kind, wave.kind)
            wave = _jump(flux, "shock" if has_shock else "contact", before.left, wave.right)
        merged.append((wave, arc))
    return merged
