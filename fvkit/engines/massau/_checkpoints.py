"""How the growth of a net is saved, and taken up again."""

from bisect import bisect_right
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fvkit._arguments import Floats
from fvkit.engines.massau._march import March, RestartRow
from fvkit.engines.massau._net import Net
from fvkit.engines.massau._recorder import NetRecorder
from fvkit.errors import InputError
from fvkit.io._output.checkpoint import Checkpoint, write_checkpoint
from fvkit.stepping import State
from fvkit.stepping._resuming import blank_checkpoint, origin_of
from fvkit.stepping._signals import Deferral


def read_origin(model: Any, start: Any, until: float) -> Checkpoint | None:
    """Read `start`, and refuse it unless this model's net can grow from it."""
    if isinstance(start, Net | State):
        raise InputError(
            "Massau goes on only from a checkpoint file. Give the first run checkpoint=PATH, and "
            "this one start=PATH."
        )
    _, origin = origin_of(model, start, until)
    if origin is None:
        return None
    for name, now in _tables(model).items():
        then = origin.memory[name]
        if then.shape != now.shape or np.abs(then - now).max() > 1e-9 * np.abs(now).max():
            raise InputError(f"start is a checkpoint of another model: its {name} differs.")
    return origin


def mark_of(origin: Checkpoint, multivalued: bool) -> RestartRow:
    """The row from which the net goes on."""
    breaking = origin.memory["breaking"].tolist()
    if breaking and not multivalued:
        raise InputError("The wave in start has already broken. Give multivalued=True.")
    return RestartRow(origin.steps, origin.memory["row"], tuple(breaking) or None)


def times_after(origin: Checkpoint, times: list[float]) -> list[float]:
    """The output times of the first run up to its checkpoint, and these from then on."""
    earlier = [t for t in origin.memory["times"].tolist() if t <= origin.t]
    return earlier + [t for t in times if t > origin.t]


def grow(
    model: Any, march: March, recorder: NetRecorder, times: list[float], path: Path | None
) -> None:
    """Record the net. Save it at each output time, at the end, and on Ctrl-C or SIGTERM."""
    blank = None if path is None else blank_checkpoint(model, model, None, needed=True)
    passed = bisect_right(times, march.mark.t)

    def due() -> bool:
        signals.hold()  # only once a row is built, so that a signal does not wait for the compiler
        reached = bisect_right(times, march.mark.t) > passed
        return blank is not None and (signals.pending is not None or reached)

    def save(t: float) -> None:
        if path is not None and blank is not None:
            index, row, breaking = march.mark
            own = {"row": row, "breaking": np.array(breaking or ()), "times": np.array(times)}
            memory = _tables(model) | own | recorder.memory(index)
            write_checkpoint(path, replace(blank, t=t, target=t, steps=index, memory=memory))

    with Deferral(path is not None) as signals:
        for block in march.blocks(due):
            recorder.add(block, march.horizon, march.mark.number)
            if due():
                save(march.mark.t)
                passed = bisect_right(times, march.mark.t)
                signals.deliver()
        save(max(march.horizon, march.mark.t))


def _tables(model: Any) -> dict[str, Floats]:
    """The data as the net sees them, which tell one function from another."""
    channel, start = model._channel, model._start[:, 2:]
    return {"depth": channel.depths, "friction": channel.drags, "initial state": start}
