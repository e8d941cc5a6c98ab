"""The advection-diffusion equation in space: its network and its loads, at any time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvkit._arguments import Floats, first, place
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.face_flux import FaceFlux
from fvkit._forcing.time_data import TimeData
from fvkit._forcing.wells import Completion
from fvkit._implicit.steady import RightHandSide
from fvkit._intervals import Instant, When
from fvkit._mpi import SERIAL_MAP
from fvkit.conditions import Dirichlet, Neumann, NoFlow
from fvkit.errors import InputError, warn
from fvkit.fields import Field
from fvkit.mesh import Mesh
from fvkit.operators._advection import peclet_numbers, with_advection
from fvkit.operators._diffusion import elliptic, network_for
from fvkit.operators._network import Network
from fvkit.operators._scheme_selection import SchemeGeometry


@dataclass(frozen=True, eq=False, kw_only=True)
class AdvectionDiffusion:
    """``capacity * u_t + div(v u - diffusivity * grad u) = source + exchanges``.

    Its network serves if it is linear. Otherwise see `nonlinear_diffusion`.
    """

    field: str
    geometry: SchemeGeometry
    diffusivity: Field
    capacity: Field
    source: Field
    initial: Floats
    exchanges: Exchanges
    storage: Field | None = None  # a function of u, in place of the capacity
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
        stated = any(block.is_mapped for block in self.exchanges.blocks)
        return stated or self.storage is not None or any("u" in d.variables for d in data)

    @cached_property
    def varying_network(self) -> bool:
        moving = self.face_flux and self.face_flux.variables
        exchanges = self.exchanges.varies("conductance") or self.boundary.exchange.timed
        return bool(self.diffusivity.variables or moving or exchanges)

    @cached_property
    def own_wells(self) -> list[Completion]:
        """Those that are sources of u, and not of the water that carries it."""
        return [b.well for b in self.exchanges.blocks if b.well and b.discharge is None]

    def network(self, t: When) -> Network:
        """Assemble the links."""
        return self._assemble(t) if self.varying_network else self._fixed_network

    def loads(self, t: When) -> RightHandSide:
        """Evaluate the boundary data, the wells and the source."""
        if not self.time_data:
            return self._fixed_loads
        loads, outside = RightHandSide.of(self.exchanges, self.source, t), self.boundary.outside
        if self.face_flux and outside.timed and isinstance(t, Instant):
            # Water brings the step's mean of a boundary value, while diffusion follows its level.
            entering = np.maximum(-self.face_flux(t)[self.mesh.boundary_faces], 0)
            entering *= self.boundary.conditions.where(Dirichlet)
            loads.inflow[: outside.size] += entering * (outside(t.step) - outside(t))
        return loads

    @cached_property
    def capacities(self) -> Floats:
        """What each cell stores for each unit of u."""
        return self.mesh.volumes * self.capacity()

    def peclet(self, t: When, u: Floats) -> Floats:
        """The cell Péclet numbers."""
        if self.face_flux is None:
            return np.zeros(self.mesh.n_cells)
        at_faces = elliptic(self.diffusivity(t, u))[self.mesh._topology.cells]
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

    def refuse_feedback(self, t: When) -> None:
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

    def face_network(self, t: When) -> Network:
        """The links through the faces."""
        network = network_for(self.geometry, elliptic(self.diffusivity(t)), self.boundary, t)
        if self.face_flux is None:
            return network
        conditions = self.boundary.conditions
        fixed, closed = conditions.where(Dirichlet), conditions.where(Neumann, NoFlow)
        return with_advection(network, self.geometry, self.face_flux(t), fixed, closed, self.blend)

    def bore(self, well: Completion, t: float, u: Floats) -> tuple[float, Floats]:
        """The level in a well with a radius, and its rate into each cell."""
        mobility = self._mobility(t)
        return well.bore(u, t, 1.0 if mobility is None else mobility[well.cells])

    @cached_property
    def _fixed_network(self) -> Network:
        return self._assemble(None)

    @cached_property
    def _fixed_loads(self) -> RightHandSide:
        return RightHandSide.of(self.exchanges, self.source, None)

    def _assemble(self, t: When) -> Network:
        return self.face_network(t).with_exchanges(self.exchanges, t, self._mobility(t))

    def _mobility(self, t: When) -> Floats | None:
        """How the diffusivity has changed since the wells' indices were found."""
        if not self.diffusivity.variables or not self.own_wells:
            return None
        now = elliptic(self.diffusivity(t))
        then = reference_diffusivity(self.diffusivity, self.initial)
        return now / then if now.ndim == 1 else np.sqrt(np.linalg.det(now) / np.linalg.det(then))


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
    values = elliptic(diffusivity(0.0, initial))
    if not diffusivity.variables:
        return values
    if values.ndim == 1:
        return np.where(values > 0, values, 1.0)
    return np.where(values.any(axis=(1, 2), keepdims=True), values, np.eye(2))
