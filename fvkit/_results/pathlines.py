"""The paths of particles of water."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices, Mask
from fvkit._mpi import collective
from fvkit.errors import required
from fvkit.io._atomic import output_path
from fvkit.io._gis.maps import VECTORS, refuse_1d, write_features
from fvkit.io._output.vtu import write_lines
from fvkit.io._plotting.mesh_picture import draw_paths
from fvkit.io._plotting.pictures import Axes, picture
from fvkit.mesh import Mesh


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pathlines:
    """What `Flow.pathlines` and `Flow.capture_zone` return, in the order of the starting points.

    Attributes
    ----------
    ends : ndarray of str
        Where each ends: the budget's name of a face group, a well or another exchange. Otherwise
        "until" if its time ran out, "stagnant" in still water, or "circling" on a closed path.
    travel_times : ndarray
        How long each took, which is positive backwards too. It is infinite for those last two.
    backward : bool
    mesh : Mesh
    """

    mesh: Mesh
    backward: bool
    ends: NDArray[np.str_]
    travel_times: Floats
    _offsets: Indices
    _points: Floats
    _times: Floats
    _jumps: Mask  # the vertices that are reached across a periodic side

    def __len__(self) -> int:
        return len(self.ends)

    def __repr__(self) -> str:
        names, counts = np.unique(self.ends, return_counts=True)
        ends = ", ".join(
            f"{n:,} at {name!r}" for name, n in zip(names.tolist(), counts, strict=True)
        )
        return f"<{len(self):,} {'backward ' * self.backward}pathlines, which end: {ends}>"

    @property
    def points(self) -> list[Floats]:
        """The vertices of each pathline, with shape (n, dim)."""
        return np.split(self._points, self._offsets[1:-1])

    @property
    def times(self) -> list[Floats]:
        """The travel time to each of those vertices."""
        return np.split(self._times, self._offsets[1:-1])

    @property
    def end_points(self) -> Floats:
        """The last vertex of each pathline."""
        return self._points[self._offsets[1:] - 1]

    @collective
    def plot(
        self, save: str | PathLike[str] | None = None, *, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw the pathlines, coloured by where they end. In 1D, draw the time against x.

        Parameters
        ----------
        save : path, optional
            A picture file to write, which needs no display.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on, such as those that ``flow.plot()`` returns.
        **style
            Matplotlib options, such as `color` and `linewidth`.
        """
        mesh, (rows, offsets, owners) = self.mesh._whole(), self._pieces()
        points = self._points if mesh.dim == 2 else np.column_stack([self._points, self._times])
        with picture(mesh, ax, save, style) as axes:
            draw_paths(axes, mesh, np.split(points[rows], offsets[1:-1]), self.ends[owners], style)
        return axes

    @collective
    def write(self, path: str | PathLike[str]) -> None:
        """Write lines for ParaView or QGIS, each with its `pathline`, `travel_time` and `end`.

        Parameters
        ----------
        path : str or Path
            A .vtu, .gpkg or .geojson file. In a .vtu file each vertex has its `time`, and `end`
            is a number, with a flag `end:NAME` for each name.
        """
        file = output_path(path, "path", (".vtu", *VECTORS))
        if self.mesh.rank:
            return
        rows, offsets, owners = self._pieces()
        if file.suffix.lower() == ".vtu":
            names, codes = np.unique(self.ends[owners], return_inverse=True)
            data = {"travel_time": self.travel_times[owners], "pathline": owners, "end": codes}
            data |= {f"end:{name}": codes == code for code, name in enumerate(names)}
            write_lines(file, self._points[rows], offsets, {"time": self._times[rows]}, data)
            return
        refuse_1d(self.mesh, file)
        shapely = required("shapely", "Writing shapes", "gis")
        pieces = np.repeat(np.arange(len(owners)), np.diff(offsets))
        lines = shapely.multilinestrings(
            shapely.linestrings(self._points[rows], indices=pieces), indices=owners
        )
        columns = {
            "pathline": np.arange(len(self)),
            "travel_time": self.travel_times,
            "end": self.ends.astype(object),
        }
        write_features(file, lines, columns, self.mesh._record.crs, "MultiLineString")

    def _pieces(self) -> tuple[Indices, Indices, Indices]:
        """Cut at periodic sides: the vertices, the offsets and the pathline of each piece."""
        starts = np.union1d(self._offsets[:-1], np.flatnonzero(self._jumps))
        sizes = np.diff(starts, append=len(self._times))
        copies = np.ones(len(self._times), int)
        copies[starts[sizes == 1]] = 2  # a line needs two vertices
        offsets = np.cumsum([0, *np.maximum(sizes, 2)])
        owners = np.searchsorted(self._offsets, starts, "right") - 1
        return np.repeat(np.arange(len(copies)), copies), offsets, owners
