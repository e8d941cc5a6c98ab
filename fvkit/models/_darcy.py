"""Steady flow in a porous medium."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fvkit._arguments import Floats, Indices, choice, frozen
from fvkit._display import Described
from fvkit._forcing.boundary import Boundary, Conditions, assign, scalar_boundary
from fvkit._forcing.wells import WellField, named_wells
from fvkit._implicit.peaceman import complete_wells
from fvkit._implicit.steady import solve_steady
from fvkit._mpi import collective
from fvkit._results.budget import close_budget
from fvkit._results.pickling import Portable
from fvkit.conditions import Well
from fvkit.fields import Coefficient, Field, Rules, bind, cell_values, cells_of
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import dot
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._diffusion import FLOW_CONDITIONS, cell_vectors, driving_gradient, network_for
from fvkit.operators._scheme_selection import SCHEMES, select_scheme
from fvkit.stepping import State


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Flow(State):
    """The solution of `Darcy`: a state with the fields `head` and `velocity` (the Darcy flux).

    Attributes
    ----------
    flux : ndarray
        The volume that crosses each whole face in unit time, along its normal.
    scheme : str
        What was used: "tpfa", "hybrid", or "mixed" for some cells of each.
    hybrid_cells : ndarray
        The cells that did not use two-point fluxes.
    well_heads : dict
        The head in the bore of each well that has a radius.
    solver : str
        "direct" or "multigrid"; on several ranks, "multigrid" or "Schwarz".
    iterations : int
        How many multigrid cycles were run.
    """

    flux: Floats
    scheme: str
    hybrid_cells: Indices
    well_heads: Mapping[str, float]
    solver: str
    iterations: int
    _conductivity: Floats
    _recharge: Floats  # into each cell, from the source
    _wells: WellField
    _well_rates: Mapping[str, Floats]  # into each cell of each well

    def __repr__(self) -> str:
        used = f"scheme {self.scheme!r} with {len(self.hybrid_cells):,} hybrid cells"
        return f"{super().__repr__()[:-1]}; {used}; {self.solver} solver>"

    def _joined_parts(self, everywhere: bool) -> dict[str, Any]:
        cells, wells = self.mesh._cell_map, self._wells.completions
        hybrid = cells.subset(self.hybrid_cells)
        return super()._joined_parts(everywhere) | {
            "flux": frozen(self.mesh._face_map.gather(self.flux, everywhere)),
            "hybrid_cells": hybrid.gather(hybrid.keys, everywhere),
            "_conductivity": cells.gather(self._conductivity, everywhere),
            "_recharge": cells.gather(self._recharge, everywhere),
            "_wells": WellField(tuple(well.gathered(everywhere) for well in wells)),
            "_well_rates": {
                well.name: well.index_map.gather(self._well_rates[well.name], everywhere)
                for well in wells
            },
        }

    def _interpolate(self, name: str, queries: Floats, cells: Indices) -> Floats:
        if name != "head":
            return super()._interpolate(name, queries, cells)
        # The cell's own gradient stays exact across a jump in conductivity.
        slopes = driving_gradient(self._conductivity[cells], self.velocity[cells])
        return self.head[cells] - dot(slopes, queries - self.points[cells])


@dataclass(frozen=True, eq=False)
class _Inputs:
    conductivity: Floats
    source: Field
    boundary: Boundary
    wells: dict[str, Well]


@dataclass(frozen=True, eq=False)
class Darcy(Described, Portable):
    """Steady flow, ``div q = source + wells`` with ``q = -conductivity * grad(head)``.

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
    """

    mesh: Mesh
    conductivity: Coefficient
    source: Coefficient = 0.0
    wells: Sequence[Well] = ()
    boundary: Conditions = None
    scheme: str = "auto"
    _inputs: _Inputs = field(init=False, repr=False)

    @collective
    def __post_init__(self) -> None:
        mesh = check_mesh(self.mesh, in_pieces=True)
        choice(self.scheme, "scheme", SCHEMES)
        inputs = _Inputs(
            cell_values(self.conductivity, mesh, "conductivity", rank="tensor", sign="positive"),
            bind(self.source, cells_of(mesh), "source", Rules(mean=True)),
            assign(mesh, self.boundary, FLOW_CONDITIONS),
            named_wells(self.wells, mesh),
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
        network = wells.added_to(network_for(geometry, inputs.conductivity, data))
        points, scheme, hybrid = geometry.points, geometry.scheme, geometry.hybrid
        del geometry  # the rest of it takes as much memory as the solver
        steady = solve_steady(
            mesh,
            network,
            wells.loads(data.outside(), data.inflows(), inputs.source() * mesh.volumes),
            integrated=inputs.source.integrated or data.inflow.integrated,
        )
        head, flux = steady.values[: mesh.n_cells], frozen(steady.flux[: mesh.n_faces])
        rates = {name: -outflow for name, outflow in wells.split(steady.flux).items()}
        others = wells.accounts(-steady.flux[network.outer])
        others["source"] = mesh._cell_map.without_ghosts(steady.loads.sources)
        return Flow(
            mesh=mesh,
            fields={"head": head, "velocity": cell_vectors(mesh, flux)},
            points=points,
            budget=close_budget(inputs.boundary, -flux[mesh.boundary_faces], others),
            flux=flux,
            scheme=scheme,
            hybrid_cells=np.flatnonzero(hybrid),
            well_heads={
                well.name: well.bore(head)[0]
                for well in wells.completions
                if well.indices is not None
            },
            solver=steady.method,
            iterations=steady.iterations,
            _conductivity=inputs.conductivity,
            _recharge=steady.loads.sources,
            _wells=wells,
            _well_rates=rates,
        )
