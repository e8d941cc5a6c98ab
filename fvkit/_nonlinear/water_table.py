"""The wet part of an aquifer: what it stores, what it transmits, and what can be taken from it.

A head never falls below the base, so a dry cell has the head of its base.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, first
from fvkit._autodiff.dual import Dual, chain, value_of
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.wells import Completion
from fvkit._intervals import When
from fvkit._jit.compiler import compiled
from fvkit._nonlinear.faces import FaceState
from fvkit._nonlinear.functions import StateFunction, Values
from fvkit.errors import InputError
from fvkit.mesh import Mesh

_FILM = 1e-4  # of a cell's width: from thinner water, less is taken than is asked for
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Layer:
    """An aquifer between its `base` and its `top`, which is infinite everywhere or nowhere."""

    mesh: Mesh
    base: Floats
    top: Floats

    @cached_property
    def height(self) -> Floats:
        return self.top - self.base

    @cached_property
    def reference(self) -> Floats:
        """The thickness for which the linear scheme is built."""
        return np.where(np.isfinite(self.top), self.height, 1.0)

    @cached_property
    def film(self) -> Floats:
        return np.minimum(_FILM * self.mesh.volumes ** (1 / self.mesh.dim), 0.01 * self.height)

    def thickness(self, head: Any, cells: Indices | slice = slice(None)) -> Any:
        """At the base it has the slope of the wet side, so that a dry cell can fill."""
        depth, height = head - self.base[cells], self.height[cells]
        return np.where(depth > height, height, np.where(depth >= 0, depth, 0.0))

    def at_faces(self, state: FaceState, flux: Any) -> Any:
        """The wet share of the reference thickness at each face.

        It is the mean of the two sides where the water is deep beside the step in the base, and
        tends to the upstream side's where it is not. So a dry cell loses nothing, and a lower
        head downstream never draws less water.
        """
        heads, sides = (state.left["head"], state.right["head"]), state.maps.sides_of_faces
        levels = (*map(value_of, heads), value_of(flux), self.base, self.height, self.reference)
        share, *slopes = _wet_shares(sides, *levels)
        return chain(share, zip(slopes, heads, strict=True)) if isinstance(flux, Dual) else share

    def potential(self, head: Any, cells: Indices) -> Any:
        """Girinskii's potential: the integral of the wet share from the base up to the head."""
        wet = self.thickness(head, cells)
        return wet * (head - self.base[cells] - wet / 2) / self.reference[cells]

    def bore(self, well: Completion, t: When, head: Floats, rates: Floats) -> float:
        """The level in a well with a radius, given its rate into each of its cells."""
        if well.well.head is not None:
            return well.setting("head")(t)
        cells = well.cells
        assert well.indices is not None
        wanted = np.maximum(self.potential(head[cells], cells) + rates / well.indices, 0)
        wanted = wanted * self.reference[cells]
        wet = np.minimum(np.sqrt(2 * wanted), self.height[cells])
        return well.mean(self.base[cells] + wet / 2 + wanted / np.maximum(wet, _TINY))

    def limited(self, block: Exchange) -> Exchange:
        """The same exchange, taking no more than the aquifer can give."""
        cells, well = block.cells, block.well
        ample = self.base[cells] + 2 * self.film[cells]

        def from_cells(t: When, head: Any) -> Any:
            inflow = block.law(t, head) if block.law else block.values("rate", t)
            if (value_of(head) > ample).all():
                return inflow
            share = self.thickness(head, cells) / self.film[cells]
            return inflow * np.where((inflow < 0) & (share < 1), share * (2 - share), 1.0)

        def through_bore(t: When, head: Any) -> Any:
            assert well is not None
            if well.well.head is not None:
                level = block.values("outside", t)
                return well.indices * (self.potential(level, cells) - self.potential(head, cells))
            rate, most = block.values("rate", t), -self.potential(head, cells) * well.indices
            return np.where(most > rate, most, rate)

        def held(t: When, head: Any) -> Floats:
            values, base = block.values("outside", t), self.base[cells]
            if (link := first(values < base)) is not None:
                raise InputError(
                    f"{block.name!r} holds the head at {values[link]:.6g} in "
                    f"{self.mesh._cell_at(cells[link])}, which is below the base, "
                    f"{base[link]:.6g}. For water that seeps out there, use fv.Drain."
                )
            return values

        if block.holds:
            return replace(block, outside=held)
        has_bore = well is not None and well.indices is not None
        return replace(block, rate=None, law=through_bore if has_bore else from_cells)


@compiled
def _wet_shares(
    sides: Indices,
    left: Floats,
    right: Floats,
    flux: Floats,
    base: Floats,
    height: Floats,
    reference: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The shares, and their slopes by the heads to the left and to the right."""
    size = len(flux)
    shares, by_left, by_right = np.empty(size), np.empty(size), np.empty(size)
    for face in range(size):
        one, other, forwards = sides[0, face], sides[1, face], flux[face] >= 0
        source, sink = (one, other) if forwards else (other, one)
        high, low = (left[face], right[face]) if forwards else (right[face], left[face])
        high, low = high - base[source], low - base[sink]
        depth, rise = min(max(high, 0.0), height[source]), 1.0 * (0 <= high <= height[source])
        over_source, over_sink = 1 / reference[source], 1 / reference[sink]
        upstream = depth * over_source
        gap = (min(max(low, 0.0), height[sink]) * over_sink - upstream) / 2
        # A level on the boundary that is below the base counts as a step down to it.
        below = max(base[other] - right[face], 0.0)
        step = abs(base[one] - base[other]) + below
        over = 1 / (depth + step + _TINY) if step > 0 else 0.0
        centring = depth * over if step > 0 else 1.0
        share = upstream + centring * gap
        by_source = rise * (over_source * (1 - centring / 2) + gap * (1 - centring) * over)
        by_sink = (0 <= low <= height[sink]) * over_sink * centring / 2
        by_step = (below > 0) * gap * centring * over
        if share > 2 * upstream:  # a hybrid flux may climb
            share, by_source, by_sink, by_step = 2 * upstream, 2 * rise * over_source, 0.0, 0.0
        shares[face], by_left[face] = share, by_source if forwards else by_sink
        by_right[face] = by_step + (by_sink if forwards else by_source)
    return shares, by_left, by_right


@dataclass(frozen=True, eq=False)
class StoredWater:
    """What each cell holds for each unit of head: below the `top`, and above it."""

    base: Floats
    top: Floats
    unconfined: Floats
    confined: Floats

    @property
    def functions(self) -> list[StateFunction]:
        return []

    @cached_property
    def _has_no_top(self) -> bool:
        return bool(np.isinf(self.top).all())

    def content(self, values: Values) -> Any:
        return self.change({"head": self.base}, values)

    def change(self, old: Values, new: Values) -> Any:
        before, after = old["head"], new["head"]
        if self._has_no_top:
            return self.unconfined * (after - before)
        low, high = (np.where(head > self.top, self.top, head) for head in (before, after))
        return self.unconfined * (high - low) + self.confined * ((after - high) - (before - low))
