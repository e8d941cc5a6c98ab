"""Hidden cells and ghost cells are no part of a mesh."""

import meshio
import numpy as np
import pytest
import pyvista
from reading.samples import POINTS, cell_groups, face_groups, in_meshio
from vtkmodules import vtkIOParallelXML, vtkIOXML
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece

import fvkit as fv

pytestmark = pytest.mark.usefixtures("no_child")


def image():
    grid = pyvista.ImageData(dimensions=(5, 4, 1))
    grid.cell_data["K"] = np.arange(12.0)
    grid.cell_data["region"] = np.arange(12) // 8
    return grid


GRIDS = {
    "vti": image,
    "vtr": lambda: image().cast_to_rectilinear_grid(),
    "vts": lambda: image().cast_to_structured_grid(),
    "vtu": lambda: image().cast_to_unstructured_grid(),
    "vtp": lambda: image().extract_surface(algorithm=None),
}


def check(mesh, kept):
    """The cells are these of `image`, with their own data and groups."""
    order = np.argsort(mesh.cell_data["K"])
    assert mesh.cell_data["K"][order].tolist() == kept
    assert mesh.centroids[order] == pytest.approx(image().cell_centers().points[kept, :2])
    for region, cells in mesh.cell_groups.items():
        assert np.array_equal(cells, np.flatnonzero(mesh.cell_data["K"] // 8 == int(region)))
    assert set(mesh.cell_groups) == {"0", "1"}
    assert "vtkGhostType" not in {*mesh.cell_data, *mesh.point_data}


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_flags_of_cells(tmp_path, kind, legacy, binary):
    grid, path = GRIDS[kind](), tmp_path / ("a.vtk" if legacy else f"a.{kind}")
    # Duplicate, refined and hidden; then the bits that only describe a cell.
    grid.cell_data["vtkGhostType"] = np.array([1, 8, 32, 33, 2, 4, 16] + [0] * 5, np.uint8)
    grid.set_active_scalars("vtkGhostType")
    grid.save(path, binary=binary)
    check(fv.read_mesh(path), [*range(4, 12)])


@pytest.mark.parametrize("name", ["a.vts", "a.vtk"])
def test_a_hidden_point_hides_its_cells_and_needs_no_coordinates(tmp_path, name):
    grid = GRIDS["vts"]()
    grid.point_data["vtkGhostType"] = np.array([0, 2, 0, 1] + [0] * 16, np.uint8)
    visible = [cell for cell in range(12) if grid.IsCellVisible(cell)]
    grid.points[1] = np.nan
    grid.save(tmp_path / name)
    assert visible == [*range(2, 12)]
    check(fv.read_mesh(tmp_path / name), visible)


@pytest.mark.parametrize("name", ["a.vtu", "a.pvtu"])
@pytest.mark.parametrize("layers", [0, 2])
def test_pieces_with_ghost_layers(tmp_path, name, layers):
    pieces = vtkExtractUnstructuredGridPiece()
    pieces.SetInputData(GRIDS["vtu"]())
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    if name == "a.pvtu":
        writer = vtkIOParallelXML.vtkXMLPUnstructuredGridWriter()
        writer.SetEndPiece(2)
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetNumberOfPieces(3)
    writer.SetGhostLevel(layers)
    writer.SetFileName(str(tmp_path / name))
    writer.Write()
    mesh = fv.read_mesh(tmp_path / name)
    check(mesh, [*range(12)])  # two pieces lie wholly in region 0
    assert len(mesh.boundary_faces) == 14


@pytest.mark.parametrize("flags", ["vtkGhostType", "vtkGhostLevels", "avtGhostZones"])
@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf", None])
def test_flags_by_way_of_meshio(tmp_path, flags, name):
    source = in_meshio()
    source.cell_data[flags] = list(np.array([[0], [1], [0], [0]], np.uint8))
    if name:
        source.write(tmp_path / name)
    mesh = fv.read_mesh(tmp_path / name) if name else fv.Mesh.from_meshio(source)
    assert mesh.cell_data["K"].tolist() == [0.2, 0.3]
    assert (cell_groups(mesh), face_groups(mesh)) == ({"1": [0], "2": [1]}, {"7": [(0, 0.5)]})


def test_nothing_but_ghosts():
    source = meshio.Mesh(POINTS, [("quad", [[0, 1, 4, 3]])], cell_data={"vtkGhostType": [[1]]})
    with pytest.raises(fv.MeshError, match="no cells other than hidden"):
        fv.Mesh.from_meshio(source)


@pytest.mark.parametrize(("version", "binary"), [(4.1, 0), (4.1, 1), (2.2, 0)])
def test_parts_of_gmsh_with_ghost_cells_add_up_to_the_whole(gmsh, tmp_path, version, binary):
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    options = {"MshFileVersion": version, "Binary": binary, "PartitionCreateGhostCells": 1}
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.partition(3)
    gmsh.write(str(tmp_path / "whole.msh"))
    gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
    gmsh.write(str(tmp_path / "part.msh"))
    areas = [fv.read_mesh(path).volumes.sum() for path in tmp_path.glob("part_*.msh")]
    assert len(areas) == 3
    assert sum(areas) == pytest.approx(2)
    assert fv.read_mesh(tmp_path / "whole.msh").volumes.sum() == pytest.approx(2)
