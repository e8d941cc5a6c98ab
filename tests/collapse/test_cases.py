"""The transport-collapse examples give the numbers that the manual quotes."""

import numpy as np
import pytest
from running import run_case


def test_riemann(tmp_path):
    case = run_case("collapse_riemann", tmp_path)
    assert list(case.errors.values()) == pytest.approx([0.048, 0.011, 0.065, 0.095], rel=0.07)


def test_forming_shock(tmp_path):
    case = run_case("collapse_forming_shock", tmp_path)
    assert len(case.distances) == 8
    assert max(case.distances) < 0.002  # a tenth of dw


def test_gravity_columns(tmp_path):
    errors = run_case("collapse_gravity_columns", tmp_path).errors
    assert len(errors) == 10
    assert max(errors[1, t] for t in (0.2, 0.4, 1, 2)) < 0.01
    assert max(errors.values()) < 0.025


def test_squares(tmp_path):
    case = run_case("collapse_squares", tmp_path)
    # For the first flux the two errors are 0.62 and 0.58, which bounds their distance.
    assert list(case.distances.values()) == pytest.approx([0.86, 0.76, 0.59, 0.97], abs=0.02)
    for state in case.states.values():
        assert (state.u + 1) @ state.mesh.volumes == pytest.approx(8)
        assert state.steps == 10


def test_rotation(tmp_path):
    case = run_case("collapse_rotation", tmp_path)
    assert case.error < 0.1
    assert case.last.u.sum() == pytest.approx(case.first.u.sum(), rel=1e-12)
    assert case.last.sample("u", [(0, 0.4), (0.17, 0.5)]) == pytest.approx([0, 1], abs=0.01)
    assert len(list((tmp_path / "results").glob("*.vtu"))) == 9


def test_barenblatt(tmp_path):
    case = run_case("collapse_barenblatt", tmp_path)
    assert case.error < 0.005
    assert np.dot(case.state.u, case.state.mesh.volumes) == pytest.approx(1, abs=1e-4)
