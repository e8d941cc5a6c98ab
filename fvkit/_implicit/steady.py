"""The steady state of a network, balanced in every cell to rounding."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, first, place
from fvkit._forcing.exchanges import Exchanges
from fvkit._intervals import When, whole_step
from fvkit._linalg.solver import solver_for
from fvkit.errors import InputError, SolverError, warn
from fvkit.fields import Field
from fvkit.mesh import Mesh
from fvkit.mesh._partition.pieces import cut_slots
from fvkit.operators._components import Components, find_components
from fvkit.operators._network import OUTSIDE, Network
from fvkit.operators._vertex_space import vertex_space

_TOLERANCE = 1e-12  # on the summed residual, relative to the flow through the mesh
_ROUNDS = 12
_LOCKED = 0.1  # of the dissipation
_POLISH = 1e-3
_BLOCK = 50_000  # entries checked at once, while the solver holds the peak of memory
_EPSILON = np.finfo(float).eps

# The imbalance that a closed region may show, from rounding or from integrating a function.
_ROUNDING_SLACK = 1e-9
_QUADRATURE_SLACK = 1e-5


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """What drives a network."""

    outside: Floats  # the value at the far end of each outer link
    inflow: Floats  # imposed through each outer link
    sources: Floats  # into each cell
    gravity_drops: Floats | None = None  # added to the drop along each link

    @classmethod
    def of(cls, exchanges: Exchanges, source: Field, t: When) -> "RightHandSide":
        sources = source(whole_step(t)) * source.sites.mesh.volumes
        return cls(exchanges.outside(t), exchanges.rates(t), sources)


@dataclass(frozen=True, eq=False)
class Steady:
    """A solution, and what it balances."""

    values: Floats  # in the cells
    flux: Floats  # through the faces
    entered: Floats  # through each outer link
    sources: Floats  # into each cell
    method: str
    iterations: int
    penalty_share: float

    def warn_if_locked(self) -> None:
        if self.penalty_share > _LOCKED:
            warn(
                f"The mesh is too coarse for this anisotropy: over {self.penalty_share:.0%} of "
                "the dissipation is numerical, and the solution may be wrong by more. Refine the "
                "mesh, stretch its cells along the strong axis, or use rectangles along the axes."
            )


def solve_steady(
    network: Network,
    exchanges: Exchanges,
    source: Field,
    *,
    t: When = None,
    mobility: Floats | None = None,
    gravity_drops: Floats | None = None,
    held: tuple[Floats, Floats] | None = None,
) -> Steady:
    """Solve on the faces' `network` and the `exchanges`, with the data taken at `t`."""
    return solve_network(
        source.sites.mesh,
        network.with_exchanges(exchanges, t, mobility),
        replace(RightHandSide.of(exchanges, source, t), gravity_drops=gravity_drops),
        integrated=source.integrated or exchanges.boundary.inflow.integrated,
        held=held,
    )


def solve_network(
    mesh: Mesh,
    network: Network,
    loads: RightHandSide,
    integrated: bool = False,
    held: tuple[Floats, Floats] | None = None,
) -> Steady:
    """Solve ``outflow = sources``. A part with no imposed level gets a mean of zero.

    Or it keeps what it `held`, which is given as the cells' capacities and values.
    The loads on such a part must sum to zero, as nearly as they can if they were `integrated`.
    """
    order, nodes = network.node_order(mesh._order), network.nodes
    matrix = network.matrix(order)
    parts = find_components(network, matrix, order)
    diagonal = np.empty(network.n_nodes)
    diagonal[order] = matrix.diagonal()
    if parts.floating.any():
        _refuse_floating_drift(mesh, network, parts)
        slack = _QUADRATURE_SLACK if integrated else _ROUNDING_SLACK
        loads = _made_compatible(mesh, parts, loads, slack)
        pins = parts.pins(diagonal)
        matrix, diagonal = matrix + sparse.diags_array(pins[order]), diagonal + pins
    solver = solver_for(
        sparse.csr_array(matrix),
        network.advective_rates is None,
        nodes.subset(order),
        space=vertex_space(mesh, network, order),
    )
    del matrix

    datum = parts.datum(loads.outside)
    outside = loads.outside - datum[parts.of_outer_links]
    values = np.zeros(network.n_nodes)
    flux, residual, size = network.balance(values, outside, loads.inflow, loads.gravity_drops)
    # When the loads cancel, as in still water under gravity, only their rounding is left to flow.
    noise = _EPSILON * size
    for attempt in range(_ROUNDS + 1):
        residual *= -1
        residual[: mesh.n_cells] += loads.sources
        excess = _excess(network, parts, loads, values, flux, residual, diagonal, noise)
        # With factors, a second pass is nearly free and leaves only rounding for transport to feel.
        # On several ranks it keeps the result from depending on their number.
        polish = attempt == 1 and (solver.method == "direct" or not nodes.is_serial)
        if (excess <= 1 and not polish) or not np.isfinite(excess) or attempt == _ROUNDS:
            break
        # Later corrections are below the rounding of the values, but not of the fluxes.
        earlier, change = flux if attempt else None, residual[order]
        del flux, residual  # the solver's memory is the peak
        reduction = (_POLISH if polish else 0.1) / max(excess, 1) if attempt else 0.0
        change[order] = solver(change, max(reduction, 1e-12))
        values += change
        if earlier is None:
            flux, residual, _ = network.balance(values, outside, loads.inflow, loads.gravity_drops)
        else:
            flux, residual, _ = network.balance(change, onto=earlier)
        del change
    if not excess <= 1:
        cell = nodes.at_greatest(np.abs(residual), lambda node: mesh._cell_at(network.hosts[node]))
        raise SolverError(
            f"The {solver.method} solver left a residual {excess:.1e} times its tolerance, largest "
            f"in {cell}. Look for a contrast of more than about 1e14 in the coefficients, or for "
            "values too large to hold."
        )
    penalty_share = network.penalty_share(values, outside)
    weights, start = held or (mesh.volumes, 0.0)
    for _ in range(2 * parts.floating.any()):  # the second pass takes out the first's rounding
        totals = parts.total(weights)  # zero for a face across which nothing moves
        means = parts.total((values[: mesh.n_cells] - start) * weights) / np.where(
            totals, totals, 1
        )
        values -= (means * parts.floating)[parts.of_nodes]
    values += (datum * ~parts.floating)[parts.of_nodes]
    if network.penalised and not nodes.is_serial:
        _update_ghost_fluxes(mesh, flux[: mesh.n_faces])
    return Steady(
        values=values[: mesh.n_cells],
        flux=flux[: mesh.n_faces],
        entered=-flux[network.outer],
        sources=loads.sources,
        method=solver.method,
        iterations=solver.iterations,
        penalty_share=penalty_share,
    )


def _update_ghost_fluxes(mesh: Mesh, flux: Floats) -> None:
    """Mend the fluxes whose stencils are cut by the edge of the halo. That edge stays closed."""
    edge = mesh.boundary_faces[cut_slots(mesh)]
    mesh._face_map.update_ghosts(flux)[edge] = 0


def _refuse_floating_drift(mesh: Mesh, network: Network, parts: Components) -> None:
    if network.advective_rates is None:
        return
    adrift = parts.floating[parts.of_nodes[network.tails]] & (network.advective_rates != 0)
    if (link := first(adrift)) is not None:
        raise InputError(
            f"The steady state is not determined: nothing sets its level near "
            f"{place(mesh.centroids[network.hosts[network.tails[link]]])}. "
            "Add a Dirichlet or Robin condition, or decay, or use run()."
        )


def _made_compatible(
    mesh: Mesh, parts: Components, loads: RightHandSide, slack: float
) -> RightHandSide:
    """Refuse loads that do not sum to zero on a floating part; take out what rounding left."""
    net = parts.total(loads.sources, loads.inflow) * parts.floating
    gross = parts.total(np.abs(loads.sources), np.abs(loads.inflow))
    if (part := first(np.abs(net) > slack * gross)) is not None:
        members, region = parts.of_nodes[: mesh.n_cells] == part, "the mesh"
        if (size := mesh._cell_map.sum(members)) < mesh._total_cells:
            corner = mesh._cell_map.at_greatest(members, mesh.centroids.__getitem__)
            region = f"the separate part of {size:,} cells at {place(corner)}"
        raise InputError(
            f"There is no steady state: nothing sets the level in {region}, so what enters must "
            f"equal what leaves, but the imbalance is {net[part]:.6g} "
            f"({(gross + net)[part] / 2:.6g} in, {(gross - net)[part] / 2:.6g} out). "
            "Balance the inflows, sources and wells, or add a Dirichlet or Robin condition."
        )
    share = net / np.where(gross > 0, gross, 1)
    return replace(
        loads,
        inflow=loads.inflow - share[parts.of_outer_links] * np.abs(loads.inflow),
        sources=loads.sources - share[parts.of_nodes[: mesh.n_cells]] * np.abs(loads.sources),
    )


def _excess(
    network: Network,
    parts: Components,
    loads: RightHandSide,
    values: Floats,
    flux: Floats,
    residual: Floats,
    diagonal: Floats,
    noise: float,
) -> float:
    """The true residual over its tolerance, in the worst part and at the worst node."""
    handled = np.zeros(network.n_nodes + 1)  # the last entry is for the outside
    for start in range(0, len(flux), _BLOCK):
        links = slice(start, start + _BLOCK)
        for ends in (network.tails, network.heads):
            np.add.at(handled, ends[links], np.abs(flux[links]))
    handled, residual = handled[:OUTSIDE], network.nodes.without_ghosts(residual)
    through = parts.total(np.abs(loads.sources), np.abs(flux[network.outer]))
    allowed = _TOLERANCE * (through + noise) + _EPSILON * parts.total(handled)
    tiny, level = np.finfo(float).tiny, network.nodes.max(np.abs(values))
    with np.errstate(over="ignore", invalid="ignore"):
        worst = (parts.total(np.abs(residual)) / (allowed + tiny)).max()
        # Little flows in a tight region, so there the residual is judged by the error it implies.
        for start in range(0, len(values), _BLOCK):
            nodes = slice(start, start + _BLOCK)
            locally = _TOLERANCE * (np.abs(diagonal[nodes]) * level + handled[nodes])
            worst = np.maximum(worst, (np.abs(residual[nodes]) / (locally + tiny)).max())
    worst = network.nodes.comm.max(worst)
    return float(worst if np.isnan(worst) else min(worst, 1e300))
