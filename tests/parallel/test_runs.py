"""What a run on several ranks prints and writes, and how it stops and goes on."""

import json
import os
import signal
import time
from textwrap import dedent

import numpy as np
import pytest
import resumable
from meshing import shaken
from running import CASES, run_case

import fvkit as fv
from fvkit.io._output.parts import write_parts

START = """
import json, os, signal, sys
from pathlib import Path
import numpy as np
import fvkit as fv
mesh = fv.rectangle((0, 1), (0, 1), (20, 20)).distribute()
flow = lambda k=1: fv.Darcy(mesh, k, 1, boundary=fv.Dirichlet(0)).solve()
def report(**values):
    Path(f"{mesh.rank}.json").write_text(json.dumps(values))
"""


@pytest.fixture
def script(mpiexec, tmp_path):
    def run(ranks, text, check=True):
        (tmp_path / "case.py").write_text(START + dedent(text))
        done = mpiexec(ranks, "case.py", cwd=tmp_path, check=check)
        done.reports = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("?.json"))]
        return done

    return run


def test_the_aquifer_case_needs_one_more_call(mpiexec, tmp_path):
    run_case("aquifer", tmp_path)
    text = (CASES / "aquifer.py").read_text().replace("__file__", repr(str(CASES / "aquifer.py")))
    (folder := tmp_path / "ranks").mkdir()
    (folder / "case.py").write_text(
        text.replace("\nprint(mesh.check())", "\nmesh = mesh.distribute()")
    )
    assert "distribute" in (folder / "case.py").read_text()
    done = mpiexec(2, "case.py", cwd=folder)
    assert done.stdout.count("imbalance") == text.count(".budget)") and not done.stderr
    found, expected = (fv.read_results(at / "results/plume.pvd") for at in (folder, tmp_path))
    # The limiter amplifies rounding: in a serial run, changing the last bit of each face's flux
    # moves the concentration by 1e-12 in the first year, and by 4e-9 in ten.
    for frame, tolerance in ((4, 1e-10), (40, 1e-7)):
        assert np.abs(found[frame].concentration - expected[frame].concentration).max() < tolerance
    assert [*folder.glob("results/*.png")]


def test_only_rank_0_prints_and_warns_and_threads_fit_the_cores(script):
    done = script(
        3,
        """
        import numba, threadpoolctl
        print(mesh, flow().budget)
        skewed = np.where((mesh.global_cells == 399)[:, None, None], [[2, 1], [1, 2]], np.eye(2))
        fv.Darcy(mesh, skewed, boundary=fv.Dirichlet(0), scheme="tpfa").solve()
        pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        report(threads=max(numba.get_num_threads(), *pools), owned=int(mesh.owned.sum()))
        """,
    )
    assert done.stdout.count("400 cells and 840 faces on 3 ranks") == 1
    assert done.stderr.count("inconsistent in 1 of 400 cells, such as cell 399") == 1
    assert sum(report["owned"] for report in done.reports) == 400
    assert {report["threads"] for report in done.reports} == {
        max(len(os.sched_getaffinity(0)) // 3, 1)
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flow(lambda x, y: 1 - 2 * (x + y > 1.93))", "is -1.0 in cell 399 at (0.975, 0.975)"),
        ("1 / (mesh.rank - 2); flow()", "ZeroDivisionError: division by zero"),
        ("mesh.rank == 1 and sys.exit(0); flow()", "InputError: The ranks are out of step"),
        ("state = flow(); mesh.rank or state.plot()", "rank 1 at the end of the script"),
        ("flow().sample('head', mesh.centroids)", "InputError: points must be the same on every"),
        ("flow().write('case.py/head.pvtu')", "InputError: Cannot write case.py/head"),
    ],
)
def test_a_fault_on_one_rank_ends_all_with_one_message(script, text, message):
    done = script(3, text, check=False)
    assert done.returncode and done.stderr.count(message) == 1, done.stderr


@pytest.mark.parametrize("delay", ["slowly", "late"])
def test_an_error_is_shown_once_though_rank_0_lags(mpiexec, delay):
    slowly = "sys.excepthook = lambda *error: (sys.__excepthook__(*error), time.sleep(3))"
    late = "mesh.rank or time.sleep(2)"
    text = f"import sys, time; {slowly}{START}{late if delay == 'late' else ''}\n1 / 0"
    done = mpiexec(3, "-c", text, check=False)
    assert done.returncode and done.stderr.count("ZeroDivisionError") == 1, done.stderr


def test_an_error_ends_ranks_that_are_busy_outside_mpi(script, tmp_path):
    text = """
        import time
        1 / mesh.rank
        time.sleep(20)
        Path("survived").touch()
        """
    assert script(3, text, check=False).returncode and not (tmp_path / "survived").exists()


def test_every_rank_can_catch_an_error_that_one_met(script):
    done = script(
        3,
        """
        source = lambda x, y, t: np.where((np.minimum(x, y) > 0.95) & (t > 0.25), np.nan, 0)
        try:
            fv.Diffusion(mesh, 1, source=source, boundary=fv.NoFlow()).run(1, 0.1, every=0.1)
        except fv.InputError as error:
            report(message=str(error), t=error.state.t, inflow=flow().budget["source"])
        """,
    )
    assert done.reports == [done.reports[0]] * 3 and "cell 399" in done.reports[0]["message"]
    assert done.reports[0]["t"] == 0.2 and done.reports[0]["inflow"] == pytest.approx(1)


def test_an_unstable_step_names_the_cell_that_sets_the_limit(script):
    build = "fv.{}(fv.interval(np.sqrt(np.arange(41)))%s, {}, boundary=fv.Outflow()).run(9, 3)"
    calls = [
        build.format("ConservationLaw", "fv.laws.linear(), initial=1"),
        build.format("Diffusion", "1, theta=0"),
        build.format("ShallowWater", "depth=lambda x: x"),
    ]
    done = script(
        3,
        f"""
        messages = []
        for call in {calls}:
            for share in ("", ".distribute()"):
                try:
                    eval(call % share)
                except fv.StepError as error:
                    messages.append(str(error))
        report(messages=messages)
        """,
    )
    for report in done.reports:
        assert len(report["messages"]) == 6 and report["messages"][::2] == report["messages"][1::2]


def test_pieces_open_in_vtk_and_read_back_whole(script, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    make = """fv.ShallowWater(
        fv.rectangle((0, 1), (0, 1), (15, 9), periodic=(True, False))
        .with_cell_group('é "&', lambda x: x < 0.1)%s,
        surface=lambda x: 1 + x, boundary=fv.Wall())"""
    script(
        3,
        f"model = {make % '.distribute()'}\n"
        "state = model.run(0.1, every=0.05, output='b & b.pvd')\n"
        "state.write('last.vtu'); fv.animate(model.evolve(0.01), save='film.gif')\n"
        "state.plot(save='last.png'); fv.plot_mesh(state.mesh, 'mesh.png')",
    )
    expected, results = (
        eval(make % "").run(0.1, every=0.05),
        fv.read_results(tmp_path / "b & b.pvd"),
    )
    assert list(results.times) == [0, 0.05, 0.1] and results[0].mesh is results[1].mesh
    for found in (results[-1], fv.read_results(tmp_path / "last.vtu")[0]):
        np.testing.assert_allclose(found.velocity, expected.velocity, rtol=0, atol=1e-12)
        assert np.array_equal(found.mesh.face_cells, expected.mesh.face_cells)
        np.testing.assert_equal(dict(found.mesh.cell_groups), dict(expected.mesh.cell_groups))
    reader = pyvista.get_reader(tmp_path / "b & b.pvd")
    reader.set_active_time_value(0.1)
    grid = reader.read()[0]
    cells = expected.mesh.locate(grid.cell_centers().points[:, :2])
    assert sorted(cells) == list(range(135)) and grid['group:é "&'].sum() == 9
    np.testing.assert_allclose(grid["velocity"][:, :2], expected.velocity[cells], atol=1e-12)
    assert len({*tmp_path.glob("*.png"), *tmp_path.glob("*.gif")}) == 3

    (tmp_path / "b & b_0001/2-of-3.vtu").replace(tmp_path / "b & b_0002/2-of-3.vtu")
    with pytest.raises(fv.InputError, match="not all from one frame"):
        results[2]


def test_each_rank_reads_its_own_parts(script, tmp_path):
    whole = shaken(30, kind="triangles")
    write_parts(tmp_path / "cut.parts", whole, 6, periodic=False, weld=True)
    text = """
        mesh = fv.read_mesh("cut.parts").distribute()
        flow(np.arange(1, 1801)).write("head.vtu")
        report(cells=mesh.n_cells)
        """
    assert all(600 < report["cells"] < 900 for report in script(3, text).reports)
    expected = fv.Darcy(whole, np.arange(1, 1801), 1, boundary=fv.Dirichlet(0)).solve().head
    found = fv.read_results(tmp_path / "head.vtu")[0].head
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    write_parts(tmp_path / "cut.parts", whole, 2, periodic=False, weld=True)
    assert "2 parts, which is too few for 3 ranks" in script(3, text, check=False).stderr


def test_a_checkpoint_goes_on_with_any_number_of_ranks(script, tmp_path):
    """Each model runs on one rank, then three, then two, then one."""
    grid = fv.rectangle((0, 1), (0, 1), (14, 9))
    for name, model in resumable.models(grid).items():
        model.run(**resumable.RUN | {"until": 0.1}, **resumable.files(tmp_path / name))
    for ranks, until in ((3, 0.2), (2, 0.3)):
        script(
            ranks,
            f"""
            import resumable
            fv._mpi.index_map._CHUNK = 50
            grid = fv.rectangle((0, 1), (0, 1), (14, 9)).distribute()
            for name, model in resumable.models(grid).items():
                files, run = resumable.files(name), resumable.RUN | {{"until": {until}}}
                model.run(**run, **files, start=files["checkpoint"])
            """,
        )
    for name, model in resumable.models(grid).items():
        files, expected = resumable.files(tmp_path / name), model.run(**resumable.RUN)
        found = model.run(**resumable.RUN, **files, start=files["checkpoint"])
        close = {"rtol": 0, "atol": 1e-12 if name in ("law", "shallow water") else 1e-9}
        assert found.steps == expected.steps, name
        for ours, theirs in (
            (found.fields, expected.fields),
            (found.budget, expected.budget),
            (found.probes["gauge"], expected.probes["gauge"]),
        ):
            for key in theirs:
                np.testing.assert_allclose(ours[key], theirs[key], err_msg=name, **close)
        assert [state.t for state in fv.read_results(files["output"])] == [0, 0.1, 0.2, 0.3, 0.4]


def test_a_run_goes_on_from_a_state_in_pieces_or_a_whole_one(script):
    done = script(
        2,
        """
        model = lambda on: fv.ConservationLaw(
            on, fv.laws.burgers(), (1, 1), lambda x: x, fv.Dirichlet(0.5), order=2)
        whole = fv.rectangle((0, 1), (0, 1), (20, 20))
        ends = [model(mesh).run(0.2, every=0.1, start=model(on).run(0.1)) for on in (mesh, whole)]
        expected = model(whole).run(0.2, every=0.1)
        gaps = [abs(end.u - expected.u[mesh.global_cells]).max() for end in ends]
        report(gaps=gaps + [abs(end.budget["*"] - expected.budget["*"]) for end in ends])
        """,
    )
    assert max(max(report["gaps"]) for report in done.reports) < 1e-12


def test_rain_on_a_torus_keeps_its_account_through_checkpoints_and_states(script):
    done = script(
        3,
        """
        whole = fv.rectangle((0, 1), (0, 1), (20, 20), periodic=True)
        serial, shared = (
            fv.ShallowWater(on, depth=0.1, rain=lambda x: x) for on in (whole, whole.distribute())
        )
        shared.run(0.1, checkpoint="run.checkpoint")
        ends = [shared.run(0.2, start=start) for start in ("run.checkpoint", serial.run(0.1))]
        ends.append(serial.run(0.2, start="run.checkpoint"))
        report(rain=[end.budget["rain"] for end in ends], gaps=[e.budget.imbalance for e in ends])
        """,
    )
    for report in done.reports:
        assert report["rain"] == pytest.approx([0.1] * 3, abs=1e-13) and max(report["gaps"]) < 1e-13


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_mpiexec_leaves_a_checkpoint(mpiexec, tmp_path, sent):
    model = "fv.ShallowWater(mesh, surface=lambda x: 1 + x, boundary=fv.Wall())"
    text = f"""
        from fvkit.stepping._signals import Deferral
        hold = Deferral.hold
        Deferral.hold = lambda self: (hold(self), report())
        {model}.run(1e5, checkpoint="run.checkpoint")
        """
    (tmp_path / "case.py").write_text(START + dedent(text))
    with mpiexec.start(2, "case.py", cwd=tmp_path) as process:
        while process.poll() is None and len([*tmp_path.glob("?.json")]) < 2:
            time.sleep(0.1)
        process.send_signal(sent)
        process.communicate(timeout=120)
    t = fv.io._output.checkpoint.read_checkpoint(tmp_path / "run.checkpoint").t
    whole = eval(model, {"fv": fv, "mesh": fv.rectangle((0, 1), (0, 1), (20, 20))})
    assert t > 0 and whole.run(t + 0.1, start=tmp_path / "run.checkpoint").budget.imbalance < 1e-12


def test_ranks_without_mpi4py_are_told_so(mpiexec):
    text = "import sys; sys.modules['mpi4py'] = None" + START
    assert "needs mpi4py" in mpiexec(2, "-c", text, check=False).stderr


def test_maps_are_written_whole_and_a_series_resumes(script, tmp_path):
    pytest.importorskip("netCDF4"), pytest.importorskip("rasterio")
    make = """fv.Diffusion(fv.rectangle((0, 8), (0, 8), (8, 8)).with_crs(32756)%s, 1,
        initial=lambda x, y: x * y, boundary=fv.NoFlow())"""
    script(
        2,
        f"model = {make % '.distribute()'}\n"
        "first = model.run(1, dt=0.5, every=1, output='run.nc')\n"
        "model.run(2, dt=0.5, every=1, output='run.nc', start=first).write('last.tif')",
    )
    expected, results = eval(make % "").run(2, dt=0.5), fv.read_results(tmp_path / "run.nc")
    assert list(results.times) == [0, 1, 2] and results[0].mesh.crs == "EPSG:32756"
    for found in results[-1].u, fv.read_raster(tmp_path / "last.tif").values.ravel():
        np.testing.assert_allclose(found, expected.u, rtol=1e-7)
