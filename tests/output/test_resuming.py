import errno
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import pyvista
import resumable
from hypothesis import given
from hypothesis import strategies as st
from resumable import GRID, RUN, files, signal_after
from stored_runs import STORED

import fvkit as fv

MODELS = resumable.models()
IMPLICIT = ("diffusion", "dispersion")


def assert_same_run(state, name, tolerance=None, whole=None):
    whole = whole or MODELS[name].run(**RUN)
    if tolerance is None:
        tolerance = 1e-11 if name in IMPLICIT else 0
    assert (state.t, state.steps) == (whole.t, whole.steps)
    for field, values in whole.fields.items():
        assert np.allclose(state.fields[field], values, rtol=0, atol=tolerance)
    for key, series in whole.probes["gauge"].items():
        assert np.allclose(state.probes["gauge"][key], series, rtol=0, atol=tolerance)
    assert dict(state.budget) == pytest.approx(dict(whole.budget), abs=tolerance, rel=0)
    assert state.budget.imbalance < 1e-12


def frame_times(folder):
    reader = pyvista.get_reader(files(folder)["output"])
    for t in reader.time_values:
        reader.set_active_time_value(t)
        assert reader.read()[0].field_data["TimeValue"] == t
    return reader.time_values


@pytest.mark.parametrize("name", MODELS)
def test_a_finished_run_goes_on_from_its_checkpoint_or_its_state(name, tmp_path):
    paths = files(tmp_path)
    early = MODELS[name].run(**RUN | {"until": 0.3}, **paths)
    assert_same_run(MODELS[name].run(**RUN, **paths, start=paths["checkpoint"]), name)
    assert frame_times(tmp_path) == [0, 0.1, 0.2, 0.3, 0.4]
    for _ in range(2):  # a state is not used up
        assert_same_run(MODELS[name].run(**RUN, start=early), name)


@pytest.mark.usefixtures("keyboard")
@pytest.mark.parametrize("name", MODELS)
def test_ctrl_c_writes_a_checkpoint_between_output_times(name, tmp_path, monkeypatch):
    paths = files(tmp_path)
    signal_after(0.23, signal.SIGINT, monkeypatch.setattr)
    with pytest.raises(KeyboardInterrupt):
        MODELS[name].run(**RUN, **paths)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert frame_times(tmp_path) == [0, 0.1, 0.2]
    first, *_, last = MODELS[name].evolve(**RUN, **paths, start=paths["checkpoint"])
    assert 0.23 < first.t < 0.3
    assert_same_run(last, name)
    assert frame_times(tmp_path) == [0, 0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("name", "sent"), [*((name, "SIGKILL") for name in MODELS), ("law", "SIGTERM")]
)
def test_a_killed_process_loses_nothing(name, sent, tmp_path):
    process = subprocess.run(
        [sys.executable, resumable.__file__, name, tmp_path, sent], check=False
    )
    assert process.returncode == -signal.Signals[sent]
    assert frame_times(tmp_path) == [0, 0.1, 0.2]
    paths = files(tmp_path)
    first, *_, last = MODELS[name].evolve(**RUN, **paths, start=paths["checkpoint"])
    assert (first.t == 0.2) == (sent == "SIGKILL")
    assert_same_run(last, name)


def test_a_full_disk_leaves_what_was_written(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    paths = files(tmp_path)
    states = MODELS["transport"].evolve(**RUN, **paths)
    next(states), next(states)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(fv.FvkitError, match="No space left"):
            next(states)
    assert not list(tmp_path.glob(".*"))
    assert_same_run(MODELS["transport"].run(**RUN, **paths, start=paths["checkpoint"]), "transport")
    assert frame_times(tmp_path) == [0, 0.1, 0.2, 0.3, 0.4]


def test_a_blow_up_keeps_the_last_good_state(tmp_path):
    ring = fv.interval(0, 1, 9, periodic=True)
    model = fv.ConservationLaw(ring, fv.laws.linear(), initial=np.sin, allow_unstable=True)
    with pytest.raises(fv.StepError, match="blew up") as caught:
        model.run(1000, dt=1, every=100, **files(tmp_path))
    kept = next(model.evolve(1000, start=files(tmp_path)["checkpoint"]))
    assert kept.t == caught.value.state.t == frame_times(tmp_path)[-1] > 0
    assert np.isfinite(kept.u).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda law: MODELS["diffusion"], "from a ConservationLaw model"),
        (lambda law: replace(law, mesh=fv.rectangle((0, 1), (0, 1), (5, 6))), "another mesh"),
        (lambda law: replace(law, mesh=fv.rectangle((0, 1), (0, 2), (6, 5))), "another mesh"),
        (lambda law: replace(law, flux=fv.laws.traffic()), "its flux differs"),
        (lambda law: replace(law, source=2), "its source differs"),
        (lambda law: replace(law, boundary=fv.Outflow()), "its boundary differs"),
    ],
)
def test_a_checkpoint_of_another_mesh_or_model_is_refused(other, message, tmp_path):
    MODELS["law"].run(0, checkpoint=tmp_path / "c")
    with pytest.raises(fv.FvkitError, match=message):
        other(MODELS["law"]).run(1, start=tmp_path / "c")


def test_a_state_starts_a_changed_model_or_carries_an_edit():
    def pumping(rate):
        return fv.Diffusion(GRID, 1, wells=[fv.Well((0.5, 0.5), rate)], boundary=fv.NoFlow())

    first = pumping(-1).run(1, 0.5)
    second = pumping(3).run(2, 0.5, start=first)
    assert second.u.mean() == pytest.approx(2)
    assert second.budget["well 1"] == pytest.approx(3)
    first.u[:] += 10
    assert pumping(-1).run(2, 0.5, start=first).u.mean() == pytest.approx(8)
    with pytest.raises(fv.FvkitError, match="before the start"):
        pumping(-1).run(0.5, start=first)
    steady = fv.Diffusion(GRID, 1, source=1, boundary=fv.Dirichlet(0))
    assert steady.run(1, 0.5, start=steady.solve()).u == pytest.approx(steady.solve().u)


def test_a_run_removes_and_overwrites_nothing_of_anyone_elses(tmp_path):
    for name in ("run_0099.vtu", "notes.txt"):
        (tmp_path / name).write_text("mine")
    MODELS["transport"].run(0.1, **files(tmp_path))
    with pytest.raises(fv.FvkitError, match="not a checkpoint"):
        MODELS["transport"].run(0.1, checkpoint=tmp_path / "notes.txt")
    assert {(tmp_path / name).read_text() for name in ("run_0099.vtu", "notes.txt")} == {"mine"}


@given(st.data())
def test_a_damaged_checkpoint_is_refused_or_harmless(tmp_path_factory, data):
    whole = (STORED / "transport.checkpoint").read_bytes()
    at, path = data.draw(st.integers(0, len(whole) - 1)), tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(whole)
    sound = MODELS["transport"].run(**RUN, start=path)
    path.write_bytes(whole[:at] + data.draw(st.sampled_from([b"", b"\xff" + whole[at + 1 :]])))
    try:
        state = MODELS["transport"].run(**RUN, start=path)
    except fv.FvkitError:
        return
    assert_same_run(state, "transport", whole=sound)


def test_pickles_and_later_versions_are_refused(tmp_path):
    with zipfile.ZipFile(STORED / "law.checkpoint") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    later = members["checkpoint.json"].replace(b'"version": 1', b'"version": 99')
    for change, message in [
        ({"0.npy": pickle.dumps([1])}, "damaged"),
        ({"checkpoint.json": later}, "Upgrade"),
    ]:
        with zipfile.ZipFile(tmp_path / "c", "w") as archive:
            for name, content in (members | change).items():
                archive.writestr(name, content)
        with pytest.raises(fv.FvkitError, match=message):
            MODELS["law"].run(1, start=tmp_path / "c")
