"""Massau's method, as a user states it."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from os import PathLike
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, choice, count, first, number, positions
from fvkit._display import Described
from fvkit._forcing.boundary import Boundary, Conditions, assign
from fvkit._forcing.time_data import warn_of_short_pulses
from fvkit.conditions import Discharge, Level, Radiation, Velocity, Wall
from fvkit.engines.massau._checkpoints import grow, mark_of, read_origin, times_after
from fvkit.engines.massau._diagnostics import (
    Stability,
    stability_of,
    warn_if_unresolved,
    warn_of_mismatch,
)
from fvkit.engines.massau._march import March, RestartRow
from fvkit.engines.massau._net import Net, is_folded
from fvkit.engines.massau._nodes import Channel, R, S, T, X
from fvkit.engines.massau._recorder import NetRecorder
from fvkit.engines.massau._sides import Reflection, Side, side_of
from fvkit.errors import InputError, warn
from fvkit.fields import Coefficient, Rules, Sign, Sites, bind, cells_of
from fvkit.friction import Friction, drag_of
from fvkit.io._atomic import output_path
from fvkit.io._output.checkpoint import checkpoint_path
from fvkit.io._output.pvd import SeriesWriter
from fvkit.mesh import Mesh, interval
from fvkit.mesh._assembly import flag
from fvkit.stepping import State
from fvkit.stepping._loop import _output_times

_CONDITIONS = (Wall, Velocity, Level, Discharge, Radiation, Reflection)
_TABLE_POINTS = 8  # of the bed and the friction, between two nodes of the first row
_MAX_N = 100_000
_MAX_ROWS = 10_000_000
_MAX_NODES = 20_000_000_000
_MAX_KEPT_NODES = 50_000_000


@dataclass(frozen=True, eq=False)
class Massau(Described):
    """Long waves in a channel, on the net of their characteristics (Massau; Chenin, 1980).

    With ``H = depth + surface`` and ``c = √(g H)``, the invariants ``u ± 2c`` change at the rate
    ``g depth'(x) - friction`` along ``dx/dt = u ± c``. The flow must stay wet and subcritical.

    Parameters
    ----------
    length : float
        The channel runs from x = 0 to x = `length`.
    depth : coefficient
        How far the bed lies **below** the datum, which is the depth of still water. It must be
        continuous. An array has a value for each interval.
    n : int
        The number of intervals between the nodes at t = 0.
    boundary : dict
        From "left" and "right" to `Wall`, `Velocity`, `Level`, `Discharge`, `Radiation` or
        `Reflection`.
    surface, velocity : coefficient
        The elevation above the datum, and the velocity towards greater x, at t = 0.
    friction : Manning, Chezy or Drag, optional
    order : {2, 1}
        2 is the trapezoidal rule along the characteristics. 1 is Chenin's explicit scheme.
    g : float

    Attributes
    ----------
    stability : Stability
        Chenin's sufficient condition, for these initial data.
    """

    length: float
    depth: Coefficient
    n: int
    boundary: Conditions
    _: KW_ONLY
    surface: Coefficient = 0.0
    velocity: Coefficient = 0.0
    friction: Friction = None
    order: int = 2
    g: float = 9.81
    stability: Stability = field(init=False, repr=False)
    _channel: Channel = field(init=False, repr=False)
    _start: Floats = field(init=False, repr=False)
    _boundary: Boundary = field(init=False, repr=False)
    _ends: tuple[Side, Side] = field(init=False, repr=False)

    _initial_fields: ClassVar = (("surface", "surface"), ("velocity", "velocity"))

    def __post_init__(self) -> None:
        length, g = number(self.length, "length", above=0), number(self.g, "g", above=0)
        choice(self.order, "order", (1, 2))
        if (n := count(self.n, "n")) > _MAX_N:
            raise InputError(f"n is {n:,}, but the limit is {_MAX_N:,}. The work grows as n².")
        mesh, x = interval(0, length, n), np.linspace(0, length, 2 * n * _TABLE_POINTS + 1)
        depths = _along(self.depth, mesh, x, "depth")
        drags, exponent = drag_of(
            self.friction, g, lambda value, name, sign: _along(value, mesh, x, name, sign)
        )
        channel = Channel(depths, drags, exponent, length, g, int(self.order))
        surface = _along(self.surface, mesh, x, "surface", variables="t")
        velocity = _along(self.velocity, mesh, x, "velocity", variables="t")
        start = _first_row(x, depths + surface, velocity, g)
        boundary = assign(mesh, self.boundary, _CONDITIONS)
        ends = tuple(_end(boundary, tip, depths, surface, g) for tip in (0, -1))
        warn_of_mismatch(ends[0], start[0, R], start[0, S], g)
        warn_of_mismatch(ends[1], -start[-1, S], -start[-1, R], g)
        built = {"_channel": channel, "_start": start, "_boundary": boundary, "_ends": ends}
        vars(self).update(built, stability=stability_of(start, channel))

    @property
    def mesh(self) -> Mesh:
        """The n equal cells on which states are sampled."""
        return self._boundary.mesh

    def run(
        self,
        until: float,
        *,
        every: ArrayLike | None = None,
        output: str | PathLike[str] | None = None,
        probes: Mapping[str, float] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        start: str | PathLike[str] | None = None,
        multivalued: bool = False,
        keep_net: bool = True,
    ) -> Net:
        """Build the net from t = 0 to `until`, or until the wave first breaks.

        Parameters
        ----------
        until : float
        every : float or array_like, optional
            The interval between output times, or the times themselves. 0 and `until` always are.
        output : path, optional
            A .pvd file, for a ParaView series with a frame at each output time, or a .vtu file for
            the last state alone.
        probes : dict, optional
            From a name to the x of a gauge.
        checkpoint : path, optional
            A file from which the run can go on. It is replaced at each output time, and on Ctrl-C
            or SIGTERM.
        start : path, optional
            A checkpoint to go on from. The net, its probes and its series still begin at t = 0.
        multivalued : bool
            Go on after breaking. The crest then overturns, where a real wave would form a bore.
        keep_net : bool
            If false, only the probes and the output times are kept, and not the nodes.

        Returns
        -------
        Net
        """
        until = number(until, "until", least=0)
        times, gauges = _output_times(until, every).tolist(), self._gauges(probes)
        path = None if output is None else output_path(output, "output", (".pvd", ".vtu"))
        if flag(multivalued, "multivalued") and path:
            raise InputError("output cannot hold an overturned wave. Leave out multivalued=True.")
        saved = None if checkpoint is None else checkpoint_path(checkpoint)
        origin = read_origin(self, start, until)
        times = times_after(origin, times) if origin else times
        mark = mark_of(origin, multivalued) if origin else RestartRow(0, self._start)
        lines = [(X, x) for x in (0.0, self._channel.length, *gauges.values())]
        lines += [(T, t) for t in ([0.0] if flag(keep_net, "keep_net") else times)]
        max_rows = self._max_rows(until, keep_net, len(times))
        march = March(self._channel, self._ends, until, multivalued, max_rows, mark)
        recorder = NetRecorder(lines, self._channel.length, keep_net)
        if origin:
            recorder.restore(origin.memory)
        grow(self, march, recorder, times, saved)
        end = march.horizon
        whole, cuts = recorder.finish(end, is_folded(march.breaking, end))
        net = Net(
            until=end,
            breaking=march.breaking,
            _channel=self._channel,
            _boundary=self._boundary,
            _whole=whole,
            _recorded=cuts,
            _probes=gauges,
        )
        warn_if_unresolved(net, self._channel.length, self._channel.g)
        if path and path.suffix.lower() == ".pvd":
            series = SeriesWriter(path, self.mesh)
            for state in _states(net, times):
                series.append(state.fields, state.t, state._notes())
        elif path:
            net.state().write(path)
        return net

    def evolve(
        self,
        until: float,
        *,
        every: ArrayLike | None = None,
        output: str | PathLike[str] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        start: str | PathLike[str] | None = None,
    ) -> Iterator[State]:
        """Yield a state on n cells at each output time. Breaking ends them, with a warning.

        The net is built before the first is given, so they begin at t = 0 even with a `start`.
        """
        net = self.run(
            until, every=every, output=output, checkpoint=checkpoint, start=start, keep_net=False
        )
        if net.breaking:
            warn(
                "The wave breaks at x = {:.6g}, t = {:.6g}, so the states end there. For the bore, "
                "use fv.ShallowWater.".format(*net.breaking)
            )
        return _states(net, sorted(t for axis, t in net._recorded if axis == T))

    def _gauges(self, probes: Any) -> dict[str, float]:
        if not isinstance(probes, Mapping | None):
            raise InputError(f"probes must be a dict from names to positions, not {brief(probes)}.")
        gauges = {}
        for name, at in (probes or {}).items():
            x = positions(at, 1, f"probes[{name!r}]")
            if x.size != 1 or not 0 <= x.item() <= self._channel.length:
                raise InputError(
                    f"probes[{name!r}] must be one x from 0 to {self.length:g}, not {brief(at)}."
                )
            gauges[name] = x.item()
        return gauges

    def _max_rows(self, until: float, keep_net: bool, outputs: int) -> int:
        """Refuse a run that is clearly too large, and return the limit for one that may not be."""
        width, r, s = len(self._start), self._start[:, R], self._start[:, S]
        there_and_back = self._channel.length * np.mean(4 / (3 * r + s) - 4 / (r + 3 * s))
        rows = until / there_and_back * (width - 1)
        limit = min(_MAX_ROWS, (_MAX_KEPT_NODES if keep_net else _MAX_NODES) // width)
        if rows > limit:
            raise InputError(
                f"The net would have about {rows:.3g} rows of {width:,} nodes, but the limit is "
                f"{limit:,} rows. Use a smaller n{', or keep_net=False' * keep_net}."
            )
        if not keep_net and 4 * outputs * width > _MAX_KEPT_NODES:
            raise InputError(
                f"every gives {outputs:,} output times, but the limit for this n is "
                f"{_MAX_KEPT_NODES // (4 * width):,}. Use a longer interval, or probes."
            )
        warn_of_short_pulses(self._boundary, until, there_and_back / (width - 1))
        return 2 * limit


def _along(
    value: Coefficient, mesh: Mesh, x: Floats, name: str, sign: Sign = "any", variables: str = ""
) -> Floats:
    """Read a function at `x`, and join any values for the cells by straight lines."""
    rules = Rules(sign=sign, variables=variables)
    if callable(value):
        cells = np.minimum(np.arange(len(x)) // (2 * _TABLE_POINTS), mesh.n_cells - 1)
        return np.array(bind(value, Sites(mesh, "cell", cells, x[:, None]), name, rules)(0.0))
    values = bind(value, cells_of(mesh), name, rules)(0.0)
    beyond = np.pad(values, 1, mode="reflect", reflect_type="odd" if sign == "any" else "even")
    return np.interp(x, (np.arange(mesh.n_cells + 2) - 0.5) * mesh.volumes.mean(), beyond)


def _first_row(x: Floats, depth: Floats, u: Floats, g: float) -> Floats:
    if (at := first(depth <= 0)) is not None:
        raise InputError(
            f"depth + surface is {depth[at]:.6g} at x = {x[at]:.6g}, so the channel is dry there. "
            "depth is positive below the datum. For wetting and drying, use fv.ShallowWater."
        )
    c = np.sqrt(g * depth)
    if (at := first(np.abs(u) >= c)) is not None:
        raise InputError(
            f"velocity is supercritical at x = {x[at]:.6g}, where the Froude number is "
            f"{abs(u[at]) / c[at]:.3g}. The net needs it below 1, so use fv.ShallowWater."
        )
    return np.column_stack([x, np.zeros(len(x)), u + 2 * c, u - 2 * c])[::_TABLE_POINTS].copy()


def _end(boundary: Boundary, tip: int, depths: Floats, surface: Floats, g: float) -> Side:
    mesh, name = boundary.mesh, "left" if tip == 0 else "right"
    slot = np.flatnonzero(mesh.boundary_faces == mesh.face_groups[name][0])
    patch = next(patch for patch in boundary.patches if slot[0] in patch.slots)
    return side_of(replace(patch, slots=slot), mesh, -depths[[tip]], surface[[tip]], g)


def _states(net: Net, times: list[float]) -> Iterator[State]:
    return map(net.state, [*(t for t in times if t < net.until), net.until])
