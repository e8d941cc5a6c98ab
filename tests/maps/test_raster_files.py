import pickle

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import fvkit as fv
from fvkit.fields import cell_values
from fvkit.io._gis import bands, raster_file

UTM, X, Y = "EPSG:32756", 382_000, 6_354_000
NORTH_UP = Affine(2, 0, X, 0, -2, Y + 80)
MESH = fv.rectangle((X + 21, X + 60), (Y + 21, Y + 55), (7, 5)).with_crs(UTM)


def plane(x, y):
    return 0.1 * (x - X) - 0.03 * (y - Y)


def sampled(transform, shape=(40, 50)):
    rows, columns = np.indices(shape) + 0.5
    a, b, c, d, e, f = transform[:6]
    return a * columns + b * rows + c, d * columns + e * rows + f


def save(path, values, transform=NORTH_UP, driver="GTiff", then=None, **options):
    values = np.reshape(values, (-1, *values.shape[-2:]))
    sizes = dict(zip(("count", "height", "width"), values.shape, strict=True))
    options = {"crs": UTM, "transform": transform, "dtype": values.dtype} | sizes | options
    with rasterio.open(path, "w", driver, **options) as dataset:
        dataset.write(values)
        if then:
            then(dataset)
    return path


def means(value, mesh=MESH):
    return cell_values(value, mesh, "bed", mean=True)


@pytest.fixture(params=["whole", "windowed"])
def reading(request, monkeypatch):
    if request.param == "windowed":
        monkeypatch.setattr(raster_file, "_READ_WHOLE", 0)
        monkeypatch.setattr(raster_file, "_TILE", 16)


@pytest.mark.parametrize(
    "transform",
    [
        NORTH_UP,
        Affine(2, 0, X, 0, 3, Y),
        Affine(-2, 0, X + 100, 0, -2, Y + 80),
        Affine(1.6, 1.2, X - 25, 1.2, -1.6, Y + 40),
        Affine(2, 0.3, X - 10, 0.1, 2, Y),
    ],
    ids=["north up", "south up", "mirrored", "rotated", "sheared"],
)
def test_a_plane_is_exact_on_any_grid(transform, reading, tmp_path):
    raster = fv.read_raster(save(tmp_path / "a.tif", plane(*sampled(transform)), transform))
    assert raster.crs == UTM and isinstance(raster, fv.Raster)
    assert_allclose(raster(*MESH.points.T), plane(*MESH.points.T), atol=1e-8)
    assert_allclose(means(pickle.loads(pickle.dumps(raster))), plane(*MESH.centroids.T), atol=1e-8)
    cells = fv.Mesh.from_raster(raster)
    assert_allclose(cells.cell_data["value"], plane(*cells.centroids.T), atol=1e-8)
    assert_allclose(cells.volumes, abs(transform.determinant), rtol=1e-8)


def test_data_in_another_system_is_transformed(reading, tmp_path):
    to_utm = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform
    west, north = to_utm(X, Y + 80, direction="INVERSE")
    transform = Affine(2e-5, 0, west, 0, -2e-5, north)
    values = plane(*to_utm(*sampled(transform)))
    raster = fv.read_raster(save(tmp_path / "a.tif", values, transform, crs="EPSG:4326"))
    exact = plane(*MESH.centroids.T)
    for value in raster, lambda x, y: raster(x, y) + 0:
        assert_allclose(means(value), exact, atol=1e-5)
    high = MESH.with_cell_group("high", lambda x, y: raster(x, y) > 3).cell_groups["high"]
    assert_array_equal(high, np.flatnonzero(exact > 3))
    with pytest.raises(fv.InputError, match="outside the raster, which covers x = 151.*in WGS 84"):
        means(raster, MESH.with_crs(None))
    with pytest.warns(fv.FvkitWarning, match="misses the whole mesh"):
        means(fv.read_raster(tmp_path / "a.tif", fill=0), MESH.with_crs(None))


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from(["linear", "nearest"]), st.sampled_from(["nearest", 3]))
def test_windows_give_what_the_whole_raster_does(tmp_path_factory, seed, method, fill):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((40, 50)) < 0.1, np.nan, rng.random((40, 50)))
    values[10:30, 15:40] = np.nan
    path = save(tmp_path_factory.mktemp("windows") / "a.tif", values)
    whole = fv.read_raster(path, method=method, fill=fill)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(raster_file, "_READ_WHOLE", 0)
        patch.setattr(raster_file, "_TILE", 16)
        patch.setattr(raster_file, "_SEARCH_MARGINS", (2, 64))
        windowed = fv.read_raster(path, method=method, fill=fill)
        x, y = rng.uniform((X + 1, Y + 1), (X + 99, Y + 79), (200, 2)).T
        assert_allclose(windowed(x, y), whole(x, y), atol=1e-9)
        mesh = fv.rectangle((X - 3, X + 91), (Y + 1, Y + 77), (2, 3))
        assert_allclose(means(windowed, mesh), means(whole, mesh), atol=1e-9)


def test_only_the_window_under_the_mesh_is_read(tmp_path, monkeypatch):
    sizes = {"width": 100_000, "height": 100_000, "count": 1, "dtype": "float32"}
    options = {"transform": NORTH_UP, "tiled": True, "sparse_ok": True, "bigtiff": "yes"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", **sizes, **options) as dataset:
        dataset.write(plane(*sampled(NORTH_UP)), 1, window=((0, 40), (0, 50)))
    monkeypatch.setattr(bands, "MAX_PIXELS", 1000)
    raster = fv.read_raster(tmp_path / "a.tif")
    assert_allclose(means(raster), plane(*MESH.centroids.T), atol=1e-6)
    with pytest.raises(fv.InputError, match="10,000,000,000 pixels are too many"):
        fv.Mesh.from_raster(raster)
    save(tmp_path / "a.tif", np.ones((2, 2)))
    with pytest.raises(fv.InputError, match="has changed"):
        means(raster)


def test_bands_masks_and_scales(reading, tmp_path):
    stored = np.array([[[1, 2, 3], [4, 5, 6]], [[10, -1, 30], [40, 50, 77]]], np.int16)

    def describe(dataset):
        dataset.scales, dataset.offsets, dataset.descriptions = (1, 0.1), (0, 100), ("a", "top")
        dataset.write_mask(np.array([[1, 1, 1], [0, 1, 1]], bool))

    path = save(tmp_path / "a.tif", stored, nodata=-1, then=describe)
    for band in 2, "top":
        values = fv.read_raster(path, band=band, nodata=77).values
        assert_allclose(values, [[np.nan, 105, np.nan], [101, np.nan, 103]])
    for band, message in [(None, "has 2 bands"), (3, "no band 3"), ("tpo", "Did you mean 'top'")]:
        with pytest.raises(fv.InputError, match=message):
            fv.read_raster(path, band=band)


@pytest.mark.parametrize(
    ("name", "driver"),
    [("a.img", "HFA"), ("a.flt", "EHdr"), ("a.grd", "GSAG"), ("a.asc", "AAIGrid"), ("a", "GTiff")],
)
def test_other_formats(name, driver, tmp_path):
    path = save(tmp_path / name, plane(*sampled(NORTH_UP)).astype("f4"), driver=driver)
    raster = fv.read_raster(path)
    assert_allclose(means(raster), plane(*MESH.centroids.T), atol=1e-5)
    assert raster.crs.to_epsg() == 32756


def test_a_grid_in_netcdf_or_xarray(tmp_path):
    x, y = sampled(NORTH_UP)
    axes = {"x": ("x", x[0], {"axis": "X"}), "y": ("y", y[:, 0], {"axis": "Y"})}
    array = xr.DataArray(plane(x, y), axes, ("y", "x"))
    xr.Dataset({"bed": array, "other": -array}).to_netcdf(tmp_path / "a.nc")
    from_file = fv.read_raster(tmp_path / "a.nc", band="bed")
    for value in array, array.T, array.expand_dims("band"), fv.Raster.from_xarray(array), from_file:
        assert_allclose(means(value), plane(*MESH.centroids.T), atol=1e-8)
    with pytest.raises(fv.InputError, match="several arrays.*'bed', 'other'"):
        fv.read_raster(tmp_path / "a.nc")
    with pytest.raises(fv.InputError, match="also varies along 'time'"):
        means(array.expand_dims(time=2))


def test_a_prj_file_of_keywords(tmp_path):
    (tmp_path / "a.asc").write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n5\n")
    keywords = "Projection UTM\nZone 56\nDatum WGS84\nUnits METERS\nYshift 10000000\nParameters\n"
    (tmp_path / "a.prj").write_text(keywords)
    assert fv.read_raster(tmp_path / "a.asc").crs.to_epsg() == 32756
    assert fv.read_raster(tmp_path / "a.asc", crs=28356).crs.to_epsg() == 28356


def test_a_mesh_of_the_valid_cells():
    raster = fv.Raster([5, 15, 25], [15, 5], [[1, 2, np.nan], [4, np.nan, 6]], crs=UTM)
    mesh = fv.Mesh.from_raster(raster)
    assert mesh.centroids.tolist() == [[5, 15], [15, 15], [5, 5], [25, 5]] and mesh.crs == UTM
    assert means(raster, mesh).tolist() == mesh.cell_data["value"].tolist() == [1, 2, 4, 6]
    sizes = {name: len(faces) for name, faces in mesh.face_groups.items()}
    assert sizes == {"left": 2, "right": 1, "bottom": 2, "top": 2, "nodata": 5}


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_damaged_and_incomplete_files(reading, tmp_path):
    values = plane(*sampled(NORTH_UP))
    whole = save(tmp_path / "a.tif", values, compress="deflate").read_bytes()
    for size in 6, 100, len(whole) // 2, len(whole) - 9:
        (tmp_path / "a.tif").write_bytes(whole[:size])
        with pytest.raises(fv.InputError, match="cut short"):
            fv.read_raster(tmp_path / "a.tif")
    path = save(tmp_path / "b.flt", values.astype("f4"), driver="EHdr")
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(fv.InputError, match="cut short"):
        fv.read_raster(path)
    (tmp_path / "b.hdr").unlink()
    with pytest.raises(fv.InputError, match=r"\.hdr file, must lie beside it"):
        fv.read_raster(path)
    with pytest.raises(fv.InputError, match="does not say where it is.*tfw"):
        fv.read_raster(save(tmp_path / "c.tif", values, None))
    (tmp_path / "c.tfw").write_text(f"2\n0\n0\n-2\n{X + 1}\n{Y + 79}\n")
    assert_allclose(means(fv.read_raster(tmp_path / "c.tif")), plane(*MESH.centroids.T), atol=1e-8)


def test_no_raster_leads_to_the_network(address, tmp_path):
    virtual = (
        '<VRTDataset rasterXSize="2" rasterYSize="2"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{address}/a.tif</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    (tmp_path / "virtual.tif").write_text(virtual)
    (tmp_path / "masked.tif.msk").write_text(virtual)
    save(tmp_path / "other.tif", np.ones((2, 2))).rename(tmp_path / "masked.tif")

    def point(dataset):
        dataset.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=f"{address}/a.tif")

    save(tmp_path / "pointing.tif", np.ones((2, 2)), then=point)
    files = [tmp_path / f"{name}.tif" for name in ("virtual", "masked", "pointing")]
    for path in f"{address}/a.tif", f"/vsicurl/{address}/a.tif", *files:
        with pytest.raises(fv.InputError, match="fetches nothing|may point to any address"):
            fv.read_raster(path)
