"""A solution at one time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, frozen, listing, unknown_name
from fvkit._display import html_table, span
from fvkit._mpi import collective
from fvkit._results.budget import Budget
from fvkit._results.maps import as_dataset, write_map
from fvkit._results.pickling import Portable
from fvkit._results.probe_series import ProbeSeries
from fvkit.errors import InputError, required
from fvkit.io._atomic import output_path
from fvkit.io._gis.maps import RASTERS, VECTORS
from fvkit.io._gis.ugrid import UgridWriter
from fvkit.io._output.checkpoint import Checkpoint
from fvkit.io._output.csv import components, write_csv
from fvkit.io._output.pvtu import PieceWriter
from fvkit.io._output.vtu import GridWriter
from fvkit.io._plotting import pictures
from fvkit.io._plotting.overlays import draw_arrows, draw_contours, draw_streamlines
from fvkit.io._plotting.pictures import Axes, magnitude, picture, time_label
from fvkit.mesh import Mesh
from fvkit.mesh._interpolation import build_sampler, located
from fvkit.mesh._partition.pieces import whole_mesh
from fvkit.mesh._vtk_arrays import pyvista_grid


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class State(Portable):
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
        Of a system with several unknowns, it has only the greatest `imbalance`. See `budgets`.
    steps : int
        How many time steps led here.
    probes : ProbeSeries
        For each probe, the times "t" and a series for each field, with an entry for every step.
    """

    t: float = 0.0
    mesh: Mesh
    fields: Mapping[str, Floats]
    points: Floats
    budget: Budget
    steps: int = 0
    probes: ProbeSeries = field(default_factory=ProbeSeries)
    _resumption: Checkpoint | None = None
    _checksum: int = 0  # of the fields, as the run made them
    _smooth: bool = False  # whether the fields may be extrapolated to the boundary

    @property
    def budgets(self) -> Mapping[str, Budget]:
        """The budget of each unknown, by name. Other models have one, under their first field."""
        return self.budget._unknowns or {self._chosen(None): self.budget, **self.budget._carried}

    def __getattr__(self, name: str) -> Floats:
        fields = vars(self).get("fields", {})
        if name not in fields:
            raise AttributeError(f"This state has no {name!r}. Its fields are: {listing(fields)}.")
        return fields[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def __repr__(self) -> str:
        ranges = "".join(f"; {name} {text}" for name, text in self._ranges())
        return f"<{self._headline()}{ranges}>"

    def _repr_html_(self) -> str:
        rows = [*self._ranges(), ("budget imbalance", f"{self.budget.imbalance:.1e}")]
        rows += [("steps", f"{self.steps:,}")] * (self.steps > 0)
        rows += [("probes", listing(self.probes))] * bool(self.probes)
        return html_table(self._headline(), rows)

    @collective
    def gather(self) -> Self | None:
        """Return the state on the whole mesh to rank 0, and None to the other ranks.

        Every rank must call it. In a serial run it returns the state itself.
        """
        return self._gathered(everywhere=False)

    @collective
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
        found = located(self.mesh, points, "points")
        if not len(found.cells):
            return found.shared(values[:0])
        return found.shared(self._interpolate(name, found.queries, found.cells))

    @collective
    def write(
        self,
        path: str | PathLike[str],
        field: str | Sequence[str] | None = None,
        *,
        cell_size: float | None = None,
        dry_depth: float | None = None,
    ) -> None:
        """Write a file for ParaView, QGIS or a spreadsheet.

        Parameters
        ----------
        path : str or Path
            A .vtu file, or .nc for UGRID, holds the groups and the budget too, for `read_results`.
            So does .pvtu, which lists a piece that each MPI rank writes. A .csv file has the
            columns x and y of the `points` and then the fields. A .tif file is a GeoTIFF, and
            .gpkg and .geojson have a polygon for each cell.
        field : str or list of str, optional
            What those last three hold. By default a GeoTIFF has the first field, and others all.
        cell_size : float, optional
            The side of a GeoTIFF's pixels. By default they are as large as the median cell.
        dry_depth : float, optional
            In a GeoTIFF of a flood, water no deeper than this is no data. The default is 1e-6.
        """
        file = output_path(path, "path", (".vtu", ".pvtu", ".csv", ".nc", *RASTERS, *VECTORS))
        if file.suffix.lower() not in RASTERS and (cell_size, dry_depth) != (None, None):
            raise InputError(f"cell_size and dry_depth are for a .tif file, not for {file.name}.")
        if file.suffix.lower() not in RASTERS + VECTORS and field is not None:
            raise InputError(f"{file.name} holds every field. Leave out field, or write a .tif.")
        if file.suffix.lower() == ".pvtu":
            PieceWriter(self.mesh, self.points).write(file, self.fields, self.t, self._notes())
        elif (whole := self.gather()) is None:
            return
        elif file.suffix.lower() == ".csv":
            write_csv(file, whole._columns())
        elif file.suffix.lower() == ".nc":
            UgridWriter(file, whole.mesh, None, whole.points).append(
                whole.fields, self.t, self._notes()
            )
        elif file.suffix.lower() != ".vtu":
            write_map(whole, file, field, cell_size, dry_depth)
        else:
            GridWriter(whole.mesh, whole.points).write(file, whole.fields, self.t, self._notes())

    def to_xarray(self) -> Any:
        """Return a copy as an ``xarray.Dataset``, which ``xugrid.UgridDataset`` takes in 2D."""
        return as_dataset(self._whole())

    def to_dataframe(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row for each cell, and a .csv file's columns."""
        return required("pandas", "to_dataframe", "gis").DataFrame(self._whole()._columns())

    def to_pyvista(self) -> Any:
        """Return a copy as a ``pyvista.UnstructuredGrid``, with the fields and the groups."""
        whole = self._whole()
        grid = pyvista_grid(whole.mesh, {name: whole._field(name) for name in self.fields}, {})
        grid.field_data["TimeValue"] = [self.t]
        return grid

    @collective
    def plot(
        self,
        name: str | None = None,
        save: str | PathLike[str] | None = None,
        *,
        ax: Axes | None = None,
        contours: bool | int | ArrayLike = False,
        streamlines: bool | str = False,
        exact: Callable[..., ArrayLike] | State | None = None,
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
        contours : bool, int or array_like
            In 2D, add labelled contours: the default ones, about so many, or these levels.
        streamlines : bool or str
            In 2D, add the streamlines of the vector field, or of the one with this name.
        exact : callable or State, optional
            In 1D, a function of x, or of x and t, or another state, to draw beside the profile.
        **style
            Matplotlib options, such as `cmap`, `vmin`, `vmax`, `norm` and `edgecolor`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        name = self._chosen(name)
        if isinstance(exact, State):
            exact = exact._profile(name)
        if self.mesh._comm.size > 1:
            extras: Any = {"contours": contours, "streamlines": streamlines, "exact": exact}
            return self._whole().plot(name, save, ax=ax, **extras, **style)
        mesh, values = self.mesh, self._field(name)
        contoured = contours is not False and contours is not None
        if mesh.dim == 1 and (contoured or streamlines):
            raise InputError("contours and streamlines need a 2D mesh, but this one is 1D.")
        if mesh.dim == 2 and exact is not None:
            raise InputError("exact needs a 1D mesh. In 2D, compare state.sample() along a line.")
        vector = self._vector(streamlines, name) if streamlines else None
        with picture(mesh, ax, save, style) as axes:
            sizes, label = magnitude(values), pictures.label_of(name, values)
            if mesh.dim == 2:
                self._draw_cells(axes, name, label, style)
            elif exact is None:
                pictures.draw_profile(axes, mesh, sizes, label, style, dots=False)
            else:
                named = {"label": "computed", **style}
                pictures.draw_profile(axes, mesh, sizes, label, named, dots=True)
                pictures.draw_exact(axes, mesh, exact, self.t)
            if contoured:
                draw_contours(axes, mesh, partial(self._interpolate, name), contours)
            if vector is not None:
                draw_streamlines(axes, mesh, partial(self._interpolate, vector))
            elif mesh.dim == values.ndim == 2:
                draw_arrows(axes, mesh, values)
            axes.set_title(time_label(self.t) if self.t else "")
        return axes

    def _columns(self) -> dict[str, Floats]:
        return dict(zip("xy", self.points.T, strict=False)) | components(self.fields)

    def _where_wet(self, name: str, dry_depth: float) -> Floats:
        """A field for a map, with NaN on any dry land."""
        return self._field(name)

    def _draw_cells(self, ax: Axes, name: str, label: str, style: Mapping[str, Any]) -> None:
        pictures.draw_cells(ax, self.mesh, magnitude(self._field(name)), label, style)

    def _headline(self) -> str:
        kind = next(cls.__name__ for cls in type(self).__mro__ if cls.__name__[0] != "_")
        piece = f"rank {self.mesh.rank}'s piece of " * (self.mesh._comm.size > 1)
        return f"{kind} at t = {self.t:g} on {piece}{self.mesh._total_cells:,} cells"

    def _profile(self, name: str) -> Callable[[Floats], Floats]:
        whole = self._whole()
        return lambda x: magnitude(whole.sample(name, x))

    def _whole(self) -> Self:
        return self._gathered(everywhere=True) or self

    def _gathered(self, everywhere: bool) -> Self | None:
        if self.mesh._comm.size == 1:
            return self
        mesh, parts = whole_mesh(self.mesh, everywhere), self._joined_parts(everywhere)
        return replace(self, mesh=mesh, _resumption=None, **parts) if mesh else None

    def _joined_parts(self, everywhere: bool) -> dict[str, Any]:
        """The attributes that are spread over ranks, for the whole mesh."""
        gather = partial(self.mesh._cell_map.gather, everywhere=everywhere)
        fields = {name: gather(self._field(name)) for name in self.fields}
        return {"fields": fields, "points": frozen(gather(self.points))}

    def _ranges(self) -> list[tuple[str, str]]:
        return [
            (f"|{name}|" if values.shape[1:] == (2,) else name, span(magnitude(values)))
            for name, values in ((name, self._field(name)) for name in self.fields)
        ]

    def _notes(self) -> dict[str, Any]:
        """What a file must hold, beside the arrays, for the state to be read back."""
        budget = self.budget._to_json()
        return {"steps": int(self.steps), "smooth": bool(self._smooth), "budget": budget}

    def _chosen(self, name: str | None) -> str:
        return next(iter(self.fields), "") if name is None else name

    def _vector(self, wanted: bool | str, shown: str) -> str:
        vectors = [name for name in (shown, *self.fields) if self._field(name).ndim == 2]
        if not vectors:
            raise InputError(
                f"streamlines need a vector field, but this state has only {listing(self.fields)}. "
                "Draw them from the state of the flow."
            )
        if isinstance(wanted, str) and wanted not in vectors:
            raise InputError(f"streamlines: {unknown_name(wanted, 'vector', sorted({*vectors}))}")
        return wanted if isinstance(wanted, str) else vectors[0]

    def _field(self, name: str) -> Floats:
        if not isinstance(name, str) or name not in self.fields:
            raise InputError(f"name: {unknown_name(name, 'field', self.fields)}")
        return np.asarray(self.fields[name])

    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        sampler = build_sampler(self.mesh, self.points, queries, cells, self._smooth)
        return sampler(self.fields[name][sampler.cells])
