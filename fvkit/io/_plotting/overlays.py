"""Arrows, contours and streamlines, over a picture of a 2D mesh."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fvkit._arguments import Floats, Indices, Mask, brief, count, floats
from fvkit.errors import InputError
from fvkit.io._plotting.pictures import Axes, bounds, magnitude
from fvkit.mesh import Mesh

# The values of a field at some points, given the cells that hold them.
Reader: TypeAlias = Callable[[Floats, Indices], Floats]

_ARROWS = 24  # along the longer side
_SAMPLES = 300  # the same, for lines
_LEVELS, _MOST_LEVELS = 10, 1000
_END_SHARE = 1e-2  # of the range, at each end, that gets no line unless one is asked for
_FLAT = 1e-12  # a relative range that is only rounding


def draw_arrows(ax: Axes, mesh: Mesh, vectors: Floats) -> None:
    """Show the direction alone, since colour gives the size."""
    x, y, values = _lattice(ax, mesh, lambda _, cells: vectors[cells], _ARROWS, 4)
    sizes = np.hypot(values[..., 0], values[..., 1])
    shown = _moving(sizes)
    if shown.any():
        directions = values[shown] / sizes[shown, None]
        at = (axis[shown] for axis in np.meshgrid(x, y))
        outlined: Any = {"color": "white", "edgecolor": "0.2", "linewidth": 0.3}
        ax.quiver(*at, *directions.T, pivot="middle", scale=40, angles="xy", **outlined)


def draw_contours(ax: Axes, mesh: Mesh, read: Reader, wanted: Any) -> None:
    """Draw labelled lines: the default ones, about so many, or those at the given levels."""
    from matplotlib.patheffects import withStroke
    from matplotlib.ticker import MaxNLocator

    levels = floats(_LEVELS if wanted is True else wanted, "contours")
    if levels.ndim > 1 or not np.isfinite(levels).all():
        raise InputError(
            f"contours must be True, a count or a list of levels, not {brief(wanted)}."
        )
    x, y, values = _lattice(ax, mesh, lambda *at: magnitude(read(*at)), _SAMPLES, _SAMPLES // 4)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if levels.ndim == 0:
        bins = min(count(levels, "contours, unless it is a list of levels,"), _MOST_LEVELS)
        levels = np.asarray(MaxNLocator(bins + 1).tick_values(low, high))
        # Interpolation overshoots a little at the boundary, where a far field is all but level.
        levels = levels[np.minimum(levels - low, high - levels) > _END_SHARE * (high - low)]
    # A line at the level of a plateau would trace its rounding errors.
    margin = max(_FLAT * max(abs(low), abs(high)), 1e-9 * (high - low))
    levels = np.unique(levels[(levels > low + margin) & (levels < high - margin)])
    if len(levels):
        lines = ax.contour(x, y, values, levels, colors="black", linewidths=0.8, linestyles="-")
        lines.set_path_effects([withStroke(linewidth=1.4, foreground="white", alpha=0.6)])
        for label in ax.clabel(lines, fmt="%.10g", fontsize=8, zorder=3):
            label.set_bbox({"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.8})


def draw_streamlines(ax: Axes, mesh: Mesh, read: Reader) -> None:
    """Draw evenly spaced lines along a vector field. Their spacing does not measure the flow."""
    x, y, values = _lattice(ax, mesh, read, _SAMPLES, _SAMPLES // 4)
    sizes = np.hypot(values[..., 0], values[..., 1])
    if (shown := _moving(sizes)).any():
        scaled = np.where(shown[..., None], values / sizes[shown].max(), np.nan)
        u, v = np.ma.masked_invalid(scaled).transpose(2, 0, 1)
        ax.streamplot(x, y, u, v, color="white", linewidth=0.7, arrowsize=0.7)


def _moving(sizes: Floats) -> Mask:
    """Where a vector is more than rounding, which has a direction too."""
    finite = np.isfinite(sizes)
    return finite & (sizes > _FLAT * sizes.max(initial=0, where=finite))


def _lattice(
    ax: Axes, mesh: Mesh, read: Reader, most: int, least: int
) -> tuple[Floats, Floats, Floats]:
    """Read a field on a grid in view. It is NaN outside the mesh, so lines stop at holes."""
    low, high = bounds(mesh)
    view = np.sort([ax.get_xlim(), ax.get_ylim()]).T
    if (view[0] < high).all() and (view[1] > low).all():
        low, high = np.maximum(low, view[0]), np.minimum(high, view[1])
    counts = np.maximum(np.rint(most * (high - low) / (high - low).max()).astype(int), least)
    x, y = (low[k] + (high[k] - low[k]) * (np.arange(n) + 0.5) / n for k, n in enumerate(counts))
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    cells = mesh.locate(points)
    # A thin mesh may slip between the points, so one that is surely inside gives the shape.
    queries = np.concatenate([points[cells >= 0], mesh.centroids[:1]])
    with np.errstate(invalid="ignore"):  # a field may be infinite, as where no wave has arrived
        inside = read(queries, np.append(cells[cells >= 0], 0))[:-1]
    values = np.full((len(points), *inside.shape[1:]), np.nan)
    values[cells >= 0] = inside
    return x, y, values.reshape(len(y), len(x), *inside.shape[1:])
