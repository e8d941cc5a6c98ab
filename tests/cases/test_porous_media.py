import numpy as np
import pytest
import pyvista
from running import run_case


def test_aquifer(tmp_path):
    case = run_case("aquifer", tmp_path)
    flow, plume, mesh = case.flow, case.plume, case.mesh
    assert flow.budget["hills"] == pytest.approx(600 * 2e-6)
    assert flow.budget["river"] == pytest.approx(2e-4 - 600 * 2e-6)
    assert flow.budget.imbalance < 1e-10
    # The source is 80 m wide, to within the faces that its two ends fall on.
    assert plume.budget["hills"] == pytest.approx(80 * 2e-6 * 10 * case.YEAR, rel=0.05)
    assert plume.budget["well 1"] / plume.budget["hills"] == pytest.approx(-0.476, abs=0.01)
    assert plume.budget.imbalance < 1e-12
    assert -1e-15 <= plume.concentration.min() < plume.concentration.max() <= 1 + 1e-12
    assert plume.concentration[mesh.cell_groups["clay"]].max() < 0.01
    times = pyvista.get_reader(tmp_path / "results/plume.pvd").time_values
    assert times == pytest.approx(np.arange(41) * case.YEAR / 4)


def test_pumping_test(tmp_path):
    case = run_case("pumping_test", tmp_path)
    assert max(case.errors.values()) < 0.005
    assert case.test.budget["well 1"] == pytest.approx(case.RATE * case.DAY)
    assert case.test.budget.imbalance < 1e-9


def test_column(tmp_path):
    case = run_case("column", tmp_path)
    assert list(case.errors) == [1, 10, 100, 1000, 10_000]
    assert max(case.errors.values()) < 5e-4
    assert case.tracer.budget.imbalance < 1e-9


def test_oblique_plume(tmp_path):
    case = run_case("oblique_plume", tmp_path)
    assert case.error < 0.02
    assert case.plume.concentration.min() > -1e-3 * case.expected.max()
    assert case.plume.budget.imbalance < 1e-9


def test_five_spot(tmp_path):
    case = run_case("five_spot", tmp_path)
    square = case.last.saturation.reshape(40, 40)
    assert square == pytest.approx(square.T, abs=1e-6)
    assert case.states[3].recovery == pytest.approx(0.3, abs=1e-6)  # all the water is still inside
    # Welge's front in a line drive takes 0.618 pore volumes, and the diagonal is quicker.
    assert case.breakthrough == pytest.approx(0.46, abs=0.02)
    assert case.last.recovery == pytest.approx(0.65, abs=0.01)
    assert case.last.budget.imbalance < 1e-9


def test_spe10_waterflood(tmp_path, public_data):
    flood = run_case("spe10_waterflood", tmp_path, public_data / "spe10").flood
    assert 0.2 <= flood.saturation.min() < flood.saturation.max() <= 0.8
    # A tenth of the pores is an eighth of the oil, and a little of the water has come through.
    assert 0.12 < flood.recovery < 0.125
    assert flood.water_cut == pytest.approx(0.15, abs=0.03)
    assert flood.budget.imbalance < 1e-9


def test_gravity_segregation(tmp_path):
    case = run_case("gravity_segregation", tmp_path)
    assert case.error < 3e-3
    assert case.settled > 0.97
    assert case.later[-1].saturation.mean() == pytest.approx(0.5, rel=1e-12)
