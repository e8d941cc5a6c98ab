"""The records on which the kernels work, and a mesh laid out in them.

Cells are taken in the locality order, `LANES` at a time. A block has as many rows of sides as its
most-sided cell, so every inner loop runs over the lanes with no indirection, and vectorises. Spare
lanes are dry cells, and spare sides have no length. After the mesh's blocks come ghost cells, one
beyond each boundary face, which only bound the slopes.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fvkit._arguments import Floats, Indices
from fvkit.hyperbolic._stencil import Graph, Ports, build_graph
from fvkit.mesh import Mesh
from fvkit.mesh._ordering import inverse

LANES = 64
# It guards divisions, and slower water is at rest: a wave's tail would fill with slow subnormals.
TINY = 1e-80
CACHE_LINE = 64  # bytes
_BATCH = 1 << 16  # sides that are measured at once, which bounds the memory

Record: TypeAlias = Any
Records: TypeAlias = NDArray[Any]


def _lanes(**names_by_type: str) -> np.dtype[Any]:
    kinds = names_by_type.items()
    return np.dtype([(name, kind, LANES) for kind, names in kinds for name in names.split()])


# `middle` is the depth half a step ahead, and `top_speed` what the step can give at most.
# `crowding` is the greatest perimeter / (2 volume) of the cell and its neighbours.
CELL = _lanes(
    float64="depth bed u v drag middle top_speed inverse_volume crowding least_rate "
    "max_depth max_speed arrival_time arrival_depth"
)
# The drag coefficient is `roughness`, over the cube root of the depth with Manning's law.
FORCING = _lanes(float64="roughness coriolis rain")
# `twin` is the same face seen from the neighbour. Slopes need no more than single precision.
SIDE = _lanes(float64="nx ny length", float32="fit_x fit_y arm_x arm_y", uint32="neighbour twin")
# The water at a side, with its velocity along the outward normal and to the left of that.
# `supply` is the greatest outflow, per unit of length, that the cell can afford there.
TRACE = _lanes(float64="surface depth normal along supply")


def aligned(count: int, dtype: np.dtype[Any]) -> Records:
    """Return zeroed records that start on a cache line, so that no vector straddles two."""
    size = count * dtype.itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype)


class Method(NamedTuple):
    """The constants of a run."""

    g: float
    dry: float  # water no deeper than this stays where it is
    flux: int
    second_order: bool
    manning: bool
    resisted: bool  # by friction, or turned by the Earth's rotation
    raining: bool


@dataclass(frozen=True, eq=False)
class Layout:
    """A mesh in blocks. A cell's place, like a side's, is its row times `LANES` plus its lane."""

    places: Indices  # of the mesh's cells
    rows: Indices  # block b has the sides rows[b]:rows[b + 1]
    sides: Records
    boundary_sides: Indices  # the places of the boundary faces
    near_starts: Indices  # block b touches the blocks near[near_starts[b]:near_starts[b + 1]]
    near: Indices

    @property
    def n_blocks(self) -> int:
        return len(self.rows) - 1

    def blocked(self, values: Floats | float) -> Floats:
        """Arrange a value for each of the mesh's cells by block and lane."""
        lanes = np.zeros(self.n_blocks * LANES)
        lanes[self.places] = values
        return lanes.reshape(-1, LANES)

    def over_sides(self, combine: np.ufunc, values: NDArray[Any]) -> Floats:
        """Reduce a value for each side to one for each cell."""
        return np.asarray(combine.reduceat(values, self.rows[:-1]))

    def around(self, combine: np.ufunc, values: Floats) -> Floats:
        """Reduce blocked `values` over each cell and its neighbours."""
        neighbours = self.sides["neighbour"]
        inner = neighbours < values.size
        own = np.repeat(values, np.diff(self.rows), axis=0)
        own[inner] = values.ravel()[neighbours[inner]]
        return np.asarray(combine(values, self.over_sides(combine, own)))


def lay_out(mesh: Mesh) -> Layout:
    """Arrange the sides of `mesh` in blocks."""
    nowhere = np.zeros(len(mesh.boundary_faces), bool)
    graph = build_graph(mesh, mesh.volumes, Ports(np.empty(0, int), nowhere, nowhere))
    stencil, slopes = graph.stencil, graph.slopes()
    counts = np.diff(stencil.offsets).astype(np.int32)
    widths = np.maximum.reduceat(counts, np.arange(0, mesh.n_cells, LANES))
    rows = np.concatenate([[0], np.cumsum(widths)])
    owners = np.repeat(np.arange(mesh.n_cells, dtype=np.int32), counts)
    row = (rows[owners // LANES] + np.arange(len(owners)) - stencil.offsets[owners]).astype(
        np.int32
    )
    lane = (owners % LANES).astype(np.uint8)

    sides = aligned(rows[-1], SIDE)
    sides["fit_x"][row, lane], sides["fit_y"][row, lane] = slopes.weights.T
    sides["arm_x"][row, lane], sides["arm_y"][row, lane] = slopes.arms.T
    neighbours = slopes.neighbours
    del slopes  # the largest arrays of the whole set-up
    _measure(graph, sides, row, lane)

    blocks = np.repeat(np.arange(len(widths), dtype=np.uint32), widths)[:, None]
    outside = neighbours >= mesh.n_cells
    neighbours[outside] += len(widths) * LANES - mesh.n_cells
    sides["neighbour"] = blocks * LANES + np.arange(LANES, dtype=np.uint32)
    sides["neighbour"][row, lane] = neighbours

    by_face = np.zeros(2 * len(stencil.left), np.uint32)
    by_face[stencil.sides] = row * LANES + lane
    boundary_sides = by_face[2 * stencil.n_inner :: 2].copy()
    by_face[2 * stencil.n_inner + 1 :: 2] = boundary_sides
    sides["twin"] = np.arange(sides.size * LANES, dtype=np.uint32).reshape(-1, LANES)
    sides["twin"][row, lane] = by_face[stencil.sides ^ 1]
    near = _touching(owners[~outside] // LANES, neighbours[~outside] // LANES, len(widths))
    return Layout(inverse(mesh._order), rows, sides, boundary_sides, *near)


def _measure(graph: Graph, sides: Records, row: Indices, lane: Indices) -> None:
    mesh = graph.mesh
    for start in range(0, len(row), _BATCH):
        batch = slice(start, start + _BATCH)
        numbers, at = graph.stencil.sides[batch], (row[batch], lane[batch])
        faces = graph.faces[numbers >> 1]
        sides["length"][at] = mesh.face_areas[faces]
        # The two sides of a periodic seam may face different ways.
        normals = mesh._half_faces(mesh._topology.face_halves[faces, numbers & 1]).normals
        for name, component in zip(("nx", "ny"), normals.T, strict=False):
            sides[name][at] = component


def _touching(blocks: Indices, others: Indices, n_blocks: int) -> tuple[Indices, Indices]:
    """List for each block itself and those with which it shares a face."""
    differ = blocks != others
    pairs = blocks[differ].astype(np.int64) * n_blocks + others[differ]
    pairs = np.union1d(pairs, np.arange(n_blocks) * (n_blocks + 1))
    return np.searchsorted(pairs // n_blocks, np.arange(n_blocks + 1)), pairs % n_blocks
