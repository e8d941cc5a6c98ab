"""Meshes as meshio holds them."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading.samples import POINTS, cell_groups, face_groups, in_meshio
from scipy.spatial import Delaunay

import fvkit as fv


def test_blocks_sets_and_data():
    mesh = fv.Mesh.from_meshio(in_meshio())
    out = mesh.to_meshio()
    assert isinstance(out, meshio.Mesh)
    assert np.array_equal(out.points, POINTS)
    assert [(block.type, len(block)) for block in out.cells] == [
        ("triangle", 2),
        ("quad", 1),
        ("line", 1),
    ]
    assert out.cell_data_dict["K"]["triangle"].tolist() == [0.1, 0.3]
    assert sorted(out.cells_dict["line"][out.cell_sets_dict["7"]["line"]].ravel()) == [0, 3]
    out.points += 1
    assert np.array_equal(mesh.points, POINTS[:, :2])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_there_and_back(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((20, 2))
    mesh = fv.Mesh(points, Delaunay(points).simplices)
    mesh = mesh.voronoi() if seed % 2 else mesh
    for name in ("a", "b"):  # which overlap, and name both cells and faces
        mesh = mesh.with_cell_group(name, rng.permutation(mesh.n_cells)[:5])
        mesh = mesh.with_face_group(name, rng.permutation(mesh.n_faces)[:9])
    back = fv.Mesh.from_meshio(mesh.to_meshio())
    assert np.array_equal(back.cell_vertices, mesh.cell_vertices)
    assert (cell_groups(back), face_groups(back)) == (cell_groups(mesh), face_groups(mesh))
    assert not back.cell_data


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", "a.inp", "a.mesh"])
def test_meshio_can_write_it(tmp_path, name):
    mesh = fv.Mesh.from_meshio(in_meshio())
    mesh.to_meshio().write(tmp_path / name)
    back = fv.read_mesh(tmp_path / name)
    assert sorted(back.volumes) == [0.5, 0.5, 1]
    if name in ("a.vtu", "a.vtk", "a.xdmf"):
        assert back.cell_data["K"].tolist() == [0.1, 0.2, 0.3]
    if name == "a.inp":
        assert face_groups(back) == face_groups(mesh)


def test_an_interval():
    out = fv.interval(0, 3, 3).to_meshio()
    assert out.points[out.cells_dict["line"], 0].tolist() == [[0, 1], [1, 2], [2, 3]]
    assert out.points[out.cells_dict["vertex"][out.cell_sets["right"][1]], 0] == 3
