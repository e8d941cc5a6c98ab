import numpy as np
import pytest
from meshing import moved
from numpy.testing import assert_allclose

import fvkit as fv
from fvkit.mesh._mesh import check_mesh


def kite(height):
    return fv.Mesh([(0, 0), (2, 0), (1, height), (1, -height)], [[0, 1, 2], [0, 3, 1]])


@pytest.mark.parametrize("frame", [(1, (0, 0)), (3, (5e5, 5e6)), (1e-6, (0, 0))])
@pytest.mark.parametrize("mesh", [kite(1.5), fv.rectangle((0, 1), (0, 1), (5, 40))])
def test_acute_triangles_and_rectangles_are_admissible(mesh, frame):
    report = moved(mesh, *frame, angle=0.4).check()
    assert report.admissible
    assert str(report).endswith("Admissible for two-point fluxes.")


def test_obtuse_triangles_have_their_centres_outside_and_crossed():
    report = kite(0.5).check()
    assert_allclose(report.centers, [(1, -0.75), (1, 0.75)])
    assert report.outside_cells.tolist() == [0, 1]
    assert report.bad_faces.tolist() == report.non_delaunay_faces.tolist() == [0]
    assert "non-Delaunay faces    1: #0 at (1, 0)" in str(report)
    assert_allclose(report.angles, np.degrees([np.arctan(0.5), 2 * np.arctan(2)]))


def test_right_triangles_share_a_centre():
    report = kite(1).check()
    assert (report.non_delaunay_faces.tolist(), report.outside_cells.tolist()) == ([0], [])


def test_shear_is_measured_in_degrees():
    points = [(0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (3, 1)]
    report = fv.Mesh(points, [[0, 1, 4, 3], [1, 2, 5, 4]]).check()
    assert_allclose(report.nonorthogonality[report.nonorthogonal_faces], [45])
    assert "non-orthogonal faces  1: #1 at (1.5, 0.5)" in str(report)


def test_a_dart_is_not_convex():
    report = fv.Mesh([(0, 0), (2, 1), (0, 2), (1, 1)], [[0, 1, 2, 3]]).check()
    assert report.nonconvex_cells.tolist() == [0]
    assert "non-convex cells      1: #0 at (1, 1)" in str(report)


@pytest.mark.parametrize(
    ("points", "cells", "where"),
    [
        ([(0, 0), (2, 0), (1, 1), (1, 0)], [[0, 1, 2], [0, 3, 1]], "(1, 0)"),
        ([(0, 0), (2, 0), (1, 1), (2, 0)], [[0, 1, 2], [0, 3, 1]], "(1, 0)"),
        ([(0, 0), (3, 0), (1, 1), (1, 0), (2, 0)], [[0, 1, 2], [0, 3, 4, 1]], "(1.5, 0)"),
        ([0, 1, 1, 2], [[0, 1], [1, 2], [2, 3]], "(1)"),
    ],
)
def test_degenerate_cells_are_reported_but_not_usable(points, cells, where):
    mesh = fv.Mesh(points, cells)
    assert mesh.check().degenerate_cells.tolist() == [1]
    assert f"degenerate cells      1: #1 at {where}" in str(mesh.check())
    for use in (check_mesh, fv.Mesh.refined, fv.Mesh.voronoi):
        with pytest.raises(fv.MeshError, match="Cell 1 .* is degenerate"):
            use(mesh)


def test_boundary_faces_with_no_group_are_counted():
    assert "4, 3 of them in no group" in str(kite(2).with_face_group("a", [(0, 2)]).check())
