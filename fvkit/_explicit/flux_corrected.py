"""Advection between cells that fill and drain, by flux-corrected transport (Zalesak, 1979).

The first-order step is upwind. It is implicit in any cell through which more passes than it holds,
so a cell that is nearly dry sets no limit. The correction is Hancock's, from unlimited gradients.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats, Indices, Mask
from fvkit._explicit.gradients import least_squares
from fvkit._jit.compiler import compiled
from fvkit.errors import SolverError
from fvkit.mesh import Mesh
from fvkit.operators._flux_limiter import limit_amounts

_MOST_SWEEPS = 10_000


class Passage(NamedTuple):
    """The water of one step. `after` is `before` plus all that enters, less all that leaves."""

    faces: Floats  # crosses each inner face along its normal; zero on the boundary
    before: Floats
    after: Floats
    leaving: Floats  # each cell with its solute, through faces and links
    fed: Floats  # enters each cell through its links
    brought: Floats  # the solute that those links bring
    held: Mask
    wet: Mask
    order: Indices  # of the cells, from upstream to downstream as far as is known


@dataclass(frozen=True, eq=False)
class FluxCorrected:
    """The scheme on a mesh. Without `corrects`, it is of first order."""

    mesh: Mesh
    corrects: bool

    def step(self, u: Floats, water: Passage) -> tuple[Floats, Floats, Floats]:
        """Return the new values, those of the water that left, and what crossed each inner face."""
        mesh, (first, second) = self.mesh, self.mesh.face_cells.T
        implicit = (water.leaving > water.before) & ~water.held
        outgoing = self._outgoing(u, water, implicit)
        values, amounts = np.empty_like(u), water.faces.copy()
        amounts *= outgoing[np.where(amounts > 0, first, second)]
        _upwind(*self._graph, water, u, outgoing, values)
        mesh._cell_map.update_ghosts(values)
        if not self.corrects:
            return values, outgoing, amounts
        corrections, bounds = np.zeros_like(amounts), np.empty((2, len(u)))
        _correct(*self._graph, *self._geometry, water, u, values, implicit, corrections, bounds)
        values += limit_amounts(mesh, corrections, *bounds) / water.after
        return values, outgoing, amounts + corrections

    @cached_property
    def _graph(self) -> tuple[Indices, Indices, Indices, Floats]:
        """For each half-face: its face, the cell beyond or else its own, and its outward sign."""
        topology = self.mesh._topology
        twins = topology.twins(halves := np.arange(len(topology.faces)))
        signs = np.where(topology.face_halves[topology.faces, 0] == halves, 1.0, -1.0)
        beyond = topology.cells[np.where(twins < 0, halves, twins)]
        return topology.offsets, topology.faces, beyond, signs

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats]:
        """The arm of each half-face, and its weight in its cell's gradient."""
        topology = self.mesh._topology
        arms = np.pad(self.mesh._half_faces().arms, ((0, 0), (0, 2 - self.mesh.dim)))
        twins = topology.twins(np.arange(len(arms)))
        reach = np.where(twins[:, None] < 0, 0.0, arms - arms[twins])
        return arms, least_squares(topology.offsets, reach)

    def _outgoing(self, u: Floats, water: Passage, implicit: Mask) -> Floats:
        """Gauss-Seidel sweeps with the flow, of which one is exact unless the water circulates."""
        cells, outgoing = self.mesh._cell_map, u.copy()
        sweep = water.order[(implicit & self.mesh.owned)[water.order]]
        for _ in range(_MOST_SWEEPS):
            if not cells.comm.any(_sweep(*self._graph, water, u, sweep, outgoing)):
                return cells.update_ghosts(outgoing)
            cells.update_ghosts(outgoing)
        raise SolverError("Water circulates in cells that are nearly dry. Use a smaller dt.")


@compiled
def _entering(
    offsets: Indices,
    faces: Indices,
    beyond: Indices,
    signs: Floats,
    water: Passage,
    outgoing: Floats,
    cell: int,
) -> float:
    total = water.brought[cell]
    for half in range(offsets[cell], offsets[cell + 1]):
        total += max(-signs[half] * water.faces[faces[half]], 0.0) * outgoing[beyond[half]]
    return total


@compiled
def _sweep(
    offsets: Indices,
    faces: Indices,
    beyond: Indices,
    signs: Floats,
    water: Passage,
    u: Floats,
    cells: Indices,
    outgoing: Floats,
) -> bool:
    """All the old water leaves these cells, and then some of the new. Says if any has changed."""
    changed = False
    for cell in cells:
        fresh = water.leaving[cell] - water.before[cell]
        new = _entering(offsets, faces, beyond, signs, water, outgoing, cell)
        new /= water.after[cell] + fresh
        mean = (water.before[cell] * u[cell] + fresh * new) / water.leaving[cell]
        changed |= abs(mean - outgoing[cell]) > 1e-15 * abs(mean) + 1e-280
        outgoing[cell] = mean
    return changed


@compiled
def _upwind(
    offsets: Indices,
    faces: Indices,
    beyond: Indices,
    signs: Floats,
    water: Passage,
    u: Floats,
    outgoing: Floats,
    values: Floats,
) -> None:
    for cell in range(len(u)):
        stays = water.before[cell] - water.leaving[cell]
        content = _entering(offsets, faces, beyond, signs, water, outgoing, cell)
        new = (content + max(stays, 0.0) * u[cell]) / (water.after[cell] + max(-stays, 0.0))
        values[cell] = u[cell] if water.held[cell] else new * (abs(new) > 1e-280)


@compiled
def _correct(
    offsets: Indices,
    faces: Indices,
    beyond: Indices,
    signs: Floats,
    arms: Floats,
    weights: Floats,
    water: Passage,
    u: Floats,
    values: Floats,
    implicit: Mask,
    corrections: Floats,
    bounds: Floats,
) -> None:
    """Find what second order adds, and what each cell may lose and gain among its neighbours."""
    for cell in range(len(u)):
        halves = range(offsets[cell], offsets[cell + 1])
        low, high, x, y = min(u[cell], values[cell]), max(u[cell], values[cell]), 0.0, 0.0
        if not water.wet[cell]:
            low = high = values[cell]
        for half in halves:
            other = beyond[half]
            if water.wet[other]:
                low, high = min(low, u[other], values[other]), max(high, u[other], values[other])
                x += weights[half, 0] * (u[other] - u[cell])
                y += weights[half, 1] * (u[other] - u[cell])
        bounds[0, cell] = water.after[cell] * (values[cell] - low + 1e-17 * abs(high))
        bounds[1, cell] = water.after[cell] * (high - values[cell] + 1e-17 * abs(low))
        if water.held[cell]:
            bounds[0, cell] = bounds[1, cell] = np.inf
        if implicit[cell] or water.held[cell]:
            continue
        change = water.brought[cell] - water.fed[cell] * u[cell]
        for half in halves:
            change -= (
                signs[half] * water.faces[faces[half]] * (x * arms[half, 0] + y * arms[half, 1])
            )
        change /= water.before[cell] + water.after[cell]  # over half the step
        for half in halves:
            amount = water.faces[faces[half]]
            if signs[half] * amount > 0:
                corrections[faces[half]] = amount * (x * arms[half, 0] + y * arms[half, 1] + change)
