"""The one time loop."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats, number
from fvkit._display import Described, watched
from fvkit._mpi import Communicator, collective
from fvkit._results.pickling import Portable
from fvkit._results.probe_series import ProbeSeries
from fvkit._results.state import State
from fvkit.errors import FvkitError, InputError
from fvkit.io._atomic import output_path
from fvkit.io._gis.ugrid import UgridWriter
from fvkit.io._output.background import Background
from fvkit.io._output.checkpoint import Checkpoint, checkpoint_path, write_checkpoint
from fvkit.io._output.pvd import SeriesWriter
from fvkit.stepping import _resuming as resuming
from fvkit.stepping._probes import Probes
from fvkit.stepping._signals import Deferral
from fvkit.stepping._stepper import Schedule, Stepper

_SERIES: dict[str, Any] = {".pvd": SeriesWriter, ".nc": UgridWriter}
_MAX_OUTPUTS = 1_000_000
_BATCH_SECONDS = 0.1  # compiled steps between two looks at the keyboard and the progress bar
_SPARE_SECONDS = 1.0  # the most finished work that is lost when Ctrl-C cuts a long step short


class Transient(Described, Portable):
    """Gives a model `run` and `evolve`, from its `_stepper`."""

    # The arguments that hold initial data, each with the field that a state fills it from.
    _initial_fields: ClassVar[tuple[tuple[str, str | None], ...]] = ()

    # The arguments whose functions are safe to call at any values, so that a change is noticed.
    _pure_arguments: ClassVar[tuple[str, ...]] = ()

    def _starting_from(self, state: State) -> Any:
        """The same model, with the fields of a `state` as its initial data."""
        data: Any = {key: name and state._field(name) for key, name in self._initial_fields}
        return replace(self, **data)  # type: ignore[type-var]

    def _stepper(self, schedule: Schedule) -> Stepper:
        raise TypeError(f"{type(self).__name__} has no time steps.")

    def run(
        self,
        until: float,
        dt: float | None = None,
        every: ArrayLike | None = None,
        output: str | PathLike[str] | None = None,
        probes: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        start: State | str | PathLike[str] | None = None,
        *,
        sections: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> State:
        """Step from t = 0, or from `start`, to `until`, and return the last state.

        Parameters
        ----------
        until : float
        dt : float, optional
            The time step, shortened only to land on an output time. By default the model chooses.
            An unstable step is refused, with the limit.
        every : float or array_like, optional
            The interval between output times, or the times themselves. 0 and `until` always are.
        output : path, optional
            A .pvd file for ParaView or a .nc file for QGIS, with a frame at each output time. Or a
            .vtu or .pvtu file for the last state alone.
        probes : dict, optional
            From a name to a point, or to one of the model's wells or its name, to record at every
            step.
        checkpoint : path, optional
            A file from which the run can go on. It is replaced at each output time, and on Ctrl-C
            or SIGTERM.
        start : State or path, optional
            A state or a checkpoint to go on from, with its budget, probes and series. The state of
            a model with other arguments gives its time and fields, and the budget starts afresh.
        sections : dict, optional
            From a name to a line, as points or shapes, or to a face group; in 1D, to a point. Its
            "discharge" in each step joins the probes, and is positive from its left to its right.
        progress : bool, optional
            Whether to show a bar. By default one shows on a terminal or in a notebook.

        Returns
        -------
        State
        """
        run = self._begin(until, dt, every, output, probes, checkpoint, start, sections)
        return deque(run.states(progress, unseen=True), maxlen=1)[0]

    def evolve(
        self,
        until: float,
        dt: float | None = None,
        every: ArrayLike | None = None,
        output: str | PathLike[str] | None = None,
        probes: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        start: State | str | PathLike[str] | None = None,
        *,
        sections: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> Iterator[State]:
        """Yield the state at each output time, from the first on. The arguments are `run`'s."""
        run = self._begin(until, dt, every, output, probes, checkpoint, start, sections)
        return run.states(progress, unseen=False)

    @collective
    def _begin(
        self,
        until: float,
        dt: float | None,
        every: ArrayLike | None,
        output: str | PathLike[str] | None,
        probes: Mapping[str, Any] | None,
        checkpoint: str | PathLike[str] | None,
        start: State | str | PathLike[str] | None,
        sections: Mapping[str, Any] | None,
    ) -> "_Run":
        until = number(until, "until", least=0)
        dt = None if dt is None else number(dt, "dt", above=0)
        path = (
            None if output is None else output_path(output, "output", (*_SERIES, ".vtu", ".pvtu"))
        )
        keep = None if checkpoint is None else checkpoint_path(checkpoint)
        model, origin = resuming.origin_of(self, start, until)
        t = origin.t if origin else 0.0
        later = _output_times(until, every).tolist()
        times = [t, *(time for time in later if time > t * (1 + 1e-15))]
        stepwise = any(isinstance(given, Mapping) and given for given in (probes, sections))
        stepper = model._stepper(Schedule(until, dt, t, stepwise))
        blank = resuming.blank_checkpoint(self, stepper, dt, needed=keep is not None)
        if origin:
            resuming.resume(stepper, origin, dt, times[:2][-1])
            if isinstance(start, State) and not origin.memory:
                stepper.inherit(start)
        earlier, steps = (origin.probes, origin.steps) if origin else ({}, 0)
        recorder = Probes({} if probes is None else probes, stepper, earlier, sections)
        return _Run(stepper, recorder, blank, path, keep, times, origin, t, steps)


@dataclass
class _Run:
    """A run under way."""

    stepper: Stepper
    probes: Probes
    blank: Checkpoint | None  # what identifies the model, if its runs can be resumed
    output: Path | None
    checkpoint: Path | None
    times: list[float]
    origin: Checkpoint | None
    t: float
    steps: int
    batch: int = 1

    @property
    def comm(self) -> Communicator:
        return self.stepper.mesh._comm

    def states(self, progress: bool | None, unseen: bool) -> Iterator[State]:
        """If the states are `unseen` until the last, frames are written while the steps go on."""
        times, origin, output, series, state = self.times, self.origin, self.output, None, None
        with self.comm.together():
            if output is not None and (writer := _SERIES.get(output.suffix.lower())):
                resumes = origin.t if origin else None
                series = writer(output, self.stepper.mesh, resumes, self.stepper.points)
            self.probes.record(self.t, only_new=True)
        # A run that was stopped between output times gains no frame there.
        between = origin is not None and origin.t < origin.target
        # Neither netCDF nor MPI may be called from two threads.
        overlaps = unseen and isinstance(series, SeriesWriter) and self.comm.size == 1
        with (
            _progress_bar(self.t, times[-1], False if self.comm.rank else progress) as bar,
            Background(overlaps) as frames,
        ):
            for target in times:
                try:
                    with (
                        Deferral(self.checkpoint is not None, self.comm) as signals,
                        self.comm.together(),
                    ):
                        self._reach(target, bar, signals)
                        state = self._state(target)
                        if series and (target > times[0] or series.empty or not between):
                            frames.submit(series.append, state.fields, state.t, state._notes())
                        elif output is not None and not series and target == times[-1]:
                            state.write(output)
                        if self.checkpoint or target == times[-1]:
                            frames.wait()  # a checkpoint must not be ahead of the frames
                        self._save(state._resumption)
                except FvkitError as error:
                    error.state = state
                    raise
                yield state

    def _reach(self, target: float, bar: Any, signals: Deferral) -> None:
        # Part-way through a step the state is not whole, so giving one up saves an earlier copy.
        spare, copied = None, perf_counter()
        while self.t < target:
            started, before = perf_counter(), self.t
            if signals.may_cut_short and started >= copied + _SPARE_SECONDS:
                spare, copied = self._snapshot(target), started
            with signals.briefly(partial(self._save, spare)):
                self.t, taken = self.stepper.advance(self.t, target, self.batch)
            self.steps += taken
            signals.hold()  # from now on there is something to lose
            bar.update(self.t - before)
            if self.probes:
                self.probes.record(self.t)
            if not self.probes.stepwise:
                self._resize_batch(taken, self.comm.max(perf_counter() - started))
            if signals.came() and self.t < target:
                self._save(self._snapshot(target))
                signals.deliver()

    def _resize_batch(self, taken: int, seconds: float) -> None:
        if seconds > 2 * _BATCH_SECONDS:
            self.batch = max(self.batch // 2, 1)
        elif taken == self.batch and seconds < _BATCH_SECONDS / 2:
            self.batch *= 2

    def _state(self, target: float) -> State:
        stepper = self.stepper
        state = stepper.state(
            t=self.t,
            mesh=stepper.mesh,
            fields=stepper.fields(slice(None)),
            points=stepper.points,
            budget=stepper.budget(),
            steps=self.steps,
            probes=ProbeSeries(self.probes.so_far()),
            _resumption=self._snapshot(target),
            _smooth=stepper.smooth,
        )
        checksum = resuming.checksum(state.fields)  # which the model may add to
        return replace(state, _checksum=checksum)

    def _snapshot(self, target: float) -> Checkpoint | None:
        if self.blank is None:
            return None
        probes = {str(name): series for name, series in self.probes.so_far().items()}
        memory = self.stepper.state_dict()
        memory = memory if self.comm.size == 1 else resuming.LocalStateDict(memory)
        return replace(
            self.blank, t=self.t, target=target, steps=self.steps, memory=memory, probes=probes
        )

    def _save(self, snapshot: Checkpoint | None) -> None:
        if self.checkpoint is not None and snapshot is not None:
            write_checkpoint(self.checkpoint, snapshot, resuming.index_maps_of(self.stepper))


def _output_times(until: float, every: ArrayLike | None) -> Floats:
    times = floats([] if every is None else every, "every")
    if times.ndim == 0:
        interval = number(times, "every", above=0)
        if until / interval > _MAX_OUTPUTS:
            raise InputError(
                f"every={interval:g} gives {until / interval:.3g} output times, but the limit is "
                f"{_MAX_OUTPUTS:,}. Use a longer interval, or probes."
            )
        times = interval * np.arange(np.ceil(until / interval))
        # 3 * 0.1 is 0.3, as in a run that ends there.
        decimals = np.char.mod("%.12g", times).astype(float)
        times = np.where(np.abs(decimals - times) <= 2 * np.spacing(times), decimals, times)
    elif times.ndim > 1 or not ((times >= 0) & (times <= until * (1 + 1e-12))).all():
        raise InputError(f"every must be an interval or times from 0 to until, not {brief(every)}.")
    return np.unique([0.0, *times[times < until * (1 - 1e-12)], until])


def _progress_bar(t: float, until: float, wanted: bool | None) -> Any:
    if not (watched() if wanted is None else wanted):  # importing tqdm takes a while
        return nullcontext(SimpleNamespace(update=lambda span: None))
    from tqdm import tqdm

    return tqdm(
        total=until * (1 + 1e-9),  # the sum of the updates may round upwards
        initial=t,
        delay=0 if wanted else 0.5,
        leave=bool(wanted),
        bar_format="{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]",
    )
