"""Semi-Lagrangian advection of one band, by a velocity field that has no divergence.

Arrays are indexed [x, y]. Positions are counted in cells from the lower left corner.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fvkit._arguments import Floats, place, sum_by
from fvkit._forcing.face_flux import face_flux_of
from fvkit._jit.compiler import compiled
from fvkit.engines.collapse._box import SIDES, Beyond
from fvkit.engines.collapse._problem import CollapseProblem
from fvkit.errors import InputError, StepError
from fvkit.fields import Rules, Sites, bind

_Wraps = tuple[bool, ...]  # whether each axis is periodic

_MAX_DIVERGENCE = 1e-3  # the mean change of area, over one crossing of the domain
_MAX_COURANT = 1e5
_REPAIRS = 8


class SemiLagrangian:
    """Advects bands for any duration through the velocity of one instant."""

    def __init__(self, problem: CollapseProblem, velocity: Callable[..., Any]) -> None:
        mesh, self._box, self._shape = problem.mesh, problem.box, problem.shape
        self._mesh, self._face_flux = mesh, face_flux_of(velocity, mesh)
        self.timed = bool(self._face_flux.variables)
        self._spacing = self._box.size / self._shape
        nx, ny = self._shape
        corners = np.indices((nx + 1, ny + 1)).reshape(2, -1).T
        cells = corners[:, 0].clip(max=nx - 1) + nx * corners[:, 1].clip(max=ny - 1)
        sites = Sites(mesh, "cell", cells, self._box.low + corners * self._spacing)
        self._corners = sites
        self._at_corners = bind(velocity, sites, "velocity", Rules("vector", variables="t"))
        self._centers = np.indices(self._shape).reshape(2, -1).T.copy() + 0.5
        self._side_centers = [self._centers_on(side) for side in range(4)]
        self._feet, self._traced = self._centers.copy(), 0.0
        self.freeze(0.0)

    def top_speeds(self, t: float) -> Floats:
        return np.abs(self._at_corners(t)).max(axis=0)

    def freeze(self, t: float) -> None:
        """Take the velocity at time `t`."""
        when = f" and t = {t:.6g}" * self.timed
        self._refuse_divergence(self._face_flux.rates(t), "velocity", when)
        self.take(self._at_corners(t))

    def flux_at(self, components: Sequence[Callable[..., Any]], u: float, check: bool) -> Floats:
        """A flux that depends on position, at one value of u and at the cells' corners."""

        def flux(x: Floats, y: Floats) -> list[Floats]:
            return [component(np.full_like(x, u), x, y) for component in components]

        name = f"flux at u = {u:.6g}"
        values = bind(flux, self._corners, name, Rules("vector"))()
        if check:
            self._refuse_divergence(face_flux_of(flux, self._mesh).rates(0.0), name, "")
        return values

    def take(self, velocity: Floats) -> None:
        """Take a velocity at the cells' corners."""
        field = (velocity / self._spacing).reshape(*np.add(self._shape, 1), 2)
        self._field, self._fastest = np.ascontiguousarray(field), float(np.abs(field).max())
        normals = field[0, :, 0], -field[-1, :, 0], field[:, 0, 1], -field[:, -1, 1]
        self.inflows = [(normal[1:] + normal[:-1]) / 2 for normal in normals]  # cells a unit time
        for side, inflow in enumerate(self.inflows):
            inflow[np.abs(inflow) <= 1e-9 * self._fastest] = 0  # or round-off would let values in
            if self._box.beyond[side] is Beyond.WALL and inflow.any():
                raise InputError(
                    f"boundary: the {SIDES[side]} side is NoFlow, but the velocity crosses it. "
                    "Use Dirichlet or Outflow there."
                )
            if self._box.beyond[side] is Beyond.SEAM:
                inflow[:] = 0
        self._closed = not any(inflow.any() for inflow in self.inflows)
        self._feet, self._traced = self._centers.copy(), 0.0

    def advect(self, band: Floats, duration: float, outer: list[Floats | None]) -> tuple[Any, Any]:
        """Return the band after `duration`, and what entered through each side, in full cells.

        Paths are continued from the last call, so durations of one sign should come in order.
        """
        if abs(duration) * self._fastest > _MAX_COURANT:
            raise StepError(
                f"A level would cross {abs(duration) * self._fastest:.3g} cells in one step, but "
                f"the limit is {_MAX_COURANT:.0e}. Look for a wrong unit, or lower dt."
            )
        if duration * self._traced < 0 or abs(duration) < abs(self._traced) * (1 - 1e-9):
            self._feet, self._traced = self._centers.copy(), 0.0
        if abs(duration - self._traced) > 1e-9 * abs(duration):
            self._trace(self._feet, duration - self._traced)
            self._traced = duration
        padded = self._padded(band, duration, outer)
        entered = np.array([self._entering(side, padded, duration) for side in range(4)])
        moved = _read(padded, self._feet).reshape(band.shape)
        return _with_amount(moved, band.sum() + entered.sum(), self._closed), entered

    def memory(self) -> dict[str, Floats]:
        """The paths so far, which the next step continues."""
        return {"feet": self._feet.copy(), "traced": np.array([self._traced])}

    def restore(self, memory: dict[str, Floats]) -> None:
        self._feet, self._traced = memory["feet"].copy(), float(memory["traced"][0])

    def _trace(self, points: Floats, duration: float) -> None:
        count = max(math.ceil(abs(duration) * self._fastest), 1)
        _trace_back(points, self._field, duration / count, count, self._box.periodic)

    def _padded(self, band: Floats, duration: float, outer: list[Floats | None]) -> Floats:
        """Surround a band with what flows in, or else with its own edge."""
        padded = np.empty(np.add(band.shape, 2))
        padded[1:-1, 1:-1] = band
        for side, value in enumerate(outer):
            view, sign = padded.T if side // 2 else padded, -1 if side % 2 else 1
            ghost = -(side % 2)
            view[ghost] = view[-1 - ghost - sign if self._box.periodic[side // 2] else ghost + sign]
            if value is not None:
                np.copyto(view[ghost, 1:-1], value, where=self.inflows[side] * duration > 0)
        return padded

    def _entering(self, side: int, padded: Floats, duration: float) -> float:
        """Integrate the flux through a side, from the values that reach it during the step."""
        swept = self.inflows[side] * duration
        ghost = (padded.T if side // 2 else padded)[-(side % 2), 1:-1]
        leaving = swept < 0
        total = float(swept[~leaving] @ ghost[~leaving])
        if leaving.any():
            count = math.ceil(abs(duration) * self._fastest)
            centers, wraps = self._side_centers[side][leaving], self._box.periodic
            means = _mean_upstream(padded, centers, self._field, duration, count, wraps)
            total += float(swept[leaving] @ means)
        return total

    def _centers_on(self, side: int) -> Floats:
        """The middles of the faces of a side."""
        axis = side // 2
        points = np.repeat(np.arange(self._shape[1 - axis])[:, None] + 0.5, 2, axis=1)
        points[:, axis] = self._shape[axis] * (side % 2)
        return points

    def _refuse_divergence(self, rates: Floats, name: str, when: str) -> None:
        mesh = self._mesh
        first, second = mesh.face_cells.T
        inner = second >= 0
        net = sum_by(first, rates, mesh.n_cells) - sum_by(second[inner], rates[inner], mesh.n_cells)
        if np.abs(net).sum() * max(self._shape) > _MAX_DIVERGENCE * np.abs(rates).sum():
            cell = np.argmax(np.abs(net))
            raise InputError(
                f"{name} must have no divergence, but has {net[cell] / mesh.volumes[cell]:.3g} "
                f"at {place(mesh.centroids[cell])}{when}. Use "
                "fv.ConservationLaw for such a field, or more cells if it is only too rough."
            )


def _with_amount(band: Floats, amount: float, closed: bool) -> Floats:
    """Give back what interpolation gained or lost, at the band's edge and within 0 and 1."""
    for _ in range(_REPAIRS):
        room = band * (1 - band)
        missing, capacity = amount - band.sum(), room.sum()
        if abs(missing) <= capacity:
            return band + room * (missing / capacity) if missing else band
        band = band + math.copysign(1, missing) * room
    # The edge has no room left. In an open domain the amount is itself only a quadrature.
    missing = amount - band.sum()
    shares = 1 - band if missing > 0 else band
    return band + shares * (missing / shares.sum()) if closed and shares.any() else band


@compiled
def _bracket(position: float, size: int) -> tuple[int, float]:
    """The lower of the two entries round a position, and the share of the upper."""
    position = min(max(position, 0.0), size - 1.0)
    lower = min(int(position), size - 2)
    return lower, position - lower


@compiled
def _bilinear(values: Floats, x: float, y: float) -> float:
    (i, s), (j, t) = _bracket(x, values.shape[0]), _bracket(y, values.shape[1])
    near = values[i, j] + t * (values[i, j + 1] - values[i, j])
    far = values[i + 1, j] + t * (values[i + 1, j + 1] - values[i + 1, j])
    return near + s * (far - near)


@compiled
def _step_back(
    x: float, y: float, field: Floats, step: float, wraps: _Wraps
) -> tuple[float, float]:
    """The midpoint rule. A path stops once it is in the padding, since it came in from there."""
    nx, ny = field.shape[0] - 1, field.shape[1] - 1
    if not (-0.5 < x < nx + 0.5 and -0.5 < y < ny + 0.5):
        return x, y
    new_x, new_y = x, y
    for length in (step / 2, step):
        u, v = _bilinear(field[:, :, 0], new_x, new_y), _bilinear(field[:, :, 1], new_x, new_y)
        new_x, new_y = x - length * u, y - length * v
        if wraps[0] and not 0 <= new_x < nx:
            new_x %= nx
        if wraps[1] and not 0 <= new_y < ny:
            new_y %= ny
    return new_x, new_y


@compiled
def _trace_back(points: Floats, field: Floats, step: float, count: int, wraps: _Wraps) -> None:
    for _ in range(count):  # outermost, so that the processor overlaps many paths
        for at in range(len(points)):
            x, y = _step_back(points[at, 0], points[at, 1], field, step, wraps)
            points[at, 0], points[at, 1] = x, y


@compiled
def _read(padded: Floats, points: Floats) -> Floats:
    values = np.empty(len(points))
    for at in range(len(points)):
        values[at] = _bilinear(padded, points[at, 0] + 0.5, points[at, 1] + 0.5)
    return values


@compiled
def _mean_upstream(
    padded: Floats, points: Floats, field: Floats, duration: float, count: int, wraps: _Wraps
) -> Floats:
    """Average over what passes each point during the step."""
    means = np.zeros(len(points))
    for at in range(len(points)):
        x, y, step = points[at, 0], points[at, 1], duration / count / 2
        for _ in range(count):
            x, y = _step_back(x, y, field, step, wraps)
            means[at] += _bilinear(padded, x + 0.5, y + 0.5) / count
            step = duration / count
    return means
