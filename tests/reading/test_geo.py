"""Gmsh scripts, and that nothing else is run as one."""

import pytest
from reading.samples import MSH2, read

import fvkit as fv

SCRIPT = """Include "size.geo";
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
MeshSize{:} = size;
Periodic Curve{2} = {4} Translate{2, 0, 0};
Physical Curve("rivière") = {1};
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_script_with_an_include_and_no_physical_surface(tmp_path, capfd, encoding):
    (tmp_path / "size.geo").write_text("size = 0.25;\n")
    mesh = read(tmp_path, SCRIPT.rstrip().encode(encoding), "a.geo", periodic=True)
    assert mesh.volumes.sum() == pytest.approx(2)
    assert len(mesh.face_groups["rivière"]) == 8
    assert len(mesh.boundary_faces) == 16
    assert capfd.readouterr() == ("", "")
    assert {path.name for path in tmp_path.iterdir()} == {"a.geo", "size.geo"}


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Point(1) = {0, 0, 0};\nLine(1) = = 2;\n", "line 2.*syntax error"),
        ('SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 1, 1};\n', "volumes"),
    ],
)
def test_bad_scripts(tmp_path, script, message):
    with pytest.raises(fv.MeshError, match=message):
        read(tmp_path, script, "a.geo")


def test_only_a_geo_file_is_run(tmp_path):
    trace = tmp_path / "trace"
    script = f'Point(1) = {{0, 0, 0}};\nPrintf("ran") > "{trace.as_posix()}";\n'
    (tmp_path / "a.msh.opt").write_text(script)
    assert read(tmp_path, MSH2).n_cells == 3
    with pytest.raises(fv.MeshError, match="run only if its name ends in .geo"):
        read(tmp_path, script, "b.msh")
    assert not trace.exists()
    with pytest.raises(fv.MeshError, match="no surface"):
        read(tmp_path, script, "b.geo")
    assert trace.exists()


def test_a_batch_script_is_read_as_far_as_its_exit(tmp_path):
    (tmp_path / "size.geo").write_text("size = 0.25; // Exit;\n")
    ending = (
        'Physical Surface("Exit;") = {1};\nMesh 2;\nSave "a.msh";\nIf (size < 1)\n Exit;\nEndIf\n'
    )
    mesh = read(tmp_path, SCRIPT + ending + "Box(1) = {0, 0, 0, 1, 1, 1};\n", "a.geo")
    assert len(mesh.cell_groups["Exit;"]) == fv.read_mesh(tmp_path / "a.msh").n_cells
    assert mesh.volumes.sum() == pytest.approx(2)


def test_an_exit_in_an_included_script_is_named(tmp_path):
    (tmp_path / "size.geo").write_text("size = 0.25;\nExit;\n")
    with pytest.raises(fv.MeshError, match="Exit command"):
        read(tmp_path, SCRIPT, "a.geo")
