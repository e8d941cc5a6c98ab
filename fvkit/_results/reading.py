"""States read back from the files of a run."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np

from fvkit._arguments import Floats, frozen, number
from fvkit._display import span
from fvkit._results.budget import Budget
from fvkit._results.inundation import Inundation, is_inundation
from fvkit._results.state import State
from fvkit.errors import InputError
from fvkit.io._atomic import output_path
from fvkit.io._gis.ugrid import Row, UgridReader
from fvkit.io._output.frames import FrameReader
from fvkit.io._output.pvd import read_index

_SAME_TIME = 1e-9  # relative


class _NoFrameError(InputError, IndexError):
    pass


class Results(Sequence[State]):
    """The states of a run, as `read_results` gives them. Each is read when it is asked for.

    Index it, slice it or loop over it like a list.

    Attributes
    ----------
    times : ndarray
        The time of each state.
    """

    def __init__(
        self, frames: Sequence[tuple[float, Any]], reader: FrameReader | UgridReader
    ) -> None:
        self._frames, self._reader = frames, reader
        self.times: Floats = frozen(np.array([t for t, _ in frames], float))

    def at(self, t: float) -> State:
        """Return the state at the output time `t`. Any other time is refused."""
        t = number(t, "t")
        nearest = np.argsort(np.abs(self.times - t))[:2]
        if not len(nearest) or abs(self.times[nearest[0]] - t) > _SAME_TIME * abs(t):
            known = " and ".join(f"{time:.12g}" for time in np.sort(self.times[nearest])) or "none"
            raise InputError(f"There is no state at t = {t:.12g}. The nearest times are {known}.")
        return self[nearest[0]]

    @overload
    def __getitem__(self, index: int) -> State: ...
    @overload
    def __getitem__(self, index: slice) -> Results: ...
    def __getitem__(self, index: int | slice) -> State | Results:
        if isinstance(index, slice):
            return Results(self._frames[index], self._reader)
        try:
            t, path = self._frames[operator.index(index)]
        except (IndexError, TypeError):
            raise _NoFrameError(
                f"There is no state {index!r} among these {len(self)}. For a time, use .at(t)."
            ) from None
        state = _read_state(self._reader, path)
        if state.t != t:
            raise InputError(
                f"{path} is at t = {state.t:.12g}, but its series lists it at {t:.12g}. Another "
                "run has written over it, so read the series again."
            )
        return state

    def __iter__(self) -> Iterator[State]:
        return (self[index] for index in range(len(self)))

    def __len__(self) -> int:
        return len(self._frames)

    def __repr__(self) -> str:
        return f"<Results of {len(self):,} state{'s' * (len(self) != 1)}, t = {span(self.times)}>"


def read_results(path: str | os.PathLike[str]) -> Results:
    """Read back what a run, or `State.write`, has written.

    Parameters
    ----------
    path : str or Path
        A .pvd or .nc series, which may still be growing, or one .vtu or .pvtu file.

    Returns
    -------
    Results
        A sequence of states, with their meshes, groups, fields, points and budgets. Probes are not
        in these files. Any of the states can be the `start` of a run.
    """
    file, reader = output_path(path, "path", (".pvd", ".vtu", ".pvtu", ".nc")), FrameReader()
    if file.suffix.lower() == ".nc":
        series = UgridReader(file)
        return Results([(t, Row(file, row)) for row, t in enumerate(series.times)], series)
    folder = file.absolute().parent  # the working folder may change before a frame is read
    if file.suffix.lower() != ".pvd":
        return Results([(reader.read(file).t, folder / file.name)], reader)
    frames = [(t, folder / name) for t, name in read_index(file)]
    if not frames:
        raise InputError(f"{file} lists no frames. Give the .pvd file that a run has written.")
    return Results(frames, reader)


def _read_state(reader: FrameReader | UgridReader, path: Any) -> State:
    frame = reader.read(path)
    try:
        budget, steps = Budget._from_json(frame.notes.get("budget")), frame.notes.get("steps", 0)
        steps = operator.index(steps)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its budget cannot be read ({error}).") from None
    return (Inundation if is_inundation(frame.fields) else State)(
        t=frame.t,
        mesh=frame.mesh,
        fields=frame.fields,
        points=frame.points,
        budget=budget,
        steps=steps,
        _smooth=bool(frame.notes.get("smooth")),
    )
