"""Steady flow in a porous medium."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from fvkit._arguments import Floats, choice, frozen
from fvkit._display import Described
from fvkit._forcing.boundary import Boundary, Conditions, assign, scalar_boundary
from fvkit._forcing.exchanges import Exchange, Exchanges
from fvkit._forcing.leakage import Stated, stated_exchanges
from fvkit._forcing.wells import named_wells
from fvkit._implicit.groundwater import Groundwater, recharge_exchange
from fvkit._implicit.peaceman import complete_wells
from fvkit._implicit.steady import solve_steady
from fvkit._mpi import collective
from fvkit._results.budget import budget_of
from fvkit._results.flow import Flow
from fvkit._results.pickling import Portable
from fvkit.conditions import Well
from fvkit.fields import Coefficient, Field, Rules, bind, cell_values, cells_of
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._diffusion import FLOW_CONDITIONS, cell_vectors, network_for
from fvkit.operators._scheme_selection import SCHEMES, select_scheme


@dataclass(frozen=True, eq=False)
class _Inputs:
    conductivity: Floats
    source: Field
    boundary: Boundary
    wells: dict[str, Well]
    exchanges: tuple[Exchange, ...]


@dataclass(frozen=True, eq=False)
class Darcy(Described, Portable):
    """Steady flow, ``div q = source + wells + exchanges`` with ``q = -conductivity * grad(head)``.

    Where no condition or well sets the level, the inflows must sum to zero, and the head has a mean
    of zero. This holds for each connected part of the mesh.

    Parameters
    ----------
    mesh : Mesh
    conductivity : coefficient
        Positive, or a symmetric positive definite tensor. For a plan view, give the transmissivity.
    source : coefficient
        Volume **added** per unit time and area, such as recharge.
    wells : list of Well
    boundary : dict
        From face groups to `Dirichlet`, `Neumann`, `Robin` or `NoFlow`, with "*" for the rest.
    scheme : {"auto", "tpfa", "hybrid"}
        "auto" takes two-point fluxes wherever they are consistent, and hybrid ones elsewhere.
        "tpfa" takes them everywhere, and warns where they are not consistent.
    exchanges : dict
        From names to `River`, `Drain`, `Evaporation` or `Fixed`.
    """

    mesh: Mesh
    conductivity: Coefficient
    source: Coefficient = 0.0
    wells: Sequence[Well] = ()
    boundary: Conditions = None
    scheme: str = "auto"
    _: KW_ONLY
    exchanges: Mapping[str, Stated] | None = None
    _inputs: _Inputs = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        choice(self.scheme, "scheme", SCHEMES)
        inputs = _Inputs(
            cell_values(self.conductivity, mesh, "conductivity", rank="tensor", sign="positive"),
            bind(self.source, cells_of(mesh), "source", Rules(mean=True)),
            assign(mesh, self.boundary, FLOW_CONDITIONS),
            wells := named_wells(self.wells, mesh),
            stated_exchanges(self.exchanges, mesh, wells),
        )
        object.__setattr__(self, "_inputs", inputs)

    @collective
    def solve(self) -> Flow:
        """Return the head, the fluxes and the budget."""
        mesh, inputs = self.mesh, self._inputs
        geometry = select_scheme(mesh, inputs.conductivity, self.scheme)
        geometry.warn_if_inconsistent()
        data = scalar_boundary(inputs.boundary, "", geometry.boundary_points())
        wells = complete_wells(inputs.wells, geometry, inputs.conductivity, self.scheme)
        exchanges = Exchanges(data, wells)
        if inputs.exchanges:
            return Groundwater(
                geometry=geometry,
                transmissivity=inputs.conductivity,
                exchanges=exchanges.plus(
                    *inputs.exchanges, recharge_exchange(inputs.source, "source")
                ),
                stated=dict(self.exchanges or {}),
            ).solve()
        network = network_for(geometry, inputs.conductivity, data)
        points, scheme, hybrid = geometry.points, geometry.scheme, geometry.hybrid
        del geometry  # the rest of it takes as much memory as the solver
        steady = solve_steady(network, exchanges, inputs.source)
        steady.warn_if_locked()
        head, flux, rates = steady.values, frozen(steady.flux), exchanges.split(steady.entered)
        bored = [well for well in exchanges.wells if well.indices is not None]
        return Flow(
            mesh=mesh,
            fields={"head": head, "velocity": cell_vectors(mesh, flux)},
            points=points,
            budget=budget_of(exchanges, steady.entered, steady.sources),
            flux=flux,
            scheme=scheme,
            hybrid_cells=np.flatnonzero(hybrid),
            well_heads={well.name: well.bore(head)[0] for well in bored},
            solver=steady.method,
            iterations=steady.iterations,
            _conductivity=inputs.conductivity,
            _recharge=steady.sources,
            _wells=tuple((well, rates[well.name]) for well in exchanges.wells),
        )
