"""Pictures of fields, through Matplotlib and with no need of a display."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import Floats, Mask, brief, call, floats, listing, sum_by, variables_of
from fvkit.errors import FvkitError, InputError, check_memory
from fvkit.io._atomic import output_path, replacing
from fvkit.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:  # a name for annotations, which does not load Matplotlib
    Axes = Any

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_TRUE_SHAPE_UP_TO = 12  # a more slender domain is stretched, or it would be a line
_EXACT_POINTS = 2001
_DOTS_UP_TO = 200  # cells, beside an exact solution
_OF_THE_AXES = ("title", "xlabel", "ylabel", "xlim", "ylim", "xscale", "yscale")
_LOG_RANGE = 1e-12  # of a logarithmic colour scale; what lies below is mostly rounding


@contextmanager
def picture(mesh: Mesh | None, ax: Axes | None, save: Any, style: dict[str, Any]) -> Iterator[Axes]:
    """Give `ax`, or new axes in the shape of `mesh`, and save the figure once it is drawn.

    The options that belong to the axes, such as a title, are taken out of `style`.
    """
    from matplotlib.axes import Axes

    path = None if save is None else output_path(save, "save", FORMATS)
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one Matplotlib Axes, not {brief(ax)}.")
    axes = ax or new_axes(mesh, managed=path is None)
    given, settings = list(style), {key: style.pop(key) for key in _OF_THE_AXES if key in style}
    try:
        axes.set(**settings)  # lines are traced only within the limits
        yield axes
        axes.set(**settings)  # in place of the default labels
        if path is not None:
            with replacing(path) as file:
                kind = path.suffix[1:].lower()
                _figure(axes).savefig(file, format=kind, dpi=130, bbox_inches="tight")
    except Exception as error:
        if ax is None and path is None:  # or a notebook would show the empty figure
            from matplotlib import pyplot

            pyplot.close(_figure(axes))
        check_memory(error, "drawing")
        if given and not isinstance(error, FvkitError):
            raise InputError(f"Matplotlib cannot draw with {listing(given)}: {error}") from error
        raise


def plain(name: Any) -> str:
    """Keep Matplotlib from reading a name as mathematics, or from leaving it out of a legend."""
    text = "".join(c if c.isprintable() else " " for c in str(name)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def time_label(t: float) -> str:
    """Write a time as people do, such as 315,576,000 or 0.0125, or else with a power of ten."""
    if t == 0 or 1e-4 <= abs(t) < 1e12:
        return f"t = {t:,.0f}" if abs(t) >= 1e5 else f"t = {t:,.6g}"
    digits, power = f"{t:.5e}".split("e")
    return rf"t = $\mathdefault{{{float(digits):g} \times 10^{{{int(power)}}}}}$"


def magnitude(values: Floats) -> Floats:
    """One number for each row: a scalar, the one component in 1D, or a vector's length."""
    if values.ndim == 1:
        return values
    return values[:, 0] if values.shape[1] == 1 else np.hypot.reduce(values, axis=1)


def label_of(name: str, values: Floats) -> str:
    return plain(f"|{name}|" if values.ndim > 1 and values.shape[1] > 1 else name)


def draw_profile(
    ax: Axes, mesh: Mesh, values: Floats, label: str, style: Mapping[str, Any], dots: bool
) -> None:
    """Draw a 1D field as a line, or as `dots` if they are few enough to tell apart."""
    options = dict(style)
    limits = options.pop("vmin", None), options.pop("vmax", None)
    if dots and mesh.n_cells <= _DOTS_UP_TO and not {"ls", "linestyle", "marker"} & set(style):
        options |= {"marker": ".", "linestyle": "none"}
    order = np.argsort(mesh.centroids[:, 0])
    ax.plot(mesh.centroids[order, 0], values[order], **options)
    ax.set(xlabel="x", ylabel=label)
    if limits != (None, None):
        ax.set_ylim(*limits)


def draw_exact(ax: Axes, mesh: Mesh, exact: Callable[..., Any], t: float) -> None:
    """Draw a function of x, or of x and t, across a 1D mesh."""
    if not callable(exact):
        raise InputError(f"exact must be a function of x, or of x and t, not {brief(exact)}.")
    x = np.linspace(mesh.points.min(), mesh.points.max(), _EXACT_POINTS)
    variables = variables_of(exact, 1, "exact", timed=True).values()
    values = floats(call(exact, variables, x[:, None], "exact", t=t), "exact")
    if values.shape not in ((), x.shape):
        raise InputError(f"exact must give one value for each x, not the shape {values.shape}.")
    label = None if "exact" in ax.get_legend_handles_labels()[1] else "exact"
    ax.plot(x, np.broadcast_to(values, x.shape), "k", linewidth=0.9, zorder=1.9, label=label)
    ax.legend()


def draw_cells(
    ax: Axes,
    mesh: Mesh,
    values: Floats,
    label: str,
    style: Mapping[str, Any],
    hidden: Mask | None = None,
) -> None:
    """Fill each cell with its own value, unsmoothed, or leave it clear if it is `hidden`."""
    from matplotlib.collections import PolyCollection

    options = {"antialiased": False, "linewidth": 0, "rasterized": True, **style}
    limits = options.pop("vmin", None), options.pop("vmax", None)
    if "edgecolor" in style:
        options |= {"antialiased": True, "linewidth": style.get("linewidth", 0.2)}
    extend = "neither"
    if options.get("norm") == "log":
        values, limits, extend = _on_log_scale(values, *limits, label)
    shown = values if hidden is None else np.ma.masked_array(values, hidden)
    cells = PolyCollection(outlines(mesh), array=shown, **options)
    cells.set_clim(*limits)
    ax.add_collection(cells, autolim=False)
    frame(ax, mesh)
    ax.figure.colorbar(cells, ax=ax, label=label, extend=extend)


def draw_terrain(ax: Axes, mesh: Mesh, heights: Floats) -> None:
    """Shade the ground under what is drawn, lit from the north-west, with its slopes magnified."""
    from matplotlib.collections import PolyCollection

    inner = mesh.face_cells[:, 1] >= 0
    first, second = mesh.face_cells[inner].T
    towards_light = mesh.face_areas[inner] * (mesh.face_normals[inner] @ (-1, 1))
    drops = (heights[first] - heights[second]) * towards_light
    lit = sum_by(np.append(first, second), np.tile(drops, 2), mesh.n_cells) / mesh.volumes
    greys = 0.8 + 0.17 * np.tanh(lit / (np.quantile(np.abs(lit), 0.8) or np.abs(lit).max() or 1.0))
    options: Any = {"antialiased": False, "linewidth": 0, "rasterized": True, "zorder": 0.5}
    ground = PolyCollection(outlines(mesh), facecolors=np.outer(greys, np.ones(3)), **options)
    ax.add_collection(ground, autolim=False)


def _on_log_scale(values: Floats, low: Any, high: Any, label: str) -> tuple[Floats, Any, str]:
    """Give the lowest colour to all that is under the scale, where zeros would leave holes."""
    positive = values[np.isfinite(values) & (values > 0)]
    if low is None:
        if not positive.size:
            raise InputError(f'norm="log" needs a positive value, but {label} has none. Give vmin.')
        low = max(positive.min(), _LOG_RANGE * (positive.max() if high is None else high))
    return np.maximum(values, low), (low, high), "min" if (values < low).any() else "neither"


def outlines(mesh: Mesh) -> Any:
    """The corners of each cell. Shorter outlines repeat the last, to make one regular array."""
    starts, sizes = mesh.cell_offsets[:-1, None], np.diff(mesh.cell_offsets)[:, None]
    return mesh.points[mesh.cell_vertices[starts + np.minimum(np.arange(sizes.max()), sizes - 1)]]


def bounds(mesh: Mesh) -> tuple[Floats, Floats]:
    """The corners of the box round the cells. Unused points do not count."""
    corners = mesh.points[mesh.cell_vertices]
    return corners.min(axis=0), corners.max(axis=0)


def frame(ax: Axes, mesh: Mesh, margin: float = 0.0) -> None:
    """Fit the axes to a 2D mesh, unless they have been given limits."""
    low, high = bounds(mesh)
    low, high = low - margin * (high - low), high + margin * (high - low)
    if ax.get_autoscalex_on():
        ax.set_xlim(low[0], high[0])
    if ax.get_autoscaley_on():
        ax.set_ylim(low[1], high[1])
    ax.set(xlabel="x", ylabel="y")
    if ax.get_xscale() == ax.get_yscale() == "linear":  # map coordinates are written in full
        ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        if max(map(abs, ax.get_xlim())) >= 1e5:
            ax.locator_params(axis="x", nbins=4)
    if (high - low).max() < _TRUE_SHAPE_UP_TO * (high - low).min():
        ax.set_aspect("equal")


def new_axes(mesh: Mesh | None, managed: bool) -> Axes:
    """Axes on a new figure. One that pyplot manages shows in a notebook or with plt.show()."""
    extent = np.ptp(bounds(mesh), axis=0) if mesh is not None and mesh.dim == 2 else (2.0, 1.0)
    size = (7.5, float(np.clip(6 * extent[1] / extent[0] + 0.8, 2.5, 7.5)))
    if managed:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="compressed").add_subplot()
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="compressed").add_subplot()


def _figure(ax: Axes) -> Any:
    return ax.figure.figure  # the whole figure, if the axes are in a subfigure
