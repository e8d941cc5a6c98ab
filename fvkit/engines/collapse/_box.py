"""The domain, and what lies beyond each of its sides."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from fvkit._arguments import Floats, brief, floats, place
from fvkit._forcing.boundary import Boundary, assign, slots_of
from fvkit._functions import PointFunction, point_function
from fvkit._results.budget import Budget, close_budget
from fvkit.conditions import Dirichlet, NoFlow, Outflow
from fvkit.errors import InputError
from fvkit.mesh import Mesh, interval, rectangle
from fvkit.mesh._assembly import flag

SIDES = ("left", "right", "bottom", "top")  # side // 2 is the axis, and side % 2 the end


class Beyond(IntEnum):
    """What lies beyond a side."""

    SPACE = 0  # the line or plane goes on
    SEAM = 1
    VALUE = 2
    OUTFLOW = 3
    WALL = 4


_KINDS = {Dirichlet: Beyond.VALUE, Outflow: Beyond.OUTFLOW, NoFlow: Beyond.WALL}


@dataclass(frozen=True, eq=False)
class Box:
    """An interval or a rectangle, with its conditions."""

    low: Floats
    high: Floats
    beyond: tuple[Beyond, ...]  # for each side
    values: dict[int, PointFunction]  # of the Dirichlet sides
    conditions: Boundary  # on a mesh of one cell

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def size(self) -> Floats:
        return self.high - self.low

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(kind is Beyond.SEAM for kind in self.beyond[::2])

    @property
    def timed(self) -> bool:
        return any(data.timed for data in self.values.values())

    def grid(self, shape: tuple[int, ...]) -> Mesh:
        return _grid(self.low, self.high, shape, self.periodic)

    def on_side(self, side: int, along: Floats, t: float) -> Floats:
        """Read a Dirichlet side at positions `along` it. In 1D only their number counts."""
        points = np.repeat(along[:, None], self.dim, axis=1)
        points[:, side // 2] = (self.low, self.high)[side % 2][side // 2]
        return self.values[side](points, t)

    def refuse_outside(self, points: Floats, name: str) -> None:
        slack = 1e-9 * self.size
        bounded = np.array(self.beyond[::2]) != Beyond.SPACE
        outside = (bounded & ((points < self.low - slack) | (points > self.high + slack))).any(1)
        if outside.any():
            raise InputError(
                f"{name}: {place(points[np.argmax(outside)])} is outside the domain, which runs "
                f"from {place(self.low)} to {place(self.high)}."
            )

    def budget(self, entered: Floats, before: Floats, after: Floats) -> Budget:
        """Close what `entered` through each side against the contents."""
        mesh = self.conditions.mesh
        through_faces = np.zeros(len(mesh.boundary_faces))
        for side, name in enumerate(SIDES):
            if name in mesh.face_groups:
                through_faces[slots_of(mesh, name)] = entered[side]
        return close_budget(self.conditions, through_faces, {}, before, after)


def box_of(domain: Any, periodic: Any, boundary: Any) -> Box:
    """Check a domain and its conditions. Without conditions, space goes on beyond it."""
    low, high = _corners(domain)
    dim = len(low)
    pair = dim == 2 and isinstance(periodic, tuple | list) and len(periodic) == 2
    seams = tuple(flag(one, "periodic") for one in (periodic if pair else [periodic] * dim))
    mesh = _grid(low, high, (1,) * dim, seams)
    given = dict.fromkeys(mesh.face_groups, Outflow()) if boundary is None else boundary
    conditions = assign(mesh, given, tuple(_KINDS))
    beyond, values = [], {}
    for side, name in enumerate(SIDES[: 2 * dim]):
        if seams[side // 2] or boundary is None:
            beyond.append(Beyond.SEAM if seams[side // 2] else Beyond.SPACE)
            continue
        patch = next(p for p in conditions.patches if slots_of(mesh, name)[0] in p.slots)
        beyond.append(_KINDS[type(patch.condition)])
        if beyond[side] is Beyond.VALUE:
            label = f"boundary[{patch.name!r}].value"
            values[side] = point_function(patch.condition.value, dim, label)
    return Box(low, high, tuple(beyond), values, conditions)


def _corners(domain: Any) -> tuple[Floats, Floats]:
    ends = np.empty(0) if domain is None or isinstance(domain, Mesh) else floats(domain, "domain")
    if ends.shape in ((2,), (2, 2)) and np.isfinite(ends).all():
        low, high = ends.reshape(-1, 2).T.copy()
        if (low < high).all():
            return low, high
    raise InputError(
        f"domain must be (a, b) or ((a, b), (c, d)), with a < b and c < d, not {brief(domain)}."
    )


def _grid(low: Floats, high: Floats, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Mesh:
    if len(shape) == 1:
        return interval(low[0], high[0], shape[0], periodic[0])
    seams = periodic[0], periodic[1]
    return rectangle((low[0], high[0]), (low[1], high[1]), (shape[0], shape[1]), seams)
