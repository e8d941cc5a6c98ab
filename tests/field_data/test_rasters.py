import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv

HEADER = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 2\nNODATA_value -1\n"
BODY = "1.5 2 3\n4 5 6.25\n"
GRID = HEADER + BODY


@pytest.mark.parametrize(
    "text",
    [
        GRID,
        GRID.upper(),
        "Bed, 2024\n\n# metres\n" + GRID.replace("\n", " \n\n"),
        GRID.replace("xllcorner 10", "xllcenter 11").replace("yllcorner 20", "yllcentre 21"),
        GRID.replace("cellsize 2", "dx 2\ndy 2"),
        GRID.replace(".", ","),
        GRID.replace(" ", ","),
        GRID.replace(" ", ", "),
        GRID.replace(" ", ";").replace(".", ","),
        GRID.replace(" ", "\t"),
        GRID.replace("-1", "nan"),
        HEADER + "1.5 2 3 4\n5 6.25",
        HEADER + "1.5D0 2 3 4 5 6.25",
    ],
)
def test_every_spelling_gives_the_same_grid(saved, text):
    raster = fv.read_raster(saved(text))
    assert_array_equal(raster.x, [11, 13, 15])
    assert_array_equal(raster.y, [21, 23])
    assert_array_equal(raster.values, [[4, 5, 6.25], [1.5, 2, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n4 5 6\n", "no ncols line.*read_points"),
        (HEADER, "no values"),
        (HEADER + "1 2 3\n", "3 values, but its header promises 2 rows of 3"),
        (HEADER + "1 2\n3 4 5 6\n", "line 7 has 2 values"),
        (HEADER + "1 2\n3 4\n5 6\n", "Swap them"),
        (HEADER + "1 2 3\n4 x5 6\n", "line 8: 'x5'"),
        (HEADER + "1 2 3\n4 inf 6\n", "line 8: 'inf'"),
        (HEADER + "1 2,500 3\n4 5 6\n", "line 7: '2,500' could be 2.500 or 2500"),
        (HEADER + "-1 -1 -1\n-1 -1 -1\n", "no data in any cell"),
        (GRID.replace("nrows 2", "nrows 1000000000000"), "promises 1,000,000,000,000 rows"),
        (GRID.replace("cellsize 2", "cellsize 0"), "line 5: cellsize must be greater than 0"),
        (GRID.replace("NODATA_value", "NODATA_valeu"), "line 6"),
        (GRID.replace("cellsize 2", "cellsize 100 200"), "one size or two.*dx and dy"),
        ("xllcenter 1\n" + GRID, "both xllcorner and xllcenter"),
    ],
)
def test_damaged_grids_are_refused(saved, text, message):
    with pytest.raises(fv.InputError, match=message):
        fv.read_raster(saved(text))


def test_bilinear_functions_are_exact_at_map_coordinates():
    def bed(x, y):
        return 3 + (x - 5e5) * (y - 6e6) - 2 * (x - 5e5)

    x, y = 5e5 + np.array([0, 1, 3, 7.5]), 6e6 + np.array([4, 2, 0])
    raster = fv.Raster(x, y, bed(x, y[:, None]))
    px, py = (np.random.default_rng(0).random((200, 2)) * [7.5, 4] + [5e5, 6e6]).T
    assert_allclose(raster(px, py), bed(px, py), atol=1e-13)


def test_the_rim_is_flat_and_ends_at_the_cell_edges(saved):
    raster = fv.read_raster(saved(GRID))
    assert_array_equal(raster([10 - 1e-12, 16, 12], [20, 24, 24]), [4, 3, 1.75])
    with pytest.raises(fv.InputError, match=r"\(9.9, 21\) is outside.*x = 10 to 16.*fill="):
        raster(9.9, 21)
    assert fv.read_raster(saved(GRID), fill=0)(9.9, 21) == 0
    assert fv.read_raster(saved(GRID), fill="nearest")(-50, 21) == 4


@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_nodata_matters_only_on_its_own_cell(saved, method):
    path = saved(HEADER + "7 -1 9\n7 -1 9\n")
    raster = fv.read_raster(path, method=method)
    assert_allclose(raster([11, 11.9, 12, 14, 15], 22), [7, 7, 7, 9, 9], rtol=1e-15)
    with pytest.raises(fv.InputError, match=r"\(12.1, 22\) is on NODATA.*fill="):
        raster(12.1, 22)
    assert fv.read_raster(path, method=method, fill=2)(12.1, 22) == 2
    filled = fv.read_raster(path, method=method, fill="nearest")
    assert_array_equal(filled([12.1, 13.9, 13.1], [22, 22, 99]), [7, 9, 9])


def test_nearest_keeps_zone_numbers(saved):
    zones = fv.read_raster(saved(HEADER + "1 2 3\n4 5 6\n"), method="nearest")
    assert_array_equal(zones([[11.9, 12.1]], [[22.1], [21.9]]), [[1, 2], [4, 5]])


def test_nodata_codes(saved):
    single = HEADER.replace("-1", "-3.4028235e38") + "1 2 3\n4 5 -3.40282346638529e+38\n"
    assert np.isnan(fv.read_raster(saved(single)).values[0, 2])
    undeclared = saved(HEADER + "1 2 3\n4 5 -999\n")
    with pytest.warns(fv.FvkitWarning, match="nodata=-999"):
        fv.read_raster(undeclared)
    assert np.isnan(fv.read_raster(undeclared, nodata=-999).values[0, 2])


def test_a_single_row_keeps_its_width(saved):
    raster = fv.read_raster(saved(HEADER.replace("nrows 2", "nrows 1") + "1 2 3"), fill=0)
    assert_array_equal(raster(12, [19.9, 20, 22, 22.1]), [0, 1.5, 1.5, 0])


def test_a_transposed_array_is_refused():
    with pytest.raises(fv.InputError, match=r"shape \(2, 3\)"):
        fv.Raster([0, 1, 2], [0, 1], np.zeros((3, 2)))


def test_monai_bed(public_data):
    path = public_data / "monai/Benchmark_2_Bathymetry.asc"
    bed = fv.read_raster(path, anchor="center")
    x, y = 0.014 * np.arange(393), 0.014 * np.arange(244)[::-1, None]
    assert_allclose(bed(x, y), np.loadtxt(path, skiprows=6), atol=1e-13)
