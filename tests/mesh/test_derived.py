"""Meshes made from meshes: `refined` and `voronoi`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import moved, shaken, triangles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import fvkit as fv

# A thin triangle that is missing looks like an accident.
pytestmark = pytest.mark.filterwarnings("ignore:Cells .* apart near:fvkit.FvkitWarning")

FRAMES = [(1, (0, 0), 0), (1, (0, 0), 0.3), (100, (5e5, 5e6), 0.3), (1e-6, (0, 0), 1)]
HORSESHOE = [(0, 0), (1.5, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]


@st.composite
def riddled(draw):
    """A grid with cells missing, and groups of cells and faces that follow no pattern."""
    seed, kind = draw(st.integers(0, 9999)), draw(st.sampled_from(["quads", "triangles", "mixed"]))
    mesh = shaken(draw(st.integers(2, 7)), draw(st.sampled_from([0, 0.1, 0.24])), seed, kind)
    random = np.random.default_rng(seed).random
    kept = np.union1d([0], np.flatnonzero(random(mesh.n_cells) > draw(st.sampled_from([0, 0.3]))))
    rings = np.split(mesh.cell_vertices, mesh.cell_offsets[1:-1])
    mesh = fv.Mesh(mesh.points * (1, draw(st.sampled_from([1, 0.1]))), [rings[c] for c in kept])
    for name in "ab":
        mesh = mesh.with_cell_group(name, random(mesh.n_cells) < 0.2)
        mesh = mesh.with_face_group(name, random(mesh.n_faces) < 0.1)
    return mesh


def measures(mesh):
    cells = [slice(None), *mesh.cell_groups.values()]
    faces = [mesh.boundary_faces, *mesh.face_groups.values()]
    return [mesh.volumes[c].sum() for c in cells] + [mesh.face_areas[f].sum() for f in faces]


@pytest.mark.parametrize("derive", [fv.Mesh.refined, fv.Mesh.voronoi])
@pytest.mark.parametrize("frame", FRAMES)
@given(mesh=riddled())
def test_every_group_keeps_its_measure(mesh, frame, derive):
    mesh = moved(mesh, *frame)
    derived = derive(mesh)
    assert_allclose(measures(derived), measures(mesh), rtol=1e-8 if frame[1][0] else 1e-12)
    assert len(derived.check().degenerate_cells) == 0


def test_triangles_split_into_similar_ones():
    mesh = triangles(0.2)
    fine = mesh.refined()
    sides = np.sort(mesh.face_areas[mesh.cell_faces].reshape(-1, 3))
    assert_allclose(
        np.sort(fine.face_areas[fine.cell_faces].reshape(-1, 3)), sides.repeat(4, 0) / 2
    )
    assert_array_equal(mesh.locate(fine.centroids), np.arange(fine.n_cells) // 4)


def test_refinement_carries_data():
    grid = shaken(3, kind="mixed")
    mesh = fv.Mesh(
        grid.points,
        np.split(grid.cell_vertices, grid.cell_offsets[1:-1]),
        cell_data={"number": np.arange(grid.n_cells)},
        point_data={"position": grid.points},
    )
    fine = mesh.refined()
    assert_array_equal(fine.cell_data["number"], mesh.locate(fine.centroids))
    assert_array_equal(fine.point_data["position"], fine.points)
    dual = mesh.voronoi()
    assert_array_equal(dual.cell_data["position"], dual._generators)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_cell_that_is_not_star_shaped_is_refined(frame):
    mesh = fv.Mesh([*HORSESHOE, (4, 0), (4, 3)], [range(9), [2, 9, 10, 3]], {"shoe": [0]})
    mesh = moved(mesh.with_face_group("all", range(mesh.n_faces)), *frame)
    fine = mesh.refined()
    assert_allclose(measures(fine), measures(mesh), rtol=1e-9)
    assert len(fine.face_groups["all"]) == 2 * mesh.n_faces


def test_intervals_are_refined_and_dualised():
    mesh = fv.Mesh([0, 4, 2, 8, 9, 10], [[1, 3], [0, 2], [1, 2], [4, 5]], {"a": [0]}, {"b": [[0]]})
    assert mesh.refined().centroids[:, 0].tolist() == [5, 7, 0.5, 1.5, 2.5, 3.5, 9.25, 9.75]
    dual = mesh.voronoi()
    assert dual.volumes.tolist() == [1, 2, 1, 2, 2, 0.5, 0.5]
    assert dual._generators[:, 0].tolist() == [0, 2, 4, 4, 8, 9, 10]
    assert measures(dual) == measures(mesh.refined()) == measures(mesh)


@given(riddled())
def test_each_point_lies_in_a_cell_of_its_nearest_vertex(mesh):
    dual, vertices = mesh.voronoi(), mesh.points[np.unique(mesh.cell_vertices)]
    points = np.random.default_rng(0).random((300, 2)) * mesh.points.max(axis=0)
    hosts, cells = mesh.locate(points), dual.locate(points)
    assert_array_equal(cells >= 0, hosts >= 0)
    nearest = vertices[KDTree(vertices).query(points[hosts >= 0])[1]]
    assert_array_equal(dual._generators[cells[hosts >= 0]], nearest)
    assert_array_equal(np.isin(cells, dual.cell_groups["a"]), np.isin(hosts, mesh.cell_groups["a"]))


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("kind", ["quads", "triangles"])
def test_the_dual_of_a_grid_is_a_grid(kind, frame):
    dual = moved(shaken(6, 0, kind=kind), *frame).voronoi()
    widths = np.array([0.5, 1, 1, 1, 1, 1, 0.5]) * frame[0] / 6
    assert_allclose(np.sort(dual.volumes), np.sort(np.outer(widths, widths), None), rtol=1e-8)
    assert_allclose(dual.face_areas.min(), widths[0], rtol=1e-8)
    assert dual.check().admissible


@pytest.mark.parametrize("frame", FRAMES)
def test_the_dual_of_slender_cells_has_no_tiny_faces(frame):
    dual = moved(fv.rectangle((0, 1), (0, 2e-3), (10, 10)), *frame).voronoi()
    assert_allclose(dual.face_areas.min(), 1e-4 * frame[0], rtol=1e-3)
    assert dual.check().admissible


@pytest.mark.parametrize("frame", FRAMES)
def test_duals_are_admissible(frame):
    for mesh in (triangles(0.05), shaken(8, kind="mixed"), fv.Mesh(HORSESHOE, [range(9)])):
        dual = moved(mesh, *frame).voronoi()
        assert dual.n_cells == len(mesh.points)
        assert dual.check().admissible


def test_only_the_cuts_of_a_dual_are_not_admissible():
    dual = triangles(0.1, split=True).with_cell_group("west", lambda x: x < 0.5).voronoi()
    on_cut = np.flatnonzero(np.abs(dual.points[dual.face_vertices, 0] - 0.5).max(axis=1) < 1e-12)
    assert_array_equal(dual.check().bad_faces, on_cut)


def test_a_periodic_mesh_has_no_dual():
    with pytest.raises(fv.MeshError, match="periodic face"):
        fv.rectangle((0, 1), (0, 1), (3, 3), periodic=True).voronoi()
