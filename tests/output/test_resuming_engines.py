"""Checkpoints of the engines, whose memory is not a value for each cell."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import resumable_engines
from resumable import files
from resumable_engines import interrupt, runs
from stored_runs import STORED

import fvkit as fv

RUNS = runs()
COLLAPSES = [name for name in RUNS if name.startswith("collapse")]


def numbers(result):
    """All that a state or a net reports."""
    found = [*result.probes["gauge"].values(), list(result.budget.values()), result.budget.storage]
    if isinstance(result, fv.State):
        found += [result.t, result.steps, result.u]
        return found + (list(vars(result.particles).values())[:4] if result._particles else [])
    found += [result.until, result.breaking or 0, *result.profile().values()]
    return found + ([result.x, result.t, result.surface] if result._whole else [])


def assert_same(result, whole):
    for ours, theirs in zip(numbers(result), numbers(whole), strict=True):
        assert np.array_equal(ours, theirs)


def assert_resumes(name, folder):
    model, run = RUNS[name]
    paths, unbroken = files(folder), folder / "unbroken.pvd"
    resumed = model.run(**run, **paths, start=paths["checkpoint"])
    assert_same(resumed, model.run(**run, output=unbroken))
    for ours, theirs in zip(*map(fv.read_results, (paths["output"], unbroken)), strict=True):
        assert ours.t == theirs.t
        assert np.array_equal(list(ours.fields.values()), list(theirs.fields.values()))


def saved_time(folder):
    return fv.io._output.checkpoint.read_checkpoint(files(folder)["checkpoint"]).t


@pytest.mark.usefixtures("keyboard")
@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_between_output_times_loses_nothing(name, tmp_path, monkeypatch):
    model, run = RUNS[name]
    interrupt(name, signal.SIGINT, monkeypatch.setattr)
    with pytest.raises(KeyboardInterrupt):
        model.run(**run, **files(tmp_path))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert 0.575 < saved_time(tmp_path) / run["until"] < 0.75
    assert_resumes(name, tmp_path)


@pytest.mark.parametrize(
    ("name", "sent"), [("collapse", "SIGKILL"), ("massau", "SIGKILL"), ("massau", "SIGTERM")]
)
def test_a_killed_process_loses_nothing(name, sent, tmp_path):
    command = [sys.executable, resumable_engines.__file__, name, tmp_path, sent]
    assert subprocess.run(command, check=False).returncode == -signal.Signals[sent]
    share = saved_time(tmp_path) / RUNS[name][1]["until"]
    assert share >= 0.5 and (share < 0.575) == (sent == "SIGKILL")
    assert_resumes(name, tmp_path)


@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("name", ["collapse plane", "collapse swirl", "massau", "massau lines"])
def test_a_finished_run_goes_further(name, share, tmp_path):
    model, run = RUNS[name]
    model.run(**run | {"until": share * run["until"]}, **files(tmp_path))
    assert_resumes(name, tmp_path)


@pytest.mark.parametrize("name", COLLAPSES)
def test_a_state_of_transport_collapse_is_not_used_up(name):
    model, run = RUNS[name]
    _, _, halfway, _, whole = model.evolve(**run)
    for _ in range(2):
        assert_same(model.run(**run, start=halfway), whole)


def test_a_state_starts_another_transport_collapse_from_its_means():
    square = np.zeros((4, 8))
    square[1:3, 1:3] = 1
    box = {"domain": ((0, 8), (0, 4)), "periodic": True, "dy": 0.25}
    there = fv.TransportCollapse(fv.laws.linear(), square, velocity=(1, 0), **box).run(3, 1)
    back = fv.TransportCollapse(fv.laws.linear(), 0 * square, velocity=(-1, 0), **box)
    assert back.run(6, 1, start=there).u == pytest.approx(square.ravel(), abs=1e-9)
    with pytest.raises(fv.InputError, match="another mesh"):
        back.run(6, 1, start=there.on(fv.rectangle((0, 4), (0, 4), (8, 4))))


@pytest.mark.parametrize("keep_net", [True, False])
@pytest.mark.parametrize(
    ("until", "first", "second"),
    [(1, False, False), (9, False, False), (9, False, True), (6, True, True)],
)
def test_a_net_goes_on_through_breaking(until, first, second, keep_net, tmp_path):
    tide = fv.Velocity(lambda t: 0.2 * np.sin(t))
    model = fv.Massau(12, 1, 60, {"left": tide, "right": fv.Radiation()}, g=1)
    run = {"probes": {"gauge": 4}, "keep_net": keep_net}
    early = model.run(until, checkpoint=tmp_path / "c", multivalued=first, **run)
    assert bool(early.breaking) == (until > 1)
    resumed = model.run(9, start=tmp_path / "c", multivalued=second, **run)
    assert_same(resumed, model.run(9, multivalued=second, **run))
    if first:
        with pytest.raises(fv.InputError, match="multivalued=True"):
            model.run(9, start=tmp_path / "c", **run)


def test_a_net_keeps_its_earlier_output_times(tmp_path):
    model, _ = RUNS["massau"]
    list(model.evolve(7, every=3, checkpoint=tmp_path / "c"))
    assert [s.t for s in model.evolve(12, every=5, start=tmp_path / "c")] == [0, 3, 6, 7, 10, 12]


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("collapse", {"flux": fv.laws.traffic()}, {}, "its flux differs"),
        ("collapse", {"dw": 0.2}, {}, "its dw differs"),
        ("collapse", {"diffusivity": 1}, {}, "its diffusivity differs"),
        ("collapse", {"domain": (0, 2)}, {}, "another mesh"),
        ("collapse", {}, {"start": STORED / "massau.checkpoint"}, "another mesh"),
        ("massau", {"n": 9}, {}, "another mesh"),
        ("massau", {"order": 1}, {}, "its order differs"),
        ("massau", {"depth": lambda x: 1 + x / 9}, {}, "its depth differs"),
        ("massau", {"surface": lambda x: x / 1e4}, {}, "its initial state differs"),
        ("massau", {}, {"until": 1}, "before the start"),
        ("massau lines", {}, {"keep_net": True}, "keep_net=False"),
        ("massau lines", {}, {"probes": {"new": 0.7}}, "no probe at x = 0.7"),
    ],
)
def test_another_problem_is_refused(name, change, options, message, tmp_path):
    model, run = RUNS[name]
    model.run(**run, checkpoint=tmp_path / "c")
    with pytest.raises(fv.InputError, match=message):
        replace(model, **change).run(**run | {"start": tmp_path / "c"} | options)


def test_a_net_is_no_start():
    model, _ = RUNS["massau"]
    with pytest.raises(fv.InputError, match="checkpoint=PATH"):
        model.run(1, start=model.run(0.5))
