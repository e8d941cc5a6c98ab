"""Running out of memory, running in threads, and running with Numba switched off."""

import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import fvkit as fv
from fvkit._child import in_child
from fvkit._linalg.direct import factor
from fvkit.cli import main


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def model(velocity=None):
    mesh = fv.interval(0, 1, 5)
    return fv.Diffusion(mesh, 1.0, velocity=velocity, initial=1.0, boundary=fv.Dirichlet(0))


@pytest.mark.parametrize(
    ("library", "error"),
    [
        ("scipy.sparse.linalg.splu", RuntimeError("SUPERLU_MALLOC fails for buf in intMalloc()")),
        ("scipy.sparse.linalg.splu", SystemError("gstrf was called with invalid arguments")),
        ("scipy.sparse.linalg.splu", MemoryError()),
        ("qdldl.Solver", RuntimeError("Error in AMD computation -1")),
        ("qdldl.Solver", RuntimeError("Unable to convert call argument '0' to Python object")),
    ],
)
def test_a_factorisation_without_memory_is_not_singular(monkeypatch, library, error):
    monkeypatch.setattr(library, failing(error))
    with pytest.raises(MemoryError, match="^Ran out of memory while factoring") as stop:
        model(velocity=1.0 if "splu" in library else None).run(until=1)
    assert isinstance(stop.value, fv.FvkitError)


def test_a_thread_without_room_for_its_stack(monkeypatch):
    monkeypatch.setattr("threading.Thread.start", failing(RuntimeError("can't start new thread")))
    with pytest.raises(MemoryError, match="100,000 unknowns"):
        factor(sparse.eye_array(100_000, format="csr"), symmetric=True)


LIMITED = """
import os, resource, signal
from scipy import sparse
from fvkit._linalg.direct import factor
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(250, 250))
matrix = sparse.csr_array(sparse.kronsum(line, line))
for symmetric in (False, True):
    factor(matrix[:2000, :2000], symmetric)
    for megabytes in (1, 4, 12, 16, 20):
        if not os.fork():
            signal.alarm(20)
            with open("/proc/self/statm") as file:
                used = int(file.read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20,) * 2)
            try:
                factor(matrix, symmetric)
            except Exception as error:
                print("\\nraised", isinstance(error, MemoryError), flush=True)
            os._exit(0)
        os.wait()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_factorisations_under_a_real_limit():
    printed = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True).stdout
    assert "raised True" in printed
    assert "raised False" not in printed


def test_a_users_function_is_not_blamed():
    def greedy(x):
        return np.empty(2**58)

    with pytest.raises(MemoryError, match="while evaluating"):
        fv.Diffusion(fv.interval(0, 1, 5), greedy, boundary=fv.Dirichlet(0)).solve()


def test_a_checkpoint_is_not_called_damaged(tmp_path, monkeypatch):
    model().run(until=0.1, dt=0.1, checkpoint=tmp_path / "a.ckpt")
    monkeypatch.setattr("zipfile.ZipExtFile.read", failing(MemoryError()))
    with pytest.raises(MemoryError, match="while reading .*a.ckpt"):
        model().run(until=0.2, dt=0.1, start=tmp_path / "a.ckpt")


def test_a_child_process_without_memory():
    with pytest.raises(MemoryError, match="while running NumPy"):
        in_child(np.ones, 2**58, who="NumPy")


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_child_process_that_the_system_kills():
    with pytest.raises(fv.MeshError, match="runs out of memory"):
        in_child(signal.raise_signal, signal.SIGKILL, who="Gmsh", advice="Check the geometry.")


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    def run(speed):
        return fv.ConservationLaw(
            fv.interval(0, 1, 9), lambda u: speed * u * u, initial=1.0, boundary=fv.Outflow()
        ).run(until=0.01)

    def enter(self, original=warnings.catch_warnings.__enter__):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return original(self)

    run(1.0)  # imports may add filters
    before, callers = list(warnings.filters), set()
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [2.0, 3.0]))
        assert pool.submit(main, ["check", "no such file"]).result() == 1
    assert warnings.filters == before
    assert "fvkit" not in callers  # Numba's own take turns, under its compiler's lock


def test_numba_disable_jit_is_named():
    code = "import fvkit as fv; fv.ShallowWater, fv.Transport; print('in'); fv.interval(0, 1, 3)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.strip() == b"in"
    assert b"FvkitError: NUMBA_DISABLE_JIT is set" in done.stderr
