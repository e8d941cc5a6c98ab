"""The advection-diffusion equation in space: its network and its loads, at any time and state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, Indices, first, place
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.face_flux import FaceFlux
from fvkit._forcing.time_data import TimeData
from fvkit._forcing.wells import Completion
from fvkit._implicit.steady import RightHandSide
from fvkit._intervals import Instant, When, whole_step
from fvkit._mpi import SERIAL_MAP
from fvkit.conditions import Dirichlet, Neumann, NoFlow
from fvkit.errors import InputError, warn
from fvkit.fields import Field
from fvkit.mesh import Mesh
from fvkit.operators._advection import peclet_numbers, with_advection
from fvkit.operators._diffusion import network_for
from fvkit.operators._network import Network
from fvkit.operators._scheme_selection import SchemeGeometry

# A tensor with no diffusion across one direction would leave some face values undetermined.
_LEAST_ANISOTROPY = 1e-9
_BORE_ITERATIONS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class AdvectionDiffusion:
    """``capacity * u_t + div(v u - diffusivity * grad u) = source + exchanges``."""

    field: str
    geometry: SchemeGeometry
    diffusivity: Field
    capacity: Field
    source: Field
    initial: Floats
    exchanges: Exchanges
    face_flux: FaceFlux | None = None
    blend: float | None = None
    may_oscillate: bool = False  # the user asked for a scheme that is known to

    @property
    def mesh(self) -> Mesh:
        return self.geometry.mesh

    @property
    def boundary(self) -> ScalarBoundary:
        return self.exchanges.boundary

    @cached_property
    def time_data(self) -> TimeData:
        moving = [self.face_flux] if self.face_flux else []
        return TimeData.of([self.diffusivity, self.source, *self.exchanges.data, *moving])

    @cached_property
    def nonlinear(self) -> bool:
        data = (self.diffusivity, self.capacity, self.source, *self.exchanges.data)
        return any("u" in datum.variables for datum in data)

    @cached_property
    def varying_network(self) -> bool:
        moving = self.face_flux and self.face_flux.variables
        exchanges = self.exchanges.varies("conductance") or self.boundary.exchange.timed
        return bool(self.diffusivity.variables or moving or exchanges)

    @cached_property
    def own_wells(self) -> list[Completion]:
        """Those that are sources of u, and not of the water that carries it."""
        return [b.well for b in self.exchanges.blocks if b.well and b.discharge is None]

    def network(self, t: When, u: Floats) -> Network:
        """Assemble the links for the cells' values `u`."""
        return self._assemble(t, u) if self.varying_network else self._fixed_network

    def loads(self, t: When, u: Floats) -> RightHandSide:
        """Evaluate the boundary data, the wells and the source."""
        if not (self.time_data or self.nonlinear):
            return self._fixed_loads
        loads, outside = RightHandSide.of(self.exchanges, self.source, t, u), self.boundary.outside
        if self.face_flux and outside.timed and isinstance(t, Instant):
            # Water brings the step's mean of a boundary value, while diffusion follows its level.
            entering = np.maximum(-self.face_flux(t)[self.mesh.boundary_faces], 0)
            entering *= self.boundary.conditions.where(Dirichlet)
            loads.inflow[: outside.size] += entering * (outside(t.step) - outside(t))
        return loads

    def source_jacobian(self, t: When, u: Floats) -> Floats:
        """How fast each cell's source falls as u rises. This part is taken by Newton's method."""
        if "u" not in self.source.variables:
            return np.zeros(len(u))
        return np.maximum(-self.source.slope(whole_step(t), u), 0) * self.mesh.volumes

    def capacities(self, old: Floats, new: Floats) -> Floats:
        """What each cell stores for each unit of change from `old` to `new`."""
        if not self.capacity.variables:
            return self._fixed_capacities
        # The mean over the change, by Gauss's rule, so that storage does not depend on the path.
        points, weights = np.polynomial.legendre.leggauss(4)
        values = [self.capacity(None, old + (new - old) * (1 + point) / 2) for point in points]
        return self.mesh.volumes * (weights @ np.array(values)) / 2

    def peclet(self, t: When, u: Floats) -> Floats:
        """The cell Péclet numbers."""
        if self.face_flux is None:
            return np.zeros(self.mesh.n_cells)
        at_faces = self._diffusivities(t, u)[0][self.mesh._topology.cells]
        return peclet_numbers(self.geometry, self.face_flux(t), at_faces)

    def oscillation(self, t: When, u: Floats) -> str | None:
        """Say where too little upwinding lets the solution oscillate, if anywhere."""
        if self.face_flux is None or self.blend is None or self.blend == 1 or self.may_oscillate:
            return None
        mesh, limit = self.mesh, 2 / (1 - self.blend)
        greatest, cell = mesh._cell_map.greatest(self.peclet(t, u))
        if greatest <= limit * (1 + 1e-9):
            return None
        return (
            f"The cell Péclet number is {greatest:.3g} in "
            f"{mesh._comm.from_owner(cell, mesh._cell_at)}, and these centred fluxes oscillate "
            f'above {limit:.3g}. Refine the mesh, or use advection="exponential".'
        )

    def warn_of_oscillation(self, t: When, u: Floats) -> bool:
        if message := self.oscillation(t, u):
            warn(message)
        return message is not None

    def refuse_feedback(self, t: float) -> None:
        """Refuse a hybrid cell that is fed with its own value: its overshoot can grow unbounded."""
        if self.face_flux is None or not self.geometry.n_hybrid:
            return
        mesh, rates = self.mesh, self.face_flux(t)
        faces, noise = mesh.boundary_faces, 1e-9 * mesh._comm.max(np.abs(rates).max())
        # An exchange of half the inflow takes out all the energy that this brings.
        feeding = -rates[faces] - 2 * self.boundary.exchange(t) * mesh._boundary_areas > noise
        feeding &= ~self.boundary.conditions.where(Dirichlet, Neumann, NoFlow)
        if (slot := first(feeding & self.geometry.hybrid[mesh.face_cells[faces, 0]])) is not None:
            face = faces[slot]
            raise InputError(
                f"boundary: the flow enters a hybrid cell at {place(mesh.face_centers[face])} and "
                "brings that cell's own value, which can make these steps unstable. Say what "
                "enters there, with Dirichlet(0) for clean water or with Neumann."
            )

    def check_diffusivity(self, t: When, u: Floats) -> None:
        """Refuse a solution at which the diffusivity is negative, as when an aquifer runs dry."""
        if "u" in self.diffusivity.variables and (values := self.diffusivity(t, u)).ndim == 1:
            cells = self.mesh._cell_map
            cell, allowed = cells.greatest(-values)[1], -1e-3 * cells.max(values)
            if cell is not None and values[cell] < allowed:
                raise InputError(
                    f"diffusivity must not be negative, but is {values[cell]:.6g} at "
                    f"u = {u[cell]:.6g} in {self.mesh._cell_at(cell)}."
                )
            self._check_levels(t, u)

    def _check_levels(self, t: When, u: Floats) -> None:
        """Refuse a set level at which the diffusivity is negative: it would close its own link."""
        mesh = self.mesh
        imposed: list[tuple[str, Indices, Floats | float]] = []
        for patch in self.boundary.conditions.patches:
            if isinstance(patch.condition, Dirichlet) and not patch.empty:
                cells = mesh.face_cells[mesh.boundary_faces[patch.slots], 0]
                levels = self.boundary.outside(t)[patch.slots]
                imposed.append((f"boundary[{patch.name!r}]", cells, levels))
        for well in self.own_wells:
            if well.well.head is not None:
                imposed.append((repr(well.name), well.cells, well.setting("head")(t)))
        for name, cells, level in imposed:
            held = u.copy()
            held[cells] = level
            try:
                with mesh._comm.together():
                    values = self.diffusivity(t, held)
            except InputError:  # the scheme itself needs only values between a level and its cell
                continue
            wrong = cells[values[cells] < -1e-3 * mesh._cell_map.max(values)]
            if len(wrong):
                cell = wrong[np.argmin(values[wrong])]
                raise InputError(
                    f"diffusivity must not be negative, but is {values[cell]:.6g} at the level "
                    f"u = {held[cell]:.6g} that {name} sets near {place(mesh.centroids[cell])}. "
                    "In an aquifer, keep that level above the base."
                )

    @cached_property
    def _fixed_network(self) -> Network:
        return self._assemble(None, self.initial)

    @cached_property
    def _fixed_loads(self) -> RightHandSide:
        return RightHandSide.of(self.exchanges, self.source, None, self.initial)

    @cached_property
    def _fixed_capacities(self) -> Floats:
        return self.mesh.volumes * self.capacity()

    def _assemble(self, t: When, u: Floats) -> Network:
        return self.face_network(t, u).with_exchanges(self.exchanges, t, u, self.mobility(t, u))

    def face_network(self, t: When, u: Floats) -> Network:
        """The links through the faces."""
        in_cells, at_faces = self._diffusivities(t, u)
        network = network_for(self.geometry, in_cells, self.boundary, t, at_faces)
        if self.face_flux is None:
            return network
        conditions = self.boundary.conditions
        fixed, closed = conditions.where(Dirichlet), conditions.where(Neumann, NoFlow)
        return with_advection(network, self.geometry, self.face_flux(t), fixed, closed, self.blend)

    def bore(self, well: Completion, t: float, u: Floats) -> tuple[float, Floats]:
        """The level in a well with a radius, and its rate into each cell."""
        if (start := self.mobility(t, u)) is None:
            return well.bore(u, t)
        mobility, comm = start[well.cells], self.mesh._comm
        if (
            "u" not in self.diffusivity.variables
            or well.indices is None
            or well.well.head is not None
        ):
            return well.bore(u, t, mobility)
        # At a set rate, the level in the bore and the diffusivity there depend on each other.
        drops, levels = well.setting("rate")(t) * well.shares / well.indices, u.copy()
        for _ in range(_BORE_ITERATIONS):
            if not comm.all((previous := mobility).all()):
                break
            levels[well.cells] = u[well.cells] + drops / previous
            try:
                with comm.together():
                    mobility = self._mobility_at(t, (u + levels) / 2)[well.cells]
            except InputError:
                break
            if comm.all(np.allclose(mobility, previous, rtol=1e-9, atol=0)):
                return well.bore(u, t, mobility)
        warn(
            "No level in a well's bore gives its rate, as when it runs dry. The level that is "
            "reported takes the diffusivity of the well's cells."
        )
        return well.bore(u, t, start[well.cells])

    def mobility(self, t: When, u: Floats) -> Floats | None:
        """How the diffusivity between bores and cells has changed since the indices were found."""
        if not self.diffusivity.variables or not self.own_wells:
            return None
        between = u.copy()
        for well in (well for well in self.own_wells if well.well.head is not None):
            between[well.cells] = (u[well.cells] + well.setting("head")(t)) / 2
        return self._mobility_at(t, between)

    def _mobility_at(self, t: When, u: Floats) -> Floats:
        now = _floored(self.diffusivity(t, u))
        then = reference_diffusivity(self.diffusivity, self.initial)
        return now / then if now.ndim == 1 else np.sqrt(np.linalg.det(now) / np.linalg.det(then))

    def _diffusivities(self, t: When, u: Floats) -> tuple[Floats, Floats | None]:
        """The diffusivity in the cells, and at the half-faces if it depends on u.

        There it is taken at the mean of u across the face. That is exact for Dupuit's aquifer, and
        lets a front enter cells in which the diffusivity is still zero.
        """
        if "u" not in self.diffusivity.variables:
            return _floored(self.diffusivity(t)), None
        mesh = self.mesh
        first, second = mesh.face_cells.T
        beyond = np.where(second >= 0, u[second], u[first])
        fixed = self.boundary.conditions.where(Dirichlet)
        beyond[mesh.boundary_faces[fixed]] = self.boundary.outside(t)[fixed]
        means = ((u[first] + beyond) / 2)[mesh.cell_faces]
        starts, sizes = mesh.cell_offsets[:-1], np.diff(mesh.cell_offsets)
        # One call for each side keeps the user's function working on arrays of one value a cell.
        sides = [
            self.diffusivity(t, means[starts + np.minimum(k, sizes - 1)])
            for k in range(int(mesh._comm.max(sizes.max())))
        ]
        cells = mesh._topology.cells
        at_faces = _floored(np.array(sides)[np.arange(len(cells)) - starts[cells], cells])
        return (np.add.reduceat(at_faces, starts).T / sizes).T, at_faces


def decay_exchange(decay: Field, capacity: Field) -> Exchange:
    """First-order decay, as a link from each cell to zero."""
    mesh = decay.sites.mesh
    if not (decay.variables or mesh._cell_map.any(decay())):
        return Exchange(name="decay", cells=np.empty(0, np.int32), index_map=SERIAL_MAP)

    def losses(t: When, u: Floats | None) -> Floats:
        return decay(t, u) * (mesh.volumes * capacity(None, u))

    return Exchange(
        name="decay",
        cells=np.arange(mesh.n_cells),
        index_map=mesh._cell_map,
        conductance=losses if decay.variables or capacity.variables else losses(None, None),
        data=(decay,),
    )


def reference_diffusivity(diffusivity: Field, initial: Floats) -> Floats:
    """The diffusivity at the start. If it varies, one that is zero there is replaced by 1."""
    values = _floored(diffusivity(0.0, initial))
    if not diffusivity.variables:
        return values
    if values.ndim == 1:
        return np.where(values > 0, values, 1.0)
    return np.where(values.any(axis=(1, 2), keepdims=True), values, np.eye(2))


def _floored(diffusivity: Floats) -> Floats:
    if diffusivity.ndim == 1:
        return np.maximum(diffusivity, 0)  # an iterate may stray where the solution does not
    traces = np.trace(diffusivity, axis1=1, axis2=2)
    singular = np.linalg.det(diffusivity / np.where(traces > 0, traces, 1)[:, None, None]) < 1e-14
    return diffusivity + (_LEAST_ANISOTROPY * traces * singular)[:, None, None] * np.eye(2)
