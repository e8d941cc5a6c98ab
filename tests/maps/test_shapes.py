import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from shapely import Polygon, box

import fvkit as fv
from fvkit.fields import cell_values

UTM, X, Y = "EPSG:32756", 382_000, 6_354_000
MESH = fv.rectangle((X, X + 40), (Y, Y + 10), (4, 1)).with_crs(UTM)
PLOTS = [box(X, Y, X + 20, Y + 10), box(X + 20, Y, X + 30, Y + 10)]
NAMES = ["forêt", "=1+1"]


def save(path, shapes=PLOTS, **options):
    columns = [np.array(NAMES, object)[: len(shapes)], np.array([0.1, 0.02])[: len(shapes)]]
    binary = shapely.to_wkb(np.array(shapes, object))
    pyogrio.raw.write(
        path, binary, columns, ["use", "n"], crs=UTM, geometry_type="Polygon", **options
    )
    return path


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "zip"])
def test_a_layer_is_read_with_its_attributes(suffix, tmp_path):
    (folder := tmp_path / "a b").mkdir()
    if suffix == "zip":
        save(folder / "plots.shp")
        path = shutil.make_archive(tmp_path / "plots", "zip", tmp_path, "a b")
    else:
        path = save(folder / f"plots.{suffix}")
    shapes = fv.read_shapes(path)
    assert shapes.crs == UTM and sorted(shapes["use"]) == sorted(NAMES)
    assert shapes.by("use")["forêt"].geometry[0].equals(PLOTS[0])
    values = cell_values(shapes.coefficient("n", fill=0.5), MESH, "n")
    assert values.tolist() == [0.1, 0.1, 0.02, 0.5]


def test_shapes_in_another_system_are_transformed(tmp_path):
    shapes = fv.read_shapes(save(tmp_path / "a.gpkg")).to_crs(4326)
    expected = pyproj.Transformer.from_crs(UTM, 4326).transform(X + 20, Y)
    assert_allclose(shapes.points[0], expected[::-1], rtol=1e-14)
    assert MESH.with_cell_group("a", shapes[shapes["n"] > 0.05]).cell_groups["a"].tolist() == [0, 1]
    classes = shapes.coefficient("use", {"forêt": 1, "=1+1": 2}, fill="nearest")
    assert_allclose(cell_values(classes, MESH, "n", mean=True), [1, 1, 2, 2])
    with pytest.raises(fv.InputError, match="in none of the polygons"):
        cell_values(shapes.coefficient("n"), MESH, "n")
    with pytest.raises(fv.InputError, match="'forêt', not a number"):
        shapes.coefficient("use")
    with pytest.raises(fv.InputError, match="misses the mesh.*with_crs"):
        MESH.with_crs(None).with_cell_group("a", shapes)
    with pytest.raises(fv.MeshError, match='in degrees.*crs="EPSG:32756"'):
        fv.polygon(shapes, 5)
    corners = fv.Shapes(shapely.points(MESH.points), {"z": MESH.points[:, 0] - X}, crs=UTM)
    heights = corners.to_crs(4326).coefficient("z")
    assert_allclose(cell_values(heights, MESH, "z"), [5, 15, 25, 35], atol=1e-4)


@pytest.mark.slow
def test_a_weir_and_a_section_may_be_shapes_in_another_system():
    line = [(X + 21, Y - 1), (X + 21, Y + 11)]
    found = []
    for where in line, fv.Shapes([shapely.LineString(line)], crs=UTM).to_crs(4326):
        weir = {"levee": fv.Weir(where, crest=0.5)}
        model = fv.ShallowWater(MESH, depth=[1, 1, 0, 0], boundary=fv.Wall(), structures=weir)
        found.append(model.run(0.01, sections={"a": where}).probes["a"]["discharge"][-1])
    assert found[0] > 1 and found[1] == pytest.approx(found[0], rel=1e-6)


def test_a_geodataframe_serves_as_shapes():
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame({"use": NAMES}, geometry=PLOTS, crs=UTM).to_crs(28356)
    pond = geopandas.GeoSeries([box(X + 2, Y + 2, X + 6, Y + 6)], crs=UTM).to_crs(4326)
    mesh = fv.polygon(frame, 5, holes=pond, regions=fv.Shapes(frame).by("use"))
    areas = [mesh.volumes[mesh.cell_groups[name]].sum() for name in NAMES]
    assert_allclose(areas, [184, 100], rtol=1e-6)
    assert mesh.crs == frame.crs
    with pytest.raises(fv.InputError, match="is empty"):
        mesh.with_cell_group("a", frame[:0])


def test_a_mesh_keeps_its_system(tmp_path):
    mesh = MESH.with_cell_group("a", [1])
    degrees = mesh.to_crs(4326)
    with pytest.warns(fv.FvkitWarning, match=r'in degrees.*to_crs\("EPSG:32756"\)'):
        fv.Darcy(degrees, 1, boundary=fv.Dirichlet(0))
    with pytest.warns(fv.FvkitWarning, match="lengths 1.19 times"):  # the secant of the latitude
        fv.Darcy(mesh.to_crs(3857), 1, boundary=fv.Dirichlet(0))
    back = degrees.to_crs(UTM)
    assert_allclose(back.points, mesh.points, atol=1e-7, rtol=0)
    assert_array_equal(back.face_groups["top"], mesh.face_groups["top"])
    flow = fv.Darcy(back, 1, boundary=fv.Dirichlet(0)).solve()
    derived = [back.refined(), back.voronoi(), back.with_face_group("b", [0])]
    for suffix in "vtu", "pvtu", "nc":
        flow.write(tmp_path / f"a.{suffix}")
        derived.append(fv.read_results(tmp_path / f"a.{suffix}")[0].mesh)
    assert all(each.crs == UTM and "a" in each.cell_groups for each in derived)
    with pytest.raises(fv.InputError, match="State the one that it is in"):
        mesh.with_crs(None).to_crs(UTM)


def test_geojson_as_people_write_it(tmp_path):
    text = json.dumps(PLOTS[0].__geo_interface__)
    for encoding in "utf-8-sig", "utf-16":
        (tmp_path / "a.json").write_text(text, encoding)
        shapes = fv.read_shapes(tmp_path / "a.json")
        assert shapes.crs is None and shapes.geometry[0].equals(PLOTS[0])


def test_bad_layers_are_refused(tmp_path):
    def refused(path, message, **options):
        with pytest.raises(fv.InputError, match=message):
            fv.read_shapes(path, **options)

    for suffix in ".shx", ".dbf":
        save(tmp_path / "a.shp").with_suffix(suffix).unlink()
        refused(tmp_path / "a.shp", f"needs a{suffix} beside it")
    for name in "b.shp", "c.dbf", "d.gpkg", "e.geojson":
        save(tmp_path / name.replace("dbf", "shp"))
        (tmp_path / name).write_bytes(
            (whole := (tmp_path / name).read_bytes())[: len(whole) * 9 // 10]
        )
        refused(tmp_path / name, "cut short")
    refused(save(tmp_path / "empty.gpkg", []), "layer 'empty' is empty")
    misspelt = save(tmp_path / "f.geojson")
    misspelt.write_text(misspelt.read_text("utf-8").replace("Polygon", "Poligon", 1), "utf-8")
    refused(misspelt, "feature 0 needs a geometry whose type")
    bow = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    refused(save(tmp_path / "bow.gpkg", [PLOTS[0], bow]), r"Feature 1 .*intersection at \(1, 1\)")
    save(save(tmp_path / "two.gpkg", layer="roads"), PLOTS[:1], layer="houses")
    refused(tmp_path / "two.gpkg", "several layers.*'roads', 'houses'")
    refused(tmp_path / "two.gpkg", "Did you mean 'houses'", layer="house")
    assert len(fv.read_shapes(tmp_path / "two.gpkg", "houses")) == 1


def test_no_layer_leads_to_the_network(address, tmp_path):
    source = f"<SrcDataSource>{address}/a.geojson</SrcDataSource>"
    virtual = f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    link = {"crs": {"type": "link", "properties": {"href": address}}}
    (tmp_path / "a.shp").write_text(virtual)
    (tmp_path / "b.geojson").write_text(json.dumps(PLOTS[0].__geo_interface__ | link))
    for path in f"{address}/a.geojson", tmp_path / "a.shp", tmp_path / "b.geojson":
        with pytest.raises(fv.InputError, match="fetches nothing"):
            fv.read_shapes(path)
    with pytest.raises(fv.InputError, match="fetches nothing"):
        fv.read_mesh(f"{address}/a.nc")


def test_labelled_series_are_data_in_time():
    dates = pd.date_range("2007-06-08", periods=3, freq="h", tz="Australia/Sydney")
    rates = pd.Series([0, 2, 1], dates)
    seconds = pd.Series([0, 2, 1], pd.Index([0, 3600, 7200], name="t"))
    mesh = fv.interval(0, 1, 3)
    for series in (
        rates,
        seconds,
        xr.DataArray(rates.tz_localize(None)),
        rates.set_axis(dates - dates[0]),
    ):
        well = fv.Well(0.5, rate=series, name="well")
        model = fv.Diffusion(mesh, 1, source=series, wells=[well], initial=0, boundary=fv.NoFlow())
        budget = model.run(until=7200, dt=3600).budget
        assert_allclose([budget["source"], budget["well"]], 9000)
    with pytest.warns(fv.FvkitWarning, match="t = 0 at different dates"):
        fv.Diffusion(mesh, 1, source=rates[1:], initial=0, boundary=fv.Dirichlet(rates)).run(
            1, dt=1
        )
    assert cell_values(pd.Series([1, 2, 3]), mesh, "values").tolist() == [1, 2, 3]
    assert fv.TimeSeries.from_pandas(rates, "2007-06-07 23:00").times[0] == 3600
    with pytest.raises(fv.InputError, match="no value at 2007-06-08 01:00"):
        fv.TimeSeries.from_pandas(rates.where(rates < 2))


def test_without_the_extra_the_error_says_what_to_install(tmp_path):
    save(tmp_path / "a.gpkg")
    (tmp_path / "a.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n5\n")
    (tmp_path / "a.prj").write_text(MESH.crs.to_wkt(), encoding="utf-8")
    program = """if True:
        import sys
        sys.modules |= dict.fromkeys("netCDF4 pandas pyogrio pyproj rasterio xarray".split())
        import fvkit as fv
        raster = fv.read_raster(sys.argv[1] + "/a.asc")
        assert raster.crs is None and raster(0.5, 0.5) == 5 and fv.State
        fv.read_shapes(sys.argv[1] + "/a.gpkg")
    """
    child = subprocess.run(
        [sys.executable, "-c", program, tmp_path], capture_output=True, text=True
    )
    assert "read_shapes needs pyogrio" in child.stderr and "extra [gis]" in child.stderr
