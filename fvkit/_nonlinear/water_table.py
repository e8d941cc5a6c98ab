"""The wet part of an aquifer: what it stores, what it transmits, and what can be taken from it.

A head never falls below the base, so a dry cell has the head of its base.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, first
from fvkit._autodiff.dual import value_of
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.wells import Completion
from fvkit._intervals import When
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
        left, right = state.maps.left.indices, state.maps.right.indices
        heads, forwards = (state.left["head"], state.right["head"]), value_of(flux) >= 0
        thick = self.thickness(heads[0], left), self.thickness(heads[1], right)
        shares = thick[0] / self.reference[left], thick[1] / self.reference[right]
        upstream, downstream = np.where(forwards, *shares), np.where(forwards, *shares[::-1])
        # A level on the boundary that is below the base counts as a step down to it.
        step = np.abs(self.base[left] - self.base[right]) + np.where(
            heads[1] < self.base[right], self.base[right] - heads[1], 0.0
        )
        depth = np.where(forwards, *thick)
        centring = np.where(step > 0, depth / (depth + step + _TINY), 1.0)
        share = upstream + centring * (downstream - upstream) / 2
        return np.where(share > 2 * upstream, 2 * upstream, share)  # a hybrid flux may climb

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

        def from_cells(t: When, head: Any) -> Any:
            inflow = block.law(t, head) if block.law else block.values("rate", t)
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

    def content(self, values: Values) -> Any:
        return self.change({"head": self.base}, values)

    def change(self, old: Values, new: Values) -> Any:
        before, after = old["head"], new["head"]
        low, high = (np.where(head > self.top, self.top, head) for head in (before, after))
        return self.unconfined * (high - low) + self.confined * ((after - high) - (before - low))
