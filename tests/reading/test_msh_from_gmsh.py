"""Files that Gmsh writes, against what its own API says is in them."""

import meshio
import numpy as np
import pytest
from reading.samples import sizes

import fvkit as fv
from fvkit.io.meshes._msh_blocks import N_CORNERS, N_NODES

FORMATS = [(1, 0), (2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]


def two_squares(gmsh):
    """Triangles beside quadrangles, with groups that overlap and an interior line."""
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)], 1):
        geo.addPoint(x, y, 0, 0.3, tag)
    for tag, ends in enumerate([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)], 1):
        geo.addLine(*ends, tag)
    for loop in [1, 7, 5, 6], [7, -4, -3, -2]:
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    geo.mesh.setRecombine(2, 2)
    geo.synchronize()
    groups = [(2, [1], 1, "sand"), (2, [1, 2], 2, "all"), (2, [2], 9, ""), (0, [1], 1, "well")]
    groups += [(1, [-6], 1, "sand"), (1, [1, 2, 6], 2, "shore"), (1, [7], 3, "")]
    for group in groups:
        gmsh.model.addPhysicalGroup(*group)
    gmsh.model.mesh.generate(2)


def group_centers(gmsh, dim, named):
    found = {}
    for _, tag in gmsh.model.getPhysicalGroups(dim):
        centers = [
            gmsh.model.mesh.getBarycenters(kind, entity, False, True)
            for entity in np.abs(gmsh.model.getEntitiesForPhysicalGroup(dim, tag))
            for kind in gmsh.model.mesh.getElementTypes(dim, entity)
        ]
        name = (named and gmsh.model.getPhysicalName(dim, tag)) or str(tag)
        found[name] = np.concatenate(centers).reshape(-1, 3)[:, :2]
    return found


def save(gmsh, folder, version, binary, **options):
    for name, value in {"MshFileVersion": version, "Binary": binary, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(folder / "a.msh"))
    return folder / "a.msh"


def check_groups(mesh, cells, faces):
    assert mesh.volumes.sum() == pytest.approx(2, rel=1e-12)
    assert mesh.face_areas[mesh.boundary_faces].sum() == pytest.approx(6, rel=1e-12)
    assert sizes(mesh.cell_groups) == sizes(cells)
    assert sizes(mesh.face_groups) == sizes(faces)
    for name, centers in cells.items():
        assert np.array_equal(np.sort(mesh.locate(centers)), mesh.cell_groups[name])
    for name, centers in faces.items():
        ours = mesh.face_centers[mesh.face_groups[name]]
        assert np.linalg.norm(ours[:, None] - centers, axis=2).min(axis=0).max() < 1e-12


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize(
    "variant", ["plain", "order 2", "order 4", "serendipity", "parametric", "partitioned", "ghosts"]
)
def test_every_version_and_option(gmsh, tmp_path, version, binary, variant):
    two_squares(gmsh)
    cells, faces = (group_centers(gmsh, dim, named=version > 1) for dim in (2, 1))
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", variant == "serendipity")
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", variant == "ghosts")
    gmsh.model.mesh.setOrder({"order 2": 2, "order 4": 4, "serendipity": 3}.get(variant, 1))
    if variant in ("partitioned", "ghosts"):
        gmsh.model.mesh.partition(3)
    path = save(gmsh, tmp_path, version, binary, SaveParametric=variant == "parametric")
    check_groups(fv.read_mesh(path), cells, faces)


@pytest.mark.parametrize("suffix", ["su2", "inp", "mesh", "vtk"])
@pytest.mark.parametrize("order", [1, 2])
def test_exports(gmsh, tmp_path, suffix, order):
    two_squares(gmsh)
    n_cells = len(group_centers(gmsh, 2, True)["all"])
    gmsh.model.mesh.setOrder(1 if suffix == "su2" else order)
    gmsh.write(str(tmp_path / f"a.{suffix}"))
    mesh = fv.read_mesh(tmp_path / f"a.{suffix}")
    assert (mesh.n_cells, mesh.volumes.sum()) == (n_cells, pytest.approx(2))
    shore = mesh.face_groups[{"mesh": "2", "vtk": "2"}.get(suffix, "shore")]
    # Medit gets the tags of curves, and VTK one physical tag for each element.
    assert mesh.face_areas[shore].sum() == pytest.approx({"mesh": 1, "vtk": 2}.get(suffix, 3))
    assert not mesh.face_centers[shore].prod(axis=1).any()


def test_the_same_groups_through_meshio(gmsh, tmp_path):
    two_squares(gmsh)
    gmsh.model.removePhysicalGroups([(1, 1)])  # meshio has room for one group of each name
    gmsh.model.setPhysicalName(2, 9, "clay")
    cells, faces = (group_centers(gmsh, dim, named=True) for dim in (2, 1))
    source = meshio.read(save(gmsh, tmp_path, 4.1, 0))
    check_groups(fv.Mesh.from_meshio(source), cells, faces)


def test_element_types_are_those_of_gmsh(gmsh):
    for kind in np.flatnonzero(N_NODES):
        _, _, _, n_nodes, _, n_corners = gmsh.model.mesh.getElementProperties(kind)
        assert (N_NODES[kind], N_CORNERS[kind]) == (n_nodes, n_corners), kind


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_coordinates_and_order_are_exactly_those_that_gmsh_reads(gmsh, tmp_path, version, binary):
    gmsh.model.occ.addDisk(5e5 + 1 / 3, 5e6 + 1 / 7, 0, 10, 10)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    mesh = fv.read_mesh(path := save(gmsh, tmp_path, version, binary))
    gmsh.open(str(path))
    tags, points, _ = gmsh.model.mesh.getNodes()
    assert np.array_equal(mesh.points, points.reshape(-1, 3)[np.argsort(tags), :2])
    corners = gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3) - 1
    assert np.array_equal(np.sort(mesh.cell_vertices.reshape(-1, 3)), np.sort(corners))


def test_save_all(gmsh, tmp_path):
    two_squares(gmsh)
    gmsh.model.removePhysicalGroups([(2, 2), (2, 9)])
    cells, faces = (group_centers(gmsh, dim, named=True) for dim in (2, 1))
    check_groups(fv.read_mesh(save(gmsh, tmp_path, 4.1, 0, SaveAll=1)), cells, faces)
    with pytest.warns(fv.FvkitWarning, match="'shore'.*SaveAll"):
        assert not fv.read_mesh(save(gmsh, tmp_path, 2.2, 0, SaveAll=1)).face_groups


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_views_become_data(gmsh, tmp_path, version, binary):
    two_squares(gmsh)
    gmsh.model.removePhysicalGroups([(2, 1), (2, 9), (1, 1)])
    path = save(gmsh, tmp_path, version, binary)
    nodes, points, _ = gmsh.model.mesh.getNodes()
    triangles = gmsh.model.mesh.getElementsByType(2)[0]
    x = gmsh.model.mesh.getBarycenters(2, -1, False, True)[::3]
    model, add = gmsh.model.getCurrent(), gmsh.view.addHomogeneousModelData
    add(conductivity := gmsh.view.add("K"), 0, model, "ElementData", triangles, x)
    add(wind := gmsh.view.add("wind"), 0, model, "NodeData", nodes, points)
    add(wind, 1, model, "NodeData", nodes, 2 * points)
    gmsh.view.write(conductivity, str(path))
    gmsh.view.write(wind, str(path), append=True)
    mesh = fv.read_mesh(path)
    expected = np.where(mesh.centroids[:, 0] < 1, mesh.centroids[:, 0], np.nan)
    np.testing.assert_allclose(mesh.cell_data["K"], expected, rtol=1e-13)
    np.testing.assert_allclose(mesh.point_data["wind[0]"][:, :2], mesh.points, rtol=1e-13)
    np.testing.assert_allclose(mesh.point_data["wind[1]"][:, :2], 2 * mesh.points, rtol=1e-13)


def periodic_square(gmsh, links):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    for copy, original, rows in links:
        gmsh.model.mesh.setPeriodic(1, [copy], [original], [*rows, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(2)


@pytest.mark.parametrize(("version", "binary"), FORMATS[1:])
def test_torus(gmsh, tmp_path, version, binary):
    periodic_square(gmsh, [(2, 4, [1, 0, 0, 1, 0, 1, 0, 0]), (3, 1, [1, 0, 0, 0, 0, 1, 0, 1])])
    path = save(gmsh, tmp_path, version, binary)
    mesh = fv.read_mesh(path, periodic=True)
    assert len(mesh.boundary_faces) == 0 < len(fv.read_mesh(path).boundary_faces)
    steps = np.diff(mesh.centroids[mesh.face_cells], axis=1)
    assert np.abs(steps - steps.round()).max() < 0.2


def test_quarter_turn(gmsh, tmp_path):
    periodic_square(gmsh, [(4, 1, [0, -1, 0, 0, 1, 0, 0, 0])])
    mesh = fv.read_mesh(save(gmsh, tmp_path, 4.1, 0), periodic=True)
    assert mesh.face_areas[mesh.boundary_faces].sum() == pytest.approx(2)
    seam = np.flatnonzero(mesh.face_centers[:, 1] == 0)
    x, y = mesh.centroids[mesh.face_cells[seam, 1]].T
    assert x.max() < 0.15
    assert y == pytest.approx(mesh.face_centers[seam, 0], abs=0.05)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_solids_surfaces_and_lines_are_refused(gmsh, tmp_path, version, binary):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    for dim, message in enumerate(["lines only.*Physical Surface", "curved surface", "is 3D"], 1):
        gmsh.model.mesh.generate(dim)
        with pytest.raises(fv.MeshError, match=message):
            fv.read_mesh(save(gmsh, tmp_path, version, binary))
