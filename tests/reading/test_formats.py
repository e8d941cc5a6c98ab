"""Formats other than Gmsh's."""

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from reading import samples
from reading.samples import POINTS, cell_groups, face_groups, in_meshio, read
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import fvkit as fv

LEFT, BOTTOM, TOP = [(0, 0.5)], [(0.5, 0), (1.5, 0)], [(0.5, 1), (1.5, 1)]
EXPECTED = {
    "a.mesh": ([0.5, 0.5, 1], {"0": [2], "2": [0, 1]}, {"7": LEFT}),
    "a.su2": ([0.5, 1, 0.5], {}, {"rivière": LEFT}),
    "a.inp": (
        [0.5, 1, 0.5],
        {"Sand": [0, 2], "clay lens": [1], "both": [0, 1, 2]},
        {"rivière": LEFT, "top": TOP, "bottom": BOTTOM}
        | {"all": sorted([*LEFT, *BOTTOM, *TOP, (2, 0.5)])},
    ),
    "freefem.msh": ([0.5] * 4, {"0": [1, 2], "2": [0, 3]}, {"7": LEFT, "3": BOTTOM[:1]}),
    "a.typ2": ([0.5, 1, 0.5], {}, {}),
    "a.vtk": ([0.5, 0.5, 1], {"2": [0, 1]}, {"7": LEFT + TOP[:1]}),
}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_text_formats(tmp_path, name, encoding, newline):
    mesh = read(tmp_path, samples.TEXTS[name].replace("\n", newline).encode(encoding), name)
    assert np.array_equal(mesh.points, POINTS[:, :2])
    assert (mesh.volumes.tolist(), cell_groups(mesh), face_groups(mesh)) == EXPECTED[name]


def check_sample(mesh):
    assert mesh.volumes.tolist() == [0.5, 1, 0.5]
    assert cell_groups(mesh) == {"1": [1], "2": [0, 2]}
    assert face_groups(mesh) == {"7": LEFT}
    assert mesh.cell_data["K"].tolist() == [0.1, 0.2, 0.3]
    assert mesh.point_data["wind"] == pytest.approx(POINTS / 3, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[("a.vtu", {"compression": kind}) for kind in (None, "zlib", "lzma")],
        ("a.vtu", {"binary": False}),
        *[("a.vtk", {"binary": b, "file_format": f}) for b in (0, 1) for f in ("vtk42", "vtk")],
        *[("a.xdmf", {"data_format": kind}) for kind in ("XML", "HDF", "Binary")],
    ],
)
def test_what_meshio_writes(tmp_path, name, options):
    in_meshio().write(tmp_path / name, **options)
    check_sample(fv.read_mesh(tmp_path / name))


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended"])
@pytest.mark.parametrize("compressor", ["None", "ZLib"])
@pytest.mark.parametrize("other", [False, True])
def test_what_paraview_writes(tmp_path, mode, compressor, other):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(pyvista.from_meshio(in_meshio()))
    writer.SetFileName(str(tmp_path / "a.vtu"))
    getattr(writer, f"SetDataModeTo{mode}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(other)
    writer.SetByteOrder(int(other))
    writer.SetHeaderType(64 if other else 32)
    writer.SetBlockSize(32)
    writer.Write()
    check_sample(fv.read_mesh(tmp_path / "a.vtu"))


def test_cell_groups_of_our_own_output(tmp_path):
    flags = {"group:clay": [[0], [0], [1], [1]], "group:all": [[0], [1], [1], [1]]}
    meshio.Mesh(POINTS, in_meshio().cells, cell_data=flags).write(tmp_path / "a.vtu")
    assert cell_groups(fv.read_mesh(tmp_path / "a.vtu")) == {"clay": [1, 2], "all": [0, 1, 2]}


@pytest.mark.parametrize(
    ("declared", "actual"), [("UTF-8", "cp1252"), ("UTF-16", "utf-16"), ("ISO-8859-15",) * 2]
)
def test_encodings_of_xml(tmp_path, declared, actual):
    in_meshio("sol à nu").write(tmp_path / "a.vtu")
    text = (tmp_path / "a.vtu").read_text().replace('"1.0"?>', f'"1.0" encoding="{declared}"?>')
    mesh = read(tmp_path, text.encode(actual), "a.vtu")
    assert mesh.cell_data["sol à nu"].tolist() == [2, 1, 2]


def test_pieces_of_a_vtu_file_are_joined(tmp_path):
    texts = []
    for shift in 0, 2:
        piece = in_meshio()
        piece.points = POINTS + np.array([shift, 0, 0])
        piece.write(tmp_path / "a.vtu")
        texts.append((tmp_path / "a.vtu").read_text())
    both = (
        texts[0].partition("</UnstructuredGrid>")[0] + texts[1].partition("<UnstructuredGrid>")[2]
    )
    mesh = read(tmp_path, both, "a.vtu")
    assert mesh.face_areas[mesh.boundary_faces].sum() == 10
    assert cell_groups(mesh) == {"1": [1, 4], "2": [0, 2, 3, 5]}
    assert mesh.cell_data["K"].tolist() == [0.1, 0.2, 0.3] * 2


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["image", "rectilinear", "structured", "polygonal"])
def test_other_vtk_datasets(tmp_path, kind, binary):
    image = pyvista.ImageData(dimensions=(4, 1, 3), spacing=(0.5, 1, 2), origin=(1, 2, 3))
    image.cell_data["K"] = np.arange(6) / 4
    grid = {
        "image": image,
        "rectilinear": image.cast_to_rectilinear_grid(),
        "structured": image.cast_to_structured_grid(),
        "polygonal": pyvista.Plane(i_resolution=3, j_resolution=2, direction=(0, 1, 0)),
    }[kind]
    grid.cell_data["K"] = np.arange(6) / 4
    grid.save(tmp_path / "a.vtk", binary=binary)
    mesh = fv.read_mesh(tmp_path / "a.vtk")
    assert mesh.centroids == pytest.approx(grid.cell_centers().points[:, ::2], abs=1e-6)
    assert mesh.cell_data["K"].tolist() == grid.cell_data["K"].tolist()


def test_binary_medit(tmp_path):
    in_meshio("medit:ref").write(tmp_path / "a.meshb")
    mesh = fv.read_mesh(tmp_path / "a.meshb")
    areas = {name: mesh.volumes[cells].tolist() for name, cells in mesh.cell_groups.items()}
    assert areas == {"1": [1], "2": [0.5, 0.5]}
    assert face_groups(mesh) == {"7": LEFT}


TAGGED_XDMF = """<?xml version="1.0"?>
<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh">
  <Topology TopologyType="Quadrilateral">
    <DataItem Dimensions="2 4" NumberType="Int">0 1 4 3 1 2 5 4</DataItem></Topology>
  <Geometry GeometryType="XY">
    <DataItem Dimensions="6 2" Format="HDF">a.h5:/Mesh/geometry</DataItem></Geometry></Grid>
<Grid Name="facets"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
  <Topology TopologyType="PolyLine" NodesPerElement="2">
    <DataItem Dimensions="2 2" NumberType="Int">0 3 1 4</DataItem></Topology>
  <Attribute Name="ft" Center="Cell">
    <DataItem Dimensions="2 1" NumberType="Int">7 0</DataItem></Attribute></Grid>
<Grid Name="cells"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
  <Topology TopologyType="Quadrilateral">
    <DataItem Dimensions="1 4" NumberType="Int">1 2 5 4</DataItem></Topology>
  <Attribute Name="ct" Center="Cell">
    <DataItem Dimensions="1 1" NumberType="Int">3</DataItem></Attribute></Grid>
</Domain></Xdmf>"""


def test_xdmf_with_tags_in_grids_of_their_own(tmp_path):
    with pytest.raises(fv.MeshError, match="a.h5.*no such file"):
        read(tmp_path, TAGGED_XDMF, "a.xdmf")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Mesh/geometry"] = POINTS[:, :2]
    mesh = read(tmp_path, TAGGED_XDMF, "a.xdmf")
    assert (mesh.n_cells, cell_groups(mesh), face_groups(mesh)) == (2, {"3": [1]}, {"7": LEFT})


ASSEMBLY = """*Part, name=Tile
*Include, input=tile.inp
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=tile
*End Instance
*Instance, name=B, part=Tile
1., -1., 0.
1., 0., 0., 1., 0., 1., 90.
*End Instance
*Elset, elset=second, instance=B
1
*Surface, name=edge
A.1, S4
B.tile, S1
*End Assembly
"""
TILE = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element, type=CPS4, elset=tile\n1,1,2,3,4\n"


def test_abaqus_instances_are_placed_and_includes_are_followed(tmp_path):
    (tmp_path / "tile.inp").write_text(TILE)
    mesh = read(tmp_path, ASSEMBLY, "a.inp")
    assert mesh.centroids == pytest.approx(np.array([[0.5, 0.5], [1.5, 0.5]]))
    assert mesh.n_faces == 7
    assert cell_groups(mesh) == {"tile": [0, 1], "second": [1]}
    assert face_groups(mesh) == {"edge": [(0, 0.5), (2, 0.5)]}


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("*Include, input=a.txt", "by itself"),
        ("*Include, input=b.txt", "b.txt.*no such file"),
        (TILE.replace("CPS4", "C3D4"), "line 6.*is 3D"),
        (TILE.replace("CPS4", "U1"), "type U1"),
        (TILE + "*Ngen\n1, 4", "NGEN.*not read"),
        (TILE + "*Nset, nset=a, generate\n1, 1000000000000", "not a valid range"),
        (samples.MEDIT.replace("Tetrahedra 0", "Tetrahedra 1\n1 2 3 4 0"), "is 3D"),
        (samples.MEDIT.replace("Vertices 6", "Vertices 1000000000000"), "cannot hold"),
        (samples.SU2.replace("NMARK= 1", "NMARK= 2"), "marker is missing"),
        (samples.SU2.replace("9 0 1", "10 0 1"), "is 3D"),
        (samples.SU2.replace("NELEM= 3", "NELEM= 4"), "4 rows.*there are 3"),
        ("NZONE= 2\n" + samples.SU2, "several zones"),
        (samples.FREEFEM.replace("2 6 5", "2 6 9"), "only 6 points"),
        (samples.TYP2.replace("4 1 2 5 4\n", ""), "its 3 polygons"),
        (samples.VTK.replace("4 6 8", "4 10 8"), "is 3D"),
        (samples.VTK.replace("4 6 8", "4 6 200"), "Cell 2 has VTK type 200"),
        ('<VTKFile type="UnstructuredGrid"/>', "no UnstructuredGrid"),
    ],
)
def test_bad_files(tmp_path, contents, message):
    with pytest.raises(fv.MeshError, match=message):
        read(tmp_path, contents, "a.txt")


def test_names_of_gmsh_survive_conversion_by_meshio(tmp_path):
    read(tmp_path, samples.MSH2.replace("è", "e"))
    source = meshio.read(tmp_path / "a.msh")
    mesh = fv.Mesh.from_meshio(source)
    assert cell_groups(mesh) == {"clay lens": [1], "2": [0, 2]}
    assert face_groups(mesh) == {"riviere": LEFT}
    assert not mesh.cell_data
