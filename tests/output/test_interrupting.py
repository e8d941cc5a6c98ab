"""Ctrl-C in the middle of a long call."""

import gc
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import qdldl
import resumable
from scipy import sparse
from scipy.sparse import linalg

import fvkit as fv
from fvkit._implicit.dispersion import Dispersion
from fvkit._linalg.direct import interruptibly
from fvkit._linalg.solver import LinearSolver
from fvkit.stepping import _loop

GRID = fv.rectangle((0, 1), (0, 1), (110, 110))


@pytest.fixture
def stall():
    """A call that gets Ctrl-C and then waits for the test to end."""
    over, outlasted = threading.Event(), []

    def stalled():
        os.kill(os.getpid(), signal.SIGINT)
        if not any(over.wait(0.02) for _ in range(1000)):
            outlasted.append("waited for")
        raise RuntimeError

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield stalled
    over.set()
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert not outlasted


@pytest.mark.skipif(os.name == "nt", reason="os.kill ends the process")
class TestCtrlC:
    @pytest.mark.parametrize("velocity", [None, (1, 0)])
    @pytest.mark.parametrize("steady", [True, False])
    def test_it_does_not_wait_for_a_factorisation(self, velocity, steady, stall, monkeypatch):
        def in_a_thread(*arguments, **options):
            assert threading.current_thread() is not threading.main_thread()
            stall()

        monkeypatch.setattr(qdldl, "Solver", in_a_thread)
        monkeypatch.setattr(linalg, "splu", in_a_thread)
        model = fv.Diffusion(GRID, 1, velocity=velocity, source=1, boundary=fv.Dirichlet(0))
        with pytest.raises(KeyboardInterrupt):
            model.solve() if steady else model.run(100, dt=1)

    @pytest.mark.parametrize("name", ["diffusion", "dispersion", "two phases"])
    def test_a_step_that_is_cut_short_leaves_a_whole_checkpoint(
        self, name, stall, tmp_path, monkeypatch
    ):
        model, files = resumable.models()[name], resumable.files(tmp_path)
        unbroken = model.run(**resumable.RUN)
        solver = (Dispersion, "_stages") if name == "dispersion" else (LinearSolver, "__call__")
        reached, record, solve = [0.0], _loop.Probes.record, getattr(*solver)

        def recording(self, t, **options):
            reached.append(t)
            record(self, t, **options)

        def solving(*arguments, **options):
            return stall() if 0.2 < reached[-1] < 0.3 else solve(*arguments, **options)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(_loop, "_SPARE_SECONDS", 0)
            patch.setattr(_loop.Probes, "record", recording)
            patch.setattr(*solver, solving)
            model.run(**resumable.RUN, **files)
        first, *_, last = model.evolve(**resumable.RUN, **files, start=files["checkpoint"])
        assert first.t == reached[-1]
        assert last.steps == unbroken.steps
        for field, values in unbroken.fields.items():
            assert last.fields[field] == pytest.approx(values, abs=1e-12)
        assert dict(last.budget) == pytest.approx(dict(unbroken.budget), abs=1e-12)


def test_a_script_that_ends_with_factors_in_use_exits_cleanly():
    script = (
        "from scipy import sparse; from fvkit._linalg.direct import factor\n"
        "kept = factor(sparse.eye_array(60_000, format='csr'), False); print(1)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_factors_are_freed_by_the_thread_that_made_them():
    threads = []

    class Factors:
        def __init__(self, matrix):
            threads.append(threading.current_thread())

        def __call__(self, rhs):
            return 2 * rhs

        def __del__(self):
            threads.append(threading.current_thread())

    solve = interruptibly(Factors, sparse.eye_array(60_000, format="csr"))
    assert solve(np.ones(1)) == 2
    del solve
    gc.collect()
    threads[0].join(20)
    assert threads == [threads[0]] * 2 and threads[0] is not threading.main_thread()


def test_a_singular_matrix_is_reported_from_the_other_thread():
    matrix = sparse.diags_array(np.arange(60_000.0), format="csr")
    with pytest.raises(fv.SolverError, match="singular"):
        LinearSolver(matrix, symmetric=False)(np.ones(60_000))
