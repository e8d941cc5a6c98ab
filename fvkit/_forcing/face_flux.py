"""What carries a quantity: a velocity or a flow, as volume rates through the faces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fvkit._arguments import Floats, sum_by
from fvkit._forcing.exchanges import Exchange
from fvkit._intervals import Instant, Interval
from fvkit._mpi import SERIAL_MAP, IndexMap
from fvkit._time_means import TimeFunction
from fvkit.errors import InputError
from fvkit.fields import Field, Rules, bind, cells_of, faces_of
from fvkit.mesh import Mesh
from fvkit.mesh._geometry import dot


@dataclass(frozen=True, eq=False)
class FaceFlux:
    """Rates along the faces' normals, and the exchanges by which that water enters and leaves."""

    mesh: Mesh
    rates: Callable[[Any], Floats]
    exchanges: tuple[Exchange, ...] = ()
    velocity: Field | None = None  # that the rates are from

    @property
    def variables(self) -> frozenset[str]:
        return self.velocity.variables if self.velocity else frozenset()

    @property
    def time_functions(self) -> list[TimeFunction]:
        return self.velocity.time_functions if self.velocity else []

    @property
    def index_map(self) -> IndexMap:
        return self.mesh._face_map

    def __call__(self, t: Any = None, u: Any = None) -> Floats:
        return self.rates(t)

    def scaled(self, factor: float) -> "FaceFlux":
        if factor == 1:
            return self

        def discharge(block: Exchange) -> Exchange:
            return replace(block, discharge=factor * block.values("discharge"))

        exchanges = tuple(map(discharge, self.exchanges))
        return replace(self, rates=lambda t: factor * self.rates(t), exchanges=exchanges)


def face_flux_of(velocity: Any, mesh: Mesh) -> FaceFlux:
    """Integrate a vector, a function or a value in each cell over the faces; or take a flow's."""
    if hasattr(type(velocity), "_face_flux"):
        if not _same_mesh(velocity.mesh, mesh):
            raise InputError("velocity is a Darcy solution on another mesh.")
        return velocity._face_flux()
    sites = faces_of(mesh, np.arange(mesh.n_faces)) if callable(velocity) else cells_of(mesh)
    rules = Rules("vector", mean=callable(velocity), variables="t")
    vectors = bind(velocity, sites, "velocity", rules)

    def plainly(t: Any) -> Floats:
        values = vectors(t)
        if sites.kind == "cell":
            first, second = mesh.face_cells.T
            values = (values[first] + values[np.where(second < 0, first, second)]) / 2
        return mesh.face_areas * dot(values, mesh.face_normals)

    read = _separated(vectors, plainly) if callable(velocity) and vectors.variables else plainly
    latest: list[Any] = [(mesh, None)]  # a step asks several times

    def rates(t: Any) -> Floats:
        asked, through_faces = latest[0]
        if asked is not (t := t if vectors.variables else None):
            latest[0] = t, (through_faces := read(t))
        return through_faces

    return FaceFlux(mesh, rates, velocity=vectors)


def _separated(vectors: Field, plainly: Callable[[Any], Floats]) -> Callable[[Any], Floats]:
    """Integrate the steady parts of a velocity over the faces once, and then only sum them."""
    mesh, (in_time,) = vectors.sites.mesh, vectors.time_functions
    if in_time.is_series:
        return plainly
    separated = vectors.separated(mesh.face_normals.T * mesh.face_areas)

    def at(t: float) -> Floats:
        return plainly(t) if (rates := separated(t)) is None else rates

    return lambda t: in_time.read(at, t, False) if isinstance(t, Instant | Interval) else at(t)


def in_advective_form(flux: FaceFlux, by_axis: bool) -> FaceFlux:
    """Make ``div(v u)`` into ``v·grad u``, by a link in each cell that cancels its divergence.

    With `by_axis` there are two sets of links, for the faces across x and across y.
    """
    mesh, (first, second) = flux.mesh, flux.mesh.face_cells.T
    inner, across_x = second >= 0, np.abs(mesh.face_normals[:, 0]) > 0.5
    parts = [across_x, ~across_x] if by_axis else [np.True_]

    def divergence(faces: Floats) -> Floats:
        entering = sum_by(second[inner], faces[inner], mesh.n_cells)
        return sum_by(first, faces, mesh.n_cells) - entering

    block = Exchange(
        name="divergence",
        cells=np.tile(np.arange(mesh.n_cells), len(parts)),
        index_map=SERIAL_MAP.concatenate(*[mesh._cell_map] * len(parts)),
        discharge=lambda t, u: np.concatenate([divergence(flux(t) * part) for part in parts]),
    )
    return replace(flux, exchanges=(block,))


def _same_mesh(one: Mesh, other: Mesh) -> bool:
    arrays = ("points", "cell_vertices", "cell_faces")
    return one is other or all(np.array_equal(getattr(one, a), getattr(other, a)) for a in arrays)
