import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from shutil import which

import pytest

TESTS = Path(__file__).parents[1]
MPIEXEC = which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
HANG = 900  # seconds, with room to compile every kernel


class Launcher:
    @contextmanager
    def start(self, ranks, *arguments, cwd=None):
        paths = os.pathsep.join(map(str, (TESTS.parent, TESTS, TESTS / "parallel")))
        command = [MPIEXEC, "-n", ranks, sys.executable, *arguments]
        with subprocess.Popen(
            list(map(str, command)),
            cwd=cwd,
            env=os.environ | {"PYTHONPATH": paths, "MPLBACKEND": "agg"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)

    def __call__(self, ranks, *arguments, cwd=None, check=True):
        with self.start(ranks, *arguments, cwd=cwd) as process:
            out, err = process.communicate(timeout=HANG)
        assert process.returncode == 0 or not check, out + err
        return subprocess.CompletedProcess(arguments, process.returncode, out, err)


@pytest.fixture(scope="session")
def mpiexec():
    """Runs Python on some ranks: ``mpiexec(2, "case.py")``."""
    if not (MPIEXEC and find_spec("mpi4py") and find_spec("petsc4py")):
        (pytest.fail if os.environ.get("FVKIT_NEEDS_MPI") else pytest.skip)(
            "MPI and PETSc are not installed here; scripts/test-mpi builds them for these tests"
        )
    return Launcher()
