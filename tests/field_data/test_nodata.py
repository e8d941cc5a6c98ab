import numpy as np
import pytest

import fvkit as fv

GRID = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value {}\n{} 2\n3 4\n"
MESH = fv.rectangle((0, 3), (0, 3), (3, 3))
FILLS = [np.finfo("f4").min, -3.4e38, 9.96921e36, 1.70141e38, -1e30, np.finfo("f8").min]


@pytest.mark.parametrize("code", [-99.99, -999, -999.9, -9999, -32767, -999999, 65535, 999999999])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_usual_codes_are_noticed_and_can_be_dropped(saved, code, precision):
    cell = float(precision(code))
    for read, text, option in [
        (fv.read_series, f"t,h\n0,{cell}\n1,2\n2,3\n3,4", "missing"),
        (fv.read_points, f"x,y,z\n0,0,{cell}\n1,0,2\n0,1,3\n1,1,4", "missing"),
        (fv.read_raster, GRID.format(-1, cell), "nodata"),
    ]:
        with pytest.warns(fv.FvkitWarning, match=f"{option}="):
            read(saved(text))
        assert np.nansum(read(saved(text), **{option: [-5, code]}).values) == 9
    assert np.nansum(fv.read_raster(saved(GRID.format(code, cell))).values) == 9


def test_a_code_stands_out_in_the_deep_sea_but_a_true_value_passes():
    with pytest.warns(fv.FvkitWarning, match="-9999"):
        fv.Scattered([0, 1, 2], [-9999, -6000, -5000])
    assert fv.Scattered([0, 1, 2], [-99, -97, -60])(0) == -99


@pytest.mark.parametrize("fill", FILLS)
def test_a_fill_value_is_refused_wherever_it_comes_from(saved, fill):
    values = np.r_[fill, np.ones(8)]
    for build in [
        lambda: fv.read_series(saved(f"0 1\n1 {fill}\n2 3")),
        lambda: fv.read_points(saved(f"0 0 1\n1 0 {fill}\n0 1 3")),
        lambda: fv.read_raster(saved(GRID.format(-9999, fill))),
        lambda: fv.Raster([0, 1, 2], [0, 1, 2], values.reshape(3, 3)),
        lambda: fv.Scattered(MESH.centroids, values),
        lambda: fv.Darcy(MESH, 1.0, source=values, boundary=fv.Dirichlet(0)),
        lambda: fv.ShallowWater(MESH, bed=float(fill), depth=1, boundary=fv.Wall()),
        lambda: fv.ShallowWater(MESH, surface=values, boundary=fv.Wall()),
        lambda: fv.ShallowWater(MESH, bed=lambda x: (x < 1) * fill, depth=1, boundary=fv.Wall()),
    ]:
        with pytest.raises(fv.InputError, match="absurd|must be a finite number below"):
            build()


def test_a_huge_number_that_is_meant_passes():
    sides = {"left": fv.Robin(1e30, 1), "right": fv.Robin(1, 0), "*": fv.Neumann(0)}
    flow = fv.Darcy(MESH, 1.0, boundary=sides).solve()
    np.testing.assert_allclose(flow.head, 1 - MESH.centroids[:, 0] / 4)
