"""Weirs and thin walls. Each of their faces is a boundary to both of its cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fvkit._arguments import Floats, Indices, floats, sum_by
from fvkit._explicit.blocks.records import LANES, Records
from fvkit._explicit.shallow.solver import ShallowSolver
from fvkit._intervals import When
from fvkit._jit.compiler import compiled
from fvkit.errors import InputError
from fvkit.fields import Field, Rules, Sites, bind
from fvkit.floods import Weir
from fvkit.mesh import Mesh
from fvkit.mesh._lines import FaceLine, faces_along, length_within, vertices_of

# `first` and `second` are its two boundary records. `coefficient` is for a unit of its length.
_WEIR_FACE = np.dtype(
    [("first", np.int64), ("second", np.int64), ("crest", float), ("coefficient", float)]
)
_HALVINGS = 54


@dataclass(frozen=True, eq=False)
class BoundWeir:
    """A weir on its faces."""

    name: str
    line: FaceLine
    coefficients: Floats  # for a unit of each face's length
    crest: Field | Floats


def bind_weirs(
    mesh: Mesh, weirs: Mapping[str, Weir], thin: list[str]
) -> tuple[list[BoundWeir], Indices]:
    """Return the weirs, and the faces of the walls, which include the groups that are `thin`.

    A face belongs to the last that has it, so a breach can be laid over a levee.
    """
    bound, walls, taken = [], [np.empty(0, np.intp)], np.zeros(mesh.n_faces, bool)
    for name, weir in reversed([*((name, Weir(name, np.inf)) for name in thin), *weirs.items()]):
        label = f"structures[{name!r}]"
        line = faces_along(mesh, weir.where, label)
        line = line.subset(mesh.face_cells[line.faces, 1] >= 0)
        if not (width := mesh._face_map.subset(line.faces).sum(line.widths)):
            raise InputError(f"{label} lies on the boundary. For a weir there, use fv.Rating.")
        along_line = mesh.dim == 2 and not isinstance(weir.where, str)
        points = vertices_of(mesh, weir.where, label) if along_line else np.empty((0, 2))
        stretch = length_within(mesh, points) / width if along_line else 1.0
        line = line.subset(~taken[line.faces])
        taken[line.faces] = True
        if isinstance(weir.crest, Real) and weir.crest == np.inf:
            walls.append(line.faces)
            continue
        sites = Sites(mesh, "face", line.faces, line.points)
        rules = Rules(sign="non-negative")
        coefficients = bind(weir.coefficient, sites, f"{label}.coefficient", rules)()
        shares = stretch * line.widths / mesh.face_areas[line.faces]
        crest = _crest(weir, sites, line, len(points), f"{label}.crest")
        bound.append(BoundWeir(name, line, coefficients * shares, crest))
    return bound[::-1], np.concatenate(walls)


def _crest(weir: Weir, sites: Sites, line: FaceLine, n_points: int, name: str) -> Field | Floats:
    if not (n_points and isinstance(weir.crest, list | tuple | np.ndarray) and np.ndim(weir.crest)):
        return bind(weir.crest, sites, name, Rules(variables="t"))
    heights = floats(weir.crest, name)
    if heights.shape != (n_points,) or not np.isfinite(heights).all():
        raise InputError(f"{name} must have a finite level for each of the {n_points} points.")
    return np.asarray(np.interp(line.vertices, np.arange(n_points), heights))


class Weirs:
    """Sets the weirs' flows before each substep, and sums what they have passed."""

    def __init__(self, weirs: list[BoundWeir], solver: ShallowSolver) -> None:
        self._weirs, self._solver = weirs, solver
        faces = np.concatenate([weir.line.faces for weir in weirs])
        self.index_map = solver.mesh._face_map.subset(faces)
        self._faces = np.zeros(len(faces), _WEIR_FACE)
        self._faces["first"], self._faces["second"] = solver.weir_records
        self._faces["coefficient"] = np.concatenate([weir.coefficients for weir in weirs])
        self._owners = np.repeat(np.arange(len(weirs)), [len(weir.line.faces) for weir in weirs])
        signs = np.concatenate([weir.line.signs for weir in weirs])
        self._lengths = self.index_map.without_ghosts(signs * solver.mesh.face_areas[faces])
        self.flows: Floats = np.zeros(len(faces))  # in the last substep, along the normals
        self._volumes: Floats = np.zeros(len(faces))

    def load(self, t: When) -> None:
        """Take the crests at time `t`."""
        crests = (w.crest if isinstance(w.crest, np.ndarray) else w.crest(t) for w in self._weirs)
        self._faces["crest"] = np.concatenate(list(crests)) - self._solver.datum

    def impose(self) -> None:
        solver = self._solver
        _impose(self._faces, self.flows, solver.boundary, solver.cells, solver.method.g)

    def after_substep(self) -> None:
        flows = self._solver.boundary["outflow"][self._faces["first"]]
        self.flows = self.index_map.update_ghosts(flows)
        self._volumes += self._solver.clock["dt"] * flows

    def passed(self) -> dict[str, float]:
        """Return the volumes since the last call."""
        sums = sum_by(self._owners, self._lengths * self._volumes, len(self._weirs))
        self._volumes[:] = 0
        names = (weir.name for weir in self._weirs)
        return dict(zip(names, self.index_map.comm.sum(sums), strict=True))


@compiled
def _impose(weirs: Records, flows: Floats, boundary: Records, cells: Records, g: float) -> None:
    """Solve each face's law together with the waves that a change of its flow sends out.

    Those damp the drowned law, whose slope is infinite at equal levels. In steady flow they vanish.
    """
    for index in range(len(weirs)):
        weir = weirs[index]
        first, second = boundary[weir.first], boundary[weir.second]
        one, i = cells[first.cell // LANES], first.cell % LANES
        other, j = cells[second.cell // LANES], second.cell % LANES
        crest = max(weir.crest, one.bed[i], other.bed[j])
        left, right = (one.bed[i] - crest) + one.depth[i], (other.bed[j] - crest) + other.depth[j]
        low, high = _law(0.0, right, weir.coefficient), _law(left, 0.0, weir.coefficient)
        per_left = 1 / np.sqrt(g * max(one.depth[i], right))
        per_right = 1 / np.sqrt(g * max(other.depth[j], left))
        for _ in range(_HALVINGS if low < high else 0):
            flow = 0.5 * (low + high)
            gain = flow - flows[index]
            if flow > _law(left - gain * per_left, right + gain * per_right, weir.coefficient):
                high = flow
            else:
                low = flow
        second.inflow = 0.5 * (low + high)
        first.inflow = -second.inflow


@compiled
def _law(left: float, right: float, coefficient: float) -> float:
    """The flow from left to right, for those heads above the crest."""
    head = max(left, right, 0.0)
    depth = max(min(left, right), head * (2 / 3))  # on the crest: critical, unless it is drowned
    flow = coefficient * depth * np.sqrt(6.75 * (head - depth))
    return float(flow if left > right else -flow)
