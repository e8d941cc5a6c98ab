import io
import multiprocessing
import os
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import resumable

import fvkit as fv
from fvkit._jit import compiler as _compiled

KERNEL = "from fvkit._jit.compiler import compiled\n@compiled\ndef twice(x):\n    return 2 * x\n"


@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_results_and_errors_come_back_from_a_pool_after_a_threaded_run(method):
    command = [sys.executable, Path(__file__).with_name("sweep.py"), method]
    threads = os.environ | {"NUMBA_NUM_THREADS": "2"}
    done = subprocess.run(command, env=threads, capture_output=True, text=True, timeout=600)
    assert done.stdout.startswith("StepError dt = 0.0001 is above"), done.stderr


@pytest.mark.parametrize("name", ["law", "dispersion", "two phases"])
def test_an_error_brings_back_its_state_and_the_run_goes_on_from_it(name):
    model, error = resumable.models()[name], fv.StepError("stopped")
    error.state = model.run(0.02)
    back = pickle.loads(pickle.dumps(error))
    assert str(back) == "stopped"
    ends = [model.run(0.04, start=one.state) for one in (error, back)]
    np.testing.assert_equal(ends[0].fields, ends[1].fields)
    assert ends[0].budget == ends[1].budget


def test_a_state_that_holds_a_lambda_can_be_pickled():
    model = fv.TransportCollapse(lambda u: u * u / 2, lambda x: 1.0 * (x < 0), (-1, 1), dw=0.25)
    state = model.run(0.2, dt=0.1)
    assert np.array_equal(pickle.loads(pickle.dumps(state)).particles.x, state.particles.x)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_compiling_is_announced_once_on_a_terminal_and_loading_never(stream, tmp_path, monkeypatch):
    (tmp_path / "kernel.py").write_text(KERNEL)

    def said(*arguments):
        monkeypatch.setattr(_compiled._announcer, "_said", False)
        monkeypatch.setattr(sys, "stderr", stream())
        twice = runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)["twice"]
        assert [twice(x) for x in arguments] == [2 * x for x in arguments]
        return sys.stderr.getvalue().count("compiling")

    assert said(1, 1.5) == (stream is Terminal)
    assert said(1, 1.5) == 0
