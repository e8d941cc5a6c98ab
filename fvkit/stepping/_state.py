"""A solution at one time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, listing, unknown_name
from fvkit.errors import InputError
from fvkit.io._atomic import output_path
from fvkit.io._checkpoint import Checkpoint
from fvkit.io._pictures import FORMATS, draw
from fvkit.io._vtk import GridWriter
from fvkit.mesh import Mesh
from fvkit.operators._sampling import build_sampler, located
from fvkit.stepping._budget import Budget

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class State:
    """The fields of a model at one time. Each is also an attribute, as in ``state.u``.

    Attributes
    ----------
    t : float
        The time, which is 0 for a steady state.
    mesh : Mesh
    fields : dict
        From a name to an array with a row for each cell, in the mesh's order.
    points : ndarray
        Where the values live: centroids, or the centres of two-point cells.
    budget : Budget
    steps : int
        How many time steps led here.
    probes : dict
        For each probe, the times "t" and a series for each field, with an entry for every step.
    """

    t: float = 0.0
    mesh: Mesh
    fields: Mapping[str, Floats]
    points: Floats
    budget: Budget
    steps: int = 0
    probes: Mapping[str, Mapping[str, Floats]] = field(default_factory=dict)
    _resumption: Checkpoint | None = None
    _checksum: int = 0  # of the fields, as the run made them
    _smooth: bool = False  # whether the fields may be extrapolated to the boundary

    def __getattr__(self, name: str) -> Floats:
        fields = vars(self).get("fields", {})
        if name not in fields:
            raise AttributeError(f"This state has no {name!r}. Its fields are: {listing(fields)}.")
        return fields[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def __repr__(self) -> str:
        ranges = "".join(
            f"; {name} {a.min():.4g} to {a.max():.4g}" for name, a in self.fields.items()
        )
        return f"<{type(self).__name__} at t = {self.t:g} on {self.mesh.n_cells:,} cells{ranges}>"

    def sample(self, name: str, points: ArrayLike) -> Floats:
        """Interpolate a field, to second order where it is smooth and with no overshoot at jumps.

        Parameters
        ----------
        name : str
        points : array_like
            One point, or an array of shape (n, dim). In 1D, a plain list of positions.

        Returns
        -------
        ndarray
            A row for each point.
        """
        values = self._field(name)
        queries, cells = located(self.mesh, points, "points")
        return self._interpolate(name, queries, cells) if len(cells) else values[:0]

    def write(self, path: str | PathLike[str]) -> None:
        """Write the fields and the groups to a .vtu file for ParaView."""
        GridWriter(self.mesh).write(output_path(path, "path", (".vtu",)), self.fields, self.t)

    def plot(
        self,
        name: str | None = None,
        save: str | PathLike[str] | None = None,
        *,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw a field: a profile in 1D, filled cells in 2D, with arrows for a vector.

        Parameters
        ----------
        name : str, optional
            The default is the first field.
        save : path, optional
            A picture file to write, which needs no display.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on, in place of a new figure.
        **style
            Matplotlib options, such as `cmap`, `vmin`, `vmax`, `norm` and `edgecolor`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name = next(iter(self.fields)) if name is None else name
        path = None if save is None else output_path(save, "save", FORMATS)
        title = f"t = {self.t:.4g}" if self.t else ""
        return draw(self.mesh, self._field(name), name, title, ax, path, style)

    def _field(self, name: str) -> Floats:
        if not isinstance(name, str) or name not in self.fields:
            raise InputError(f"name: {unknown_name(name, 'field', self.fields)}")
        return np.asarray(self.fields[name])

    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        sampler = build_sampler(self.mesh, self.points, queries, cells, self._smooth)
        return sampler(self.fields[name][sampler.cells])
