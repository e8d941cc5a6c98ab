import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv
from fvkit._results.inundation import Inundation

UTM, X, Y = "EPSG:32756", 382_000, 6_354_000
CORNERS = np.array([(0, 0), (4, 0), (8, 0), (0, 4), (4, 4)]) + np.array([X, Y])
NAME = '=a "b"/é'
MESH = fv.Mesh(CORNERS, [[0, 1, 4, 3], [1, 2, 4]], {NAME: [1]}, {NAME: [[0, 3]]}, crs=UTM)
MODEL = fv.Diffusion(MESH, 1, initial=[1, 0], boundary={NAME: fv.Dirichlet(2), "*": fv.NoFlow()})


def state_of(**fields):
    state = MODEL.run(until=0)
    return replace(state, fields={name: np.array(values, float) for name, values in fields.items()})


def test_geotiff_has_no_data_outside_and_on_dry_land(tmp_path):
    flood = state_of(depth=[2, 0], max_depth=[3, 1], bed=[5, 6], velocity=[[1, -1], [0, 0]])
    flood = Inundation(**vars(flood))
    flood.write(tmp_path / "a.tif", ["depth", "max_depth", "bed", "velocity"], cell_size=1)
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert dataset.crs == UTM and dataset.bounds == (X, Y, X + 8, Y + 4)
        assert dataset.descriptions == ("depth", "max_depth", "bed", "velocity_x", "velocity_y")
        places = [(X + 1.5, Y + 3.5), (X + 5.5, Y + 0.5), (X + 7.5, Y + 3.5)]
        values = [row.tolist() for row in dataset.sample(places, masked=True)]
    assert values == [[2, 3, 5, 1, -1], [None, 1, 6, None, None], [None] * 5]
    with pytest.raises(fv.InputError, match="the limit is"):
        flood.write(tmp_path / "a.tif", cell_size=1e-5)
    assert fv.read_raster(tmp_path / "a.tif", band="bed")(X + 1, Y + 1) == 5
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_a_raster_comes_back_from_its_mesh(tmp_path):
    raster = fv.Raster([5.5, 15.5, 25.5], [15, 5], [[1, -9999, np.nan], [-9900, -10_500, 6]])
    mesh = fv.Mesh.from_raster(raster)
    replace(state_of(u=mesh.cell_data["value"]), mesh=mesh).write(tmp_path / "a.tif")
    back = fv.read_raster(tmp_path / "a.tif")
    assert_array_equal(back.values, raster.values)
    assert_allclose([*back.x, *back.y], [*raster.x, *raster.y])


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_cells_become_polygons(suffix, tmp_path):
    state_of(fid=[0.5, 0.5], u=[1 / 3, np.inf], U=[3, 4]).write(tmp_path / f"cells.{suffix}")
    about, _, binary, columns = pyogrio.raw.read(tmp_path / f"cells.{suffix}")
    assert about["crs"] == UTM and [*about["fields"]] == ["fid_", "u", "U_", f"group:{NAME}"]
    assert_allclose(columns, [[0.5, 0.5], [1 / 3, np.nan], [3, 4], [0, 1]], rtol=1e-14)
    assert_allclose(
        shapely.get_coordinates(shapely.centroid(shapely.from_wkb(binary))), MESH.centroids
    )


@pytest.mark.slow
def test_xugrid_opens_a_series_and_a_dataset(tmp_path):
    xugrid = pytest.importorskip("xugrid")
    last = MODEL.run(until=2, every=1, output=tmp_path / "run.nc")
    with xugrid.open_dataset(tmp_path / "run.nc") as series:
        assert (np.diff(series["time"]) == np.timedelta64(1, "s")).all()
        for data in series["u"][-1], xugrid.UgridDataset(last.to_xarray())["u"]:
            assert_array_equal(data, last.u)
            assert_allclose(data.grid.area, [16, 8])
            assert_allclose(data.grid.centroids, MESH.centroids, rtol=1e-14)
            assert data.grid.crs == UTM


def test_a_series_resumes_and_reads_back(tmp_path):
    path, options = tmp_path / "run.nc", {"dt": 0.5, "every": 1}
    whole = list(MODEL.evolve(4, **options))
    MODEL.run(2, output=path, checkpoint=tmp_path / "kept", **options)
    MODEL.run(3.5, output=path, start=tmp_path / "kept", **options)
    MODEL.run(4, output=path, start=tmp_path / "kept", **options)
    results = fv.read_results(path)
    assert results.times.tolist() == [0, 1, 2, 3, 4]
    for read, made in zip(results, whole, strict=True):
        assert_array_equal(read.u, made.u)
        assert_array_equal(read.points, made.points)
        assert dict(read.budget) == dict(made.budget) and read.steps == made.steps
    assert_allclose(MODEL.run(4, start=results.at(2), **options).u, whole[-1].u)
    for mesh in results[0].mesh, fv.read_mesh(path):
        assert_array_equal(mesh.face_groups[NAME], MESH.face_groups[NAME])
        assert mesh.cell_groups[NAME].tolist() == [1] and mesh.crs == UTM

    wells = [fv.Well((X + 1, Y + 1), rate=1, name=f"well {k:0100}") for k in range(20)]
    replace(MODEL, wells=wells).run(5, output=path, start=whole[-1], **options)
    assert [len(state.budget) for state in fv.read_results(path)] == [4] * 5 + [24]
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(fv.InputError, match="cut short"):
        fv.read_results(path)


def test_fields_keep_their_names(tmp_path):
    state = state_of(**{"time": [1, 2], "a/b é": [3, 4], "v": [[1, 2], [3, 4]], "v_x": [5, np.inf]})
    state.write(tmp_path / "a.nc")
    np.testing.assert_equal(dict(fv.read_results(tmp_path / "a.nc")[0].fields), state.fields)


@pytest.mark.slow
def test_frames_outlast_a_kill(tmp_path):
    program = """if True:
        import sys, fvkit as fv
        mesh = fv.rectangle((0, 1), (0, 1), (100, 100))
        model = fv.Diffusion(mesh, 1, source=1, initial=0, boundary=fv.NoFlow())
        for state in model.evolve(2000, dt=1, every=1, output=sys.argv[1]):
            print(state.t, flush=True)
    """
    command = [sys.executable, "-c", program, tmp_path / "run.nc"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        for _ in range(10):
            child.stdout.readline()
        time.sleep(0.013)
        child.kill()
    results = fv.read_results(tmp_path / "run.nc")
    assert child.returncode == -signal.SIGKILL and len(results) >= 10
    for t, state in enumerate(results):
        assert_allclose(state.u, t, rtol=1e-6)


def test_tables_and_labelled_arrays():
    states = list(MODEL.evolve(2, dt=0.5, every=1, probes={"gauge": (X + 1, Y + 1)}))
    last = states[-1]
    assert_array_equal(last.probes.to_dataframe()["u:gauge"], last.probes["gauge"]["u"])
    assert fv.budget_table(states).loc[2, f"inflow:{NAME}"] == last.budget[NAME]
    assert last.budget.to_dataframe()["storage"].item() == last.budget.storage
    assert_array_equal(last.to_dataframe(), np.column_stack([last.points, last.u]))
    assert_array_equal(last.to_xarray()["u"], last.u)


def test_a_line_is_no_map(tmp_path):
    model = fv.Diffusion(fv.interval(0, 1, 2), 1, initial=1, boundary=fv.NoFlow())
    assert model.run(0).to_xarray()["x"].values.tolist() == [0.25, 0.75]
    with pytest.raises(fv.InputError, match="needs a 2D mesh"):
        model.run(1, output=tmp_path / "a.nc")
    with pytest.raises(fv.InputError, match="needs a 2D mesh"):
        model.run(0).write(tmp_path / "a.tif")
