"""The steady state of a network, balanced in every cell to rounding."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, Mask, place, sum_by
from fvkit.errors import InputError, SolverError
from fvkit.mesh import Mesh
from fvkit.operators._network import OUTSIDE, Network
from fvkit.operators._solvers import LinearSolver

_TOLERANCE = 1e-12  # on the summed residual, relative to the flow through the mesh
_ROUNDS = 12
_BLOCK = 50_000  # entries checked at once, while the solver holds the peak of memory
_EPSILON = np.finfo(float).eps

# The imbalance that a closed region may show, from rounding or from integrating a function.
_ROUNDING_SLACK = 1e-9
_QUADRATURE_SLACK = 1e-5


@dataclass(frozen=True, eq=False)
class Loads:
    """What drives a network."""

    outside: Floats  # the value at the far end of each outer link
    inflow: Floats  # imposed through each outer link
    sources: Floats  # into each cell
    bias: Floats | None = None  # added to the drop along each link


@dataclass(frozen=True, eq=False)
class Steady:
    """A solution, and the loads that it balances."""

    values: Floats
    flux: Floats
    loads: Loads
    method: str
    iterations: int


@dataclass(frozen=True, eq=False)
class _Parts:
    """The connected parts of a network."""

    of_nodes: Indices
    of_outer_links: Indices
    floating: Mask  # nothing ties the part's level to the outside

    def total(self, at_nodes: Floats, at_outer_links: Floats | None = None) -> Floats:
        size = len(self.floating)
        if size == 1:
            total = at_nodes.sum(keepdims=True)
        else:
            total = sum_by(self.of_nodes[: len(at_nodes)], at_nodes, size)
        if at_outer_links is None:
            return total
        return total + sum_by(self.of_outer_links, at_outer_links, size)


def solve_steady(mesh: Mesh, network: Network, loads: Loads, integrated: bool = False) -> Steady:
    """Solve ``outflow = sources``. A part with no imposed level gets a mean of zero.

    The loads on such a part must sum to zero, as nearly as they can if they were `integrated`.
    """
    order = network.node_order(mesh._order)
    matrix = network.matrix(order)
    parts = _find_parts(network, matrix, order)
    diagonal = np.empty(network.n_nodes)
    diagonal[order] = matrix.diagonal()
    if parts.floating.any():
        _refuse_floating_drift(mesh, network, parts)
        slack = _QUADRATURE_SLACK if integrated else _ROUNDING_SLACK
        loads = _made_compatible(mesh, parts, loads, slack)
        pins = _pins(parts, diagonal)
        matrix, diagonal = matrix + sparse.diags_array(pins[order]), diagonal + pins
    solver = LinearSolver(sparse.csr_array(matrix), symmetric=network.drifts is None)
    del matrix

    datum = _datum(network, parts, loads.outside)
    outside = loads.outside - datum[parts.of_outer_links]
    values = np.zeros(network.n_nodes)
    flux, residual, size = network.balance(values, outside, loads.inflow, loads.bias)
    # When the loads cancel, as in still water under gravity, only their rounding is left to flow.
    noise = _EPSILON * size
    for attempt in range(_ROUNDS + 1):
        residual *= -1
        residual[: mesh.n_cells] += loads.sources
        excess = _excess(network, parts, loads, values, flux, residual, diagonal, noise)
        # With factors, a second pass is nearly free and leaves only rounding for transport to feel.
        polish = attempt == 1 and solver.method == "direct"
        if (excess <= 1 and not polish) or not np.isfinite(excess) or attempt == _ROUNDS:
            break
        # Later corrections are below the rounding of the values, but not of the fluxes.
        earlier, change = flux if attempt else None, residual[order]
        del flux, residual  # the solver's memory is the peak
        change[order] = solver(change, max(0.1 / max(excess, 1), 1e-12) if attempt else 1e-12)
        values += change
        if earlier is None:
            flux, residual, _ = network.balance(values, outside, loads.inflow, loads.bias)
        else:
            flux, residual, _ = network.balance(change, onto=earlier)
        del change
    if not excess <= 1:
        cell = network.hosts[np.argmax(np.abs(residual))]
        raise SolverError(
            f"The {solver.method} solver left a residual {excess:.1e} times its tolerance, largest "
            f"in cell {cell} at {place(mesh.centroids[cell])}. Look for a contrast of more than "
            "about 1e14 in the coefficients, or for values too large to hold."
        )
    for _ in range(2 * parts.floating.any()):  # the second pass takes out the first's rounding
        volumes = parts.total(mesh.volumes)  # zero for a face across which nothing moves
        means = parts.total(values[: mesh.n_cells] * mesh.volumes) / np.where(volumes, volumes, 1)
        values -= (means * parts.floating)[parts.of_nodes]
    values += (datum * ~parts.floating)[parts.of_nodes]
    return Steady(values, flux, loads, solver.method, solver.iterations)


def _find_parts(network: Network, matrix: sparse.csr_array, order: Indices) -> _Parts:
    from scipy.sparse.csgraph import connected_components

    matrix.eliminate_zeros()
    # With plain links the two kinds of connection agree, and the strong one needs no transpose.
    connection = "strong" if network.drifts is None and network.coupling is None else "weak"
    n_parts, ordered = connected_components(matrix, connection=connection)
    labels = np.empty_like(ordered)
    labels[order] = ordered
    of_outer_links = labels[network.tails[network.outer]]
    floating = np.ones(n_parts, bool)
    floating[of_outer_links[network.conductances[network.outer] != 0]] = False
    if network.drifts is not None:
        floating[of_outer_links[network.drifts[network.outer] != 0]] = False
    return _Parts(labels, of_outer_links, floating)


def _refuse_floating_drift(mesh: Mesh, network: Network, parts: _Parts) -> None:
    if network.drifts is None:
        return
    for node in network.tails[
        parts.floating[parts.of_nodes[network.tails]] & (network.drifts != 0)
    ][:1]:
        raise InputError(
            f"The steady state is not determined: nothing sets its level near "
            f"{place(mesh.centroids[network.hosts[node]])}. "
            "Add a Dirichlet or Robin condition, or decay, or use run()."
        )


def _made_compatible(mesh: Mesh, parts: _Parts, loads: Loads, slack: float) -> Loads:
    """Refuse loads that do not sum to zero on a floating part; take out what rounding left."""
    net = parts.total(loads.sources, loads.inflow) * parts.floating
    gross = parts.total(np.abs(loads.sources), np.abs(loads.inflow))
    for part in np.flatnonzero(np.abs(net) > slack * gross)[:1]:
        cells = np.flatnonzero(parts.of_nodes[: mesh.n_cells] == part)
        region = "the mesh"
        if len(cells) < mesh.n_cells:
            region = (
                f"the separate part of {len(cells):,} cells at {place(mesh.centroids[cells[0]])}"
            )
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


def _pins(parts: _Parts, diagonal: Floats) -> Floats:
    """Ground the stiffest node of each floating part. Compatible loads send nothing through it."""
    by_stiffness = np.argsort(diagonal, kind="stable")
    stiffest = np.empty(len(parts.floating), int)
    stiffest[parts.of_nodes[by_stiffness]] = by_stiffness
    nodes = stiffest[parts.floating]
    pins = np.zeros_like(diagonal)
    pins[nodes] = np.where(diagonal[nodes] > 0, diagonal[nodes], diagonal.max() or 1.0)
    return pins


def _datum(network: Network, parts: _Parts, outside: Floats) -> Floats:
    """The level that each part is most stiffly tied to, from which its values are measured."""
    by_stiffness = np.argsort(network.conductances[network.outer], kind="stable")
    datum = np.zeros(len(parts.floating))
    if network.drifts is None:
        datum[parts.of_outer_links[by_stiffness]] = outside[by_stiffness]
    return datum


def _excess(
    network: Network,
    parts: _Parts,
    loads: Loads,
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
    handled = handled[:OUTSIDE]
    through = parts.total(np.abs(loads.sources), np.abs(flux[network.outer]))
    allowed = _TOLERANCE * (through + noise) + _EPSILON * parts.total(handled)
    tiny, level = np.finfo(float).tiny, np.abs(values).max()
    with np.errstate(over="ignore", invalid="ignore"):
        worst = (parts.total(np.abs(residual)) / (allowed + tiny)).max()
        # Little flows in a tight region, so there the residual is judged by the error it implies.
        for start in range(0, len(values), _BLOCK):
            nodes = slice(start, start + _BLOCK)
            locally = _TOLERANCE * (np.abs(diagonal[nodes]) * level + handled[nodes])
            worst = np.maximum(worst, (np.abs(residual[nodes]) / (locally + tiny)).max())
    return float(worst if np.isnan(worst) else min(worst, 1e300))
