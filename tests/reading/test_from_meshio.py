"""Meshes from meshio and pygmsh."""

import meshio
import numpy as np
import pygmsh
import pytest
from reading.samples import POINTS, cell_groups, face_groups, in_meshio

import fvkit as fv


@pytest.mark.parametrize("order", [1, 2])
def test_labels_of_pygmsh(order):
    with pygmsh.geo.Geometry() as geometry:
        lens = geometry.add_polygon([[1, 1], [2, 1], [2, 2], [1, 2]], 0.5)
        outer = geometry.add_polygon([[0, 0], [4, 0], [4, 3], [0, 3]], 0.5, holes=[lens])
        geometry.set_recombined_surfaces([lens.surface])
        geometry.add_physical(lens.surface, "clay")
        geometry.add_physical(outer.surface, "sand")
        geometry.add_physical(outer.curves[0], "river")
        geometry.add_physical(lens.curves, "contact")
        mesh = fv.Mesh.from_meshio(geometry.generate_mesh(dim=2, order=order))
    areas = {name: mesh.volumes[cells].sum() for name, cells in mesh.cell_groups.items()}
    lengths = {name: mesh.face_areas[faces].sum() for name, faces in mesh.face_groups.items()}
    assert areas == pytest.approx({"clay": 1, "sand": 11})
    assert lengths == pytest.approx({"river": 4, "contact": 4})


@pytest.mark.parametrize("part", [0, 1])
def test_pygmsh_with_labels_on_a_part_only(part):
    with pygmsh.occ.Geometry() as geometry:
        tiles = [
            geometry.add_polygon([[x, 0], [x + 1, 0], [x + 1, 1], [x, 1]], 0.3) for x in (0, 1)
        ]
        geometry.add_physical(tiles[part].points[0], "well")
        geometry.add_physical(tiles[part].curves[2], "top")
        geometry.add_physical(tiles[part], "clay")
        source = geometry.generate_mesh(dim=2)
    mesh = fv.Mesh.from_meshio(source)
    assert np.array_equal(
        mesh.cell_groups["clay"], np.flatnonzero(mesh.centroids[:, 0] // 1 == part)
    )
    assert mesh.face_centers[mesh.face_groups["top"]].mean(axis=0) == pytest.approx([part + 0.5, 1])
    del source.cell_sets["top"]
    with pytest.raises(fv.MeshError, match="skip some elements"):
        fv.Mesh.from_meshio(source)


@pytest.mark.parametrize("marker", ["gmsh:physical", "medit:ref", "MaterialIDs", "soil"])
def test_markers_and_data(marker):
    mesh = fv.Mesh.from_meshio(in_meshio(marker))
    assert cell_groups(mesh) == {"1": [1], "2": [0, 2]}
    assert face_groups(mesh) == {"7": [(0, 0.5)]}
    assert mesh.cell_data["K"].tolist() == [0.1, 0.2, 0.3]
    assert np.array_equal(mesh.point_data["wind"], POINTS / 3)


def test_polygons_and_sets():
    source = meshio.Mesh(
        POINTS[:, :2],
        [("polygon", [[0, 1, 5, 4, 3]]), ("triangle", [[1, 2, 5]])],
        cell_sets={"tip": [None, [0]]},
        point_sets={"floor": [0, 1, 2], "well": [4]},
    )
    mesh = fv.Mesh.from_meshio(source)
    assert mesh.volumes.tolist() == [1.5, 0.5]
    assert cell_groups(mesh) == {"tip": [1]}
    assert face_groups(mesh) == {"floor": [(0.5, 0), (1.5, 0)]}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("a.msh", "use fv.read_mesh"),
        (meshio.Mesh(POINTS, [("tetra", [[0, 1, 2, 3]])]), "is 3D"),
        (meshio.Mesh(POINTS, [("line", [[0, 1]])]), "lines only"),
        (meshio.Mesh(POINTS, []), "points only"),
        (meshio.Mesh(POINTS, [("quad", [[0, 1, 4]])]), "needs 4 point indices"),
        (meshio.Mesh(POINTS, [("triangle", [[0, 1, 6]])]), "only 6 points"),
        (meshio.Mesh(POINTS, [("triangle", [[0, 1, 3]])], cell_sets={"a": [[1]]}), "Set 'a'"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(fv.MeshError, match=message):
        fv.Mesh.from_meshio(source)
