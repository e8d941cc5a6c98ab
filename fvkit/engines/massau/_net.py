"""What a run of Massau's method gives, and the net as a picture or a mesh of the (x, t) plane."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, Indices, floats, frozen, number, unknown_name
from fvkit._forcing.boundary import Boundary
from fvkit._results.budget import close_budget
from fvkit._results.pickling import Portable
from fvkit._results.probe_series import ProbeSeries
from fvkit.engines.massau._cuts import SURFACE, VELOCITY, Cut, RowBlock, T, X, joined
from fvkit.engines.massau._march import still_depth
from fvkit.engines.massau._nodes import Channel
from fvkit.errors import InputError
from fvkit.io._atomic import output_path
from fvkit.io._output.vtu import GridWriter
from fvkit.io._plotting.pictures import Axes, picture, time_label
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.stepping import Budget, State

_FIELDS = ("surface", "velocity", "depth")
_SLACK = 1e-12

_MOST_LINES = 120  # of each family


@dataclass(frozen=True, eq=False, repr=False)
class Net(Portable):
    """The characteristics of a run of `Massau`, with the solution where they cross.

    Attributes
    ----------
    x, t, velocity, surface, depth : ndarray
        A value for each node up to `until`. `depth` is that of the water, surface included.
    until : float
        The time that the run reached. It is that of `breaking` if the run stopped there.
    breaking : (float, float) or None
        The x and t at which two characteristics of one family first cross.
    """

    until: float
    breaking: tuple[float, float] | None
    _channel: Channel
    _boundary: Boundary
    _whole: RowBlock | None
    _recorded: Mapping[tuple[int, float], Cut]
    _probes: Mapping[str, float]

    x = property(lambda self: self._nodes["x"])
    t = property(lambda self: self._nodes["t"])
    velocity = property(lambda self: self._nodes["velocity"])
    surface = property(lambda self: self._nodes["surface"])
    depth = property(lambda self: self._nodes["depth"])

    def __repr__(self) -> str:
        broken = "; breaks at x = {:.6g}, t = {:.6g}".format(*self.breaking or (0, 0))
        return f"<Net up to t = {self.until:g}{broken * bool(self.breaking)}>"

    @cached_property
    def probes(self) -> ProbeSeries:
        """The times "t" and the fields at each of the run's probes, as from `gauge`."""
        gauges = {name: self.gauge(x) for name, x in self._probes.items()}
        return ProbeSeries(
            {name: {key: gauge[key] for key in ("t", *_FIELDS)} for name, gauge in gauges.items()}
        )

    @property
    def budget(self) -> Budget:
        """The water that entered at each end. The net is not conservative: see its imbalance."""
        return self._budget(self.until)

    def sample(self, name: str, x: ArrayLike, t: ArrayLike | None = None) -> Floats:
        """Interpolate "surface", "velocity" or "depth", to second order.

        `x` and `t` broadcast, and t is `until` by default. A point where the solution has several
        values is refused.
        """
        if not isinstance(name, str) or name not in _FIELDS:
            raise InputError(f"name: {unknown_name(name, 'field', _FIELDS)}")
        x, t = self._inside(x, X), self._inside(self.until if t is None else t, T)
        try:
            x, t = np.broadcast_arrays(x, t)
        except ValueError:
            raise InputError(
                f"x has shape {x.shape} and t has shape {t.shape}. Give shapes that broadcast."
            ) from None
        return self._named(self._interpolated(x.ravel(), t.ravel()))[name].reshape(x.shape)[()]

    def profile(self, t: float | None = None) -> dict[str, Floats]:
        """Return "x", "t" and the fields where the net meets a time, by default `until`.

        The points follow the surface, so x runs backwards under an overturned crest.
        """
        t = float(self._inside(self.until if t is None else number(t, "t"), T))
        return self._named(self._within(self._cut(T, t).points))

    def gauge(self, x: float) -> dict[str, Floats]:
        """Return "x", "t" and the fields where the net meets a position, up to `until`."""
        cut = self._cut(X, float(self._inside(number(x, "x"), X)))
        return self._named(_up_to(cut, self.until))

    def state(self, t: float | None = None, mesh: Mesh | None = None) -> State:
        """Sample a time, by default `until`, at the centroids of a mesh, by default of n cells.

        On a 2D mesh the channel runs along x. The budget is always that of the whole channel.
        """
        t = float(self._inside(self.until if t is None else number(t, "t"), T))
        mesh = self._boundary.mesh if mesh is None else check_mesh(mesh)
        x = self._inside(mesh.centroids[:, 0], X)
        named = self._named(self._single_valued(self._cut(T, t), x))
        fields = {name: named[name] for name in _FIELDS}
        if mesh.dim == 2:
            fields["velocity"] = np.outer(fields["velocity"], (1, 0))
        return State(t=t, mesh=mesh, fields=fields, points=mesh.centroids, budget=self._budget(t))

    def plot(
        self,
        name: str | None = None,
        save: str | PathLike[str] | None = None,
        *,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the net in the (x, t) plane or, given a field's `name`, its last profile.

        The other arguments are those of `State.plot`. A fine net is thinned to stay legible.
        """
        if name is not None and name not in _FIELDS:
            raise InputError(f"name: {unknown_name(name, 'field', _FIELDS)}")
        with picture(self._boundary.mesh, ax, save, style) as axes:
            if name is None:
                _draw_net(axes, self._kept().nodes, self.breaking, style)
                axes.set(xlim=(0, self._channel.length), ylim=(0, self.until or None))
            else:
                profile = self.profile()
                axes.plot(profile["x"], profile[name], **style)
                axes.set_title(time_label(self.until))
            axes.set(xlabel="x", ylabel=name or "t")
        return axes

    def write(self, path: str | PathLike[str]) -> None:
        """Write the net up to any breaking to a .vtu file, with x across and c t upwards.

        c is the mean speed of the waves, which keeps the cells in shape. Their time is "t".
        """
        path, nodes = output_path(path, "path", (".vtu",)), self._kept().nodes
        celerity = float(np.sqrt(self._channel.g * self.depth.mean()))
        end = self.breaking[1] if self.breaking else self.until
        nodes, triangles = nodes.reshape(-1, 4), _triangles(*nodes.shape[:2])
        triangles = triangles[(nodes[triangles, T] <= end).all(axis=1)]
        if not len(triangles):
            raise InputError(f"No cell of the net is complete by t = {end:.6g}. Use a larger n.")
        used, cells = np.unique(triangles, return_inverse=True)
        mesh = Mesh(nodes[used][:, [X, T]] * (1, celerity), cells.reshape(-1, 3), weld=False)
        means = self._named(nodes[triangles].mean(axis=1))
        GridWriter(mesh).write(path, {name: means[name] for name in (*_FIELDS, "t")})

    def _kept(self) -> RowBlock:
        if self._whole is None:
            raise InputError(
                "This run had keep_net=False, so it holds only its probes and its output times. "
                "Add what you need to probes= or every=, or keep the net."
            )
        return self._whole

    @cached_property
    def _nodes(self) -> dict[str, Floats]:
        nodes = self._kept().nodes
        real = nodes[..., T] <= self.until
        real[0, 1::2] = False  # these only fill the triangles that stand on t = 0
        named = self._named(self._within(nodes[real]))
        return {name: frozen(values) for name, values in named.items()}

    def _within(self, points: Floats) -> Floats:
        """A fold that reaches an end of the channel sticks out of it."""
        x, length = points[:, X], self._channel.length
        return points[(x >= 0) & (x <= length * (1 + _SLACK))]

    def _named(self, points: Floats) -> dict[str, Floats]:
        x, t, velocity, surface = points.T.copy()
        depth = surface + still_depth(self._channel, x)
        return {"x": x, "t": t, "surface": surface, "velocity": velocity, "depth": depth}

    def _inside(self, values: ArrayLike, axis: int) -> Floats:
        name, top = ("x", self._channel.length) if axis == X else ("t", self.until)
        values = floats(values, name)
        if len(outside := values[~((values >= -_SLACK * top) & (values <= (1 + _SLACK) * top))]):
            value, hint = outside[0], ""
            if axis == T and self.breaking and self.until == self.breaking[1] < value:
                hint = " The wave broke then: use multivalued=True, or fv.ShallowWater for a bore."
            raise InputError(f"{name} must be from 0 to {top:.9g}, not {value:.9g}.{hint}")
        return values.clip(0, top)

    def _cut(self, axis: int, value: float) -> Cut:
        if (axis, value) in self._recorded:
            return self._recorded[axis, value]
        pieces = [self._kept().crossings(axis, value)]
        return joined(pieces, axis, is_folded(self.breaking, self.until))

    def _interpolated(self, x: Floats, t: Floats) -> Floats:
        """Cut the net along whichever of x and t takes fewer values."""
        distinct = {X: np.unique(x), T: np.unique(t)}
        usable_axes = [
            axis
            for axis in (T, X)
            if self._whole or all((axis, value) in self._recorded for value in distinct[axis])
        ]
        # A cut at one x goes through all the rows, and one at a time through only a few.
        axis = min(usable_axes or [T], key=lambda a: len(distinct[a]) * (20 if a == X else 1))
        fixed, free = (x, t) if axis == X else (t, x)
        order, points = np.argsort(fixed, kind="stable"), np.empty((len(x), 4))
        groups = np.split(order, np.searchsorted(fixed[order], distinct[axis][1:]))
        for value, rows in zip(distinct[axis].tolist(), groups, strict=False):
            points[rows] = self._single_valued(self._cut(axis, value), free[rows])
        return points

    def _single_valued(self, cut: Cut, where: Floats) -> Floats:
        points = cut.at(where)
        if (overturned := cut.overturned(where)).any():
            x, t = points[overturned][0, [X, T]]
            raise InputError(
                f"The wave has overturned at x = {x:.6g}, t = {t:.6g}, so it has several values "
                "there. profile(t) and gauge(x) give the whole curve."
            )
        return points

    def _budget(self, t: float) -> Budget:
        mesh, entered, held = self._boundary.mesh, [], []
        for face in mesh.boundary_faces:
            outward = mesh.face_normals[face, 0]
            end = _up_to(self._cut(X, self._channel.length if outward > 0 else 0.0), t)
            depth = end[:, SURFACE] + still_depth(self._channel, end[:, X])
            entered.append(-outward * np.trapezoid(depth * end[:, VELOCITY], end[:, T]))
        below_datum = self._channel.length * self._channel.depths.mean()
        for points in (self._cut(T, 0.0).points, self._cut(T, t).points):
            held.append(below_datum + np.trapezoid(points[:, SURFACE], points[:, X]))
        return close_budget(self._boundary, np.array(entered), {}, *held)


def is_folded(breaking: tuple[float, float] | None, until: float) -> bool:
    """Whether a run went on past its breaking."""
    return breaking is not None and breaking[1] < until


def _up_to(cut: Cut, t: float) -> Floats:
    return np.concatenate([cut.points[cut.points[:, T] < t], cut.at(np.array([t]))])


def _draw_net(
    ax: Axes, nodes: Floats, breaking: tuple[float, float] | None, style: dict[str, Any]
) -> None:
    """Draw the characteristics through rows of nodes."""
    for direction, color in ((-1, "0.7"), (1, "C0")):
        ax.plot(*_family(nodes, direction).T, **{"color": color, "linewidth": 0.5, **style})
    if breaking:
        ax.plot(*breaking, "o", color="C3", clip_on=False, label="first breaking")
        ax.legend(loc="lower right")


def _family(nodes: Floats, direction: int) -> Floats:
    """Some of the characteristics that run one way, as one line with gaps."""
    rows, width = nodes.shape[:2]
    stride = 2 * -(-(rows + width // 2) // _MOST_LINES)
    steps = np.arange(width)
    launches = np.arange(-((width - 1) // stride) * stride, 2 * rows, stride)
    levels = launches[:, None] + steps
    row = (levels + 1) // 2
    lines = nodes[row.clip(0, rows - 1), steps[::direction], :2]
    lines[(levels < 0) | (row >= rows)] = np.nan
    return np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)


def _triangles(rows: int, width: int) -> Indices:
    """The corners of the net's cells, among its nodes row after row."""
    m = np.arange(width - 1)
    even, odd = (np.add.outer(width * np.arange(rows - 1), m + k) for k in (m % 2, 1 - m % 2))
    corners = [odd, even, odd + width, even, odd + width, even + width]
    return np.stack(corners, axis=-1).reshape(-1, 3)
