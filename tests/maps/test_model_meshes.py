"""One mesh, of a square and two triangles, as river and coastal models write it."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fvkit as fv

POINTS = np.array([(0, 0), (10, 0), (20, 0), (0, 10), (10, 10), (20, 10)], float)
BED = [-1, -2, -3, -4, -5, -6]
SMS = """MESH2D
NUM_MATERIALS_PER_ELEM 1
E3T 1 2 3 60 7
E4Q 2 1 2 5 4 1
E6T 3 2 9 60 8 5 7 7
ND 1 0 0 -1
ND 2 1.0e+001 0 -2
ND 3 20 0 -3
ND 4 0 10 -4
ND 5 10 10 -5
ND 60 20 10 -6
ND 7 10 5 0
ND 8 15 10 0
ND 9 15 5 0
NS 4 5 8
NS -60 3
NS 1 -4 inflow
MAT 7 "main channel"
"""
ADCIRC = """Bay 2
3 6 ! NE, NP
1 0 0 1
2 10 0 0.2D+01
3 20 0 3
4 0 10 4
5 10 10 5
6 20 10 6
1 3 2 3 6
2 4 1 2 5 4
3 3 2 6 5
1 = Number of open boundaries
2 = Total number of open boundary nodes
2 = Number of nodes for open boundary 1
1
4
2
6
2 0
3
6
2 24 ! a weir
1 4 2.5 1 1
2 5 2.5 1 1
"""


def lengths(mesh):
    return {name: mesh.face_areas[faces].sum() for name, faces in mesh.face_groups.items()}


def selafin(order, kind):
    triangles = np.array([(1, 2, 5), (1, 5, 4), (2, 3, 6), (2, 6, 5)])
    whole = [[1, 0], [1, 0, 500, 700, 0, 0, 0, 0, 0, 1], [0] * 6, [4, 6, 3, 1], triangles, [0] * 6]
    records = [np.array(values, f"{order}i4").tobytes() for values in whole]
    records += [np.array(values, order + kind).tobytes() for values in (*POINTS.T, [0], BED)]
    records = [b"SERAFIN ".rjust(80), records[0], b"FOND".ljust(16) + b"M".ljust(16), *records[1:]]
    marks = [np.array(len(record), f"{order}i4").tobytes() for record in records]
    return b"".join(mark + record + mark for mark, record in zip(marks, records, strict=True))


def test_sms(tmp_path):
    (tmp_path / "a.2dm").write_text(SMS, newline="\r\n")
    mesh = fv.read_mesh(tmp_path / "a.2dm", crs=32756)
    assert mesh.volumes.tolist() == [50, 100, 50] and mesh.crs == "EPSG:32756"
    assert mesh.point_data["bed"][:6].tolist() == BED
    assert {k: v.tolist() for k, v in mesh.cell_groups.items()} == {
        "1": [1],
        "main channel": [0, 2],
    }
    assert lengths(mesh) == {"nodestring_3": 20, "inflow": 10}


def test_adcirc(tmp_path):
    (tmp_path / "fort.14").write_text(ADCIRC)
    mesh = fv.read_mesh(tmp_path / "fort.14")
    assert mesh.volumes.tolist() == [50, 100, 50] and mesh.crs is None
    assert mesh.point_data["bed"].tolist() == BED
    assert lengths(mesh) == {"open_1": 10, "land_1": 10, "barrier_2": 20}
    (tmp_path / "fort.14").write_text("\n1 3\n1 -76 35 20\n2 -75.9 35 9\n3 -76 35.1 9\n1 3 1 2 3\n")
    assert fv.read_mesh(tmp_path / "fort.14").crs == "EPSG:4326"


@pytest.mark.parametrize(("order", "kind"), [(">", "f4"), ("<", "f8")])
def test_selafin_never_reaches_gmsh(order, kind, tmp_path, monkeypatch):
    monkeypatch.delattr("fvkit.io.meshes._read.mesh_geo")
    (tmp_path / "a.geo").write_bytes(selafin(order, kind))
    codes = zip((1, 2, 3, 6, 5, 4), (4, 2, 5, 5, 2, 4), strict=True)
    (tmp_path / "a.cli").write_text("".join(f"{c} 5 5 0 0 0 0 2 0 0 0 {n} 1\n" for n, c in codes))
    mesh = fv.read_mesh(tmp_path / "a.geo")
    assert_allclose(mesh.points, POINTS + np.array([500, 700]))
    assert mesh.point_data["bed"].tolist() == BED
    assert [mesh.face_centers[mesh.face_groups[f"open_{k}"], 0].item() for k in (1, 2)] == [
        500,
        520,
    ]


def ugrid(path, form, transposed=False):
    table = np.array([(2, 3, 6, -9), (1, 2, 5, 4), (2, 6, 5, -9)])
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in {"node": 6, "face": 3, "corner": 4}.items():
            file.createDimension(name, size)
        roles = {"node_coordinates": "x y", "face_node_connectivity": "f", "face_dimension": "face"}
        file.createVariable("grid", "i4").setncatts(roles)
        file.createVariable("crs", "i4").epsg = 28992
        axes = ("face", "corner")[:: -1 if transposed else 1]
        file.createVariable("f", "i4", axes, fill_value=-9)[:] = table.T if transposed else table
        file["f"].start_index = 1
        for name, values in zip(("x", "y", "depth"), (*POINTS.T, -np.array(BED)), strict=True):
            file.createVariable(name, "f8", ("node",))[:] = values
    return path


@pytest.mark.parametrize(("form", "transposed"), [("NETCDF4", True), ("NETCDF3_CLASSIC", False)])
def test_ugrid(form, transposed, tmp_path):
    mesh = fv.read_mesh(ugrid(tmp_path / "a.nc", form, transposed))
    assert mesh.volumes.tolist() == [50, 100, 50] and mesh.crs == "EPSG:28992"
    assert mesh.point_data["bed"].tolist() == BED


def test_files_that_are_cut_short(tmp_path):
    forms = [ugrid(tmp_path / "a.nc", form).read_bytes() for form in ("NETCDF4", "NETCDF3_CLASSIC")]
    texts = [SMS[: SMS.index("NS -")], ADCIRC[: ADCIRC.index("2 5 2.5")]]
    for data in *map(str.encode, texts), *(whole[:-8] for whole in (selafin(">", "f4"), *forms)):
        for size in len(data) // 2, None:
            (tmp_path / "cut").write_bytes(data[:size])
            with pytest.raises(fv.MeshError, match="cut short"):
                fv.read_mesh(tmp_path / "cut")


def test_public_files(public_data):
    folder = public_data / "field-meshes"
    counts = {
        "SimpleChannel.2dm": 77,
        "mesh_with_numbering_gaps.2dm": 2,
        "multi_material.2dm": 12,
        "triangleE6T.2dm": 6,
        "fort.14": 96,
        "simplebox_clm.nc": 40,
        "geo_Fudaa_doublePrecision.geo": 16_099,
    }
    meshes = {name: fv.read_mesh(folder / name) for name in counts}
    assert {name: mesh.n_cells for name, mesh in meshes.items()} == counts
    assert all("bed" in {**mesh.point_data, **mesh.cell_data} for mesh in meshes.values())
    assert_allclose(meshes["simplebox_clm.nc"].volumes.sum(), 4000)
    assert [*meshes["SimpleChannel.2dm"].face_groups] == ["inflow_boundary", "outflow_boundary"]
    assert [len(faces) for faces in meshes["fort.14"].face_groups.values()] == [8, 20]
    assert fv.read_shapes(folder / "cairnsextent.shp").crs.utm_zone == "55S"
