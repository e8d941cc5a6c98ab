import numpy as np
import pytest
from running import run_case

pytestmark = pytest.mark.slow


def test_cahn_hilliard(tmp_path):
    case = run_case("cahn_hilliard", tmp_path)
    assert (np.diff(case.energies) < 0).all()
    assert case.energies[-1] == pytest.approx(
        case.length * 2 * (2 * case.KAPPA) ** 0.5 / 3, rel=0.05
    )
    assert case.states[-1].c.mean() == pytest.approx(case.noise.mean(), abs=1e-11)


def test_turing_pattern(tmp_path):
    case = run_case("turing_pattern", tmp_path)
    assert case.found == pytest.approx(case.predicted, abs=2 * np.pi / case.SIDE)  # one mode
    assert np.ptp(case.spots.u) > 1.5
    assert case.spots.budgets["u"]["source"] == pytest.approx(
        (case.spots.u - 1 - case.noise).sum(), rel=1e-9
    )


def test_celia_infiltration(tmp_path):
    """The reference is from the method of lines on 200 cells."""
    case = run_case("celia_infiltration", tmp_path)
    assert case.gained == pytest.approx({1: 0.662, 2: 0.953, 5: 1.578, 24: 4.122}, rel=0.03)
    afresh = 0.266 * (case.saturation(case.state.p) - case.saturation(-1000)).sum()
    assert sum(case.state.budget.values()) == pytest.approx(afresh, rel=1e-9)


def test_henry_wedge(tmp_path):
    """The reference is MODFLOW 6's, on the same grid."""
    case = run_case("henry_wedge", tmp_path)
    assert case.toe == pytest.approx(1.195, rel=0.03)
    afresh = case.POROSITY * case.mesh.volumes @ (case.wedge.c - case.SEA)
    assert sum(case.wedge.budgets["c"].values()) == pytest.approx(afresh, rel=1e-9)
    assert case.wedge.budgets["head"].imbalance < 1e-9


def test_stefan_melting(tmp_path):
    case = run_case("stefan_melting", tmp_path)
    assert case.fronts == pytest.approx(case.expected, rel=0.01)
    last = case.states[-1]
    assert last.budget["left"] == pytest.approx(case.mesh.volumes @ last.h, rel=1e-9)


def test_viscous_burgers(tmp_path):
    case = run_case("viscous_burgers", tmp_path)
    assert case.error < 0.002
    assert case.state.budget.imbalance < 1e-9
