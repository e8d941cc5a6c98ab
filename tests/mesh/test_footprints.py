"""Polygons as they come from a map: touching, overlapping and nearly meeting."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import LineString, Point, Polygon, box

import fvkit as fv
from fvkit.mesh._shapes import as_geometry

SITE, HOUSE = box(0, 0, 40, 30), box(10, 10, 20, 20)


def thinnest(mesh):
    """The least area over perimeter, to which an explicit step is proportional."""
    perimeters = np.add.reduceat(mesh.face_areas[mesh.cell_faces], mesh.cell_offsets[:-1])
    return (mesh.volumes / perimeters).min()


def area(mesh, group):
    return mesh.volumes[mesh.cell_groups[group]].sum()


@pytest.mark.parametrize("kind", ["holes", "regions"])
def test_gaps_slivers_and_jogs_make_no_tiny_cells(kind):
    houses = {
        "first": HOUSE,
        "gap": box(20.02, 12, 28, 24),
        "overlap": box(4, 10.02, 10.02, 19.98),
        "by the outline": box(32, 0.02, 39.98, 8),
        "jog": Polygon([(4, 2), (8, 2), (8, 2.02), (14, 2.02), (14, 6), (4, 6)]),
    }
    with pytest.warns(fv.FvkitWarning, match="narrower than 0.2 at 4 of its shapes.*snap=0 "):
        mesh = fv.polygon(SITE, 2, **{kind: houses})
    assert thinnest(mesh) > 0.15  # an equilateral triangle has 0.29, and one in the gap 0.01
    covered = 1200 - mesh.volumes.sum() + sum(area(mesh, name) for name in mesh.cell_groups)
    assert covered == pytest.approx(sum(house.area for house in houses.values()), abs=1)


def test_jittered_terraces_are_joined():
    rng = np.random.default_rng(1)
    rows = [box(5 + 6 * i, y, 11 + 6 * i, y + 8) for i in range(5) for y in (7, 15)]
    corners = [np.array(house.exterior.coords)[:-1] + rng.normal(0, 0.02, (4, 2)) for house in rows]
    origin = (382_000, 6_354_000)
    outline = np.array(SITE.exterior.coords) + origin
    mesh = fv.polygon(outline, 2, holes=[house + origin for house in corners], snap=0.2)
    assert thinnest(mesh) > 0.15
    assert mesh.face_areas[mesh.face_groups["holes"]].sum() == pytest.approx(92, abs=0.2)


@pytest.mark.parametrize("keep", [{"snap": 0}, {"refine": [([(20, 10), (20, 20)], 0.15)]}])
def test_a_gap_that_is_meant_is_kept(keep):
    mesh = fv.polygon(SITE, 2, holes=[HOUSE, box(20.05, 10, 30, 20)], **keep)
    assert_allclose(mesh.volumes.sum(), 1200 - 199.5)


def test_thin_shapes_and_crossings_are_not_moved():
    layers = {"low": box(0, 0, 9, 5), "high": box(0, 5.1, 9, 9), "thin": box(0, 5, 9, 5.1)}
    layers["disc"] = Point(39, 20).buffer(6, quad_segs=3).union(box(35, 19, 40.05, 27))
    wall = box(15, 15, 25, 15.1)
    mesh = fv.polygon(SITE, 2, regions=layers, holes={"wall": wall})
    assert_allclose(mesh.volumes.sum(), 1199)
    assert_allclose([area(mesh, k) for k in layers], [(v & SITE).area for v in layers.values()])


def test_a_named_hole_may_lie_in_another():
    mesh = fv.polygon(SITE, 4, holes={"block": HOUSE, "flat": box(12, 12, 15, 15)})
    assert_allclose(mesh.volumes.sum(), 1100)
    assert len(mesh.face_groups["flat"]) == 0


def test_shapes_give_the_mesh_of_their_points():
    river = LineString([(0, 25), (40, 25)])
    shapes = fv.polygon(SITE, 4, holes=[HOUSE], lines={"river": river}, refine=[(Point(5, 5), 1)])
    outline, hole = SITE.exterior.coords, HOUSE.exterior.coords
    points = fv.polygon(
        outline, 4, holes=[hole], lines={"river": river.coords}, refine=[((5, 5), 1)]
    )
    assert_array_equal(shapes.points, points.points)


def test_shapes_may_have_several_parts_and_holes():
    mesh = fv.polygon(
        [SITE - HOUSE, box(40, 0, 50, 30)],
        4,
        sides={"west": LineString([(0, -1), (0, 31)])},
        holes=shapely.MultiPolygon([box(30, 5, 35, 10), box(100, 0, 110, 10)]),
        regions={"ring": box(25, 15, 45, 28) - box(30, 18, 40, 24)},
    )
    assert_allclose([mesh.volumes.sum(), area(mesh, "ring")], [1375, 200])
    lengths = {name: mesh.face_areas[faces].sum() for name, faces in mesh.face_groups.items()}
    assert lengths == pytest.approx({"west": 30, "boundary": 130, "holes": 60})


def test_shapes_make_groups():
    mesh = fv.rectangle((0, 40), (0, 30), (8, 6))
    for shape, cells in [(HOUSE, [18, 19, 26, 27]), (LineString([(0, 0), (9, 9)]), [0, 9])]:
        assert mesh.with_cell_group("a", shape).cell_groups["a"].tolist() == cells
    assert mesh.with_cell_group("a", Point(7, 1)).cell_groups["a"].tolist() == [1]
    for shape in LineString([(0.01, 0), (0, 30)]), box(-1, -1, 1, 31):
        assert_array_equal(
            mesh.with_face_group("a", shape).face_groups["a"], mesh.face_groups["left"]
        )
    with pytest.raises(fv.MeshError, match="no face lies along"):
        mesh.with_face_group("a", LineString([(0, 0), (9, 9)]))


def test_any_shape_becomes_one_geometry():
    class Foreign:
        __geo_interface__ = {"type": "Feature", "geometry": HOUSE.__geo_interface__}  # noqa: RUF012

    mesh = fv.rectangle((0, 40), (0, 30), (2, 2))
    for value in Foreign(), HOUSE.__geo_interface__, [HOUSE, HOUSE], shapely.force_3d(HOUSE):
        assert as_geometry(value, mesh, "where").equals(HOUSE)
    for value in "river", [(0, 0), (1, 1)], [], np.ones(3), {"type": 1}, None, len:
        assert as_geometry(value, mesh, "where") is None
    for value, message in [
        (Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), r"self-intersection at \(1, 1\)"),
        (Polygon(), "where is empty"),
        (Point(151, -33), "where misses the mesh"),
    ]:
        with pytest.raises(fv.InputError, match=message):
            as_geometry(value, mesh, "where")
