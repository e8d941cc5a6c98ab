import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv
from fvkit._arguments import call, variables_of

UTM = np.array([512345.0, 6123456.0])
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
TRIANGLE = [(0, 0), (4, 0), (0, 4)]


def test_planes_are_exact_at_map_coordinates():
    rng = np.random.default_rng(0)
    points = UTM + np.vstack([rng.random((500, 2)), [(0, 0), (1, 0), (0, 1), (1, 1)]])
    wanted = np.vstack([UTM + rng.random((500, 2)), points])
    data = fv.Scattered(points, (points - UTM) @ [2, -3])
    assert_allclose(data(*wanted.T), (wanted - UTM) @ [2, -3], atol=1e-12)


@pytest.mark.parametrize("offset", [0, UTM])
def test_the_straight_side_of_a_turned_grid_takes_its_neighbours(offset):
    i, j = np.mgrid[:30, :30].reshape(2, -1)
    data = fv.Scattered(offset + np.column_stack([i, j]) @ TURN, i**2)
    along = np.arange(29) + 0.5
    for side in (0, 29):
        wanted = offset + np.column_stack([along, np.full(29, side)]) @ TURN
        assert_allclose(data(*wanted.T), along**2 + 0.25, atol=1e-6)


@pytest.mark.parametrize(("method", "inside"), [("linear", 1.75), ("nearest", 1)])
def test_outside_the_hull(method, inside):
    with pytest.raises(fv.InputError, match=r"\(3, 2\) is outside the hull.*fill="):
        fv.Scattered(TRIANGLE, [1, 2, 3], method=method)([1, 3], [1, 2])
    for fill, outside in (("nearest", 2), (-5, -5)):
        data = fv.Scattered(TRIANGLE, [1, 2, 3], method=method, fill=fill)
        assert_allclose(data([1, 3], [1, 2]), [inside, outside], rtol=1e-15)


def test_points_on_a_line_serve_on_that_line():
    data = fv.Scattered(UTM + np.outer([0, 3, 1], TURN[0]), [0, 9, 1])
    assert_allclose(data(*(UTM + np.outer([0, 2, 3], TURN[0])).T), [0, 5, 9], atol=1e-8)
    with pytest.raises(fv.InputError, match="lie on one line"):
        data(*(UTM + TURN[0] + 0.01 * TURN[1]))
    assert fv.Scattered([(1, 2)], [7], fill="nearest")(5, 5) == 7


def test_duplicates(saved):
    assert len(fv.read_points(saved("0 0 1\n4 0 2\n0 0 1\n0 4 3")).values) == 3
    path = saved("0 0 1\n4 0 2\n0 0 2\n0 4 3")
    with pytest.raises(fv.InputError, match=r"line 3: the point \(0, 0\).*line 1.*duplicates="):
        fv.read_points(path)
    assert_array_equal(fv.read_points(path, duplicates="mean").values, [1.5, 2, 3])


def test_parameter_names_suit_both_dimensions():
    def on(points, function):
        points = np.array(points, dtype=float)
        return call(function, variables_of(function, points.shape[1], "bed"), points, "bed", t=0.5)

    profile, surface = fv.Scattered([4, 0, 1], [8, 0, 2]), fv.Scattered(TRIANGLE, [1, 2, 3])
    raster = fv.Raster([0, 2], [0, 2], [[0, 2], [4, 6]])
    assert on([[3]], profile) == on([[3, 99]], profile) == 6
    assert on([[1, 1]], surface) == 1.75
    assert on([[1, 1]], raster) == 3
    assert on([[1]], fv.TimeSeries([0, 1], [0, 4])) == 2
    for planar in (surface, raster):
        with pytest.raises(fv.InputError, match="1D"):
            on([[1]], planar)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1 2 3\n4 5 6", {}),
        ("Survey of the bay\n1 2 3\n4 5 6", {}),
        ("z,Y,X\n3,2,1\n6,5,4", {}),
        ("# y x z\n2 1 3\n5 4 6", {}),
        ("y x water depth\n2 1 3\n5 4 6", {}),
        ("y (m) x (m) z (m)\n2 1 3\n5 4 6", {}),
        ("well;Northing [m];Easting [m];top\nBH1;2;1;3\nBH2;5;4;6", {}),
        ("id,POINT_X,POINT_Y,top\n7,1,2,3\n8,4,5,6", {"column": "top"}),
        ("x,y,x velocity\n1,2,3\n4,5,6", {}),
        ("7 1 2 3\n8 4 5 6", {"x": 1, "y": 2, "column": 3}),
        ("x,y,z\n1,2,3\n9,9,-9999\n8,8,\n4,5,6", {"missing": -9999}),
    ],
)
def test_columns_are_found(saved, text, options):
    data = fv.read_points(saved(text), **options)
    assert_array_equal(data.points, [[1, 2], [4, 5]])
    assert_array_equal(data.values, [3, 6])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0 1\n2 5", {}),
        ("level,chainage\n1,0\n5,2", {}),
        ("x,y\n0,1\n2,5", {"column": "y"}),
        ("s,top,base\n0,9,1\n2,9,5", {"x": "s", "column": "base"}),
        ("x,top,base\n0,9,1\n2,9,5", {"x": "x", "column": "base"}),
    ],
)
def test_profiles(saved, text, options):
    assert fv.read_points(saved(text), **options)(1) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n4,5", "no column left for the values"),
        ("id,s,level\n1,2,3\n4,5,6", "not clear which"),
        ("7 1 2 3\n8 4 5 6", "not clear which"),
        ("water depth x y\n3 1 2\n6 4 5", "not clear which"),
        ("x,y,top,base\n1,2,3,0\n4,5,6,0", "'top', 'base'. Choose with column="),
        ("1,2,n/a\n4,5,n/a", "line 1.*missing"),
        ("1 2 (3)\n4 5 (6)", r"'\(3\)' is not a finite number"),
    ],
)
def test_unclear_columns_are_refused(saved, text, message):
    with pytest.raises(fv.InputError, match=message):
        fv.read_points(saved(text))
