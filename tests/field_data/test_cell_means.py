import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv
from fvkit.fields import cell_values

UTM = np.array([512345.0, 6123456.0])
X, Y = np.arange(0.5, 60), np.arange(0.5, 40)
COARSE = fv.rectangle((0, 60), (0, 40), (3, 2))
NOISE = np.random.default_rng(0).random((40, 60))


def means(value, mesh=COARSE):
    return cell_values(value, mesh, "bed", mean=True)


def skewed(origin):
    """A triangle, a quadrilateral that is not convex, and a pentagon."""
    points = [(0.3, 0.2), (30.7, 1.1), (12.2, 11.9), (1.4, 38.8), (59.1, 3.3), (55.5, 39), (33, 30)]
    return fv.Mesh(origin + np.array(points), [[0, 1, 2, 3], [1, 4, 5, 6, 2], [2, 6, 3]])


@pytest.mark.parametrize("origin", [np.zeros(2), UTM])
def test_pixels_count_by_the_area_that_shapely_finds(origin):
    mesh = skewed(origin)
    x, y = np.meshgrid(X, Y)
    pixels = shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5)
    cells = np.split(mesh.points[mesh.cell_vertices] - origin, mesh.cell_offsets[1:-1])
    areas = [shapely.area(shapely.intersection(pixels, shapely.Polygon(cell))) for cell in cells]
    raster = fv.Raster(origin[0] + X, origin[1] + Y, NOISE, method="nearest")
    assert_allclose(means(raster, mesh), [np.average(NOISE, weights=a) for a in areas], rtol=1e-11)


def test_planes_and_constants_are_exact():
    mesh = skewed(np.zeros(2))
    plane = fv.Raster(X, Y, 2 * X - 3 * Y[:, None])
    assert_allclose(means(plane, mesh), mesh.centroids @ [2, -3], rtol=1e-13)
    assert_array_equal(means(fv.Raster(X, Y, np.full((40, 60), 0.1)), mesh), 0.1)


def test_whole_pixels_give_block_means_in_any_coefficient():
    raster, blocks = fv.Raster(X, Y, NOISE), NOISE.reshape(2, 20, 3, 20).mean(axis=(1, 3))
    expected = blocks[tuple((COARSE.centroids // 20).astype(int).T[::-1])]
    assert_allclose(means(raster), expected, rtol=1e-13)
    assert_allclose(cell_values(raster, COARSE, "porosity"), expected, rtol=1e-13)


def test_zones_are_not_blended_in_a_material():
    zones = fv.Raster(X, Y, np.tile(np.where(X < 35, 1e-9, 1e-4), (40, 1)), method="nearest")
    assert set(cell_values(zones, COARSE, "conductivity")) == {1e-9, 1e-4}


@pytest.mark.parametrize("center", [23, 25, 28, 30, 33])
def test_a_narrow_bank_keeps_its_volume(center):
    heights = np.tile(3.0 * (abs(X - center) < 2), (40, 1))
    raster, volume = fv.Raster(X, Y, heights), heights.sum()
    grid = np.stack(np.meshgrid(X, Y), -1).reshape(-1, 2)
    points = fv.Scattered(grid, heights.ravel(), fill="nearest")
    for bed in (raster, points, fv.Scattered(X, heights[0], fill=0), lambda x, y: raster(x, y)):
        assert means(bed) @ COARSE.volumes == pytest.approx(volume, rel=0.01)
    channel = fv.interval(0, 60, 3)
    assert means(lambda x: raster(x, 5.0), channel).max() == pytest.approx(0.6, rel=0.01)


def test_a_hole_within_a_cell():
    values = np.ones((40, 60))
    values[0, :2] = np.nan
    with pytest.warns(fv.FvkitWarning, match="no data for 0.50% of the cell at"):
        assert_array_equal(means(fv.Raster(X, Y, values)), 1)
    assert means(fv.Raster(X, Y, values, fill=201)).max() == pytest.approx(2)
    holed = fv.Raster(X, Y, values)
    assert_array_equal(means(lambda x, y: 2 * holed(x, y)), 2)
    with pytest.raises(fv.InputError, match="on NODATA"):
        holed(0.5, 0.5)
