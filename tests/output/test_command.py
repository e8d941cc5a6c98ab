import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from PIL import Image

import fvkit as fv
from fvkit.cli import main

ROOT = Path(__file__).parents[2]
AQUIFER = ROOT / "meshes/aquifer.msh"
STEADY_FLOW = (
    "import fvkit as fv; mesh = fv.rectangle((0, 1), (0, 1), (250, 250)); "
    "fv.Darcy(mesh, lambda x: 1 + x, source=1, boundary=fv.Dirichlet(0)).solve()"
)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def series():
    model = fv.Diffusion(fv.interval(0, 1, 5), 1, source=1, boundary=fv.NoFlow())
    model.run(2, dt=1, every=1, output="run.pvd")


def test_the_module_is_the_command_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fvkit", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"fvkit {fv.__version__}\n"
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"matplotlib", "pyvista", "gmsh", "meshio", "PIL"}


def test_check_reports_and_flags_the_bad_cells(capsys):
    assert main(["check", str(AQUIFER), "--bad-cells", "bad.vtu"]) == 0
    report = fv.read_mesh(AQUIFER).check()
    assert capsys.readouterr().out.startswith(repr(report))
    grid = pyvista.read("bad.vtu")
    assert len(report.bad_cells)
    assert np.array_equal(np.flatnonzero(grid.active_scalars), report.bad_cells)
    assert np.array_equal(np.flatnonzero(grid["centre outside"]), report.outside_cells)


def test_check_fails_on_a_mesh_that_no_model_takes_but_still_flags_it(capsys):
    flat = fv.Mesh([(0, 0), (1, 0), (2, 0), (1, 1)], [[0, 2, 3], [0, 1, 2]])
    flat.to_pyvista().save("flat.vtu")
    assert main(["check", "flat.vtu", "--bad-cells", "bad.vtu"]) == 1
    assert "Cell 1" in capsys.readouterr().err
    assert pyvista.read("bad.vtu")["degenerate"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check lost.msh", "no such file"),
        ("check run.pvd", "name one of those"),
        ("check run_0000.vtu --bad-cells ./run_0000.vtu", "would replace"),
        ("check run_0000.vtu --bad-cells bad.txt", "ends in .vtu"),
        ("plot run.pvd head", "The fields are: 'u'"),
        ("plot run.pvd -t nan", "finite"),
        ("plot run.pvd -t 1 -o a.gif", "every frame"),
        ("plot run.pvd --contours", "2D"),
        ("demo run.pvd", "Cannot write"),
    ],
)
def test_an_error_is_one_line_and_changes_nothing(line, message, series, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(line.split()) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert said.startswith("fvkit: error: ")
    assert message in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("line", ["", "chek", "check", "plot a.pvd -t soon"])
def test_a_misuse_is_one_line_too(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    (said,) = capsys.readouterr().err.splitlines()
    assert "--help" in said


def test_plot_picks_a_frame_and_replaces_no_picture_unasked(series, capsys):
    Path("run.png").write_text("mine")
    assert main(["plot", "run.pvd", "--time", "1.2"]) == 0
    assert capsys.readouterr().out == "Wrote run-2.png, at t = 1.\n"
    assert Path("run.png").read_text() == "mine"
    assert main(["plot", "run.pvd", "u", "-o", "run.gif"]) == 0
    with Image.open("run.gif") as film:
        assert film.n_frames == 3


def test_demo_writes_the_case_and_keeps_a_changed_one(capfd):
    assert main(["demo", "my case", "--no-run"]) == 0
    for name in ("cases/aquifer.py", "meshes/aquifer.geo", "meshes/aquifer.msh"):
        assert Path("my case", name).read_bytes() == (ROOT / name).read_bytes()
    mine = "open('ran', 'w').close(); raise SystemExit(3)"
    Path("my case/cases/aquifer.py").write_text(mine)
    assert main(["demo", "my case"]) == 1
    assert Path("my case/cases/aquifer.py").read_text() == mine
    assert Path("my case/ran").exists()
    out, err = capfd.readouterr()
    assert "Kept" in out
    assert "status 3" in err


@pytest.mark.parametrize(
    ("models", "study"),
    [
        (["Darcy"], ["-c", STEADY_FLOW]),
        pytest.param([], [str(ROOT / "cases/aquifer.py")], marks=pytest.mark.slow),
    ],
)
def test_after_compile_a_study_compiles_nothing(models, study, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    assert main(["compile", *models]) == 0
    kept = set(tmp_path.rglob("*.nbc"))
    subprocess.run([sys.executable, *study], check=True)
    assert kept and set(tmp_path.rglob("*.nbc")) == kept


def test_compile_refuses_an_unknown_model(capsys):
    assert main(["compile", "Darcey"]) == 1
    assert "Darcy" in capsys.readouterr().err
