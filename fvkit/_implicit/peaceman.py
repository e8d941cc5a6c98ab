"""How a well connects to the cells around it.

Peaceman (1978) ties the head in a bore to its cell's by comparing the scheme's response to a point
source with the exact radial solution. Here that comparison is solved on a patch around each well,
so it holds for any cell shape, either scheme, anisotropy, and a well that is off-centre.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fvkit._arguments import Floats, Indices, positions, sum_by
from fvkit._forcing.exchanges import Exchange
from fvkit._forcing.wells import Completion
from fvkit._implicit.steady import RightHandSide, solve_network
from fvkit._mpi import IndexMap
from fvkit.conditions import Well
from fvkit.errors import InputError
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import cross, dot, rounding
from fvkit.mesh._partition.pieces import excerpt
from fvkit.operators._network import build_network
from fvkit.operators._scheme_selection import SchemeGeometry, select_scheme

_PATCH_RADIUS = 5  # in diameters of the well's cells
_LEAST_DROP = 0.05  # between the bore and its cells, in units of Q / (2 π K)


def complete_wells(
    wells: Mapping[str, Well], geometry: SchemeGeometry, conductivity: Floats, scheme: str
) -> tuple[Exchange, ...]:
    """Open each well to its cells."""
    return tuple(_complete(*w, geometry, conductivity, scheme).exchange() for w in wells.items())


def _complete(
    name: str, well: Well, geometry: SchemeGeometry, conductivity: Floats, scheme: str
) -> Completion:
    """Find the cells of a well, and its well indices if it has a radius."""
    mesh = geometry.mesh
    point = positions(well.position, mesh.dim, name)[0]
    cells = np.sort(mesh._tree.touching(point[None])[1])
    index_map = mesh._cell_map.subset(cells)
    if mesh.dim == 1:
        return Completion(
            well, name, cells, _normalised(np.ones(len(cells)), index_map), None, index_map
        )
    local = _tensors(conductivity[cells])
    shares = _normalised(_corner_angles(mesh, cells, point), index_map)
    typical = index_map.sum(shares[:, None, None] * local)
    if not _strengths(typical) > 0:  # nothing diffuses here, so only the geometry counts
        typical = np.eye(2)
        local = np.broadcast_to(typical, local.shape)
    stretches, axes = np.linalg.eigh(typical / _strengths(typical))
    to_isotropic = axes / np.sqrt(stretches) @ axes.T
    angles = _corner_angles(mesh, cells, point, to_isotropic)
    if well.radius is None:
        shares = _normalised(angles * _strengths(local), index_map)
        return Completion(well, name, cells, shares, None, index_map)

    # In the isotropic frame the bore is an ellipse, which acts as a circle of its mean semi-axis.
    bore = -np.log(well.radius * np.mean(stretches**-0.5))
    tensor = typical / _strengths(typical) if conductivity.ndim == 3 else None
    radial = _Radial(point, to_isotropic, index_map.sum(angles), tensor)
    shares, reach = _normalised(angles, index_map), 2 * well.radius
    while index_map.any(
        (drops := bore - _response(geometry, scheme, radial, cells, shares)) < _LEAST_DROP
    ):
        # The cells are small beside the bore, so the well is opened to a disc of them.
        reach *= 1.5
        near = np.linalg.norm((mesh.centroids - point) @ to_isotropic, axis=1) < reach
        if mesh._comm.all(near.all()):
            raise InputError(f"The radius of {name!r}, {well.radius:g}, is too large for the mesh.")
        cells = np.union1d(cells, np.flatnonzero(near))
        index_map = mesh._cell_map.subset(cells)
        shares = _normalised(mesh.volumes[cells], index_map)
    weights = shares * _strengths(_tensors(conductivity[cells]))
    if not weights.all():
        raise InputError(f"{name!r} has a radius, but nothing can flow in the cells around it.")
    indices = radial.angle * weights / drops
    return Completion(well, name, cells, _normalised(weights, index_map), indices, index_map)


@dataclass(frozen=True, eq=False)
class _Radial:
    """The exact solution, −ln ρ, where ρ is the distance in the isotropic frame and det K = 1."""

    center: Floats
    to_isotropic: Floats
    angle: float  # that the mesh fills around the centre, which is also the rate
    tensor: Floats | None

    def __call__(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -np.log(np.linalg.norm((points - self.center) @ self.to_isotropic, axis=1))


def _response(
    geometry: SchemeGeometry, scheme: str, radial: _Radial, cells: Indices, shares: Floats
) -> Floats:
    """The scheme's values in `cells` when the rim of a patch holds the exact solution.

    The patch is small, so every rank solves it.
    """
    mesh = geometry.mesh
    near = _patch_cells(mesh, radial, cells)
    patch, numbers, outer = excerpt(mesh, near)
    if geometry.slips is None:
        patch = patch._with(generators=None)
    conductivity = np.ones(patch.n_cells)
    if radial.tensor is not None:
        conductivity = conductivity[:, None, None] * radial.tensor
    hybrid = mesh._cell_map.subset(near).gather(geometry.hybrid[near], everywhere=True)
    local = select_scheme(patch, conductivity, scheme, also_hybrid=hybrid)

    rim = patch._topology.face_halves[patch.boundary_faces, 0]
    exact = radial(local.boundary_points())
    fixed = ~outer[rim] & np.isfinite(exact)
    fixed[np.argmin(exact)] = True  # in case the patch is the whole mesh
    outflow = _subtended(patch, rim, radial.center, radial.to_isotropic)
    sources = np.zeros(patch.n_cells)
    rows = np.searchsorted(numbers, mesh.global_cells[cells])
    sources[rows] = radial.angle * mesh._cell_map.subset(cells).without_ghosts(shares)
    network = build_network(local, conductivity, fixed, np.zeros(len(rim)))
    loads = RightHandSide(
        np.where(fixed, exact, 0), np.where(fixed, 0, -outflow), mesh._comm.sum(sources)
    )
    return solve_network(patch, network, loads).values[rows]


def _patch_cells(mesh: Mesh, radial: _Radial, cells: Indices) -> Indices:
    topology, index_map = mesh._topology, mesh._cell_map.subset(cells)
    distances = np.linalg.norm((mesh.centroids - radial.center) @ radial.to_isotropic, axis=1)
    margin = _PATCH_RADIUS * index_map.max(mesh._geometry.diameters[cells])
    near = distances <= index_map.max(distances[cells]) + margin
    for _ in range(2):  # in case the cells grow quickly
        beside = mesh.face_cells[topology.faces[topology.halves_of(np.flatnonzero(near))[0]]]
        near[beside[beside >= 0]] = True
    return np.flatnonzero(near)


def _subtended(mesh: Mesh, halves: Indices, point: Floats, frame: Floats | None = None) -> Floats:
    """The signed angle under which each half-face is seen from `point`; zero if it is on it."""
    ends = mesh.points[mesh._topology.ends(halves)] - point
    a, b = (ends if frame is None else ends @ frame).transpose(1, 0, 2)
    lengths = np.linalg.norm(b - a, axis=1)
    on_line = np.abs(cross(a, b)) <= lengths * (1e-7 * lengths + 4 * rounding(mesh.points))
    return np.where(on_line, 0.0, np.arctan2(cross(a, b), dot(a, b)))


def _corner_angles(
    mesh: Mesh, cells: Indices, point: Floats, frame: Floats | None = None
) -> Floats:
    """The angle that each cell fills around `point`."""
    halves, owners = mesh._topology.halves_of(cells)
    return sum_by(owners, _subtended(mesh, halves, point, frame))


def _tensors(conductivity: Floats) -> Floats:
    return conductivity if conductivity.ndim == 3 else conductivity[:, None, None] * np.eye(2)


def _strengths(tensors: Floats) -> Floats:
    """The geometric mean of the principal values."""
    return np.exp(np.linalg.slogdet(tensors)[1] / 2)


def _normalised(weights: Floats, index_map: IndexMap) -> Floats:
    return np.asarray(weights / index_map.sum(weights))
