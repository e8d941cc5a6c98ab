"""What is made from many states: animations, and tables of budgets."""

from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any

import numpy as np

from fvkit._arguments import brief, number
from fvkit._results.reading import Results, read_results
from fvkit._results.state import State
from fvkit.errors import InputError, required
from fvkit.io._atomic import output_path, replacing
from fvkit.io._output.csv import write_csv
from fvkit.io._plotting.pictures import magnitude, new_axes, time_label

_MOST_FPS = 50  # viewers slow down a faster GIF
_MOST_FRAMES = 2000  # all are in memory until the file is written


def write_budgets(states: Iterable[State] | str | PathLike[str], path: str | PathLike[str]) -> None:
    """Write a .csv file with a row for each state: t, then the columns of `Budget.write`.

    Parameters
    ----------
    states : iterable of State, or path
        Such as a model's `evolve` gives, or a .pvd file.
    path : str or Path
    """
    output_path(path, "path", (".csv",))
    write_csv(path, _budget_columns(states))


def budget_table(states: Iterable[State] | str | PathLike[str]) -> Any:
    """Return what `write_budgets` writes as a ``pandas.DataFrame``, with t as its index."""
    pandas = required("pandas", "budget_table", "gis")
    return pandas.DataFrame(_budget_columns(states)).set_index("t")


def _budget_columns(states: Iterable[State] | str | PathLike[str]) -> dict[str, list[float]]:
    states = read_results(states) if isinstance(states, str | PathLike) else states
    rows = [{"t": state.t} | state.budget._columns() for state in _each(states)]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, np.nan) for row in rows] for name in names}


def animate(
    states: Iterable[State] | str | PathLike[str],
    name: str | None = None,
    save: str | PathLike[str] | None = None,
    *,
    fps: float = 10,
    **options: Any,
) -> None:
    """Write a GIF with a frame for each state, all on one scale.

    Parameters
    ----------
    states : iterable of State, or path
        Such as a model's `evolve` gives, or a .pvd file.
    name : str, optional
        The field. The default is the first.
    save : path
        The .gif file.
    fps : float
        Frames a second, at most 50.
    **options
        As for `State.plot`.
    """
    path = output_path(save, "save", (".gif",))
    if not 0.01 <= number(fps, "fps") <= _MOST_FPS:
        raise InputError(f"fps must be from 0.01 to {_MOST_FPS}, not {fps}.")
    if "ax" in options:
        raise InputError("An animation draws its own axes. Leave out ax.")
    states = read_results(states) if isinstance(states, str | PathLike) else states
    frames = states if isinstance(states, Results) else [state._whole() for state in _each(states)]
    if len(frames) > _MOST_FRAMES:
        raise InputError(
            f"An animation has at most {_MOST_FRAMES:,} frames, not {len(frames):,}. "
            "Take fewer, as in states[::10]."
        )
    images = _images(frames, name, _scale(frames, name, options.get("norm")) | options)
    first = next(images)
    with replacing(path) as file:
        first.save(file, "GIF", save_all=True, append_images=images, duration=1000 / fps, loop=0)


def _each(states: Any) -> Iterator[State]:
    """Check each item as it comes, and that there is one."""
    state = None
    for state in states if isinstance(states, Iterable) else [None]:
        if not isinstance(state, State):
            break
        yield state
    if not isinstance(state, State):
        raise InputError(
            "states must be one or more states, such as fv.read_results(path) or "
            f"model.evolve(...) gives, not {brief(states)}."
        )


def _scale(states: Iterable[State], name: str | None, norm: Any) -> dict[str, float]:
    low, high = np.inf, -np.inf
    for state in _each(states):
        values = magnitude(state._field(state._chosen(name)))
        shown = np.isfinite(values) & ((values > 0) | (norm != "log"))
        low, high = values.min(initial=low, where=shown), values.max(initial=high, where=shown)
    if low >= high or not isinstance(norm, str | None):  # a Normalize has its own limits
        return {}
    margin = 0.05 * (high - low) * (state.mesh.dim == 1)
    return {"vmin": low - margin, "vmax": high + margin}


def _images(states: Iterable[State], name: str | None, options: dict[str, Any]) -> Iterator[Any]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    for state in states:
        ax = state.plot(name, ax=new_axes(state.mesh, managed=False), **options)
        ax.set_title(options.get("title", time_label(state.t)))
        canvas = FigureCanvasAgg(ax.figure.figure)
        canvas.draw()
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        # A GIF has 256 colours. Each frame picks its own, and white stays white.
        yield image.quantize(method=Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
