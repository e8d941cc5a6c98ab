"""The advection-diffusion equation in space: its network and its loads, at any time and state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, place
from fvkit._forcing.boundary import ScalarBoundary
from fvkit._forcing.face_flux import Carrier, Outlets
from fvkit._forcing.wells import WellField, value_at
from fvkit._implicit.steady import RightHandSide
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit._results.budget import close_budget
from fvkit.conditions import Dirichlet, Neumann, NoFlow
from fvkit.errors import InputError, warn
from fvkit.fields import Field
from fvkit.mesh import Mesh
from fvkit.operators._advection import peclet_numbers, with_advection
from fvkit.operators._diffusion import network_for
from fvkit.operators._network import Network
from fvkit.operators._scheme_selection import SchemeGeometry
from fvkit.stepping import Budget
from fvkit.stepping._stepper import Varying

# A tensor with no diffusion across one direction would leave some face values undetermined.
_LEAST_ANISOTROPY = 1e-9
_BORE_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class AdvectionDiffusion:
    """``capacity * u_t + div(v u - diffusivity * grad u) = source - decay * capacity * u + wells``.

    The outer links of its network are the boundary faces, the carrier's outlets, the cells' decay
    and then the wells.
    """

    field: str
    geometry: SchemeGeometry
    diffusivity: Field
    capacity: Field
    decay: Field
    source: Field
    initial: Floats
    boundary: ScalarBoundary
    wells: WellField
    carrier: Carrier | None = None
    blend: float | None = None
    may_oscillate: bool = False  # the user asked for a scheme that is known to

    @property
    def mesh(self) -> Mesh:
        return self.geometry.mesh

    @cached_property
    def outlets(self) -> Outlets:
        return self.carrier.outlets if self.carrier else Outlets()

    @cached_property
    def exits(self) -> IndexMap:
        """How the outer links are shared among ranks."""
        decaying = [self.mesh._cell_map] * self._decays
        return self.boundary.conditions.index_map.concatenate(
            self.outlets.index_map, *decaying, self.wells.index_map
        )

    @cached_property
    def nonlinear(self) -> bool:
        fields = (self.diffusivity, self.capacity, self.decay, self.source)
        return any("u" in field.variables for field in fields)

    @cached_property
    def varying_network(self) -> bool:
        coefficients = self.diffusivity.variables or self.decay.variables
        decaying = self._decays and self.capacity.variables
        moving = self.carrier is not None and self.carrier.timed
        return bool(coefficients or decaying or moving or self.boundary.exchange.timed)

    @cached_property
    def timed(self) -> bool:
        """Whether any data depends on time."""
        fields = any(
            "t" in field.variables for field in (self.diffusivity, self.decay, self.source)
        )
        wells = self.wells.timed("rate", "head") or self.outlets.timed
        return fields or wells or self.boundary.timed or bool(self.carrier and self.carrier.timed)

    @cached_property
    def breaks(self) -> Floats:
        """The times of any tabulated data, where it may jump or turn."""
        return np.unique(
            np.concatenate([[], *(f.times for f in self._functions() if _is_table(f))])
        )

    def formulas(self, u: Floats) -> list[Varying]:
        """The data that varies in time with no table to say where, each as a function of t."""
        fields = (field for field in self._fields() if "t" in field.variables)
        found: list[Varying] = [
            (partial(field, u=u if "u" in field.variables else None), field.sites.index_map)
            for field in fields
            if not all(map(_is_table, field.functions))
        ]
        found += [
            (partial(_setting_at, setting), SERIAL_MAP)
            for setting in self._well_settings()
            if callable(setting) and not _is_table(setting)
        ]
        if self.carrier and self.carrier.timed:
            found.append(
                (self.carrier.rates, self.mesh._face_map.concatenate(self.outlets.index_map))
            )
        return found

    def _fields(self) -> list[Field]:
        boundary = (self.boundary.outside, self.boundary.exchange, self.boundary.inflow)
        on_boundary = (field for values in boundary for _, field in values.fields)
        return [self.diffusivity, self.decay, self.source, *on_boundary]

    def _well_settings(self) -> list[Any]:
        wells = (known.well for known in (*self.wells.completions, *self.outlets.wells.completions))
        return [value for well in wells for value in (well.rate, well.head, well.concentration)]

    def _functions(self) -> list[Any]:
        return [*(f for field in self._fields() for f in field.functions), *self._well_settings()]

    def network(self, t: float | None, u: Floats) -> Network:
        """Assemble the links for the cells' values `u`."""
        return self._assemble(t, u) if self.varying_network else self._fixed_network

    def loads(self, t: float | None, u: Floats) -> RightHandSide:
        """Evaluate the boundary data, the wells and the source."""
        if self.timed or "u" in self.source.variables:
            return self._evaluate(t, u)
        return self._fixed_loads

    def source_jacobian(self, t: float | None, u: Floats) -> Floats:
        """How fast each cell's source falls as u rises. This part is taken by Newton's method."""
        if "u" not in self.source.variables:
            return np.zeros(len(u))
        return np.maximum(-self.source.slope(t, u), 0) * self.mesh.volumes

    def capacities(self, old: Floats, new: Floats) -> Floats:
        """What each cell stores for each unit of change from `old` to `new`."""
        if not self.capacity.variables:
            return self._fixed_capacities
        # The mean over the change, by Gauss's rule, so that storage does not depend on the path.
        points, weights = np.polynomial.legendre.leggauss(4)
        values = [self.capacity(None, old + (new - old) * (1 + point) / 2) for point in points]
        return self.mesh.volumes * (weights @ np.array(values)) / 2

    def peclet(self, t: float | None, u: Floats) -> Floats:
        """The cell Péclet numbers."""
        if self.carrier is None:
            return np.zeros(self.mesh.n_cells)
        at_faces = self._diffusivities(t, u)[0][self.mesh._topology.cells]
        return peclet_numbers(self.geometry, self.carrier.rates(t), at_faces)

    def oscillation(self, t: float | None, u: Floats) -> str | None:
        """Say where too little upwinding lets the solution oscillate, if anywhere."""
        if self.carrier is None or self.blend is None or self.blend == 1 or self.may_oscillate:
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

    def warn_of_oscillation(self, t: float | None, u: Floats) -> bool:
        if message := self.oscillation(t, u):
            warn(message)
        return message is not None

    def refuse_feedback(self, t: float) -> None:
        """Refuse a hybrid cell that is fed with its own value: its overshoot can grow unbounded."""
        if self.carrier is None or not self.geometry.n_hybrid:
            return
        mesh, rates = self.mesh, self.carrier.rates(t)
        faces, noise = mesh.boundary_faces, 1e-9 * mesh._comm.max(np.abs(rates).max())
        # An exchange of half the inflow takes out all the energy that this brings.
        feeding = -rates[faces] - 2 * self.boundary.exchange(t) * mesh._boundary_areas > noise
        feeding &= ~self.boundary.conditions.where(Dirichlet, Neumann, NoFlow)
        for face in faces[feeding & self.geometry.hybrid[mesh.face_cells[faces, 0]]][:1]:
            raise InputError(
                f"boundary: the flow enters a hybrid cell at {place(mesh.face_centers[face])} and "
                "brings that cell's own value, which can make these steps unstable. Say what "
                "enters there, with Dirichlet(0) for clean water or with Neumann."
            )

    def check_diffusivity(self, t: float | None, u: Floats) -> None:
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

    def _check_levels(self, t: float | None, u: Floats) -> None:
        """Refuse a set level at which the diffusivity is negative: it would close its own link."""
        mesh = self.mesh
        imposed: list[tuple[str, Indices, Floats | float]] = []
        for patch in self.boundary.conditions.patches:
            if isinstance(patch.condition, Dirichlet) and not patch.empty:
                cells = mesh.face_cells[mesh.boundary_faces[patch.slots], 0]
                levels = self.boundary.outside(t)[patch.slots]
                imposed.append((f"boundary[{patch.name!r}]", cells, levels))
        for well in self.wells.completions:
            if well.well.head is not None:
                imposed.append((repr(well.name), well.cells, well.setting("head", t)))
        for name, cells, level in imposed:
            held = u.copy()
            held[cells] = level
            try:
                with mesh._comm.together():
                    values = self.diffusivity(t, held)
            except InputError:  # the scheme itself needs only values between a level and its cell
                continue
            wrong = cells[values[cells] < -1e-3 * mesh._cell_map.max(values)]
            for cell in wrong[np.argsort(values[wrong])[:1]]:
                raise InputError(
                    f"diffusivity must not be negative, but is {values[cell]:.6g} at the level "
                    f"u = {held[cell]:.6g} that {name} sets near {place(mesh.centroids[cell])}. "
                    "In an aquifer, keep that level above the base."
                )

    def budget(
        self,
        entered: Floats,
        added: Floats,
        before: Floats | float = 0.0,
        after: Floats | float = 0.0,
    ) -> Budget:
        """Name what `entered` through the outer links and was `added` by the source."""
        sizes = [
            len(self.mesh.boundary_faces),
            len(self.outlets.cells),
            self._decays * self.mesh.n_cells,
        ]
        faces, outlets, decayed, wells = np.split(
            self.exits.without_ghosts(entered), np.cumsum(sizes)
        )
        others = self.outlets.accounts(outlets) | self.wells.split(wells)
        others |= {"source": self.mesh._cell_map.without_ghosts(added), "decay": decayed}
        return close_budget(self.boundary.conditions, faces, others, before, after)

    @cached_property
    def _decays(self) -> bool:
        return bool(self.decay.variables) or self.mesh._cell_map.any(self.decay())

    @cached_property
    def _fixed_network(self) -> Network:
        return self._assemble(None, self.initial)

    @cached_property
    def _fixed_loads(self) -> RightHandSide:
        return self._evaluate(None, self.initial)

    @cached_property
    def _fixed_capacities(self) -> Floats:
        return self.mesh.volumes * self.capacity()

    def _assemble(self, t: float | None, u: Floats) -> Network:
        mesh, conditions = self.mesh, self.boundary.conditions
        in_cells, at_faces = self._diffusivities(t, u)
        network = network_for(self.geometry, in_cells, self.boundary, t, at_faces)
        if self.carrier is not None:
            faces, outlets = np.split(self.carrier.rates(t), [mesh.n_faces])
            fixed, closed = conditions.where(Dirichlet), conditions.where(Neumann, NoFlow)
            network = with_advection(network, self.geometry, faces, fixed, closed, self.blend)
            network = network.with_outlets(self.outlets.cells, np.maximum(-outlets, 0), outlets)
        if self._decays:
            losses = self.decay(t, u) * self.capacities(u, u)
            network = network.with_outlets(np.arange(mesh.n_cells), losses)
        return self.wells.added_to(network, self._mobility(t, u, self._set_heads(t)))

    def well_mobility(self, t: float | None, u: Floats) -> Floats | float:
        """How the diffusivity between bores and cells has changed since the indices were found."""
        wells, heads, comm = self.wells, self._set_heads(t), self.mesh._comm
        first = mobility = self._mobility(t, u, heads)
        pumped = wells.by_link(lambda well: well.well.head is None and well.indices is not None) > 0
        if "u" not in self.diffusivity.variables or not comm.any(pumped.any()):
            return first
        # At a set rate, the level in the bore and the diffusivity there depend on each other.
        drops = wells.by_link(
            lambda well: (
                0.0
                if well.indices is None
                else well.setting("rate", t) * well.shares / well.indices
            )
        )
        for _ in range(_BORE_ITERATIONS):
            previous = np.broadcast_to(mobility, heads.shape)[pumped]
            if not comm.all(previous.all()):
                break
            heads[pumped] = u[wells.cells[pumped]] + drops[pumped] / previous
            try:
                with comm.together():
                    mobility = self._mobility(t, u, heads)
            except InputError:
                break
            if comm.all(np.allclose(np.asarray(mobility)[pumped], previous, rtol=1e-9, atol=0)):
                return mobility
        warn(
            "No level in a well's bore gives its rate, as when it runs dry. The level that is "
            "reported takes the diffusivity of the well's cells."
        )
        return first

    def _set_heads(self, t: float | None) -> Floats:
        return self.wells.by_link(
            lambda well: np.nan if well.well.head is None else well.setting("head", t)
        )

    def _mobility(self, t: float | None, u: Floats, heads: Floats) -> Floats | float:
        """The same for these `heads` in the bores. One that is NaN is taken to be its cell's."""
        cells = self.wells.cells
        if not self.diffusivity.variables or not self.wells.completions:
            return 1.0
        between = u.copy()
        between[cells] = np.where(np.isnan(heads), u[cells], (u[cells] + heads) / 2)
        now = _floored(self.diffusivity(t, between))[cells]
        then = reference_diffusivity(self.diffusivity, self.initial)[cells]
        return now / then if now.ndim == 1 else np.sqrt(np.linalg.det(now) / np.linalg.det(then))

    def _evaluate(self, t: float | None, u: Floats) -> RightHandSide:
        outside = [self.boundary.outside(t), self.outlets.injected(t)]
        outside.append(np.zeros(self._decays * self.mesh.n_cells))
        inflow = np.concatenate([self.boundary.inflows(t), *map(np.zeros_like, outside[1:])])
        return self.wells.loads(
            np.concatenate(outside), inflow, self.source(t, u) * self.mesh.volumes, t
        )

    def _diffusivities(self, t: float | None, u: Floats) -> tuple[Floats, Floats | None]:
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


def reference_diffusivity(diffusivity: Field, initial: Floats) -> Floats:
    """The diffusivity at the start. If it varies, one that is zero there is replaced by 1."""
    values = _floored(diffusivity(0.0, initial))
    if not diffusivity.variables:
        return values
    if values.ndim == 1:
        return np.where(values > 0, values, 1.0)
    return np.where(values.any(axis=(1, 2), keepdims=True), values, np.eye(2))


def _is_table(function: Any) -> bool:
    return hasattr(function, "times")


def _setting_at(function: Callable[..., Any], t: float) -> Floats:
    return np.array([value_at(function, t, "A well's setting")])


def _floored(diffusivity: Floats) -> Floats:
    if diffusivity.ndim == 1:
        return np.maximum(diffusivity, 0)  # an iterate may stray where the solution does not
    traces = np.trace(diffusivity, axis1=1, axis2=2)
    singular = np.linalg.det(diffusivity / np.where(traces > 0, traces, 1)[:, None, None]) < 1e-14
    return diffusivity + (_LEAST_ANISOTROPY * traces * singular)[:, None, None] * np.eye(2)
