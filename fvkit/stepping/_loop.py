"""The one time loop."""

import sys
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fvkit._arguments import Floats, brief, floats, number
from fvkit.errors import InputError
from fvkit.io._atomic import output_path
from fvkit.io._vtk import SeriesWriter
from fvkit.stepping._probes import Probes
from fvkit.stepping._state import State
from fvkit.stepping._stepper import Stepper

_MAX_OUTPUTS = 1_000_000
_BATCH_SECONDS = 0.1  # compiled steps between two looks at the keyboard and the progress bar


@dataclass(frozen=True)
class Schedule:
    """The times of a run."""

    until: float
    dt: float | None


class Transient:
    """Gives a model `run` and `evolve`, from its `_stepper`."""

    def _stepper(self, schedule: Schedule) -> Stepper:
        raise TypeError(f"{type(self).__name__} has no time steps.")

    def run(
        self,
        until: float,
        dt: float | None = None,
        every: ArrayLike | None = None,
        output: str | PathLike[str] | None = None,
        probes: Mapping[str, Any] | None = None,
        *,
        progress: bool | None = None,
    ) -> State:
        """Step from t = 0 to `until`, and return the last state.

        Parameters
        ----------
        until : float
        dt : float, optional
            The time step, shortened only to land on an output time. By default the model chooses.
            An unstable step is refused, with the limit.
        every : float or array_like, optional
            The interval between output times, or the times themselves. 0 and `until` always are.
        output : path, optional
            A .pvd file, for a ParaView series with a frame at each output time, or a .vtu file for
            the last state alone.
        probes : dict, optional
            From a name to a point, or to one of the model's wells, to record at every step.
        progress : bool, optional
            Whether to show a bar. By default one shows on a terminal or in a notebook.

        Returns
        -------
        State
        """
        return deque(self.evolve(until, dt, every, output, probes, progress=progress), maxlen=1)[0]

    def evolve(
        self,
        until: float,
        dt: float | None = None,
        every: ArrayLike | None = None,
        output: str | PathLike[str] | None = None,
        probes: Mapping[str, Any] | None = None,
        *,
        progress: bool | None = None,
    ) -> Iterator[State]:
        """Yield the state at each output time, from t = 0 on. The arguments are those of `run`."""
        until = number(until, "until", least=0)
        schedule = Schedule(until, None if dt is None else number(dt, "dt", above=0))
        times = _output_times(until, every)
        path = None if output is None else output_path(output, "output", (".pvd", ".vtu"))
        stepper = self._stepper(schedule)
        recorder = None if probes is None else Probes(probes, stepper)
        return _written(_states(stepper, times, recorder, progress), path, until)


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
    elif times.ndim > 1 or not ((times >= 0) & (times <= until * (1 + 1e-12))).all():
        raise InputError(f"every must be an interval or times from 0 to until, not {brief(every)}.")
    return np.unique([0.0, *times[times < until * (1 - 1e-12)], until])


def _states(
    stepper: Stepper, times: Floats, probes: Probes | None, progress: bool | None
) -> Iterator[State]:
    t, steps, batch = 0.0, 0, 1
    if probes:
        probes.record(t)
    with _progress_bar(times[-1], progress) as bar:
        for target in map(float, times):
            while t < target:
                started, before = perf_counter(), t
                t, taken = stepper.advance(t, target, batch)
                steps += taken
                bar.update(t - before)
                if probes:
                    probes.record(t)
                elif taken == batch and perf_counter() - started < _BATCH_SECONDS / 2:
                    batch *= 2
            yield stepper.state(
                t=t,
                mesh=stepper.mesh,
                fields=stepper.fields(slice(None)),
                points=stepper.points,
                budget=stepper.budget(),
                steps=steps,
                probes=probes.so_far() if probes else {},
                _smooth=stepper.smooth,
            )


def _written(states: Iterator[State], path: Path | None, until: float) -> Iterator[State]:
    series = None
    for state in states:
        if path is not None and path.suffix.lower() == ".pvd":
            series = series or SeriesWriter(path, state.mesh)
            series.append(state.fields, state.t)
        elif path is not None and state.t == until:
            state.write(path)
        yield state


def _progress_bar(until: float, wanted: bool | None) -> Any:
    from tqdm import tqdm

    shown = wanted
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=until * (1 + 1e-9),  # the sum of the updates may round upwards
        disable=not shown,
        delay=0 if wanted else 0.5,
        leave=bool(wanted),
        bar_format="{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]",
    )
