import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from meshing import moved, shaken
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv
from fvkit.mesh._ordering import inverse, locality_order

KINDS = st.sampled_from(["quads", "triangles", "mixed"])
MESHES = st.builds(shaken, st.integers(1, 6), st.floats(0, 0.24), st.integers(0, 99), KINDS)
ARRAYS = [
    *["points", "cell_offsets", "cell_vertices", "cell_faces", "volumes", "centroids"],
    *["face_areas", "face_normals", "face_centers", "face_cells", "face_vertices"],
    "boundary_faces",
]


def net_outflow(mesh, fluxes):
    sums = np.zeros((mesh.n_cells + 1, *fluxes.shape[1:]))
    np.add.at(sums, mesh.face_cells[:, 0], fluxes)
    np.add.at(sums, mesh.face_cells[:, 1], -fluxes)
    return sums[:-1]


@given(MESHES)
def test_the_divergence_theorem_holds_in_every_cell(mesh):
    vectors = mesh.face_areas[:, None] * mesh.face_normals
    assert_allclose(net_outflow(mesh, vectors), 0, atol=1e-14)
    moments = net_outflow(mesh, vectors[:, :, None] * mesh.face_centers[:, None])
    assert_allclose(moments, mesh.volumes[:, None, None] * np.eye(2), atol=1e-14)


@given(MESHES)
def test_cells_tile_the_square(mesh):
    assert_allclose(mesh.volumes.sum(), 1, rtol=1e-14)
    assert_allclose(mesh.volumes @ mesh.centroids, 0.5, rtol=1e-14)
    assert_allclose(mesh.face_areas[mesh.boundary_faces].sum(), 4, rtol=1e-14)
    assert len(mesh.points) - mesh.n_faces + mesh.n_cells == 1


@given(MESHES, st.integers(0, 99))
def test_orientation_does_not_matter(mesh, seed):
    steps = np.random.default_rng(seed).choice([-1, 1], mesh.n_cells)
    rings = np.split(mesh.cell_vertices, mesh.cell_offsets[1:-1])
    other = fv.Mesh(mesh.points, [ring[::step] for ring, step in zip(rings, steps, strict=True)])
    assert_allclose(other.volumes, mesh.volumes, rtol=1e-13)
    assert_allclose(other.centroids, mesh.centroids, rtol=1e-13)
    arms = other.face_centers - other.centroids[other.face_cells[:, 0]]
    assert ((arms * other.face_normals).sum(axis=1) > 0).all()


@pytest.mark.parametrize(
    ("scale", "offset", "tolerance"), [(10, (5e5, 5e6), 5e-9), (1e-6, (0, 0), 1e-13)]
)
@given(mesh=MESHES)
def test_geometry_is_as_accurate_as_the_coordinates(mesh, scale, offset, tolerance):
    far = moved(mesh, scale, offset)
    assert_allclose(far.volumes, mesh.volumes * scale**2, rtol=tolerance)
    assert_allclose((far.centroids - offset) / scale, mesh.centroids, atol=tolerance)
    assert_allclose(far.face_normals, mesh.face_normals, atol=tolerance)
    assert_array_equal(far.locate(far.centroids), np.arange(mesh.n_cells))


def test_an_interval_has_unit_faces():
    mesh = fv.interval([0, 1, 3])
    assert mesh.volumes.tolist() == [1, 2]
    assert mesh.centroids.tolist() == [[0.5], [2]]
    assert mesh.face_areas.tolist() == [1, 1, 1]
    assert mesh.face_normals.tolist() == [[-1], [1], [1]]
    assert mesh.face_cells.tolist() == [[0, -1], [0, 1], [1, -1]]
    assert mesh.face_centers[mesh.face_groups["right"]].tolist() == [[3]]


def test_a_rectangle_is_numbered_along_x_and_names_its_sides():
    mesh = fv.rectangle((0, 2), (0, 3), (2, 3))
    assert mesh.centroids[:3].tolist() == [[0.5, 0.5], [1.5, 0.5], [0.5, 1.5]]
    outwards = {k: mesh.face_normals[v].sum(axis=0).tolist() for k, v in mesh.face_groups.items()}
    assert outwards == {"left": [-3, 0], "right": [3, 0], "bottom": [0, -2], "top": [0, 2]}


@pytest.mark.parametrize("refinements", [0, 1])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 1), (2, 2), (4, 3)])
def test_each_periodic_face_leads_one_cell_further(shape, refinements):
    mesh = fv.rectangle((0, 2), (0, 2), shape, periodic=True)
    mesh = mesh.refined() if refinements else mesh
    assert (mesh.n_faces, len(mesh.boundary_faces)) == (2 * mesh.n_cells, 0)
    assert not mesh.face_groups
    first, second = mesh.centroids[mesh.face_cells.T]
    slip = second - first - mesh.face_normals * 2 / shape / 2**refinements
    assert_allclose((slip + 1) % 2 - 1, 0, atol=1e-14)
    assert mesh.check().admissible


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_periodic_interval_is_a_ring(n):
    mesh = fv.interval(0, 1, n, periodic=True)
    assert sorted(mesh.face_cells.tolist()) == [[i, (i + 1) % n] for i in range(n)]
    assert (mesh.face_normals == 1).all()
    assert sorted(mesh.refined().face_cells.tolist()) == [
        [i, (i + 1) % (2 * n)] for i in range(2 * n)
    ]


def test_a_channel_keeps_its_walls():
    mesh = fv.rectangle((0, 2), (0, 1), (3, 2), periodic=(True, False))
    assert list(mesh.face_groups) == ["bottom", "top"]
    assert_array_equal(np.union1d(*mesh.face_groups.values()), mesh.boundary_faces)


@given(st.integers(1, 30), st.integers(1, 30))
def test_locate_agrees_with_arithmetic_on_a_grid(nx, ny):
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (200, 2))
    expected = (np.floor(points * (nx, ny)) @ (1, nx)).astype(int)
    expected[((points < 0) | (points > 1)).any(axis=1)] = -1
    assert_array_equal(fv.rectangle((0, 1), (0, 1), (nx, ny)).locate(points), expected)


def test_locate_on_faces_in_notches_and_in_1d():
    grid = fv.rectangle((0, 2), (0, 2), (2, 2))
    assert grid.locate([(1, 1), (2, 2), (1, 1.5), (2 + 1e-6, 1)]).tolist() == [0, 3, 2, -1]
    assert grid.locate([]).shape == (0,)
    dart = fv.Mesh([(0, 0), (2, 1), (0, 2), (1, 1)], [[0, 1, 2, 3]])
    assert dart.locate([(0.5, 1), (1.5, 1)]).tolist() == [-1, 0]
    assert fv.interval(0, 4, 4).locate([-1, 0, 1, 2.5, 4]).tolist() == [-1, 0, 0, 2, 3]


@pytest.mark.parametrize(
    "clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_arrays_are_read_only(clone):
    original = shaken(3).with_cell_group("west", lambda x: x < 0.5).voronoi()
    expected = {name: getattr(original, name) for name in ARRAYS}
    original.locate((0.5, 0.5))
    mesh = clone(original)
    for name in ARRAYS:
        assert_array_equal(getattr(mesh, name), expected[name])
        assert not getattr(mesh, name).flags.writeable, name
    assert not mesh.cell_groups["west"].flags.writeable
    assert_array_equal(mesh.locate(mesh.centroids), np.arange(mesh.n_cells))
    with pytest.raises(TypeError):
        mesh.face_groups["new"] = [0]
    with pytest.raises(AttributeError):
        mesh.volumes = 1


def test_a_mesh_shares_nothing_with_its_arguments():
    points, cells, k = np.array([(0.0, 0), (0, 1), (1, 0)]), np.int32([[0, 1, 2]]), np.ones(1)
    mesh = fv.Mesh(points, cells, cell_data={"k": k})
    assert cells.tolist() == [[0, 1, 2]]
    points[:], cells[:], k[:] = 7, 0, 7
    assert_allclose(mesh.centroids, 1 / 3)
    assert mesh.cell_data["k"] == 1


def test_the_locality_order_steps_between_neighbours():
    points = np.random.default_rng(0).permutation(np.indices((16, 16)).reshape(2, -1).T * 1.0)
    order = locality_order(points)
    assert (np.abs(np.diff(points[order], axis=0)).sum(axis=1) == 1).all()
    assert_array_equal(order[inverse(order)], np.arange(256))
