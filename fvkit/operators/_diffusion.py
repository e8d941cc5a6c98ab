"""The diffusion operator as plain sparse matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fvkit._arguments import Floats, Indices, sum_by
from fvkit._forcing.boundary import Conditions, ScalarBoundary, assign, scalar_boundary
from fvkit._intervals import When
from fvkit.conditions import Dirichlet, Neumann, NoFlow, Robin
from fvkit.fields import Coefficient, cell_values
from fvkit.mesh import Mesh
from fvkit.mesh._mesh import check_mesh
from fvkit.operators._network import Network, build_network
from fvkit.operators._scheme_selection import SchemeGeometry, select_scheme

FLOW_CONDITIONS = (Dirichlet, Neumann, Robin, NoFlow)
_LEAST_ANISOTROPY = 1e-9
_BLOCK = 20_000  # cells, so that their half-faces take little memory


@dataclass(frozen=True, eq=False)
class DiffusionOperator:
    """The discrete form of ``-div(K grad u)``, integrated over each cell.

    The unknowns are the cells, in the mesh's order, and then the faces of any hybrid cells. With a
    source f, solve ``matrix @ u = rhs + b``, where b is ``f * mesh.volumes`` padded with zeros.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
        Symmetric and positive semi-definite. With no hybrid cells it is an M-matrix.
    rhs : ndarray
        What the boundary data contributes.
    flux_matrix, flux_offset
        ``flux_matrix @ u + flux_offset`` is the flux of ``-K grad u`` along each face's normal.
    points : ndarray
        Where the cells' values live.
    hybrid_cells : ndarray
        The cells that do not use two-point fluxes.
    """

    matrix: sparse.csr_array
    rhs: Floats
    flux_matrix: sparse.csr_array
    flux_offset: Floats
    points: Floats
    hybrid_cells: Indices


def diffusion(
    mesh: Mesh, conductivity: Coefficient, boundary: Conditions = None, scheme: str = "auto"
) -> DiffusionOperator:
    """Discretise ``-div(K grad u)``. The arguments are those of `fvkit.Darcy`."""
    values = cell_values(
        conductivity, check_mesh(mesh), "conductivity", rank="tensor", sign="positive"
    )
    conditions = assign(mesh, boundary, FLOW_CONDITIONS)
    geometry = select_scheme(mesh, values, scheme)
    geometry.warn_if_inconsistent()
    data = scalar_boundary(conditions, "", geometry.boundary_points())
    network = network_for(geometry, values, data)
    offset = network.flux(np.zeros(network.n_nodes), data.outside(), data.inflows())
    return DiffusionOperator(
        network.matrix(),
        -network.outflow(offset),
        network.flux_matrix()[: mesh.n_faces],
        offset[: mesh.n_faces],
        geometry.points,
        np.flatnonzero(geometry.hybrid),
    )


def network_for(
    geometry: SchemeGeometry,
    conductivity: Floats,
    data: ScalarBoundary,
    t: When = None,
) -> Network:
    """Assemble the links under the given boundary conditions."""
    return build_network(geometry, conductivity, data.conditions.where(Dirichlet), data.exchange(t))


def elliptic(diffusivity: Floats) -> Floats:
    """A tensor with no diffusion across one direction would leave some face values undetermined."""
    if diffusivity.ndim == 1:
        return np.maximum(diffusivity, 0)
    traces = np.trace(diffusivity, axis1=1, axis2=2)
    singular = np.linalg.det(diffusivity / np.where(traces > 0, traces, 1)[:, None, None]) < 1e-14
    return diffusivity + (_LEAST_ANISOTROPY * traces * singular)[:, None, None] * np.eye(2)


def driving_gradient(conductivity: Floats, velocity: Floats) -> Floats:
    """K⁻¹ q in each cell: the fall of the potential that drives the flux q."""
    if conductivity.ndim == 3:
        return np.linalg.solve(conductivity, velocity[..., None])[..., 0]
    return velocity / conductivity[:, None]


def cell_vectors(mesh: Mesh, flux: Floats) -> Floats:
    """The vector in each cell that has the given face fluxes. Uniform fields are exact."""
    vectors = np.empty((mesh.n_cells, mesh.dim))
    for start in range(0, mesh.n_cells, _BLOCK):
        cells = np.arange(start, min(start + _BLOCK, mesh.n_cells))
        vectors[start : start + _BLOCK] = vectors_in(mesh, flux, cells)
    return mesh._cell_map.update_ghosts(vectors)


def vectors_in(mesh: Mesh, flux: Floats, cells: Indices) -> Floats:
    """The same in some `cells`, whose faces must all have their true flux."""
    topology = mesh._topology
    halves, owners = topology.halves_of(cells)
    faces = topology.faces[halves]
    outward = np.where(topology.face_halves[faces, 0] == halves, 1, -1) * flux[faces]
    arms = mesh._half_faces(halves.astype(np.int32)).arms
    moments = [sum_by(owners, outward * arm, len(cells)) for arm in arms.T]
    return np.asarray(np.column_stack(moments) / mesh.volumes[cells, None])
