"""Pictures of fields, through Matplotlib and with no need of a display."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import Floats
from fvkit.io._atomic import replacing
from fvkit.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_ARROWS = 24  # along the longer side
_TRUE_SHAPE_UP_TO = 12  # a more slender domain is stretched, or it would be a line


def draw(
    mesh: Mesh,
    values: Floats,
    label: str,
    title: str,
    ax: Axes | None,
    save: Path | None,
    style: dict[str, Any],
) -> Axes:
    """Draw a profile in 1D, and filled cells in 2D, with arrows for a vector."""
    ax = ax or _new_axes(mesh, managed=save is None)
    if mesh.dim == 1:
        order = np.argsort(mesh.centroids[:, 0])
        ax.plot(mesh.centroids[order, 0], values[order], **style)
        ax.set(xlabel="x", ylabel=label)
    else:
        _fill(ax, mesh, values if values.ndim == 1 else np.hypot(*values.T), label, style)
        if values.ndim == 2:
            _arrows(ax, mesh, values)
    ax.set_title(title)
    if save is not None:
        figure: Any = ax.figure
        with replacing(save) as file:
            figure.savefig(file, format=save.suffix[1:].lower(), dpi=130, bbox_inches="tight")
    return ax


def _new_axes(mesh: Mesh, managed: bool) -> Axes:
    extent = np.ptp(mesh.face_centers, axis=0) if mesh.dim == 2 else (2.0, 1.0)
    size = (7.5, float(np.clip(6 * extent[1] / extent[0] + 0.8, 2.5, 7.5)))
    if managed:  # by pyplot, so that it shows in a notebook or with plt.show()
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="compressed").add_subplot()
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="compressed").add_subplot()


def _fill(ax: Axes, mesh: Mesh, values: Floats, label: str, style: dict[str, Any]) -> None:
    from matplotlib.collections import PolyCollection

    # Shorter outlines repeat their last vertex, which gives Matplotlib one regular array.
    starts, sizes = mesh.cell_offsets[:-1, None], np.diff(mesh.cell_offsets)[:, None]
    corners = mesh.cell_vertices[starts + np.minimum(np.arange(sizes.max()), sizes - 1)]
    outlines: Any = mesh.points[corners]
    options = {"antialiased": False, "linewidth": 0, "rasterized": True, **style}
    limits = options.pop("vmin", None), options.pop("vmax", None)
    if "edgecolor" in style:
        options |= {"antialiased": True, "linewidth": style.get("linewidth", 0.2)}
    cells = PolyCollection(outlines, array=values, **options)
    cells.set_clim(*limits)
    ax.add_collection(cells, autolim=False)
    low, high = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x", ylabel="y")
    if (high - low).max() < _TRUE_SHAPE_UP_TO * (high - low).min():
        ax.set_aspect("equal")
    ax.figure.colorbar(cells, ax=ax, label=label)


def _arrows(ax: Axes, mesh: Mesh, vectors: Floats) -> None:
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    spacing = np.ptp(limits, axis=1).max() / _ARROWS
    lines = [np.linspace(a, b, 2 * max(round((b - a) / spacing), 1) + 1)[1::2] for a, b in limits]
    points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    cells = mesh.locate(points)
    sizes = np.hypot(*vectors[cells].T)
    shown = (cells >= 0) & (sizes > 0)
    if shown.any():  # colour gives the size, so the arrows give the direction alone
        directions = vectors[cells[shown]] / sizes[shown, None]
        ax.quiver(*points[shown].T, *directions.T, color="white", pivot="middle", scale=40)
