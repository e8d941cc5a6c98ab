"""The formats that are handed to meshio and to PyVista."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from reading.samples import POINTS, cell_groups, face_groups, in_meshio, read, sizes

import fvkit as fv

TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]], np.int32)
CENTROIDS = POINTS[TRIANGLES, :2].mean(axis=1)
FORMATS = [
    *[(name, {"binary": binary}) for name in ("a.ply", "a.stl") for binary in (False, True)],
    *[(f"a.{end}", {}) for end in ("obj", "OFF", "avs", "bdf", "dat", "med", "h5m", "mdpa")],
    *[(f"a.{end}", {}) for end in ("post", "vol", "vol.gz", "xml", "wkt", "b8.ugrid")],
]


def written(path, **options):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(path, **options)
    return path


@pytest.mark.parametrize(("name", "options"), FORMATS)
def test_formats_of_meshio_whole_and_cut_short(tmp_path, no_child, capfd, name, options):
    data = written(tmp_path / name, **options).read_bytes()
    capfd.readouterr()
    mesh = fv.read_mesh(tmp_path / name)
    assert mesh.centroids == pytest.approx(CENTROIDS)
    assert len(mesh.boundary_faces) == 6
    with pytest.raises(fv.MeshError):
        read(tmp_path, data[: len(data) // 2], name)
    assert capfd.readouterr() == ("", "")


def test_groups_of_med(tmp_path, no_child):
    cells = [("triangle", TRIANGLES), ("line", [[0, 3]])]
    source = meshio.Mesh(POINTS, cells, cell_data={"cell_tags": [[-1, -1, -2, 0], [-3]]})
    source.cell_tags = {-1: ["clay", "soil"], -2: ["soil"], -3: ["river"]}
    source.write(tmp_path / "a.med")
    mesh = fv.read_mesh(tmp_path / "a.med")
    assert cell_groups(mesh) == {"clay": [0, 1], "soil": [0, 1, 2]}
    assert face_groups(mesh) == {"river": [(0, 0.5)]}


def test_obj_with_normals_and_textures(tmp_path, no_child):
    text = "v 0 0 0\nv 2 0 0\nv 2 1 0\nv 0 1 0\nvt 0 0\nvn 0 0 1\nf 1/1/1 2/1/1 3/1/1 4/1/1\n"
    assert read(tmp_path, text, "a.obj").volumes.tolist() == [2]


def test_stl_with_blank_lines(tmp_path, no_child):
    text = written(tmp_path / "a.stl", binary=False).read_text()
    assert read(tmp_path, text.replace("endfacet", "endfacet\n ") + "\n", "a.stl").n_cells == 4


def test_meshio_neither_prints_nor_exits(tmp_path, capfd):
    assert fv.read_mesh(written(tmp_path / "a.off")).n_cells == 4
    with pytest.raises(fv.MeshError, match="meshio cannot read it as off.*first line"):
        read(tmp_path, "ON\n", "a.off")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.dat", "VARIABLES = X, Y\nZONE N=3\nZONE N=3\n", "several zones"),
        ("a.bdf", "BEGIN BULK\nINCLUDE 'b.bdf'\n", "included files"),
        ("a.mdpa", "Begin Nodes\n2 0 0 0\n1 1 0 0\nEnd Nodes\n", "numbered 1, 2, 3"),
        ("a.msh", "(2 2)\n(13 (3 1 2 3 2)(\n", "given by their faces"),
    ],
)
def test_what_meshio_would_misread_is_refused(tmp_path, name, text, message):
    with pytest.raises(fv.MeshError, match=message):
        read(tmp_path, text, name)


def turned_image():
    grid = pyvista.ImageData(dimensions=(4, 3, 1), spacing=(0.5, 2, 1), origin=(5e5, 6e6, 0))
    grid.extent = (2, 5, -1, 1, 0, 0)
    grid.direction_matrix = [[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]]
    return grid


GRIDS = {
    "a.vti": turned_image,
    "a.vtr": lambda: pyvista.RectilinearGrid([0.0, 1, 3], 6e6 + np.array([0.1, 0.2, 0.7])),
    "a.vts": lambda: turned_image().cast_to_structured_grid(),
    "a.vtp": lambda: pyvista.PolyData(POINTS, [5, 0, 1, 5, 4, 3, 3, 1, 2, 5], lines=[2, 0, 3]),
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("binary", [False, True])
def test_formats_of_pyvista(tmp_path, no_child, name, binary):
    grid = GRIDS[name]()
    areas = grid.compute_cell_sizes()["Area"]
    grid.cell_data["area"], grid.point_data["y"] = areas, np.array(grid.points[:, 1])
    grid.save(tmp_path / name, binary=binary)
    mesh = fv.read_mesh(tmp_path / name)
    assert mesh.volumes == pytest.approx(areas[areas > 0], rel=1e-7)
    assert mesh.cell_data["area"] == pytest.approx(areas[areas > 0])
    assert mesh.points == pytest.approx(np.array(grid.points[:, :2]), rel=0, abs=1e-8)
    assert mesh.point_data["y"] == pytest.approx(mesh.points[:, 1], rel=0, abs=1e-8)


def test_an_array_that_vtk_cannot_read_is_an_error_and_not_a_print(tmp_path, capfd):
    grid = pyvista.ImageData(dimensions=(3, 2, 1))
    grid.cell_data["K"] = [1.25, 2.75]
    grid.save(tmp_path / "a.vti", binary=False)
    with pytest.raises(fv.MeshError, match="VTK cannot read"):
        read(tmp_path, (tmp_path / "a.vti").read_text().replace("2.75", ""), "a.vti")
    assert capfd.readouterr() == ("", "")


def test_our_own_pieces(no_child):
    path = Path(__file__).parents[1] / "released/version-1/files/torus.pvtu"
    mesh, stored = fv.read_mesh(path), fv.read_results(path)[0].mesh
    assert sorted(mesh.volumes) == pytest.approx(sorted(stored.volumes))
    assert sizes(mesh.cell_groups) == sizes(stored.cell_groups)


def test_a_missing_piece_is_named(tmp_path):
    in_meshio().write(tmp_path / "0.vtu")
    grid = '<PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid>'
    text = f'<VTKFile type="PUnstructuredGrid">{grid}</VTKFile>'
    with pytest.raises(fv.MeshError, match="1.vtu.*no such file"):
        read(tmp_path, text, "a.pvtu")


def test_without_pyvista(tmp_path, monkeypatch):
    turned_image().save(tmp_path / "a.vti")
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(fv.FvkitError, match="pip install pyvista"):
        fv.read_mesh(tmp_path / "a.vti")
