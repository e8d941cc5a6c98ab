"""What a run of transport-collapse gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, positions
from fvkit.engines.collapse._box import Beyond, Box
from fvkit.engines.collapse._staircase import Staircase, cell_means, values_at
from fvkit.errors import InputError
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.stepping import State

_MAX_PATH_POINTS = 50_000_000


@dataclass(frozen=True, eq=False)
class Particles:
    """The jumps of a staircase, from left to right in each row, and from the bottom row up.

    Attributes
    ----------
    x, y : ndarray
        Their positions. y is the middle of the row, and 0 in 1D.
    w : ndarray
        The value of u halfway up each jump.
    sign : ndarray
        +1 where u rises with x, and -1 where it falls.
    label : ndarray
        A number that each particle keeps throughout a run.
    """

    x: Floats
    y: Floats
    w: Floats
    sign: Indices
    label: Indices

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True, eq=False)
class ParticlePaths:
    """Where each particle was at each time.

    Attributes
    ----------
    t : ndarray
    x, y, w : numpy.ma.MaskedArray
        A row for each time and a column for each particle. They are masked before it enters, and
        after it has left or been cancelled.
    sign : ndarray
        For each particle.
    """

    t: Floats
    x: np.ma.MaskedArray[Any, Any]
    y: np.ma.MaskedArray[Any, Any]
    w: np.ma.MaskedArray[Any, Any]
    sign: Indices


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CollapseState(State):
    """A `State` whose field `u` holds the exact cell means of a transport-collapse solution.

    It keeps that solution too, so `sample` and `on` lose nothing to the cells of `mesh`.
    """

    _box: Box
    _stairs: Staircase
    _particles: Callable[[], Particles] | None  # None in the level-by-level form
    _origin: State | None = None  # the state on the run's own mesh, if this one is on another

    @property
    def particles(self) -> Particles:
        """The particles. In 1D, the line through their (x, w) is Brenier's broken line."""
        if self._particles is None:
            raise InputError(
                "A run with a diffusivity, or with a velocity that varies in space, has no "
                "particles. Use its field u."
            )
        return self._particles()

    def sample(self, name: str, points: ArrayLike, *, broken_line: bool = False) -> Floats:
        """Read the staircase. A run without particles is interpolated between its cells.

        Parameters
        ----------
        name : {"u"}
        points : array_like
            One point, or an array of shape (n, dim). In 1D, a plain list of positions. They may lie
            outside a domain that has no boundary.
        broken_line : bool
            Read the line that joins the particles of each row, which suits a smooth solution.

        Returns
        -------
        ndarray
        """
        self._field(name)
        box = self._box
        queries = positions(points, box.dim, "points")
        box.refuse_outside(queries, "points")
        if self._particles is None:
            return State.sample(self._origin or self, name, queries.clip(box.low, box.high))
        x = queries[:, 0].copy()
        if box.beyond[0] is not Beyond.SPACE:  # on a side, the value just inside it
            x = x.clip(box.low[0], np.nextafter(box.high[0], -np.inf))
        return values_at(self._stairs, x, queries[:, -1].copy(), bool(broken_line))

    def on(self, mesh: Mesh) -> "CollapseState":
        """Return this state with its exact means over the cells of any `mesh`.

        The budget stays that of the domain.
        """
        if check_mesh(mesh).dim != self._box.dim:
            raise InputError(f"mesh is {mesh.dim}D, but the domain is {self._box.dim}D.")
        self._box.refuse_outside(mesh.points[mesh.cell_vertices], "mesh")
        fields = {"u": cell_means(self._stairs, mesh)}
        origin = self._origin or self
        moved = replace(self, mesh=mesh, points=mesh.centroids, fields=fields, _origin=origin)
        return replace(moved, _resumption=None)  # which is for the run's own mesh


def paths_through(states: Iterable[Any]) -> ParticlePaths:
    """Follow the particles of successive states by their labels."""
    times, frames, most = [], [], 0
    for state in states:
        times.append(state.t)
        frames.append(state.particles)
        most = max(most, len(frames[-1]))
        _refuse_long_paths(len(times), most)
    labels = np.unique(np.concatenate([frame.label for frame in frames]))
    _refuse_long_paths(len(times), len(labels))
    tracks = np.ma.array(np.zeros((3, len(times), len(labels))), mask=True)
    signs = np.zeros(len(labels), int)
    for row, frame in enumerate(frames):
        columns = np.searchsorted(labels, frame.label)
        tracks[:, row, columns], signs[columns] = (frame.x, frame.y, frame.w), frame.sign
    return ParticlePaths(np.array(times), tracks[0], tracks[1], tracks[2], signs)


def _refuse_long_paths(n_times: int, n_particles: int) -> None:
    if n_times * n_particles > _MAX_PATH_POINTS:
        raise InputError(
            f"The paths of {n_particles:,} particles at {n_times:,} times or more pass the limit "
            f"of {_MAX_PATH_POINTS:,} points. Make every or dw larger."
        )
