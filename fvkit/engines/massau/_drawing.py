"""The net as a picture, and as a mesh of the (x, t) plane for ParaView."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fvkit._arguments import Floats
from fvkit.engines.massau._cuts import T, X
from fvkit.errors import InputError
from fvkit.io._output.vtu import GridWriter
from fvkit.mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 120  # of each family


def draw_net(
    ax: Axes, nodes: Floats, breaking: tuple[float, float] | None, style: dict[str, Any]
) -> None:
    """Draw the characteristics through rows of nodes."""
    for direction, color in ((-1, "0.7"), (1, "C0")):
        ax.plot(*_family(nodes, direction).T, **{"color": color, "linewidth": 0.5, **style})
    if breaking:
        ax.plot(*breaking, "o", color="C3", clip_on=False, label="first breaking")
        ax.legend(loc="lower right")


def _family(nodes: Floats, direction: int) -> Floats:
    """Some of the characteristics that run one way, as one line with gaps."""
    rows, width = nodes.shape[:2]
    stride = 2 * -(-(rows + width // 2) // _MOST_LINES)
    steps = np.arange(width)
    launches = np.arange(-((width - 1) // stride) * stride, 2 * rows, stride)
    levels = launches[:, None] + steps
    row = (levels + 1) // 2
    lines = nodes[row.clip(0, rows - 1), steps[::direction], :2]
    lines[(levels < 0) | (row >= rows)] = np.nan
    return np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)


def write_net(
    path: Path,
    nodes: Floats,
    end: float,
    celerity: float,
    named: Callable[[Floats], dict[str, Floats]],
) -> None:
    """Write the triangles that are complete by `end`, with the means of their corners."""
    rows, width = nodes.shape[:2]
    nodes, m = nodes.reshape(-1, 4), np.arange(width - 1)
    even, odd = (np.add.outer(width * np.arange(rows - 1), m + k) for k in (m % 2, 1 - m % 2))
    corners = [odd, even, odd + width, even, odd + width, even + width]
    triangles = np.stack(corners, axis=-1).reshape(-1, 3)
    triangles = triangles[(nodes[triangles, T] <= end).all(axis=1)]
    if not len(triangles):
        raise InputError(f"No cell of the net is complete by t = {end:.6g}. Use a larger n.")
    used, cells = np.unique(triangles, return_inverse=True)
    points = nodes[used][:, [X, T]] * (1, celerity)
    fields = named(nodes[triangles].mean(axis=1))
    wanted = {name: fields[name] for name in ("surface", "velocity", "depth", "t")}
    GridWriter(Mesh(points, cells.reshape(-1, 3), weld=False)).write(path, wanted)
