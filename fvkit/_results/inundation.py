"""A state of shallow water, which knows wet from dry."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._results.state import State
from fvkit.io._plotting.pictures import draw_cells, draw_terrain, magnitude
from fvkit.mesh._interpolation import Sampler, build_sampler

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAPS = ("max_depth", "max_speed", "max_hazard", "arrival_time")
FIELDS = ("depth", "surface", "velocity", "bed", *MAPS, "max_surface", "infiltrated")

_ON_LAND = ("bed", "infiltrated")  # these have values where it is dry too
_FILM = 0.3  # water of less than this share of the depth beside it is a film, unless the two meet
_UNSEEN = 1e-3  # of the greatest depth: thinner water is not drawn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inundation(State):
    """A state of `ShallowWater`. Its samples and its pictures leave dry land out.

    Attributes
    ----------
    stable_step : float
        The longest stable time step now.
    limiting_cell : int or None
        The cell of the whole mesh that sets it. It is None if there is no water, and in a state
        that was read from a file.
    """

    stable_step: float = np.inf
    limiting_cell: int | None = None

    def _depth_for(self, name: str) -> Floats:
        is_map = name in (*MAPS, "max_surface")
        return self._field("max_depth" if is_map else "depth")

    def _where_wet(self, name: str, dry_depth: float) -> Floats:
        values = self._field(name).astype(float)
        if name not in _ON_LAND:
            values[self._depth_for(name) <= dry_depth] = np.nan
        return values

    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        if name == "arrival_time":  # infinite where the water has not come
            return self.fields[name][cells]
        if name in _ON_LAND:
            return super()._interpolate(name, queries, cells)
        sampler = build_sampler(self.mesh, self.points, queries, cells, self._smooth)
        joined = same_water(sampler, self.bed[sampler.cells], self._depth_for(name)[sampler.cells])
        return sampler(self.fields[name][sampler.cells], joined)

    def _draw_cells(self, ax: Axes, name: str, label: str, style: Mapping[str, Any]) -> None:
        depth, values = self._depth_for(name), magnitude(self._field(name))
        hidden = (depth <= _UNSEEN * depth.max()) | ~np.isfinite(values)
        if name in _ON_LAND or not hidden.any():
            return super()._draw_cells(ax, name, label, style)
        colours = {"cmap": "YlGnBu"} if name.endswith("depth") else {}
        draw_cells(ax, self.mesh, values, label, {**colours, **style}, hidden)
        draw_terrain(ax, self.mesh, self.bed)


def is_inundation(fields: Mapping[str, Floats]) -> bool:
    """Whether a file's fields are those of shallow water, from any release."""
    return {"depth", "surface", "bed", "max_depth"} <= set(fields)


def same_water(sampler: Sampler, bed: Floats, depth: Floats) -> Mask:
    """Flag the cells of the stencils that are in the same body of water as the point, or as dry."""
    own_bed, own_depth = sampler.hosts(bed), sampler.hosts(depth)
    meet = np.minimum(bed + depth, own_bed + own_depth) > np.maximum(bed, own_bed)
    return np.asarray(meet | (np.minimum(depth, own_depth) >= _FILM * np.maximum(depth, own_depth)))
