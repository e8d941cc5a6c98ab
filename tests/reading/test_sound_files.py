"""A sound file is read, or refused for what it is. It is never called damaged."""

import numpy as np
import pytest
import pyvista
from reading import samples
from reading.samples import read
from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML

import fvkit as fv

pytestmark = pytest.mark.usefixtures("no_child")


def plain():
    grid = pyvista.ImageData(dimensions=(4, 3, 1)).cast_to_unstructured_grid()
    grid.cell_data["K"] = np.arange(6.0)
    return grid


def filled(array, name, values):
    array.SetName(name)
    for value in values:
        array.InsertNextValue(value)
    return array


def with_every_kind_of_array():
    grid = plain()
    grid.cell_data["v"] = np.ones((6, 3))
    grid.GetCellData().GetArray("v").SetComponentName(1, "vy")  # the others become blank lines
    grid.GetCellData().GetArray("v").GetRange(-1)
    grid.cell_data["key"] = np.full(6, 2**64 - 1, np.uint64)
    grid.cell_data["spectrum"] = np.zeros((6, 1100), np.float32)
    grid.cell_data["gap"] = [np.nan, np.inf, -np.inf, 0, 0, 0]
    soils = ["clay", "", "fine sand", "POINTS", "x" * 70, "y" * 20_000]
    grid.GetCellData().AddArray(filled(vtkCommonCore.vtkStringArray(), "soil", soils))
    grid.GetCellData().AddArray(filled(vtkCommonCore.vtkBitArray(), "wet", [1, 0, 0, 1, 1, 0]))
    grid.GetFieldData().AddArray(filled(vtkCommonCore.vtkStringArray(), "author", ["A. Darcy"]))
    grid.GetFieldData().AddArray(filled(vtkCommonCore.vtkDoubleArray(), "nothing", []))
    grid.cell_data["last"] = np.arange(6.0)
    return grid


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("mode", ["ASCII", "Binary"])
def test_legacy_vtk_with_every_kind_of_array(tmp_path, version, mode):
    writer = vtkIOLegacy.vtkDataSetWriter()
    writer.SetInputData(with_every_kind_of_array())
    writer.SetFileName(str(tmp_path / "a.vtk"))
    writer.SetFileVersion(version)
    getattr(writer, f"SetFileTypeTo{mode}")()
    writer.Write()
    data = fv.read_mesh(tmp_path / "a.vtk").cell_data
    assert data["K"].tolist() == data["last"].tolist() == [*range(6)]
    assert data["wet"].tolist() == [1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended"])
@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZMA", "LZ4"])
def test_vtu_with_every_kind_of_array(tmp_path, mode, compressor):
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(with_every_kind_of_array())
    writer.SetFileName(str(tmp_path / "a.vtu"))
    getattr(writer, f"SetDataModeTo{mode}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.Write()
    data = fv.read_mesh(tmp_path / "a.vtu").cell_data
    assert data["K"].tolist() == data["last"].tolist() == [*range(6)]


SOURCES = {
    "a.vti": (lambda: pyvista.ImageData(dimensions=(3, 3, 3)), "is 3D"),
    "line.vtr": (lambda: pyvista.RectilinearGrid([0.0, 1, 2]), "two axes"),
    "a.vtp": (pyvista.Sphere, "plane"),
    "cloud.vtp": (lambda: pyvista.PolyData(samples.POINTS), "points only"),
    "cloud.vtk": (lambda: pyvista.PolyData(samples.POINTS), "points only"),
    "empty.vtu": (pyvista.UnstructuredGrid, "no cells"),
    "empty.vtp": (pyvista.PolyData, "no cells"),
    "empty.vtk": (pyvista.UnstructuredGrid, "cells"),
    "a.vtm": (lambda: pyvista.MultiBlock([plain()]), "name one of those"),
    "a.vtkhdf": (plain, "HDF5"),
}


@pytest.mark.parametrize("name", SOURCES)
def test_vtk_files_without_a_plane_mesh(tmp_path, name):
    make, message = SOURCES[name]
    make().save(tmp_path / name)
    with pytest.raises(fv.MeshError, match=message) as refusal:
        fv.read_mesh(tmp_path / name)
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pvd", '<VTKFile type="Collection"><Collection/></VTKFile>', "name one of those"),
        ("a.vtk", "# vtk DataFile Version 5.1\nt\nASCII\nDATASET TABLE\n", "TABLE.*not read"),
        ("a.sol", "MeshVersionFormatted 2\nDimension 2\nSolAtVertices 1\n1 1\n5\n", "no elements"),
        ("a.inp", "*Heading\nLoads\n*Step\n*Static\n*End Step\n", "no .Node"),
        ("a.xyz", "100 200 3\n101 200 4\n", "other than a whole mesh"),
        ("a.2dm", "MESH2D\nE3T 1 1 2 3 1\n", "has no nodes"),
        ("a.geo", b"\0\0\0PTitle", "Selafin"),
        ("a.su2", samples.SU2.replace("rivière", "SEND_RECEIVE"), "halo cells"),
    ],
)
def test_other_files_without_one(tmp_path, name, text, message):
    with pytest.raises(fv.MeshError, match=message) as refusal:
        read(tmp_path, text, name)
    assert "damaged" not in str(refusal.value)
