"""What the outlets of rivers need: the slope of the reach, and rating curves."""

import numpy as np

from fvkit._arguments import Floats, Indices
from fvkit._explicit.blocks.records import LANES
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._forcing.boundary import Boundary, Patch
from fvkit.conditions import NormalDepth, Outflow
from fvkit.errors import InputError, warn
from fvkit.fields import Rules
from fvkit.mesh import Mesh

_REACH = 16  # cells upstream, over which the bed's slope is fitted
_SIGNIFICANT = 3  # standard errors


def outlet_slopes(conditions: Boundary, bed: Floats, roughness: Floats) -> Floats:
    """The slope beyond each boundary face: given for a `NormalDepth`, and fitted for `Outflow`."""
    mesh = conditions.mesh
    slopes = conditions.values({NormalDepth: "slope"}, Rules(sign="positive"))()
    rough = np.broadcast_to(roughness, mesh.n_cells)[mesh.face_cells[mesh.boundary_faces, 0]] > 0
    if mesh._comm.any((conditions.where(NormalDepth) & ~rough).any()):
        raise InputError(
            "boundary: NormalDepth balances the slope with friction, but there is none at its "
            "faces. Give friction=fv.Manning(n)."
        )
    slots = np.flatnonzero(conditions.where(Outflow) & rough)
    if mesh._comm.any(len(slots)) and np.ptp(mesh._cell_map.span(bed)):
        slopes[slots] = _reach_slopes(mesh, bed, slots)
    return slopes


def _reach_slopes(mesh: Mesh, bed: Floats, slots: Indices) -> Floats:
    """The slope down which the bed comes to some boundary faces, or zero where none is clear."""
    faces = mesh.boundary_faces[slots]
    index_map, cells = mesh._face_map.subset(faces), mesh.face_cells[faces, 0]
    normals, sizes = mesh.face_normals[faces], mesh.volumes[cells] / mesh.face_areas[faces]
    sizes = np.maximum(sizes, mesh.volumes[cells] ** (1 / mesh.dim))
    points = (
        mesh.centroids[cells, None] - np.arange(_REACH)[:, None] * (sizes * normals.T).T[:, None]
    )
    points, normals = (index_map.gather(values, everywhere=True) for values in (points, normals))
    found = mesh.locate(points.reshape(-1, mesh.dim)).reshape(-1, _REACH)
    # Each cell's mean stands at its centroid, so that a plane is fitted exactly.
    upstream = np.einsum("ijk,ik->ij", points[:, :1] - mesh.centroids[found], normals)
    x, z = (mesh._comm.max(np.where(found >= 0, v, -np.inf)) for v in (upstream, bed[found]))
    within = np.logical_and.accumulate(np.isfinite(z), axis=1)
    counts = within.sum(axis=1)
    x, z = (np.where(within, v - v.mean(axis=1, where=within)[:, None], 0.0) for v in (x, z))
    spread = np.maximum((x * x).sum(axis=1), np.finfo(float).tiny)
    slopes = (x * z).sum(axis=1) / spread
    scatter = ((z - slopes[:, None] * x) ** 2).sum(axis=1) / np.maximum(counts - 2, 1)
    rise = slopes * np.sqrt(spread)
    clear = (counts > 2) & (
        rise > _SIGNIFICANT * np.sqrt(scatter) + 1e-9 * mesh._cell_map.max(abs(bed))
    )
    return index_map.local_rows(np.where(clear, slopes, 0.0))


class RatedOutlet:
    """Sets a group's total withdrawal from its level, before each substep."""

    def __init__(self, bound: Patch, solver: ShallowSolver) -> None:
        mesh, self._name, self._solver = solver.mesh, bound.name, solver
        self._records = solver.records_of(bound.slots)
        self._map = mesh._face_map.subset(mesh.boundary_faces[bound.slots])
        self._at = np.divmod(solver.boundary["cell"][self._records], LANES)
        self._beds = self._map.gather(solver.cells["bed"][self._at], everywhere=True)
        self._lengths = self._map.gather(solver.boundary["length"][self._records], everywhere=True)
        levels = np.asarray(bound.condition.levels, float) - solver.datum
        flows = np.asarray(bound.condition.discharges, float)
        self._top, self._warned = levels[-1], False
        if flows[0] > 0 and self._beds.min() < levels[0]:
            levels, flows = np.append(self._beds.min(), levels), np.append(0, flows)
        far = 1e6  # times the last interval, over which the curve goes straight on
        self._levels, self._flows = (
            np.append(v, v[-1] + far * (v[-1] - v[-2])) for v in (levels, flows)
        )

    def impose(self) -> None:
        """Solve the curve together with the wave that a change of flow sends in, as at a weir."""
        solver, lengths, flow = self._solver, self._lengths, 0.0
        own = solver.cells["depth"][self._at], solver.boundary["outflow"][self._records]
        depth, before = self._map.gather(np.column_stack(own), everywhere=True).T
        if (area := (lengths * depth).sum()) > 0:
            level = (lengths * depth * (self._beds + depth)).sum() / area
            conveyance = (lengths * np.sqrt(solver.method.g * depth)).sum()
            needed = self._levels + (self._flows - (lengths * before).sum()) / conveyance
            flow = float(np.interp(level, needed, self._flows))
            if level > self._top + 1e-3 * (self._top - self._levels[0]) and not self._warned:
                self._warned = True
                warn(
                    f"boundary[{self._name!r}]: the water is above the rating curve's last level, "
                    f"{self._top + solver.datum:g}. The curve is continued as a straight line."
                )
        solver.boundary["total"][self._records] = -flow
