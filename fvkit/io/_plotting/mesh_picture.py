"""A picture of a mesh with its groups."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, brief
from fvkit.errors import InputError
from fvkit.io._plotting.pictures import Axes, frame, outlines, picture, plain
from fvkit.io._text import PathLike
from fvkit.mesh import Mesh

_MOST_NAMES = 20  # in the legend
_EDGES_UP_TO = 200_000  # faces; more would only grey the picture


def plot_mesh(mesh: Mesh, save: PathLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a mesh, with its cell groups shaded and its face groups in bold colours.

    Where groups overlap, the smaller one is on top.

    Parameters
    ----------
    mesh : Mesh
    save : path, optional
        A picture file to write, which needs no display.
    ax : matplotlib.axes.Axes, optional
        Axes to draw on, in place of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, such as fv.read_mesh returns, not {brief(mesh)}.")
    mesh = mesh._whole()
    with picture(mesh, ax, save, {}) as axes:
        if mesh.dim == 1:
            axes.set(xlabel="x", yticks=[], ylim=(-1, 1))
            axes.set_box_aspect(0.15)
        else:
            frame(axes, mesh, margin=0.02)
        handles = [*_cell_groups(axes, mesh), *_face_groups(axes, mesh)]
        _edges(axes, mesh)
        if handles:
            hidden = len(handles) - _MOST_NAMES
            title = f"{_MOST_NAMES} of {len(handles):,} groups" if hidden > 0 else None
            beside: Any = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5), "frameon": False}
            axes.legend(handles=handles[:_MOST_NAMES], title=title, **beside)
        axes.set_title(f"{mesh.n_cells:,} cells")
    return axes


def draw_paths(
    ax: Axes, mesh: Mesh, paths: list[Floats], names: Any, style: dict[str, Any]
) -> None:
    """Draw lines within the mesh's outline, with a colour for each of their names."""
    from matplotlib.collections import LineCollection

    for name, color in zip(np.unique(names), _colors("tab10"), strict=False):
        lines = LineCollection([paths[row] for row in np.flatnonzero(names == name)])
        lines.set(color=color, linewidth=0.9, zorder=3, label=plain(name))
        lines.set(**style)
        ax.add_collection(lines, autolim=mesh.dim == 1)
    if mesh.dim == 1:
        ax.autoscale_view()
        ax.set(xlabel="x", ylabel="travel time")
    else:
        frame(ax, mesh)
        ax.plot(*_segments(mesh, mesh.boundary_faces), color="black", linewidth=0.8, zorder=2)
    if not {"color", "colors", "label"} & set(style):
        ax.legend(title="ends at", loc="upper right")


def _cell_groups(ax: Axes, mesh: Mesh) -> Iterator[Any]:
    from matplotlib.collections import PolyCollection

    corners = outlines(mesh)
    if mesh.dim == 1:  # a strip
        corners = np.stack(np.broadcast_arrays(corners[:, [0, 1, 1, 0], 0], [-1, -1, 1, 1]), -1)
    for (name, cells), color in zip(mesh.cell_groups.items(), _colors("Set3"), strict=False):
        look: Any = {"facecolor": color, "linewidth": 0, "antialiased": False, "rasterized": True}
        shapes = PolyCollection(corners[cells], label=plain(name), zorder=_layer(0, cells), **look)
        yield ax.add_collection(shapes, autolim=False)


def _face_groups(ax: Axes, mesh: Mesh) -> Iterator[Any]:
    for (name, faces), color in zip(mesh.face_groups.items(), _colors("tab10"), strict=False):
        look: Any = {"color": color, "linewidth": 2.5, "zorder": _layer(3, faces)}
        yield from ax.plot(*_segments(mesh, faces), label=plain(name), **look)


def _edges(ax: Axes, mesh: Mesh) -> None:
    if mesh.n_faces <= _EDGES_UP_TO:
        width = float(np.clip(15 / np.sqrt(mesh.n_cells), 0.05, 0.6))
        # In pieces, because Matplotlib cannot draw a very long path.
        for faces in np.array_split(np.arange(mesh.n_faces), mesh.n_faces // 5000 + 1):
            ax.plot(*_segments(mesh, faces), color="0.3", linewidth=width, zorder=2)
    ax.plot(*_segments(mesh, mesh.boundary_faces), color="black", linewidth=0.8, zorder=2)


def _segments(mesh: Mesh, faces: Indices) -> Any:
    """The x and y of some faces, on both sides of a periodic seam, as one line with gaps."""
    topology = mesh._topology
    first, second = topology.face_halves[faces].T
    here, there = topology.ends(first), topology.ends(second[second >= 0])
    seam = (here[second >= 0] != there[:, ::-1]).any(axis=1)
    ends = mesh.points[np.concatenate([here, there[seam]])]
    if mesh.dim == 1:
        ends = np.stack(np.broadcast_arrays(ends[:, :, 0], [-1, 1]), -1)
    return np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T


def _colors(name: str) -> Iterator[Any]:
    from matplotlib import colormaps

    return cycle(colormaps[name](np.arange(colormaps[name].N)))


def _layer(lowest: int, members: Indices) -> float:
    return lowest + 1 / (1 + len(members))
